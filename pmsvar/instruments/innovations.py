"""The innovations that predict an instrument where it is missing."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from pmsvar.analysis.history import shocks
from pmsvar.checks.arguments import listed, whole_number
from pmsvar.core.labels import CHAIN, DRAW, SHOCK
from pmsvar.instruments.sample import Table, several, shifted
from pmsvar.restrictions.base import readable, variable_name


@dataclass(frozen=True, repr=False)
class Innovation:
    """The part of a present or future value that the controls do not explain.

    Parameters
    ----------
    variable : str
        A column of the data.
    lead : int, default 0
        How many periods ahead it is taken.
    given : str or list of str, optional
        Columns whose current values are further controls, as in a recursive ordering.

    References
    ----------
    Barnichon and Mesters (2024), equation (16).
    """

    variable: str
    lead: int = 0
    given: Any = ()

    def __post_init__(self) -> None:
        vars(self).update(
            variable=variable_name(self.variable),
            lead=whole_number(self.lead, "lead", 0),
            given=tuple(map(variable_name, listed(self.given))),
        )

    def __repr__(self) -> str:
        return readable(self)


def read_innovations(table: Table, innovations: Any) -> list[tuple[str, np.ndarray]]:
    """Name each innovation, and give its values as a column beside its own controls."""
    found = []
    for entry in several(innovations):
        if hasattr(entry, "groups") and not hasattr(entry, "to_numpy"):
            entry = shocks(entry, extend_inferencedata=False)
        if isinstance(entry, Innovation):
            own = shifted(table.series(entry.variable, "innovation")[1], entry.lead)
            given = [table.series(name, "innovation")[1] for name in entry.given]
            found.append((repr(entry), np.column_stack([own, *given])))
            continue
        parts = [entry]
        if isinstance(entry, xr.DataArray):
            mean = entry.mean([dim for dim in (CHAIN, DRAW) if dim in entry.dims])
            parts = (
                [each.rename(each[SHOCK].item()) for each in mean.T]
                if SHOCK in mean.dims
                else [mean]
            )
        for part in parts:
            name, values = table.series(part, "innovation")
            found.append((name, values[:, None]))
    if not found:
        raise ValueError("The list of innovations is empty. Leave it out to use the treatment's.")
    return found
