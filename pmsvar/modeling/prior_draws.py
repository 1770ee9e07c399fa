"""Structural draws from the prior, to set beside a posterior."""

import dataclasses
from collections.abc import Callable

import numpy as np
import pymc as pm
import xarray as xr

from pmsvar.checks.arguments import whole_number
from pmsvar.core.design import Design
from pmsvar.core.structure import Structure
from pmsvar.identification.options import Options
from pmsvar.identification.posteriors import draw_posterior, reweigh
from pmsvar.modeling.graphs.derived import as_function
from pmsvar.modeling.graphs.queries import depends_on
from pmsvar.modeling.priors.families import (
    reads_data,
)
from pmsvar.modeling.registry import only_blueprint
from pmsvar.parallel.executors import Execution
from pmsvar.parallel.seeds import RandomSeed, entropy
from pmsvar.restrictions.inequalities import Equality, sift
from pmsvar.restrictions.plan import (
    Plan,
    Restrictions,
    make_plan,
    restriction_list,
    restrictions_of,
)
from pmsvar.results.bridge import InferenceData, assemble
from pmsvar.results.building import data_groups, posterior_group
from pmsvar.results.reading import read, read_identified

Sampler = Callable[[int], dict[str, np.ndarray]]

# A prior on A0 is drawn in at most so many rounds of at least so many draws: a few seconds' work.
_ROUNDS, _ROUND = 200, 500
_FORMS_FOR_ONE = 4  # so that few of the rotated draws share a reduced form


def identify_prior(
    post: InferenceData,
    *,
    model: pm.Model | None = None,
    restrictions: Restrictions | None = None,
    draws: int = 1000,
    random_seed: RandomSeed = None,
) -> InferenceData:
    """Draw structural parameters from the prior that lies behind a posterior.

    Narrative restrictions and those on outside series use the data, and are left out.

    Parameters
    ----------
    post : InferenceData
        An identified result.
    model : pymc.Model, optional
        The model, with proper priors, from which to draw all parameters. Without it, B and Sigma
        stay at their posterior means and only the rotation is drawn.
    restrictions : Restriction or list of Restriction, optional
        By default those of ``post``. Needed if they include a `Custom` rule.
    draws : int, default 1000
        The number of draws.
    random_seed : int or numpy.random.Generator, optional
        Fixes the draws.

    Returns
    -------
    InferenceData
        Laid out as by `identify`, so that all functions apply: the group ``posterior`` holds the
        prior's draws, and `summary` says so.
    """
    result, seed, draws = read_identified(post), entropy(random_seed), whole_number(draws, "draws")
    listed = restrictions_of(post) if restrictions is None else restriction_list(restrictions)
    of_data = ("date", "dates", "series", "frame")
    traditional = [r for r in listed if all(getattr(r, name, None) is None for name in of_data)]
    design = dataclasses.replace(result.design.interpolated, latent=())
    plan = make_plan(traditional, design, result.named)
    structural = result.posterior.attrs.get("pmsvar_parameterisation") == "A0"
    if model is not None:
        names = ["B", "Sigma", "impact"] if structural else ["B", "Sigma"]
        draw = _sampler(model, names, result.design, seed)
        values = _admissible(draw, plan, draws) if structural else draw(_FORMS_FOR_ONE * draws)
    elif structural:
        raise ValueError("This posterior has a prior on A0 and no rotation. Pass its model=...")
    else:
        values = {k: np.repeat(result.flat(k).mean(axis=0)[None], draws, 0) for k in ("B", "Sigma")}
    group = posterior_group(design, 1, values, result.shocks)
    group.attrs["pmsvar_draws_from"] = "the rotation prior" if model is None else "the prior"
    source = read(assemble({"posterior": group, **data_groups(design)}))
    if structural:
        return reweigh(source, plan, Options(weighted=False), seed, independent=True)
    used = Options.recorded(result.groups.get("identification", xr.Dataset()).attrs)
    options = dataclasses.replace(
        used,
        weighted=False,
        stable=used.stable and model is not None,
        conditionally_uniform=used.conditionally_uniform
        or (model is None and not plan.of(Equality)),
    )
    return draw_posterior(
        source, plan, options, seed, draws, Execution(), chains=1, independent=True
    )


def _admissible(draw: Sampler, plan: Plan, wanted: int) -> dict[str, np.ndarray]:
    """Draw until enough satisfy the restrictions; if none does, return some that do not."""
    kept, rejected = [], np.zeros(len(plan.inequalities), int)
    for _ in range(_ROUNDS):
        values = draw(max(wanted, _ROUND))
        batch = Structure(plan.design, values["B"], values["impact"])
        picks = sift(plan.inequalities, batch, rejected)[1]
        kept += [{name: each[k] for name, each in values.items()} for k in picks]
        if len(kept) >= wanted:
            break
    return (
        {name: np.array([one[name] for one in kept[:wanted]]) for name in values}
        if kept
        else values
    )


def _sampler(model: pm.Model, names: list[str], design: Design, seed: int) -> Sampler:
    part = only_blueprint(model)
    same = part.design.regressors == design.regressors and set(names) <= set(part.variables)
    if same and reads_data(part.prior):
        pairs = (part.design.X, design.X), (part.design.Y, design.Y)
        same = all(np.array_equal(*pair, equal_nan=True) for pair in pairs)
    if not same:
        raise ValueError("This is not the model of this posterior. Pass the one that was sampled.")
    ours = [*part.truncation.rotation, *part.truncation.potentials] if part.truncation else []
    if depends_on([each for each in model.potentials if each not in ours], model.free_RVs):
        raise ValueError(
            "The model has a pm.Potential, which draws from the prior cannot honour. Leave out "
            "model to draw the rotation alone."
        )
    _, function = as_function(model.root, [part.variables[name] for name in names], (), seed)

    def draw(size: int) -> dict[str, np.ndarray]:
        columns = zip(*(function() for _ in range(size)), strict=True)
        return dict(zip(names, map(np.array, columns), strict=True))

    return draw
