"""The regression behind a VAR: its data, lag matrix and labels."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from pmsvar.core.aggregation import Aggregation
from pmsvar.dates.calendar import Calendar
from pmsvar.kernels.regression.null_space import NullSpace, Sums

CONSTANT = "const"

# What a likelihood can have beyond B and Sigma, by its name in a result.
MISSING, SCALE, DF = "y_missing", "error_scale", "error_df"
SHOCK_SCALE, SHOCK_DF, REGIME = "shock_scale", "shock_df", "volatility_regime"
BLOCK = "exogenous_block"
PROCESS = {
    SCALE: ("error_persistence", "error_step"),
    SHOCK_SCALE: ("shock_persistence", "shock_step"),
}
"""The parameters of each scale that can be stochastic."""

# A date is an outlier if its errors are this many times as large as at the median date, or if exog
# fits this share of its error, as does a dummy for one or two dates.
_OUTLYING_SCALE, _OUTLYING_LEVERAGE = 3, 0.45
_COLLINEAR = 1e-10  # singular values of unit columns below this are round-off


@dataclass(frozen=True, eq=False)
class Design:
    """Y = X B + U over the estimation sample, which starts after the first lags.

    Missing values are NaN. ``known`` holds the errors' scale by date and degrees of freedom where
    they are given, and marks any exogenous block. ``latent`` names the quantities that are drawn
    along with B and Sigma. All values of a series in ``aggregations`` are missing.
    """

    Y: np.ndarray
    X: np.ndarray
    lags: int
    variables: tuple[str, ...]
    regressors: tuple[str, ...]
    calendar: Calendar
    known: Mapping[str, np.ndarray] = field(default_factory=dict)
    latent: tuple[str, ...] = ()
    aggregations: tuple[Aggregation, ...] = ()

    @property
    def n(self) -> int:
        """The number of variables."""
        return len(self.variables)

    @property
    def by_shock(self) -> bool:
        """Whether the shocks have scales or tails of their own, which fix the impact matrix."""
        return SHOCK_SCALE in self.latent or SHOCK_DF in self.latent

    @property
    def stochastic(self) -> str | None:
        """The name of the scale that follows a process of ours, if there is one."""
        return next((name for name, (first, _) in PROCESS.items() if first in self.latent), None)

    @property
    def foreign(self) -> np.ndarray:
        """Whether each variable belongs to the exogenous block."""
        return np.asarray(self.known.get(BLOCK, np.zeros(self.n)) > 0)

    @property
    def excluded(self) -> np.ndarray:
        """Whether each coefficient is zero, as a domestic lag's in a foreign equation is."""
        domestic = np.zeros(len(self.regressors), bool)
        domestic[: self.n * self.lags] = np.tile(~self.foreign, self.lags)
        return np.outer(domestic, self.foreign)

    @cached_property
    def whole_calendar(self) -> Calendar:
        """The dates of all the data, the presample included."""
        return self.calendar.periods(-self.lags, self.lags + len(self.Y))

    @property
    def presample(self) -> np.ndarray:
        """The first ``lags`` observations, oldest first."""
        return self.X[0, : self.n * self.lags].reshape(self.lags, self.n)[::-1]

    @property
    def values(self) -> np.ndarray:
        """All the data, the presample included."""
        return np.vstack([self.presample, self.Y])

    @cached_property
    def holes(self) -> np.ndarray:
        """The positions of the missing values in the flattened data."""
        return np.flatnonzero(np.isnan(self.values))

    def aggregation_of(self, column: int) -> Aggregation | None:
        """Tell how a variable is aggregated, if it is."""
        return next((each for each in self.aggregations if each.column == column), None)

    def holes_in(self, rows: np.ndarray, column: int) -> np.ndarray:
        """Tell which missing values stand in some rows of the whole data."""
        return np.searchsorted(self.holes, rows * self.n + column)

    @property
    def sums(self) -> Sums:
        """The weighted sums of missing values that the aggregated series publish."""
        return [(self.holes_in(a.windows(a.rows), a.column), a.weights) for a in self.aggregations]

    @cached_property
    def freedom(self) -> NullSpace:
        """The directions in which the missing values can move, and leave those sums alone."""
        return NullSpace.of(self.sums, len(self.holes))

    @property
    def evidence(self) -> np.ndarray:
        """All the data, with each figure as a typical value in the middle of what it covers."""
        values = self.values
        for each in self.aggregations:
            middle = each.rows - len(each.weights) // 2
            values[middle, each.column] = each.figures / each.weights.sum()
        return values

    @cached_property
    def _slots(self) -> tuple[np.ndarray, np.ndarray]:
        """For each cell of X and of Y, which missing value belongs there, or -1."""
        slots = np.full(self.values.shape, -1)
        slots.flat[self.holes] = np.arange(len(self.holes))
        in_X = np.full(self.X.shape, -1)
        in_X[:, : self.n * self.lags] = lagged(slots, self.lags)
        return in_X, slots[self.lags :]

    @cached_property
    def incomplete(self) -> np.ndarray:
        """Whether each row of the regression has a missing value."""
        return np.hstack(self._slots).max(axis=1) >= 0

    def regression(self, rows: Any, missing: Any = None, xp: ModuleType = np) -> tuple[Any, Any]:
        """Give rows of X and Y, completed by a draw, or a batch of draws, of the missing values."""
        X, Y = self.X[rows], self.Y[rows]
        if missing is None or not self.incomplete[rows].any():
            return X, Y
        X, Y = (
            xp.where(
                slots[rows] >= 0, missing[..., slots[rows]], np.where(slots[rows] >= 0, 0, data)
            )
            for slots, data in zip(self._slots, (X, Y), strict=True)
        )
        return X, Y

    def with_values(self, values: np.ndarray) -> "Design":
        """Replace the data, and keep the other regressors."""
        X = np.hstack([lagged(values, self.lags), self.X[:, self.n * self.lags :]])
        return dataclasses.replace(self, X=X, Y=values[self.lags :])

    @cached_property
    def interpolated(self) -> "Design":
        """The same with straight lines through the holes, and level ends."""
        return self.completed(_straight_lines(self.evidence))

    def completed(self, values: np.ndarray) -> "Design":
        """Replace the data by some without holes."""
        return dataclasses.replace(self.with_values(values), aggregations=())

    @property
    def scale(self) -> np.ndarray:
        """The errors' known scale at each date."""
        return self.known.get(SCALE, np.ones(len(self.Y)))

    @property
    def typical_scale(self) -> float:
        """The errors' known scale at the median date."""
        return float(np.median(self.scale[np.isfinite(self.scale)]))

    @cached_property
    def ordinary(self) -> np.ndarray:
        """Whether each date is one that neither the volatility nor a dummy marks as an outlier."""
        outside = np.column_stack([np.ones(len(self.Y)), self.X[:, self.n * self.lags :]])
        outside /= np.maximum(np.linalg.norm(outside, axis=0), np.finfo(float).tiny)
        leverage = np.einsum("tk,kt->t", outside, np.linalg.pinv(outside, _COLLINEAR))
        calm = self.scale < _OUTLYING_SCALE * self.typical_scale
        both = calm & (leverage < _OUTLYING_LEVERAGE)
        return both if both.any() else calm

    @cached_property
    def ordinary_values(self) -> np.ndarray:
        """The `evidence`, with NaN at outliers. The presample shares the first date's verdict."""
        kept = np.r_[np.repeat(self.ordinary[0], self.lags), self.ordinary]
        values = np.where(kept[:, None], self.evidence, np.nan)
        varies = np.fmax.reduce(values) > np.fmin.reduce(values)
        return np.where(varies, values, self.evidence)

    @property
    def bridged(self) -> np.ndarray:
        """All the data, with straight lines through the holes and the outliers."""
        return _straight_lines(self.ordinary_values)

    def weighted(self, scale: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Give X and Y divided by the errors' scale, by default the known one."""
        divisor = np.reshape(self.known.get(SCALE, 1.0) if scale is None else scale, (-1, 1))
        return self.X / divisor, self.Y / divisor

    def row(self, date: Any) -> int:
        """Find a date at which the model has a residual."""
        row = self.calendar.row(date)
        if -self.lags <= row < 0:
            raise ValueError(
                f"The date {date} lies within the first {self.lags} periods, which serve only as "
                f"lags and have no shocks. Choose a date from {self.calendar.span()}."
            )
        if not 0 <= row < len(self.Y):
            raise ValueError(
                f"The date {date} is outside the sample. Choose a date from {self.calendar.span()}."
            )
        return row

    def window(self, start: Any, end: Any) -> slice:
        """Find the rows from ``start`` to ``end``, both included; None is the sample's edge."""
        first = 0 if start is None else self.row(start)
        last = len(self.Y) - 1 if end is None else self.row(end)
        if last < first:
            raise ValueError(f"The window ends ({end}) before it starts ({start}). Swap the dates.")
        return slice(first, last + 1)


def _straight_lines(values: np.ndarray) -> np.ndarray:
    return pd.DataFrame(values).interpolate(limit_direction="both").to_numpy()


def lagged(values: np.ndarray, lags: int) -> np.ndarray:
    """Stack all variables at lag 1, then at lag 2, and so on."""
    return np.hstack([values[lags - lag : len(values) - lag] for lag in range(1, lags + 1)])


def lag_labels(variables: Sequence[str], lags: int) -> list[str]:
    """Name the lagged regressors."""
    return [f"L{lag}.{name}" for lag in range(1, lags + 1) for name in variables]
