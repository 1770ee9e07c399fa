"""The cross products of each chain's completed and weighted data."""

import numpy as np
from scipy.linalg import solve_triangular

from pmsvar.gibbs.recipe import Recipe
from pmsvar.kernels.regression.cross_products import add_rows
from pmsvar.likelihoods.base import State
from pmsvar.likelihoods.completion import CompletedData


def inverse_of(triangle: np.ndarray) -> np.ndarray:
    """Invert an upper triangle."""
    return np.ascontiguousarray(solve_triangular(triangle, np.eye(len(triangle))))


class CrossProducts:
    """Gives Z'Z, where Z is [X, Y] times the ``inverse`` of a ``triangle`` near the posterior's.

    The rows that are the same in every draw are summed once, into ``settled``. ``count`` is the
    number of dates.
    """

    def __init__(self, data: CompletedData, recipe: Recipe) -> None:
        self.data, self.triangle = data, recipe.near_posterior
        self.inverse, whole = inverse_of(self.triangle), data.whole
        rows = np.hstack([whole.X, whole.Y])
        new = np.arange(len(rows)) >= recipe.updated * len(data.design.Y)
        self.count, fixed = int(new.sum()), new & ~data.unsettled
        constants = {name: each.constant[None] for name, each in recipe.formulas.outputs.items()}
        weighted = rows[fixed] / data.scale(constants)[0, fixed, None]
        self.settled = add_rows(np.zeros((1, *self.triangle.shape)), weighted[None], self.inverse)
        self._reweighted = np.flatnonzero(data.unsettled & ~whole.incomplete)
        self._whitened = rows[self._reweighted] @ self.inverse

    @property
    def static(self) -> bool:
        """Whether they are the same in every draw."""
        return not self.data.unsettled.any()

    def __call__(self, state: State) -> np.ndarray:
        """Compute the upper triangles. The caller must not write into them."""
        totals, data = self.settled, self.data
        if self.static:
            return totals
        weights = 1 / data.scale(state, auxiliary=True)[..., None]
        if len(self._reweighted):
            totals = add_rows(totals, self._whitened * weights[:, self._reweighted])
        if len(data.open_rows):
            totals = add_rows(totals, data.rows(state) * weights[:, data.open_rows], self.inverse)
        return totals
