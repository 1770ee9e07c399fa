"""What is known of the periods to be forecast: their dates, regressors and volatility."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pmsvar.checks.arguments import is_integer, position, quoted
from pmsvar.core.aggregation import Aggregation
from pmsvar.core.design import CONSTANT, SCALE, SHOCK_SCALE, Design
from pmsvar.core.labels import HORIZON, TIME
from pmsvar.core.structure import Structure
from pmsvar.dates.calendar import INTEGER, Calendar
from pmsvar.dates.spellings import readings
from pmsvar.likelihoods.future import LAST, FutureScale, future_scale
from pmsvar.results.reading import Result

_FIRST_YEAR = 1000  # a smaller integer is a step, and a larger one a year


@dataclass(frozen=True, eq=False)
class ForecastWindow:
    """The periods after the row ``origin`` of a sample.

    ``regressors`` holds the constant and exog, and ``volatility`` the errors' scale.
    """

    design: Design
    origin: int
    calendar: Calendar
    regressors: np.ndarray
    volatility: FutureScale

    @property
    def horizon(self) -> int:
        """The number of steps."""
        return len(self.calendar)

    @property
    def overlap(self) -> int:
        """The number of steps that lie inside the sample."""
        return min(len(self.design.Y) - 1 - self.origin, self.horizon)

    @property
    def first_row(self) -> int:
        """The row of the whole data in which the first step would stand."""
        return self.design.lags + self.origin + 1

    def names_a_span(self, aggregation: Aggregation, when: Any) -> bool:
        """Tell whether a date is a whole quarter or year of an aggregated series."""
        coarse = aggregation.coarse(self.design.whole_calendar)
        if coarse is None or (is_integer(when) and when < _FIRST_YEAR):
            return False
        return {each.unit for each in readings(str(when))} == {coarse.frequency[0]}

    @cached_property
    def units(self) -> np.ndarray:
        """The sample deviation of each variable, then one for each shock: what counts as small."""
        return np.r_[np.nanstd(self.design.evidence, axis=0), np.ones(self.design.n)]

    def offset(self, when: Any) -> int:
        """Count from zero to a date, or to a step where integers are no dates."""
        if is_integer(when) and self.calendar.frequency != INTEGER and when < _FIRST_YEAR:
            return int(when) - 1
        return self.calendar.row(when)

    def step(self, when: Any) -> int:
        """Do so for one that must lie within the horizon."""
        if not 0 <= (offset := self.offset(when)) < self.horizon:
            raise ValueError(
                f"{when} lies outside the forecast horizon, {self.calendar.span()} (steps 1 to "
                f"{self.horizon}). Raise horizon, move the origin, or drop that value."
            )
        return offset

    def scale(self, structure: Structure) -> np.ndarray:
        """Give the errors' scale (draw, step, shock or one), with 1 where it is simulated."""
        past = np.asarray(structure.scale(slice(None)))
        shape = len(structure), len(self.design.Y), past.shape[-1] if past.ndim else 1
        return self.volatility.following(np.broadcast_to(past, shape))

    def inputs(self, structure: Structure) -> np.ndarray:
        """Give what the past and the regressors add to each step (draw, step, variable)."""
        n, width = self.design.n, self.design.n * self.design.lags
        X, Y = structure.regression(self.origin)
        latest = np.concatenate([Y, X[..., : width - n]], axis=-1)[..., None, :]
        total = self.regressors @ structure.B[:, width:]
        for step in range(min(self.design.lags, self.horizon)):
            past = latest[..., : width - step * n] @ structure.B[:, step * n : width]
            total[:, step] += past[:, 0]
        return total

    def extended(self) -> Design:
        """Append the steps to the sample, as rows in which every value is missing."""
        design, width = self.design, self.design.n * self.design.lags
        rows = len(design.Y) + self.horizon
        longer = dataclasses.replace(
            design,
            X=np.vstack([design.X, np.pad(self.regressors, [(0, 0), (width, 0)])]),
            calendar=design.calendar.periods(0, rows),
        )
        return longer.with_values(
            np.vstack([design.values, np.full((self.horizon, design.n), np.nan)])
        )


