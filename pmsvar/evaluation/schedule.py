"""The origins of a backtest, and the data on either side of each."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pmsvar.checks.arguments import whole_number
from pmsvar.core.intake import as_frame, finite_values
from pmsvar.dates.calendar import Calendar

_MOST_SPANS = 6  # in a message; a longer list of origins would hide what it says of them


@dataclass(frozen=True, eq=False)
class Schedule:
    """An origin is a row of ``data``, the last that its sample has."""

    data: pd.DataFrame
    calendar: Calendar
    origins: range
    horizon: int
    window: int | None

    def first_row(self, origin: int) -> int:
        """Find where an origin's sample starts."""
        return 0 if self.window is None else origin + 1 - self.window

    def sample(self, origin: int) -> pd.DataFrame:
        """Copy the rows that a model may see."""
        return self.data.iloc[self.first_row(origin) : origin + 1].copy(deep=True)

    @property
    def names(self) -> list[str]:
        """The columns, as a model names them."""
        return [str(name) for name in self.data.columns]

    def values(self, variables: Sequence[str]) -> np.ndarray:
        """Give some columns at all dates, followed by NaN as far as any forecast reaches."""
        frame = self.data.iloc[:, [self.names.index(name) for name in variables]]
        values = finite_values(frame, self.calendar, "data", allow_missing=True)
        return np.vstack([values, np.full((self.horizon, len(variables)), np.nan)])

    def words(self, origins: Sequence[int]) -> str:
        """Name some origins, with those that follow each other as a span."""
        spans = np.split(origins, np.flatnonzero(np.diff(origins) != self.origins.step) + 1)
        named = [
            " to ".join(self.calendar.label(int(row)) for row in sorted({span[0], span[-1]}))
            for span in spans
        ]
        if len(named) > _MOST_SPANS:
            others = sum(map(len, spans[_MOST_SPANS - 1 : -1]))
            named[_MOST_SPANS - 1 : -1] = [f"{others} more"]
        return f"the origin{'s' * (len(origins) > 1)} {', '.join(named)}"


def make_schedule(data: Any, start: Any, horizon: Any, step: Any, window: Any) -> Schedule:
    """Check the data and the dates that a user gives."""
    frame = as_frame(data, "data")
    frame = data if isinstance(data, pd.DataFrame) else frame  # `build` knows the original names
    if frame.empty:
        raise ValueError("data has no rows. Check the dates by which you selected them.")
    calendar = Calendar.from_index(frame.index)
    horizon, step = whole_number(horizon, "horizon"), whole_number(step, "step")
    first, last = calendar.row(start), np.flatnonzero(frame.notna().any(axis=1)).max(initial=0)
    if not 0 <= first < last:
        raise ValueError(
            f"start is {start}, but it must be a date of the data that has an outcome after it: "
            f"one from {calendar.label(0)} to {calendar.label(int(last) - 1)}. It is the last date "
            "of the first sample."
        )
    if window is not None and (window := whole_number(window, "window")) > first + 1:
        raise ValueError(
            f"Too few rows at the origin {calendar.label(first)}: window asks for {window}, and "
            f"data has {first + 1} up to that date. Use a shorter window, or start at "
            f"{calendar.label(window - 1)} or later."
        )
    return Schedule(frame.copy(deep=True), calendar, range(first, int(last), step), horizon, window)
