"""The probability that one of several independent centred normals plays a role among them.

All methods keep their *relative* accuracy when the probability is tiny, which is where the
importance weights are largest.
"""

import math

import numpy as np
from scipy.special import erf, erfc, erfcx

from pmsvar.kernels.compiling import kernel
from pmsvar.kernels.rotation.codes import LEAST_IMPORTANT, MOST_IMPORTANT, OVERWHELMING

HALF_NORMAL_MEAN = 0.8
"""About √(2/π), which is close enough to locate a saddle point."""

_FLOOR = 1e-30  # of the largest deviation, since exact zeros occur in recursive models
_TINY_SUM = 1e-4  # of the ratios; below it, one minus a probability near one would lose its digits
# The integrals are cut off where a normal density has fallen to exp(-7² / 2), and their grids are
# made for errors of about exp(-22). Both are near 1e-10.
_REACH, _LOG_ACCURACY = 7, 22
# The step in log z. The integrand narrows with the root of the number of shocks, and so must it.
_LONGEST_STEP, _STEP_SCALE = 0.25, 0.7
_SADDLE_STEPS = 3  # any line gives the same integral, so it need only pass near the saddle point
# The tilts that are compared, over the root of the number of other shocks. Each gives an unbiased
# estimate, so a coarse grid costs only a few more trials.
_TILTS = (0, 0.2, 0.35, 0.5, 0.65, 0.8, 0.95)


def role_probability(deviations: np.ndarray, shock: int, role: int) -> np.ndarray:
    """Compute the probability of a role from the contributions' standard deviations (draws, n)."""
    floor = _FLOOR * deviations.max(axis=1, keepdims=True)
    deviations = np.maximum(deviations, floor)
    ratios = np.delete(deviations, shock, axis=1) / deviations[:, [shock]]
    if role in (MOST_IMPORTANT, LEAST_IMPORTANT):
        return _extreme(ratios, largest=role == MOST_IMPORTANT)
    overwhelming = _exceeds_sum(ratios)
    if role == OVERWHELMING:
        return overwhelming
    # Where the complement would be lost in rounding, its first-order expansion is as good as exact.
    total = ratios.sum(axis=1)
    return np.where(total < _TINY_SUM, 2 / np.pi * total, 1 - overwhelming)


def _extreme(ratios: np.ndarray, *, largest: bool) -> np.ndarray:
    """P(|z| is above, or below, every ratio_k |z_k|), by the trapezoid rule in log z."""
    others = ratios.shape[1]
    step = min(_LONGEST_STEP, _STEP_SCALE / np.sqrt(others + 1))
    if largest:
        top = np.full(len(ratios), _REACH + np.sqrt(others))
    else:
        top = _REACH / np.sqrt(1 + (ratios**-2.0).sum(axis=1))
    z = top[:, None] * np.exp(-np.arange(0, _LOG_ACCURACY, step))
    integrand = z * np.exp(-0.5 * z**2)
    for ratio in ratios.T:
        integrand *= (erf if largest else erfc)(z / (np.sqrt(2) * ratio[:, None]))
    return np.sqrt(2 / np.pi) * step * integrand.sum(axis=1)


def _exceeds_sum(ratios: np.ndarray) -> np.ndarray:
    """P(|z| > sum of ratio_k |z_k|), by inverting a Laplace transform.

    With S the sum, the probability is 2 P(z - S > 0), and z - S has the moment generating function
    exp(s²/2) ∏ erfcx(ratio_k s / √2). On a vertical line through the saddle point the inversion
    integrand is close to a Gaussian, so the trapezoid rule converges geometrically.
    """
    saddle = np.ones((len(ratios), 1))
    for _ in range(_SADDLE_STEPS):
        pull = HALF_NORMAL_MEAN * ratios * saddle
        saddle = np.sqrt(1 + (pull / (1 + pull)).sum(axis=1, keepdims=True))
    step = 2 * np.pi / (_LOG_ACCURACY + np.sqrt(ratios.shape[1]))
    s = saddle + 1j * np.arange(step / 2, _REACH, step)
    integrand = np.exp(0.5 * s**2) / s
    for ratio in ratios.T:
        integrand *= erfcx(ratio[:, None] * s / np.sqrt(2))
    return 2 / np.pi * step * integrand.real.sum(axis=1)


def joint_overwhelming(
    rng: np.random.Generator, deviations: np.ndarray, shock: int, wanted: int, limit: int
) -> tuple[np.ndarray, np.ndarray]:
    """Estimate the probability that one normal is overwhelming in several sums (draws, sum, n).

    Among many shocks that is too rare to simulate plainly. It is the mean of erfc(S / √2), with S
    the largest of the others' sums over the shock's own size, and erfc(S / √2) < exp(s² / 2 - s S)
    for any s. So the others are drawn with that exponential tilt, and a trial succeeds with the
    ratio of the two sides. Returns an estimate whose inverse is unbiased, and the successes.
    """
    deviations = np.maximum(deviations, _FLOOR * deviations.max(axis=2, keepdims=True))
    ratios = np.delete(deviations, shock, axis=2) / deviations[..., [shock]]
    blends = np.concatenate([ratios, ratios.mean(axis=1, keepdims=True)], axis=1)
    grid = np.sqrt(ratios.shape[2]) * np.array(_TILTS)
    tilts = grid[:, None] * blends[:, :, None]
    bounds = (grid**2 / 2 + np.log(erfcx(tilts / np.sqrt(2))).sum(axis=3)).reshape(len(ratios), -1)
    each, best = np.arange(len(ratios)), bounds.argmin(axis=1)
    tilt = tilts.reshape(*bounds.shape, -1)[each, best]
    trials, hits = _tilted_trials(
        rng, np.ascontiguousarray(ratios), tilt, grid[best % len(grid)], wanted, limit
    )
    return np.exp(bounds[each, best]) * hits / trials, hits


@kernel(error_model="numpy")
def _tilted_trials(
    rng: np.random.Generator,
    ratios: np.ndarray,
    tilt: np.ndarray,
    s: np.ndarray,
    wanted: int,
    limit: int,
) -> tuple[np.ndarray, np.ndarray]:
    trials, hits = np.zeros(len(s), np.int64), np.zeros(len(s), np.int64)
    sums = np.empty(ratios.shape[1])
    for d in range(len(s)):
        # Robert's (1995) exponential envelope for the tail of a normal.
        peaks = 2 / (tilt[d] + np.sqrt(tilt[d] ** 2 + 4))
        while hits[d] < wanted and trials[d] < limit:
            sums[:], exponent = 0.0, -(s[d] ** 2) / 2
            for k in range(len(peaks)):
                z = rng.standard_exponential() * peaks[k]
                while (z - peaks[k]) ** 2 > 2 * rng.standard_exponential():
                    z = rng.standard_exponential() * peaks[k]
                exponent += tilt[d, k] * z
                for v in range(len(sums)):
                    sums[v] += ratios[d, v, k] * z
            trials[d] += 1
            hits[d] += rng.random() < math.erfc(sums.max() / math.sqrt(2)) * math.exp(exponent)
    return trials, hits
