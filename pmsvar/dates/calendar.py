"""Regular calendars, and the dates by which users point into them."""

import datetime
import re
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pmsvar.checks.arguments import is_integer
from pmsvar.dates.spellings import Reading, from_serial, readings

INTEGER = "integer"
Date = str | int

_FINE_TO_COARSE = "DWMQY"
_UNITS = {"D": "day", "W": "week", "M": "month", "Q": "quarter", "Y": "year"}
# Annual data that end after this year, or their forecasts, may have years of five digits.
_FAR_FUTURE = 9000
# The least and most days between dates of each frequency, with room for dates on working days.
_SPACINGS = [("D", 1, 1), ("M", 27, 34), ("Q-DEC", 87, 95), ("Y-DEC", 362, 369)]


def plain_date(date: Any) -> Date:
    """Turn a date into text or an integer, which can be hashed, printed and saved."""
    if is_integer(date):
        return int(date)
    if isinstance(date, str):
        return str(date).strip()
    if isinstance(date, pd.Period):
        return re.sub(r"^\d+", lambda year: year[0].zfill(4), str(date).split("/")[-1])
    if isinstance(date, datetime.date | np.datetime64) and not pd.isna(date):
        return str(pd.Timestamp(date).tz_localize(None).to_datetime64().astype("datetime64[D]"))
    raise TypeError(f"{date!r} is not a date. Write it as text, such as '1979-10' or '1979Q4'.")


def period_starts(periods: pd.PeriodIndex) -> pd.DatetimeIndex:
    """Date periods by their first day, in microseconds.

    pandas 2 would use nanoseconds, which reach only from 1678 to 2262.
    """
    days = periods.asfreq("D", "start").asi8.astype("datetime64[D]")
    return pd.DatetimeIndex(days.astype("datetime64[us]"), name=periods.name)


