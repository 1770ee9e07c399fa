"""Sampling everything but a truncation: each VAR by its route, and the rest by NUTS."""

import dataclasses
import time
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pmsvar.checks.faults import warn
from pmsvar.core.design import MISSING
from pmsvar.core.labels import CHAIN, DRAW, numbered_shocks, with_variable
from pmsvar.gibbs.recipe import Recipe
from pmsvar.identification.separation import separation_of, warn_of_inseparable
from pmsvar.likelihoods.base import FREE
from pmsvar.modeling.blueprint import Blueprint
from pmsvar.modeling.cautions import warn_of_displaced_level, warn_of_no_steady_state
from pmsvar.modeling.graphs.derived import (
    as_function,
    by_draw,
    reads_stand_ins,
    with_arrays,
    with_deterministics,
)
from pmsvar.modeling.graphs.queries import without
from pmsvar.modeling.samplers.aligning import ShockVariables
from pmsvar.modeling.samplers.collapsed import draw_exactly, draw_given, log_evidence
from pmsvar.modeling.samplers.continuation import continuation_groups
from pmsvar.modeling.samplers.gibbs import gibbs, warn_of_slow_mixing
from pmsvar.modeling.samplers.nuts import Groups, run_nuts, select, set_starts, warn_of_divergences
from pmsvar.modeling.samplers.request import Request, require_known, warn_of_unused
from pmsvar.modeling.samplers.routes import GIBBS, MARGINAL, NUTS, Route, routes_of
from pmsvar.parallel.seeds import stream
from pmsvar.parallel.threads import serial_blas
from pmsvar.results.bridge import assemble
from pmsvar.results.building import conjugate_groups, data_groups, posterior_group
from pmsvar.results.naming import add_prefix, select_var
from pmsvar.results.reading import read
from pmsvar.results.staleness import CHECKSUM

_BY_NUTS = 'Pass method="nuts" to sample everything by NUTS.'


def sample_groups(model: pm.Model, parts: list[Blueprint], request: Request, exact: bool) -> Groups:
    """Sample a model's free variables and its VARs; without ``exact``, all of it by NUTS."""
    with serial_blas():
        routes = routes_of(model, parts, exact, request.options)
    for route in routes:
        route.announce(request.options)
    rest = without(model, [variable for route in routes for variable in route.variables(model)])
    groups: Groups = {}
    if rest.free_RVs:
        with rest:
            for route in routes:
                if route.sampler == MARGINAL:
                    name = f"{route.part.prefix}marginal_likelihood"
                    pm.Potential(name, log_evidence(route.part))
        set_starts(rest, parts)
        groups = run_nuts(rest, _for_the_rest(rest, request), parts)
        warn_of_divergences(groups)
    else:
        require_known(request.options)
        warn_of_unused(request.options, f"This model is sampled without NUTS. {_BY_NUTS}")
    recipe = None
    with serial_blas():
        for route in routes:
            if route.sampler == GIBBS:
                groups, recipe = _with_gibbs(groups, model, route, request)
            elif route.sampler != NUTS:
                groups, recipe = _with_exact(groups, model, route.part, request), route.recipe
    groups = completed(groups, model, parts, request)
    for route in routes:
        if route.part.design.by_shock:
            groups = _with_aligned_shocks(groups, model, route, request)
        if not request.ctrl_c.pressed:
            _warn_of_doubts(groups, model, route)
        groups["posterior"].attrs[f"{route.part.prefix}pmsvar_route"] = str(route)
    if len(routes) == 1 and not (rest.free_RVs or (part := routes[0].part).prefix):
        if part.conjugate and not part.hyperparameters:
            closed = part.start if MISSING in part.variables else part.guide
            groups |= conjugate_groups(part.design, closed, groups["posterior"])
        groups |= continuation_groups(model, part, recipe, groups["posterior"])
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


def _with_aligned_shocks(groups: Groups, model: pm.Model, route: Route, request: Request) -> Groups:
    """Give the shocks one order and sign in all draws, and the user's variables along with them."""
    shocks = ShockVariables(model, route.part, groups["posterior"])
    if route.sampler == NUTS and not shocks.exchangeable:
        warn(
            "This model tells the shocks apart by their order or signs, and NUTS cannot move from "
            "one order or sign to another. Its draws keep those with which they began, which may "
            "be wrong whatever R-hat says. Treat all shocks alike and name them with sv.identify, "
            "or start from the right ones with initvals={'impact': ...}."
        )
    posterior = shocks.moved_within_the_model().drop_vars(shocks.stale, errors="ignore")
    wanted = [model[name] for name in shocks.stale]
    wanted = [
        each for each in wanted if request.var_names is None or each.name in request.var_names
    ]
    groups = with_derived(groups | {"posterior": posterior}, model, wanted, request)
    groups["posterior"] = shocks.relabelled(groups["posterior"])
    return groups


