"""Measures of how far series are from independent noise. Time is the last axis.

Each is large under one fault and is built to stay small under the other two, so that a check points
to the right remedy. None depends on the series' unit.
"""

import numpy as np
from scipy import fft, ndimage

# A date's size is set against so many dates on either side. Fewer would follow the volatility more
# closely, but their noise would hide fat tails.
_NEIGHBOURS = 10
_WHITENING_LAGS = 4  # enough for the strong autocorrelation that would pass for volatility
_UNCLIPPED = 0.98  # the share of dates that enter that autoregression as they are
_FLOOR = 1e-6  # of the mean size, for neighbours that are exactly zero, as at a pegged rate
_TINY = np.finfo(float).tiny


def autocorrelation(series: np.ndarray, lags: int) -> np.ndarray:
    """Give the largest of the portmanteau statistics for 1 to ``lags`` lags, as a normal score.

    Each autocovariance is divided by its own White standard error, which allows for outliers and
    for a variance that changes. Wilson and Hilferty's cube root makes the sums comparable.
    """
    squares, ratios = series**2, np.empty((*series.shape[:-1], lags))
    for lag in range(1, lags + 1):
        covariance = np.vecdot(series[..., lag:], series[..., :-lag])
        variance = np.vecdot(squares[..., lag:], squares[..., :-lag])
        ratios[..., lag - 1] = covariance**2 / np.maximum(variance, _TINY)
    counts = np.arange(1, lags + 1)
    spread = 2 / (9 * counts)
    scores = (np.cbrt(ratios.cumsum(axis=-1) / counts) - 1 + spread) / np.sqrt(spread)
    return np.asarray(scores.max(axis=-1))


def changing_variance(series: np.ndarray) -> np.ndarray:
    """Measure how much large values cluster in time, in short bursts or in long eras.

    Only the ranks of the absolute values count, which have one distribution under any tails. Their
    spectrum is weighted by the inverse root of the frequency, as for a process of long memory.
    """
    dates = series.shape[-1]
    scores = np.empty(series.shape)
    # Squared ranks stress the large values, which say most about a variance (Conover's scores).
    np.put_along_axis(scores, np.abs(series).argsort(axis=-1), np.linspace(0, 1, dates) ** 2, -1)
    return np.asarray(fft.dct(scores, norm="ortho")[..., 1:] ** 2 @ np.arange(1, dates) ** -0.5)


def fat_tails(series: np.ndarray) -> np.ndarray:
    """Give the kurtosis of the values, each relative to the mean size of its neighbours.

    A turbulent era thus adds little, and an isolated outlier much.
    """
    sizes, width = np.abs(series), 2 * _NEIGHBOURS + 1
    around = width * ndimage.uniform_filter1d(sizes, width, mode="mirror") - sizes
    squares = (sizes / np.maximum(around, _FLOOR * sizes.mean(axis=-1, keepdims=True))) ** 2
    return np.asarray(series.shape[-1] * np.vecdot(squares, squares) / squares.sum(axis=-1) ** 2)


def prewhitened(series: np.ndarray) -> np.ndarray:
    """Take out of each series its mean, and what a short autoregression predicts.

    The largest values are clipped first, since an outlier would decide the slopes by itself.
    """
    limit = np.quantile(np.abs(series), _UNCLIPPED, axis=-1, keepdims=True)
    centred = np.clip(series, -limit, limit)
    centred -= centred.mean(axis=-1, keepdims=True)
    dates, lags = series.shape[-1], np.arange(_WHITENING_LAGS + 1)
    sums = np.stack([np.vecdot(centred[..., k:], centred[..., : dates - k]) for k in lags], axis=-1)
    sums[..., 0] = np.where(sums[..., 0] > 0, sums[..., 0], 1)  # clipping may leave only zeros
    toeplitz = sums[..., np.abs(lags[1:, None] - lags[1:])]
    slopes, rest = np.linalg.solve(toeplitz, sums[..., 1:, None]), centred.copy()
    for k in lags[1:]:
        rest[..., k:] -= slopes[..., k - 1, :] * centred[..., :-k]
    return rest
