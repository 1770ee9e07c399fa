"""What pmsvar remembers of each VAR in a model, and how it checks the pieces of a new one."""

import dataclasses
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pymc as pm

from pmsvar.kernels.conjugate import Conjugate
from pmsvar.modeling.cautions import warn_of_idle_arguments, warn_of_short_sample
from pmsvar.modeling.errors import StudentT, read_volatility, require_scale
from pmsvar.modeling.graphs import random_entries, random_parents, starting_values
from pmsvar.modeling.prior_inputs import is_symbolic, positive_definite
from pmsvar.modeling.priors import Minnesota, Prior
from pmsvar.restrictions.plan import Plan
from pmsvar.results.building import constants
from pmsvar.results.labels import FREQUENCY, LATENT
from pmsvar.results.staleness import CHECKED, CHECKSUM, require_current
from pmsvar.tables.arguments import number
from pmsvar.tables.design import DF, SCALE, Design

# A prior's scales rest on the dates of known volatility if those are half the sample, or this many.
_ENOUGH_DATES = 40
# Until a few dates' volatility is estimated they are given this one, which all but drops them.
_DISCOUNT = 1e3


@dataclass(eq=False)
class Truncation:
    """The structural part of a model."""

    plan: Plan
    rotation: list[Any]  # the variables that make a uniform rotation; none in the A0 form
    potentials: list[Any]
    relaxed: Any  # the potential that NUTS gets in their place
    uniform: bool
    starts: np.ndarray  # values of the rotation's normal matrix, far apart


@dataclass(eq=False)
class Blueprint:
    """One VAR.

    ``rough`` is the design from which a prior's scales are estimated. ``start`` is the prior with
    its hyperparameters at their starting values, and ``guide`` the conjugate posterior that goes
    with it: the exact one if nothing is latent, hierarchical or the user's own.
    """

    design: Design
    rough: Design
    prior: Prior
    start: Conjugate
    guide: Conjugate
    scale: Any
    errors: StudentT | None
    own: dict[str, Any]  # the user's B and Sigma
    prefix: str = ""
    variables: dict[str, Any] = field(default_factory=dict)
    starts: dict[Any, np.ndarray] = field(default_factory=dict)
    truncation: Truncation | None = None

    @property
    def independent(self) -> bool:
        """Whether the prior makes the coefficients independent normals."""
        return isinstance(self.prior, Minnesota) and self.prior.cross is not None

    @property
    def conjugate(self) -> bool:
        """Whether B and Sigma have a closed form given the hyperparameters and complete data."""
        return not (self.own or self.independent or self.errors)

    @property
    def hyperparameters(self) -> dict[str, Any]:
        """The PyMC variables in the prior and the volatility."""
        return self.prior._hyperparameters | (
            {SCALE: self.scale} if is_symbolic(self.scale) else {}
        )

    def describe(self) -> str:
        """Word the prior."""
        own = " and ".join(self.own)
        if len(self.own) == 2:
            return f"the model's own, for {own}"
        return f"{self.prior!r}" + (f"; the model's own for {own}" if own else "")


def blueprints(model: Any) -> list[Blueprint]:
    """Find the VARs of a model."""
    if not isinstance(model, pm.Model):
        raise TypeError(
            f"Expected a PyMC model, got {type(model).__name__}. Build one with "
            "sv.var_model(data, lags)."
        )
    return vars(model.root).get("_pmsvar", [])


def only_blueprint(model: Any) -> Blueprint:
    """Find the one VAR of a model."""
    found = blueprints(model)
    if len(found) != 1:
        copied = (
            " A copy, as from pm.observe, pm.do or Model.copy, no longer knows its VAR: build a "
            "new model instead."
        )
        raise ValueError(
            f"Expected a model with one VAR from sv.var_model; it has {len(found)}."
            + copied * (not found)
        )
    require_original_data(model)
    return found[0]


def require_original_data(model: pm.Model) -> None:
    """Refuse a model, or a copy of one, whose data were changed after its VARs were built."""
    root = model.root
    for part in blueprints(root):
        for name, (_, values) in constants(part.design).items():
            expected = part.design.interpolated.X if name == "X" else values
            if not np.array_equal(part.variables[name].get_value(borrow=True), expected):
                raise ValueError(
                    f"The model's {name!r} was changed with pm.set_data, and no longer matches the "
                    "rest of the VAR. Build a new model from the new data."
                )
    for prefix in [dim.removesuffix(FREQUENCY) for dim in root.coords if dim.endswith(FREQUENCY)]:
        held = {name: _held(root, prefix + name) for name in (*CHECKED, CHECKSUM)}
        if all(held[name] is not None for name in ("y", "X", "lags")):
            latent = root.coords.get(prefix + LATENT) or ()
            arrays = {k: v for k, v in held.items() if v is not None and k not in latent}
            require_current(arrays, "this model")


def _held(model: pm.Model, name: str) -> np.ndarray | None:
    """Give the numbers that a model holds under a name, if it has any."""
    variable: Any = model.named_vars.get(name)
    if variable in model.observed_RVs:
        variable = model.rvs_to_values[variable]
    if hasattr(variable, "get_value"):
        return np.asarray(variable.get_value(borrow=True))
    return getattr(variable, "data", None)


def register(model: pm.Model, blueprint: Blueprint) -> None:
    """Remember a VAR."""
    model.root._pmsvar = [*blueprints(model), blueprint]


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
