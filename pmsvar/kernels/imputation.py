"""The distribution of missing values given the parameters: normal, with a banded precision."""

import numpy as np
from numba import njit
from scipy.linalg import cho_solve_banded, cholesky_banded, solve_banded, solve_triangular


@njit(cache=True, nogil=True)
def _normal_equations(
    cells: np.ndarray, n: int, width: int, gram: np.ndarray, pull: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Add up what each date's equation says of the cells that it involves."""
    lags = len(gram) // n - 1
    band, score = np.zeros((width + 1, len(cells))), np.zeros(len(cells))
    for b in range(len(cells)):
        time_b, j = divmod(cells[b], n)
        for t in range(max(time_b, lags), min(time_b + lags + 1, len(weights) + lags)):
            column, weight = (t - time_b) * n + j, weights[t - lags]
            score[b] -= weight * pull[t - lags, column]
            for a in range(max(b - width, 0), b + 1):
                time_a, i = divmod(cells[a], n)
                if t - time_a <= lags:
                    band[width + a - b, b] += weight * gram[(t - time_a) * n + i, column]
    return band, score


def conditional(
    cells: np.ndarray,
    precision: np.ndarray,
    residuals: np.ndarray,
    scale: np.ndarray,
    B: np.ndarray,
    chol: np.ndarray,
    lags: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Find how the missing values depart from the stand-ins that gave these ``residuals``.

    ``cells`` are increasing positions in the flattened data, presample included, and ``precision``
    is that of their prior about the stand-ins. Returns the mean and the upper Cholesky factor of
    the precision, in LAPACK's banded storage.
    """
    n, times = len(chol), cells // len(chol)
    width = int((np.arange(len(cells)) - np.searchsorted(times, times - lags)).max())
    equations = solve_triangular(chol, np.hstack([np.eye(n), -B[: n * lags].T]), lower=True)
    pull = solve_triangular(chol, residuals.T, lower=True).T @ equations
    band, score = _normal_equations(cells, n, width, equations.T @ equations, pull, scale**-2.0)
    band[-1] += precision
    root = cholesky_banded(band)
    return cho_solve_banded((root, False), score), root


def draw(rng: np.random.Generator, mean: np.ndarray, root: np.ndarray) -> np.ndarray:
    """Draw from the distribution that `conditional` returns."""
    return mean + solve_banded((0, len(root) - 1), root, rng.standard_normal(len(mean)))


def dense(root: np.ndarray) -> np.ndarray:
    """Expand a banded upper-triangular matrix."""
    return np.sum([np.diag(row[k:], k) for k, row in enumerate(root[::-1])], axis=0)
