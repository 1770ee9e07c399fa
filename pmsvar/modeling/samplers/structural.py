"""Draws from the truncated posterior of a structural model."""

from typing import Any

import pymc as pm
from pytensor.graph.traversal import ancestors

from pmsvar.checks.arguments import listed, quoted
from pmsvar.checks.faults import NoDrawsError
from pmsvar.core.labels import CHAIN
from pmsvar.identification.options import Options
from pmsvar.identification.posteriors import draw_posterior, reweigh
from pmsvar.modeling.blueprint import Blueprint, Truncation
from pmsvar.modeling.graphs.queries import depends_on, without
from pmsvar.modeling.registry import blueprints
from pmsvar.modeling.samplers.nuts import Groups
from pmsvar.modeling.samplers.reduced import sample_groups
from pmsvar.modeling.samplers.regions import sample_relaxed
from pmsvar.modeling.samplers.request import Request
from pmsvar.modeling.samplers.routes import ASKED_FOR, NUTS, Route
from pmsvar.results.bridge import assemble, groups_of
from pmsvar.results.reading import read

# The rotations tried for a reduced form that was interrupted: a fraction of a second's work.
_HURRIED_TRIES = 20_000


def sample_structural(model: pm.Model, part: Blueprint, request: Request, exact: bool) -> Groups:
    """Identify a reduced form where nothing of the user's weighs the rotation; else use NUTS."""
    truncation = part.truncation
    assert truncation is not None
    try:
        if isinstance(reduced := reduced_model(model, part, exact), pm.Model):
            groups = sample_groups(reduced, blueprints(model), request, True)
            post = _identified(groups, truncation, request)
        else:
            reduced.announce(request.options)
            groups = sample_relaxed(model, part, truncation, request)
            groups["posterior"].attrs["pmsvar_route"] = str(reduced)
            post = _truncated(groups, truncation, request)
    except NoDrawsError as error:
        if request.ctrl_c.pressed:
            raise KeyboardInterrupt from error
        raise
    return post | {name: each for name, each in groups.items() if _describes_run(name)}


def require_harmless_steps(model: pm.Model, parts: list[Blueprint], step: Any) -> None:
    """Refuse a step of the user's that would meet the hard walls, while NUTS has soft ones.

    A Metropolis step for a variable that no restriction reads merely waits outside the walls.
    """
    walls = [each for part in parts if part.truncation for each in part.truncation.potentials]
    for each in listed(step) if step and walls else ():
        for method in getattr(each, "methods", [each]):
            moved = [model.values_to_rvs.get(value) for value in method.vars]
            reached = ancestors(walls, blockers=model.free_RVs)
            if "metropolis" not in method.name or not set(moved).isdisjoint(reached):
                raise ValueError(
                    f"The step {type(method).__name__} for {quoted(v.name for v in method.vars)} "
                    "cannot be combined with the restrictions of an svar_model. Leave out step, "
                    "and give settings by sampler, as in nuts={...}."
                )


def reduced_model(model: pm.Model, part: Blueprint, exact: bool) -> pm.Model | Route:
    """Give the model without its rotation and restrictions, or else say why NUTS needs those."""
    truncation = part.truncation
    assert truncation is not None
    ours = [*truncation.rotation, part.variables["impact"], *truncation.potentials]
    if not exact:
        return Route(part, NUTS, ASKED_FOR)
    if not truncation.uniform:
        return Route(part, NUTS, "the model has your own prior for A0")
    if _needs_rotation(model, part, ours):
        return Route(part, NUTS, "one of your terms depends on the rotation")
    return without(model, ours)


def _describes_run(group: str) -> bool:
    return group in ("observed_data", "constant_data", "sample_stats") or "warmup" in group


def _needs_rotation(model: pm.Model, part: Blueprint, ours: list[object]) -> bool:
    """Tell whether the user's density reads the rotation, or a deterministic does but by impact."""
    if depends_on([v for v in (*model.basic_RVs, *model.potentials) if v not in ours], ours):
        return True
    impact = part.variables["impact"]
    reached = set(ancestors(model.deterministics, blockers=[impact])) - {impact}
    return not reached.isdisjoint(ours)


def _identified(groups: Groups, truncation: Truncation, request: Request) -> Groups:
    fit, hurried = read(assemble(groups)), request.ctrl_c.pressed
    execution = request.execution(_HURRIED_TRIES if hurried else None)
    method, chains = "accept_reject" if hurried else "auto", fit.posterior.sizes[CHAIN]
    job = Options(), request.seed, fit.size, execution, method, chains
    return groups_of(draw_posterior(fit, truncation.plan, *job))


def _truncated(groups: Groups, truncation: Truncation, request: Request) -> Groups:
    """Drop the draws outside the walls, and weigh the rest."""
    if not truncation.uniform:
        groups["posterior"].attrs["pmsvar_parameterisation"] = "A0"
    fit = read(assemble(groups))
    return groups_of(reweigh(fit, truncation.plan, Options(), request.seed))
