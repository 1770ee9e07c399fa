"""Restrictions on the structural parameters alone. They truncate the prior."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pmsvar.checks.arguments import flag, listed, number, positions, quoted, whole_number
from pmsvar.core.design import Design
from pmsvar.core.structure import LONG_RUN, Structure
from pmsvar.restrictions.base import (
    Restriction,
    Scope,
    direction,
    horizon_codes,
    horizon_list,
    shock_name,
    sign_text,
    variable_name,
    variable_names,
)
from pmsvar.restrictions.inequalities import Inequality, ResponseInequality, Term

Horizons = int | Iterable[int] | str

_ROUND_OFF = 1e-10  # of a residual's standard deviation; a smaller impact counts as zero


def response_terms(
    variable: int, horizon: int, cumulative: bool, weight: float
) -> tuple[Term, ...]:
    """Write a response, or its sum up to a horizon, as terms."""
    horizons = range(horizon + 1) if cumulative and horizon != LONG_RUN else [horizon]
    return tuple((h, variable, weight) for h in horizons)


def checked_limits(lower: Any, upper: Any) -> dict[str, float | None]:
    """Check a lower and an upper limit."""
    lower = None if lower is None or lower == -np.inf else number(lower, "lower")
    upper = None if upper is None or upper == np.inf else number(upper, "upper")
    if lower is None and upper is None:
        raise ValueError("Give lower, upper or both: without a limit nothing is restricted.")
    if lower is not None and upper is not None and lower >= upper:
        raise ValueError(
            f"Contradictory limits: lower ({lower:g}) must be less than upper ({upper:g})."
        )
    return {"lower": lower, "upper": upper}


def sides(lower: float | None, upper: float | None) -> list[tuple[float, float]]:
    """List each limit with the sign that makes sign * (value - limit) positive."""
    return [(sign, limit) for sign, limit in [(1.0, lower), (-1.0, upper)] if limit is not None]


@dataclass(frozen=True, repr=False)
class Sign(Restriction):
    """The response of a variable to a shock has a sign.

    Parameters
    ----------
    shock : str
        A name of your choice; restrictions with the same name speak of the same shock.
    variable : str or list of str
        A column of the data. A list means each one separately.
    sign : {"+", "-"}
        The sign.
    horizons : int, iterable of int or "long_run", default 0
        Where it holds; 0 is the impact, and ``6`` is horizon 6 alone. The long run is the sum of
        the responses at all horizons, the effect on the level of a variable in growth rates.
    cumulative : bool, default False
        Restrict the sum of the responses up to each horizon.
    """

    shock: str
    variable: str | Sequence[str]
    sign: str
    horizons: Horizons = 0
    cumulative: bool = False

    def __post_init__(self) -> None:
        self._set(
            shock=shock_name(self.shock),
            variable=variable_names(self.variable),
            sign=sign_text(self.sign),
            horizons=horizon_list(self.horizons),
            cumulative=flag(self.cumulative, "cumulative"),
        )

    def _lower(self, scope: Scope) -> Iterator[Inequality]:
        variable = scope.variable(str(self.variable))
        for horizon in horizon_codes(self.horizons):
            terms = response_terms(variable, horizon, self.cumulative, direction(self.sign))
            yield ResponseInequality(repr(self), scope.shock(self.shock), terms)


@dataclass(frozen=True, repr=False)
class Bound(Restriction):
    """The response of a variable to a shock of one standard deviation lies within limits.

    Parameters
    ----------
    shock : str
        The shock's name.
    variable : str or list of str
        A column of the data. A list means each one separately.
    lower, upper : float, optional
        Limits in the variable's units; give at least one.
    horizons : int, iterable of int or "long_run", default 0
        As in `Sign`.
    cumulative : bool, default False
        As in `Sign`.
    """

    shock: str
    variable: str | Sequence[str]
    lower: float | None = None
    upper: float | None = None
    horizons: Horizons = 0
    cumulative: bool = False

    def __post_init__(self) -> None:
        self._set(
            shock=shock_name(self.shock),
            variable=variable_names(self.variable),
            horizons=horizon_list(self.horizons),
            cumulative=flag(self.cumulative, "cumulative"),
            **checked_limits(self.lower, self.upper),
        )

    def _lower(self, scope: Scope) -> Iterator[Inequality]:
        variable = scope.variable(str(self.variable))
        for horizon in horizon_codes(self.horizons):
            for sign, limit in sides(self.lower, self.upper):
                terms = response_terms(variable, horizon, self.cumulative, sign)
                yield ResponseInequality(repr(self), scope.shock(self.shock), terms, -sign * limit)


@dataclass(frozen=True, repr=False)
class Elasticity(Restriction):
    """The ratio of two variables' responses to a shock lies within limits.

    Parameters
    ----------
    shock : str
        The shock's name.
    numerator, denominator : str
        Columns of the data. Either response may have either sign.
    lower, upper : float, optional
        Limits on the ratio; give at least one.
    horizon : int, default 0
        The horizon of both responses.

    References
    ----------
    Kilian and Murphy (2012).
    """

    shock: str
    numerator: str
    denominator: str
    lower: float | None = None
    upper: float | None = None
    horizon: int = 0

    def __post_init__(self) -> None:
        self._set(
            shock=shock_name(self.shock),
            numerator=variable_name(self.numerator),
            denominator=variable_name(self.denominator),
            horizon=whole_number(self.horizon, "horizon", 0),
            **checked_limits(self.lower, self.upper),
        )
        if self.numerator == self.denominator:
            raise ValueError(f"An elasticity needs two variables, got {self.numerator!r} twice.")

    def _lower(self, scope: Scope) -> Iterator[Inequality]:
        top, bottom = scope.variable(self.numerator), scope.variable(self.denominator)
        for sign, limit in sides(self.lower, self.upper):
            terms = ((self.horizon, top, sign), (self.horizon, bottom, -sign * limit))
            yield ResponseInequality(repr(self), scope.shock(self.shock), terms, 0.0, bottom)


@dataclass(frozen=True, repr=False)
class Recursive(Restriction):
    """A Cholesky ordering. Each shock is named after its variable, which it raises on impact.

    Parameters
    ----------
    order : list of str, optional
        All the variables, from the one that reacts on impact to no other shock to the one that
        reacts to all. By default, the order of the data.
    """

    order: Sequence[str] | None = None

    def __post_init__(self) -> None:
        if self.order is not None:
            self._set(order=variable_names(listed(self.order)))

    def _shock_names(self, design: Design) -> tuple[str, ...]:
        found = positions(self.order, design.variables, "variable")
        if len(found) != design.n or len(self.order or found) != design.n:
            raise ValueError(f"The order must name each of {quoted(design.variables)} once.")
        return tuple(shock_name(design.variables[i]) for i in found)

    def _lower(self, scope: Scope) -> Iterator[Inequality]:
        names = self._shock_names(scope.design)
        rows, columns = map(scope.variable, names), map(scope.shock, names)
        yield Triangular(repr(self), tuple(rows), tuple(columns))


@dataclass(frozen=True)
class Triangular(Inequality):
    """In this order of variables and shocks, the impact matrix is a Cholesky factor."""

    variables: tuple[int, ...]
    shocks: tuple[int, ...]

    def impact(self, Sigma: np.ndarray) -> np.ndarray:
        """Build the one impact matrix for which it holds."""
        rows, impact = np.array(self.variables)[:, None], np.empty_like(Sigma)
        impact[..., rows, self.shocks] = np.linalg.cholesky(Sigma[..., rows, self.variables])
        return impact

    def margin(self, structure: Structure) -> Any:  # noqa: D102
        ordered = structure.impact[..., np.array(self.variables)[:, None], self.shocks]
        ordered = ordered / np.linalg.norm(ordered, axis=-1, keepdims=True)
        stray = np.abs(np.triu(ordered, 1)).max(axis=(-1, -2))
        return np.minimum(_ROUND_OFF - stray, np.diagonal(ordered, axis1=-2, axis2=-1).min(axis=-1))
