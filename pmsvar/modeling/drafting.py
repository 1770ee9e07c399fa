"""Checking the pieces of a new VAR, before the model is touched."""

import dataclasses
from functools import partial
from typing import Any

import numpy as np
import pymc as pm

from pmsvar.checks.arguments import quoted
from pmsvar.checks.faults import warn
from pmsvar.checks.symbolic import is_symbolic
from pmsvar.core.design import BLOCK, SCALE, Design
from pmsvar.gibbs.recipe import STEADY_STATE
from pmsvar.kernels.regression.conjugate import Conjugate
from pmsvar.likelihoods.parts import PARTS
from pmsvar.modeling.blueprint import Blueprint
from pmsvar.modeling.cautions import (
    warn_of_constant_runs,
    warn_of_flat_prior_on_figures,
    warn_of_idle_arguments,
    warn_of_short_sample,
    warn_of_unlisted_figures,
)
from pmsvar.modeling.graphs.queries import (
    depends_on,
    random_entries,
    random_parents,
    starting_values,
)
from pmsvar.modeling.priors.families import (
    Flat,
    FlatCoefficients,
    Jeffreys,
    Minnesota,
    Prior,
    at_values,
    conjugate_form,
    hyperparameters_of,
    is_proper,
    reads_data,
)
from pmsvar.modeling.priors.inputs import positive_definite
from pmsvar.modeling.priors.steady_state import (
    SteadyState,
    require_silent_on_constant,
    tied_rows,
    without_constant,
)


def draft(
    model: pm.Model, design: Design, prior: Any, own: dict[str, Any], **arguments: Any
) -> Blueprint:
    """Check all the pieces, before the model is touched.

    The ``arguments`` are those of the likelihood's parts, and the steady state.
    """
    if not isinstance(prior, Prior):
        raise TypeError(
            f"prior must be a prior such as sv.Flat() or sv.Minnesota(), with the parentheses; got "
            f"{prior!r}. Pass PyMC variables of your own as coefficients= and covariance=."
        )
    if len(own) == 2 and is_proper(prior):
        raise ValueError(
            "With your own coefficients and covariance, prior applies to nothing. Leave it out."
        )
    parts = tuple(filter(None, (kind.from_arguments(arguments, design) for kind in PARTS)))
    if "Sigma" in own and any(part.by_shock for part in parts):
        raise ValueError(
            "Scales or tails by shock need the impact matrix to be a variable of the VAR, so they "
            "take no covariance= of your own. Give its prior through prior=, for instance with "
            "sv.NormalInverseWishart(scale=..., df=...), whose arguments may be PyMC variables."
        )
    if arguments[BLOCK] is not None and any(part.by_shock for part in parts):
        raise ValueError(
            "exogenous_block cannot be combined with scales or tails by shock, such as "
            "ShockVolatility, Regimes or StudentT(by_shock=True). Use sv.CommonVolatility() or "
            "sv.StudentT()."
        )
    given = {name: value for part in parts for name, value in part.given.items()} | own
    steady = arguments[STEADY_STATE]
    if steady is not None:
        steady = SteadyState.from_argument(steady, design, prior, own)
        given |= steady.given
        _require_proper_means(model.root, steady)
    symbolic = {name: value for name, value in given.items() if is_symbolic(value)}
    values = given | starting_values(model.root, hyperparameters_of(prior) | symbolic)
    _require_order(model.root, hyperparameters_of(prior) | symbolic, design)
    for part in parts:
        part.check(values, design)
    design = dataclasses.replace(
        design,
        known={name: value for part in parts for name, value in part.known.items()},
        latent=tuple(name for part in parts for name in part.latent),
    )
    if isinstance(prior, Flat) and any(part.frees_level for part in parts):
        # Flat's pull on Sigma would meet no resistance from the data.
        free = any(part.drawn and part.frees_level for part in parts)
        prior = FlatCoefficients() if free and "Sigma" not in own else Jeffreys()
        prior = Flat() if len(own) == 2 else prior  # which applies to nothing
    if "B" in own:
        require_shape(values["B"], "coefficients", (len(design.regressors), design.n))
    if "Sigma" in own:
        require_shape(values["Sigma"], "covariance", (design.n, design.n))
        positive_definite(values["Sigma"], "covariance", design.variables)

    rough, guessed = design, design.scale
    for part in parts:
        varies = partial(random_entries, model.root, part.value)
        rough, guessed = part.before_estimating(rough, guessed, values.get(part.name), varies)
    if steady is not None:
        steady, rough = steady.started(values, design), without_constant(rough)
        require_silent_on_constant(at_values(prior, values), design)
    # The user's prior on B need not be flat, so the data need not determine B.
    stand_in = (
        Minnesota(tightness=10) if "B" in own and not is_proper(prior) else at_values(prior, values)
    )
    start = conjugate_form(stand_in, rough if is_proper(stand_in) else design)
    loose = start
    if steady is not None:
        rows = tied_rows(start.triangle, steady.start, design, rough.typical_scale)
        loose = Conjugate.from_rows(rows, len(design.regressors), start.df)
    guide = loose.update(*design.interpolated.weighted(guessed))
    warn_of_idle_arguments(prior, rough, own)
    warn_of_constant_runs(design, parts)
    warn_of_unlisted_figures(design)
    warn_of_flat_prior_on_figures(prior, design, own)
    if "Sigma" not in own or ("Sigma" in symbolic and random_parents(model.root, own["Sigma"])):
        warn_of_short_sample(prior, design, own)
    return Blueprint(design, rough, prior, start, guide, parts, own, steady)


