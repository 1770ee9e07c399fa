"""Series that are seen at a lower frequency than the model's.

Such a series is published as one *figure* for each *span* of rows, such as a quarter of months. All
its values at the model's frequency are unobserved, and each figure is a weighted sum of them.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pmsvar.checks.arguments import position, whole_number
from pmsvar.dates.calendar import INTEGER, Calendar

KINDS = ("mean", "sum", "growth")

# For each frequency of a model: the spans that have a name, as pandas and as a reader knows it.
_NAMED_SPANS = {"M": {3: ("Q", "quarter"), 12: ("Y", "year")}, "Q": {4: ("Y", "year")}}
_ROWS = {"M": "month", "Q": "quarter"}
_FEWEST_FIGURES = 3  # two are needed to see a change, and a third to scale it


@dataclass(frozen=True, eq=False)
class Aggregation:
    """The ``figures`` of one ``column``, whose spans end in these ``rows`` of the whole data."""

    column: int
    kind: str
    span: int
    rows: np.ndarray
    figures: np.ndarray

    @property
    def weights(self) -> np.ndarray:
        """Those of the last few values in a figure, oldest first.

        Growth is the change in the span's mean of a logarithm (Mariano and Murasawa 2003).
        """
        ones = np.ones(self.span)
        if self.kind == "growth":
            return np.convolve(ones, ones) / self.span
        return ones / self.span if self.kind == "mean" else ones

    def ends(self, row: Any) -> Any:
        """Tell whether a span ends in a row."""
        return (row - self.rows[0]) % self.span == 0

    def end_of(self, row: int) -> int:
        """Find the last row of the span that holds a row."""
        return int(row + (self.rows[0] - row) % self.span)

    def windows(self, rows: np.ndarray) -> np.ndarray:
        """List, for the spans that end in some rows, the rows that their weights apply to."""
        return rows[:, None] + np.arange(1 - len(self.weights), 1)

    def coarse(self, calendar: Calendar) -> Calendar | None:
        """Date the spans from the first figure's on, if they are quarters or years.

        Here and below, the ``calendar`` starts with the first row of the whole data.
        """
        name = _NAMED_SPANS.get(calendar.frequency[0], {}).get(self.span)
        if name is None or (calendar.ordinals[0] + self.rows[0] + 1) % self.span:
            return None
        first = pd.Period(ordinal=calendar.ordinals[0] + self.rows[0], freq=calendar.frequency)
        frequency = f"{name[0]}-{calendar.frequency[2:] or 'DEC'}"
        return Calendar.from_index(pd.period_range(first.asfreq(frequency), periods=1))

    def label(self, calendar: Calendar, row: int) -> str:
        """Name the span that holds a row."""
        end, coarse = self.end_of(row), self.coarse(calendar)
        if coarse is None:
            return f"{calendar.label(end + 1 - self.span)} to {calendar.label(end)}"
        return coarse.label(int(end - self.rows[0]) // self.span)

    def find(self, calendar: Calendar, date: Any) -> int:
        """Find the last row of the span that a date names or lies in."""
        if (coarse := self.coarse(calendar)) is None:
            return self.end_of(calendar.row(date))
        try:
            return int(self.rows[0] + self.span * coarse.row(date))
        except ValueError:
            raise ValueError(
                f"The date {date!r} does not name one figure of the aggregated series. Write it "
                f"like {self.label(calendar, self.rows[-1])!r}."
            ) from None


def read_aggregations(
    aggregated: Any, variables: tuple[str, ...], values: np.ndarray, calendar: Calendar
) -> tuple[Aggregation, ...]:
    """Check the argument ``aggregated`` against the data."""
    if aggregated is None:
        return ()
    if not isinstance(aggregated, Mapping):
        raise TypeError(
            "aggregated must be a dict that says how each series is aggregated, as in "
            f"{{'gdp': 'growth'}}; got {aggregated!r}."
        )
    found = []
    for name, how in aggregated.items():
        column = position(str(name), variables, "variable in aggregated")
        kind, span = how if isinstance(how, tuple | list) and len(how) == 2 else (how, None)
        position(kind, KINDS, f"aggregation of {name!r}")
        rows = np.flatnonzero(~np.isnan(values[:, column]))
        _require_enough(name, rows)
        if span is None:
            span = _span(name, kind, rows, calendar)
        elif (stray := (rows - rows[0]) % whole_number(span, f"The span of {name!r}", 2)).any():
            raise ValueError(
                f"The aggregated series {name!r} has values in {calendar.label(rows[0])} and "
                f"{calendar.label(rows[stray > 0][0])}, which do not lie whole spans of {span} "
                "rows apart. Put each figure in the last row of its span, and NaN in the others."
            )
        # A figure that reaches back before the data begin says nothing exact of them.
        rows = rows[rows >= (2 * span - 2 if kind == "growth" else span - 1)]
        _require_enough(name, rows)
        found.append(Aggregation(column, kind, int(span), rows, values[rows, column]))
    return tuple(sorted(found, key=lambda each: each.column))


def _require_enough(name: str, rows: np.ndarray) -> None:
    if len(rows) < _FEWEST_FIGURES:
        raise ValueError(
            f"Too few rows: the aggregated series {name!r} has {len(rows)} usable figures, and "
            f"needs {_FEWEST_FIGURES} at the very least. Use a longer sample."
        )


def _span(name: str, kind: str, rows: np.ndarray, calendar: Calendar) -> int:
    """Tell quarters from years by where the figures stand, and refuse any other place."""
    step, unit = int(np.gcd.reduce(np.diff(rows))), calendar.frequency[0]
    explicit = f"give the number of rows in a span, as in aggregated={{{name!r}: ({kind!r}, "
    explicit += f"{step if step > 1 else 3})}}."
    if calendar.frequency == INTEGER and step > 1:
        return step
    if unit not in _NAMED_SPANS:
        raise ValueError(
            f"Cannot tell the span of the aggregated series {name!r}. Put each figure in the last "
            f"row of its span and NaN in the others, and {explicit}"
        )
    span = 12 if unit == "M" and not step % 12 else min(_NAMED_SPANS[unit])
    whole = _NAMED_SPANS[unit][span][1]
    if (stray := (calendar.ordinals[rows] + 1) % span).any():
        raise ValueError(
            f"The aggregated series {name!r} has a value in {calendar.label(rows[stray > 0][0])}, "
            f"which is not the last {_ROWS[unit]} of a {whole}. Put each figure in the last "
            f"{_ROWS[unit]} of its {whole} and NaN in the others, as sv.join_frequencies does. "
            f"If your spans do end there, as fiscal years may, {explicit}"
        )
    if step != span:
        raise ValueError(
            f"The figures of {name!r} lie {step} {_ROWS[unit]}s apart, which is neither a quarter "
            f"nor a year. To say what each one covers, {explicit}"
        )
    return span
