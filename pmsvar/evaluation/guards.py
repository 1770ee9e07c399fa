"""Checks that the model which `build` returned is one of the sample that it was given."""

from typing import Any

import numpy as np
import pymc as pm

from pmsvar.checks.arguments import quoted
from pmsvar.core.design import Design
from pmsvar.evaluation.schedule import Schedule
from pmsvar.modeling.blueprint import Blueprint
from pmsvar.modeling.registry import blueprints

# Two values are the same within these shares of their series' spread and of their own size.
_OF_SPREAD, _OF_SIZE = 1e-6, 1e-12
_USE_THE_FRAME = "Build the model from the frame that build receives, and not from the whole data."


def blueprint_of(model: Any) -> Blueprint:
    """Find the one VAR in what `build` returned."""
    if not isinstance(model, pm.Model) and not hasattr(model, "named_vars"):
        raise TypeError(
            f"build returned {type(model).__name__}, not a model. End it with `return "
            "sv.var_model(frame, lags)`, and leave the sampling to backtest."
        )
    if len(found := blueprints(model)) != 1:
        raise ValueError(
            f"build returned a model with {len(found)} VARs. Give it exactly one, from "
            "sv.var_model or sv.svar_model."
        )
    return found[0]


def differ(given: np.ndarray, used: np.ndarray) -> np.ndarray:
    """Mark the dates at which two series both have a value, and not the same one."""
    if not (both := ~np.isnan(given + used)).any():
        return both
    return np.abs(given - used) > _OF_SPREAD * given[both].std() + _OF_SIZE * np.abs(given)


def observed(design: Design) -> np.ndarray:
    """Give the data that a model has seen, with the presample and any figures in their rows."""
    values = design.values
    for each in design.aggregations:
        values[each.rows, each.column] = each.figures
    return values


def require_sample(design: Design, schedule: Schedule, origin: int) -> None:
    """Refuse a model that has other dates, or other values, than the sample of an origin."""
    calendar, own = schedule.calendar, design.calendar
    if own.frequency != calendar.frequency:
        raise ValueError(
            f"build returned a model of the frequency {own.frequency!r}, and data has "
            f"{calendar.frequency!r}. Keep the frame's index, and convert data before the backtest."
        )
    if (excess := own.ordinals[-1] - calendar.ordinals[origin]) != 0:
        remedy = f"It has seen the future. {_USE_THE_FRAME}"
        if excess < 0:
            remedy = (
                "Keep the last rows of the frame that build receives. For values that were not yet "
                'published, leave NaN in them and pass missing="impute".'
            )
        raise ValueError(
            f"build returned a model whose sample ends in {own.label(len(own) - 1)}, and not at "
            f"the origin. {remedy}"
        )
    seen = observed(design)
    if (first := origin + 1 - len(seen)) < schedule.first_row(origin):
        raise ValueError(
            f"build returned a model whose data start in {calendar.label(first)}, before the frame "
            f"that it was given. {_USE_THE_FRAME}"
        )
    if unknown := [name for name in design.variables if name not in schedule.names]:
        raise ValueError(
            f"build returned a model of {quoted(unknown)}, which data does not have, so there are "
            "no outcomes to score. Make and name the columns before the backtest."
        )
    given = schedule.values(design.variables)[first : origin + 1]
    for name, theirs, ours in zip(design.variables, seen.T, given.T, strict=True):
        if (changed := differ(ours, theirs)).any() or np.isnan(ours + theirs).all():
            row = int(changed.argmax())
            raise ValueError(
                f"build changed the column {name!r}: in {calendar.label(first + row)} data has "
                f"{ours[row]:.8g} and the model has {theirs[row]:.8g}. Its forecasts would not be "
                "in the units of the outcomes. Transform data before the backtest. build may "
                "select columns, drop early rows, blank values and fill holes."
            )
