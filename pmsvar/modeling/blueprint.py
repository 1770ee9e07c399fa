"""What pmsvar remembers of each VAR in a model."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pmsvar.checks.symbolic import is_symbolic
from pmsvar.core.design import BLOCK, Design
from pmsvar.kernels.regression.blocks import BlockConjugate, Blocks
from pmsvar.kernels.regression.conjugate import Conjugate
from pmsvar.likelihoods.base import Part
from pmsvar.modeling.priors.families import (
    Minnesota,
    Prior,
    blocks_of,
    hyperparameters_of,
)
from pmsvar.modeling.priors.steady_state import TIGHT, SteadyState, tied_rows, with_constant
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
    with it: the exact one if nothing is latent, hierarchical or the user's own. Neither knows of
    an exogenous block. With a steady state, ``rough`` and ``start`` lack the constant, and the
    guide ties it only loosely.
    """

    design: Design
    rough: Design
    prior: Prior
    start: Conjugate
    guide: Conjugate
    parts: tuple[Part, ...]  # of the likelihood
    own: dict[str, Any]  # the user's B and Sigma
    steady_state: SteadyState | None = None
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
        """Whether B and Sigma are a plain `Conjugate` given hyperparameters and complete data."""
        unusual = self.own or self.independent or self.steady_state
        return not unusual and all(each.conjugate for each in self.parts)

    @property
    def constrained(self) -> bool:
        """Whether an exogenous block or a steady state fixes some entries of B."""
        return bool(self.steady_state or self.design.foreign.any())

    @property
    def exact(self) -> bool:
        """Whether the whole posterior has a closed form."""
        if self.own or self.independent or self.hyperparameters or self.design.latent:
            return False
        return all(each.conjugate or each.name == BLOCK for each in self.parts)

    @property
    def blocks(self) -> Blocks | None:
        """The two regressions of a model with an exogenous block."""
        return blocks_of(self.prior, self.design)

    @property
    def rough_blocks(self) -> Blocks | None:
        """The same for the regressors of ``rough``."""
        return blocks_of(self.prior, self.rough)

    @property
    def tie(self) -> float:
        """The scale of the error with which samplers tie the constant to a steady state."""
        return TIGHT * self.rough.typical_scale

    @property
    def free_guide(self) -> Conjugate:
        """The guide for those regressors alone."""
        if self.steady_state is None:
            return self.guide
        others = np.isin(self.design.regressors, self.rough.regressors)
        rows = self.guide.triangle
        rest = tied_rows(np.empty((0, len(rows) - 1)), self.steady_state.start, self.design, 1)[-1]
        centred = rows - np.outer(rows[:, others.argmin()], rest)
        columns = np.delete(centred, others.argmin(), axis=1)
        return Conjugate.from_rows(columns, len(self.rough.regressors), self.guide.df)

    def closed_forms(self) -> list[Conjugate | BlockConjugate]:
        """Give the posterior of an `exact` model, and then its prior if that is proper."""
        both = [self.guide, self.start]
        if self.steady_state is not None:
            rows = tied_rows(self.start.triangle, self.steady_state.start, self.design, self.tie)
            prior = Conjugate.from_rows(rows, len(self.design.regressors), self.start.df)
            both = [prior.update(*self.design.weighted()), prior]
        blocks = self.blocks
        return [
            each if blocks is None else blocks.split(each.triangle, each.df)
            for each in both
            if each.proper
        ]

    def typical(self, rng: np.random.Generator, size: int) -> tuple[np.ndarray, np.ndarray]:
        """Draw B and Cholesky factors from the guide, within any constraints."""
        guide, blocks, steady = self.free_guide, self.rough_blocks, self.steady_state
        source = guide if blocks is None else blocks.split(guide.triangle, guide.df)
        B, chol = source.draw(rng, size)
        return B if steady is None else with_constant(B, steady.start, self.design), chol

    @property
    def hyperparameters(self) -> dict[str, Any]:
        """The PyMC variables that the user put in the prior and in the parts."""
        given = {k: v for each in self.parts for k, v in each.given.items() if is_symbolic(v)}
        means = self.steady_state.variables if self.steady_state else {}
        return hyperparameters_of(self.prior) | given | means

    @property
    def parameters(self) -> dict[str, Any]:
        """The arrays of the parts that are functions of free variables, default ones included."""
        return {name: self.variables[name] for each in self.parts for name in each.derived}

    def describe(self) -> str:
        """Word the prior."""
        own = " and ".join(self.own)
        if len(self.own) == 2:
            return f"the model's own, for {own}"
        steady = "; a steady state in place of the constant" * bool(self.steady_state)
        return f"{self.prior!r}{steady}" + (f"; the model's own for {own}" if own else "")
