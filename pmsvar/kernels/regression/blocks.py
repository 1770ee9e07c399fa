"""Two conjugate regressions in place of one, where a block of equations lacks some regressors.

The *foreign* variables have a regression on their own regressors. The *domestic* ones have one on
all regressors and on the foreign variables of the same date. The two share no parameter.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pmsvar.kernels.regression.conjugate import Conjugate


@dataclass(frozen=True, eq=False)
class Blocks:
    """Which coefficients are ``excluded``.

    The foreign regression has ``gap`` fewer degrees of freedom than the domestic one.
    """

    excluded: np.ndarray
    gap: float

    @cached_property
    def foreign(self) -> np.ndarray:
        """The positions of the foreign variables."""
        return np.flatnonzero(self.excluded.any(axis=0))

    @cached_property
    def domestic(self) -> np.ndarray:
        """Those of the others."""
        return np.flatnonzero(~self.excluded.any(axis=0))

    @cached_property
    def regressors(self) -> np.ndarray:
        """Those of the foreign equations' regressors."""
        return np.flatnonzero(~self.excluded.any(axis=1))

    @property
    def power(self) -> float:
        """The power of det(foreign Sigma) ** 1/2 by which the density exceeds the usual kernel."""
        return self.gap + len(self.excluded) - len(self.regressors) - len(self.domestic)

    @cached_property
    def columns(self) -> list[tuple[np.ndarray, int, float]]:
        """For each regression: its columns of [X, Y], its count of regressors, and its gap."""
        m = len(self.excluded)
        own = np.r_[self.regressors, m + self.foreign]
        every = np.r_[np.arange(m), m + self.foreign, m + self.domestic]
        return [(own, len(self.regressors), self.gap), (every, m + len(self.foreign), 0.0)]

    def split(self, rows: np.ndarray, df: Any) -> "BlockConjugate":
        """Summarise observations [X, Y], or a batch of them."""
        parts = (Conjugate.from_rows(rows[..., at], m, df - gap) for at, m, gap in self.columns)
        return BlockConjugate(self, *parts)

    def coefficients(self, foreign: Any, given: Any, effects: Any) -> Any:
        """Give B from the foreign coefficients and the domestic ones on the two kinds of regressor.

        This is linear algebra with constant matrices, so that PyTensor can do it too.
        """
        m, n = self.excluded.shape
        padded = np.eye(m)[:, self.regressors] @ foreign
        return (
            padded @ np.eye(n)[self.foreign] + (given + padded @ effects) @ np.eye(n)[self.domestic]
        )

    def covariance(self, foreign: np.ndarray, given: np.ndarray, effects: np.ndarray) -> np.ndarray:
        """Give Sigma from roots of the two regressions' covariances."""
        unit = np.eye(self.excluded.shape[1])
        domestic = unit[:, self.domestic]
        roots = (unit[:, self.foreign] + domestic @ effects.mT) @ foreign, domestic @ given
        return np.asarray(roots[0] @ roots[0].mT + roots[1] @ roots[1].mT)


@dataclass(frozen=True, eq=False)
class BlockConjugate:
    """It stands where a `Conjugate` would."""

    blocks: Blocks
    foreign: Conjugate
    domestic: Conjugate

    @property
    def log_volume(self) -> float:
        """As in `Conjugate`."""
        return self.foreign.log_volume + self.domestic.log_volume

    def draw(self, rng: np.random.Generator, size: int) -> tuple[np.ndarray, np.ndarray]:
        """Draw B and the lower Cholesky factor of Sigma."""
        (own, first), (both, second) = (
            each.draw(rng, size) for each in (self.foreign, self.domestic)
        )
        given, effects = np.split(both, [len(self.blocks.excluded)], axis=1)
        Sigma = self.blocks.covariance(first, second, effects)
        return self.blocks.coefficients(own, given, effects), np.linalg.cholesky(Sigma)
