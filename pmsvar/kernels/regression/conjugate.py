"""The normal-inverse-Wishart family, kept in square-root form.

Macro regressors in levels have condition numbers in the millions, so X'X is never formed.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import multigammaln


@dataclass(frozen=True, eq=False)
class Conjugate:
    """Sigma ~ IW(scale, df) and vec(B) ~ N(vec(mean), Sigma ⊗ inv(root' root)).

    An improper prior has a ``root`` without rows and a zero ``scale``. After an update, ``root``
    is square and upper triangular. An update on a batch of regressions gives a batch.
    """

    mean: np.ndarray
    root: np.ndarray
    scale: np.ndarray
    df: float

    @property
    def proper(self) -> bool:
        """Whether the density integrates to one."""
        return self.root.shape[0] > 0

    @classmethod
    def from_rows(cls, rows: np.ndarray, m: int, df: float, scale: Any = 0.0) -> "Conjugate":
        """Summarise observations [X, Y], real or dummy, with ``m`` regressors."""
        triangle = np.asarray(np.linalg.qr(rows, mode="r"))
        triangle *= np.where(np.diagonal(triangle, axis1=-2, axis2=-1) < 0, -1.0, 1.0)[..., None]
        return cls.from_triangle(triangle, m, df, scale)

    @classmethod
    def from_triangle(
        cls, triangle: np.ndarray, m: int, df: float, scale: Any = 0.0
    ) -> "Conjugate":
        """Do so for rows that are upper triangular already, with a positive diagonal."""
        root, rest = triangle[..., :m, :m], triangle[..., m:, m:]
        return cls(_solve_upper(root, triangle[..., :m, m:]), root, scale + rest.mT @ rest, df)

    def update(self, X: np.ndarray, Y: np.ndarray) -> "Conjugate":
        """Condition on the regression of ``Y`` on ``X``."""
        known = np.hstack([self.root, self.root @ self.mean])
        stacked = np.block([[np.broadcast_to(known, (*X.shape[:-2], *known.shape))], [X, Y]])
        return self.from_rows(stacked, X.shape[-1], self.df + Y.shape[-2], self.scale)

    def __getitem__(self, member: int) -> "Conjugate":
        return Conjugate(self.mean[member], self.root[member], self.scale[member], self.df)

    @property
    def triangle(self) -> np.ndarray:
        """The upper-triangular rows from which `from_rows` rebuilds it."""
        below = [np.zeros(self.mean.shape[::-1]), np.linalg.cholesky(self.scale).T]
        return np.block([[self.root, self.root @ self.mean], below])

    @property
    def log_volume(self) -> float:
        """The log integral of its kernel, less the powers of 2 and π that cancel in ratios."""
        n = len(self.scale)
        determinants = n * np.log(np.diag(self.root)).sum()
        determinants += self.df / 2 * np.linalg.slogdet(self.scale)[1]
        return float(multigammaln(self.df / 2, n) - determinants)

    @cached_property
    def row_factor(self) -> np.ndarray:
        """A matrix C such that C C' is the covariance among the rows of B."""
        return _solve_upper(self.root, np.eye(self.root.shape[-1]))

    def draw(self, rng: np.random.Generator, size: int) -> tuple[np.ndarray, np.ndarray]:
        """Draw B and the lower Cholesky factor of Sigma."""
        chol = inverse_wishart_factor(rng, np.linalg.cholesky(self.scale), self.df, size)
        noise = rng.standard_normal((size, *self.mean.shape[-2:])) @ chol.mT
        B = self.row_factor @ noise
        B += self.mean
        return B, chol


def _solve_upper(upper: np.ndarray, right: np.ndarray) -> np.ndarray:
    if upper.ndim == 2:
        return solve_triangular(upper, right)
    from pmsvar.kernels.regression.triangles import (
        substitute,  # so that a prior does not load numba
    )

    x = np.broadcast_to(right, (*upper.shape[:-2], *right.shape[-2:])).copy()
    substitute(np.ascontiguousarray(upper), x)
    return x


def inverse_wishart_factor(
    rng: np.random.Generator, scale_chol: np.ndarray, df: Any, size: int
) -> np.ndarray:
    """Draw lower Cholesky factors of inverse-Wishart matrices, by Bartlett's decomposition."""
    n = scale_chol.shape[-1]
    diagonal = np.arange(n)
    bartlett = np.tril(rng.standard_normal((size, n, n)), -1)
    bartlett[:, diagonal, diagonal] = np.sqrt(rng.chisquare(df - n + 1 + diagonal, (size, n)))
    return np.tril(scale_chol @ np.linalg.inv(bartlett))
