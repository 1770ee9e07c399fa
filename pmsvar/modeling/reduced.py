"""Sampling everything but a truncation: exactly where possible, and by NUTS for the rest."""

import importlib.util
import inspect
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pmsvar.identification.execution import Effort, in_order, progress
from pmsvar.kernels.threads import serial_blas
from pmsvar.modeling.blueprint import Blueprint
from pmsvar.modeling.collapsed import draw_given, log_evidence
from pmsvar.modeling.graphs import depends_on, without
from pmsvar.modeling.missing import gibbs_chain
from pmsvar.results.bridge import groups_of, smallest_ess
from pmsvar.results.building import conjugate_groups, data_groups, posterior_group
from pmsvar.results.faults import warn
from pmsvar.results.labels import CHAIN, DRAW, with_variable
from pmsvar.results.naming import add_prefix
from pmsvar.tables.arguments import position, stream, whole_number
from pmsvar.tables.design import MISSING, SCALE

Groups = dict[str, xr.Dataset]


def _random(part: Blueprint) -> list[Any]:
    return [part.variables[name] for name in ("B", "Sigma", MISSING, "y") if name in part.variables]


def _can_integrate(model: pm.Model, part: Blueprint) -> bool:
    """Tell whether a VAR can be left out of NUTS and drawn afterwards."""
    if not part.conjugate or (MISSING in part.variables and part.hyperparameters):
        return False
    own = _random(part)
    return not depends_on([v for v in (*model.basic_RVs, *model.potentials) if v not in own], own)


def sample_groups(
    model: pm.Model,
    parts: Sequence[Blueprint],
    shape: tuple[int, int],
    seed: int,
    exact: bool,
    options: dict[str, Any],
) -> Groups:
    """Sample a model of ``shape`` (chains, draws); without ``exact``, all of it by NUTS."""
    integrated = [part for part in parts if exact and _can_integrate(model, part)]
    rest = without(model, [variable for part in integrated for variable in _random(part)])
    with rest:
        for part in integrated:
            if part.hyperparameters:
                pm.Potential(f"{part.prefix}marginal_likelihood", log_evidence(part))
            for name, tensor in part.prior._hyperparameters.items():
                pm.Deterministic(_helper(part, name), tensor)

    groups: Groups = {}
    if rest.free_RVs:
        for part in parts:
            for rv, start in part.starts.items():
                if rv in rest.free_RVs and rest.rvs_to_initial_values[rv] is None:
                    rest.set_initval(rv, start)
        groups = _nuts(rest, shape, seed, options)
    else:
        known = [*inspect.signature(pm.sample).parameters, "target_accept", "nuts"]
        for name in options:
            position(name, known, "argument")

    with serial_blas():
        for part in integrated:
            _draw_integrated(groups, part, shape, seed, options)
    for part in parts:
        for name, dataset in data_groups(part.design).items():
            _merge(groups, name, add_prefix(dataset, part.prefix))
        groups["posterior"].attrs[f"{part.prefix}pmsvar_prior"] = part.describe()
    late = [each.name for each in model.deterministics if each.name not in groups["posterior"]]
    if late and "var_names" not in options:
        draws = groups["posterior"]
        computed = pm.compute_deterministics(draws, var_names=late, model=model, progressbar=False)
        _merge(groups, "posterior", computed)
    if set(groups["posterior"].data_vars) - {MISSING} == {"B", "Sigma"} and not rest.free_RVs:
        closed = parts[0].start if MISSING in parts[0].variables else parts[0].guide
        groups |= conjugate_groups(parts[0].design, closed, groups["posterior"])
    return {name: with_variable(dataset) for name, dataset in groups.items()}


def _helper(part: Blueprint, name: str) -> str:
    return f"{part.prefix}hyperparameter_{name}"


def _merge(groups: Groups, name: str, dataset: xr.Dataset) -> None:
    """Add variables to a group, in place of any with the same names."""
    if name in groups:
        old = groups[name]
        dataset = old.drop_vars(list(dataset.variables), errors="ignore").merge(dataset)
        dataset.attrs = dict(old.attrs)
    groups[name] = dataset


