"""What a part of a likelihood must say of itself.

Every likelihood has the form y = X B + impact @ (scale * shocks), where impact @ impact' is Sigma.
A part supplies one ingredient: the scale, the tails of the shocks, or values of y and X that were
not observed. Unless a part treats the shocks differently from each other, only Sigma matters.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Protocol, Self

import numpy as np

from pmsvar.checks.symbolic import is_symbolic
from pmsvar.core.design import Design

if TYPE_CHECKING:
    from pmsvar.kernels.regression.imputation import Conditional
    from pmsvar.likelihoods.completion import CompletedData

State = dict[str, np.ndarray]
"""The values of some chains of a Gibbs sampler by name, each with a leading axis of chains."""

FREE = "free"
"""The model's own variables, such as hyperparameters, as one vector without constraints."""

Constants = dict[str, tuple[tuple[str, ...], np.ndarray]]


def require_one_for_each(value: Any, name: str, shocks: int | None) -> None:
    """Refuse a parameter that is neither one number nor, if there are ``shocks``, one for each."""
    if np.shape(value) not in ((), (shocks,)):
        allowed = "one number" if shocks is None else f"one number, or {shocks}: one for each shock"
        raise ValueError(f"{name} has the shape {np.shape(value)}. Give {allowed}.")


class Graph(Protocol):
    """The PyMC likelihood while it is built. A part replaces the ingredients that it supplies."""

    design: Design
    rough: Design  # from which priors read the data
    variables: dict[str, Any]
    typical: tuple[np.ndarray, np.ndarray]  # a B, and a Cholesky factor of Sigma
    mean: Any
    scale: Any
    df: Any
    shock_scale: Any
    shock_df: Any

    def prefixed(self, *dims: str) -> tuple[str, ...]:
        """Name dimensions as the model does."""

    def dims(self, name: str) -> tuple[str, ...] | None:
        """Give those of a part's array."""

    def expose(self, name: str, tensor: Any) -> Any:
        """Make a tensor appear in results under a part's name, and broadcast it to the shocks."""

    def add_paths(self, name: str, persistence: Any, step: Any) -> Any:
        """Add scales whose log variances are stationary AR(1) processes."""

    def add_normals(self, name: str, prior: tuple[Any, Any], posterior: "Conditional") -> Any:
        """Add a vector, with prior means and precisions, within the space of a rough posterior."""


@dataclass(frozen=True, eq=False)
class Part:
    """One part. ``value`` is what the user gave: numbers, a PyMC variable, or None for a default.

    Results keep its array under ``name``: in ``constant_data`` if it is known, and in ``posterior``
    with the dimensions ``dims`` if not. In that case the array is either a function of the model's
    free variables, which the Gibbs sampler moves, or else ``drawn`` from its own conditional.
    ``parameters`` are the dimensions of further such functions.
    """

    value: Any = None

    name: ClassVar[str]
    dims: ClassVar[tuple[str, ...]]
    parameters: ClassVar[Mapping[str, tuple[str, ...]]] = {}
    defaults: ClassVar[tuple[str, ...]] = ()  # any other variables by shock that it adds to a model
    drawn: ClassVar[bool] = False
    by_shock: ClassVar[bool] = False  # it treats the shocks differently
    mixes: ClassVar[bool] = False  # it has auxiliary variables
    conjugate: ClassVar[bool] = True  # given its free variables, B and Sigma keep their closed form
    frees_level: ClassVar[bool] = False  # the data say little of Sigma apart from this part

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
    def given(self) -> dict[str, Any]:
        """The user's arguments, by the names under which the model may hold them."""
        return {self.name: self.value}

    @property
    def known(self) -> dict[str, np.ndarray]:
        """What it adds to ``Design.known``."""
        return {} if self.estimated else {self.name: np.asarray(self.value, float)}

    @property
    def latent(self) -> tuple[str, ...]:
        """What it adds to ``Design.latent``."""
        return (self.name, *self.parameters) if self.estimated else ()

    @property
    def derived(self) -> tuple[str, ...]:
        """Those of these arrays that are functions of free variables."""
        return self.latent[self.drawn :]

    def check(self, starts: Mapping[str, Any], design: Design) -> None:
        """Refuse `given` values, or starting values of PyMC variables, that make no sense."""

    def before_estimating(
        self, rough: Design, guess: np.ndarray, start: Any, varies: Callable[[], np.ndarray]
    ) -> tuple[Design, np.ndarray]:
        """Amend the design from which a prior reads the data, and a guess of the errors' scale."""
        return rough, guess

    def add_to(self, graph: Graph) -> None:
        """Write the part into the PyMC model."""
        raise NotImplementedError

    # In results.

    @classmethod
    def is_in(cls, design: Design) -> bool:
        """Tell whether a design has this part."""
        return cls.name in design.known or cls.name in design.latent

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

    def shock_scale(self, data: "CompletedData", state: State) -> np.ndarray | float:
        """Give the factor (chain, date, shock) that it puts on the shocks."""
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
