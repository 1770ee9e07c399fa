"""NUTS within soft walls, with dispersed starts and jumps so that it finds every region.

Only PyMC's own sampler can take a jump between transitions, and it is much slower than nutpie. So
nutpie goes first, and its draws jump once afterwards. If the chains had the right distribution,
they still have. If the jumps move it, the model is sampled again with jumps as it goes.
"""

import dataclasses
import math
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.gradient import NullTypeGradError

from pmsvar.checks.faults import warn
from pmsvar.core.labels import CHAIN, DRAW
from pmsvar.modeling.blueprint import Blueprint, Truncation
from pmsvar.modeling.graphs.derived import as_function, by_draw
from pmsvar.modeling.graphs.queries import (
    depends_on,
    in_sampling_coordinates,
    random_parents,
    random_position,
    without,
)
from pmsvar.modeling.registry import blueprints
from pmsvar.modeling.samplers.jumps import JUMPED, Jump, JumpStep, RotationJump, of_point
from pmsvar.modeling.samplers.modes import ModeJump
from pmsvar.modeling.samplers.nuts import (
    Groups,
    run_nuts,
    sampler_for,
    set_starts,
    warn_of_divergences,
)
from pmsvar.modeling.samplers.reduced import completed
from pmsvar.modeling.samplers.request import NUTS_ARGUMENTS, Request, warn_of_unused
from pmsvar.parallel.seeds import stream
from pmsvar.parallel.threads import serial_blas
from pmsvar.results.bridge import smallest_ess

Starts = list[dict[Any, np.ndarray]]

# Walls bend the trajectories, which therefore need shorter steps than PyMC's default gives.
_TARGET_ACCEPT = 0.9
# Below this rate a usual run has too few jumps to come upon a region of a few percent.
_FEWEST_JUMPS = 0.02
# The search for modes keeps dense Hessians, and beyond this size its proposals all fail.
_LARGEST_BLOCK = 150
# A shift of this many standard errors is not chance, even in the largest of a few hundred.
_SIGNIFICANT = 4.5
# The walls' log density ten widths outside, where the posterior has no mass left.
_CLIFF = -50


def sample_relaxed(
    model: pm.Model, part: Blueprint, truncation: Truncation, request: Request
) -> Groups:
    """Sample the model with soft walls in place of the restrictions."""
    options = {name: value for name, value in request.options.items() if value is not None}
    if "step" not in options and "target_accept" not in options.get("nuts", {}):
        options = {"target_accept": _TARGET_ACCEPT} | options
    request = dataclasses.replace(request, options=options)
    relaxed = _within(model, truncation, truncation.relaxed)
    with serial_blas():
        jump, starts, complete = _plan_jumps(relaxed, part, truncation, request)
        groups, stuck = None, False
        if jump is None or sampler_for(relaxed, options) != "pymc":
            groups = _without_jumps(model, truncation, starts, request)
            if jump is not None:
                groups, stuck = _refreshed(groups, relaxed, jump, part, request)
        if jump is not None and (groups is None or (stuck and _leaves_sampler_open(options))):
            again = _with_jumps(relaxed, jump, starts, request)
            try:
                groups, stuck = run_nuts(relaxed, again, blueprints(model)), False
            except KeyboardInterrupt:
                if groups is None:
                    raise
    assert groups is not None
    warn_of_divergences(groups)
    _warn_of_regions(groups, truncation, complete, stuck, request.ctrl_c.pressed)
    return completed(groups, model, blueprints(model), request)


def _within(model: pm.Model, truncation: Truncation, walls: Any) -> pm.Model:
    with without(model, truncation.potentials) as relaxed:
        pm.Potential("restrictions", walls)
    set_starts(relaxed, blueprints(model))
    return relaxed


