"""The ways in which people write dates."""

import calendar
import re
from datetime import date, timedelta
from typing import NamedTuple

import numpy as np

_MONTHS = [
    "january february march april may june july august september october november december",
    "januar februar märz april mai juni juli august september oktober november dezember",
    "janvier février mars avril mai juin juillet août septembre octobre novembre décembre",
    "enero febrero marzo abril mayo junio julio agosto septiembre octubre noviembre diciembre",
]
_ROMAN = {"I": 1, "II": 2, "III": 3, "IV": 4}
_YEAR, _SHORT, _NAME, _GAP = (
    r"(?P<y>\d{4})",
    r"(?P<y>\d{4}|\d\d)",
    r"(?P<name>[^\W\d]{3,})\.?",
    "[-:/._ ]*",
)
_TIME = r"(?:[ T]\d\d?:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[AP]M)?(?: ?Z| UTC| ?[-+]\d\d:?\d\d)?)?"
_DAY_FIRST = rf"(?P<d>\d\d?)[-/](?P<m>\d\d?)[-/]{_SHORT}{_TIME}"
_MONTH_FIRST = rf"(?P<m>\d\d?)[-/](?P<d>\d\d?)[-/]{_SHORT}{_TIME}"
_SPELLINGS = [
    (unit, re.compile(pattern))
    for unit, pattern in [
        ("Y", _YEAR),
        ("D", rf"{_YEAR}[-/.](?P<m>\d\d?)[-/.](?P<d>\d\d?){_TIME}"),
        ("D", rf"{_YEAR}(?P<m>\d\d)(?P<d>\d\d)"),
        ("D", rf"\d{{4}}-\d\d-\d\d/{_YEAR}-(?P<m>\d\d)-(?P<d>\d\d)"),  # a week, by its last day
        ("D", rf"(?P<d>\d\d?)\. ?(?P<m>\d\d?)\. ?{_SHORT}{_TIME}"),
        ("D", _DAY_FIRST),
        ("D", _MONTH_FIRST),
        ("D", rf"(?P<d>\d\d?)(?:ST|ND|RD|TH)?{_GAP}{_NAME},?{_GAP}{_SHORT}{_TIME}"),
        ("D", rf"{_NAME} (?P<d>\d\d?)(?:ST|ND|RD|TH)?,? {_YEAR}{_TIME}"),
        ("M", rf"{_YEAR}(?:{_GAP}M|[-:/. ])(?P<m>\d\d?)"),
        ("M", rf"{_YEAR}(?P<m>\d\d)"),
        ("M", rf"M?(?P<m>\d\d?)[-/. ]{_YEAR}"),
        ("M", rf"{_NAME},?{_GAP}{_SHORT}"),
        ("M", rf"{_YEAR}{_GAP}{_NAME}"),
        ("Q", rf"{_SHORT}{_GAP}Q0?(?P<q>[1-4])"),
        ("Q", rf"Q(?P<q>[1-4]){_GAP}'?{_SHORT}"),
        ("Q", rf"(?P<q>[1-4])Q{_GAP}{_SHORT}"),
        ("Q", rf"{_YEAR}{_GAP}(?P<q>IV|I{{1,3}})"),
        ("Q", rf"{_YEAR}(?:[:.]0?)?(?P<q>[1-4])"),
    ]
]


class Reading(NamedTuple):
    """What a text may mean. ``part`` is a month or a quarter; ``year`` may lack its century."""

    style: int
    unit: str
    year: int
    part: int
    day: int

    @property
    def month_first(self) -> bool | None:
        """Whether it takes 03/04/1980 for March; None for a spelling that leaves no choice."""
        return {_DAY_FIRST: False, _MONTH_FIRST: True}.get(_SPELLINGS[self.style][1].pattern)

    @property
    def ordinal(self) -> int:
        """The number of its periods since the start of 1970, as pandas counts them."""
        if self.unit == "D":
            return int(np.datetime64(str(self), "D").astype(np.int64))
        return (self.year - 1970) * {"Y": 1, "Q": 4, "M": 12}[self.unit] + self.part - 1

    def __str__(self) -> str:
        rest = {
            "Y": "",
            "Q": f"Q{self.part}",
            "M": f"-{self.part:02}",
            "D": f"-{self.part:02}-{self.day:02}",
        }
        return f"{self.year:04}{rest[self.unit]}"


def month_number(name: str) -> int:
    """Read a month's name or its start, in English, German, French or Spanish; 0 if unclear."""
    start = name.lower().rstrip(".")
    found = {
        k for names in _MONTHS for k, each in enumerate(names.split(), 1) if each.startswith(start)
    }
    return found.pop() if len(found) == 1 and len(start) >= 3 else 0


def readings(text: str) -> list[Reading]:
    """List all that a text may mean: two for 03/04/1980 and for 1979:4, none for no date."""
    text, found = " ".join(text.upper().replace("–", "-").split()), []
    for style, (unit, pattern) in enumerate(_SPELLINGS):
        if not (match := pattern.fullmatch(text)):
            continue
        parts = match.groupdict()
        year, day, part = (
            int(parts["y"]),
            int(parts.get("d", 1)),
            parts.get("m") or parts.get("q", "1"),
        )
        number = month_number(parts["name"]) if "name" in parts else _ROMAN.get(part) or int(part)
        dated = year >= 1 or len(parts["y"]) == 2
        if dated and 1 <= number <= 12 and 1 <= day <= calendar.monthrange(year or 2000, number)[1]:
            found.append(Reading(style, unit, year, number, day))
    return found


def from_serial(serial: float) -> str:
    """Write out the day that Excel counts as this number."""
    return str(date(1899, 12, 30) + timedelta(days=int(serial)))