def check_again(model: pm.Model, blueprint: Blueprint) -> None:
    """Check the arguments that ``pm.set_data`` or ``pm.do`` may have changed since the draft."""
    given = blueprint.hyperparameters
    if not depends_on(given.values(), model.data_vars) and depends_on(
        given.values(), model.free_RVs
    ):
        return
    values = starting_values(model, given)
    at_values(blueprint.prior, values)
    for part in blueprint.parts:
        if not given.keys().isdisjoint(part.given):
            part.check(part.given | values, blueprint.design)
    if SCALE in given and reads_data(blueprint.prior):
        then = blueprint.rough.scale
        fixed = np.isfinite(then) & ~random_entries(model, given[SCALE])
        if not np.allclose(values[SCALE][fixed], then[fixed]):
            warn(
                "The volatility was changed after the model was built, but the prior keeps the "
                "scales that it estimated under the old one. Build a new model, or give the prior "
                "its scales.",
                UserWarning,
            )


def _require_proper_means(model: pm.Model, steady: SteadyState) -> None:
    """Refuse a flat prior. At a unit root, the likelihood is the same for every mean."""
    for rv in model.free_RVs:
        flat = isinstance(rv.owner.op, pm.Flat | pm.HalfFlat)
        if flat and depends_on(filter(is_symbolic, steady.given.values()), [rv]):
            raise ValueError(
                f"The steady state rests on the flat prior of {rv.name!r}, under which the "
                "posterior can be improper. Give it a proper prior, such as pm.Normal."
            )


def _require_order(model: pm.Model, given: dict[str, Any], design: Design) -> None:
    """Refuse a variable whose labels are ours in another order, since it is read by position."""
    for variable in given.values():
        for dim in model.named_vars_to_dims.get(variable.name, ()):
            labels = tuple(map(str, model.coords.get(dim) or ()))
            for ours in (design.variables, design.regressors):
                if labels != ours and sorted(labels) == sorted(ours):
                    raise ValueError(
                        f"The dimension {dim!r} of {variable.name!r} is in the order "
                        f"{quoted(labels)}, but the VAR needs {quoted(ours)}. Take its labels from "
                        "sv.var_coords."
                    )


def require_shape(value: Any, name: str, shape: tuple[int, int]) -> None:
    """Check the shape of a user's matrix."""
    if np.shape(value) != shape:
        raise ValueError(
            f"{name} has the shape {np.shape(value)}, but this model needs {shape}, with a column "
            "for each equation. sv.var_coords lists the rows and columns."
        )