def _without_jumps(
    model: pm.Model, truncation: Truncation, starts: Starts, request: Request
) -> Groups:
    """Run NUTS alone, each chain from one of the starts at random."""

    def run(walls: Any) -> Groups:
        relaxed, pick = _within(model, truncation, walls), random_position(len(starts) or 1)
        for rv in starts[0] if starts else ():
            relaxed.set_initval(rv, pt.as_tensor(np.array([each[rv] for each in starts]))[pick])
        return run_nuts(relaxed, request, blueprints(model))

    if truncation.uniform:
        return run(truncation.relaxed)
    # The sampler jitters its starts, and far outside, the walls have local modes that trap a chain.
    # A cliff there makes it redraw such starts.
    try:
        return run(pm.math.switch(truncation.relaxed > _CLIFF, truncation.relaxed, -np.inf))
    except RuntimeError as error:
        if "initial" not in str(error).lower():
            raise
    return run(truncation.relaxed)  # no start was near enough, so let the walls pull the chains in


def _plan_jumps(
    model: pm.Model, part: Blueprint, truncation: Truncation, request: Request
) -> tuple[Jump | None, Starts, bool]:
    """Give the jump, if any is needed, starts far apart, and whether it can reach every region."""
    if truncation.rotation:
        starts = [{truncation.rotation[0]: base} for base in truncation.starts]
        return RotationJump(model, part, truncation), starts, True
    if truncation.uniform:  # a recursive order leaves nothing open
        return None, [], True
    block = random_parents(model, part.variables["impact"])
    behind_B = random_parents(model, part.variables["B"])
    if set(block) & set(behind_B):  # A_plus has to move with A0
        block = list(dict.fromkeys(block + behind_B))
    block = [rv for rv in block if model.rvs_to_values[rv] in model.continuous_value_vars]
    start = model.initial_point(0)
    size = sum(start[model.rvs_to_values[rv].name].size for rv in block)
    if not 0 < size <= _LARGEST_BLOCK:
        return None, [], size == 0
    try:
        jump = ModeJump(model, block, stream(request.seed, "modes"))
    except (NotImplementedError, NullTypeGradError):  # the user's density has no gradient
        return None, [], False
    values = of_point(model, model.replace_rvs_by_values(block))
    starts = [dict(zip(block, values(jump.at(m.centre)), strict=True)) for m in jump.modes]
    return jump if jump.modes else None, starts, jump.exhaustive


def _leaves_sampler_open(options: dict[str, Any]) -> bool:
    """Tell whether the user has asked for nothing that needs another sampler than PyMC's."""
    chosen = {"nuts_sampler", "nuts_sampler_kwargs"} & set(options)
    return not chosen and set(options.get("nuts", ())) <= NUTS_ARGUMENTS


def _with_jumps(model: pm.Model, jump: Jump, starts: Starts, request: Request) -> Request:
    """Add the jump and a start for each chain to the arguments of ``pm.sample``."""
    options = dict(request.options)
    if options.get("init") in ("adapt_diag", "jitter+adapt_diag"):
        del options["init"]
    unused: dict[str, Any] = {
        name: options.pop(name) for name in ("init", "n_init") if name in options
    }
    warn_of_unused(unused, "The chains of a structural model start far apart, with adapt_diag.")
    if settings := {
        name: options.pop(name) for name in NUTS_ARGUMENTS & set(options) - {"compile_kwargs"}
    }:
        options["nuts"] = options.get("nuts", {}) | settings
    theirs = options.get("step", [])
    theirs = list(theirs) if isinstance(theirs, list | tuple) else [theirs]
    options["step"] = [JumpStep(jump.variables, jump, model=model), *theirs]
    given = options.get("initvals")
    given = given if isinstance(given, list | tuple) else [given] * request.chains
    options["initvals"] = [
        {rv.name: value for rv, value in starts[chain % len(starts)].items()} | (own or {})
        for chain, own in enumerate(given)
    ]
    return dataclasses.replace(request, options=options)


