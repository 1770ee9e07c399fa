"""The linear rows that all conditions reduce to."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pmsvar.core.aggregation import Aggregation
from pmsvar.scenarios.window import ForecastWindow


@dataclass(frozen=True)
class Row:
    """A weighted sum of future values lies within limits, or equals them where they are equal.

    A term is a step from zero, a column and a weight. The columns are the variables, then the
    shocks. The figure of an aggregated series may also have terms in the ``past``, each a position
    among the missing values and a weight.
    """

    label: str
    terms: tuple[tuple[int, int, float], ...]
    lower: float
    upper: float
    past: tuple[tuple[int, float], ...] = ()

    @property
    def equality(self) -> bool:
        """Whether it has a target rather than a range."""
        return self.lower == self.upper

    def unit(self, window: ForecastWindow) -> float:
        """Give the size of its largest term, so that tolerances do not depend on the units."""
        return max(abs(weight) * window.units[column] for _, column, weight in self.terms)

    def cell(self, n: int) -> tuple[int, int] | None:
        """Give its step and variable, if it is about one plain value among ``n`` variables."""
        step, column, weight = self.terms[0]
        plain = len(self.terms) == 1 and weight == 1 and not self.past
        return (step, column) if plain and column < n else None

    def of_past(self, missing: Any) -> Any:
        """Give what a batch of missing values adds to it."""
        return sum(weight * missing[:, at] for at, weight in self.past)


def figure_row(
    window: ForecastWindow, aggregation: Aggregation, date: Any, lower: float, upper: float
) -> Row:
    """Limit the figure of the span that holds a date."""
    design, column = window.design, aggregation.column
    end = aggregation.find(design.whole_calendar, date)
    span = aggregation.label(design.whole_calendar, end)
    if (last := end - window.first_row) < 0:
        raise ValueError(
            f"{span} ends before the forecast begins. To suppose a figure for it, put that in the "
            "data and sample the model again."
        )
    if last >= window.horizon:
        raise ValueError(
            f"{span} ends after the forecast does. Raise horizon to {last + 1} or more."
        )
    rows, weights = aggregation.windows(np.array([end]))[0], aggregation.weights
    if rows[0] < 0:
        raise ValueError(
            f"The figure of {span} reaches back before the data begin. Move the origin."
        )
    early = int(np.count_nonzero(rows < window.first_row))
    steps, places = rows[early:] - window.first_row, design.holes_in(rows[:early], column)
    terms = tuple(
        (t, column, w) for t, w in zip(steps.tolist(), weights[early:].tolist(), strict=True)
    )
    past = tuple(zip(places.tolist(), weights[:early].tolist(), strict=True))
    return Row(f"{design.variables[column]} in {span}", terms, lower, upper, past)
