"""Student-t errors: normal ones, times an inverse-gamma factor at each date."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from scipy import special

from pmsvar.checks.arguments import number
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
    """Multivariate Student-t errors, scaled so that Sigma stays their covariance.

    The structural shocks keep unit variance and are uncorrelated, but share each date's outliers.

    Parameters
    ----------
    df : float or PyMC variable, optional
        The degrees of freedom, above 2. By default they are estimated, as 2 plus a gamma variable
        of shape 2 and rate 0.1.
    """

    df: Any = None

    def __post_init__(self) -> None:
        if self.df is not None and not is_symbolic(self.df):
            number(self.df, "df", 2)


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


@dataclass(frozen=True, eq=False)
class FatTails(Part):
    """Its value is the degrees of freedom."""

    name, dims = DF, ()

    @classmethod
    def from_arguments(cls, arguments: Mapping[str, Any], design: Design) -> Self | None:  # noqa: D102
        errors = arguments["errors"]
        if errors is not None and not isinstance(errors, StudentT):
            raise TypeError(
                f"errors must be sv.StudentT() or None for normal ones, got {errors!r}."
            )
        return None if errors is None else cls(errors.df)

    @property
    def conjugate(self) -> bool:  # noqa: D102
        return False

    def check(self, start: Any, design: Design) -> None:  # noqa: D102
        if start is not None:
            number(np.asarray(start)[()], "df", 2)

    def add_to(self, graph: Graph) -> None:  # noqa: D102
        import pymc as pm

        if not self.estimated:
            graph.df = graph.variables[DF][0]
        elif self.value is None:
            graph.df = graph.expose(DF, 2 + pm.Gamma("error_df_above_two", _SHAPE, _RATE))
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
        mixing, at, n = state[MIXING].copy(), (np.arange(len(dates)), dates), state["B"].shape[2]
        old, new = mixing[at], _LEAST * (_LARGEST / _LEAST) ** rng.uniform(size=len(dates))
        mixing[at], df = new, np.ravel(self._df(state))
        log_ratio = (df + n) * np.log(old / new) + (df - 2) * (old**-2 - new**-2) / 2
        return {MIXING: mixing}, np.where((old > _LEAST) & (old < _LARGEST), log_ratio, -np.inf)

    def discounting(self, state: State, dates: np.ndarray) -> State:  # noqa: D102
        mixing = state[MIXING].copy()
        mixing[:, dates] = _LARGEST
        return {MIXING: mixing}

    def log_kernel(self, data: "CompletedData", state: State, squares: np.ndarray) -> Any:  # noqa: D102
        return log_density(squares, data.design.n, self._df(state))
