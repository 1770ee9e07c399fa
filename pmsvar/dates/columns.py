"""A column of dates as an index. The column as a whole settles what one date leaves open."""

import datetime
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from pmsvar.dates.spellings import Reading, from_serial, readings

_FREQUENCIES = {"Y": "Y-DEC", "Q": "Q-DEC", "M": "M", "D": "D"}
_EITHER_ORDER = re.compile(r"^(\d\d?)[-/.] ?(\d\d?)[-/.] ?(?=\d\d)")

_YEARS_AHEAD = 10  # a year of two digits may lie this far in the future, as in a forecast
_LONGEST_GAP = 10  # years between rows; beyond it, their order says nothing about the century
_MONTH_END_DAYS = 4  # a month's first and last working days lie this close to its ends
_SHORTEST_MONTH = 28 - _MONTH_END_DAYS  # the fewest days between two such dates
_FIRST_YEAR, _LAST_YEAR = 1200, 2300  # a bare number outside these is more likely a count or a code
_ROUND_OFF = 1e-9  # a code such as 1979.4 must be the number itself, and not a rounding of it
_MONTH_TOLERANCE = 0.07  # a fraction of a year with two decimals is off by up to 0.06 months
# Excel counts days from 1900, wrongly up to day 60, and day 110,000 is in the year 2201. Numbers up
# to the third, which is in 1927, could be years or counts, unless they lie a week or more apart.
_FIRST_SERIAL, _LAST_SERIAL, _CLEARLY_SERIAL = 60, 110_000, 10_000


def is_dated(text: str) -> bool:
    """Tell whether a cell could stand in a column of dates."""
    return bool(re.fullmatch(r"\d+([.,]\d+)?", text) or readings(text))


def read_index(
    texts: Sequence[str], lines: Sequence[int], day_first: bool | None, titled: bool
) -> tuple[pd.Index, list[str]]:
    """Give periods where the dates have a frequency, and else days or integers; and any doubts."""
    ordered = [own for text in texts if (own := _EITHER_ORDER.match(text))]
    fits = day_first is None or all(int(own[2 if day_first else 1]) <= 12 for own in ordered)
    if day_first is False and fits:  # with dots the day comes first, unless the user says otherwise
        texts = [_EITHER_ORDER.sub(r"\1/\2/", text) for text in texts]
    index, doubts = _read_index(texts, lines, day_first, titled)
    if not fits:
        doubts.append(f"Its dates contradict day_first={day_first}, which was set aside.")
    elif day_first is not None and not ordered:
        doubts.append("Its dates leave no choice of order, so day_first has no effect.")
    return index, doubts


def _read_index(
    texts: Sequence[str], lines: Sequence[int], day_first: bool | None, titled: bool
) -> tuple[pd.Index, list[str]]:
    if all(re.fullmatch(r"\d+([.,]\d+)?", text) for text in texts):
        return _from_numbers([text.replace(",", ".") for text in texts], lines, titled), []
    options = [readings(text) for text in texts]
    if day_first is not None:
        options = [[r for r in own if r.month_first != day_first] or own for own in options]
    found: list[pd.Index] = []
    doubts = []
    for choice in _consistent(options, texts, lines):
        whole, guessed = _with_centuries(choice)
        index = _index(whole)
        if not any(index.equals(other) for other in found):
            found.append(index)
            first = min(each.year for each in whole)
            doubts = [f"Its years have two digits, and were read as from {first} on."] * guessed
    # Of two readings, only a calendar without gaps counts as evidence.
    regular = [index for index in found if _is_regular(index)]
    if len(found) > 1 and len(regular) != 1:
        k = next(k for k, own in enumerate(options) if len(set(map(str, own))) > 1)
        remedy = (
            "Pass day_first=True or False."
            if options[k][0].unit == "D"
            else "Write 1979Q4 or 1979M04."
        )
        raise ValueError(
            f"The date {texts[k]!r} in line {lines[k]} is ambiguous: it may be "
            f"{' or '.join(map(str, options[k]))}, and the other dates do not settle it. {remedy}"
        )
    return (regular or found)[0], doubts


def _consistent(
    options: Sequence[list[Reading]], texts: Sequence[str], lines: Sequence[int]
) -> list[list[Reading]]:
    """List the ways to read all dates in one unit, and with day and month in one order."""
    if not all(options):
        k = options.index([])
        raise ValueError(
            f"Line {lines[k]} has {texts[k]!r}, which is not a date. Write it like 1979-10."
        )
    ways, stops = [], []
    for unit, month_first in [("Y", None), ("Q", None), ("M", None), ("D", False), ("D", True)]:
        way: list[Reading] = []
        for own in options:
            fitting = [r for r in own if r.unit == unit and r.month_first in (None, month_first)]
            if not fitting:
                stops.append(len(way))
                break
            way.append(fitting[0])
        else:
            ways.append(way)
    if not ways:
        k = max(stops)
        raise ValueError(
            f"The date {texts[k]!r} in line {lines[k]} is not written like those before it, such "
            f"as {texts[0]!r}. Use one frequency, and one order of day and month."
        )
    return ways