@dataclass(frozen=True, eq=False)
class Calendar:
    """Evenly spaced dates: timestamps with a pandas period frequency, or integers."""

    stamps: pd.Index
    frequency: str

    def __post_init__(self) -> None:
        # Other readers of a saved file leave dates outside 1678-2262 as text or as cftime objects.
        if self.frequency != INTEGER and not isinstance(self.stamps, pd.DatetimeIndex):
            stamps = np.array([str(each) for each in self.stamps], "datetime64[us]")
            vars(self)["stamps"] = pd.DatetimeIndex(stamps)

    @classmethod
    def from_index(cls, index: pd.Index, what: str = "data") -> "Calendar":
        """Read a user's index, and refuse gaps, duplicates and disorder."""
        if isinstance(index, pd.MultiIndex):
            raise TypeError(f"{what} has a MultiIndex. Index it by date alone.")
        if index.hasnans:
            raise ValueError(f"The index of {what} has a missing date. Drop or date that row.")
        if isinstance(index, pd.PeriodIndex):
            if index.freqstr[0] not in _UNITS:
                raise ValueError(
                    f"The frequency {index.freqstr!r} of {what} is not supported. Use annual, "
                    "quarterly, monthly, weekly or daily periods, or an integer index."
                )
            calendar = cls(period_starts(index), index.freqstr)
        elif isinstance(index, pd.DatetimeIndex):
            stamps = index.tz_localize(None)
            calendar = cls(stamps, _infer_frequency(stamps, what))
        elif pd.api.types.is_integer_dtype(index):
            calendar = cls(pd.Index(index.to_numpy(np.int64)), INTEGER)
        else:
            raise TypeError(
                f"The index of {what} holds {index.dtype} values, not dates. Give it a "
                "PeriodIndex, a DatetimeIndex (pd.to_datetime, sv.read_table) or an integer index."
            )
        calendar.require_regular(what)
        return calendar

    @cached_property
    def ordinals(self) -> np.ndarray:
        """Number the dates so that neighbours differ by one."""
        if self.frequency == INTEGER:
            return self.stamps.to_numpy()
        return self.stamps.to_period(self.frequency).asi8

    def __len__(self) -> int:
        return len(self.stamps)

    def __getitem__(self, rows: slice) -> "Calendar":
        return Calendar(self.stamps[rows], self.frequency)

    def periods(self, first: int, count: int) -> "Calendar":
        """Date ``count`` rows from ``first`` on, which may lie past the end, in its own manner."""
        ordinals = self.ordinals[0] + first + np.arange(count)
        if self.frequency == INTEGER:
            return Calendar(pd.Index(ordinals), INTEGER)
        own, own_next, new, new_next = (
            period_starts(pd.PeriodIndex.from_ordinals(each, freq=self.frequency)).values
            for each in (self.ordinals, self.ordinals + 1, ordinals, ordinals + 1)
        )
        given = self.stamps.as_unit("us").values
        if np.ptp(own_next - given) == np.timedelta64(0, "us"):  # dated by their ends
            stamps = new_next - (own_next - given)[0]
        elif np.ptp(given - own) == np.timedelta64(0, "us"):
            stamps = new + (given - own)[0]
        else:  # say, by a quarter's last month
            months = (given.astype("datetime64[M]") - own.astype("datetime64[M]"))[0]
            days = np.timedelta64(min(self.stamps.day) - 1, "D")
            stamps = (new.astype("datetime64[M]") + months + days).astype("datetime64[us]")
            if self.frequency[0] in "DW":  # at times of day that vary
                stamps = new + (given - own).min()
        index = pd.DatetimeIndex(stamps)
        with suppress(pd.errors.OutOfBoundsDatetime):  # nanoseconds end in 2262
            index = index.as_unit(self.stamps.unit)
            if nanoseconds := self.stamps[0].nanosecond:
                index += np.timedelta64(nanoseconds, "ns")
        return Calendar(index, self.frequency)

    def label(self, row: int) -> str:
        """Print the date of a row; a negative row lies before the start."""
        return self._print(int(self.ordinals[0]) + row)

    def span(self) -> str:
        """Print the first and last dates."""
        return f"{self.label(0)} to {self.label(len(self) - 1)}"

    def row(self, date: Any) -> int:
        """Count the periods from the start to ``date``, which may lie outside the calendar."""
        date = plain_date(date)
        if self.frequency == INTEGER:
            if not re.fullmatch(r"-?\d+", str(date)):
                raise ValueError(
                    f"The data have an integer index ({self.span()}), so the date {date!r} means "
                    "nothing. Use one of those integers, or give the data a PeriodIndex."
                )
            return int(date) - int(self.ordinals[0])
        return self._period(str(date)).ordinal - int(self.ordinals[0])

    def require_regular(self, what: str) -> None:
        """Raise unless each date follows the one before."""
        values, counts = np.unique(self.ordinals, return_counts=True)
        if (counts > 1).any():
            raise ValueError(
                f"Duplicate date {self._print(values[counts > 1][0])} in {what}. "
                "Keep one row for each period."
            )
        steps = np.diff(self.ordinals)
        if (steps < 0).any():
            raise ValueError(f"The dates of {what} are not in increasing order. Use sort_index().")
        if (steps > 1).any():
            at = int(np.argmax(steps > 1))
            before, after = self.ordinals[at : at + 2]
            raise ValueError(
                f"Gap in the calendar of {what}: {self._print(before + 1)} is missing between "
                f"{self._print(before)} and {self._print(after)}. A VAR needs consecutive "
                "periods: add the missing rows, or shorten the sample."
            )

    def _print(self, ordinal: int) -> str:
        if self.frequency == INTEGER:
            return str(ordinal)
        return str(plain_date(pd.Period(ordinal=int(ordinal), freq=self.frequency)))

    def _period(self, text: str) -> pd.Period:
        own, options = self.frequency[0], readings(text)
        if literal := self._literal(text):
            options = [literal]
        elif re.fullmatch(r"\d{5}", text):  # a day as Excel counts it, or a year and its quarter
            options = options * (own == "Q") or readings(from_serial(int(text)))
        # On a quarterly calendar 1979:4 is a quarter, though 1979:04 may also be April.
        if own == "Q" and re.fullmatch(r"\d{4}[:.]\d", text):
            options = options[-1:]
        fine = [
            each
            for each in options
            if _FINE_TO_COARSE.index(each.unit) <= _FINE_TO_COARSE.index(own)
        ]
        if options and not fine:
            raise ValueError(
                f"The date {text!r} is a whole {_UNITS[options[0].unit]}, but the data have a row "
                f"for each {_UNITS[own]}. Name one, such as {self.label(0)!r}."
            )
        found = set()
        for each in fine:
            if each.year < 100 and not literal:
                middle = self.stamps[len(self) // 2].year
                each = each._replace(year=each.year + 100 * round((middle - each.year) / 100))
            # A year or quarter of the calendar's own kind follows its fiscal year.
            frequency = self.frequency if each.unit == own else each.unit
            found.add(pd.Period(ordinal=each.ordinal, freq=frequency).asfreq(self.frequency))
        if len(found) == 1:
            return found.pop()
        doubt = f": it may be {' or '.join(sorted(map(str, found)))}" if found else ""
        raise ValueError(f"Cannot read the date {text!r}{doubt}. Write it like {self.label(0)!r}.")

    def _literal(self, text: str) -> Reading | None:
        """Read a year below 1000 or above 9999 in a date that is written as pandas prints it."""
        match = re.fullmatch(r"(\d{1,6})(?:Q([1-4])|-(0[1-9]|1[0-2])(?:-(\d\d))?)?", text)
        if not match or 1000 <= (year := int(match[1])) <= 9999:
            return None
        _, quarter, month, day = match.groups()
        if len(match[1]) < 3 and self.stamps[0].year >= 100:  # a year without its century
            return None
        # Five or six digits alone are more often a code, such as 197910.
        far = self.frequency[0] == "Y" and self.stamps[-1].year > _FAR_FUTURE
        if year > 9999 and match.lastindex == 1 and not far:
            return None
        unit = "D" if day else "M" if month else "Q" if quarter else "Y"
        return Reading(0, unit, year, int(quarter or month or 1), int(day or 1))


def _infer_frequency(stamps: pd.DatetimeIndex, what: str) -> str:
    steps = np.diff(stamps.unique().sort_values()) / np.timedelta64(1, "D")
    days = float(np.quantile(steps, 0.5, method="lower")) if len(steps) else 0.0
    if days == 7:
        return f"W-{stamps[0].day_name()[:3].upper()}"
    for frequency, shortest, longest in _SPACINGS:
        if shortest <= days <= longest:
            return frequency
    raise ValueError(
        f"Cannot tell the frequency of {what} from dates that lie {days:g} days apart. Use annual, "
        "quarterly, monthly, weekly or daily dates, or an integer index."
    )
