"""A block of variables on whose equations the lags of the others have no effect.

We call its variables *foreign* and the others *domestic*, as in a small open economy.
"""

import dataclasses
import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from pmsvar.checks.arguments import listed, positions, quoted
from pmsvar.core.design import BLOCK, Design
from pmsvar.core.labels import SERIES
from pmsvar.likelihoods.base import Constants, Graph, Part


@dataclass(frozen=True, eq=False)
class ExogenousBlock(Part):
    """Its value is 1 for each foreign variable. The zeros themselves belong to the prior of B."""

    name, dims, conjugate = BLOCK, (SERIES,), False

    @classmethod
    def from_arguments(cls, arguments: Mapping[str, Any], design: Design) -> Self | None:  # noqa: D102
        if (names := arguments[BLOCK]) is None:
            return None
        names = [str(name) for name in listed(names)]
        chosen = positions(names, design.variables, "variable in exogenous_block")
        if not chosen:
            raise ValueError("exogenous_block is empty. Name its variables, or leave it out.")
        if len(chosen) == design.n:
            raise ValueError(
                f"exogenous_block names every variable ({quoted(names)}), so it excludes nothing. "
                "Name only the foreign ones, which the others do not affect."
            )
        return cls(np.isin(np.arange(design.n), chosen).astype(float))

    def add_to(self, graph: Graph) -> None:
        """Add nothing."""

    def constants(self, design: Design) -> Constants:  # noqa: D102
        return {BLOCK: ((SERIES,), design.foreign.astype(int))}

    @classmethod
    def restore(cls, design: Design, constants: Mapping[str, np.ndarray]) -> Design:  # noqa: D102
        if BLOCK not in constants:
            return design
        return dataclasses.replace(design, known={**design.known, BLOCK: 1.0 * constants[BLOCK]})

    def describe(self, design: Design) -> tuple[str, str]:  # noqa: D102
        return "Exogenous block", ", ".join(itertools.compress(design.variables, design.foreign))
