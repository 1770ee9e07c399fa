"""A user's own expressions of a VAR's variables, evaluated on the data that were observed."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.basic import clone_get_equiv
from pytensor.graph.traversal import ancestors

from pmsvar.core.design import MISSING
from pmsvar.core.labels import CHAIN, DRAW
from pmsvar.modeling.graphs.queries import IN_PYTHON, starting_values, uncompiled
from pmsvar.modeling.registry import blueprints
from pmsvar.parallel.interrupts import Interruption


def as_graph(
    model: pm.Model,
    tensors: Sequence[Any],
    given: Collection[str],
    fill: Mapping[str, np.ndarray] | None = None,
) -> tuple[dict[str, Any], list[Any]]:
    """Write tensors in terms of inputs for the ``given`` variables, and give the inputs in use.

    Left to itself, PyTensor would simulate an observed variable. Here each has its data, and a
    VAR's data are completed by the missing values, or by ``fill`` in their place.
    """
    inputs = {model[name]: model[name].type() for name in given if name in model.named_vars}
    known = {rv: pt.as_tensor(model.rvs_to_values[rv]) for rv in model.observed_RVs}
    for part in blueprints(model):
        if MISSING in part.variables and (missing := part.variables[MISSING]) in inputs:
            values = inputs[missing] if fill is None else fill[missing.name]
            completed = part.design.regression(slice(None), values, pt)
            pairs = zip((part.variables["X"], part.variables["y"]), completed, strict=True)
            known |= {variable: pt.as_tensor(value) for variable, value in pairs}
    copies = known | inputs
    copies = clone_get_equiv(list(copies), list(tensors), False, False, dict(copies))
    outputs = [copies[tensor] for tensor in tensors]
    reached = set(ancestors(outputs))
    used = {variable.name: value for variable, value in inputs.items() if value in reached}
    return used, outputs


def as_function(
    model: pm.Model,
    tensors: Sequence[Any],
    given: Collection[str],
    seed: int = 0,
    fill: Mapping[str, np.ndarray] | None = None,
) -> tuple[list[str], Callable[..., Any]]:
    """Make a function of that graph, and name the variables that it takes."""
    used, outputs = as_graph(model, tensors, given, fill)
    function = pm.compile(list(used.values()), outputs, random_seed=seed, mode=IN_PYTHON)
    return list(used), function


def by_draw(posterior: xr.Dataset, name: str) -> np.ndarray:
    """Take a variable with chains and draws as its first axes."""
    return np.asarray(posterior[name].transpose(CHAIN, DRAW, ...).values)


@uncompiled()
def with_deterministics(
    model: pm.Model, posterior: xr.Dataset, wanted: Sequence[Any], seed: int, ctrl_c: Interruption
) -> xr.Dataset:
    """Add deterministics to a posterior; after an interrupt, to as many draws as there is time."""
    if not wanted:
        return posterior
    names, function = as_function(model, wanted, list(map(str, posterior.data_vars)), seed)
    arguments, chains = [by_draw(posterior, name) for name in names], posterior.sizes[CHAIN]
    columns: list[np.ndarray] = []

    def compute(draw: int) -> None:
        for chain in range(chains):
            values = function(*(each[chain, draw] for each in arguments))
            if not columns:
                shape = chains, posterior.sizes[DRAW]
                columns.extend([np.empty((*shape, *v.shape), v.dtype) for v in values])
            for column, value in zip(columns, values, strict=True):
                column[chain, draw] = value

    done = ctrl_c.repeat(compute, posterior.sizes[DRAW])
    arrays = {each: column[:, :done] for each, column in zip(wanted, columns, strict=True)}
    return with_arrays(model, posterior.isel({DRAW: slice(done)}), arrays)


def dims_of(model: pm.Model, variable: Any) -> list[str]:
    """Name a variable's dimensions as ``pm.sample`` would."""
    named = model.named_vars_to_dims.get(variable.name) or [None] * variable.ndim
    return [dim or f"{variable.name}_dim_{k}" for k, dim in enumerate(named)]


def with_arrays(
    model: pm.Model, posterior: xr.Dataset, arrays: Mapping[Any, np.ndarray]
) -> xr.Dataset:
    """Add the draws of some of a model's variables, with their labels."""
    for variable, column in arrays.items():
        dims = dims_of(model, variable)
        ticks = {
            dim: np.arange(size) if model.coords.get(dim) is None else np.array(model.coords[dim])
            for dim, size in zip(dims, column.shape[2:], strict=True)
            if dim not in posterior.coords
        }
        posterior = posterior.assign({variable.name: ((CHAIN, DRAW, *dims), column)})
        posterior = posterior.assign_coords({k: v for k, v in ticks.items() if v.ndim == 1})
    return posterior


def reads_stand_ins(model: pm.Model, tensor: Any) -> bool:
    """Tell whether a tensor is computed from X or y of a VAR that has missing values."""
    holed = [part.variables for part in blueprints(model) if MISSING in part.variables]
    data = {found[name] for found in holed for name in ("X", "y")}
    return not data.isdisjoint(ancestors([tensor], blockers=model.basic_RVs))


def require_no_stand_ins(model: pm.Model) -> None:
    """Refuse a density of the user's that would take stand-ins for missing values as data."""
    ours = [part.variables["y"] for part in blueprints(model)]
    holes = [part.variables[MISSING] for part in blueprints(model) if MISSING in part.variables]
    for term in (*model.basic_RVs, *model.potentials):
        tensors = [term] if term in model.potentials else term.owner.inputs
        tensors = [each for each in tensors if term not in ours and reads_stand_ins(model, each)]
        if not tensors:
            continue
        # Only the complete columns or dates may be in use, so move the missing values and see.
        start = starting_values(model, {rv.name: rv for rv in model.free_RVs})
        moved = {rv.name: 1.1 * start[rv.name] + 1 for rv in holes}
        first, second = (
            function(*(start[name] for name in names))
            for names, function in (
                as_function(model, tensors, list(start), fill=fill) for fill in (start, moved)
            )
        )
        if not all(
            np.array_equal(a, b, equal_nan=True) for a, b in zip(first, second, strict=True)
        ):
            raise ValueError(
                f"{term.name!r} is computed from X or y where the data are missing, and there the "
                f"model holds only stand-ins. Use complete dates or columns, or write it in terms "
                f"of the variable {MISSING!r}."
            )
