"""Joining tables of different frequencies."""

import pandas as pd

from pmsvar.checks.arguments import quoted
from pmsvar.dates.calendar import Calendar

_COARSENESS = {"M": 0, "Q": 1, "Y": 2}


def join_frequencies(*tables: pd.DataFrame | pd.Series) -> pd.DataFrame:
    """Join monthly, quarterly and annual series in one table, as ``aggregated=`` needs it.

    Take growth rates first, while each series has its own frequency.

    Parameters
    ----------
    *tables : pandas.DataFrame or pandas.Series
        Each of one frequency, with a PeriodIndex or a DatetimeIndex. Timestamps of calendar
        quarters or years must lie at their start or in their last month. Fiscal ones need a
        PeriodIndex.

    Returns
    -------
    pandas.DataFrame
        At the highest frequency, with a PeriodIndex, from the first date of any table to the last
        at which any has a value. A quarter's or a year's figure stands in its last row, and the
        other rows are NaN.

    Examples
    --------
    >>> data = sv.join_frequencies(monthly, 100 * np.log(quarterly["gdp"]).diff())
    >>> model = sv.var_model(data["1985":], 6, prior=sv.Minnesota(), aggregated={"gdp": "growth"})
    """
    if len(tables) < 2:
        raise TypeError("Give two or more tables, as in sv.join_frequencies(monthly, quarterly).")
    frames = [_by_period(table, f"table {k + 1}") for k, table in enumerate(tables)]
    names = pd.Index([name for frame in frames for name in frame.columns])
    if names.has_duplicates:
        twice = quoted(names[names.duplicated()].unique())
        raise ValueError(f"More than one table has a column {twice}. Rename or drop one.")
    finest = min((frame.index.freqstr for frame in frames), key=lambda name: _COARSENESS[name[0]])
    placed = []
    for frame in frames:
        rows = frame.index.asfreq(finest, "end")
        if not rows.asfreq("M", "end").equals(frame.index.asfreq("M", "end")):
            raise ValueError(
                f"The periods of {quoted(frame.columns)} ({frame.index.freqstr}) do not end with "
                f"those of {finest}. Give all tables the same fiscal year."
            )
        placed.append(frame.set_axis(rows))
    first = min(frame.index[0].asfreq(finest, "start") for frame in frames)
    last = max(frame.last_valid_index() for frame in placed)
    dates = pd.period_range(first, last, name=frames[0].index.name)
    return pd.concat([frame.reindex(dates) for frame in placed], axis=1)


def _by_period(table: pd.DataFrame | pd.Series, what: str) -> pd.DataFrame:
    if not isinstance(table, pd.DataFrame | pd.Series):
        raise TypeError(f"{what} must be a pandas DataFrame or Series, got {type(table).__name__}.")
    if isinstance(table, pd.Series):
        if table.name is None:
            raise ValueError(f"{what} is a Series without a name. Give it one with rename('gdp').")
        table = table.to_frame()
    if table.last_valid_index() is None:
        raise ValueError(f"{what} has no values. Leave it out.")
    calendar = Calendar.from_index(table.index, what)
    if calendar.frequency[0] not in _COARSENESS:
        raise ValueError(
            f"{what} has the frequency {calendar.frequency!r}. Only months, quarters and years "
            "can be joined: give it such dates, or take its monthly means with resample."
        )
    periods = calendar.stamps.to_period(calendar.frequency).rename(table.index.name)
    if isinstance(table.index, pd.DatetimeIndex):
        months, stamps = calendar.stamps.to_period("M"), calendar.stamps
        opening = (months == periods.asfreq("M", "start")).all() and not stamps.is_month_end.all()
        if not (opening or (months == periods.asfreq("M", "end")).all()):
            raise ValueError(
                f"{what} has dates such as {stamps[0]:%Y-%m-%d}, which may lie within calendar "
                "quarters or years, or end fiscal ones. Say which by a PeriodIndex, as from "
                "to_period('Q'), to_period('Y') or to_period('Y-JUN')."
            )
    return table.set_axis(periods)
