"""The distribution of missing values given the parameters: normal, with a banded precision."""

import numpy as np

from pmsvar.kernels.compiling import kernel


@kernel()
def _normal_equations(
    cells: np.ndarray,
    times: np.ndarray,
    equations: np.ndarray,
    shocks: np.ndarray,
    weights: np.ndarray,
    band: np.ndarray,
    score: np.ndarray,
) -> None:
    """Add up what the equations at some ``times`` say of the cells that they involve.

    ``equations`` has a row for each variable at each lag, with its effect on each shock.
    """
    n, width = equations.shape[1], len(band) - 1
    lags, first = len(equations) // n - 1, 0
    for r in range(len(times)):
        t = times[r]
        while first < len(cells) and cells[first] < (t - lags) * n:
            first += 1
        for b in range(first, len(cells)):
            if cells[b] >= (t + 1) * n:
                break
            column = (t - cells[b] // n) * n + cells[b] % n
            for j in range(n):
                score[b] -= weights[r, j] * equations[column, j] * shocks[r, j]
            for a in range(first, b + 1):
                other, total = (t - cells[a] // n) * n + cells[a] % n, 0.0
                for j in range(n):
                    total += weights[r, j] * equations[other, j] * equations[column, j]
                band[width + a - b, b] += total


@kernel()
def _factor(band: np.ndarray, score: np.ndarray) -> None:
    """Turn a banded precision into its upper factor U, and ``score`` into inv(U') score."""
    width = len(band) - 1
    for b in range(len(score)):
        for a in range(max(b - width, 0), b + 1):
            total = band[width + a - b, b]
            for k in range(max(b - width, 0), a):
                total -= band[width + k - a, a] * band[width + k - b, b]
            if a < b:
                band[width + a - b, b] = total / band[width, a]
                score[b] -= band[width + a - b, b] * score[a]
            else:
                band[width, b] = np.sqrt(total)
        score[b] /= band[width, b]


@kernel()
def solve(roots: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Divide each vector by its banded root, which turns standard normals into deviations."""
    x, width = vectors.copy(), roots.shape[1] - 1
    for d in range(len(x)):
        for b in range(x.shape[1] - 1, -1, -1):
            x[d, b] /= roots[d, width, b]
            for a in range(max(b - width, 0), b):
                x[d, a] -= roots[d, width + a - b, b] * x[d, b]
    return x


@kernel()
def _condition(
    cells: np.ndarray,
    times: np.ndarray,
    equations: np.ndarray,
    shocks: np.ndarray,
    weights: np.ndarray,
    bands: np.ndarray,
    scores: np.ndarray,
) -> None:
    for d in range(len(bands)):
        own = weights[d % len(weights)]
        _normal_equations(cells, times, equations[d], shocks[d], own, bands[d], scores[d])
        _factor(bands[d], scores[d])


def conditional(
    cells: np.ndarray,
    precision: np.ndarray,
    rows: np.ndarray,
    residuals: np.ndarray,
    weights: np.ndarray,
    B: np.ndarray,
    chol: np.ndarray,
    lags: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Find how the missing values depart from the stand-ins that gave these ``residuals``.

    ``cells`` are increasing positions in the flattened data, presample included, and ``precision``
    is that of their prior about the stand-ins. The residuals, and the inverse scales ``weights`` of
    the shocks that ``chol`` makes of them, are those at some increasing ``rows`` of the regression,
    among them all that hold a missing value. For a batch of parameters, returns the means and the
    upper Cholesky factors of the precisions, in LAPACK's banded storage.
    """
    (size, n, _), times = chol.shape, cells // chol.shape[1]
    width = int((np.arange(len(cells)) - np.searchsorted(times, times - lags)).max())
    whiten = np.linalg.inv(chol).mT
    equations = np.ascontiguousarray(np.concatenate([whiten, -B[:, : n * lags] @ whiten], axis=1))
    bands, scores = np.zeros((size, width + 1, len(cells))), np.zeros((size, len(cells)))
    bands[:, -1] = precision
    weights = np.ascontiguousarray(weights**2 * np.ones(n))
    _condition(cells, rows + lags, equations, residuals @ whiten, weights, bands, scores)
    return solve(bands, scores), bands


def dense(root: np.ndarray) -> np.ndarray:
    """Expand a banded upper-triangular matrix."""
    return np.sum([np.diag(row[k:], k) for k, row in enumerate(root[::-1])], axis=0)
