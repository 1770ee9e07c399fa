"""Tables by policy meeting: their dates, forecast revisions, and instruments from events."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from pmsvar.checks.arguments import listed, number, quoted
from pmsvar.checks.faults import warn
from pmsvar.core.outside import forecast_quarters
from pmsvar.dates.calendar import INTEGER, Calendar, period_starts, plain_date

STEPS = {"m": -1, "0": 0, "1": 1, "2": 2}
_SAME_MEETING = pd.Timedelta(days=2)  # sources date a meeting by its first or its last day
# Scheduled meetings lie closer than this, so a calendar that ends further off has left some out.
_CALENDAR_GAP = pd.Timedelta(days=60)


def by_date(table: Any, what: str) -> pd.DataFrame:
    """Index a table, or a list of dates, by its days in order."""
    if not isinstance(table, pd.DataFrame):
        table = pd.DataFrame(index=list(listed(table)))
    days = table.get("date", table.index)
    try:
        if pd.api.types.is_numeric_dtype(days) or not len(days):
            raise ValueError
        index = _as_days(pd.Index(days)).rename("date").tz_localize(None)
    except (ValueError, TypeError):
        index = pd.DatetimeIndex([pd.NaT])
    if index.hasnans:
        raise ValueError(
            f"{what} needs the day of every meeting, such as 1979-10-06, as its index or in a "
            "column 'date'. sv.read_table reads other spellings."
        )
    return table.drop(columns="date", errors="ignore").set_axis(index).sort_index(kind="stable")


def _as_days(days: pd.Index) -> pd.DatetimeIndex:
    if isinstance(days, pd.PeriodIndex):
        return period_starts(days)
    try:
        return pd.to_datetime(days, format="ISO8601")
    except pd.errors.OutOfBoundsDatetime:  # pandas 2 reads text only for the years 1678-2262
        return pd.DatetimeIndex(np.array([plain_date(day) for day in days], "datetime64[us]"))


def scheduled_days(calendar: Any) -> pd.DatetimeIndex:
    """List the first and last days of a calendar's scheduled meetings."""
    table = by_date(calendar, "The calendar")
    if "scheduled" in table:
        if not table["scheduled"].isin([0, 1]).all():
            raise ValueError(
                "The column 'scheduled' must be 1 or 0 (True or False) for every meeting."
            )
        table = table[table["scheduled"] == 1]
    starts = pd.Index(table.get("start_date", table.index))
    with suppress(ValueError):
        starts = _as_days(starts)
    return table.index.union(pd.DatetimeIndex(starts))


def keep_scheduled(table: pd.DataFrame, scheduled: Any) -> pd.DataFrame:
    """Drop unscheduled meetings. Sources differ by a day or two on the date of the same meeting."""
    if scheduled is None or scheduled is False:
        return table
    if scheduled is True:
        if "scheduled" not in table:
            raise ValueError(
                "scheduled=True needs a column 'scheduled' of ones and zeros. Or pass a calendar: "
                "scheduled=sv.datasets.load('fomc_meetings')."
            )
        return table[
            table.index.isin(scheduled_days(table[["scheduled"]])) & (table["scheduled"] == 1)
        ]
    days = scheduled_days(scheduled).unique()
    if (
        not len(days)
        or table.index[0] < days[0] - _CALENDAR_GAP
        or table.index[-1] > days[-1] + _CALENDAR_GAP
    ):
        raise ValueError(
            "The calendar in scheduled= does not cover all the meetings. Shorten the table."
        )
    unit = table.index.unit
    return table[
        days.as_unit(unit).get_indexer(table.index, "nearest", tolerance=_SAME_MEETING) >= 0
    ]


