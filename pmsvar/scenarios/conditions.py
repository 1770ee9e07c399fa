"""What a scenario may say of the future. Each statement reduces to linear rows."""

import dataclasses
import math
from collections.abc import Iterator, Mapping, Sequence, Set
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pmsvar.checks.arguments import listed, number, position
from pmsvar.checks.faults import warn
from pmsvar.dates.calendar import Date, plain_date
from pmsvar.restrictions.base import readable, shock_name, variable_name
from pmsvar.scenarios.rows import Row, figure_row
from pmsvar.scenarios.window import ForecastWindow, in_steps, is_dated, is_stepped, keeping_labels


@dataclass(frozen=True, repr=False)
class Condition:
    """The base of all conditions, for type annotations."""

    def __repr__(self) -> str:
        return readable(self)

    def _set(self, **checked: Any) -> None:
        vars(self).update(checked)

    def _check_limits(self) -> None:
        """Check the fields that it has among a target, limits, dates and a variable."""
        own = vars(self)
        names = ("value", "lower", "upper")
        given = {k: number(own[k], k) for k in names if own.get(k) is not None}
        if not given or ("value" in given and len(given) > 1):
            choice = "either a value, or " if "value" in own else ""
            raise ValueError(f"{type(self).__name__} needs {choice}lower, upper or both.")
        if given.get("lower", -math.inf) >= given.get("upper", math.inf):
            raise ValueError("Contradictory limits: lower must be below upper.")
        dates = {k: plain_date(own[k]) for k in ("start", "end", "date") if own.get(k) is not None}
        self._set(**given, **dates)
        if "variable" in own:
            self._set(variable=variable_name(own["variable"]))

    @property
    def _limits(self) -> tuple[float, float]:
        own = {name: value for name, value in vars(self).items() if value is not None}
        if "value" in own:
            return own["value"], own["value"]
        return own.get("lower", -math.inf), own.get("upper", math.inf)

    def _rows(self, window: ForecastWindow, shocks: Sequence[str]) -> Iterator[Row]:
        """State it as linear rows. Code outside this file calls `rows_of`."""
        raise NotImplementedError


class _Dated(dict[Any, float]):
    """A mapping that a frozen condition can hold."""

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(tuple(self.items()))


class _Stepped(_Dated):
    """One whose keys are steps, even where the data's dates are integers."""


def _free(value: Any) -> bool:
    return value is None or (pd.api.types.is_scalar(value) and bool(pd.isna(value)))


def _path_values(values: Any) -> tuple[float, ...] | _Dated:
    values = keeping_labels(values)
    shuffled = is_stepped(values) and not values.index.is_monotonic_increasing
    values = values if shuffled else in_steps(values)
    if is_dated(values):
        given = [(plain_date(when), value) for when, value in values.items() if not _free(value)]
        kind = _Stepped if shuffled else _Dated
        checked: Any = kind((when, number(value, "A path's value")) for when, value in given)
        if len(checked) < len(given):
            raise ValueError("A path names the same date twice. Give one value for each.")
    elif isinstance(values, pd.DataFrame | Set):
        raise TypeError(
            f"A path is a list, a Series or a mapping from dates, not a {type(values).__name__}. "
            "Give one variable's values, as in frame['rate']."
        )
    elif pd.api.types.is_scalar(values):
        raise TypeError(
            "A path is a list with a value for each step, or a mapping from dates; got "
            f"{values!r}. To hold a value for eight steps, write [{values!r}] * 8."
        )
    else:
        checked = tuple(math.nan if _free(v) else number(v, "A path's value") for v in values)
    if all(map(_free, checked.values() if isinstance(checked, dict) else checked)):
        raise ValueError("The path has no value, so it says nothing. Give one, or leave it out.")
    return checked


def _path_rows(name: str, column: int, values: Any, window: ForecastWindow) -> Iterator[Row]:
    """List a path's values in the order given, which is that of a covariance's rows."""
    if isinstance(values, _Stepped):
        entries = [(step - 1, value) for step, value in values.items()]
    elif isinstance(values, dict):
        entries = [(window.step(when), value) for when, value in values.items()]
    else:
        entries = [(step, value) for step, value in enumerate(values) if not _free(value)]
    if (last := max(entries)[0]) >= window.horizon:
        raise ValueError(
            f"Step {last + 1} lies outside the forecast horizon of {window.horizon}. "
            "Raise horizon, or shorten the path."
        )
    for step, value in entries:
        yield Row(f"{name} at {window.calendar.label(step)}", ((step, column, 1.0),), value, value)


