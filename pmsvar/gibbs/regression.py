"""Each chain's completed and weighted data, reduced to a triangle."""

import numpy as np
from scipy.linalg import solve_triangular

from pmsvar.gibbs.recipe import Recipe
from pmsvar.kernels.regression.cross_products import add_rows, factor_in_place
from pmsvar.likelihoods.base import State
from pmsvar.likelihoods.completion import CompletedData

# A sample may have fewer dates than regressors. This share of the cross products' trace, a little
# above their round-off, is added to their diagonal so that they have a factor nonetheless.
_JITTER = 1e-14


class Regression:
    """Gives an upper triangle with the cross products of [X, Y], and of any fixed ``prior`` rows.

    Rows are first divided by a ``triangle`` near the posterior's, which makes their cross products
    well conditioned. Those that are the same in every draw are summed once. ``count`` is the number
    of dates.
    """

    def __init__(
        self, data: CompletedData, recipe: Recipe, prior: np.ndarray | None = None
    ) -> None:
        self.data, self.triangle = data, recipe.near_posterior
        identity, whole = np.eye(len(self.triangle)), data.whole
        self._inverse = np.ascontiguousarray(solve_triangular(self.triangle, identity))
        rows = np.hstack([whole.X, whole.Y])
        new = np.arange(len(rows)) >= recipe.updated * len(data.design.Y)
        self.count, fixed = int(new.sum()), new & ~data.unsettled
        constants = {name: each.constant[None] for name, each in recipe.formulas.outputs.items()}
        weighted = rows[fixed] / data.scale(constants)[0, fixed, None]
        self._settled = add_rows(np.zeros((1, *self.triangle.shape)), weighted[None], self._inverse)
        self._jitter = _JITTER * identity * (prior is None)
        if prior is not None:
            self._settled = add_rows(self._settled, prior[None], self._inverse)
        self._reweighted = np.flatnonzero(data.unsettled & ~whole.incomplete)
        self._whitened = rows[self._reweighted] @ self._inverse
        self._fixed = self._triangle(self._settled.copy()) if self.static else None

    @property
    def static(self) -> bool:
        """Whether they are the same in every draw."""
        return not self.data.unsettled.any()

    def _triangle(self, totals: np.ndarray) -> np.ndarray:
        totals += self._jitter * np.trace(totals, axis1=1, axis2=2)[:, None, None]
        return np.asarray(factor_in_place(totals) @ self.triangle)

    def __call__(self, state: State) -> np.ndarray:
        """Compute the triangles, or one for all chains. The caller must not write into them."""
        totals, data = self._settled, self.data
        if self._fixed is not None:
            return self._fixed
        weights = 1 / data.scale(state, auxiliary=True)[..., None]
        if len(self._reweighted):
            totals = add_rows(totals, self._whitened * weights[:, self._reweighted])
        if len(data.open_rows):
            totals = add_rows(totals, data.rows(state) * weights[:, data.open_rows], self._inverse)
        return self._triangle(totals)
