"""The figures of series that are seen at a lower frequency. `missing` draws their values."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from pmsvar.core.aggregation import KINDS, Aggregation
from pmsvar.core.design import Design
from pmsvar.core.labels import FIGURE, SERIES
from pmsvar.likelihoods.base import Constants, Graph, Part

# A figure's cell is the last of its span in the flattened data. A series's kind counts from 1.
_VALUE, _CELL = "figure_value", "figure_cell"
_KIND, _SPAN = "aggregation_kind", "aggregation_span"


@dataclass(frozen=True, eq=False)
class Aggregated(Part):
    """It only keeps the design's ``aggregations`` in models and results."""

    name, dims = _VALUE, (FIGURE,)

    @classmethod
    def from_arguments(cls, arguments: Mapping[str, Any], design: Design) -> Self | None:  # noqa: D102
        return cls() if design.aggregations else None

    @property
    def estimated(self) -> bool:  # noqa: D102
        return False

    @property
    def known(self) -> dict[str, np.ndarray]:  # noqa: D102
        return {}

    def add_to(self, graph: Graph) -> None:
        """Add nothing: the missing values have coordinates in which the figures hold."""

    @classmethod
    def is_in(cls, design: Design) -> bool:  # noqa: D102
        return bool(design.aggregations)

    def constants(self, design: Design) -> Constants:  # noqa: D102
        (kinds, spans), every = np.zeros((2, design.n), int), design.aggregations
        for each in every:
            kinds[each.column], spans[each.column] = 1 + KINDS.index(each.kind), each.span
        return {
            _VALUE: ((FIGURE,), np.concatenate([each.figures for each in every])),
            _CELL: ((FIGURE,), np.concatenate([a.rows * design.n + a.column for a in every])),
            _KIND: ((SERIES,), kinds),
            _SPAN: ((SERIES,), spans),
        }

    def coordinates(self, design: Design) -> dict[str, Any]:  # noqa: D102
        labels = [
            f"{design.calendar.label(row - design.lags)} {design.variables[each.column]}"
            for each in design.aggregations
            for row in each.rows
        ]
        return {FIGURE: labels}

    @classmethod
    def restore(cls, design: Design, constants: Mapping[str, np.ndarray]) -> Design:  # noqa: D102
        if _VALUE not in constants:
            return design
        rows, columns = np.divmod(constants[_CELL].astype(np.int64), design.n)
        found = []
        for column in np.flatnonzero(constants[_KIND]).tolist():
            how = KINDS[int(constants[_KIND][column]) - 1], int(constants[_SPAN][column])
            own = columns == column
            found.append(Aggregation(column, *how, rows[own], constants[_VALUE][own]))
        return dataclasses.replace(design, aggregations=tuple(found))

    def describe(self, design: Design) -> tuple[str, str]:  # noqa: D102
        lines = []
        for each in design.aggregations:
            first, last = (each.label(design.whole_calendar, row) for row in each.rows[[0, -1]])
            lines.append(
                f"{design.variables[each.column]}: {each.kind} over {each.span} periods; "
                f"{len(each.rows):,} figures, from {first} until {last}"
            )
        return "Aggregated", "\n".join(lines)
