"""The lag recursion behind responses and decompositions, and its stability."""

import numpy as np
from numba import njit


@njit(cache=True, nogil=True, fastmath={"reassoc", "contract"})
def propagate(B: np.ndarray, lags: int, paths: np.ndarray) -> None:
    """Run inputs through the VAR in place, from zero initial values.

    ``B`` is (draws, regressors, n) and ``paths`` is (draws, time, n, columns).
    """
    draws, steps, n, columns = paths.shape
    width = n * lags
    oldest_first = np.empty((n, width))
    history = np.zeros(width + steps * n)
    for d in range(draws):
        for lag in range(lags):
            for k in range(n):
                for i in range(n):
                    oldest_first[i, (lags - 1 - lag) * n + k] = B[d, lag * n + k, i]
        for j in range(columns):
            for t in range(steps):
                # An unsigned index spares the check for negative ones, which blocks SIMD.
                start = np.uint64(t * n)
                for i in range(n):
                    total = 0.0
                    for k in range(width):
                        total += oldest_first[i, k] * history[start + np.uint64(k)]
                    total += paths[d, t, i, j]
                    history[width + t * n + i] = total
                    paths[d, t, i, j] = total


def responses(B: np.ndarray, lags: int, impact: np.ndarray, horizon: int) -> np.ndarray:
    """Compute responses (draws, horizon + 1, n, columns) to the given impact columns."""
    paths = np.zeros((len(impact), horizon + 1, *impact.shape[1:]))
    paths[:, 0] = impact
    propagate(np.ascontiguousarray(B), lags, paths)
    return paths


def variance_shares(B: np.ndarray, lags: int, impact: np.ndarray, horizon: int) -> np.ndarray:
    """Compute each shock's share of the forecast error variance; ``impact`` must be square."""
    variances = np.cumsum(responses(B, lags, impact, horizon) ** 2, axis=1)
    return variances / variances.sum(axis=-1, keepdims=True)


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
        companion = np.tile(np.eye(width, k=-n), (len(own), 1, 1))
        companion[:, :n] = B[own, :width].mT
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
