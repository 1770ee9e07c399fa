"""Backtests as arrays, lined up on the forecasts that they have in common."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from pmsvar.checks.arguments import position
from pmsvar.checks.faults import warn
from pmsvar.core.labels import FORECAST_ORIGIN, HORIZON, SERIES
from pmsvar.dates.calendar import Calendar
from pmsvar.evaluation.guards import differ
from pmsvar.evaluation.predictive import MCSE
from pmsvar.kernels.scoring.rules import UNRELIABLE
from pmsvar.results.bridge import InferenceData, groups_of
from pmsvar.results.naming import by_name

SCORES, WALK = "scores", "random_walk"
LONE = "model"  # the name of a backtest that is given alone

Columns = dict[str, np.ndarray]
_DIMS = FORECAST_ORIGIN, HORIZON, SERIES


@dataclass(frozen=True, eq=False)
class Record:
    """The scores (origin, horizon, variable) of one model, and those of its random walk."""

    calendar: Calendar
    horizons: list[int]
    variables: list[str]
    scores: Columns
    walk: Columns


def _record(name: str, idata: InferenceData) -> Record:
    groups = groups_of(idata)
    if SCORES not in groups or WALK not in groups:
        raise ValueError(f"{name!r} is no backtest. Pass the whole result of sv.backtest.")
    own, walk = groups[SCORES], groups[WALK]
    if not set(_DIMS) <= set(own.dims):
        raise ValueError(
            f"{name!r} has lost one of the dimensions {_DIMS}. Select with lists, such as "
            "horizon=[1], which keep them."
        )
    own = own.sortby(FORECAST_ORIGIN)
    walk = walk.sel({dim: own[dim].values for dim in _DIMS})

    def arrays(group: xr.Dataset) -> Columns:
        return {str(k): v.transpose(*_DIMS).values for k, v in group.items() if SERIES in v.dims}

    calendar = Calendar(own.indexes[FORECAST_ORIGIN], own.attrs["frequency"])
    labels = own[HORIZON].values.tolist(), own[SERIES].values.tolist()
    return Record(calendar, *labels, arrays(own), arrays(walk))


@dataclass(frozen=True, eq=False)
class Cell:
    """The forecasts of one variable at one horizon. ``origins`` numbers their dates."""

    origins: np.ndarray
    scores: dict[str, Columns]


class Lineup:
    """Several backtests, with any ``baseline``, for the outcomes from ``start`` to ``end``."""

    def __init__(self, backtests: Any, baseline: str | None, start: Any, end: Any) -> None:
        self.records = {k: _record(k, v) for k, v in by_name(backtests, LONE).items()}
        (first, record), *_ = self.records.items()
        self.calendar, self.baseline = record.calendar, baseline
        for name, each in self.records.items():
            if each.calendar.frequency != self.calendar.frequency:
                raise ValueError(
                    f"{name!r} and {first!r} have different frequencies, so their horizons mean "
                    "different things. Compare backtests of the same data."
                )
        if baseline is not None:
            position(baseline, list(dict.fromkeys([*self.records, WALK])), "baseline")
        self.names = list(dict.fromkeys([*self.records, *[baseline] * (baseline is not None)]))
        offered = [self.records[baseline]] if baseline in self.records else self.records.values()
        self.variables = list(dict.fromkeys(name for each in offered for name in each.variables))
        self.horizons = sorted({horizon for each in offered for horizon in each.horizons})
        self._first, self._last = (
            limit if date is None else self.calendar.ordinals[0] + self.calendar.row(date)
            for date, limit in ((start, -np.inf), (end, np.inf))
        )
        self._unreliable: dict[str, list[int]] = {}
        self._unlike_walks = self._any = False

    def dates(self, ordinals: np.ndarray) -> np.ndarray:
        """Turn the numbers of dates into dates."""
        first, count = int(ordinals.min()), int(np.ptp(ordinals)) + 1
        span = self.calendar.periods(first - int(self.calendar.ordinals[0]), count)
        return np.asarray(span.stamps.values[ordinals - first])

    def cell(self, variable: str, horizon: int) -> Cell:
        """Keep the origins at which every model that has the variable and horizon has a score."""
        own = {
            name: (each, (each.horizons.index(horizon), each.variables.index(variable)))
            for name, each in self.records.items()
            if variable in each.variables and horizon in each.horizons
        }
        with_walk = self.baseline == WALK and WALK not in self.records
        common: Any = None
        for each, at in own.values():
            scored = ~np.isnan(each.scores["error"][:, *at])
            scored &= ~np.isnan(each.walk["error"][:, *at]) | (not with_walk)
            origins = each.calendar.ordinals[scored]
            common = origins if common is None else np.intersect1d(common, origins)
        if common is None:
            return Cell(np.empty(0, int), {})
        common = common[(common + horizon >= self._first) & (common + horizon <= self._last)]
        scores, walks = {}, []
        for name, (each, at) in own.items():
            rows = np.searchsorted(each.calendar.ordinals, common)
            scores[name] = {key: values[rows, *at] for key, values in each.scores.items()}
            walks.append({key: values[rows, *at] for key, values in each.walk.items()})
            doubtful = common[scores[name][MCSE] > UNRELIABLE] + horizon
            self._unreliable.setdefault(name, []).extend(doubtful.tolist())
        self._require_same_outcomes(scores, variable, common + horizon)
        self._any |= bool(len(common))
        if with_walk:
            scores[WALK] = walks[0]
            self._unlike_walks |= any(differ(walks[0]["error"], k["error"]).any() for k in walks)
        return Cell(common, scores)

    def _label(self, ordinal: int) -> str:
        return self.calendar.label(int(ordinal - self.calendar.ordinals[0]))

    def _require_same_outcomes(
        self, scores: Mapping[str, Columns], variable: str, dates: np.ndarray
    ) -> None:
        (first, ours), *others = scores.items()
        for name, theirs in others:
            if (unlike := differ(ours["outcome"], theirs["outcome"])).any():
                raise ValueError(
                    f"{first!r} and {name!r} have different outcomes of {variable!r}, first in "
                    f"{self._label(dates[unlike][0])}, so their scores cannot be compared. Run "
                    "both on data of the same vintage and in the same units."
                )

    def conclude(self, uses_log_scores: bool) -> None:
        """Say what is wrong with the cells that were taken."""
        if not self._any:
            raise ValueError(
                "The backtests have no forecast in common whose outcome lies between start and "
                "end. Check those dates, and give all backtests the same start and step."
            )
        if self._unlike_walks:
            warn(
                "The models differ in the last values that they saw, as under different "
                f"publication lags. The random walk knows as much as {self.names[0]!r}.",
                UserWarning,
            )
        found = [
            f"{len(dates):,} of {name!r}, for outcomes from {self._label(min(dates))} to "
            f"{self._label(max(dates))}"
            for name, dates in self._unreliable.items()
            if dates
        ]
        if found and uses_log_scores:
            warn(
                f"Some log scores are unreliable: {'; '.join(found)}. They are probably too low, "
                "perhaps by far, and can decide the comparison. Use the CRPS, leave those dates "
                "out with start and end, or run the backtests with more draws."
            )
