"""Draws from a model's posterior: exact where it is conjugate, by NUTS otherwise."""

import inspect
from typing import Any

import numpy as np
import pymc as pm

from pmsvar.kernels.threads import serial_blas
from pmsvar.modeling.var import Blueprint, blueprint_of
from pmsvar.results.bridge import InferenceData, assemble, groups_of
from pmsvar.results.building import conjugate_group, data_groups, posterior_group
from pmsvar.results.labels import with_variable
from pmsvar.tables.arguments import RandomSeed, entropy, position, stream, whole_number


def sample(
    model: pm.Model,
    draws: int = 1000,
    *,
    chains: int = 4,
    random_seed: RandomSeed = None,
    **kwargs: Any,
) -> InferenceData:
    """Draw from the posterior of a model.

    A conjugate VAR gets independent, exact draws, and no graph is compiled. Any other model, such
    as a VAR to which you added a variable or a potential, goes to ``pm.sample``.

    Parameters
    ----------
    model : pymc.Model
        From `var_model`.
    draws : int, default 1000
        Draws in each chain.
    chains : int, default 4
        The number of chains.
    random_seed : int or numpy.random.Generator, optional
        Fixes the draws.
    **kwargs
        Passed to ``pm.sample``. Exact draws need no tuning and ignore them.

    Returns
    -------
    InferenceData
        With ``B`` and ``Sigma`` in ``posterior``, and the data.
    """
    if not isinstance(model, pm.Model):
        raise TypeError(
            f"sample takes a PyMC model, got {type(model).__name__}. Build one with "
            "sv.var_model(data, lags)."
        )
    draws, chains = whole_number(draws, "draws"), whole_number(chains, "chains")
    seed, blueprint = entropy(random_seed), blueprint_of(model)
    if blueprint is not None and _is_untouched(model, blueprint):
        known = [*inspect.signature(pm.sample).parameters, "target_accept", "nuts"]
        for name in kwargs:
            position(name, known, "argument")
        return _exact(blueprint, draws, chains, seed)
    idata = pm.sample(draws, chains=chains, random_seed=seed, model=model, **kwargs)
    return assemble({k: with_variable(v) for k, v in groups_of(idata).items()}, idata.attrs)


def _is_untouched(model: pm.Model, blueprint: Blueprint) -> bool:
    """Tell whether the model still is the conjugate VAR and nothing else."""
    random = {variable.name for variable in model.basic_RVs}
    if random != {"B", "Sigma", "y"} or model.potentials or model.deterministics:
        return False
    return np.array_equal(model["X"].get_value(borrow=True), blueprint.design.X)


def _exact(blueprint: Blueprint, draws: int, chains: int, seed: int) -> InferenceData:
    design, exact = blueprint.design, blueprint.posterior
    with serial_blas():
        B, chol = exact.draw(stream(seed, "sample"), chains * draws)
    posterior = posterior_group(design, chains, {"B": B, "Sigma": chol @ chol.mT})
    posterior.attrs["pmsvar_prior"] = repr(blueprint.prior)
    conjugate = conjugate_group(design, exact, posterior)
    return assemble({"posterior": posterior, "conjugate": conjugate, **data_groups(design)})
