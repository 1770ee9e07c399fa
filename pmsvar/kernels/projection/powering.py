"""The innovation-powered GMM objective of Barnichon and Mesters (2024), and its minimum.

``gamma`` holds the coefficients of the innovations, then those of the logit for being observed.
Compiled functions that Python calls return no tuple of arrays: numba would turn a Ctrl-C during
such a call into a SystemError.
"""

from typing import Any

import numpy as np

from pmsvar.kernels.compiling import kernel

_compiled = kernel(error_model="numpy", fastmath={"reassoc", "contract"})
# In standard errors. Distinct minima lie further apart than this.
_SAME_BASIN = 0.7
# The most steps of a descent. With the variance held at the estimate, the minimum for a large
# effect lies in a narrow, curved valley, which takes many more to follow.
_STEPS, _STEPS_IN_A_VALLEY = 100, 1000
# The objective levels off as the innovations' coefficients grow. So a long descent ends where a
# stretch of steps gains too little to reach the ceiling in the steps allowed, or less than this.
_STRETCH, _LEAST_GAIN = 50, 0.01
# A descent has converged when a step promises less than this, plus this share of the height above
# the ceiling, where no verdict depends on the exact value.
_CONVERGED, _ROUGHLY = 1e-11, 1e-4
# Armijo's line search, with the usual share of the promised gain. A step that gains less is cut by
# this factor, at most so often, which leaves about 1e-12 of it.
_ARMIJO, _BACKTRACK, _MOST_BACKTRACKS = 1e-4, 0.4, 30
_LOWEST_INDEX = -200.0  # of the logit, so that the square of an inverse probability is still finite
# Added to each variance, relatively and absolutely, so that repeated or zero moments can be solved.
_RIDGE, _TINY = 1e-13, 1e-300


@_compiled
def _window_sums(values: np.ndarray, lags: int, out: np.ndarray) -> None:
    total = 0.0
    for t in range(len(out)):
        total += (values[t] if t < len(values) else 0.0) - (
            values[t - lags - 1] if t > lags else 0.0
        )
        out[t] = total


