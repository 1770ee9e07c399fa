"""Checking the pieces of a new VAR, before the model is touched."""

import dataclasses
from typing import Any

import numpy as np
import pymc as pm

from pmsvar.checks.arguments import number
from pmsvar.core.design import DF, SCALE, Design
from pmsvar.modeling.blueprint import Blueprint
from pmsvar.modeling.cautions import warn_of_idle_arguments, warn_of_short_sample
from pmsvar.modeling.errors import StudentT, read_volatility, require_scale
from pmsvar.modeling.graphs.queries import random_entries, random_parents, starting_values
from pmsvar.modeling.priors.families import Minnesota, Prior
from pmsvar.modeling.priors.inputs import is_symbolic, positive_definite

# A prior's scales rest on the dates of known volatility if those are half the sample, or this many.
_ENOUGH_DATES = 40


# Until a few dates' volatility is estimated they are given this one, which all but drops them.
_DISCOUNT = 1e3


def draft(
    model: pm.Model, design: Design, prior: Any, errors: Any, volatility: Any, own: dict[str, Any]
) -> Blueprint:
    """Check all the pieces, before the model is touched."""
    if not isinstance(prior, Prior):
        raise TypeError(
            f"prior must be a prior such as sv.Flat() or sv.Minnesota(), with the parentheses; got "
            f"{prior!r}. Pass PyMC variables of your own as coefficients= and covariance=."
        )
    if errors is not None and not isinstance(errors, StudentT):
        raise TypeError(f"errors must be sv.StudentT() or None for normal ones, got {errors!r}.")
    if len(own) == 2 and prior._proper:
        raise ValueError(
            "With your own coefficients and covariance, prior applies to nothing. Leave it out."
        )
    scale = None if volatility is None else read_volatility(volatility, design)
    given = {SCALE: scale, DF: errors.df if errors else None, **own}
    symbolic = {name: value for name, value in given.items() if is_symbolic(value)}
    values = given | starting_values(model.root, prior._hyperparameters | symbolic)

    known, latent = {}, list(design.latent)
    if scale is not None:
        require_scale(values[SCALE], design)
    if values[DF] is not None:
        number(np.asarray(values[DF])[()], "df", 2)
    for name, used in {SCALE: scale is not None, DF: errors is not None}.items():
        if used and (name in symbolic or given[name] is None):
            latent.append(name)
        elif used:
            known[name] = np.asarray(given[name], float)
    design = dataclasses.replace(design, known=known, latent=tuple(latent))
    if "B" in own:
        require_shape(values["B"], "coefficients", (len(design.regressors), design.n))
    if "Sigma" in own:
        require_shape(values["Sigma"], "covariance", (design.n, design.n))
        positive_definite(values["Sigma"], "covariance", design.variables)

    rough, guessed = design, design.scale
    if SCALE in latent:
        rough, guessed = _before_estimating(
            design, values[SCALE], random_entries(model.root, scale)
        )
    # The user's prior on B need not be flat, so the data need not determine B.
    stand_in = Minnesota(tightness=10) if "B" in own and not prior._proper else prior._at(values)
    start = stand_in._conjugate(rough if stand_in._proper else design)
    guide = start.update(*design.interpolated.weighted(guessed))
    warn_of_idle_arguments(prior, design, own)
    if "Sigma" not in own or ("Sigma" in symbolic and random_parents(model.root, own["Sigma"])):
        warn_of_short_sample(prior, design, own)
    return Blueprint(design, rough, prior, start, guide, scale, errors, own)


def _before_estimating(
    design: Design, start: np.ndarray, estimated: np.ndarray
) -> tuple[Design, np.ndarray]:
    """Give the design from which a prior reads the data, and a first guess of the errors' scale.

    Dates of estimated volatility may hold outliers, and an infinite scale leaves them out. If that
    would leave too few, the scale stays latent, and the prior's scales allow for fat tails instead.
    """
    size, left = len(start), np.count_nonzero(~estimated)
    enough = left >= min(size / 2, _ENOUGH_DATES)
    known = {**design.known, SCALE: np.where(estimated, np.inf if enough else 1.0, start)}
    latent = tuple(name for name in design.latent if name != SCALE or not enough)
    guessed = np.where(estimated, _DISCOUNT, start) if 2 * left > size else start
    return dataclasses.replace(design, known=known, latent=latent), guessed


def require_shape(value: Any, name: str, shape: tuple[int, int]) -> None:
    """Check the shape of a user's matrix."""
    if np.shape(value) != shape:
        raise ValueError(
            f"{name} has the shape {np.shape(value)}, but this model needs {shape}, with a column "
            "for each equation. sv.var_coords lists the rows and columns."
        )
