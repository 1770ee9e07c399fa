"""Sampling everything but a truncation: exactly where possible, and by NUTS for the rest."""

import dataclasses
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pmsvar.checks.faults import warn
from pmsvar.core.design import MISSING
from pmsvar.core.labels import CHAIN, DRAW, with_variable
from pmsvar.modeling.blueprint import Blueprint
from pmsvar.modeling.graphs.derived import (
    as_function,
    by_draw,
    reads_stand_ins,
    with_deterministics,
)
from pmsvar.modeling.graphs.queries import depends_on, without
from pmsvar.modeling.samplers.collapsed import draw_exactly, draw_given, log_evidence
from pmsvar.modeling.samplers.gibbs import gibbs
from pmsvar.modeling.samplers.nuts import Groups, run_nuts, select, set_starts, warn_of_divergences
from pmsvar.modeling.samplers.request import Request, require_known, warn_of_unused
from pmsvar.parallel.seeds import stream
from pmsvar.parallel.threads import serial_blas
from pmsvar.results.bridge import smallest_ess
from pmsvar.results.building import conjugate_groups, data_groups, posterior_group
from pmsvar.results.naming import add_prefix
from pmsvar.results.staleness import CHECKSUM

_BY_NUTS = 'Pass method="nuts" to sample everything by NUTS.'


def _random(part: Blueprint) -> list[Any]:
    return [part.variables[name] for name in ("B", "Sigma", MISSING, "y") if name in part.variables]


def can_integrate(model: pm.Model, part: Blueprint) -> bool:
    """Tell whether a VAR can be left out of NUTS and drawn afterwards."""
    if not part.conjugate or (MISSING in part.variables and part.hyperparameters):
        return False
    own = _random(part)
    return not depends_on([v for v in (*model.basic_RVs, *model.potentials) if v not in own], own)


def sample_groups(model: pm.Model, parts: list[Blueprint], request: Request, exact: bool) -> Groups:
    """Sample a model's free variables and its VARs; without ``exact``, all of it by NUTS."""
    integrated = [part for part in parts if exact and can_integrate(model, part)]
    rest = without(model, [variable for part in integrated for variable in _random(part)])
    groups: Groups = {}
    if rest.free_RVs:
        with rest:
            for part in integrated:
                if part.hyperparameters:
                    pm.Potential(f"{part.prefix}marginal_likelihood", log_evidence(part))
        set_starts(rest, parts)
        groups = run_nuts(rest, _for_the_rest(rest, request), parts)
        warn_of_divergences(groups)
    else:
        require_known(request.options)
        warn_of_unused(request.options, f"This model is sampled without NUTS. {_BY_NUTS}")
    with serial_blas():
        for part in integrated:
            groups = _with_integrated(groups, model, part, request)
    groups = completed(groups, model, parts, request)
    if len(parts) == 1 and not (rest.free_RVs or parts[0].hyperparameters or parts[0].prefix):
        closed = parts[0].start if MISSING in parts[0].variables else parts[0].guide
        groups |= conjugate_groups(parts[0].design, closed, groups["posterior"])
    return groups


def _for_the_rest(rest: pm.Model, request: Request) -> Request:
    """Leave out the starting values of variables that are drawn exactly."""
    starts = request.options.get("initvals")
    if not isinstance(starts, dict):
        return request
    ours = {k: v for k, v in starts.items() if getattr(k, "name", k) in rest.named_vars}
    if len(ours) < len(starts):
        others = ", ".join(repr(getattr(k, "name", k)) for k in starts if k not in ours)
        warn(
            f"sv.sample made no use of initvals for {others}, which NUTS does not draw.",
            UserWarning,
        )
    return dataclasses.replace(request, options=request.options | {"initvals": ours})


def completed(groups: Groups, model: pm.Model, parts: list[Blueprint], request: Request) -> Groups:
    """Add what a result needs to stand alone: each VAR's data, its prior and all its variables."""
    groups = dict(groups)
    for part in parts:
        for name, dataset in data_groups(part.design).items():
            _merge(groups, name, add_prefix(dataset, part.prefix))
        constants = groups["constant_data"]
        groups["constant_data"] = constants.drop_vars(part.prefix + CHECKSUM, errors="ignore")
        groups["posterior"].attrs[f"{part.prefix}pmsvar_prior"] = part.describe()
    ours = [variable for part in parts for variable in part.variables.values()]
    return with_derived(groups, model, [v for v in model.deterministics if v in ours], request)


def with_derived(groups: Groups, model: pm.Model, wanted: list[Any], request: Request) -> Groups:
    """Add those deterministics that the posterior lacks, or that PyMC took from stand-ins."""
    stale = [variable.name for variable in wanted if reads_stand_ins(model, variable)]
    posterior = groups["posterior"].drop_vars(stale, errors="ignore")
    late = [variable for variable in wanted if variable.name not in posterior]
    posterior = with_deterministics(model, posterior, late, request.seed, request.ctrl_c)
    groups = select(groups, list(range(posterior.sizes[CHAIN])), posterior.sizes[DRAW])
    groups["posterior"] = posterior.assign_coords({CHAIN: groups["posterior"][CHAIN]})
    return {name: with_variable(dataset) for name, dataset in groups.items()}


def _merge(groups: Groups, name: str, dataset: xr.Dataset) -> None:
    """Add variables to a group, in place of any with the same names."""
    if name in groups:
        old = groups[name]
        dataset = old.drop_vars(list(dataset.variables), errors="ignore").merge(dataset)
        dataset.attrs = dict(old.attrs)
    groups[name] = dataset


def _with_integrated(groups: Groups, model: pm.Model, part: Blueprint, request: Request) -> Groups:
    """Draw a conjugate VAR, once for each draw that the posterior has so far."""
    drawn = groups.get("posterior", xr.Dataset())
    shape = drawn.sizes.get(CHAIN, request.chains), drawn.sizes.get(DRAW, request.draws)
    rng = stream(request.seed, f"{part.prefix}sample")
    if MISSING in part.variables:
        draws = gibbs(part, shape, request)
    elif hyperparameters := part.hyperparameters:
        given = list(map(str, drawn.data_vars))
        names, function = as_function(model, list(hyperparameters.values()), given)
        arrays = [by_draw(drawn, name) for name in names]

        def at(chain: int, draw: int) -> dict[str, np.ndarray]:
            values = function(*(array[chain, draw] for array in arrays))
            return dict(zip(hyperparameters, values, strict=True))

        draws = draw_given(part, at, shape, rng, request.ctrl_c)
    else:
        draws = draw_exactly(part, shape, rng, request.ctrl_c)
    chains, length = draws["B"].shape[:2]
    flat = {name: values.reshape(-1, *values.shape[2:]) for name, values in draws.items()}
    posterior, size = posterior_group(part.design, chains, flat), chains * length
    judged = MISSING in draws and size >= 400 and not request.ctrl_c.pressed
    if judged and (worth := smallest_ess(posterior)) < min(100, size / 20):
        warn(
            f"The Gibbs sampler for the missing values mixes slowly: its least effective size is "
            f"{worth:.0f}. Raise draws and tune, or use a tighter prior."
        )
    groups = select(groups, list(range(chains)), length)
    _merge(groups, "posterior", add_prefix(posterior, part.prefix))
    return groups