@dataclass(frozen=True, repr=False)
class Path(Condition):
    """A variable follows a path.

    Parameters
    ----------
    variable : str
        A column of the data.
    values : list, dict or pandas.Series
        Values for steps 1, 2, ..., where NaN leaves a step free; or a mapping from dates. Unless
        the data have an integer index, a key below 1000 is a step. For an aggregated series, keys
        that are all quarters or years, such as ``"2026Q4"``, set its figures as `Aggregate` does.
    """

    variable: str
    values: Any

    def __post_init__(self) -> None:
        self._set(variable=variable_name(self.variable), values=_path_values(self.values))

    def _rows(self, window: ForecastWindow, shocks: Sequence[str]) -> Iterator[Row]:
        column = position(self.variable, window.design.variables, "variable")
        if (aggregation := window.design.aggregation_of(column)) is None:
            return _path_rows(self.variable, column, self.values, window)
        dated = self.values if type(self.values) is _Dated else {}
        if dated and all(window.names_a_span(aggregation, when) for when in dated):
            return (figure_row(window, aggregation, k, v, v) for k, v in dated.items())
        rows = list(_path_rows(self.variable, column, self.values, window))
        # Figures are dated by the last period of their span, or by the first, as FRED does.
        places = window.first_row + np.array([row.terms[0][0] for row in rows])
        by_first = bool(dated) and aggregation.ends(places - 1).all()
        by_first &= len(rows) > 1 or window.names_a_day(next(iter(dated), 1))
        if by_first or aggregation.ends(places).all():
            warn(
                f"{self!r} sets single periods of {self.variable!r}, and not its figures over "
                f"{aggregation.span} periods. For those use sv.Aggregate, or dates such as "
                "'2026Q4'. To set one period without this warning, use sv.Combination.",
                UserWarning,
            )
        return iter(rows)


@dataclass(frozen=True, repr=False)
class ShockPath(Condition):
    """A structural shock follows a path.

    Parameters
    ----------
    shock : str
        A named shock.
    values : list, dict or pandas.Series
        In standard deviations, given as in `Path`. At other steps the shock stays random.
    """

    shock: str
    values: Any

    def __post_init__(self) -> None:
        self._set(shock=shock_name(self.shock), values=_path_values(self.values))

    def _rows(self, window: ForecastWindow, shocks: Sequence[str]) -> Iterator[Row]:
        if not shocks:
            raise ValueError("A reduced-form fit has no structural shocks. Use sv.identify first.")
        column = window.design.n + position(self.shock, shocks, "shock")
        return _path_rows(f"{self.shock} shock", column, self.values, window)


def _window(start: Date | None, end: Date | None, window: ForecastWindow) -> range:
    first = 0 if start is None else window.step(start)
    last = window.horizon - 1 if end is None else window.step(end)
    if last < first:
        raise ValueError(f"The window ends ({end}) before it starts ({start}). Swap them.")
    return range(first, last + 1)


@dataclass(frozen=True, repr=False)
class Range(Condition):
    """A variable stays within limits at every step of a window.

    A range holds in every draw, whatever ``uncertainty`` is.

    Parameters
    ----------
    variable : str
        A column of the data.
    lower, upper : float, optional
        The limits; give at least one.
    start, end : date or step, optional
        The window; by default the whole horizon.
    """

    variable: str
    lower: float | None = None
    upper: float | None = None
    start: Any = None
    end: Any = None

    def __post_init__(self) -> None:
        self._check_limits()

    def _rows(self, window: ForecastWindow, shocks: Sequence[str]) -> Iterator[Row]:
        column = position(self.variable, window.design.variables, "variable")
        for step in _window(self.start, self.end, window):
            label = f"{self.variable} at {window.calendar.label(step)}"
            yield Row(label, ((step, column, 1.0),), *self._limits)


@dataclass(frozen=True, repr=False)
class Sum(Condition):
    """A variable's sum over a window has a value, or lies within limits.

    Parameters
    ----------
    variable : str
        A column of the data.
    value : float, optional
        The target.
    start, end : date or step, optional
        The window; by default the whole horizon.
    lower, upper : float, optional
        Limits, in place of a target.
    """

    variable: str
    value: float | None = None
    start: Any = None
    end: Any = None
    lower: float | None = dataclasses.field(default=None, kw_only=True)
    upper: float | None = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        self._check_limits()

    def _weight(self, steps: int) -> float:
        return 1.0

    def _rows(self, window: ForecastWindow, shocks: Sequence[str]) -> Iterator[Row]:
        column = position(self.variable, window.design.variables, "variable")
        steps = _window(self.start, self.end, window)
        terms = tuple((step, column, self._weight(len(steps))) for step in steps)
        span = window.calendar[steps.start : steps.stop].span()
        yield Row(f"{type(self).__name__.lower()} of {self.variable}, {span}", terms, *self._limits)


