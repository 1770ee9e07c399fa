"""The KL divergence of a scenario as the bias of a coin."""

import numpy as np
from scipy.ndimage import gaussian_filter1d

SATURATED = 0.99
"""Above this q, divergences of any size look alike: it takes only 1.6 for each shock."""

_BINS = 5000  # a ten-thousandth of q each, far finer than the two digits that are reported


def calibrate(kl: np.ndarray, shocks: int) -> np.ndarray:
    """Find the q at which that many tosses diverge as much from those of a fair coin."""
    return (1 + np.sqrt(-np.expm1(-2 * kl / shocks))) / 2


def mode(q: np.ndarray) -> float:
    """Find the peak of a kernel density of q.

    The whole upper tail of the divergence piles up at q = 1, in a spike that can top the true peak
    with a small share of the draws. So saturated draws count only if they are the majority, and
    the median then stands for them. The density is reflected at 0.5, which is a real boundary.
    """
    q = q[~np.isnan(q)]
    if not len(q):
        return float("nan")
    if (median := float(np.median(q))) > SATURATED:
        return median
    q = q[q <= SATURATED]
    first, median, third = np.quantile(q, [0.25, 0.5, 0.75])
    width = 0.9 * min(q.std(), (third - first) / 1.34) * len(q) ** -0.2  # Silverman's rule
    if width < 0.5 / _BINS:
        return float(median)
    counts, edges = np.histogram(q, 2 * _BINS, (0.5, 1.5))  # with room to spill over the top
    peak = int(gaussian_filter1d(counts.astype(float), width * 2 * _BINS, mode="reflect").argmax())
    return float(edges[peak : peak + 2].mean())
