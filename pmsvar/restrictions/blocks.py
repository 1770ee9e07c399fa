"""Shocks that belong to one block of a model with an exogenous block."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from pmsvar.checks.arguments import listed, quoted
from pmsvar.core.design import Design
from pmsvar.restrictions.base import Restriction, Scope, one_or_many, shock_name
from pmsvar.restrictions.external import Instrument
from pmsvar.restrictions.inequalities import CoefficientZero, Inequality, ResponseZero
from pmsvar.restrictions.traditional import Triangular


@dataclass(frozen=True)
class DomesticZero(ResponseZero):
    """A domestic shock has no impact on a foreign variable. Unlike other zeros it has no weight."""


@dataclass(frozen=True)
class ForeignZero(CoefficientZero):
    """A foreign shock's equation lacks a domestic variable."""


@dataclass(frozen=True, repr=False)
class _Origin(Restriction):
    shock: str | Sequence[str]

    def __post_init__(self) -> None:
        self._set(shock=one_or_many(self.shock, shock_name, "shocks"))

    def _shock_names(self, design: Design) -> tuple[str, ...]:
        return listed(self.shock)

    def _lower(self, scope: Scope) -> Iterator[Inequality]:
        if not scope.design.foreign.any():
            raise ValueError(
                "The model has no foreign block. Build it with exogenous_block=[...], or use "
                "sv.Zero for zeros on impact alone."
            )
        for shock in map(scope.shock, listed(self.shock)):
            zeros = domestic_zeros if isinstance(self, Domestic) else foreign_zeros
            yield from zeros(repr(self), shock, scope.design)


@dataclass(frozen=True, repr=False)
class Domestic(_Origin):
    """Shocks leave the variables of ``exogenous_block`` at zero, on impact and ever after.

    With `Domestic` or `Foreign` in a list, each block has as many shocks as variables, and its
    shocks are rotated uniformly among themselves. Every named shock must then be one or the other.

    Parameters
    ----------
    shock : str or list of str
        The shocks' names.

    Examples
    --------
    >>> restrictions = [sv.Domestic("monetary"), sv.Sign("monetary", "home_rate", "+")]

    References
    ----------
    Cushman and Zha (1997); Zha (1999).
    """


@dataclass(frozen=True, repr=False)
class Foreign(_Origin):
    """Shocks are those of the exogenous block's own VAR. They may move all variables.

    Parameters
    ----------
    shock : str or list of str
        The shocks' names. See `Domestic`.

    Examples
    --------
    >>> restrictions = [sv.Foreign("us_policy"), sv.Sign("us_policy", "us_rate", "+")]
    """


def domestic_zeros(source: str, shock: int, design: Design) -> list[DomesticZero]:
    """State that a shock is domestic."""
    variables = np.flatnonzero(design.foreign).tolist()
    return [DomesticZero(source, shock, ((0, i, 1),)) for i in variables]


def foreign_zeros(source: str, shock: int, design: Design) -> list[ForeignZero]:
    """State that it is foreign."""
    return [ForeignZero(source, shock, i) for i in np.flatnonzero(~design.foreign).tolist()]


def in_blocks(inequalities: Sequence[Inequality], scope: Scope) -> list[Inequality]:
    """Give the domestic block all its columns, of which those without a name come last.

    The other columns are then foreign without any zeros of their own.
    """
    design = scope.design
    stated = [each for each in inequalities if isinstance(each, DomesticZero | ForeignZero)]
    if not stated or any(isinstance(each, Triangular) for each in inequalities):
        return list(inequalities)
    if any(isinstance(each, Instrument) for each in inequalities):
        raise ValueError(
            "A Proxy fixes its shock's impact on every variable, so it cannot be combined with "
            "Domestic or Foreign. Use Correlated, or leave those out."
        )
    domestic, foreign = (
        {each.shock for each in stated if isinstance(each, kind)}
        for kind in (DomesticZero, ForeignZero)
    )
    for column, name in enumerate(scope.shocks):
        if column in domestic & foreign:
            raise ValueError(
                f"Contradictory restrictions: {name!r} is Domestic and Foreign. Drop one."
            )
        if column not in domestic | foreign:
            raise ValueError(
                "With Domestic or Foreign, every shock belongs to one block. Add "
                f"sv.Domestic({name!r}) or sv.Foreign({name!r}), or check the spelling of that "
                "name."
            )
    for own, mask, word in [
        (domestic, ~design.foreign, "Domestic"),
        (foreign, design.foreign, "Foreign"),
    ]:
        if len(own) > mask.sum():
            raise ValueError(
                f"{len(own)} shocks are {word}, but that block has only {mask.sum()}: one for each "
                f"of {quoted(itertools.compress(design.variables, mask))}. Name fewer."
            )
    unnamed = range(design.foreign.sum() + len(domestic), design.n)
    more = [zero for j in unnamed for zero in domestic_zeros(stated[0].source, j, design)]
    return [*(each for each in inequalities if not isinstance(each, ForeignZero)), *more]
