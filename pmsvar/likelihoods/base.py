"""What a part of a likelihood must say of itself.

Every likelihood has the form y = X B + scale * u, where u has the covariance Sigma. A part supplies
one ingredient: the scale, the tails of u, or values of y and X that were not observed.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Protocol, Self

import numpy as np

from pmsvar.checks.symbolic import is_symbolic
from pmsvar.core.design import Design

if TYPE_CHECKING:
    from pmsvar.likelihoods.completion import CompletedData

State = dict[str, np.ndarray]
"""The values of some chains of a Gibbs sampler by name, each with a leading axis of chains."""

Constants = dict[str, tuple[tuple[str, ...], np.ndarray]]


class Graph(Protocol):
    """The PyMC likelihood while it is built. A part replaces the ingredients that it supplies."""

    design: Design
    rough: Design  # from which priors read the data
    variables: dict[str, Any]
    typical: tuple[np.ndarray, np.ndarray]  # a B, and a Cholesky factor of Sigma
    mean: Any
    scale: Any
    df: Any

    def expose(self, name: str, tensor: Any) -> Any:
        """Make a tensor appear in results under a part's name."""

    def add_normals(self, name: str, prior: tuple[Any, Any], posterior: tuple[Any, Any]) -> Any:
        """Add a vector, with prior means and precisions, and a rough posterior mean and root."""


@dataclass(frozen=True, eq=False)
class Part:
    """One part. ``value`` is what the user gave: numbers, a PyMC variable, or None for a default.

    Results keep its array under ``name``: in ``constant_data`` if it is known, and in ``posterior``
    with the dimensions ``dims`` if not. In that case the array is either a function of the model's
    free variables, which the Gibbs sampler moves, or else ``drawn`` by the part itself.
    """

    value: Any = None

    name: ClassVar[str]
    dims: ClassVar[tuple[str, ...]]
    drawn: ClassVar[bool] = False

    # From the user's arguments to a PyMC model.

    @classmethod
    def from_arguments(cls, arguments: Mapping[str, Any], design: Design) -> Self | None:
        """Read the arguments of `var_model`, if they ask for this part."""
        raise NotImplementedError

    @property
    def estimated(self) -> bool:
        """Whether its array belongs to the posterior."""
        return self.value is None or is_symbolic(self.value)

    @property
    def conjugate(self) -> bool:
        """Whether B and Sigma keep their closed form, given its array."""
        return True

    def check(self, start: Any, design: Design) -> None:
        """Refuse a value, or the starting value of a PyMC variable, that makes no sense."""

    def before_estimating(
        self, rough: Design, guess: np.ndarray, start: Any, varies: Callable[[], np.ndarray]
    ) -> tuple[Design, np.ndarray]:
        """Amend the design from which a prior reads the data, and a guess of the errors' scale."""
        return rough, guess

    def add_to(self, graph: Graph) -> None:
        """Write the part into the PyMC model."""
        raise NotImplementedError

    # In results.

    def constants(self, design: Design) -> Constants:
        """List the arrays for ``constant_data``, with their dimensions."""
        return {}

    def coordinates(self, design: Design) -> dict[str, Any]:
        """Label the dimensions that the part adds."""
        return {}

    @classmethod
    def restore(cls, design: Design, constants: Mapping[str, np.ndarray]) -> Design:
        """Undo `constants`."""
        return design

    def describe(self, design: Design) -> tuple[str, str]:
        """Give a heading and some words for `summary`."""
        raise NotImplementedError

    # In the Gibbs sampler.

    def settings(self, rough: Design) -> dict[str, np.ndarray]:
        """Give numbers that `draw` needs, and that a result's data would not tell."""
        return {}

    def unsettled_rows(self, data: "CompletedData") -> np.ndarray | bool:
        """Mark the dates whose weight in the regression changes from draw to draw."""
        return False

    def scale(self, data: "CompletedData", state: State) -> np.ndarray | float:
        """Give the factor (chain, date) that it puts on the errors."""
        return 1.0

    def inflation(self, state: State) -> np.ndarray | float:
        """Give the root of Sigma over the spread of typical errors, which the data fix better."""
        return 1.0

    def refresh(self, data: "CompletedData", state: State, rng: np.random.Generator) -> State:
        """Draw any auxiliary variables, given everything else. Results do not keep these."""
        return {}

    def jump(
        self, state: State, dates: np.ndarray, rng: np.random.Generator
    ) -> tuple[State, np.ndarray] | None:
        """Propose another auxiliary variable at one date of each chain, if it has any.

        The second value is the log Metropolis ratio, apart from the regression's weighted squares.
        """
        return None

    def discounting(self, state: State, dates: np.ndarray) -> State:
        """Give auxiliary variables under which some dates hardly count, as a place to start."""
        return {}

    def draw(self, data: "CompletedData", state: State, rng: np.random.Generator) -> State:
        """Draw its own array given everything else, if it is ``drawn``."""
        return {}

    def log_prior(self, data: "CompletedData", state: State) -> np.ndarray | float:
        """Give the log density of an array that is ``drawn``, apart from the VAR's equations."""
        return 0.0

    def log_kernel(self, data: "CompletedData", state: State, squares: np.ndarray) -> Any:
        """Give the errors' log density by their standardised squares, or None if it is normal."""
        return None
