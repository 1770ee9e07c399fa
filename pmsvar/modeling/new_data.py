"""The same model on other data, as for a rolling window."""

import inspect
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from pmsvar.checks.arguments import position, quoted
from pmsvar.checks.symbolic import is_symbolic
from pmsvar.core.labels import CELL, FIGURE, SHOCK, TIME
from pmsvar.modeling.graphs.queries import set_transform, starting_values, without
from pmsvar.modeling.graphs.substitution import named_behind, substitute
from pmsvar.modeling.graphs.whitening import is_whitened
from pmsvar.modeling.records import Record
from pmsvar.modeling.registry import records
from pmsvar.results.building import coordinates

_BY_HAND = "Write a function that builds the model from a data frame, and call it on each sample."


def with_data(
    model: pm.Model, data: pd.DataFrame | Mapping[str, pd.DataFrame], **changes: Any
) -> pm.Model:
    """Build the same model on other data, such as the next window of a rolling sample.

    The new model has the same hyperpriors, likelihood and restrictions, and your deterministics
    and potentials. Whatever a prior takes from the data, it takes from the new data.

    Parameters
    ----------
    model : pymc.Model
        From `var_model` or `svar_model`. It is left as it is.
    data : pandas.DataFrame, or dict of them
        With the same columns as before. For named VARs, give a dict by name; a VAR that it leaves
        out keeps its data.
    **changes
        Other arguments of `var_model` or `svar_model` to replace, such as ``exog``, ``volatility``
        or ``restrictions``, for each VAR that gets new data. Without them, the earlier ones are
        matched to the new sample by date.

    Returns
    -------
    pymc.Model
        A new model, which shares no variable with the old one.

    Raises
    ------
    ValueError
        If a part of the model is tied to the old sample: a variable of your own over ``time``,
        other observed data, a volatility without dates, or a date that the new sample lacks.

    Examples
    --------
    >>> data = sv.datasets.load("us_monetary")
    >>> model = sv.var_model(data[:240], 12, prior=sv.Minnesota())
    >>> fits = [sv.sample(sv.with_data(model, data[k : k + 240])) for k in (12, 24)]
    """
    found = records(model)
    root, frames = model.root, _frames(found, data)
    created = {name for record in found for name in record.created}
    ours = {name: each for name, each in root.named_vars.items() if name in created}
    theirs = {name: each for name, each in root.named_vars.items() if name not in created}
    calls = [_call(each, frames.get(each.blueprint.prefix), changes) for each in found]
    after = {name: each for name, each in theirs.items() if named_behind(each, ours)}
    before = {name: each for name, each in theirs.items() if name not in after}
    _require_portable(root, found, before, after, named_behind(calls, theirs))

    new = _copy_of(root, found, before)
    counterparts = {variable: new[name] for name, variable in before.items()}
    for record, call in zip(found, calls, strict=True):
        assert record.builder is not None
        if late := [name for name in named_behind(call, ours) if ours[name] not in counterparts]:
            raise ValueError(f"The VAR's arguments depend on its own {late[0]!r}. {_BY_HAND}")
        with new:
            record.builder(**substitute(call, counterparts))
        counterparts |= {ours[k]: new[k] for k in ours if k in new.named_vars}
    counterparts |= {v: new.dim_lengths[k] for k, v in root.dim_lengths.items() if k in new.coords}
    for name, variable in after.items():
        counterparts[variable] = _carry(root, new, name, counterparts, ours)
    return new


def _frames(found: list[Record], data: Any) -> dict[str, Any]:
    """Give the new data by the prefix of their VAR."""
    if not found:
        raise ValueError("This model has no VAR. Build one with sv.var_model(data, lags).")
    names = [record.blueprint.prefix.removesuffix("::") for record in found]
    if isinstance(data, Mapping) and any(names):
        return {found[position(k, names, "VAR")].blueprint.prefix: v for k, v in data.items()}
    if len(found) > 1:
        raise ValueError(f"This model has the VARs {quoted(names)}. Give a dict of data by name.")
    return {found[0].blueprint.prefix: data}


