"""A steady state under independent normal coefficients, which is Villani's (2009) own prior.

Given the means, the data less those follow a VAR whose constant is zero. Its other coefficients are
those of B. So each move of B is made there, with the constant held at zero.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from pmsvar.gibbs.independent_block import IndependentBlock
from pmsvar.gibbs.recipe import STEADY_STATE, Recipe
from pmsvar.gibbs.shock_equations import IndependentEquations
from pmsvar.likelihoods.base import FREE, State
from pmsvar.likelihoods.completion import CompletedData


class CentredBlock(IndependentBlock):
    """The means are hyperparameters, and so take B along as they move."""

    def __init__(self, data: CompletedData, recipe: Recipe) -> None:
        super().__init__(data, recipe)
        self._lags, self._at = data.design.lags, data.design.n * data.design.lags
        self._kept[self._at] = False

    def _rest(self, free: np.ndarray) -> np.ndarray:
        """Give a row of [X, Y] with the means in the variables' columns, and zero elsewhere."""
        means = self._formulas({FREE: free}, STEADY_STATE)[STEADY_STATE]
        outside = np.zeros((len(means), self._m - self._at))
        return np.hstack([np.tile(means, self._lags), outside, means])[:, None]

    def _centred(self, triangle: np.ndarray, free: np.ndarray) -> np.ndarray:
        rest = self._rest(free) if triangle.ndim == 3 else self._rest(free)[:, None]
        return np.asarray(np.linalg.qr(triangle - triangle[..., [self._at]] * rest, mode="r"))

    def _tied(self, B: np.ndarray, free: np.ndarray) -> np.ndarray:
        rest, B = self._rest(free), B.copy()
        B[:, [self._at]] = rest[..., self._m :] - rest[..., : self._m] @ B
        return B

    def _carrying(self, state: State, triangle: np.ndarray) -> tuple[Any, State]:
        plain = state | {"B": state["B"] * self._kept}
        inner, now = super()._carrying(plain, self._centred(triangle, state[FREE]))

        def carried(free: np.ndarray, data: np.ndarray = triangle) -> State:
            found: State = inner(free, self._centred(data, free))
            return found | {"B": self._tied(found["B"], free)}

        return carried, now | {"B": self._tied(now["B"], state[FREE])}

    def _coefficients(self, state: State, triangle: np.ndarray, rng: np.random.Generator) -> State:
        plain = state | {"B": state["B"] * self._kept}
        moved = super()._coefficients(plain, self._centred(triangle, state[FREE]), rng)
        return {"B": self._tied(moved["B"], state[FREE])}


class CentredEquations(CentredBlock, IndependentEquations):
    """The same where each shock weighs the dates in its own way."""

    def _blender(self, roots: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """Join the triangles by QR, since the regression's whitening suits the data as they are."""

        def blend(factors: np.ndarray) -> np.ndarray:
            rows = (roots * factors[..., None, None]).reshape(len(factors), -1, self._m)
            return np.asarray(np.linalg.qr(rows, mode="r"))

        return blend
