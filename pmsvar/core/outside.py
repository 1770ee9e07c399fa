"""Series from outside the model, as values that can be hashed, saved and matched to a sample."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pmsvar.checks.arguments import position
from pmsvar.core.design import Design
from pmsvar.dates.calendar import Calendar, Date, plain_date


@dataclass(frozen=True, repr=False)
class Outside:
    """The complete rows of a user's Series or DataFrame."""

    names: tuple[str, ...]
    dates: tuple[Date, ...]
    rows: tuple[tuple[float, ...], ...]

    def __repr__(self) -> str:
        what = self.names[0] if len(self.names) == 1 else f"{len(self.names)} series"
        return f"<{what}, {len(self.dates)} dates from {self.dates[0]} to {self.dates[-1]}>"

    @classmethod
    def read(cls, table: Any, single: bool = False) -> "Outside":
        """Check a user's table, or rebuild one from its saved form."""
        if isinstance(table, cls):
            return table
        if isinstance(table, dict) and set(table) == {"names", "dates", "rows"}:
            return cls(
                tuple(table["names"]), tuple(table["dates"]), tuple(map(tuple, table["rows"]))
            )
        if hasattr(table, "to_pandas"):
            table = table.to_pandas()
        if isinstance(table, pd.Series):
            table = table.to_frame("series" if table.name is None else table.name)
        if not isinstance(table, pd.DataFrame):
            raise TypeError(
                f"An outside series must be a pandas Series or DataFrame indexed by date, got "
                f"{type(table).__name__}."
            )
        if single and table.shape[1] != 1:
            raise ValueError(f"Expected one outside series, got {table.shape[1]}. Select a column.")
        for name, dtype in table.dtypes.items():
            if not pd.api.types.is_numeric_dtype(dtype):
                raise TypeError(f"The outside column {name!r} holds {dtype}, not numbers. Drop it.")
        table = table.dropna().sort_index()
        if table.empty:
            raise ValueError("The outside series have no date at which all of them are observed.")
        values = table.to_numpy(float)
        if np.isinf(values).any():
            raise ValueError("The outside series have infinite values. Use NaN for missing ones.")
        dates = tuple(map(plain_date, _without_fiscal_names(table.index)))
        return cls(tuple(map(str, table.columns)), dates, tuple(map(tuple, values.tolist())))

    def matched(self, calendar: Calendar) -> tuple[np.ndarray, np.ndarray]:
        """Find the rows of a calendar that it covers, and its values there."""
        rows = np.array([calendar.row(date) for date in self.dates])
        # A timestamp does not say how long its period is, but the spacing of many does.
        stamped = len(rows) >= 6 and all(str(date).count("-") == 2 for date in self.dates)
        weekly = calendar.frequency[0] in "WD" and all(
            str(date).endswith("-01") for date in self.dates
        )
        if stamped and (np.gcd.reduce(np.diff(rows)) > 1 or weekly):
            raise ValueError(
                "The outside series have a lower frequency than the data, so each value would be "
                "credited to one part of its period. Use a series of the data's frequency. If the "
                "values do belong to those very periods, give them the data's PeriodIndex."
            )
        inside = (rows >= 0) & (rows < len(calendar))
        rows, values = rows[inside], np.array(self.rows)[inside]
        if not len(rows):
            raise ValueError(
                f"The outside series do not overlap the sample, {calendar.span()}. Check "
                "that they are indexed by date."
            )
        if len(twice := rows[1:][np.diff(rows) == 0]):
            raise ValueError(
                f"The outside series have several rows in {calendar.label(twice[0])}. Sum "
                "or average them to the frequency of the data."
            )
        return rows, values

    def within(self, design: Design) -> tuple[np.ndarray, np.ndarray]:
        """Do so for a sample, in which it must be long enough to regress on."""
        rows, values = self.matched(design.calendar)
        if len(rows) < len(self.names) + 3:
            raise ValueError(
                f"The outside series overlap the sample at only {len(rows)} date(s), and need "
                f"{len(self.names) + 3}. Use longer or fewer series."
            )
        for name, column in zip(self.names, values.T, strict=True):
            if np.ptp(column) == 0:
                raise ValueError(f"The outside series {name!r} is constant in the sample. Drop it.")
        return rows, values


def _without_fiscal_names(index: pd.Index) -> pd.Index:
    """Date fiscal quarters and years by a day in their middle: their names mean other months."""
    if not isinstance(index, pd.PeriodIndex) or index.freqstr[0] not in "QY":
        return index
    if index.freqstr.endswith("DEC"):
        return index
    first, last = (index.asfreq("D", end).asi8 for end in ("start", "end"))
    return pd.PeriodIndex.from_ordinals((first + last) // 2, freq="D")


def forecast_quarters(meetings: pd.DataFrame, by: str | None) -> pd.PeriodIndex:
    """Give each meeting's own quarter, or the one from which its forecasts count."""
    by = by or ("base_quarter" if "base_quarter" in meetings else "meeting")
    position(by, ("base_quarter", "meeting"), "choice of by")
    if meetings.empty or (by != "meeting" and by not in meetings):
        raise ValueError("meetings is empty, or lacks the column base_quarter that by= asks for.")
    return pd.DatetimeIndex(meetings.index if by == "meeting" else meetings[by]).to_period("Q")


def monthly_forecasts(meetings: pd.DataFrame, *, by: str | None = None) -> pd.DataFrame:
    """Spread meeting-level forecasts over months, as Fusari (2022) does.

    A quarter's first forecast stands for its first two months, and its last for the third.

    Parameters
    ----------
    meetings : pandas.DataFrame
        Forecasts indexed by the meeting's date, such as ``sv.datasets.load("greenbook")``.
    by : {"base_quarter", "meeting"}, optional
        Assign a forecast to the quarter from which its horizons count, in the column
        ``base_quarter``, or to its meeting's. They differ for meetings in a quarter's first days.
        By default the column is used if there is one.

    Returns
    -------
    pandas.DataFrame
        The numeric columns, on a monthly PeriodIndex. A quarter with one forecast keeps it
        throughout, and one with none is NaN.
    """
    if not isinstance(meetings, pd.DataFrame) or not isinstance(meetings.index, pd.DatetimeIndex):
        raise TypeError("meetings must be a DataFrame with the meeting dates as a DatetimeIndex.")
    meetings = meetings.sort_index(kind="stable")
    quarters = forecast_quarters(meetings, by)
    chosen: dict[pd.Period, int] = {}
    for quarter in quarters.unique():
        rows, first = np.flatnonzero(quarters == quarter), quarter.asfreq("M", "start")
        chosen |= {first: rows[0], first + 1: rows[0], first + 2: rows[-1]}
    table = meetings.select_dtypes("number").iloc[list(chosen.values())].set_axis(list(chosen))
    return table.reindex(pd.period_range(min(chosen), max(chosen), name="date"))
