"""The probability that one of several independent centred normals plays a role among them.

Both integrals keep their *relative* accuracy when the probability is tiny, which is where the
importance weights are largest.
"""

import numpy as np
from scipy.special import erf, erfc, erfcx

from pmsvar.kernels.codes import LEAST_IMPORTANT, MOST_IMPORTANT, OVERWHELMING


def role_probability(deviations: np.ndarray, shock: int, role: int) -> np.ndarray:
    """Compute the probability of a role from the contributions' standard deviations (draws, n)."""
    floor = 1e-30 * deviations.max(axis=1, keepdims=True)  # exact zeros occur in recursive models
    deviations = np.maximum(deviations, floor)
    ratios = np.delete(deviations, shock, axis=1) / deviations[:, [shock]]
    if role in (MOST_IMPORTANT, LEAST_IMPORTANT):
        return _extreme(ratios, largest=role == MOST_IMPORTANT)
    overwhelming = _exceeds_sum(ratios)
    if role == OVERWHELMING:
        return overwhelming
    # Where the complement would be lost in rounding, its first-order expansion is as good as exact.
    total = ratios.sum(axis=1)
    return np.where(total < 1e-4, 2 / np.pi * total, 1 - overwhelming)


def _extreme(ratios: np.ndarray, *, largest: bool) -> np.ndarray:
    """P(|z| is above, or below, every ratio_k |z_k|), by the trapezoid rule in log z."""
    others = ratios.shape[1]
    step = min(0.25, 0.7 / np.sqrt(others + 1))
    if largest:
        top = np.full(len(ratios), 7 + np.sqrt(others))
    else:
        top = 7 / np.sqrt(1 + (ratios**-2.0).sum(axis=1))
    z = top[:, None] * np.exp(-np.arange(0, 22, step))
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
    for _ in range(3):
        pull = 0.8 * ratios * saddle
        saddle = np.sqrt(1 + (pull / (1 + pull)).sum(axis=1, keepdims=True))
    step = 2 * np.pi / (22 + np.sqrt(ratios.shape[1]))
    s = saddle + 1j * np.arange(step / 2, 7, step)
    integrand = np.exp(0.5 * s**2) / s
    for ratio in ratios.T:
        integrand *= erfcx(ratio[:, None] * s / np.sqrt(2))
    return 2 / np.pi * step * integrand.real.sum(axis=1)
