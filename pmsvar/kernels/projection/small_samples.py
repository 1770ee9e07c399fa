"""How far a Newey-West variance can be trusted, given the regressors and the bandwidth.

The variance is a quadratic form in the errors. Taking those as independent and normal gives its
bias and its degrees of freedom, as Bell and McCaffrey (2002) do for clusters. Several instruments
are treated as by Pustejovsky and Tipton (2018). Nothing here forms a matrix of dates by dates.
"""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy import stats
from scipy.ndimage import convolve1d

# With fewer degrees of freedom than this beyond the instruments, the variance is nearly singular.
_SPARE_FREEDOM = 0.5
# Both are zero but for round-off if the regressors leave no residuals, and both are divided by.
_LEAST_BIAS, _LEAST_NOISE = 1e-12, 1e-24


@dataclass(frozen=True)
class VarianceReliability:
    """The distribution of an estimated variance: about truth × ``bias`` × χ² / ``freedom``.

    ``concentration`` is high where a few dates carry the instruments, of which there are ``count``.
    """

    bias: float
    freedom: float
    concentration: float
    count: int

    def wald(self, levels: np.ndarray) -> np.ndarray:
        """Give the critical values of a squared statistic whose variance uses the residuals."""
        rest = max(self.freedom - self.count + 1, 1)
        hotelling = self.count * (rest + self.count - 1) / rest
        return hotelling * stats.f.ppf(levels, self.count, rest) / self.bias

    def under_null(self, levels: np.ndarray) -> np.ndarray:
        """Give those of a statistic whose variance is taken under the null; at least chi-squared's.

        That variance grows with the statistic, and the more so the fewer dates matter.
        """
        if self.count > 1 and self.freedom < self.count + _SPARE_FREEDOM:
            return np.full(len(levels), np.inf)
        wald = self.wald(levels)
        return np.maximum(
            wald / (1 + self.concentration * wald), stats.chi2.ppf(levels, self.count)
        )


def reliability(
    instruments: np.ndarray, controls: np.ndarray, lags: int, dates: np.ndarray | None = None
) -> VarianceReliability:
    """Judge the variance of the instruments' moments. All columns of both are orthonormal.

    ``dates`` numbers the rows, if some periods between them are missing.
    """
    size, count = instruments.shape
    rows = np.arange(size) if dates is None else dates - dates[0]
    reach = min(lags, rows[-1])
    bartlett = 1 - np.abs(np.arange(-reach, reach + 1)) / (lags + 1)

    def smooth(values: np.ndarray, kernel: np.ndarray = bartlett) -> np.ndarray:
        padded = np.zeros((rows[-1] + 1, *values.shape[1:]))
        padded[rows] = values
        return convolve1d(padded, kernel, axis=0, mode="constant")[rows]

    # Entry (i, j) of the variance is e' M B[i, j] M e, where M projects off all columns of `basis`,
    # and B[i, j] is the kernel's matrix with its rows and columns scaled by instruments i and j.
    basis, z = np.hstack([instruments, controls]), instruments.T
    smoothed = [smooth(basis * each[:, None]) for each in z]
    pairs = list(itertools.product(range(count), repeat=2))
    outer = {(i, j): z[i][:, None] * smoothed[j] for i, j in pairs}
    inner = {pair: basis.T @ each for pair, each in outer.items()}
    bias = 1 - sum(np.trace(inner[i, i]) for i in range(count)) / count
    noise = 0.0
    for i, j in pairs:
        both, within = outer[i, j] + outer[j, i], inner[i, j] + inner[j, i]
        whole = z[i] ** 2 @ smooth(z[j] ** 2, bartlett**2)
        whole += z[i] * z[j] @ smooth(z[i] * z[j], bartlett**2)
        noise += whole - np.sum(both**2) + np.sum(within**2) / 2
    bias, noise = max(bias, _LEAST_BIAS), max(noise, _LEAST_NOISE)

    products = instruments[:, :, None] * instruments[:, None] - np.eye(count) / size
    traces = np.trace(products, axis1=1, axis2=2)
    concentration = traces @ smooth(traces) + 2 * np.sum(products * smooth(products))
    if lags > rows[-1]:  # the approximation fails for a kernel this long, so take the safe side
        concentration = 0.0
    freedom = max(count * (count + 1) * bias**2 / noise, 1.0)
    return VarianceReliability(bias, freedom, concentration / (count * (count + 2)), count)
