"""Student-t errors: normal ones, times an inverse-gamma factor at each date."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from scipy import special

from pmsvar.checks.arguments import flag, number
from pmsvar.checks.symbolic import is_symbolic
from pmsvar.core.design import DF, Design
from pmsvar.core.labels import FREQUENCY
from pmsvar.likelihoods.base import Constants, Graph, Part, State

if TYPE_CHECKING:
    from pmsvar.likelihoods.completion import CompletedData

MIXING = "mixing"

# The default gamma prior of df - 2. Its mean of 20 leaves room for fat and for nearly normal tails.
_SHAPE, _RATE = 2, 0.1
# A date's factor jumps to anywhere between these, on a log scale: from an ordinary date to one with
# a misplaced decimal point in a level.
_LEAST, _LARGEST = 0.4, 1e4


@dataclass(frozen=True, eq=False)
class StudentT:
    """Student-t errors, scaled so that Sigma stays their covariance.

    By default they are multivariate t: the structural shocks keep unit variance and are
    uncorrelated, but share each date's outliers.

    Parameters
    ----------
    df : float or PyMC variable, optional
        The degrees of freedom, above 2. By default they are estimated, as 2 plus a gamma variable
        of shape 2 and rate 0.1.
    by_shock : bool, default False
        Make the structural shocks independent, each with outliers of its own. The data then
        identify the impact matrix up to the order and signs of the shocks, if at most one is
        normal. ``df`` may be one for each shock, as it is by default, and a fit holds ``shock_df``.

    References
    ----------
    Lanne, Meitz and Saikkonen (2017), for independent shocks.
    """

    df: Any = None
    by_shock: bool = False

    def __post_init__(self) -> None:
        by_shock = flag(self.by_shock, "by_shock")
        if self.df is not None and not is_symbolic(self.df):
            if np.ndim(self.df) and not by_shock:
                raise TypeError("df must be a number. One for each shock needs by_shock=True.")
            require_variance(self.df)


def require_variance(df: Any) -> None:
    """Refuse degrees of freedom under which errors have no variance."""
    for each in np.ravel(df).tolist():
        number(each, "df", 2)


def default_df(name: str, dims: tuple[str, ...] | None = None) -> Any:
    """Add degrees of freedom with the default prior to the current model."""
    import pymc as pm

    return 2 + pm.Gamma(f"{name}_above_two", _SHAPE, _RATE, dims=dims)


def log_density(squares: Any, n: int, df: Any, xp: ModuleType = np) -> Any:
    """Give the log density of n errors of unit variance, by their sum of squares."""
    gammaln = special.gammaln if xp is np else xp.gammaln
    height = gammaln((df + n) / 2) - gammaln(df / 2) - n / 2 * xp.log((df - 2) * np.pi)
    return xp.where(df > 2, height - (df + n) / 2 * xp.log1p(squares / (df - 2)), -np.inf)


def draw_mixing(
    rng: np.random.Generator, df: Any, shape: Any, n: int = 0, squares: Any = 0.0
) -> np.ndarray:
    """Draw the factors that make normal errors Student-t, given the squares of n of them.

    Without any, these are the factors of dates that are yet to come.
    """
    return np.asarray(np.sqrt((df - 2 + squares) / rng.chisquare(df + n, shape)))


def jumped(
    mixing: np.ndarray, at: tuple[np.ndarray, ...], df: Any, n: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Propose other factors of n errors ``at`` one place in each chain, as `Part.jump` does."""
    mixing = mixing.copy()
    old, new = mixing[at], _LEAST * (_LARGEST / _LEAST) ** rng.uniform(size=len(mixing))
    mixing[at] = new
    log_ratio = (df + n) * np.log(old / new) + (df - 2) * (old**-2 - new**-2) / 2
    return mixing, np.where((old > _LEAST) & (old < _LARGEST), log_ratio, -np.inf)


def discounted(mixing: np.ndarray, dates: np.ndarray) -> np.ndarray:
    """Give factors under which some dates hardly count."""
    mixing = mixing.copy()
    mixing[:, dates] = _LARGEST
    return mixing


@dataclass(frozen=True, eq=False)
class FatTails(Part):
    """Its value is the degrees of freedom."""

    name, dims, mixes, conjugate = DF, (), True, False

    @classmethod
    def from_arguments(cls, arguments: Mapping[str, Any], design: Design) -> Self | None:  # noqa: D102
        errors = arguments["errors"]
        if errors is not None and not isinstance(errors, StudentT):
            raise TypeError(
                f"errors must be sv.StudentT() or None for normal ones, got {errors!r}."
            )
        return None if errors is None or errors.by_shock else cls(errors.df)

    def check(self, starts: Mapping[str, Any], design: Design) -> None:  # noqa: D102
        if starts[DF] is not None:
            number(np.asarray(starts[DF])[()], "df", 2)

    def add_to(self, graph: Graph) -> None:  # noqa: D102
        if not self.estimated:
            graph.df = graph.variables[DF][0]
        elif self.value is None:
            graph.df = graph.expose(DF, default_df(DF))
        else:
            graph.df = graph.expose(DF, self.value)

    def constants(self, design: Design) -> Constants:  # noqa: D102
        return {} if self.estimated else {DF: ((FREQUENCY,), np.array(self.value, ndmin=1))}

    @classmethod
    def restore(cls, design: Design, constants: Mapping[str, np.ndarray]) -> Design:  # noqa: D102
        if DF not in constants or DF in design.latent:
            return design
        return dataclasses.replace(design, known={**design.known, DF: constants[DF].reshape(())})

    def describe(self, design: Design) -> tuple[str, str]:  # noqa: D102
        how = "estimated" if self.estimated else "given"
        return "Errors", f"Student t, degrees of freedom {how}"

    def unsettled_rows(self, data: "CompletedData") -> bool:  # noqa: D102
        return True

    def scale(self, data: "CompletedData", state: State) -> np.ndarray | float:  # noqa: D102
        return state.get(MIXING, 1.0)

    def _df(self, state: State) -> Any:
        return state[DF][:, None] if self.estimated else self.value

    def inflation(self, state: State) -> np.ndarray | float:  # noqa: D102
        return np.sqrt(state[DF] / (state[DF] - 2)) if self.estimated else 1.0

    def refresh(self, data: "CompletedData", state: State, rng: np.random.Generator) -> State:  # noqa: D102
        squares = data.squares(state) / data.scale(state) ** 2
        return {MIXING: draw_mixing(rng, self._df(state), squares.shape, data.design.n, squares)}

    def jump(  # noqa: D102
        self, state: State, dates: np.ndarray, rng: np.random.Generator
    ) -> tuple[State, np.ndarray]:
        at, n = (np.arange(len(dates)), dates), state["B"].shape[2]
        mixing, log_ratio = jumped(state[MIXING], at, np.ravel(self._df(state)), n, rng)
        return {MIXING: mixing}, log_ratio

    def discounting(self, state: State, dates: np.ndarray) -> State:  # noqa: D102
        return {MIXING: discounted(state[MIXING], dates)}

    def log_kernel(self, data: "CompletedData", state: State, squares: np.ndarray) -> Any:  # noqa: D102
        return log_density(squares, data.design.n, self._df(state))