def make_window(
    result: Result, horizon: int, origin: Any, exog: Any, volatility: Any
) -> ForecastWindow:
    """Check what a user says of the future."""
    design = result.design
    row = len(design.Y) - 1 if origin is None else design.row(origin)
    width, ones = design.n * design.lags, FutureScale.ordinary(horizon)
    names = design.regressors[width:]
    regressors = np.full((horizon, len(names)), np.nan)
    window = ForecastWindow(
        design, row, design.calendar.periods(row + 1, horizon), regressors, ones
    )
    regressors[: window.overlap] = design.X[row + 1 : row + 1 + window.overlap, width:]
    if names[:1] == (CONSTANT,) and (design.X[:, width] == 1).all():
        regressors[:, 0] = 1

    if isinstance(exog, pd.Series):
        exog = {names[-1] if exog.name is None and names else exog.name: exog}
    if exog is not None and not isinstance(exog, pd.DataFrame | Mapping):
        raise TypeError("exog must be a DataFrame, or a dict from regressors' names to values.")
    for name, values in ({} if exog is None else exog).items():
        if not set(names) - {CONSTANT}:
            raise ValueError("This model has no exogenous regressors. Leave out exog.")
        column = regressors[:, position(str(name), names, "regressor")]
        given = _by_step(values, window, f"exog {name!r}")
        column[:] = np.where(np.isnan(given), column, given)
    if (bad := ~np.isfinite(regressors)).any():
        lacking = [name for name, column in zip(names, bad.T, strict=True) if column.any()]
        raise ValueError(
            f"The forecast needs future values of {quoted(lacking)}, first at "
            f"{window.calendar.label(int(bad.any(axis=1).argmax()))}. Pass them as exog=, for "
            f"{window.calendar.span()}."
        )
    return _with_volatility(window, result, volatility)


def _with_volatility(window: ForecastWindow, result: Result, volatility: Any) -> ForecastWindow:
    """Read the user's future scale, and complete it."""
    design, given = window.design, np.full(window.horizon, np.nan)
    if last := isinstance(volatility, str):
        position(volatility, [LAST], "volatility")
    elif volatility is not None:
        given = _by_step(volatility, window, "volatility")
        if (given <= 0).any() or np.isinf(given).any():
            raise ValueError("volatility must be positive and finite; 1 is normal times.")
    drawn = (result.flat(name) for name in (SCALE, SHOCK_SCALE) if name in design.latent)
    past = next(drawn, design.scale[None])
    settled = future_scale(design, past, window.origin, given, last, volatility is not None)
    return dataclasses.replace(window, volatility=settled)


def is_dated(values: Any) -> bool:
    """Tell values by date from values by step; a Series that counts from zero is the latter."""
    if isinstance(values, pd.Series):
        return not values.index.equals(pd.RangeIndex(len(values)))
    return isinstance(values, Mapping)


def keeping_labels(values: Any) -> Any:
    """Turn a DataArray into a Series by date, or else by its own index."""
    if isinstance(values, xr.DataArray):
        if values.ndim != 1:
            raise ValueError(
                f"Expected one value for each step, got the dimensions {values.dims}. Select a "
                "variable, and average over chain and draw."
            )
        dated = TIME in values.coords and values[TIME].ndim == 1
        values = pd.Series(values.values, values[TIME].values) if dated else values.to_series()
    return values


def is_stepped(values: Any) -> bool:
    """Tell whether values are indexed by the steps of a forecast."""
    return isinstance(values, pd.Series) and values.index.name == HORIZON and min(values.index) >= 1


def in_steps(values: Any) -> Any:
    """Turn such values into a list from step 1, with NaN for the steps left out."""
    if is_stepped(values):
        return values.reindex(range(1, values.index.max() + 1)).to_numpy()
    return values


def _by_step(values: Any, window: ForecastWindow, what: str) -> np.ndarray:
    """Lay out a number, a list or dated values along the steps, with NaN for those not given."""
    found, design = np.full(window.horizon, np.nan), window.design
    try:
        if isinstance(values, pd.DataFrame):
            raise TypeError("Give one column of the DataFrame, as a Series.")
        values = in_steps(keeping_labels(values))
        if np.ndim(values) > 1:
            raise ValueError(f"Give one value for each step, not the shape {np.shape(values)}.")
        if np.ndim(values) == 0 and not isinstance(values, Mapping):
            return np.full(len(found), float(values))
        covers_sample = len(values) > max(len(design.Y), window.horizon)
        by_label = (
            covers_sample and isinstance(values, pd.Series) and design.calendar.frequency == INTEGER
        )
        if not (is_dated(values) or by_label):
            if covers_sample:
                raise ValueError(
                    "There are more values than dates in the sample. Give only the future's, or "
                    "date them."
                )
            found[: len(values)] = np.asarray(values, float)[: len(found)]
            return found
        locate = window.step if isinstance(values, Mapping) else window.offset
        entries = [(locate(when), value) for when, value in values.items()]
        steps = [step for step, _ in entries if 0 <= step < len(found)]
        if not steps:
            raise ValueError(f"No date lies in the forecast horizon, {window.calendar.span()}.")
        if len(set(steps)) < len(steps):
            raise ValueError(
                "A period has several values. Sum or average them to the frequency of the data."
            )
        found[steps] = [value for step, value in entries if 0 <= step < len(found)]
    except (TypeError, ValueError) as error:
        raise ValueError(f"In {what}: {error}") from None
    return found
