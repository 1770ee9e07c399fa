"""Restrictions that are not linear in the responses: rankings, swings and variance shares."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pmsvar.checks.arguments import flag, number, whole_number
from pmsvar.core.design import Design
from pmsvar.core.structure import Structure, typical_moves
from pmsvar.restrictions.base import (
    Restriction,
    Scope,
    horizon_codes,
    horizon_list,
    shock_name,
    variable_name,
    variable_names,
)
from pmsvar.restrictions.inequalities import Inequality, Quantity, Term, combine
from pmsvar.restrictions.traditional import Horizons, checked_limits, response_terms, sides


@dataclass(frozen=True)
class RankingInequality(Inequality):
    """A sum of responses over an impact response is larger for one shock than for another.

    Given the ``sides`` of the two denominators, it compares the ratios' angles, which stay apart
    where both denominators vanish. ``unit`` is a typical size of the ratio.
    """

    shock: int
    other: int
    terms: tuple[Term, ...]
    per: int
    unit: float = field(compare=False, repr=False)
    sides: tuple[int, ...] = ()

    @property
    def denominators(self) -> tuple[Quantity, ...]:  # noqa: D102
        return () if self.sides else ((self.shock, 0, self.per), (self.other, 0, self.per))

    def on_side(self, signs: Mapping[Quantity, int]) -> Inequality:  # noqa: D102
        sides = self.sides or tuple(signs[each] for each in self.denominators)
        return dataclasses.replace(self, sides=sides)

    def _cross(self, structure: Structure) -> Any:
        top, bottom = combine(self.terms, structure), structure.impact[..., self.per, :]
        i, j = self.shock, self.other
        return top[..., i] * bottom[..., j] - top[..., j] * bottom[..., i]

    def pieces(self, structure: Structure) -> np.ndarray:
        """Cross-multiply, since an angle has a kink where a shock moves neither variable."""
        return (
            np.prod(self.sides) * self._cross(structure) if self.sides else self.margin(structure)
        )

    def margin(self, structure: Structure) -> Any:  # noqa: D102
        bottom = structure.impact[..., self.per, :]
        if not self.sides:
            return self._cross(structure) * bottom[..., self.shock] * bottom[..., self.other]
        top = combine(self.terms, structure) / self.unit
        first, second = (
            structure.xp.arctan2(side * top[..., j], side * bottom[..., j])
            for j, side in zip((self.shock, self.other), self.sides, strict=True)
        )
        return first - second


@dataclass(frozen=True)
class SwingInequality(Inequality):
    """The range of a response, from zero on, is below a multiple of an impact response."""

    shock: int
    variable: int
    per: int
    multiple: float
    horizon: int
    cumulative: bool

    def _parts(self, structure: Structure) -> tuple[Any, Any]:
        """Give the path, along axis 0, and the room that it has."""
        xp, steps = structure.xp, range(self.horizon + 1)
        path = xp.stack([structure.response(h)[..., self.variable, self.shock] for h in steps])
        path = path.cumsum(axis=0) if self.cumulative else path
        return path, self.multiple * abs(structure.impact[..., self.per, self.shock])

    def pieces(self, structure: Structure) -> np.ndarray:  # noqa: D102
        path, room = self._parts(structure)
        path = np.vstack([0 * room, path])
        return (room - np.vstack([path - path.min(axis=0), path.max(axis=0) - path])).T

    def margin(self, structure: Structure) -> Any:  # noqa: D102
        (path, room), xp = self._parts(structure), structure.xp
        return room - xp.maximum(path.max(axis=0), 0) + xp.minimum(path.min(axis=0), 0)


@dataclass(frozen=True)
class ShareInequality(Inequality):
    """A shock's share of a forecast error variance lies on one side of a limit."""

    shock: int
    variable: int
    horizon: int
    sign: float
    limit: float

    def margin(self, structure: Structure) -> Any:  # noqa: D102
        steps = range(self.horizon + 1)
        parts: Any = sum(structure.response(h)[..., self.variable, :] ** 2 for h in steps)
        return self.sign * (parts[..., self.shock] / parts.sum(axis=-1) - self.limit)


