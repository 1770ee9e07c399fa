"""The few kinds of inequality that all restrictions reduce to.

Each has a ``margin`` that is positive exactly where it holds. Margins use only operations that
NumPy and PyTensor share, so one definition filters draws, audits a posterior and enters a graph.
Shocks, variables and dates are positions here, and ``source`` is the user's wording.
"""

import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pmsvar.core.structure import LONG_RUN, Structure
from pmsvar.kernels.rotation.codes import LEAST_IMPORTANT, MOST_IMPORTANT, NEGLIGIBLE, OVERWHELMING

Term = tuple[int, int, float]
"""A horizon, a variable and the weight of that response."""

Quantity = tuple[int, int, int]
"""A shock, a horizon and a variable: a response or, at the horizon `EQUATION`, a coefficient."""

EQUATION = -2
"""The horizon that stands for a coefficient of a shock's structural equation."""

# An overwhelming contribution has a smooth piece for each sign pattern of the other shocks. Beyond
# this many variables, which give 256 pieces, the optimiser gets the one margin with kinks instead.
_MOST_SMOOTH_VARIABLES = 9
_ROUND_OFF = 1e-9  # of the same quantity's size over all shocks; within it a zero counts as met


def combine(terms: tuple[Term, ...], structure: Structure) -> Any:
    """Add up weighted responses, to each shock."""
    return sum(weight * structure.response(horizon)[..., i, :] for horizon, i, weight in terms)


@dataclass(frozen=True)
class Inequality:
    """A condition on the structural parameters and, at its ``dates``, on the shocks."""

    source: str = field(compare=False)

    @property
    def dates(self) -> tuple[int, ...]:
        """The rows whose shocks it restricts. With any, it truncates the likelihood."""
        return ()

    @property
    def fixes_sign(self) -> bool:
        """Whether it can never hold for both a shock and the shock's negative."""
        return False

    @property
    def long_run(self) -> bool:
        """Whether it reads the long-run response."""
        return any(horizon == LONG_RUN for horizon, _, _ in vars(self).get("terms", ()))

    @property
    def weights(self) -> dict[Quantity, float]:
        """Its weights, if it is linear in responses or structural coefficients."""
        return {}

    @property
    def is_wall(self) -> bool:
        """Whether its margin is linear in one shock's column, without a constant.

        Its boundary is then a plane through the origin, which we call a *wall*.
        """
        return bool(self.weights) and not vars(self).get("constant")

    def row(self, structure: Structure) -> Any:
        """Give a wall's margin as if it spoke of each shock in turn.

        Where the impact is the Cholesky factor, this is the vector w for which the margin under a
        rotation is ``w @ q``, with q the shock's column of that rotation.
        """
        every: dict[str, Any] = {"shock": slice(None)}
        return dataclasses.replace(self, **every).margin(structure)

    @property
    def denominators(self) -> tuple[Quantity, ...]:
        """What it divides by. `ratios` explains why samplers and optimisers need to know."""
        return ()

    def on_side(self, signs: Mapping[Quantity, int]) -> "Inequality":
        """State it without a division, where its denominators have these signs."""
        return self

    def margin(self, structure: Structure) -> Any:
        """Measure by how much it holds."""
        raise NotImplementedError

    def pieces(self, structure: Structure) -> np.ndarray:
        """Give margins without kinks, for an optimiser; all are positive where it holds."""
        return self.margin(structure)


@dataclass(frozen=True)
class ResponseInequality(Inequality):
    """A weighted sum of responses to one shock, plus a constant, is positive.

    With a ``denominator`` (a variable, at the terms' horizon), the sum is divided by its response.
    """

    shock: int
    terms: tuple[Term, ...]
    constant: float = 0.0
    denominator: int | None = None

    @property
    def horizon(self) -> int:
        """The last horizon it reads."""
        return max(horizon for horizon, _, _ in self.terms)

    @property
    def fixes_sign(self) -> bool:  # noqa: D102
        return self.denominator is None and self.constant <= 0

    @property
    def weights(self) -> dict[Quantity, float]:  # noqa: D102
        return {} if self.denominators else {(self.shock, h, i): w for h, i, w in self.terms}

    @property
    def denominators(self) -> tuple[Quantity, ...]:  # noqa: D102
        return () if self.denominator is None else ((self.shock, self.horizon, self.denominator),)

    def on_side(self, signs: Mapping[Quantity, int]) -> Inequality:  # noqa: D102
        if not self.denominators:
            return self
        terms = tuple((h, i, signs[self.denominators[0]] * w) for h, i, w in self.terms)
        return dataclasses.replace(self, terms=terms, denominator=None)

    def margin(self, structure: Structure) -> Any:  # noqa: D102
        parts = [w * structure.response(h)[..., i, self.shock] for h, i, w in self.terms]
        total = sum(parts[1:], parts[0])
        if self.denominator is None:
            return total + self.constant if self.constant else total
        return total * structure.response(self.horizon)[..., self.denominator, self.shock]


@dataclass(frozen=True)
class ShockInequality(Inequality):
    """A shock has a sign at a date."""

    shock: int
    date: int
    sign: int

    @property
    def dates(self) -> tuple[int, ...]:  # noqa: D102
        return (self.date,)

    @property
    def fixes_sign(self) -> bool:  # noqa: D102
        return True

    @property
    def is_wall(self) -> bool:  # noqa: D102
        return True

    def margin(self, structure: Structure) -> Any:  # noqa: D102
        return self.sign * structure.shock(self.date)[..., self.shock]


