"""Joining triangles of observations by QR decomposition, for a batch of regressions.

Unlike cross products, this stays accurate when a tight prior makes some rows far larger.
Inside the kernels, matrices are transposed, which is how LAPACK stores them.
"""

import numpy as np

from pmsvar.kernels.compiling import kernel
from pmsvar.kernels.regression.lapack import dtpqrt

_BLOCK = 16  # columns that LAPACK treats together; the fastest for a few hundred or fewer


def _settings(rows: int, columns: int, triangular: bool) -> tuple[np.ndarray, np.ndarray]:
    """Give LAPACK its sizes and its room to work."""
    sizes = [rows, columns, rows * triangular, min(_BLOCK, columns), 0]
    return np.array(sizes, np.int32), np.empty((2, _BLOCK * columns))


@kernel()
def _absorb(tops: np.ndarray, rows: np.ndarray, sizes: np.ndarray, room: np.ndarray) -> None:
    r, d, tail, block = sizes.ctypes, sizes[1:].ctypes, sizes[2:].ctypes, sizes[3:].ctypes
    factors, work, status = room[0].ctypes, room[1].ctypes, sizes[4:].ctypes
    for k in range(len(tops)):
        top, more = tops[k].ctypes, rows[k].ctypes
        dtpqrt(r, d, tail, block, top, d, more, r, factors, block, work, status)


def _transposed(batch: np.ndarray, size: int) -> np.ndarray:
    copy = np.empty((size, batch.shape[2], batch.shape[1]))
    copy[:] = batch.mT
    return copy


def stacked(upper: np.ndarray, rows: np.ndarray, triangular: bool = False) -> np.ndarray:
    """Give upper triangles with the cross products of both. Their diagonals may be negative.

    ``triangular`` says that the rows are upper triangles too. A batch of one is shared.
    """
    if not rows.shape[1]:
        return upper
    size, (_, r, d) = max(len(upper), len(rows)), rows.shape
    tops = _transposed(upper, size)
    _absorb(tops, _transposed(rows, size), *_settings(r, d, triangular))
    return tops.mT


def draw_along(
    roots: np.ndarray,
    precisions: np.ndarray,
    directions: np.ndarray,
    pulls: np.ndarray,
    noise: np.ndarray,
    scores: np.ndarray,
    gaps: np.ndarray,
    measure: bool,
    past: float = 0.0,
) -> np.ndarray:
    """Add a vector times each direction v to independent normal coefficients, in turn.

    Each vector is drawn from its normal conditional. ``roots`` are triangles of the regressors X,
    ``scores`` are X' times the residuals, and ``pulls`` are inv(Sigma) v. ``gaps`` are the
    coefficients less their prior means, and change in place, as the scores do. With ``measure``,
    the noise becomes that which moves nothing. Gives half the log determinant of all precisions.

    A draw can aim ``past`` its mean by a share of the way there. With less noise to match, that
    keeps the same distribution.
    """
    m, log_roots = gaps.shape[1], np.zeros(len(gaps))
    job = precisions, directions, pulls, noise, scores, gaps, log_roots, measure, past
    room = np.empty((2, m, m)), np.empty((2, m)), *_settings(m, m, True)
    _draw_along(_transposed(roots, len(roots)), *job, *room)
    return log_roots


@kernel(error_model="numpy", fastmath={"reassoc", "contract"})
def _draw_along(
    roots: np.ndarray,
    precisions: np.ndarray,
    directions: np.ndarray,
    pulls: np.ndarray,
    noise: np.ndarray,
    scores: np.ndarray,
    gaps: np.ndarray,
    log_roots: np.ndarray,
    measure: bool,
    past: float,
    matrices: np.ndarray,
    vectors: np.ndarray,
    sizes: np.ndarray,
    room: np.ndarray,
) -> None:
    (m, n), top, rows, step, fitted = (
        gaps.shape[1:],
        matrices[0],
        matrices[1],
        vectors[0],
        vectors[1],
    )
    fresh = np.sqrt(1 - past**2)
    for k in range(len(gaps)):
        root = roots[k % len(roots)]
        for s in range(directions.shape[1]):
            v, pull, weight = directions[k, s], pulls[k, s], 0.0
            for i in range(n):
                weight += v[i] * pull[i]
            weight = np.sqrt(weight)
            for j in range(m):
                precision, slope = 0.0, 0.0
                for i in range(n):
                    precision += precisions[k, j, i] * v[i] * v[i]
                    slope += scores[k, j, i] * pull[i] - precisions[k, j, i] * v[i] * gaps[k, j, i]
                for c in range(j + 1):
                    top[j, c], rows[j, c] = 0.0, weight * root[j, c]
                top[j, j], step[j], fitted[j] = np.sqrt(precision), slope, 0.0
            _absorb(matrices[:1], matrices[1:], sizes, room)
            for j in range(m):
                total = step[j]
                for c in range(j):
                    total -= top[j, c] * step[c]
                step[j] = total / top[j, j]
            for j in range(m):
                log_roots[k] += np.log(np.abs(top[j, j]))
                if measure:
                    noise[k, s, j] = -step[j] * np.sign(top[j, j])
                step[j] += past * step[j] + fresh * noise[k, s, j] * np.sign(top[j, j])
            if measure:
                continue
            for j in range(m - 1, -1, -1):
                moved = step[j] = step[j] / top[j, j]
                for c in range(j):
                    step[c] -= top[j, c] * moved
                for c in range(j + 1):
                    fitted[c] += root[j, c] * moved
            for j in range(m):
                explained = 0.0
                for c in range(j + 1):
                    explained += root[j, c] * fitted[c]
                for i in range(n):
                    gaps[k, j, i] += step[j] * v[i]
                    scores[k, j, i] -= explained * v[i]