@dataclass(frozen=True, repr=False)
class Ranking(Restriction):
    """For the same move in one variable, a shock raises another by more than a second shock does.

    Parameters
    ----------
    shock, other : str
        The shock with the larger normalised response, and the one with the smaller.
    variable : str or list of str
        The responding variable. A list means each one separately.
    per : str
        The variable by whose impact response both shocks are normalised.
    horizons, cumulative
        As in `Sign`.

    References
    ----------
    Antolín-Díaz, Petrella and Rubio-Ramírez (2021), identification restriction 2.
    """

    shock: str
    other: str
    variable: str | Sequence[str]
    per: str
    horizons: Horizons = 0
    cumulative: bool = False

    def __post_init__(self) -> None:
        self._set(
            shock=shock_name(self.shock),
            other=shock_name(self.other),
            variable=variable_names(self.variable),
            per=variable_name(self.per),
            horizons=horizon_list(self.horizons),
            cumulative=flag(self.cumulative, "cumulative"),
        )
        if self.shock == self.other:
            raise ValueError(f"A ranking needs two shocks, got {self.shock!r} twice.")

    def _shock_names(self, design: Design) -> tuple[str, ...]:
        return self.shock, self.other

    def _lower(self, scope: Scope) -> Iterator[Inequality]:
        shock, other = scope.shock(self.shock), scope.shock(self.other)
        variable, per = scope.variable(str(self.variable)), scope.variable(self.per)
        unit = float(np.divide(*typical_moves(scope.design)[[variable, per]]))
        for horizon in horizon_codes(self.horizons):
            if horizon == 0 and variable == per:
                raise ValueError(f"Both shocks move {self.per!r} by one on impact. Rank another.")
            terms = response_terms(variable, horizon, self.cumulative, 1)
            yield RankingInequality(repr(self), shock, other, terms, per, unit)


@dataclass(frozen=True, repr=False)
class PeakToTrough(Restriction):
    """For a given policy move, a variable's response swings by less than a limit.

    The swing is the highest less the lowest point, the zero before the shock included.

    Parameters
    ----------
    shock : str
        The shock's name.
    variable : str or list of str
        The responding variable. A list means each one separately.
    upper : float
        The limit, in the variable's units.
    scale_to : (str, float)
        The size of the shock, as a variable and its impact response.
    horizon : int, default 40
        The last horizon looked at.
    cumulative : bool, default False
        Look at the level of a variable in growth rates.

    References
    ----------
    Antolín-Díaz, Petrella and Rubio-Ramírez (2021), identification restriction 1.
    """

    shock: str
    variable: str | Sequence[str]
    upper: float
    scale_to: tuple[str, float]
    horizon: int = 40
    cumulative: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.scale_to, tuple | list) or len(self.scale_to) != 2:
            raise TypeError("scale_to is a variable and its impact response, such as ('rate', 1).")
        per, size = self.scale_to
        self._set(
            shock=shock_name(self.shock),
            variable=variable_names(self.variable),
            upper=number(self.upper, "upper", 0),
            scale_to=(variable_name(per), number(size, "The size in scale_to", 0)),
            horizon=whole_number(self.horizon, "horizon", 0),
            cumulative=flag(self.cumulative, "cumulative"),
        )

    def _lower(self, scope: Scope) -> Iterator[Inequality]:
        variable, per = scope.variable(str(self.variable)), scope.variable(self.scale_to[0])
        limit = (self.upper / self.scale_to[1], self.horizon, self.cumulative)
        yield SwingInequality(repr(self), scope.shock(self.shock), variable, per, *limit)


@dataclass(frozen=True, repr=False)
class VarianceShare(Restriction):
    """A shock's share of a variable's forecast error variance lies within limits.

    Parameters
    ----------
    shock, variable
        As in `Sign`.
    lower, upper : float, optional
        Limits between 0 and 1; give at least one.
    horizons : int or iterable of int, default 0
        Counted as by `fevd`.

    References
    ----------
    Volpicella (2022).
    """

    shock: str
    variable: str | Sequence[str]
    lower: float | None = None
    upper: float | None = None
    horizons: Horizons = 0

    def __post_init__(self) -> None:
        self._set(
            shock=shock_name(self.shock),
            variable=variable_names(self.variable),
            horizons=horizon_list(self.horizons),
            **checked_limits(self.lower, self.upper),
        )
        if any(not 0 <= limit <= 1 for _, limit in sides(self.lower, self.upper)):
            raise ValueError("A variance share lies between 0 and 1. Write 20% as 0.2.")
        if self.horizons == "long_run":
            raise ValueError("A variance share needs a finite horizon. Use a distant one.")

    def _lower(self, scope: Scope) -> Iterator[Inequality]:
        shock, variable = scope.shock(self.shock), scope.variable(str(self.variable))
        for horizon in horizon_codes(self.horizons):
            for side in sides(self.lower, self.upper):
                yield ShareInequality(repr(self), shock, variable, horizon, *side)
