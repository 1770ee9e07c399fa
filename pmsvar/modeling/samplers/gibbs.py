"""Handing a VAR to the Gibbs sampler: which ones it takes, and what it needs of their models."""

import dataclasses
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors
from scipy.stats import rankdata

from pmsvar.checks.arguments import quoted, whole_number
from pmsvar.checks.faults import warn
from pmsvar.gibbs import recipe as outputs
from pmsvar.gibbs.chains import run_chains, sweeps_per_draw
from pmsvar.gibbs.recipe import Recipe
from pmsvar.gibbs.rounds import Rounds
from pmsvar.gibbs.sampler import GibbsSampler
from pmsvar.gibbs.warm_up import warm_up
from pmsvar.kernels.diagnostics.monte_carlo import effective_sizes, r_hat_limit, split_r_hats
from pmsvar.kernels.formulas import Formulas
from pmsvar.likelihoods.base import FREE
from pmsvar.modeling.blueprint import Blueprint
from pmsvar.modeling.graphs.queries import initial_point, uncompiled, without
from pmsvar.modeling.graphs.translation import Untranslatable, stabilised, translate
from pmsvar.modeling.priors.families import dummy_rows, independent_moments, is_proper
from pmsvar.modeling.priors.steady_state import tied_rows
from pmsvar.modeling.samplers.request import Request
from pmsvar.parallel.seeds import stream

# Metropolis steps need no gradient, but their cost grows faster with the dimension than that of
# NUTS. This admits a scale for each variable of a large VAR, or for each month of two years.
MOST_FREE = 40
_WARM_UP_CHAINS = 4  # fewer would tune on too few draws
_CHECKS, _SCATTER = 3, 0.3  # the points at which a translation is checked, and their spread
# Chains earn a warning if, from this many draws, they are worth under 100 and under a twentieth of
# them, or if R-hat passes its limit.
_JUDGED, _ENOUGH, _SHARE = 400, 100, 0.05
_MOST_WATCHED = 100  # entries of each array


def free_variables(model: pm.Model, part: Blueprint) -> list[Any]:
    """List the user's variables behind a VAR's prior and the parts of its likelihood."""
    reached = set(ancestors([*part.hyperparameters.values(), *part.parameters.values()]))
    return [rv for rv in model.free_RVs if rv in reached]


def _prior(part: Blueprint) -> dict[str, Any]:
    if part.independent:
        names = outputs.MEAN, outputs.DEVIATION, outputs.SCALE_ROOT, outputs.PRIOR_DF
        found = dict(zip(names, independent_moments(part.prior, part.rough, pt), strict=True))
        if part.steady_state is not None:  # the constant of the data less their means is zero
            m, at = len(part.design.regressors), part.design.n * part.design.lags
            spread = np.delete(np.eye(m), at, axis=1)
            errors = np.sqrt(np.diag(part.guide.scale) / part.guide.df)
            narrow = np.outer(np.eye(m)[at], part.tie * errors)
            found[outputs.MEAN] = spread @ found[outputs.MEAN]
            found[outputs.DEVIATION] = spread @ found[outputs.DEVIATION] + narrow
            found[outputs.STEADY_STATE] = part.steady_state.mean
        return found
    rows, df = np.empty((0, sum(part.start.mean.shape))), part.start.df
    if is_proper(part.prior):
        rows, df = dummy_rows(part.prior, part.rough, pt)
        if part.steady_state is not None:
            rows = tied_rows(rows, part.steady_state.mean, part.design, part.tie, pt)
    elif part.start.scale.any():  # only Sigma has a proper prior
        rows = np.pad(np.linalg.cholesky(part.start.scale).T, [(0, 0), (len(part.start.mean), 0)])
    marks = {outputs.BLOCK_GAP: np.float64(part.blocks.gap)} if part.blocks else {}
    marks |= {outputs.TIED: np.float64(1)} if part.steady_state else {}
    return {outputs.ROWS: rows, outputs.PRIOR_DF: df} | marks


