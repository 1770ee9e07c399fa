"""Draws from the truncated posterior of a structural model."""

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph.traversal import ancestors

from pmsvar.checks.faults import NoDrawsError
from pmsvar.core.labels import CHAIN, DRAW
from pmsvar.identification.options import Options
from pmsvar.identification.posteriors import draw_posterior, reweigh
from pmsvar.modeling.blueprint import Blueprint, Truncation
from pmsvar.modeling.graphs.derived import by_draw
from pmsvar.modeling.graphs.queries import depends_on, without
from pmsvar.modeling.graphs.truncation import bases_of
from pmsvar.modeling.registry import blueprints
from pmsvar.modeling.samplers.nuts import Groups
from pmsvar.modeling.samplers.reduced import sample_groups
from pmsvar.modeling.samplers.regions import sample_relaxed
from pmsvar.modeling.samplers.request import Request
from pmsvar.results.bridge import assemble, groups_of
from pmsvar.results.reading import read

# The rotations tried for a reduced form that was interrupted: a fraction of a second's work.
_HURRIED_TRIES = 20_000


def sample_structural(model: pm.Model, part: Blueprint, request: Request, exact: bool) -> Groups:
    """Identify a reduced form where nothing of the user's weighs the rotation; else use NUTS."""
    truncation = part.truncation
    assert truncation is not None
    ours = [*truncation.rotation, part.variables["impact"], *truncation.potentials]
    try:
        if exact and truncation.uniform and not _needs_rotation(model, part, ours):
            groups = sample_groups(without(model, ours), blueprints(model), request, True)
            post = _identified(groups, truncation, request)
        else:
            groups = sample_relaxed(model, part, truncation, request)
            post = _truncated(groups, truncation, request)
    except NoDrawsError as error:
        if request.ctrl_c.pressed:
            raise KeyboardInterrupt from error
        raise
    return post | {name: each for name, each in groups.items() if _describes_run(name)}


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


def rotations_of(posterior: xr.Dataset) -> xr.DataArray:
    """Give values of a rotation's normal matrix that reproduce a posterior's impact matrices."""
    chol = np.linalg.cholesky(by_draw(posterior, "Sigma"))
    bases = bases_of(np.linalg.solve(chol, by_draw(posterior, "impact")))
    return xr.DataArray(bases, dims=(CHAIN, DRAW, "rotation_row", "rotation_column"))
