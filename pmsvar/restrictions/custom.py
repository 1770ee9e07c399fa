"""Rules that users write as functions of labelled draws."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from pmsvar.checks.arguments import flag, listed, whole_number
from pmsvar.core.design import Design
from pmsvar.core.labels import (
    DRAW,
    HORIZON,
    REGRESSOR,
    SERIES,
    SERIES_BIS,
    SHOCK,
    TIME,
    label,
    shock_labels,
)
from pmsvar.core.structure import Structure
from pmsvar.restrictions.base import Restriction, Scope, date_list, shock_name
from pmsvar.restrictions.inequalities import Inequality


class Candidates:
    """The batch of draws that a `Custom` function judges.

    Every array has the leading dimension ``draw`` and the labels of a result. ``shock`` covers all
    shocks: the named ones, then ``"unidentified_1"`` and so on.
    """

    def __init__(self, structure: Structure, rule: "Rule") -> None:
        self._structure, self._rule = structure, rule
        self._design = structure.design
        self._size = len(structure.shock(rule.rows[0])) if rule.rows else len(structure)
        self._axes = {
            SERIES: self._design.variables,
            SHOCK: shock_labels(rule.shocks, self._design.n),
        }

    def __len__(self) -> int:
        return self._size

    def _label(self, values: np.ndarray, coords: dict[str, Any]) -> xr.DataArray:
        read_only = np.broadcast_to(values, (self._size, *values.shape[1:]))
        return label(read_only, {DRAW: np.arange(self._size), **coords})

    def _responses(self, horizon: int) -> np.ndarray:
        steps = range(whole_number(horizon, "horizon", 0) + 1)
        return np.stack([self._structure.response(h) for h in steps], axis=1)

    @property
    def B(self) -> xr.DataArray:
        """The reduced-form coefficients (draw, regressor, series)."""
        coords = {REGRESSOR: self._design.regressors, SERIES: self._design.variables}
        return self._label(self._structure.B, coords)

    @property
    def Sigma(self) -> xr.DataArray:
        """The residual covariance (draw, series, series_bis)."""
        impact, names = self._structure.impact, self._design.variables
        return self._label(impact @ impact.mT, {SERIES: names, SERIES_BIS: names})

    @property
    def impact(self) -> xr.DataArray:
        """The impact responses (draw, series, shock)."""
        return self._label(self._structure.impact, self._axes)

    @cached_property
    def shocks(self) -> xr.DataArray:
        """The shocks (draw, time, shock), at the rule's ``dates`` if it has any."""
        rule, stamps = self._rule, self._design.calendar.stamps
        if rule.rows:
            values = np.stack([self._structure.shock(row) for row in rule.rows], axis=1)
            stamps = stamps[list(rule.rows)]
        elif rule.weighted:
            raise ValueError(
                f"{rule.source} reads the shocks, which makes it a narrative restriction with an "
                "importance weight. Name the dates that it reads with Custom(..., dates=[...]), "
                "or pass weighted=False to filter without a weight."
            )
        else:
            values = self._structure.shocks()
        return self._label(values, {TIME: stamps, SHOCK: self._axes[SHOCK]})

    def irf(self, horizon: int) -> xr.DataArray:
        """Compute impulse responses.

        Parameters
        ----------
        horizon : int
            The last horizon.

        Returns
        -------
        xarray.DataArray
            Dimensions (draw, horizon, series, shock).
        """
        values = self._responses(horizon)
        return self._label(values, {HORIZON: np.arange(horizon + 1), **self._axes})

    def fevd(self, horizon: int) -> xr.DataArray:
        """Compute shares of the forecast error variance.

        Parameters
        ----------
        horizon : int
            The last horizon.

        Returns
        -------
        xarray.DataArray
            Dimensions (draw, horizon, series, shock).
        """
        variances = (self.irf(horizon) ** 2).cumsum(HORIZON)
        return variances / variances.sum(SHOCK)


@dataclass(frozen=True)
class Rule(Inequality):
    """A user's function as an inequality with a margin of 1 or -1."""

    function: Callable[[Candidates], Any]
    shocks: tuple[str, ...]
    rows: tuple[int, ...]
    weighted: bool

    def __hash__(self) -> int:
        return hash((id(self.function), self.rows))

    @property
    def dates(self) -> tuple[int, ...]:  # noqa: D102
        return self.rows if self.weighted else ()

    def margin(self, structure: Structure) -> np.ndarray:  # noqa: D102
        candidates = Candidates(structure, self)
        verdict = np.asarray(self.function(candidates))
        if verdict.dtype != bool or verdict.shape != (len(candidates),):
            raise ValueError(
                f"{self.source} must return one True or False for each of the {len(candidates)} "
                f"draws, but gave {verdict.dtype} values of shape {verdict.shape}. End it with a "
                "comparison, and reduce other dimensions than 'draw' with .all(dim) or .any(dim)."
            )
        return np.where(verdict, 1.0, -1.0)


@dataclass(frozen=True, repr=False)
class Custom(Restriction):
    """Any vectorised rule on labelled responses, shocks and parameters.

    Parameters
    ----------
    function : callable
        Takes `Candidates` and returns one bool for each draw. It is called from several threads,
        on the draws that pass the other restrictions, and must judge each draw on its own.
    shocks : str or list of str, optional
        Shocks that it uses and no other restriction names.
    description : str, optional
        What reports and saved files say of it; by default the function's name. The function
        itself is never saved.
    dates : date or list of dates, optional
        The dates whose shocks it reads. It is then a narrative restriction, and its importance
        weight is simulated by calling it on fresh shocks.
    weighted : bool, default True
        False lets it read the shocks, of the whole sample unless ``dates`` is given, as a plain
        filter without a weight.

    Examples
    --------
    >>> Custom(lambda c: c.fevd(0).sel(horizon=0, variable="gdp", shock="monetary") < 0.1)
    Custom('<lambda>')
    """

    function: Callable[[Candidates], Any]
    shocks: str | Sequence[str] = ()
    description: str | None = None
    dates: Any = None
    weighted: bool = True

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise TypeError(f"Custom takes a function of the candidates, got {self.function!r}.")
        name = getattr(self.function, "__name__", type(self.function).__name__)
        self._set(
            shocks=tuple(shock_name(shock) for shock in listed(self.shocks)),
            description=str(self.description or name),
            dates=None if self.dates is None else date_list(listed(self.dates)),
            weighted=flag(self.weighted, "weighted"),
        )

    def __repr__(self) -> str:
        return f"Custom({self.description!r})"

    def _shock_names(self, design: Design) -> tuple[str, ...]:
        return tuple(self.shocks)

    def _lower(self, scope: Scope) -> Iterator[Inequality]:
        if self.function is _not_saved:
            _not_saved(None)
        rows = sorted({scope.design.row(date) for date in self.dates or ()})
        yield Rule(repr(self), self.function, scope.shocks, tuple(rows), self.weighted)

    def _to_record(self) -> dict[str, Any]:
        return {key: value for key, value in super()._to_record().items() if key != "function"}

    @classmethod
    def _from_record(cls, fields: dict[str, Any]) -> Restriction:
        return cls(_not_saved, **fields)


def _not_saved(candidates: Any) -> None:
    raise ValueError(
        "A result keeps only the description of a Custom rule. Pass the rule itself, with its "
        "function."
    )
