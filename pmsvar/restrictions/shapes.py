"""Restrictions that are not linear in the responses: rankings, swings and variance shares."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from pmsvar.restrictions.base import (
    Restriction,
    Scope,
    horizon_codes,
    horizon_list,
    shock_name,
    variable_name,
    variable_names,
)
from pmsvar.restrictions.inequalities import Inequality, Term, combine
from pmsvar.restrictions.structure import Structure
from pmsvar.restrictions.traditional import Horizons, checked_limits, response_terms, sides
from pmsvar.tables.arguments import flag, number, whole_number
from pmsvar.tables.design import Design


@dataclass(frozen=True)
class RankingInequality(Inequality):
    """A sum of responses over an impact response is larger for one shock than for another."""

    shock: int
    other: int
    terms: tuple[Term, ...]
    per: int

    def margin(self, structure: Structure) -> Any:  # noqa: D102
        top, bottom = combine(self.terms, structure), structure.impact[..., self.per, :]
        first, second = bottom[..., self.shock], bottom[..., self.other]
        return (top[..., self.shock] * second - top[..., self.other] * first) * first * second


@dataclass(frozen=True)
class SwingInequality(Inequality):
    """The range of a response, from zero on, is below a multiple of an impact response."""

    shock: int
    variable: int
    per: int
    multiple: float
    horizon: int
    cumulative: bool

    def margin(self, structure: Structure) -> Any:  # noqa: D102
        xp, steps = structure.xp, range(self.horizon + 1)
        path = xp.stack([structure.response(h)[..., self.variable, self.shock] for h in steps])
        path = path.cumsum(axis=0) if self.cumulative else path
        swing = xp.maximum(path.max(axis=0), 0) - xp.minimum(path.min(axis=0), 0)
        return self.multiple * abs(structure.impact[..., self.per, self.shock]) - swing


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
        for horizon in horizon_codes(self.horizons):
            if horizon == 0 and variable == per:
                raise ValueError(f"Both shocks move {self.per!r} by one on impact. Rank another.")
            terms = response_terms(variable, horizon, self.cumulative, 1)
            yield RankingInequality(repr(self), shock, other, terms, per)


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
