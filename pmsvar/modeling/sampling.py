"""Draws from a model's posterior, by the best method that the model allows."""

from typing import Any

import pymc as pm

from pmsvar.checks.arguments import is_integer, listed, position, quoted, whole_number
from pmsvar.checks.faults import warn
from pmsvar.core.labels import CHAIN, DRAW
from pmsvar.modeling.blueprint import Blueprint
from pmsvar.modeling.conversion import (
    Conversion,
    as_trace,
    only,
    relabelled,
    with_data_groups,
    with_extras,
)
from pmsvar.modeling.drafting import check_again
from pmsvar.modeling.graphs.derived import require_no_stand_ins
from pmsvar.modeling.registry import blueprints, require_original_data
from pmsvar.modeling.samplers.continuation import without_partial_records
from pmsvar.modeling.samplers.nuts import Groups, read_initvals
from pmsvar.modeling.samplers.reduced import sample_groups, with_derived
from pmsvar.modeling.samplers.request import Request, warn_of_unused
from pmsvar.modeling.samplers.routes import can_integrate
from pmsvar.modeling.samplers.structural import require_harmless_steps, sample_structural
from pmsvar.parallel.interrupts import watching
from pmsvar.parallel.seeds import RandomSeed, entropy
from pmsvar.results.bridge import InferenceData, assemble
from pmsvar.results.rearranged import DATA_KEY, data_digest
from pmsvar.results.rotations import BASE

# Four chains are the fewest with which R-hat is reliable (Vehtari et al. 2021).
_CHAINS = 4


def sample(
    model: pm.Model | int | None = None,
    draws: int = 1000,
    *,
    chains: int | None = _CHAINS,
    random_seed: RandomSeed = None,
    method: str = "auto",
    **kwargs: Any,
) -> InferenceData:
    """Draw from the posterior of a model.

    A conjugate VAR gets independent, exact draws. Hyperpriors, ``Minnesota(cross=...)``, Student-t
    errors, volatility that changes and missing values get a Gibbs sampler. Neither compiles
    a PyTensor graph. Anything else goes to NUTS, which is nutpie's if that is installed. The route
    and its reason are logged, and kept in ``posterior.attrs["pmsvar_route"]``.

    An interrupt (Ctrl-C) returns the draws that are finished, with a warning.

    Parameters
    ----------
    model : pymc.Model, optional
        From `var_model` or `svar_model`, with anything that you added. Inside ``with model:`` it
        may be left out, and a number in its place is ``draws``.
    draws : int, default 1000
        Draws in each chain.
    chains : int, default 4
        The number of chains.
    random_seed : int or numpy.random.Generator, optional
        Fixes the draws.
    method : {"auto", "nuts"}, default "auto"
        ``"nuts"`` uses no closed form and leaves a rotation to NUTS, to check the other methods.
    **kwargs
        Any argument of ``pm.sample``. ``var_names``, ``idata_kwargs`` and ``return_inferencedata``
        work with every sampler, and with ``step`` PyMC samples the whole model. A setting that the
        chosen sampler cannot use gives a warning.

    Returns
    -------
    InferenceData
        With ``B`` and ``Sigma`` in ``posterior``, and the data. For a structural model it is the
        exact truncated posterior, labelled as by `identify`. With scales or tails by shock it has
        ``impact``, whose shocks have one order and sign in all draws.

    Warns
    -----
    SamplingWarning
        If the chains diverge, mix slowly, are interrupted, or may have missed a part of a
        structural posterior.
    UserWarning
        If scales or tails by shock do not tell two shocks apart; see `shock_separation`.
    """
    if is_integer(model):
        model, draws = None, whole_number(model, "draws")
    if model is None and (model := pm.Model.get_context(error_if_none=False)) is None:
        raise TypeError("sv.sample needs a model. Pass it first, or call it inside `with model:`.")
    blueprints(model)  # refuses what is no model
    return _result(model.root, draws, chains, random_seed, method, kwargs)  # type: ignore[union-attr]


def _result(
    model: pm.Model, draws: Any, chains: Any, seed: RandomSeed, method: str, options: dict[str, Any]
) -> InferenceData:
    """Check the arguments, sample, and give the draws the form that was asked for."""
    parts, draws = blueprints(model), whole_number(draws, "draws")
    chains = _CHAINS if chains is None else whole_number(chains, "chains")
    # A step of the user's evaluates the whole model, so no variable can be taken out of it.
    exact = position(method, ("nuts", "auto"), "method") == 1 and not options.get("step")
    require_original_data(model)
    require_no_stand_ins(model)
    for part in parts:
        check_again(model, part)
    require_harmless_steps(model, parts, options.get("step"))
    as_idata = options.pop("return_inferencedata", True)
    names = _names_to_keep(model, parts, options.pop("var_names", None), exact)
    asked = _conversion(model, options, as_idata)
    read_initvals(model, options, chains)
    with watching() as ctrl_c:
        request = Request(chains, draws, entropy(seed), options, names, ctrl_c)
        groups = with_data_groups(_sample(model, parts, request, exact), model)
        groups, lacking = with_extras(groups, model, asked, request)
    sizes = groups["posterior"].sizes
    if (size := sizes[CHAIN] * sizes[DRAW]) < chains * draws or lacking:
        left_out = f", without their {' and '.join(lacking).replace('_', ' ')}" * bool(lacking)
        warn(
            f"Sampling was interrupted. These are the {size:,} draws that were finished, of the "
            f"{chains * draws:,} asked for{left_out}."
        )
    groups["posterior"].attrs[DATA_KEY] = data_digest(part.design for part in parts)
    groups = groups if names is None else only(groups, names)
    return assemble(relabelled(groups, model, asked)) if as_idata else as_trace(groups, model)


def _conversion(model: pm.Model, options: dict[str, Any], as_idata: bool) -> Conversion:
    """Take ``idata_kwargs`` out of the options."""
    given = dict(options.pop("idata_kwargs", None) or {})
    if (keep := given.pop("save_warmup", None)) is not None:
        options["discard_tuned_samples"] = not keep
    if as_idata:
        return Conversion.read(model, given)
    unused = {"idata_kwargs": given or None}
    unused["discard_tuned_samples"] = options.pop("discard_tuned_samples", True)
    warn_of_unused(unused, "A MultiTrace holds only the draws. Leave out return_inferencedata.")
    return Conversion(include_transformed=True)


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
        if BASE in groups["posterior"] and BASE not in (names or ()):
            groups["posterior"] = groups["posterior"].drop_dims(groups["posterior"][BASE].dims[2:])
        worth = (
            groups["identification"]["effective_size"] * groups["posterior"].sizes[DRAW] / before
        )
        groups["identification"] = groups["identification"].assign(effective_size=worth)
    else:
        groups = without_partial_records(groups, {name for p in parts for name in p.variables})
    return groups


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
