"""A scenario's conditions and choices, resolved against a model and checked once."""

import itertools
from collections.abc import Mapping, Sequence, Set
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import linprog

from pmsvar.checks.arguments import listed, number, position, positions
from pmsvar.checks.faults import warn
from pmsvar.core.labels import UNIDENTIFIED
from pmsvar.restrictions.inequalities import Inequality
from pmsvar.scenarios.conditions import Condition, rows_of
from pmsvar.scenarios.covariance import user_root
from pmsvar.scenarios.rows import Row
from pmsvar.scenarios.window import ForecastWindow, is_dated

TREATMENTS = NONE, UNCONDITIONAL, MEAN_ONLY = "none", "unconditional", "mean_only"
GIVEN = "given"


@dataclass(frozen=True, eq=False)
class System:
    """Everything about a scenario but the parameters.

    ``driving`` (step, shock) marks the shocks that may leave their distribution. ``root`` is a
    square root of the user's covariance of the targets. ``blur`` (row, normal) adds errors of
    measurement to the rows, which the solver treats as further driving shocks.
    """

    window: ForecastWindow
    targets: tuple[Row, ...]
    ranges: tuple[Row, ...]
    weights: np.ndarray
    driving: np.ndarray
    drivers: tuple[str, ...] = ()
    uncertainty: str = NONE
    root: np.ndarray | None = None
    silent: bool = False  # non-driving shocks are zero
    kalman: bool = False
    blur: np.ndarray | None = None
    passive: tuple[int, ...] = ()  # the shocks that do not drive, apart from any `ShockPath`
    restrictions: tuple[Inequality, ...] = ()  # that revised values of the sample must keep to

    @property
    def rows(self) -> tuple[Row, ...]:
        """The targets, then the ranges."""
        return self.targets + self.ranges

    @property
    def unconditional(self) -> bool:
        """Whether it leaves the shocks as they are."""
        return not self.rows and not (self.silent and not self.driving.all())

    @property
    def on_shocks(self) -> np.ndarray:
        """Which targets are values of shocks."""
        return np.array([row.terms[0][1] >= self.window.design.n for row in self.targets], bool)

    @property
    def imposed(self) -> np.ndarray:
        """The shocks (step, shock) that the user sets, by a `ShockPath` or a background of zero."""
        imposed = ~self.driving & self.silent
        for row in itertools.compress(self.targets, self.on_shocks):
            step, column, _ = row.terms[0]
            imposed[step, column - self.window.design.n] = True
        return imposed

    @property
    def informative(self) -> bool:
        """Whether it speaks of variables. Future shocks are independent of the parameters."""
        return bool(self.ranges) or not self.on_shocks.all()

    @property
    def plain_conditioning(self) -> bool:
        """Whether it is the forecast given that the conditions hold, as by Bayes's rule."""
        return bool(self.driving.all()) and (self.uncertainty == NONE or not self.targets)

    @property
    def revises(self) -> bool:
        """Whether it is news about imputed values inside the sample, as `revision` explains."""
        return self.plain_conditioning and any(row.past for row in self.rows)

    def past_weights(self, rows: Sequence[Row]) -> np.ndarray:
        """Spread the rows' terms in the past over (row, missing value)."""
        weights = np.zeros((len(rows), len(self.window.design.holes)))
        for own, row in zip(weights, rows, strict=True):
            for at, weight in row.past:
                own[at] = weight
        return weights

    def without_conditions(self) -> "System":
        """Keep only the window."""
        return System(self.window, (), (), self.weights[:0], np.ones_like(self.driving))


def dense_weights(rows: Sequence[Row], window: ForecastWindow) -> np.ndarray:
    """Spread the rows' terms over (row, step, variables and shocks)."""
    weights = np.zeros((len(rows), window.horizon, 2 * window.design.n))
    for own, row in zip(weights, rows, strict=True):
        for step, column, weight in row.terms:
            own[step, column] += weight
    return weights


def make_system(
    window: ForecastWindow,
    named: Sequence[str],
    conditions: Sequence[Condition],
    *,
    driving: Any,
    non_driving: Any,
    uncertainty: Any,
    background: str,
    weights: Any,
    solver: str,
) -> System:
    """Translate the conditions, and refuse those that cannot all hold."""
    by_condition = [rows_of(condition, window, named) for condition in conditions]
    if isinstance(weights, Mapping | Set) or (isinstance(weights, pd.Series) and is_dated(weights)):
        raise TypeError("weights is a plain list, with a number for each condition in their order.")
    importance = [1.0] * len(conditions) if weights is None else listed(weights)
    if len(importance) != len(conditions):
        raise ValueError(f"Give one weight for each of the {len(conditions)} conditions.")
    targets, row_weights, ranges = [], [], dict[object, Row]()
    idle = []
    for condition, rows, weight in zip(conditions, by_condition, importance, strict=True):
        for row in rows:
            if row.equality:
                targets.append(row)
                row_weights.append(number(weight, "A weight", 0))
            else:
                if number(weight, "A weight") != 1:
                    idle.append(condition)
                other = ranges.setdefault((row.terms, row.past), row)
                limits = max(row.lower, other.lower), min(row.upper, other.upper)
                ranges[row.terms, row.past] = replace(row, lower=limits[0], upper=limits[1])
    if idle:
        warn(
            f"The weight of {idle[0]!r} has no effect, as limits always hold. Give it 1.",
            UserWarning,
        )

    n = window.design.n
    columns, drivers = _driving_columns(named, n, driving, non_driving)
    moving = np.tile(columns, (window.horizon, 1))
    for step, column, _ in (term for row in targets for term in row.terms):
        if column >= n:
            moving[step, column - n] = True
    root = None
    if isinstance(uncertainty, str):
        position(uncertainty, TREATMENTS, "uncertainty")
    else:
        uncertainty, root = GIVEN, user_root(uncertainty, targets, window, named)
    system = System(
        window,
        tuple(targets),
        tuple(ranges.values()),
        np.array(row_weights),
        moving,
        drivers,
        uncertainty,
        root,
        silent=position(background, ("standard_normal", "zero"), "background") == 1,
        kalman=position(solver, ("direct", "kalman"), "solver") == 1,
        passive=tuple(np.flatnonzero(~columns).tolist()),
    )
    _require_room_for_the_past(system)
    # Weights allow a compromise between targets, and a range may cut off an uncertain one.
    firm = system.targets if weights is None else ()
    for rows_together in [firm + system.ranges] if uncertainty == NONE else [firm, system.ranges]:
        _require_consistent(rows_together, window)
    return system


