"""Monte Carlo errors of summaries of draws, for many quantities at once.

``values`` is always (chain, draw, quantity). Dependent draws must lie near each other in a chain,
as all our samplers arrange. The estimators are those of Vehtari et al. (2021), which ArviZ applies
to one quantity at a time; a table of responses has thousands.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import fft
from scipy.special import betaincinv, ndtr

FEWEST_DRAWS = 4
"""With fewer in a chain, its halves have no variance and errors are NaN."""

_CELLS = 2**21  # values that are transformed at once; 16 MB, which limits the FFT's memory
_PARTS = 10  # into which draws are cut, to see how a statistic varies between them


def effective_sizes(values: np.ndarray) -> np.ndarray:
    """Count the independent draws that each mean is worth, at most as many as there are."""
    chains, draws, count = values.shape
    if draws < FEWEST_DRAWS:
        return np.full(count, np.nan)
    step = max(_CELLS // (chains * draws), 1)
    parts = [_effective_sizes(values[..., k : k + step]) for k in range(0, count, step)]
    return np.minimum(np.concatenate([np.empty(0), *parts]), chains * draws)


def _effective_sizes(values: np.ndarray) -> np.ndarray:
    length = values.shape[1] // 2
    halves = np.concatenate([values[:, :length], values[:, -length:]]).transpose(2, 0, 1)
    halves = np.ascontiguousarray(halves, float)
    means, padded = halves.mean(axis=2), fft.next_fast_len(2 * length, real=True)
    spectrum = fft.rfft(halves - means[..., None], padded)
    power = (spectrum.real**2 + spectrum.imag**2).mean(axis=1)
    covariances = fft.irfft(power, padded)[:, :length] / length
    within = covariances[:, :1] * length / (length - 1)
    total = covariances[:, :1] + means.var(axis=1, ddof=1, keepdims=True)
    correlations = 1 - (within - covariances) / np.where(total > 0, total, np.inf)
    correlations[:, 0] = 1
    # Geyer (1992): sums of neighbouring lags are positive and fall, so the rest is noise.
    pairs = correlations[:, : length - 1 : 2] + correlations[:, 1::2]
    time = 2 * np.maximum(np.minimum.accumulate(pairs, axis=1), 0).sum(axis=1) - 1
    constant = np.ptp(halves, axis=(1, 2)) == 0
    return np.where(constant, np.inf, halves[0].size / np.maximum(time, 1))


def split_r_hats(values: np.ndarray) -> np.ndarray:
    """Compare each quantity's spread between and within the halves of the chains."""
    length = values.shape[1] // 2
    halves = np.concatenate([values[:, :length], values[:, -length:]])
    within = halves.var(axis=1, ddof=1).mean(axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.sqrt(1 - 1 / length + halves.mean(axis=1).var(axis=0, ddof=1) / within)


def mean_errors(values: np.ndarray) -> np.ndarray:
    """Give the standard error of each mean."""
    return values.std(axis=(0, 1)) / np.sqrt(effective_sizes(values))


def quantile_errors(values: np.ndarray, probabilities: Sequence[float | np.ndarray]) -> np.ndarray:
    """Give standard errors (probability, quantity) of quantiles.

    The share of draws below a quantile has a beta distribution, given what that share is worth.
    The error is half the range of values that one standard deviation of it spans.
    """
    ordered = np.sort(values.reshape(-1, values.shape[2]), axis=0)

    def at(share: float | np.ndarray) -> np.ndarray:
        rows = np.rint(np.nan_to_num(share) * (len(ordered) - 1)).astype(int)
        return ordered[rows, np.arange(ordered.shape[1])]

    errors = []
    for p in probabilities:
        size = effective_sizes(values <= at(p))
        low, high = (betaincinv(size * p + 1, size * (1 - p) + 1, ndtr(z)) for z in (-1, 1))
        errors.append(np.where(np.isnan(size + ordered[-1]), np.nan, (at(high) - at(low)) / 2))
    return np.array(errors)


def shortest_errors(
    interval: Callable[..., tuple[np.ndarray, np.ndarray]], lower: np.ndarray, upper: np.ndarray
) -> np.ndarray:
    """Give standard errors (side, quantity) of the ends of a shortest interval.

    ``interval`` finds it from flat draws of ``lower`` and ``upper``. Where it lies is uncertain
    too, and that error shrinks only with the cube root of the draws. So it is scaled from the
    spread between parts of the draws, and never put below the error of the quantile at that end.
    """
    flat = [each.reshape(-1, each.shape[2]) for each in (lower, upper)]
    if len(flat[0]) < 2 * _PARTS:
        return np.full((2, lower.shape[2]), np.nan)
    parts = zip(*(np.array_split(each, _PARTS) for each in flat), strict=True)
    moving = np.std([interval(*part) for part in parts], axis=0, ddof=1) / _PARTS ** (1 / 3)
    fixed = [
        quantile_errors(values, [(values <= end).mean(axis=(0, 1))])[0]
        for values, end in zip((lower, upper), interval(*flat), strict=True)
    ]
    return np.maximum(moving, fixed)


def r_hat_limit(draws: int) -> float:
    """Give the R-hat beyond which chains disagree: 1.05, and what so few draws add by chance."""
    return 1.05 + 10 / draws