def _nuts(model: pm.Model, shape: tuple[int, int], seed: int, options: dict[str, Any]) -> Groups:
    options = dict(options)
    if isinstance(options.get("initvals"), dict):  # nutpie reads them only from the model
        for key, value in options.pop("initvals").items():
            model.set_initval(model[key] if isinstance(key, str) else key, value)
    pymc_only = {"step", "init", "initvals", "idata_kwargs", "callback", "trace"} & set(options)
    if importlib.util.find_spec("nutpie") and not pymc_only and not model.discrete_value_vars:
        options.setdefault("nuts_sampler", "nutpie")
    options.setdefault("jitter_max_retries", 500)
    with serial_blas(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*is faster on contiguous arrays")
        idata = pm.sample(shape[1], chains=shape[0], random_seed=seed, model=model, **options)
    groups = groups_of(idata)
    # nutpie under PyMC 5 also returns the warm-up and the transformed variables, and loses dates.
    if options.get("discard_tuned_samples", True):
        groups = {name: each for name, each in groups.items() if not name.startswith("warmup_")}
    transformed = {v.name for v in model.value_vars} - set(model.named_vars)
    posterior = groups["posterior"].drop_vars(transformed, errors="ignore")
    used = {dim for array in posterior.data_vars.values() for dim in array.dims}
    posterior = posterior.drop_dims(set(posterior.dims) - used)
    ticks = {dim: np.array(model.coords[dim]) for dim in used if model.coords.get(dim) is not None}
    groups["posterior"] = posterior.assign_coords({k: v for k, v in ticks.items() if v.ndim == 1})
    diverging = groups.get("sample_stats", xr.Dataset()).get("diverging")
    if diverging is not None and diverging.mean() > 0.02:
        warn(
            f"{float(diverging.mean()):.0%} of the NUTS transitions diverged, so the draws may be "
            "biased. Raise target_accept, or tighten the priors."
        )
    return groups


def _draw_integrated(
    groups: Groups, part: Blueprint, shape: tuple[int, int], seed: int, options: dict[str, Any]
) -> None:
    chains, size = shape[0], shape[0] * shape[1]
    if MISSING in part.variables:
        draws = _gibbs(part, shape, seed, options)
    else:
        values = {}
        for name in part.hyperparameters:
            key = part.prefix + SCALE if name == SCALE else _helper(part, name)
            if key not in groups["posterior"]:
                raise ValueError("A hierarchical prior needs all its variables. Drop var_names.")
            array = groups["posterior"][key].transpose(CHAIN, DRAW, ...).values
            values[name] = array.reshape(size, *array.shape[2:])
            if name != SCALE:
                groups["posterior"] = groups["posterior"].drop_vars(key)
        draws = draw_given(part, values, size, stream(seed, f"{part.prefix}sample"))
    posterior = posterior_group(part.design, chains, draws)
    if (
        MISSING in draws
        and size >= 400
        and (worth := smallest_ess(posterior)) < min(100, size / 20)
    ):
        warn(
            f"The Gibbs sampler for the missing values mixes slowly: its least effective size is "
            f"{worth:.0f}. Raise draws and tune, or use a tighter prior."
        )
    _merge(groups, "posterior", add_prefix(posterior, part.prefix))


def _gibbs(
    part: Blueprint, shape: tuple[int, int], seed: int, options: dict[str, Any]
) -> dict[str, np.ndarray]:
    chains, draws = shape
    tune = whole_number(options.get("tune", 500), "tune", 0)
    runs = []
    with (
        progress("Gibbs sampling", chains, bool(options.get("progressbar", True))) as show,
        in_order(
            lambda chain: gibbs_chain(
                part, draws, tune, stream(seed, f"{part.prefix}gibbs", chain)
            ),
            range(chains),
            Effort(cores=options.get("cores")),
        ) as finished,
    ):
        for run in finished:
            runs.append(run)
            show(len(runs), "chains")
    return {name: np.concatenate([run[name] for run in runs]) for name in runs[0]}
