"""What each forecast of a backtest takes as given: future regressors and known volatility."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pmsvar.analysis.exog import exog_names
from pmsvar.checks.arguments import position, quoted
from pmsvar.core.design import Design
from pmsvar.core.intake import as_frame
from pmsvar.dates.calendar import Calendar
from pmsvar.evaluation.guards import differ
from pmsvar.evaluation.schedule import Schedule
from pmsvar.likelihoods.future import LAST
from pmsvar.scenarios.window import is_dated


@dataclass(frozen=True, eq=False)
class Assumptions:
    """``exog`` is None, a frame on the dates of the data, or the user's function of a sample."""

    exog: Any
    volatility: Any

    def future_exog(self, design: Design, schedule: Schedule, origin: int, steps: int) -> Any:
        """Give `forecast`'s ``exog`` for an origin, whose last outcome is ``steps`` ahead."""
        if not (names := exog_names(design)) or not steps:
            return None
        if self.exog is None:
            raise ValueError(
                f"The model has the exogenous regressors {quoted(names)}, whose future values the "
                "forecasts need. Pass backtest exog=: a DataFrame of them by date, or a function "
                "that takes the frame of an origin and returns the values assumed after it."
            )
        if callable(self.exog):
            return self.exog(schedule.sample(origin))
        if lacking := [name for name in names if name not in self.exog]:
            raise ValueError(f"exog has no column {quoted(lacking)}, which the model has. Add it.")
        first, future = origin + 1 - len(design.X), {}
        for name in names:
            given, used = self.exog[name].to_numpy(), design.X[:, design.regressors.index(name)]
            if (changed := differ(given[first : origin + 1], used)).any():
                row = int(changed.argmax())
                raise ValueError(
                    f"In {design.calendar.label(row)} the model's regressor {name!r} is "
                    f"{used[row]:.8g}, and exog has {given[first + row]:.8g}, so the future values "
                    "would not continue it. Give build and backtest the same exog."
                )
            # Steps beyond the last outcome are not scored, so any number serves for them.
            future[name] = np.pad(given[origin + 1 :][:steps], (0, schedule.horizon - steps))
        return future


def make_assumptions(exog: Any, volatility: Any, schedule: Schedule) -> Assumptions:
    """Check what a user says of the future."""
    if isinstance(volatility, str):
        position(volatility, [LAST], "volatility")
    elif volatility is not None:
        scales = np.asarray(None if is_dated(volatility) else volatility)
        if scales.dtype.kind not in "iuf" or scales.shape not in ((), (schedule.horizon,)):
            raise ValueError(
                f"volatility is the scale of the errors after each origin: {LAST!r}, a number, or "
                f"a list of {schedule.horizon}, one for each step. The model's own volatility, "
                "such as sv.CommonVolatility(), belongs inside build."
            )
    if exog is None or callable(exog):
        return Assumptions(exog, volatility)
    frame = as_frame(exog, "exog")
    own, calendar = Calendar.from_index(frame.index, "exog"), schedule.calendar
    if own.frequency != calendar.frequency:
        raise ValueError(
            f"exog has the frequency {own.frequency!r} and data has {calendar.frequency!r}. Give "
            "both the same kind of index."
        )
    try:
        values = frame.to_numpy(float, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise TypeError(f"exog must hold only numbers ({error}). Drop other columns.") from None
    by_date = pd.DataFrame(values, own.ordinals, frame.columns).reindex(calendar.ordinals)
    return Assumptions(by_date, volatility)
