"""Draws from a model's posterior, by the best method that the model allows."""

from typing import Any

import numpy as np
import pymc as pm

from pmsvar.identification.batches import Options
from pmsvar.identification.execution import Effort
from pmsvar.identification.posteriors import draw_posterior, reweigh
from pmsvar.modeling.blueprint import Blueprint, Truncation, blueprints
from pmsvar.modeling.graphs import depends_on, without
from pmsvar.modeling.reduced import Groups, sample_groups
from pmsvar.results.bridge import InferenceData, assemble, groups_of
from pmsvar.results.building import constants
from pmsvar.results.reading import read
from pmsvar.tables.arguments import RandomSeed, entropy, position, whole_number


def sample(
    model: pm.Model,
    draws: int = 1000,
    *,
    chains: int = 4,
    random_seed: RandomSeed = None,
    method: str = "auto",
    **kwargs: Any,
) -> InferenceData:
    """Draw from the posterior of a model.

    A conjugate VAR gets independent, exact draws, and no graph is compiled; with missing values it
    gets a Gibbs sampler. Its hyperparameters are sampled on the marginal likelihood. Whatever has
    no closed form goes to NUTS, which is nutpie's if that is installed.

    Parameters
    ----------
    model : pymc.Model
        From `var_model` or `svar_model`, with anything that you added.
    draws : int, default 1000
        Draws in each chain.
    chains : int, default 4
        The number of chains.
    random_seed : int or numpy.random.Generator, optional
        Fixes the draws.
    method : {"auto", "nuts"}, default "auto"
        ``"nuts"`` uses no closed form and leaves a rotation to NUTS, to check the other methods.
    **kwargs
        Passed to ``pm.sample``. Exact draws need no tuning and ignore them, but for
        ``idata_kwargs={"log_likelihood": True}``.

    Returns
    -------
    InferenceData
        With ``B`` and ``Sigma`` in ``posterior``, and the data. For a structural model it is the
        exact truncated posterior, labelled as by `identify`.
    """
    parts = blueprints(model)
    shape = whole_number(chains, "chains"), whole_number(draws, "draws")
    seed, exact = entropy(random_seed), position(method, ("nuts", "auto"), "method") == 1
    for part in parts:
        _require_original_data(part)
    # PyMC would compute this on what is left after the VAR is integrated out.
    extras = dict(kwargs.pop("idata_kwargs", None) or {})
    pointwise = extras.pop("log_likelihood", False)
    options = kwargs | ({"idata_kwargs": extras} if extras else {})
    idata = _sample(model.root, shape, seed, exact, options)
    if pointwise:
        names = None if pointwise is True else pointwise
        pm.compute_log_likelihood(idata, model=model.root, var_names=names, progressbar=False)
    return idata


def _sample(
    model: pm.Model, shape: tuple[int, int], seed: int, exact: bool, kwargs: dict[str, Any]
) -> InferenceData:
    parts, chains = blueprints(model), shape[0]
    structural = next((part for part in parts if part.truncation is not None), None)
    if structural is None or (truncation := structural.truncation) is None:
        return assemble(sample_groups(model, parts, shape, seed, exact, kwargs))

    rotation = [*truncation.rotation, structural.variables["impact"], *truncation.potentials]
    others = [
        v for v in (*model.basic_RVs, *model.potentials, *model.deterministics) if v not in rotation
    ]
    if exact and truncation.uniform and not depends_on(others, rotation):
        groups = sample_groups(without(model, rotation), parts, shape, seed, True, kwargs)
        effort = Effort(
            cores=kwargs.get("cores"), progressbar=bool(kwargs.get("progressbar", True))
        )
        fit = read(assemble(groups))
        post = draw_posterior(
            fit, truncation.plan, Options(), seed, fit.size, effort, "auto", chains
        )
    else:
        groups = _sample_relaxed(model, truncation, shape, seed, kwargs)
        groups["posterior"] = groups["posterior"].drop_vars("rotation_base", errors="ignore")
        if not truncation.uniform:
            groups["posterior"].attrs["pmsvar_parameterisation"] = "A0"
        post = reweigh(read(assemble(groups)), truncation.plan, Options(), seed)
    kept = ("observed_data", "constant_data", "sample_stats")
    return assemble(groups_of(post) | {name: groups[name] for name in kept if name in groups})


def _sample_relaxed(
    model: pm.Model,
    truncation: Truncation,
    shape: tuple[int, int],
    seed: int,
    options: dict[str, Any],
) -> Groups:
    """Run NUTS within soft walls."""

    def run(walls: Any) -> Groups:
        with without(model, truncation.potentials) as relaxed:
            pm.Potential("restrictions", walls)
        return sample_groups(relaxed, blueprints(model), shape, seed, False, options)

    if not {"step", "nuts"} & set(options):
        options = {"target_accept": 0.9} | options
    if truncation.uniform:  # the model starts inside the walls
        return run(truncation.relaxed)
    # Far outside, the walls have local modes that trap a chain. A cliff there makes the sampler
    # redraw such starts.
    try:
        return run(pm.math.switch(truncation.relaxed > -50, truncation.relaxed, -np.inf))
    except RuntimeError as error:
        if "initial" not in str(error).lower():
            raise
    return run(truncation.relaxed)  # no start was near enough, so let the walls pull the chains in


def _require_original_data(part: Blueprint) -> None:
    for name, (_, values) in constants(part.design).items():
        expected = part.design.interpolated.X if name == "X" else values
        if not np.array_equal(part.variables[name].get_value(borrow=True), expected):
            raise ValueError(
                f"The model's {name!r} was changed with pm.set_data, and no longer matches the "
                "rest of the VAR. Build a new model from the new data."
            )
