"""The distribution of missing values given the parameters: normal, with a banded precision."""

import numpy as np

from pmsvar.kernels.compiling import kernel


@kernel()
def _normal_equations(
    cells: np.ndarray,
    n: int,
    gram: np.ndarray,
    pull: np.ndarray,
    weights: np.ndarray,
    band: np.ndarray,
    score: np.ndarray,
) -> None:
    """Add up what each date's equation says of the cells that it involves."""
    lags, width = len(gram) // n - 1, len(band) - 1
    for b in range(len(cells)):
        time_b, j = divmod(cells[b], n)
        for t in range(max(time_b, lags), min(time_b + lags + 1, len(pull) + lags)):
            column, weight = (t - time_b) * n + j, weights[t - lags]
            score[b] -= weight * pull[t - lags, column]
            for a in range(max(b - width, 0), b + 1):
                time_a, i = divmod(cells[a], n)
                if t - time_a <= lags:
                    band[width + a - b, b] += weight * gram[(t - time_a) * n + i, column]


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
    is that of their prior about the stand-ins. For a batch of parameters, returns the means and the
    upper Cholesky factors of the precisions, in LAPACK's banded storage.
    """
    (size, n, _), times = chol.shape, cells // chol.shape[1]
    width = int((np.arange(len(cells)) - np.searchsorted(times, times - lags)).max())
    whiten = np.linalg.inv(chol)
    equations = np.concatenate([whiten, -whiten @ B[:, : n * lags].mT], axis=2)
    pull = residuals[:, : times[-1] + 1] @ (whiten.mT @ equations)
    grams, weights = equations.mT @ equations, scale**-2.0
    bands, scores = np.zeros((size, width + 1, len(cells))), np.zeros((size, len(cells)))
    bands[:, -1] = precision
    for d in range(size):
        _normal_equations(cells, n, grams[d], pull[d], weights, bands[d], scores[d])
        _factor(bands[d], scores[d])
    return solve(bands, scores), bands


def dense(root: np.ndarray) -> np.ndarray:
    """Expand a banded upper-triangular matrix."""
    return np.sum([np.diag(row[k:], k) for k, row in enumerate(root[::-1])], axis=0)