def _refreshed(
    groups: Groups, model: pm.Model, jump: Jump, part: Blueprint, request: Request
) -> tuple[Groups, bool]:
    """Jump once from finished draws, and tell whether the chains were stuck in regions.

    That corrects the regions' shares given the other variables, but not those variables.
    """
    posterior, rng = groups["posterior"], stream(request.seed, "refresh")
    free, impact = model.free_RVs, part.variables["impact"]
    transformed = [in_sampling_coordinates(model, rv) for rv in free]
    names, forward = as_function(model, transformed, [rv.name for rv in free])
    backward = of_point(model, model.replace_rvs_by_values([*free, impact]))
    keys = [model.rvs_to_values[rv].name for rv in free]
    draws = {each.name: by_draw(posterior, each.name).copy() for each in (*free, impact)}
    jumped: np.ndarray = np.full(draws["impact"].shape[:2], np.nan)

    def refresh(d: int) -> None:
        for chain in range(len(jumped)):
            values = forward(*(draws[name][chain, d] for name in names))
            point, jumped[chain, d] = jump(dict(zip(keys, values, strict=True)), rng)
            if jumped[chain, d] == 1:
                for column, value in zip(draws.values(), backward(point), strict=True):
                    column[chain, d] = value

    assert part.truncation is not None
    ctrl_c, named = request.ctrl_c, len(part.truncation.plan.shocks)
    every = np.arange(jumped.shape[1])
    tested = every[:: math.ceil(jumped.size / jump.checks)]
    ctrl_c.repeat(lambda k: refresh(tested[k]), len(tested))
    shifts = (draws["impact"] - by_draw(posterior, "impact"))[:, tested, :, :named]
    stuck = not ctrl_c.pressed and any(map(_is_systematic, [shifts, *shifts[:, None]]))
    if stuck and not _leaves_sampler_open(request.options):  # so these draws are the last word
        others = np.setdiff1d(every, tested)
        ctrl_c.repeat(lambda k: refresh(others[k]), len(others))
    moved = [model.values_to_rvs[variable] for variable in jump.variables]
    stale = [each.name for each in model.deterministics if depends_on([each], moved)]
    fresh = {k: posterior[k].transpose(CHAIN, DRAW, ...).copy(data=v) for k, v in draws.items()}
    groups = groups | {
        "posterior": posterior.drop_vars(stale, errors="ignore").assign(fresh),
        "sample_stats": groups["sample_stats"].assign({JUMPED: ((CHAIN, DRAW), jumped)}),
    }
    return groups, stuck


def _is_systematic(shifts: np.ndarray) -> bool:
    """Tell whether shifts by (chain, draw) have a mean other than zero, as none should."""
    shifts = shifts.reshape(*shifts.shape[:2], -1)
    shifts = shifts[..., shifts.std(axis=(0, 1)) > 0]
    if not shifts.size:
        return False
    worth = smallest_ess(xr.Dataset({"shift": ((CHAIN, DRAW, "entry"), shifts)}))
    ratios = np.abs(shifts.mean(axis=(0, 1))) / shifts.std(axis=(0, 1))
    return bool(ratios.max() * np.sqrt(min(worth, shifts[..., 0].size)) > _SIGNIFICANT)


def _warn_of_regions(
    groups: Groups, truncation: Truncation, complete: bool, stuck: bool, interrupted: bool
) -> None:
    jumped = groups.get("sample_stats", xr.Dataset()).get(JUMPED)
    if interrupted:
        warn("Sampling was interrupted before the chains were checked for separate regions.")
        return
    if stuck:
        warn(
            "The posterior has separate regions, and this sampler's chains stayed where they "
            "began. The regions' shares were corrected afterwards, which is only approximate. "
            "Leave out nuts_sampler, so that the chains can jump as they go."
        )
    if not complete:
        cause = "the search for the modes of A0 could not be completed"
    elif jumped is not None and (rate := float(jumped.mean())) < _FEWEST_JUMPS:
        cause = f"only {rate:.1%} of the jumps that link them were accepted"
    else:
        return
    remedy = (
        "Compare with sv.identify, or loosen the restrictions or your own terms in impact."
        if truncation.uniform
        else "Fix each equation's sign and place through its priors, and compare several seeds."
    )
    warn(
        f"If the posterior has separate regions, the chains may have missed some or weighed them "
        f"wrongly, whatever R-hat and the effective size say: {cause}. {remedy}"
    )