def forecast_revisions(
    greenbook: pd.DataFrame,
    *,
    inflation: str = "defl",
    by: str | None = None,
    scheduled: Any = None,
) -> pd.DataFrame:
    """Build the forecasts and revisions of the Romer-Romer regression from raw vintages.

    A revision is the change since the previous meeting in the forecast for the *same quarter*, so
    the steps shift where two meetings fall in different quarters.

    Parameters
    ----------
    greenbook : pandas.DataFrame
        A row for each meeting, as in ``sv.datasets.load("greenbook")``: ``gdp_m1``, ``gdp_0``,
        ``gdp_1`` and so on, the same for inflation, and ``unemp_0``.
    inflation : str, default "defl"
        The prefix of the inflation forecasts.
    by : {"base_quarter", "meeting"}, optional
        Count the steps from the forecast's own quarter, as Romer and Romer's table does, or from
        the meeting's. By default the column ``base_quarter`` is used if there is one.
    scheduled : optional
        As in `romer_romer`. Revisions are then against the previous scheduled meeting.

    Returns
    -------
    pandas.DataFrame
        The 17 forecast columns that `romer_romer` takes, NaN where a vintage does not reach.
    """
    table = keep_scheduled(by_date(greenbook, "greenbook"), scheduled)
    if lacking := [f"{name}_0" for name in ("gdp", inflation, "unemp") if f"{name}_0" not in table]:
        raise ValueError(
            f"greenbook has no column {quoted(lacking)}. Name its columns like 'gdp_m1' and "
            "'gdp_0'."
        )
    base, wanted = (forecast_quarters(table, each).asi8 for each in (None, by))

    def forecast(name: str, vintages: np.ndarray, step: int) -> np.ndarray:
        leads, found = wanted + step - base[vintages], np.full(len(table), np.nan)
        for lead in np.unique(leads):
            if (column := f"{name}_{lead}".replace("_-", "_m")) in table:
                own = (leads == lead) & (vintages >= 0)
                found[own] = table[column].to_numpy(float)[vintages[own]]
        return found

    now, columns = np.arange(len(table)), dict[str, np.ndarray]()
    for name, level, revision in [(inflation, "grad", "igrd"), ("gdp", "gray", "igry")]:
        columns |= {level + code: forecast(name, now, step) for code, step in STEPS.items()}
        columns |= {
            revision + code: columns[level + code] - forecast(name, now - 1, step)
            for code, step in STEPS.items()
        }
    return pd.DataFrame(columns | {"grau0": forecast("unemp", now, 0)}, table.index)


def event_instrument(events: Any, meetings: Any, index: pd.Index) -> pd.Series:
    """Build an instrument that is known at events and where no meeting took place.

    Parameters
    ----------
    events : dict, pandas.Series or list of dates
        The value at each event; a list gives each a 1. Events in one period add up, NaN marks a
        period as missing, and events outside ``index`` are left out, with a warning.
    meetings : pandas.DataFrame or list of dates
        The meeting calendar, such as ``sv.datasets.load("fomc_meetings")``. A meeting counts from
        its ``start_date`` on, and only if ``scheduled``, where those columns exist.
    index : pandas.Index
        The dates of the data.

    Returns
    -------
    pandas.Series
        An event's value in its period, zero in other periods without a day of a meeting, and NaN
        in the rest, as in periods that the calendar does not cover.

    References
    ----------
    Barnichon and Mesters (2024), Section 4.
    """
    if not isinstance(index, pd.Index):
        raise TypeError("index must be the dates of the data, such as data.index.")
    calendar = Calendar.from_index(index, "index")
    if calendar.frequency == INTEGER:
        raise ValueError("Meetings have dates, so index must too. Give the data a PeriodIndex.")
    busy, rows = scheduled_days(meetings).to_period(calendar.frequency).asi8, calendar.ordinals
    if not len(busy):
        raise ValueError("The calendar has no scheduled meeting. Check its column 'scheduled'.")
    values = np.where(np.isin(rows, busy) | (rows < busy.min()) | (rows > busy.max()), np.nan, 0.0)
    if isinstance(events, pd.DataFrame):
        if events.shape[1] != 1:
            raise ValueError(
                "events has several columns. Select the one with the values, indexed by date."
            )
        events = events.iloc[:, 0]
    if isinstance(events, pd.Series) and not pd.api.types.is_numeric_dtype(events):
        events = list(events)
    pairs = (
        events.items()
        if isinstance(events, Mapping | pd.Series)
        else ((date, 1.0) for date in listed(events))
    )
    totals: dict[int, float] = {}
    outside = []
    for date, value in pairs:
        if 0 <= (row := calendar.row(date)) < len(values):
            totals[row] = totals.get(row, 0.0) + (
                np.nan if pd.isna(value) else number(value, "An event's value")
            )
        elif not pd.isna(value) and value != 0:
            outside.append(calendar.label(row))
    if not totals:
        raise ValueError(f"No event lies in the sample, {calendar.span()}. Check their dates.")
    if outside:
        warn(
            f"{len(outside)} event(s) lie outside the sample, {calendar.span()}, and are left out, "
            f"the first at {outside[0]}. Check their dates, or drop them.",
            UserWarning,
        )
    values[list(totals)] = list(totals.values())
    return pd.Series(values, index, name="instrument")
