"""Restrictions on the shocks at historical dates. They truncate the likelihood."""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

from pmsvar.checks.arguments import listed, position
from pmsvar.kernels.rotation.codes import ROLES
from pmsvar.restrictions.base import (
    Restriction,
    Scope,
    date_list,
    direction,
    shock_name,
    sign_text,
    variable_names,
)
from pmsvar.restrictions.inequalities import ContributionInequality, Inequality, ShockInequality


@dataclass(frozen=True, repr=False)
class ShockSign(Restriction):
    """A shock had a sign at a date.

    Parameters
    ----------
    shock : str
        The shock's name.
    date : date or list of dates
        Text such as ``"1979-10"`` or ``"1979Q4"``, a Period or Timestamp, or a label of an integer
        index. A list means each one separately.
    sign : {"+", "-"}
        The sign of the shock as your other restrictions define it: if they say that a supply shock
        lowers output, a disruption is ``"+"``.

    References
    ----------
    Antolín-Díaz and Rubio-Ramírez (2018), equation (5).
    """

    shock: str
    date: Any
    sign: str

    def __post_init__(self) -> None:
        self._set(
            shock=shock_name(self.shock), date=date_list(self.date), sign=sign_text(self.sign)
        )

    def _lower(self, scope: Scope) -> Iterator[Inequality]:
        row = scope.design.row(self.date)
        yield ShockInequality(repr(self), scope.shock(self.shock), row, direction(self.sign))


@dataclass(frozen=True, repr=False)
class Contribution(Restriction):
    """A shock played a role in the unexpected change of a variable.

    Contributions are compared in absolute value, among all shocks, named or not.

    Parameters
    ----------
    shock : str
        The shock's name.
    variable : str or list of str
        A column of the data. A list means each one separately.
    date : date or list of dates
        The date, or the start of a window. A list means each one separately.
    role : {"most_important", "least_important", "overwhelming", "negligible"}
        The contribution is larger, or smaller, than that of each other shock (type A); or it is
        larger, or smaller, than the sum of the others (type B).
    end : date or list of dates, optional
        The end of the window, one for each ``date``. The restriction is then on what the shocks of
        ``date`` to ``end`` together add to the variable at ``end``.

    References
    ----------
    Antolín-Díaz and Rubio-Ramírez (2018), equations (6) to (9).
    """

    shock: str
    variable: Any
    date: Any
    role: str
    end: Any = None

    def __post_init__(self) -> None:
        position(self.role, ROLES, "role")
        self._set(
            shock=shock_name(self.shock),
            variable=variable_names(self.variable),
            date=date_list(self.date),
        )
        if self.end is not None:
            ends = date_list(listed(self.end))
            if len(listed(ends)) != len(listed(self.date)):
                raise ValueError(
                    f"Give one end for each date: got date={self.date!r} and end={self.end!r}."
                )
            self._set(end=ends if isinstance(self.date, tuple) else listed(ends)[0])

    def _split(self, name: str) -> list[Self]:
        if name == "date" and isinstance(self.end, tuple):
            windows = zip(self.date, self.end, strict=True)
            return [dataclasses.replace(self, date=date, end=end) for date, end in windows]
        return super()._split(name)

    def _lower(self, scope: Scope) -> Iterator[Inequality]:
        if scope.design.n < 2:
            raise ValueError("With one variable there is no other shock to compare with.")
        rows = scope.design.window(self.date, self.date if self.end is None else self.end)
        yield ContributionInequality(
            repr(self),
            scope.shock(self.shock),
            scope.variable(self.variable),
            rows.start,
            rows.stop - 1,
            ROLES.index(self.role),
        )