def _warn_of_doubts(groups: Groups, model: pm.Model, route: Route) -> None:
    """Warn of what a VAR's finished draws say against themselves."""
    part, posterior = route.part, groups["posterior"]
    if part.design.by_shock:
        whole = assemble(groups)
        one = select_var(whole, part.prefix.removesuffix("::")) if part.prefix else whole
        warn_of_inseparable(separation_of(read(one)))
    if part.design.stochastic:
        scale = by_draw(posterior, part.prefix + part.design.stochastic)
        whose = numbered_shocks(part.design.n) if scale.ndim > 3 else ["the errors"]
        warn_of_displaced_level(scale.reshape(*scale.shape[:3], -1), whose)
    if part.steady_state is not None:
        warn_of_no_steady_state(by_draw(posterior, part.prefix + "B"), part.design.lags)
    if route.sampler == GIBBS:
        names = [rv.name for rv in route.variables(model)]
        names += [part.prefix + name for name in ("Sigma", *part.design.latent)]
        warn_of_slow_mixing({k: by_draw(posterior, k) for k in names if k in posterior})


def _merge(groups: Groups, name: str, dataset: xr.Dataset) -> None:
    """Add variables to a group, in place of any with the same names."""
    if name in groups:
        old = groups[name]
        dataset = old.drop_vars(list(dataset.variables), errors="ignore").merge(dataset)
        dataset.attrs = dict(old.attrs)
    groups[name] = dataset


def _shape(groups: Groups, request: Request) -> tuple[int, int]:
    """Give the numbers of chains and draws that the posterior has so far, or should have."""
    sizes = groups.get("posterior", xr.Dataset()).sizes
    return sizes.get(CHAIN, request.chains), sizes.get(DRAW, request.draws)


def _with_draws(groups: Groups, part: Blueprint, draws: dict[str, np.ndarray]) -> Groups:
    """Add a VAR's draws, and cut the others to as many."""
    chains, length = draws["B"].shape[:2]
    flat = {name: values.reshape(-1, *values.shape[2:]) for name, values in draws.items()}
    groups = select(groups, list(range(chains)), length)
    _merge(groups, "posterior", add_prefix(posterior_group(part.design, chains, flat), part.prefix))
    return groups


def _with_exact(groups: Groups, model: pm.Model, part: Blueprint, request: Request) -> Groups:
    """Draw a conjugate VAR, once for each draw that the posterior has so far."""
    shape, rng = _shape(groups, request), stream(request.seed, f"{part.prefix}sample")
    if not (hyperparameters := part.hyperparameters):
        return _with_draws(groups, part, draw_exactly(part, shape, rng, request.ctrl_c))
    given = list(map(str, groups["posterior"].data_vars))
    names, function = as_function(model, list(hyperparameters.values()), given)
    arrays = [by_draw(groups["posterior"], name) for name in names]

    def at(chain: int, draw: int) -> dict[str, np.ndarray]:
        values = function(*(array[chain, draw] for array in arrays))
        return dict(zip(hyperparameters, values, strict=True))

    return _with_draws(groups, part, draw_given(part, at, shape, rng, request.ctrl_c))


def _with_gibbs(
    groups: Groups, model: pm.Model, route: Route, request: Request
) -> tuple[Groups, Recipe]:
    """Sample a VAR and the user's variables behind it. Also gives the tuned recipe."""
    assert route.recipe is not None and route.free is not None
    started, shape = time.perf_counter(), _shape(groups, request)
    draws, recipe, counts = gibbs(route.part, route.recipe, route.free, shape, request)
    free = draws.pop(FREE)
    shape = free.shape[0], free.shape[1]
    own = recipe.variables(free.reshape(shape[0] * shape[1], recipe.size))
    own = {name: values.reshape(*shape, *values.shape[1:]) for name, values in own.items()}
    groups = _with_draws(groups, route.part, draws)
    new = {model[name]: values for name, values in own.items() if name not in groups["posterior"]}
    groups["posterior"] = with_arrays(model, groups["posterior"], new)
    attrs = counts | {"sampling_time": time.perf_counter() - started}
    groups["posterior"].attrs = attrs | groups["posterior"].attrs
    if "sample_stats" not in groups and (recipe.size or not route.part.conjugate):
        # Programs written for NUTS look for this. A Gibbs sampler cannot diverge.
        ticks = {dim: groups["posterior"][dim] for dim in (CHAIN, DRAW)}
        stats = {"diverging": ((CHAIN, DRAW), np.zeros(shape, bool))}
        groups["sample_stats"] = xr.Dataset(stats, ticks, attrs)
    return groups, recipe
