"""The lag recursion behind responses and decompositions, and its stability."""

import numpy as np

from pmsvar.kernels.compiling import kernel


@kernel(fastmath={"reassoc", "contract"})
def propagate(B: np.ndarray, lags: int, paths: np.ndarray) -> None:
    """Run inputs through the VAR in place, from zero initial values.

    ``B`` is (draws, regressors, n) and ``paths`` is (draws, time, n, columns).
    """
    draws, steps, n, columns = paths.shape
    width = n * lags
    oldest_first, sums = np.zeros((n + 2, width)), np.empty(n + 2)
    history = np.zeros(width + steps * n)
    for d in range(draws):
        for lag in range(lags):
            # An unsigned index spares the check for negative ones, which blocks SIMD.
            start = np.uint64((lags - 1 - lag) * n)
            for k in range(n):
                for i in range(n):
                    oldest_first[i, start + np.uint64(k)] = B[d, lag * n + k, i]
        for j in range(columns):
            for t in range(steps):
                start = np.uint64(t * n)
                for group in range((n + 2) // 3):  # three equations share each pass over history
                    i, a, b, c = 3 * group, 0.0, 0.0, 0.0
                    for k in range(width):
                        past = history[start + np.uint64(k)]
                        a += oldest_first[i, k] * past
                        b += oldest_first[i + 1, k] * past
                        c += oldest_first[i + 2, k] * past
                    sums[i], sums[i + 1], sums[i + 2] = a, b, c
                for i in range(n):
                    paths[d, t, i, j] += sums[i]
                    history[start + np.uint64(width + i)] = paths[d, t, i, j]


def responses(
    B: np.ndarray, lags: int, impact: np.ndarray, horizon: int, out: np.ndarray | None = None
) -> np.ndarray:
    """Compute responses (draws, horizon + 1, n, columns) to the given impact columns."""
    paths = np.empty((len(impact), horizon + 1, *impact.shape[1:])) if out is None else out
    paths[:, 0], paths[:, 1:] = impact, 0
    propagate(np.ascontiguousarray(B), lags, paths)
    return paths


def variance_shares(B: np.ndarray, lags: int, impact: np.ndarray, horizon: int) -> np.ndarray:
    """Compute each shock's share of the forecast error variance; ``impact`` must be square."""
    variances = np.cumsum(responses(B, lags, impact, horizon) ** 2, axis=1)
    return variances / variances.sum(axis=-1, keepdims=True)


def _companion(B: np.ndarray, lags: int) -> np.ndarray:
    draws, _, n = B.shape
    companion = np.tile(np.eye(n * lags, k=-n), (draws, 1, 1))
    companion[:, :n] = B[:, : n * lags].mT
    return companion


def companion_roots(B: np.ndarray, lags: int) -> np.ndarray:
    """Compute the companion matrix's eigenvalues (draws, n * lags), by falling modulus."""
    values = np.linalg.eigvals(_companion(B, lags))
    return np.take_along_axis(values, np.argsort(-np.abs(values), kind="stable"), axis=1)


def is_stable(B: np.ndarray, lags: int) -> np.ndarray:
    """Tell for each draw whether all companion roots lie inside the unit circle.

    A power of the companion matrix proves that they do if its norm is below one, and that they do
    not if its trace exceeds its order. Squaring finds such a power at a fraction of the cost of the
    eigenvalues, which decide the few draws that remain.
    """
    draws, _, n = B.shape
    width = n * lags
    # The lag polynomial's determinant is 1 at zero, so a change of sign by one is a real root.
    stable = np.linalg.det(np.eye(n) - B[:, :width].reshape(draws, lags, n, n).sum(axis=1)) > 0
    candidates, step = np.flatnonzero(stable), max(2**16 // width**2, 1)
    for first in range(0, len(candidates), step):
        own = candidates[first : first + step]
        companion = _companion(B[own], lags)
        power, left = np.linalg.matrix_power(companion, 16), np.arange(len(own))
        with np.errstate(over="ignore", invalid="ignore"):
            for _ in range(9):
                power = power @ power
                explosive = ~(np.abs(np.trace(power, axis1=1, axis2=2)) < width)
                stable[own[left[explosive]]] = False
                undecided = ~explosive & (np.einsum("dij,dij->d", power, power) >= 1)
                power, left = power[undecided], left[undecided]
                if not len(left):
                    break
        stable[own[left]] = np.abs(np.linalg.eigvals(companion[left])).max(axis=1) < 1
    return stable
