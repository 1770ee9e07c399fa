"""B and Sigma under a conjugate prior, in a model with an exogenous block."""

import numpy as np

from pmsvar.gibbs.conjugate_block import ConjugateBlock, log_volume
from pmsvar.gibbs.recipe import BLOCK_GAP, Recipe
from pmsvar.kernels.regression.blocks import Blocks
from pmsvar.likelihoods.base import State
from pmsvar.likelihoods.completion import CompletedData


class TwoRegressions(ConjugateBlock):
    """The triangles are those of the whole model, and are split to be judged or drawn from."""

    def __init__(self, data: CompletedData, recipe: Recipe) -> None:
        super().__init__(data, recipe)
        self._blocks = Blocks(data.design.excluded, float(data.setting(BLOCK_GAP)))

    def _log_volume(self, triangle: np.ndarray, df: np.ndarray) -> np.ndarray:
        valid = np.isfinite(super()._log_volume(triangle, df))
        triangle = np.where(np.isfinite(triangle), triangle, 0)
        foreign, domestic = (
            log_volume(np.asarray(np.linalg.qr(triangle[..., at], mode="r")), m, df - gap)
            for at, m, gap in self._blocks.columns
        )
        return np.where(valid, foreign + domestic, np.nan)

    def prior_of_size(self, state: State) -> tuple[np.ndarray, np.ndarray]:
        """Give the mean of the shocks' powers, since their sizes only move together."""
        power, rows = super().prior_of_size(state)
        return power - self._blocks.power * len(self._blocks.foreign) / self._n, rows

    def _draw(self, triangle: np.ndarray, df: np.ndarray, rng: np.random.Generator) -> State:
        B, chol = self._blocks.split(triangle, df[:, None]).draw(rng, len(triangle))
        return {"B": B, "chol": chol}