@uncompiled()
def write_recipe(model: pm.Model, part: Blueprint) -> tuple[Recipe, np.ndarray]:
    """Translate a VAR's model, and give the free vector at which it starts.

    Raises
    ------
    Untranslatable
        With the reason why the Gibbs sampler cannot take it.
    """
    rvs = free_variables(model, part)
    values = {rv.name: model.rvs_to_values[rv] for rv in rvs}
    if discrete := [name for name, value in values.items() if value in model.discrete_value_vars]:
        raise Untranslatable(f"{quoted(discrete)} is discrete")
    initial = initial_point(model) if rvs else {}
    start = {name: np.asarray(initial[value.name], float) for name, value in values.items()}
    size = sum(each.size for each in start.values())
    if size > MOST_FREE * (part.design.n if part.design.by_shock else 1):
        raise _too_many(size)
    rng, first = np.random.default_rng(0), np.arange(_CHECKS) > 0
    points = {
        name: each + _SCATTER * (rng.standard_normal((_CHECKS, *each.shape)).T * first).T
        for name, each in start.items()
    }
    settings = {k: v for each in part.parts for k, v in each.settings(part.rough).items()}
    named = {outputs.NAMED + rv.name: rv for rv in rvs}
    tensors = _prior(part) | part.parameters | settings
    tensors = {k: pt.as_tensor(v) for k, v in tensors.items()} | named
    tensors = dict(zip(tensors, model.replace_rvs_by_values(list(tensors.values())), strict=True))
    others = [rv for rv in model.basic_RVs if rv not in rvs] + model.potentials
    tensors[outputs.LOG_PRIOR] = stabilised(without(model, others).logp()) if rvs else pt.zeros(())
    try:
        formulas = translate(values, tensors, points)
        natural = formulas(points, *named)
        inverse = _unconstraining(model, rvs, {rv.name: natural[k] for k, rv in named.items()})
    except Untranslatable as error:
        raise Untranslatable(f"only PyTensor can evaluate {error}") from error
    if not np.isfinite(formulas(points, outputs.LOG_PRIOR)[outputs.LOG_PRIOR][0]):
        raise Untranslatable("the density of its hyperpriors vanishes at their starting values")
    if (formulas.reads(*outputs.OF_THE_PRIOR) & formulas.reads(*part.parameters)).any():
        raise Untranslatable("one variable enters both the prior and the errors")
    own = [name for each in part.parts if each.by_shock for name in each.derived]
    if (formulas.reads(*own) & formulas.reads(*part.parameters.keys() - own)).any():
        raise Untranslatable("one variable enters both single shocks and all errors")
    formulas = dataclasses.replace(formulas, inputs={FREE: (size,)})
    flat = np.concatenate([np.empty(0), *(each.ravel() for each in start.values())])
    if own and size > MOST_FREE:  # the shocks' own variables may take their steps together
        rounds = Rounds(formulas, own, np.arange(size), part.design.n)
        if len(rounds.together) + len(rounds.alone) > MOST_FREE:
            raise _too_many(size)
    return Recipe(formulas, inverse, part.guide.triangle), flat


def _too_many(size: int) -> Untranslatable:
    return Untranslatable(f"its own variables hold {size:,} numbers, more than {MOST_FREE}")


def _unconstraining(model: pm.Model, rvs: list[Any], points: dict[str, np.ndarray]) -> Formulas:
    pieces = [pt.zeros(0)]
    for rv in rvs:
        transform = model.rvs_to_transforms[rv]
        value = rv if transform is None else transform.forward(rv, *rv.owner.inputs)
        pieces.append((value.values if hasattr(value.type, "dims") else value).ravel())
    return translate({rv.name: rv for rv in rvs}, {FREE: pt.concatenate(pieces)}, points)


def gibbs(
    part: Blueprint, recipe: Recipe, free: np.ndarray, shape: tuple[int, int], request: Request
) -> tuple[dict[str, np.ndarray], Recipe, dict[str, int]]:
    """Warm up and draw by (chain, draw); after an interrupt there may be fewer of both.

    Also gives the tuned recipe, and the numbers of sweeps.
    """
    if request.ctrl_c.pressed:  # there is no time for the warm-up
        raise KeyboardInterrupt
    tune = request.options.get("tune")
    tune = None if tune is None else whole_number(tune, "tune", 0)
    rng, size = stream(request.seed, f"{part.prefix}warm-up"), max(shape[0], _WARM_UP_CHAINS)
    sampler = GibbsSampler(part.design, recipe)
    values = dict(zip(("B", "chol"), part.typical(rng, size), strict=True))
    values[FREE] = np.tile(free, (size, 1))
    if part.design.by_shock:
        values["chol"] = values["chol"] @ np.linalg.qr(rng.standard_normal(values["chol"].shape))[0]
    for each in part.parts:
        if each.drawn:
            values[each.name] = np.repeat(part.starts[part.variables[each.name]][None], size, 0)
    try:
        state, sweeps = warm_up(sampler, sampler.start(values, rng), tune, rng)
        state = {name: each[: shape[0]] for name, each in state.items()}
        job = shape[1], request.seed, f"{part.prefix}gibbs", request.execution()
        draws, interrupted = run_chains(sampler, state, *job)
    except np.linalg.LinAlgError as error:
        raise ValueError(
            "The Gibbs sampler reached values at which the regression is singular, so the "
            "posterior may be improper. Look for a series that the model fits exactly over many "
            'dates, use tighter priors, such as prior=sv.Minnesota(), or pass method="nuts".'
        ) from error
    request.ctrl_c.pressed |= interrupted
    counts = {"tuning_steps": sweeps, "sweeps_per_draw": sweeps_per_draw(sampler)}
    return draws, sampler.recipe, counts


def warn_of_slow_mixing(arrays: dict[str, np.ndarray]) -> None:
    """Warn if draws by (chain, draw) are worth little, or their chains disagree."""
    chains, draws = next(iter(arrays.values())).shape[:2]
    if chains * draws < _JUDGED:
        return
    found = []
    for name, array in arrays.items():
        values = array.reshape(chains * draws, -1)
        varying = np.flatnonzero(np.ptp(values, axis=0) > 0)
        values = values[:, varying[:: len(varying) // _MOST_WATCHED + 1]]
        # Ranks, since a scale may have no variance. A known one that is reordered has many ties.
        values = rankdata(values, axis=0).reshape(chains, draws, values.shape[1])
        if values.size:
            found.append((effective_sizes(values).min(), split_r_hats(values).max(), name))
    worth, r_hat, name = min(found)[0], max(each[1] for each in found), min(found)[2]
    if worth < min(_ENOUGH, _SHARE * chains * draws) or r_hat > r_hat_limit(draws):
        warn(
            f"The Gibbs sampler mixes slowly: the least effective size is {worth:.0f}, for "
            f"{name!r}, and R-hat reaches {r_hat:.2f}. Raise draws and tune, use a tighter prior, "
            'or pass method="nuts".'
        )
