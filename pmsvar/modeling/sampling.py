"""Draws from a model's posterior, by the best method that the model allows."""

import contextlib
from collections.abc import Collection
from typing import Any

import pymc as pm
import xarray as xr

from pmsvar.checks.arguments import listed, position, quoted, whole_number
from pmsvar.checks.faults import warn
from pmsvar.core.labels import CHAIN, DRAW
from pmsvar.modeling.blueprint import Blueprint
from pmsvar.modeling.graphs.derived import require_no_stand_ins
from pmsvar.modeling.registry import blueprints, require_original_data
from pmsvar.modeling.samplers.nuts import Groups
from pmsvar.modeling.samplers.reduced import can_integrate, sample_groups, with_derived
from pmsvar.modeling.samplers.request import Request, warn_of_unused
from pmsvar.modeling.samplers.structural import rotations_of, sample_structural
from pmsvar.parallel.interrupts import watching
from pmsvar.parallel.seeds import RandomSeed, entropy
from pmsvar.results.bridge import InferenceData, assemble, groups_of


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

    An interrupt (Ctrl-C) returns the draws that are finished, with a warning.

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
        Passed to ``pm.sample``. The other samplers read ``tune``, ``cores``, ``progressbar``,
        ``quiet``, ``var_names`` and ``idata_kwargs={"log_likelihood": True}``, and warn of a
        setting that only NUTS could use.

    Returns
    -------
    InferenceData
        With ``B`` and ``Sigma`` in ``posterior``, and the data. For a structural model it is the
        exact truncated posterior, labelled as by `identify`.

    Warns
    -----
    SamplingWarning
        If the chains diverge, mix slowly, are interrupted, or may have missed a part of a
        structural posterior.
    """
    parts = blueprints(model)
    chains, draws = whole_number(chains, "chains"), whole_number(draws, "draws")
    seed, exact = entropy(random_seed), position(method, ("nuts", "auto"), "method") == 1
    model = model.root
    require_original_data(model)
    require_no_stand_ins(model)
    form = {"return_inferencedata": kwargs.pop("return_inferencedata", True)}
    warn_of_unused(form, "It always returns InferenceData.")
    names = _names_to_keep(model, parts, kwargs.pop("var_names", None), exact)
    # PyMC would compute this on what is left after the VAR is integrated out.
    extras = dict(kwargs.pop("idata_kwargs", None) or {})
    pointwise = extras.pop("log_likelihood", False)
    options = kwargs | ({"idata_kwargs": extras} if extras else {})
    with watching() as ctrl_c:
        groups = _sample(model, parts, Request(chains, draws, seed, options, names, ctrl_c), exact)
        if pointwise and not ctrl_c.pressed:
            with contextlib.suppress(KeyboardInterrupt):
                groups["log_likelihood"] = _log_likelihood(model, groups, pointwise)
    sizes, lacking = groups["posterior"].sizes, bool(pointwise) and "log_likelihood" not in groups
    if (size := sizes[CHAIN] * sizes[DRAW]) < chains * draws or lacking:
        warn(
            f"Sampling was interrupted. These are the {size:,} draws that were finished, of the "
            f"{chains * draws:,} asked for{', without their log likelihood' * lacking}."
        )
    if names is not None:
        groups["posterior"] = _only(groups["posterior"], names)
    return assemble(groups)


def _sample(model: pm.Model, parts: list[Blueprint], request: Request, exact: bool) -> Groups:
    structural = next((part for part in parts if part.truncation is not None), None)
    if structural is not None:
        groups = sample_structural(model, structural, request, exact)
    else:
        groups = sample_groups(model, parts, request, exact)
    names, before = request.var_names, groups["posterior"].sizes[DRAW]
    wanted = [each for each in model.deterministics if names is None or each.name in names]
    groups = with_derived(groups, model, wanted, request)
    if structural is not None:
        groups["posterior"] = _only(
            groups["posterior"], set(groups["posterior"]) - {"rotation_base"}
        )
        worth = (
            groups["identification"]["effective_size"] * groups["posterior"].sizes[DRAW] / before
        )
        groups["identification"] = groups["identification"].assign(effective_size=worth)
    elif wanted:  # new draws from the closed form would not have the deterministics
        groups = {name: each for name, each in groups.items() if not name.startswith("conjugate")}
    return groups


def _only(posterior: xr.Dataset, names: Collection[Any]) -> xr.Dataset:
    return posterior[[name for name in posterior if name in names]]


def _log_likelihood(model: pm.Model, groups: Groups, pointwise: Any) -> Any:
    idata, posterior = assemble(groups), groups["posterior"]
    # A structural result has the impact matrix in place of the normal matrix behind its rotation.
    for part in blueprints(model):
        if part.truncation is not None and part.truncation.rotation:
            posterior = posterior.assign(rotation_base=rotations_of(posterior))
            idata = assemble(groups | {"posterior": posterior})
    names = None if pointwise is True else pointwise
    pm.compute_log_likelihood(idata, model=model, var_names=names, progressbar=False)
    return groups_of(idata)["log_likelihood"]


def _names_to_keep(
    model: pm.Model, parts: list[Blueprint], var_names: Any, exact: bool
) -> list[str] | None:
    """Read ``var_names``, and add the variables of the VARs that NUTS does not sample alone."""
    if var_names is None:
        return None
    names, known = list(listed(var_names)), [variable.name for variable in model.unobserved_RVs]
    if unknown := [name for name in names if name not in known]:
        warn(
            f"sv.sample made no use of {quoted(unknown)} in var_names. Choose from "
            f"{quoted(known)}.",
            UserWarning,
        )
    needed = [
        variable.name
        for part in parts
        if part.truncation is not None or (exact and can_integrate(model, part))
        for variable in part.variables.values()
        if variable.name in known and variable.name not in names
    ]
    if needed:
        warn(
            f"var_names leaves out {quoted(needed)}, which the result keeps because pmsvar's "
            "functions need it. Add it to var_names.",
            UserWarning,
        )
    return names + needed
