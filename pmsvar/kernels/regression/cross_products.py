"""Weighted cross products and their Cholesky factors, for a batch of regressions.

Squaring a matrix squares its condition number, so callers first multiply their rows by the inverse
of a nearby triangle. Matrices are in row order, where LAPACK sees their transposes: our upper
triangles are its lower ones, and they stay zero below the diagonal.
"""

import numpy as np

from pmsvar.kernels.compiling import kernel
from pmsvar.kernels.regression.lapack import LOWER, ONE, PLAIN, dpotrf, dsyrk, dtrmm


@kernel()
def _add(
    totals: np.ndarray,
    rows: np.ndarray,
    weights: np.ndarray,
    upper: np.ndarray,
    room: np.ndarray,
    sizes: np.ndarray,
) -> None:
    L, N, one, d, r = LOWER.ctypes, PLAIN.ctypes, ONE.ctypes, sizes.ctypes, sizes[1:].ctypes
    for k in range(len(totals)):
        own, weight = rows[k % len(rows)], weights[k % len(weights)]
        for i in range(own.shape[0]):
            for j in range(own.shape[1]):
                room[i, j] = weight[i] * own[i, j]
        if len(upper):
            dtrmm(L, L, N, N, d, r, one, upper.ctypes, d, room.ctypes, d)
        dsyrk(L, N, d, r, one, room.ctypes, d, one, totals[k].ctypes, d)


@kernel()
def _factor(matrices: np.ndarray, upper: np.ndarray, jitter: float, sizes: np.ndarray) -> None:
    L, N, d = LOWER.ctypes, PLAIN.ctypes, sizes.ctypes
    for k in range(len(matrices)):
        matrix, trace = matrices[k], 0.0
        for i in range(len(matrix)):
            trace += matrix[i, i]
        for i in range(len(matrix)):
            matrix[i, i] += jitter * trace
        dpotrf(L, d, matrix.ctypes, d, sizes[1:].ctypes)
        dtrmm(L, L, N, N, d, d, ONE.ctypes, upper.ctypes, d, matrix.ctypes, d)
        for i in range(len(matrix) if sizes[1] else 0):
            matrix[i, i] = np.nan


def add_rows(
    totals: np.ndarray, rows: np.ndarray, weights: np.ndarray, upper: np.ndarray | None = None
) -> np.ndarray:
    """Add the cross products of the weighted ``rows @ upper``. A batch of one is shared."""
    size, (_, r, d) = max(len(totals), len(rows), len(weights)), rows.shape
    totals = np.repeat(totals, size // len(totals), axis=0)
    if r:
        upper = np.empty((0, 0)) if upper is None else upper
        arrays = map(np.ascontiguousarray, (rows, weights, upper))
        _add(totals, *arrays, np.empty((r, d)), np.array([d, r], np.int32))
    return totals


def factor_in_place(totals: np.ndarray, upper: np.ndarray, jitter: float) -> np.ndarray:
    """Turn cross products into their upper Cholesky factors times ``upper``.

    First their diagonal gains ``jitter`` times their trace. It becomes NaN if there is no factor.
    """
    _factor(totals, upper, jitter, np.array([totals.shape[-1], 0], np.int32))
    return totals
