"""Checking the pieces of a new VAR, before the model is touched."""

import dataclasses
from functools import partial
from typing import Any

import numpy as np
import pymc as pm

from pmsvar.checks.symbolic import is_symbolic
from pmsvar.core.design import Design
from pmsvar.likelihoods.parts import PARTS
from pmsvar.modeling.blueprint import Blueprint
from pmsvar.modeling.cautions import warn_of_idle_arguments, warn_of_short_sample
from pmsvar.modeling.graphs.queries import random_entries, random_parents, starting_values
from pmsvar.modeling.priors.families import (
    Minnesota,
    Prior,
    at_values,
    conjugate_form,
    hyperparameters_of,
    is_proper,
)
from pmsvar.modeling.priors.inputs import positive_definite


def draft(
    model: pm.Model, design: Design, prior: Any, errors: Any, volatility: Any, own: dict[str, Any]
) -> Blueprint:
    """Check all the pieces, before the model is touched."""
    if not isinstance(prior, Prior):
        raise TypeError(
            f"prior must be a prior such as sv.Flat() or sv.Minnesota(), with the parentheses; got "
            f"{prior!r}. Pass PyMC variables of your own as coefficients= and covariance=."
        )
    if len(own) == 2 and is_proper(prior):
        raise ValueError(
            "With your own coefficients and covariance, prior applies to nothing. Leave it out."
        )
    arguments = {"errors": errors, "volatility": volatility}
    parts = tuple(filter(None, (kind.from_arguments(arguments, design) for kind in PARTS)))
    given = {part.name: part.value for part in parts} | own
    symbolic = {name: value for name, value in given.items() if is_symbolic(value)}
    values = given | starting_values(model.root, hyperparameters_of(prior) | symbolic)
    for part in parts:
        part.check(values[part.name], design)
    design = dataclasses.replace(
        design,
        known={part.name: np.asarray(part.value, float) for part in parts if not part.estimated},
        latent=tuple(part.name for part in parts if part.estimated),
    )
    if "B" in own:
        require_shape(values["B"], "coefficients", (len(design.regressors), design.n))
    if "Sigma" in own:
        require_shape(values["Sigma"], "covariance", (design.n, design.n))
        positive_definite(values["Sigma"], "covariance", design.variables)

    rough, guessed = design, design.scale
    for part in parts:
        varies = partial(random_entries, model.root, part.value)
        rough, guessed = part.before_estimating(rough, guessed, values[part.name], varies)
    # The user's prior on B need not be flat, so the data need not determine B.
    stand_in = (
        Minnesota(tightness=10) if "B" in own and not is_proper(prior) else at_values(prior, values)
    )
    start = conjugate_form(stand_in, rough if is_proper(stand_in) else design)
    guide = start.update(*design.interpolated.weighted(guessed))
    warn_of_idle_arguments(prior, design, own)
    if "Sigma" not in own or ("Sigma" in symbolic and random_parents(model.root, own["Sigma"])):
        warn_of_short_sample(prior, design, own)
    return Blueprint(design, rough, prior, start, guide, parts, own)


def require_shape(value: Any, name: str, shape: tuple[int, int]) -> None:
    """Check the shape of a user's matrix."""
    if np.shape(value) != shape:
        raise ValueError(
            f"{name} has the shape {np.shape(value)}, but this model needs {shape}, with a column "
            "for each equation. sv.var_coords lists the rows and columns."
        )