@dataclass(frozen=True, repr=False)
class Average(Sum):
    """A variable's average over a window has a value, or lies within limits.

    Parameters
    ----------
    variable, value, start, end, lower, upper
        As in `Sum`.
    """

    def _weight(self, steps: int) -> float:
        return 1 / steps


@dataclass(frozen=True, repr=False)
class Combination(Condition):
    """A weighted sum of future values has a value, or lies within limits.

    Parameters
    ----------
    weights : dict
        From pairs of a variable and a date or step, as in ``{("long", 4): 1, ("short", 4): -1}``.
    value, lower, upper
        As in `Sum`.
    """

    weights: Mapping[tuple[str, Any], float]
    value: float | None = None
    lower: float | None = dataclasses.field(default=None, kw_only=True)
    upper: float | None = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        keys = self.weights if isinstance(self.weights, Mapping) else [None]
        if not all(isinstance(key, tuple) and len(key) == 2 for key in keys):
            raise TypeError("weights maps (variable, date) to a number, as in {('rate', 4): 1}.")
        entries = [((variable_name(k[0]), plain_date(k[1])), w) for k, w in self.weights.items()]
        self._set(weights=_Dated((key, number(weight, "A weight")) for key, weight in entries))
        if len(self.weights) < len(entries):
            raise ValueError("weights names the same variable and date twice. Give it one weight.")
        self._check_limits()

    def _rows(self, window: ForecastWindow, shocks: Sequence[str]) -> Iterator[Row]:
        cells: dict[tuple[int, int], float] = {}
        for (name, when), weight in self.weights.items():
            cell = window.step(when), position(name, window.design.variables, "variable")
            cells[cell] = cells.get(cell, 0) + weight
        if not any(cells.values()):
            raise ValueError("All weights are zero, so the condition says nothing. Drop it.")
        terms = tuple((*cell, weight) for cell, weight in sorted(cells.items()) if weight)
        label = " ".join(f"{w:+g} {name} at {when}" for (name, when), w in self.weights.items())
        yield Row(label, terms, *self._limits)


@dataclass(frozen=True, repr=False)
class Aggregate(Condition):
    """The quarterly or annual figure of an aggregated series has a value, or lies within limits.

    If the span has begun, a forecast in which all shocks drive also revises the imputed values
    inside the sample. Where only some shocks drive, those values are taken as given.

    Parameters
    ----------
    variable : str
        One of the series in the model's ``aggregated``.
    date : date
        The span, such as ``"2026Q4"``, or any date in it.
    value, lower, upper
        As in `Sum`.

    Examples
    --------
    >>> sv.forecast(fit, 12, conditions=sv.Aggregate("gdp", "2026Q4", -0.5))
    """

    variable: str
    date: Any
    value: float | None = None
    lower: float | None = dataclasses.field(default=None, kw_only=True)
    upper: float | None = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        plain_date(self.date)
        self._check_limits()

    def _rows(self, window: ForecastWindow, shocks: Sequence[str]) -> Iterator[Row]:
        column = position(self.variable, window.design.variables, "variable")
        if (aggregation := window.design.aggregation_of(column)) is None:
            raise ValueError(
                f"{self.variable!r} is not among the model's aggregated series. Use sv.Average or "
                "sv.Sum."
            )
        yield figure_row(window, aggregation, self.date, *self._limits)


def condition_list(conditions: Any) -> list[Condition]:
    """Check a user's list; lists within it are flattened."""
    flat: list[Condition] = []
    for entry in () if conditions is None else listed(conditions):
        if isinstance(entry, list | tuple):
            flat += condition_list(entry)
        elif isinstance(entry, Condition):
            flat.append(entry)
        else:
            raise TypeError(
                f"{entry!r} is not a condition. Pass a list of sv.Path, sv.Average and the like."
            )
    return flat


def rows_of(condition: Condition, window: ForecastWindow, shocks: Sequence[str]) -> list[Row]:
    """Translate one condition, naming it in any error."""
    try:
        return list(condition._rows(window, shocks))
    except ValueError as error:
        raise ValueError(f"In {condition!r}: {error}") from None
