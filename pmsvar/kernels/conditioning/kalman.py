"""The Kalman route to a scenario: Appendix E of Antolín-Díaz, Petrella and Rubio-Ramírez (2021)."""

import numpy as np

from pmsvar.kernels.conditioning.least_shocks import apply

_ROUND_OFF = 1e-13  # of a condition's variance; with less left, the others have already decided it


def smooth_shocks(
    B: np.ndarray,
    lags: int,
    impact: np.ndarray,
    driving: np.ndarray,
    weights: np.ndarray,
    gaps: np.ndarray,
) -> np.ndarray:
    """Find the expected shocks (draws, step, n) of a VAR that starts at rest and meets ``gaps``.

    ``impact`` is (draws, step, n, n), and only the shocks marked in ``driving`` (step, n) have any
    variance. Condition r says that the variables and the shocks, side by side and times
    ``weights[r]`` (step, 2n), add up to ``gaps[:, r]``. The state holds the lags and each
    condition's running sum, which is observed without error at the condition's last step.
    """
    (size, steps, n, _), k = impact.shape, len(weights)
    width = n * lags
    last = [np.flatnonzero(each.any(axis=1)).max() for each in weights]
    coefficients = B[:, :width].mT

    def system(t: int) -> tuple[np.ndarray, np.ndarray]:
        transition = np.zeros((size, width + k, width + k))
        transition[:, :width, :width] = np.eye(width, k=-n)
        transition[:, :n, :width] = coefficients
        transition[:, width:, :width] = weights[:, t, :n] @ coefficients
        transition[:, width:, width:] = np.eye(k)
        loading = np.zeros((size, width + k, n))
        loading[:, :n] = impact[:, t]
        loading[:, width:] = weights[:, t, :n] @ impact[:, t] + weights[:, t, n:]
        return transition, loading * driving[t]

    state, covariance = np.zeros((size, width + k)), np.zeros((size, width + k, width + k))
    updates: list[list[tuple[int, np.ndarray, np.ndarray]]] = [[] for _ in range(steps)]
    for t in range(steps):
        transition, loading = system(t)
        state = apply(transition, state)
        covariance = transition @ covariance @ transition.mT + loading @ loading.mT
        before = np.diagonal(covariance, axis1=1, axis2=2).copy()
        for row in np.flatnonzero(np.equal(last, t)) + width:
            variance = covariance[:, row, row]
            informative = variance > _ROUND_OFF * before[:, row]
            precision = informative / np.where(informative, variance, 1)
            error, gain = (
                gaps[:, row - width] - state[:, row],
                covariance[:, row] * precision[:, None],
            )
            state = state + gain * error[:, None]
            covariance = covariance - gain[:, :, None] * covariance[:, None, row]
            updates[t].append((row, gain, error * precision))

    shocks, score = np.empty((size, steps, n)), np.zeros((size, width + k))
    for t in reversed(range(steps)):
        for row, gain, news in reversed(updates[t]):
            score[:, row] += news - (gain * score).sum(axis=1)
        transition, loading = system(t)
        shocks[:, t], score = apply(loading.mT, score), apply(transition.mT, score)
    return shocks
