"""Each chain's completed and weighted data, reduced to a triangle."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import solve_triangular

from pmsvar.gibbs.recipe import Recipe
from pmsvar.kernels.regression.cross_products import add_rows, factor_in_place
from pmsvar.likelihoods.base import State
from pmsvar.likelihoods.completion import CompletedData

# A sample may have fewer dates than regressors, and a shock may put nearly all its weight on fewer.
# This share of the cross products' trace, a little above their round-off, is added to their
# diagonal so that they have a factor nonetheless.
_JITTER = 1e-14
# If the dates' own cross products are so few that they stay in the cache, one matrix product sums
# them for all shocks. That is several times as fast as a small one for each.
_MOST_PRODUCTS = 2**19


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
        self._settled = np.triu(whitened.mT @ whitened)
        self._jitter = _JITTER * (prior is None or data.design.by_shock)
        self._reweighted = np.flatnonzero(data.unsettled & ~whole.incomplete)
        self._whitened = rows[self._reweighted] @ self._inverse
        self._outer, (first, second) = None, np.triu_indices(len(identity))
        if data.design.by_shock and len(rows) * len(first) <= _MOST_PRODUCTS:
            # A first column of zeros stands for the entries below the diagonal.
            self._outer = np.zeros((len(rows), 1 + len(first)))
            self._outer[self._reweighted, 1:] = self._whitened[:, first] * self._whitened[:, second]
            self._places = np.zeros(identity.shape, int)
            self._places[first, second] = 1 + np.arange(len(first))
        self.static = not data.unsettled.any()

    def __call__(self, state: State) -> np.ndarray:
        """Compute the triangles, or one for all chains. The caller must not write into them.

        If the shocks weigh the dates differently, each has its own, along a second axis.
        """
        return self._fixed if self.static else self._factored(self._products(state, self._settled))

    def at_levels(self, state: State) -> Callable[[np.ndarray], np.ndarray]:
        """Prepare to do so with all scales multiplied by factors (chain, shock), or (chain, 1)."""
        products = self._products(state, 0 * self._settled)
        shape = len(products) // len(state["B"]), len(state["B"])

        def triangles(factors: np.ndarray) -> np.ndarray:
            totals = products / np.broadcast_to(factors.T**2, shape).reshape(-1, 1, 1)
            totals += self._settled
            return self._factored(totals)

        return triangles

    def _products(self, state: State, totals: np.ndarray) -> np.ndarray:
        """Add the rows that change. Any shocks run along the batch more slowly than the chains."""
        data, weights = self.data, self.data.weights(state)
        if data.design.by_shock:
            weights = np.broadcast_to(weights, (len(state["B"]), *data.whole.Y.shape))
        weights = weights.transpose(2, 0, 1).reshape(-1, weights.shape[1])
        if self._outer is not None:
            totals = totals + (weights**2 @ self._outer).take(self._places, axis=1)
        elif len(self._reweighted):
            totals = add_rows(totals, self._whitened[None], weights[:, self._reweighted])
        if len(data.open_rows):
            totals = add_rows(totals, data.rows(state), weights[:, data.open_rows], self._inverse)
        return totals

    def _factored(self, totals: np.ndarray) -> np.ndarray:
        triangles, design = factor_in_place(totals, self.triangle, self._jitter), self.data.design
        if design.by_shock:
            return triangles.reshape(design.n, -1, *self.triangle.shape).swapaxes(0, 1)
        return triangles

    def blender(self, roots: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """Prepare to join triangles (chain, shock) of the regressors, with a factor for each."""
        m = roots.shape[-1]
        whitened, near = roots @ self._inverse[:m, :m], self.triangle[:m, :m].copy()
        products = np.triu(whitened.mT @ whitened).reshape(*roots.shape[:2], -1)

        def blend(factors: np.ndarray) -> np.ndarray:
            totals = (factors[:, None] ** 2 @ products).reshape(-1, m, m)
            return factor_in_place(totals, near, self._jitter)

        return blend
