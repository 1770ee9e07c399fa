"""Regular calendars, and the dates by which users point into them."""

import datetime
import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pmsvar.tables.arguments import is_integer
from pmsvar.tables.dates import from_serial, readings

INTEGER = "integer"
Date = str | int

_FINE_TO_COARSE = "DWMQY"
_UNITS = {"D": "day", "W": "week", "M": "month", "Q": "quarter", "Y": "year"}


def plain_date(date: Any) -> Date:
    """Turn a date into text or an integer, which can be hashed, printed and saved."""
    if is_integer(date):
        return int(date)
    if isinstance(date, str):
        return str(date).strip()
    if isinstance(date, pd.Period):
        return str(date).split("/")[-1]
    if isinstance(date, datetime.date | np.datetime64) and not pd.isna(date):
        return str(pd.Timestamp(date).date())
    raise TypeError(f"{date!r} is not a date. Write it as text, such as '1979-10' or '1979Q4'.")


@dataclass(frozen=True, eq=False)
class Calendar:
    """Evenly spaced dates: timestamps with a pandas period frequency, or integers."""

    stamps: pd.Index
    frequency: str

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
            calendar = cls(index.to_timestamp(), index.freqstr)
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
        own, new = (
            pd.PeriodIndex.from_ordinals(o, freq=self.frequency) for o in (self.ordinals, ordinals)
        )
        stamps = new.start_time + (self.stamps - own.start_time).min()
        if np.ptp((own + 1).start_time - self.stamps) == pd.Timedelta(0):  # dated by their ends
            stamps = (new + 1).start_time - ((own + 1).start_time - self.stamps)[0]
        elif np.ptp(self.stamps - own.start_time) > pd.Timedelta(
            0
        ):  # say, by a quarter's last month
            months = self.stamps[0].month - own[0].start_time.month
            stamps = new.start_time + pd.DateOffset(months=months, days=min(self.stamps.day) - 1)
        return Calendar(stamps.as_unit(self.stamps.unit), self.frequency)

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
        if re.fullmatch(r"\d{5}", text):  # a day as Excel counts it, or a year and its quarter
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
            if each.year < 100:
                middle = self.stamps[len(self) // 2].year
                each = each._replace(year=each.year + 100 * round((middle - each.year) / 100))
            # A year or quarter of the calendar's own kind follows its fiscal year.
            period = pd.Period(str(each), self.frequency if each.unit == own else each.unit)
            found.add(period.asfreq(self.frequency))
        if len(found) == 1:
            return found.pop()
        doubt = f": it may be {' or '.join(sorted(map(str, found)))}" if found else ""
        raise ValueError(f"Cannot read the date {text!r}{doubt}. Write it like {self.label(0)!r}.")


def _infer_frequency(stamps: pd.DatetimeIndex, what: str) -> str:
    steps = np.diff(stamps.unique().sort_values()) / np.timedelta64(1, "D")
    days = float(np.quantile(steps, 0.5, method="lower")) if len(steps) else 0.0
    if days == 7:
        return f"W-{stamps[0].day_name()[:3].upper()}"
    for frequency, shortest, longest in [
        ("D", 1, 1),
        ("M", 27, 34),
        ("Q-DEC", 87, 95),
        ("Y-DEC", 362, 369),
    ]:
        if shortest <= days <= longest:
            return frequency
    raise ValueError(
        f"Cannot tell the frequency of {what} from dates that lie {days:g} days apart. Use annual, "
        "quarterly, monthly, weekly or daily dates, or an integer index."
    )
