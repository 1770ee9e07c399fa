"""Zero restrictions, on responses and on structural coefficients, and coefficient signs."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self

from pmsvar.checks.arguments import flag, is_integer, listed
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
from pmsvar.restrictions.inequalities import (
    CoefficientInequality,
    CoefficientZero,
    EquationInequality,
    Inequality,
    ResponseZero,
)
from pmsvar.restrictions.traditional import Horizons, response_terms


@dataclass(frozen=True, repr=False)
class Zero(Restriction):
    """The response of a variable to a shock is zero.

    Parameters
    ----------
    shock, variable, horizons, cumulative
        As in `Sign`. For a variable in growth rates, ``"long_run"`` leaves its level unchanged for
        good. For one in levels, a distant horizon says the same.

    References
    ----------
    Arias, Rubio-Ramírez and Waggoner (2018); Blanchard and Quah (1989).
    """

    shock: str
    variable: str | Sequence[str]
    horizons: Horizons = 0
    cumulative: bool = False

    def __post_init__(self) -> None:
        self._set(
            shock=shock_name(self.shock),
            variable=variable_names(self.variable),
            horizons=horizon_list(self.horizons),
            cumulative=flag(self.cumulative, "cumulative"),
        )

    def _lower(self, scope: Scope) -> Iterator[Inequality]:
        variable = scope.variable(str(self.variable))
        for horizon in horizon_codes(self.horizons):
            terms = response_terms(variable, horizon, self.cumulative, 1)
            yield ResponseZero(repr(self), scope.shock(self.shock), terms)


@dataclass(frozen=True, repr=False)
class Coefficient(Restriction):
    """In a shock's equation, solved for one variable, another's coefficient has a sign or is zero.

    It does not fix the sign of the shock: add a `Sign` or an `EquationSign` for that.

    Parameters
    ----------
    shock : str
        The shock's name.
    of : str
        The variable on the left-hand side, such as the policy rate.
    on : str or list of str
        The contemporaneous variable on the right-hand side. A list means each one separately.
    sign : {"+", "-", 0}
        The sign of its coefficient.

    References
    ----------
    Arias, Caldara and Rubio-Ramírez (2019).
    """

    shock: str
    of: str
    on: str | Sequence[str]
    sign: Any

    def __post_init__(self) -> None:
        zero = is_integer(self.sign) and self.sign == 0
        if not zero and not (isinstance(self.sign, str) and self.sign in ("+", "-")):
            raise ValueError(f"A coefficient's sign is '+', '-' or 0, got {self.sign!r}.")
        self._set(
            shock=shock_name(self.shock),
            of=variable_name(self.of),
            on=variable_names(self.on),
            sign=0 if zero else str(self.sign),
        )
        if self.of in listed(self.on):
            raise ValueError(f"The equation is solved for {self.of!r}. Restrict another variable.")

    def _pieces(self) -> list[Self]:
        return self._split("on")

    def _lower(self, scope: Scope) -> Iterator[Inequality]:
        shock, of, on = scope.shock(self.shock), *map(scope.variable, (self.of, str(self.on)))
        if self.sign == 0:
            yield CoefficientZero(repr(self), shock, on)
        else:
            yield CoefficientInequality(repr(self), shock, of, on, direction(self.sign))


@dataclass(frozen=True)
class OrientingInequality(EquationInequality):
    """The sign of a variable's weight as the user states it, not as one side of a ratio."""

    @property
    def fixes_sign(self) -> bool:  # noqa: D102
        return True


@dataclass(frozen=True, repr=False)
class EquationSign(Restriction):
    """A variable's own weight in a shock's equation has a sign.

    Solved for that variable, the equation reads ``variable = ... + sigma * shock``, and this is the
    sign of ``sigma`` in `structural_equation`. With ``"+"``, the shock raises the variable while
    the others are held fixed. A `Sign` speaks of the response after they have all moved, which can
    go the other way. Either one fixes the sign of the shock.

    Parameters
    ----------
    shock : str
        The shock's name.
    variable : str or list of str
        A column of the data, such as the policy rate. A list means each one separately.
    sign : {"+", "-"}
        The sign of its weight.

    References
    ----------
    Arias, Caldara and Rubio-Ramírez (2019); Fusari (2022), equation (15).
    """

    shock: str
    variable: str | Sequence[str]
    sign: str

    def __post_init__(self) -> None:
        if is_integer(self.sign) and self.sign == 0:
            raise ValueError(
                "A sign is '+' or '-', got 0. To leave a variable out of the equation, use "
                "Coefficient(shock, of, on=variable, sign=0)."
            )
        self._set(
            shock=shock_name(self.shock),
            variable=variable_names(self.variable),
            sign=sign_text(self.sign),
        )

    def _lower(self, scope: Scope) -> Iterator[Inequality]:
        shock, variable = scope.shock(self.shock), scope.variable(str(self.variable))
        yield OrientingInequality(repr(self), shock, variable, direction(self.sign))
