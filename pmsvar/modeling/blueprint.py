"""What pmsvar remembers of each VAR in a model."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pmsvar.checks.symbolic import is_symbolic
from pmsvar.core.design import Design
from pmsvar.kernels.regression.conjugate import Conjugate
from pmsvar.likelihoods.base import Part
from pmsvar.modeling.priors.families import (
    Minnesota,
    Prior,
    hyperparameters_of,
)
from pmsvar.restrictions.plan import Plan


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
    parts: tuple[Part, ...]  # of the likelihood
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
        return not (self.own or self.independent) and all(each.conjugate for each in self.parts)

    @property
    def hyperparameters(self) -> dict[str, Any]:
        """The PyMC variables that the user put in the prior and in the parts."""
        given = {k: v for each in self.parts for k, v in each.given.items() if is_symbolic(v)}
        return hyperparameters_of(self.prior) | given

    @property
    def parameters(self) -> dict[str, Any]:
        """The arrays of the parts that are functions of free variables, default ones included."""
        return {name: self.variables[name] for each in self.parts for name in each.derived}

    def describe(self) -> str:
        """Word the prior."""
        own = " and ".join(self.own)
        if len(self.own) == 2:
            return f"the model's own, for {own}"
        return f"{self.prior!r}" + (f"; the model's own for {own}" if own else "")