def _with_centuries(dates: list[Reading]) -> tuple[list[Reading], bool]:
    """Let years of two digits end as late as they can, and tell whether that is a guess."""
    years = np.array([each.year for each in dates])
    latest = datetime.date.today().year + _YEARS_AHEAD
    if (years >= 100).all():
        return dates, False
    running = np.unwrap(years % 100, period=100).astype(int)
    if np.abs(np.diff(running)).max(initial=0) > _LONGEST_GAP:
        whole, guessed = np.where(years >= 100, years, latest - (latest - years) % 100), True
    elif (known := np.flatnonzero(years >= 100)).size:
        whole, guessed = running + years[known[0]] - running[known[0]], False
    else:
        whole = running + (latest - running.max()) // 100 * 100
        guessed = bool(whole.min() >= 2000)
    return [each._replace(year=int(year)) for each, year in zip(dates, whole, strict=True)], guessed


def _index(dates: Sequence[Reading]) -> pd.Index:
    unit = dates[0].unit
    if (
        unit == "M"
        and {each.part for each in dates} == {1, 2, 3, 4}
        and len({each.year for each in dates}) > 1
    ):
        unit = "Q"  # written like months, and starting again after the fourth
    if unit != "D":
        ordinals = np.array([each._replace(unit=unit).ordinal for each in dates])
        return _coarsest(pd.PeriodIndex.from_ordinals(ordinals, freq=_FREQUENCIES[unit]))
    days = pd.DatetimeIndex(
        np.array(list(map(str, dates)), "datetime64[D]").astype("datetime64[us]")
    )
    steps = np.diff(days.unique().sort_values()) / np.timedelta64(1, "D")
    if not len(steps):
        return days
    monthly = (
        (days.day <= _MONTH_END_DAYS).all()
        or (days.days_in_month - days.day <= _MONTH_END_DAYS).all()
        or days.day.nunique() == 1
    )
    if monthly and steps.min() >= _SHORTEST_MONTH:
        return _coarsest(days.to_period("M"))
    if (steps % 7 == 0).all() and np.median(steps) == 7:
        return days.to_period(f"W-{days[0].day_name()[:3].upper()}")
    return days.to_period("D") if (steps == 1).all() and days.is_unique else days


def _coarsest(periods: pd.PeriodIndex) -> pd.PeriodIndex:
    """Recognise quarters and years that are dated by one of their months."""
    step = (
        np.gcd.reduce(np.diff(periods.asi8)) if periods.freqstr == "M" and len(periods) > 1 else 1
    )
    return (
        periods.asfreq("Y-DEC" if step % 12 == 0 else "Q-DEC")
        if step and step % 3 == 0
        else periods
    )


def _is_regular(index: pd.Index) -> bool:
    return isinstance(index, pd.PeriodIndex) and bool((np.abs(np.diff(index.asi8)) == 1).all())


def _from_numbers(texts: Sequence[str], lines: Sequence[int], titled: bool) -> pd.Index:
    """Read years, codes such as 197910 or 1979.4, fractions of years, Excel's days, or a count.

    Under a name that does not say so, only a calendar without gaps is taken for dates.
    """
    values = np.array(texts, float)
    whole, steps = (values % 1 == 0).all(), np.abs(np.diff(values))
    codes = (
        [[f"{value:.0f}" for value in values]]
        if whole
        else [[f"{v:.{k}f}" for v in values] for k in (1, 2)]
    )
    candidates = []
    for written in codes:
        options = [
            [r for r in readings(text) if _FIRST_YEAR <= r.year <= _LAST_YEAR] for text in written
        ]
        if np.allclose(np.array(written, float), values, rtol=0, atol=_ROUND_OFF):
            for unit in "YQMD":
                way = [next((r for r in own if r.unit == unit), None) for own in options]
                if all(way):
                    candidates.append(_index([each for each in way if each]))
    if (
        not whole
        and _FIRST_YEAR < values.min() <= values.max() < _LAST_YEAR
        and np.abs(values * 12 - np.round(values * 12)).max() < _MONTH_TOLERANCE
    ):
        months = np.round(values * 12).astype(int) - 1970 * 12
        candidates.append(_coarsest(pd.PeriodIndex.from_ordinals(months, freq="M")))
    if _FIRST_SERIAL < values.min() <= values.max() < _LAST_SERIAL and (
        values.min() > _CLEARLY_SERIAL or (steps >= 7).all()
    ):
        candidates.append(_index([readings(from_serial(value))[0] for value in values]))
    if usable := [index for index in candidates if _is_regular(index)] or candidates * titled:
        return usable[0]
    if whole and titled and 2 * (steps <= 1).sum() >= len(steps):
        return pd.Index(values.astype(np.int64))
    raise ValueError(
        f"The numbers from {texts[0]} in line {lines[0]} on are not dates. Name the column of "
        "dates with date=, or pass date=False if there is none."
    )