@_compiled
def _moments(
    gamma: np.ndarray,
    errors: np.ndarray,
    z: np.ndarray,
    seen: np.ndarray,
    v: np.ndarray,
    d: np.ndarray,
    lags: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Give the sums of equation (17), its first line once for each row of ``errors``.

    Their covariance, their centred sums over windows, the chances and the weighted gaps follow.
    """
    dates, dv, first = len(z), len(v), len(errors)
    size = first + len(gamma)
    fitted, index = gamma[:dv] @ v, gamma[dv:] @ d
    chance = 1 / (1 + np.exp(-np.maximum(index, _LOWEST_INDEX)))
    gap = seen * (z - fitted) / chance
    moments, windows = np.empty((size, dates)), np.empty((size, dates + lags))
    for t in range(dates):
        for k in range(first):
            moments[k, t] = (gap[t] + fitted[t]) * errors[k, t]
        for k in range(dv):
            moments[first + k, t] = gap[t] * v[k, t]
        for k in range(len(d)):
            moments[first + dv + k, t] = (seen[t] - chance[t]) * d[k, t]
    sums = moments.sum(axis=1)
    for k in range(size):
        _window_sums(moments[k] - sums[k] / dates, lags, windows[k])
    spread = windows @ windows.T / (lags + 1)
    for k in range(size):
        spread[k, k] = spread[k, k] * (1 + _RIDGE) + _TINY
    return sums, spread, windows, chance, gap


@_compiled
def _fill_moments(
    gammas: np.ndarray, errors: np.ndarray, data: tuple, sums: np.ndarray, spread: np.ndarray
) -> None:
    for k in range(len(gammas)):
        own, covariance, _, _, _ = _moments(gammas[k], errors, *data)
        for i in range(len(own)):
            sums[k, i] = own[i]
            for j in range(len(own)):
                spread[k, i, j] = covariance[i, j]


def profiles(gammas: np.ndarray, pair: np.ndarray, anchor: float | None, *data: Any) -> np.ndarray:
    """Reduce the objective at each row of ``gammas`` to six numbers that serve for any effect.

    With weights w of the outcome and the treatment it is q + (m'w)² / w'Sw. The numbers are q, the
    two of m and the three of S. The variance is taken at the effect ``anchor``, or at each effect
    itself if that is None. ``data`` is as for `objective`.
    """
    if anchor is not None:
        pair = pair @ np.array([[1.0, 0.0], [-anchor, 1.0]])
    count, size = len(gammas), 2 + gammas.shape[1]
    sums, spread = np.empty((count, size)), np.empty((count, size, size))
    _fill_moments(gammas, np.ascontiguousarray(pair.T), data, sums, spread)
    # Eliminate the nuisance moments one by one, which leaves the first two given them.
    nuisance, first_stage = np.zeros(len(gammas)), sums[:, 1]
    with np.errstate(all="ignore"):
        for k in range(sums.shape[1] - 1, 1, -1):
            slopes = spread[:, :, k] / np.abs(spread[:, k, k, None])
            nuisance += sums[:, k] ** 2 / np.abs(spread[:, k, k])
            sums = sums - slopes * sums[:, k, None]
            spread = spread - slopes[:, :, None] * spread[:, None, k]
    if anchor is None:
        return np.column_stack([nuisance, sums[:, :2], spread[:, 0, :2], spread[:, 1, 1]])
    moments = sums[:, 0] + anchor * first_stage, first_stage
    return np.column_stack([nuisance, *moments, spread[:, 0, 0], np.zeros((count, 2))])


@_compiled
def objective(
    gamma: np.ndarray,
    error: np.ndarray,
    shift: np.ndarray,
    z: np.ndarray,
    seen: np.ndarray,
    v: np.ndarray,
    d: np.ndarray,
    lags: int,
) -> tuple[float, np.ndarray]:
    """Give the continuously updated objective of equations (17) and (20), and its gradient.

    The moments are those of ``error`` plus ``shift``, and their variance that of ``error`` alone.
    ``v`` and ``d`` have a row for each innovation and each regressor of the logit.
    """
    dates, dv = len(z), len(v)
    errors = np.ascontiguousarray(error).reshape(1, dates)
    sums, spread, windows, chance, gap = _moments(gamma, errors, z, seen, v, d, lags)
    if not np.isfinite(spread).all():
        return np.inf, np.zeros(len(gamma))
    sums[0] += gap @ shift + gamma[:dv] @ (v @ shift)
    pull = np.linalg.solve(spread, sums)

    # Each date's moments enter the objective through their sum and through the covariance.
    smoothed = np.empty(dates + lags)
    _window_sums(pull @ windows, lags, smoothed)
    influence = 2 * (1 - (smoothed[lags:] - smoothed[lags:].mean()) / (lags + 1))
    on_gap = pull[0] * error + pull[1 : 1 + dv] @ v
    by_fitted = influence * (pull[0] * error - seen * on_gap / chance)
    by_index = -influence * (1 - chance) * (gap * on_gap + chance * (pull[1 + dv :] @ d))
    for t in range(dates):
        by_fitted[t] += 2 * pull[0] * shift[t] * (1 - seen[t] / chance[t])
        by_index[t] -= 2 * pull[0] * shift[t] * (1 - chance[t]) * gap[t]
    return pull @ sums, np.concatenate((v @ by_fitted, d @ by_index))


@_compiled
def minimise(
    gamma: np.ndarray,
    covariance: np.ndarray,
    ceiling: float,
    known: np.ndarray,
    known_value: float,
    error: np.ndarray,
    shift: np.ndarray,
    z: np.ndarray,
    seen: np.ndarray,
    v: np.ndarray,
    d: np.ndarray,
    lags: int,
) -> float:
    """Minimise by BFGS from an estimate, whose ``covariance`` is about the inverse curvature.

    No step is longer than a standard error, so this finds the nearest minimum. One above
    ``ceiling`` is found only roughly. The descent also ends where it is about to join a ``known``
    minimum. It returns the value, and moves ``gamma`` to its place.
    """
    inverse, precision = covariance / 2, np.linalg.pinv(covariance)
    value, slope = objective(gamma, error, shift, z, seen, v, d, lags)
    in_a_valley, earlier = shift.any(), np.inf
    for taken in range(_STEPS_IN_A_VALLEY if in_a_valley else _STEPS):
        if in_a_valley and taken % _STRETCH == 0:
            needed = (value - ceiling) * _STRETCH / (_STEPS_IN_A_VALLEY - taken)
            if earlier - value < max(needed, _LEAST_GAIN):
                break
            earlier = value
        if value > known_value and (gamma - known) @ precision @ (gamma - known) < _SAME_BASIN**2:
            break
        step = -(inverse @ slope)
        if -(step @ slope) < _CONVERGED + _ROUGHLY * max(value - ceiling, 0):
            break
        step /= max(np.sqrt(step @ precision @ step), 1.0)
        for _ in range(_MOST_BACKTRACKS):
            new, new_slope = objective(gamma + step, error, shift, z, seen, v, d, lags)
            if new <= value + _ARMIJO * (step @ slope):
                break
            step *= _BACKTRACK
        if not new < value:
            break
        change = new_slope - slope
        gamma += step
        value, slope = new, new_slope
        if change @ step > 0:
            turn = np.eye(len(step)) - np.outer(step, change) / (change @ step)
            inverse = turn @ inverse @ turn.T + np.outer(step, step) / (change @ step)
        else:  # the objective is concave along this step, so go on faster
            inverse = 2 * inverse
    return value
