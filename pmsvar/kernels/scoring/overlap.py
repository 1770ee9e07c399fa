"""The standard error of a mean score, where the forecasts behind it overlap.

Two forecasts h steps ahead from origins d steps apart share h - d shocks, so the errors of a random
walk have the correlation 1 - d / h. A Newey-West variance is too small under such correlations, and
noisy. As Bell and McCaffrey (2002) do for clusters, we take them as a working model, which gives
the variance's bias and its degrees of freedom. The variance itself comes from the data.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import special

from pmsvar.kernels.projection.hac import long_run_sum

# The kernel spans this many times the root of the sample size (Lazarus, Lewis, Stock and Watson
# 2018), since scores stay dependent beyond their overlap; and at least the overlap itself.
_BANDWIDTH = 1.3
# Forecasts that are worth fewer separate ones than this get no standard error: too much would rest
# on the working model, and on scores being normal.
FEWEST_SEPARATE = 5


def _triangle(dates: np.ndarray, width: float) -> np.ndarray:
    return np.maximum(1 - np.abs(dates[:, None] - dates) / width, 0)


def separate_forecasts(dates: np.ndarray, horizon: int) -> float:
    """Count the forecasts without overlap that those from the numbered ``dates`` are worth."""
    return float(len(dates) ** 2 / _triangle(dates, horizon).sum())


@dataclass(frozen=True, eq=False)
class Overlap:
    """How to judge a mean over some origins. ``places`` numbers them in their own spacing."""

    places: np.ndarray
    lags: int
    bias: float
    freedom: float

    @classmethod
    def of(cls, dates: np.ndarray, horizon: int) -> Self:
        """Prepare for forecasts from the increasing, numbered ``dates``."""
        if not len(dates) or separate_forecasts(dates, horizon) < FEWEST_SEPARATE:
            return cls(dates, 0, math.nan, math.nan)
        spacing = int(np.gcd.reduce(np.diff(dates)))
        places = (dates - dates[0]) // spacing
        typical = float(np.median(np.diff(places)))
        lags = math.ceil(max(_BANDWIDTH * math.sqrt(len(dates)) * typical, horizon / spacing)) - 1
        kernel, correlations = _triangle(places, lags + 1), _triangle(dates, horizon)
        kernel -= kernel.mean(axis=0)
        kernel -= kernel.mean(axis=1, keepdims=True)
        product = kernel @ correlations
        expected = np.trace(product)
        freedom = expected**2 / np.sum(product * product.T)
        return cls(places, lags, expected / correlations.sum(), freedom)

    def standard_error(self, values: np.ndarray) -> float:
        """Give that of the mean of the values, one for each origin."""
        if math.isnan(self.bias):
            return math.nan
        variance = long_run_sum(values[:, None], self.lags, self.places).item() / self.bias
        return math.sqrt(variance) / len(values)

    def p_value(self, values: np.ndarray) -> float:
        """Test that the values have the mean zero, against both alternatives."""
        if not (error := self.standard_error(values)) > 0:
            return math.nan
        return float(2 * special.stdtr(self.freedom, -abs(values.mean()) / error))