@dataclass(frozen=True)
class ContributionInequality(Inequality):
    """A shock plays a role in a variable's unexpected change over a window."""

    shock: int
    variable: int
    first: int
    last: int
    role: int

    @property
    def dates(self) -> tuple[int, ...]:  # noqa: D102
        return tuple(range(self.first, self.last + 1))

    def _parts(self, structure: Structure) -> tuple[Any, Any]:
        parts: Any = sum(
            structure.response(self.last - t)[..., self.variable, :]
            * structure.shock(t)
            * structure.scale(t)
            for t in self.dates
        )
        others = [j for j in range(structure.design.n) if j != self.shock]
        return abs(parts[..., self.shock]), parts[..., others]

    def pieces(self, structure: Structure) -> np.ndarray:  # noqa: D102
        large = structure.design.n > _MOST_SMOOTH_VARIABLES
        if self.role == NEGLIGIBLE or (self.role == OVERWHELMING and large):
            return self.margin(structure)
        own, others = self._parts(structure)
        if self.role == LEAST_IMPORTANT:
            return abs(others) - own[:, None]
        if self.role == MOST_IMPORTANT:
            return own[:, None] - np.hstack([others, -others])
        signs = np.array(list(itertools.product([1.0, -1.0], repeat=others.shape[1])))
        return own[:, None] - others @ signs.T

    def margin(self, structure: Structure) -> Any:  # noqa: D102
        own, others = map(abs, self._parts(structure))
        if self.role == MOST_IMPORTANT:
            return own - others.max(axis=-1)
        if self.role == LEAST_IMPORTANT:
            return others.min(axis=-1) - own
        gap = own - others.sum(axis=-1)
        return gap if self.role == OVERWHELMING else -gap


@dataclass(frozen=True)
class CoefficientInequality(Inequality):
    """In a shock's equation, solved for ``of``, the coefficient of ``on`` has a sign."""

    shock: int
    of: int
    on: int
    sign: int

    @property
    def denominators(self) -> tuple[Quantity, ...]:  # noqa: D102
        return ((self.shock, EQUATION, self.of),)

    def on_side(self, signs: Mapping[Quantity, int]) -> Inequality:  # noqa: D102
        sign = -self.sign * signs[self.denominators[0]]
        return EquationInequality(self.source, self.shock, self.on, sign)

    def margin(self, structure: Structure) -> Any:  # noqa: D102
        equation = structure.unmixing[..., self.shock, :]
        return -self.sign * equation[..., self.on] * equation[..., self.of]


@dataclass(frozen=True)
class EquationInequality(Inequality):
    """A variable's weight in a shock has a sign."""

    shock: int
    variable: int
    sign: int

    @property
    def weights(self) -> dict[Quantity, float]:  # noqa: D102
        return {(self.shock, EQUATION, self.variable): self.sign}

    def margin(self, structure: Structure) -> Any:  # noqa: D102
        return self.sign * structure.unmixing[..., self.shock, self.variable]


def sign_of(source: str, quantity: Quantity, sign: int) -> Inequality:
    """State that a response or a coefficient has a sign."""
    shock, horizon, variable = quantity
    if horizon == EQUATION:
        return EquationInequality(source, shock, variable, sign)
    return ResponseInequality(source, shock, ((horizon, variable, sign),))


@dataclass(frozen=True)
class Equality(Inequality):
    """A linear function of one shock's column is zero. Samplers build such columns."""

    shock: int

    def row(self, structure: Structure) -> Any:
        """Evaluate the function for every shock. At a Cholesky factor, these are its weights."""
        raise NotImplementedError

    def margin(self, structure: Structure) -> Any:  # noqa: D102
        row = self.row(structure)
        return _ROUND_OFF * np.linalg.norm(row, axis=-1) - abs(row[..., self.shock])


@dataclass(frozen=True)
class ResponseZero(Equality):
    """A weighted sum of responses is zero."""

    terms: tuple[Term, ...]

    @property
    def weights(self) -> dict[Quantity, float]:  # noqa: D102
        return {(self.shock, h, i): w for h, i, w in self.terms}

    def row(self, structure: Structure) -> Any:  # noqa: D102
        return combine(self.terms, structure)


@dataclass(frozen=True)
class CoefficientZero(Equality):
    """A variable is absent from the shock's equation."""

    variable: int

    @property
    def weights(self) -> dict[Quantity, float]:  # noqa: D102
        return {(self.shock, EQUATION, self.variable): 1.0}

    def row(self, structure: Structure) -> Any:  # noqa: D102
        return structure.unmixing[..., self.variable]


def sift(
    inequalities: Sequence[Inequality], structure: Structure, rejected: np.ndarray
) -> tuple[Structure, np.ndarray]:
    """Keep the draws that satisfy the inequalities, and add up the rejections of each."""
    kept = np.arange(len(structure))
    for stage, inequality in enumerate(inequalities):
        if len(kept):
            holds = inequality.margin(structure) > 0
            rejected[stage] += np.count_nonzero(~holds)
            structure, kept = structure[holds], kept[holds]
    return structure, kept
