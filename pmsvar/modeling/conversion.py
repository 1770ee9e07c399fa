"""Giving draws the form that ``pm.sample`` would, whichever sampler made them."""

import contextlib
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.backends.arviz import find_constants, find_observations
from pymc.backends.base import MultiTrace
from pymc.backends.ndarray import NDArray

from pmsvar.checks.arguments import listed, position, quoted
from pmsvar.checks.faults import warn
from pmsvar.core.labels import CHAIN, DRAW, ORIGIN, VARIABLE, with_variable
from pmsvar.modeling.graphs.derived import by_draw, with_deterministics
from pmsvar.modeling.graphs.queries import in_sampling_coordinates, without
from pmsvar.modeling.registry import blueprints
from pmsvar.modeling.samplers.nuts import Groups
from pmsvar.modeling.samplers.request import Request, warn_of_unused
from pmsvar.results.alignment import in_model_order
from pmsvar.results.bridge import assemble, groups_of
from pmsvar.results.building import coordinates
from pmsvar.results.rotations import BASE, with_rotation_base
from pmsvar.results.staleness import CHECKSUM


@dataclass(frozen=True)
class Conversion:
    """The ``idata_kwargs`` of `sample`. PyMC would apply them only to what NUTS has drawn."""

    log_likelihood: Any = False
    log_prior: Any = False
    include_transformed: bool = False
    coords: Mapping[str, Any] = field(default_factory=dict)
    dims: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def read(cls, model: pm.Model, given: Mapping[str, Any]) -> "Conversion":
        """Check them before any time is spent on sampling."""
        known = [each.name for each in fields(cls)]
        warn_of_unused(dict(given), f"Of idata_kwargs it reads {quoted(known)}.", known)
        self = cls(**{k: v for k, v in given.items() if k in known and v is not None})
        for asked, variables, kind in [
            (self.log_likelihood, model.observed_RVs, "observed variable"),
            (self.log_prior, model.free_RVs, "free variable"),
        ]:
            for name in _names(asked) or ():
                position(name, [each.name for each in variables], kind)
        return self


def _names(asked: Any) -> list[str] | None:
    """Read True, for all variables, or a list of some."""
    return list(listed(asked)) if asked and asked is not True else None


def with_data_groups(groups: Groups, model: pm.Model) -> Groups:
    """Add the user's own data, which only PyMC's samplers record."""
    groups = dict(groups)
    found = {"constant_data": find_constants(model), "observed_data": find_observations(model)}
    for group, arrays in found.items():
        for name, values in arrays.items():
            dataset = groups.get(group, xr.Dataset())
            if name in dataset or name.rpartition("::")[2] == CHECKSUM:
                continue
            named = model.named_vars_to_dims.get(name) or [None] * np.ndim(values)
            dims = [dim or f"{name}_dim_{k}" for k, dim in enumerate(named)]
            ticks = {
                dim: np.array(model.coords.get(dim) or range(size))
                for dim, size in zip(dims, np.shape(values), strict=True)
                if dim not in dataset.coords
            }
            dataset = dataset.assign({name: (dims, values)})
            groups[group] = dataset.assign_coords({k: v for k, v in ticks.items() if v.ndim == 1})
    return groups


def with_extras(
    groups: Groups, model: pm.Model, asked: Conversion, request: Request
) -> tuple[Groups, list[str]]:
    """Add log densities and transformed variables, and name any that an interrupt left out."""
    groups = dict(groups)
    if BASE in model.named_vars and (
        asked.include_transformed or BASE in (request.var_names or ())
    ):
        groups["posterior"] = with_rotation_base(groups["posterior"])
    lacking = [k for k in ("log_likelihood", "log_prior", "include_transformed") if vars(asked)[k]]
    with contextlib.suppress(KeyboardInterrupt):
        while lacking and not request.ctrl_c.pressed:
            if (name := lacking[0]) == "include_transformed":
                groups["posterior"] = _with_transformed(groups["posterior"], model, request)
            else:
                groups[name] = _log_density(groups["posterior"], model, name, vars(asked)[name])
            del lacking[0]
    return groups, [name.replace("include_transformed", "transformed_values") for name in lacking]


def _log_density(posterior: xr.Dataset, model: pm.Model, group: str, asked: Any) -> xr.Dataset:
    plain, idata = without(model, []), assemble({"posterior": posterior})
    plain.rvs_to_initial_values.clear()  # PyMC copies the model, and copies none that has them
    compute = pm.stats.compute_log_prior if group == "log_prior" else pm.compute_log_likelihood
    compute(idata, model=plain, var_names=_names(asked), progressbar=False)
    return groups_of(idata)[group]