def _require_room_for_the_past(system: System) -> None:
    """Refuse what cannot be combined with a condition on a span that has begun."""
    if (row := next((row for row in system.rows if row.past), None)) is None:
        return
    window, begun = system.window, f"The figure of {row.label} includes values inside the sample"
    if system.uncertainty in (UNCONDITIONAL, MEAN_ONLY):
        raise ValueError(
            f"{begun}, so it takes no uncertainty={system.uncertainty!r}. Use sv.tilt on a "
            "forecast without it, or give the targets a covariance."
        )
    if system.revises and system.on_shocks.any():
        raise ValueError(
            f"{begun}, and cannot be combined with a ShockPath while all shocks drive. Name the "
            "driving shocks, or use sv.tilt on a forecast without it."
        )
    if system.revises and window.overlap:
        raise ValueError(
            f"{begun}, which were imputed with the data after the origin. Fit the model on the "
            "data up to the origin."
        )
    # The solver takes the past as given, so the future alone must be able to meet the rows.
    rows = system.targets + tuple(each for each in system.ranges if each.past)
    future = dense_weights(rows, window).reshape(len(rows), -1)
    if np.linalg.matrix_rank(
        np.hstack([system.past_weights(rows), future])
    ) > np.linalg.matrix_rank(future):
        raise ValueError(
            f"{begun}, and the other conditions already fix its values after the sample. Leave "
            "one of those free."
        )


def _driving_columns(
    named: Sequence[str], n: int, driving: Any, non_driving: Any
) -> tuple[np.ndarray, tuple[str, ...]]:
    if driving is None and non_driving is None:
        return np.ones(n, bool), ()
    if driving is not None and non_driving is not None:
        raise ValueError("Give driving or non_driving, not both: each is the other's complement.")
    if not named:
        raise ValueError(
            "Driving shocks need an identified result, and this is a reduced-form fit. Use "
            "sv.identify first, or leave out driving for a forecast conditional on observables."
        )
    choices = [*named, *[UNIDENTIFIED] * (len(named) < n)]
    chosen = positions(non_driving if driving is None else driving, choices, "driving shock")
    drivers = [j for j in range(len(choices)) if (j in chosen) != (driving is None)]
    columns = np.isin(np.minimum(np.arange(n), len(named)), drivers)
    return columns, tuple(choices[j] for j in drivers)


def _require_consistent(rows: Sequence[Row], window: ForecastWindow) -> None:
    """Name a smallest set of rows that no future can satisfy, if there is one."""
    # A figure's values in the past are free here, so only the same figure can contradict it.
    for past in {row.past for row in rows if row.past}:
        _require_consistent([replace(row, past=()) for row in rows if row.past == past], window)
    rows = [row for row in rows if not row.past]
    cells = [(step, column) for row in rows for step, column, _ in row.terms]
    if len(set(cells)) == len(cells) and all(row.lower <= row.upper for row in rows):
        return

    def possible(subset: Sequence[Row]) -> bool:
        units = np.array([row.unit(window) for row in subset])[:, None]
        A = (dense_weights(subset, window) * window.units).reshape(len(subset), -1) / units
        A = np.vstack([A, -A])[:, A.any(axis=0)]
        b = (np.array([(row.upper, -row.lower) for row in subset]) / units).T.ravel()
        real = np.isfinite(b)
        return linprog(np.zeros(A.shape[1]), A[real], b[real], bounds=(None, None)).status != 2

    if possible(rows):
        return
    culprits = list(rows)
    for row in rows:
        rest = [other for other in culprits if other is not row]
        if rest and not possible(rest):
            culprits = rest
    words = [
        f"{row.label} "
        + (f"= {row.lower:g}" if row.equality else f"from {row.lower:g} to {row.upper:g}")
        for row in culprits
    ]
    raise ValueError(
        f"Contradictory conditions: {'; '.join(words)}. Drop or change one, or pass weights= for "
        "the best compromise between targets."
    )