def _call(record: Record, frame: Any, changes: Mapping[str, Any]) -> dict[str, Any]:
    """Give the arguments that build a VAR again, on a new frame if it has one."""
    assert record.builder is not None
    call, variables = dict(record.arguments), list(record.blueprint.design.variables)
    if prefix := record.blueprint.prefix:
        call["name"] = prefix.removesuffix("::")
    if frame is None:
        return call
    known = [name for name in inspect.signature(record.builder).parameters if name != "name"]
    for name in changes:
        position(name, known, "argument")
    if isinstance(frame, pd.DataFrame) and list(map(str, frame.columns)) != variables:
        raise ValueError(
            f"The new data have the columns {quoted(frame.columns)}. Give the model's "
            f"{quoted(variables)}, in that order."
        )
    volatility = call.get("volatility")
    undated = is_symbolic(volatility) or isinstance(volatility, np.ndarray | list | tuple)
    if undated and "volatility" not in changes:
        raise ValueError(
            "The model's volatility has a value for each row of the old sample, and no dates. Pass "
            "a new one as volatility=..., or build the model with a mapping from dates."
        )
    return call | {"data": frame} | dict(changes)


def _require_portable(
    model: pm.Model,
    found: list[Record],
    before: Mapping[str, Any],
    after: Mapping[str, Any],
    needed: list[str],
) -> None:
    """Refuse those of the user's variables that belong to the old sample."""
    dated = {record.blueprint.prefix + dim for record in found for dim in (TIME, CELL, FIGURE)}
    for name, variable in {**before, **after}.items():
        if name in before and dated & set(model.named_vars_to_dims.get(name) or ()):
            cause = "has a value for each date of the old sample"
        elif variable in model.observed_RVs and (name not in needed or variable.ndim):
            cause = "is observed, and its data may belong to the old sample"
        elif name in after and variable in model.basic_RVs:
            cause = "is a random variable that depends on the VAR"
        else:
            continue
        raise ValueError(f"{name!r} {cause}, so it cannot carry over to new data. {_BY_HAND}")


def _copy_of(model: pm.Model, found: list[Record], kept: Mapping[str, Any]) -> pm.Model:
    """Copy some of a model's variables, without the dimensions and transforms of its VARs."""
    part = without(model, [v for name, v in model.named_vars.items() if name not in kept])
    starts = {rv.name: start for rv, start in part.rvs_to_initial_values.items()}
    part.rvs_to_initial_values.clear()  # PyMC copies no model that has them
    used = {dim for dims in part.named_vars_to_dims.values() for dim in dims}
    for record in found:
        for dim in (*coordinates(record.blueprint.design), SHOCK):
            if (dim := record.blueprint.prefix + dim) in part.coords and dim not in used:
                del part.coords[dim], part.dim_lengths[dim]
    new = part.copy()
    for rv in new.free_RVs:
        new.set_initval(rv, starts.get(rv.name))
        if is_whitened(new, rv):
            set_transform(new, rv, None)
    return new


def _carry(
    old: pm.Model, new: pm.Model, name: str, counterparts: dict[Any, Any], ours: Mapping[str, Any]
) -> Any:
    """Add a deterministic or a potential that is computed from the VAR."""
    variable, dims = old[name], old.named_vars_to_dims.get(name)
    refusal = f"{name!r} cannot be computed on the new data"
    if lost := [k for k in named_behind(variable, ours) if ours[k] not in counterparts]:
        raise ValueError(f"{refusal}, where the model has no {lost[0]!r}. {_BY_HAND}")
    try:
        tensor = substitute(variable, counterparts)
        starting_values(new, {name: tensor})
    except (ValueError, TypeError, IndexError, AssertionError) as error:
        raise ValueError(f"{refusal}: it assumes the old sample's size. {_BY_HAND}") from error
    add = pm.Potential if variable in old.potentials else pm.Deterministic
    return add(name, tensor, model=new, dims=dims)
