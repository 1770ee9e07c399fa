"""Weighted cross products and their Cholesky factors, for a batch of regressions.

Squaring a matrix squares its condition number, so callers first multiply their rows by the inverse
of a nearby triangle. Matrices are in row order, where LAPACK sees their transposes: our upper
triangles are its lower ones, and nothing below a diagonal is read or written.
"""

from typing import Any

import numpy as np
from llvmlite import binding
from numba import types
from numba.extending import get_cython_function_address

from pmsvar.kernels.compiling import kernel


def _routine(library: str, name: str, arguments: int) -> Any:
    """Link one of SciPy's routines by name. numba could not cache code that held its address."""
    address = get_cython_function_address(f"scipy.linalg.cython_{library}", name)
    binding.add_symbol(f"pmsvar_{name}", address)
    return types.ExternalFunction(f"pmsvar_{name}", types.void(*[types.voidptr] * arguments))


_dtrmm, _dsyrk = _routine("blas", "dtrmm", 11), _routine("blas", "dsyrk", 10)
_dtrsv, _dpotrf = _routine("blas", "dtrsv", 8), _routine("lapack", "dpotrf", 5)
# Fortran takes every argument by its address. "L" means both left and lower, "N" as it is, and "T"
# transposed.
_L, _N, _T = (np.array([ord(letter)], np.uint8) for letter in "LNT")
_ONE, _UNIT_STRIDE = np.ones(1), np.ones(1, np.int32)


@kernel()
def _add(totals: np.ndarray, rows: np.ndarray, upper: np.ndarray, sizes: np.ndarray) -> None:
    L, N, one, d, r = _L.ctypes, _N.ctypes, _ONE.ctypes, sizes.ctypes, sizes[1:].ctypes
    for k in range(len(totals)):
        if len(upper):
            _dtrmm(L, L, N, N, d, r, one, upper.ctypes, d, rows[k].ctypes, d)
        _dsyrk(L, N, d, r, one, rows[k].ctypes, d, one, totals[k].ctypes, d)


@kernel()
def _factor(matrices: np.ndarray, sizes: np.ndarray) -> None:
    for k in range(len(matrices)):
        _dpotrf(_L.ctypes, sizes.ctypes, matrices[k].ctypes, sizes.ctypes, sizes[1:].ctypes)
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


@kernel(error_model="numpy", fastmath={"reassoc", "contract"})
def draw_along(
    grams: np.ndarray,
    inverse: np.ndarray,
    precisions: np.ndarray,
    directions: np.ndarray,
    pulls: np.ndarray,
    noise: np.ndarray,
    scores: np.ndarray,
    gaps: np.ndarray,
    log_roots: np.ndarray,
    measure: bool,
) -> None:
    """Add ``inverse @ step`` times each direction v to independent normal coefficients, in turn.

    Each step is drawn from its normal conditional. With Z = X @ ``inverse``, ``grams`` are Z'Z and
    ``scores`` are Z' times the residuals. ``pulls`` are inv(Sigma) v. ``gaps`` are the coefficients
    less their prior means, and change in place, as the scores do. ``log_roots`` gain half the log
    determinant of each precision. With ``measure``, the noise becomes that which moves nothing.
    """
    m, n = gaps.shape[1:]
    rows, total, step = np.empty((m, m)), np.empty((m, m)), np.empty(m)
    sizes = np.zeros(2, np.int32)
    sizes[0] = m
    L, N, one, d = _L.ctypes, _N.ctypes, _ONE.ctypes, sizes.ctypes
    for k in range(len(gaps)):
        gram = grams[k % len(grams)]
        for s in range(directions.shape[1]):
            v, pull, weight = directions[k, s], pulls[k, s], 0.0
            for i in range(n):
                weight += v[i] * pull[i]
            for j in range(m):
                step[j] = 0.0
                for i in range(n):
                    step[j] += scores[k, j, i] * pull[i]
            for j in range(m):
                precision, slope = 0.0, 0.0
                for i in range(n):
                    precision += precisions[k, j, i] * v[i] * v[i]
                    slope += precisions[k, j, i] * v[i] * gaps[k, j, i]
                root = np.sqrt(precision)
                for c in range(m):
                    rows[j, c], total[j, c] = root * inverse[j, c], weight * gram[j, c]
                    step[c] -= slope * inverse[j, c]
            _dsyrk(L, N, d, d, one, rows.ctypes, d, one, total.ctypes, d)
            _dpotrf(L, d, total.ctypes, d, sizes[1:].ctypes)
            _dtrsv(L, N, N, d, total.ctypes, d, step.ctypes, _UNIT_STRIDE.ctypes)
            for j in range(m):
                log_roots[k] += np.nan if sizes[1] else np.log(total[j, j])
                if measure:
                    noise[k, s, j] = -step[j]
                step[j] += noise[k, s, j]
            _dtrsv(L, _T.ctypes, N, d, total.ctypes, d, step.ctypes, _UNIT_STRIDE.ctypes)
            for j in range(m):
                moved, explained = 0.0, 0.0
                for c in range(m):
                    moved += inverse[j, c] * step[c]
                    explained += gram[j, c] * step[c]
                for i in range(n):
                    gaps[k, j, i] += moved * v[i]
                    scores[k, j, i] -= explained * v[i]
