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
    of dates, and ``static`` says that no row changes.
    """

    def __init__(
        self, data: CompletedData, recipe: Recipe, prior: np.ndarray | None = None
    ) -> None:
        self.data, self.triangle = data, np.ascontiguousarray(recipe.near_posterior)
        identity, whole = np.eye(len(self.triangle)), data.whole
        self._inverse = np.ascontiguousarray(solve_triangular(self.triangle, identity))
        rows = np.hstack([whole.X, whole.Y])
        new = np.arange(len(rows)) >= recipe.updated * len(data.design.Y)
        self.count, fixed = int(new.sum()), new & ~data.unsettled
        constants = {name: each.constant[None] for name, each in recipe.formulas.outputs.items()}
        settled = rows[fixed] / data.scale(constants)[0, fixed, None]
        # Zeros make up for a short sample, so that the triangle is square.
        settled = np.vstack([*([] if prior is None else [prior]), settled, 0 * identity])
        self._fixed = np.asarray(np.linalg.qr(settled, mode="r"))[None]
        whitened = self._fixed @ self._inverse
        self._settled, self._jitter = np.triu(whitened.mT @ whitened), _JITTER * (prior is None)
        self._reweighted = np.flatnonzero(data.unsettled & ~whole.incomplete)
        self._whitened = rows[self._reweighted] @ self._inverse
        self.static = not data.unsettled.any()

    def __call__(self, state: State) -> np.ndarray:
        """Compute the triangles, or one for all chains. The caller must not write into them."""
        totals, data = self._settled, self.data
        if self.static:
            return self._fixed
        weights = 1 / data.scale(state, auxiliary=True)
        if len(self._reweighted):
            totals = add_rows(totals, self._whitened[None], weights[:, self._reweighted])
        if len(data.open_rows):
            totals = add_rows(totals, data.rows(state), weights[:, data.open_rows], self._inverse)
        return factor_in_place(totals, self.triangle, self._jitter)
