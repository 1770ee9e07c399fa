"""Weighted cross products and their Cholesky factors, for a batch of regressions.

Squaring a matrix squares its condition number, so callers first multiply their rows by the inverse
of a nearby triangle. Matrices are in row order, where LAPACK sees their transposes: our upper
triangles are its lower ones, and nothing below a diagonal is read or written.
"""

import numpy as np

from pmsvar.kernels.compiling import kernel
from pmsvar.kernels.regression.lapack import LOWER, ONE, PLAIN, dpotrf, dsyrk, dtrmm


@kernel()
def _add(totals: np.ndarray, rows: np.ndarray, upper: np.ndarray, sizes: np.ndarray) -> None:
    L, N, one, d, r = LOWER.ctypes, PLAIN.ctypes, ONE.ctypes, sizes.ctypes, sizes[1:].ctypes
    for k in range(len(totals)):
        if len(upper):
            dtrmm(L, L, N, N, d, r, one, upper.ctypes, d, rows[k].ctypes, d)
        dsyrk(L, N, d, r, one, rows[k].ctypes, d, one, totals[k].ctypes, d)


@kernel()
def _factor(matrices: np.ndarray, sizes: np.ndarray) -> None:
    for k in range(len(matrices)):
        dpotrf(LOWER.ctypes, sizes.ctypes, matrices[k].ctypes, sizes.ctypes, sizes[1:].ctypes)
        if sizes[1]:
            for i in range(sizes[0]):
                matrices[k, i, i] = np.nan


def _owned(batch: np.ndarray, size: int) -> np.ndarray:
    copy = np.empty((size, *batch.shape[1:]))
    copy[:] = batch
    return copy


def add_rows(totals: np.ndarray, rows: np.ndarray, upper: np.ndarray | None = None) -> np.ndarray:
    """Add the cross products of ``rows @ upper`` to ``totals``. A batch of one is shared."""
    size, (_, r, d) = max(len(totals), len(rows)), rows.shape
    totals = _owned(totals, size)
    if r:
        shared = upper is None and len(rows) == size
        rows = np.ascontiguousarray(rows) if shared else _owned(rows, size)
        _add(totals, rows, np.empty((0, 0)) if upper is None else upper, np.array([d, r], np.int32))
    return totals


def factor_in_place(totals: np.ndarray) -> np.ndarray:
    """Turn cross products into upper Cholesky factors, whose diagonal is NaN if there is none."""
    _factor(totals, np.array([totals.shape[-1], 0], np.int32))
    return totals