def _with_transformed(posterior: xr.Dataset, model: pm.Model, request: Request) -> xr.Dataset:
    wanted = [
        in_sampling_coordinates(model, rv).copy(name=model.rvs_to_values[rv].name)
        for rv in model.free_RVs
        if model.rvs_to_transforms[rv] is not None
    ]
    own = in_model_order(posterior)
    extended = with_deterministics(model, own, wanted, request.seed, request.ctrl_c)
    if extended.sizes[DRAW] < posterior.sizes[DRAW]:
        raise KeyboardInterrupt
    return extended.assign(posterior.data_vars)


def relabelled(groups: Groups, model: pm.Model, asked: Conversion) -> Groups:
    """Give variables the user's ``dims``, and dimensions the user's ``coords``."""
    if not (asked.dims or asked.coords):
        return groups
    new = {name: _relabelled(dataset, model, asked) for name, dataset in groups.items()}
    present = {key for dataset in new.values() for key in (*dataset.data_vars, *dataset.dims)}
    if idle := [key for key in (*asked.dims, *asked.coords) if key not in present]:
        warn(
            f"sv.sample made no use of {quoted(idle)} in idata_kwargs: the result has no such "
            "variable or dimension.",
            UserWarning,
        )
    for part in blueprints(model):
        ours = [part.prefix + name for name in (*part.variables, *coordinates(part.design))]
        pairs = [(k, old, new[g]) for g, old in groups.items() for k in ours if k in old.variables]
        if changed := {k for k, old, now in pairs if k not in now or not _same(old[k], now[k])}:
            warn(
                f"idata_kwargs relabels {quoted(sorted(changed))}, so pmsvar's functions may not "
                "read this result. Change the names and dates in the data instead.",
                UserWarning,
            )
    return new


def _same(old: xr.DataArray, new: xr.DataArray) -> bool:
    return old.variable.equals(new.variable)


def _relabelled(dataset: xr.Dataset, model: pm.Model, asked: Conversion) -> xr.Dataset:
    dataset = dataset.drop_vars(VARIABLE) if VARIABLE in dataset.coords else dataset
    before = set(dataset.dims)
    for name, dims in asked.dims.items():
        if name in dataset:
            old = dataset[name].variable
            own = [dim for dim in old.dims if dim not in (CHAIN, DRAW)]
            names = {dim: new for dim, new in zip(own, listed(dims), strict=False) if new}
            dataset = dataset.assign({name: ([names.get(d, d) for d in old.dims], old.values)})
    used = {dim for array in dataset.data_vars.values() for dim in array.dims}
    dataset = dataset.drop_dims(before - used, errors="ignore")
    ticks = {dim: model.coords.get(dim) or range(dataset.sizes[dim]) for dim in used - before}
    ticks |= {dim: labels for dim, labels in asked.coords.items() if dim in used}
    return with_variable(dataset.assign_coords({k: np.asarray(v) for k, v in ticks.items()}))


def only(groups: Groups, names: Collection[str]) -> Groups:
    """Keep some variables of the posterior and of its warm-up."""
    names = [*names, *(str(k) for k in groups["posterior"] if str(k).rpartition("::")[2] == ORIGIN)]
    return groups | {
        group: groups[group][[name for name in groups[group] if name in names]]
        for group in ("posterior", "warmup_posterior")
        if group in groups
    }


def as_trace(groups: Groups, model: pm.Model) -> MultiTrace:
    """Put the draws in PyMC's older container."""
    posterior, stats = in_model_order(groups["posterior"]), groups.get("sample_stats", xr.Dataset())
    named = {each.name: each for each in model.value_vars} | dict(model.named_vars)
    draws = {str(name): by_draw(posterior, str(name)) for name in posterior}
    stats = stats[[name for name in stats if stats[name].dims == (CHAIN, DRAW)]]
    traces = []
    for chain in range(posterior.sizes[CHAIN]):
        trace = NDArray(
            model=model,
            vars=[named[name] for name in draws],
            fn=tuple,  # nothing more is recorded, so PyMC need compile no function
            var_shapes={name: values.shape[2:] for name, values in draws.items()},
            var_dtypes={name: values.dtype for name, values in draws.items()},
        )
        trace.setup(posterior.sizes[DRAW], chain, [{name: stats[name].dtype for name in stats}])
        trace.samples = {name: values[chain] for name, values in draws.items()}
        trace._stats = [{name: stats[name].values[chain] for name in stats}]  # noqa: SLF001
        trace.draw_idx = posterior.sizes[DRAW]
        traces.append(trace)
    return MultiTrace(traces)
