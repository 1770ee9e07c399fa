"""The KL divergence of a scenario as the bias of a coin."""

import numpy as np
from scipy.ndimage import gaussian_filter1d


def calibrate(kl: np.ndarray, shocks: int) -> np.ndarray:
    """Find the q at which that many tosses diverge as much from those of a fair coin."""
    return (1 + np.sqrt(-np.expm1(-2 * kl / shocks))) / 2


def mode(q: np.ndarray) -> float:
    """Find the peak of a kernel density of q that is reflected at its limits, 0.5 and 1."""
    q = q[~np.isnan(q)]
    if not len(q):
        return float("nan")
    first, median, third = np.quantile(q, [0.25, 0.5, 0.75])
    width = 0.9 * min(q.std(), (third - first) / 1.34) * len(q) ** -0.2
    if width < 1e-4:
        return float(median)
    counts, edges = np.histogram(q, 5000, (0.5, 1))
    peak = int(gaussian_filter1d(counts.astype(float), width * 10_000, mode="reflect").argmax())
    return float(edges[peak : peak + 2].mean())
