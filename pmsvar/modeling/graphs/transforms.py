"""Changes of variables under which the posterior is close to a standard normal.

Macro data in levels make the coefficients so correlated that NUTS barely moves. These transforms
change only the sampler's coordinates; the priors stay ordinary distributions.
"""

from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.transforms import Transform
from scipy.linalg import solve_triangular

from pmsvar.kernels.regression.conjugate import Conjugate
from pmsvar.kernels.regression.imputation import Conditional, dense


class WhitenedCoefficients(Transform):
    """B = mean + row_factor @ Z @ chol', with the three taken from an approximate posterior."""

    name = "whitened"
    ndim_supp = 2

    def __init__(self, guide: Conjugate) -> None:
        self.mean, self.root, self.row_factor = guide.mean, guide.root, guide.row_factor
        self.chol = np.linalg.cholesky(guide.scale / guide.df)

    def forward(self, value: Any, *inputs: Any) -> Any:  # noqa: D102
        return pt.matmul(self.root, value - self.mean) @ np.linalg.inv(self.chol).T

    def backward(self, value: Any, *inputs: Any) -> Any:  # noqa: D102
        return self.mean + pt.matmul(self.row_factor, value) @ self.chol.T

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:  # noqa: D102
        m, n = self.mean.shape
        volume = m * np.log(np.diag(self.chol)).sum() - n * np.log(np.diag(self.root)).sum()
        return pt.zeros_like(value[..., 0, 0]) + volume


class WhitenedCovariance(Transform):
    """Sigma = (chol @ C)(chol @ C)', where the vector holds C's scaled entries, diagonal logged."""

    name = "whitened"
    ndim_supp = 2

    def __init__(self, guide: Conjugate) -> None:
        self.chol = np.linalg.cholesky(guide.scale / guide.df)
        self.n = len(self.chol)
        self.rows, self.columns = np.tril_indices(self.n)
        self.on_diagonal = self.rows == self.columns
        self.spread = 1 / np.sqrt(guide.df * (1 + self.on_diagonal))

    def forward(self, value: Any, *inputs: Any) -> Any:  # noqa: D102
        C = pt.matmul(np.linalg.inv(self.chol), pt.linalg.cholesky(value))
        entries = C[..., self.rows, self.columns]
        return pt.where(self.on_diagonal, pt.log(pt.abs(entries)), entries) / self.spread

    def backward(self, value: Any, *inputs: Any) -> Any:  # noqa: D102
        entries = value * self.spread
        entries = pt.where(self.on_diagonal, pt.exp(entries), entries)
        place = np.zeros((self.n, self.n), int)
        place[self.rows, self.columns] = np.arange(len(self.rows))
        factor = pt.matmul(self.chol, entries[..., place] * np.tri(self.n))
        return factor @ factor.mT

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:  # noqa: D102
        powers = self.on_diagonal * (self.n - self.rows + 1)
        constant = self.n * np.log(2) + np.log(self.spread).sum()
        constant += (self.n + 1) * np.log(np.diag(self.chol)).sum()
        return (value * (self.spread * powers)).sum(axis=-1) + constant


class Whitened(Transform):
    """vec(x) = vec(centre) + inv(root) @ z, for a variable of any shape."""

    name = "whitened"

    def __init__(self, centre: np.ndarray, root: np.ndarray) -> None:
        self.centre, self.root, self.ndim_supp = centre, root, centre.ndim
        self.factor = solve_triangular(root, np.eye(len(root)))

    def forward(self, value: Any, *inputs: Any) -> Any:  # noqa: D102
        return pt.dot(self.root, (value - self.centre).ravel()).reshape(self.centre.shape)

    def backward(self, value: Any, *inputs: Any) -> Any:  # noqa: D102
        return self.centre + pt.dot(self.factor, value.ravel()).reshape(self.centre.shape)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:  # noqa: D102
        return pt.as_tensor(-np.log(np.diag(self.root)).sum())


class WhitenedBand(Transform):
    """The missing values from their scores under one rough distribution.

    The values of an aggregated series have fewer scores, so their figures hold wherever NUTS goes.
    """

    name = "whitened"
    ndim_supp = 1

    def __init__(self, rough: Conditional) -> None:
        self.centre, self.root, self.space = rough.mean[0], rough.roots[0], rough.space

    @cached_property
    def _factor(self) -> np.ndarray:
        """A dense matrix, which is made only for models that go to NUTS."""
        inverse = solve_triangular(dense(self.root), np.eye(len(self.root)))
        return self.space.expand(inverse.T)

    def forward(self, value: Any, *inputs: Any) -> Any:  # noqa: D102
        size, width = self.root.shape
        later = np.arange(size)[:, None] + np.arange(width)
        rows = np.minimum(later, size - 1)
        upper = self.root[rows, np.arange(width)[::-1]] * (later < size)
        return ((value - self.centre)[..., self.space.places[rows, 0]] * upper).sum(axis=-1)

    def backward(self, value: Any, *inputs: Any) -> Any:  # noqa: D102
        return self.centre + pt.dot(value, self._factor)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:  # noqa: D102
        return pt.zeros_like(value[..., 0]) - np.log(self.root[:, -1]).sum()


class WhitenedImpact(Transform):
    """impact = chol @ (I + Z / sqrt(T)), for a sample of T dates."""

    name = "whitened"
    ndim_supp = 2

    def __init__(self, chol: np.ndarray, dates: int) -> None:
        self.chol, self.factor = chol, chol / np.sqrt(dates)

    def forward(self, value: Any, *inputs: Any) -> Any:  # noqa: D102
        return pt.matmul(np.linalg.inv(self.factor), value - self.chol)

    def backward(self, value: Any, *inputs: Any) -> Any:  # noqa: D102
        return self.chol + pt.matmul(self.factor, value)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:  # noqa: D102
        return pt.zeros_like(value[..., 0, 0]) + len(self.chol) * np.log(np.diag(self.factor)).sum()


class WhitenedGivenPrior(Transform):
    """Whitens normal coefficients equation by equation, given their prior's current parameters.

    This removes the funnel of a horseshoe along with the collinearity. ``information`` (equation,
    regressor, regressor) and ``score`` (equation, regressor) describe the likelihood at ``centre``.
    In a panel, all three have leading axes that count the VARs.
    """

    name = "whitened"

    def __init__(self, centre: np.ndarray, information: np.ndarray, score: np.ndarray) -> None:
        self.centre, self.information, self.score = centre, information, score
        self.ndim_supp = centre.ndim

    def _conditional(self, *inputs: Any) -> tuple[Any, Any]:
        """Give the Cholesky factor of each equation's precision, and its whitened mean."""
        mu, sigma = (pt.broadcast_to(each, self.centre.shape).mT for each in inputs[-2:])
        prior = sigma[..., None] ** -2 * np.eye(self.centre.shape[-2])
        chol = pt.linalg.cholesky(self.information + prior)
        pull = self.score + (mu - self.centre.mT) / sigma**2
        return chol, pt.linalg.solve_triangular(chol, pull, lower=True, b_ndim=1)

    def forward(self, value: Any, *inputs: Any) -> Any:  # noqa: D102
        chol, mean = self._conditional(*inputs)
        return ((chol * (value - self.centre).mT[..., None]).sum(axis=-2) - mean).mT

    def backward(self, value: Any, *inputs: Any) -> Any:  # noqa: D102
        chol, mean = self._conditional(*inputs)
        step = pt.linalg.solve_triangular(chol.mT, value.mT + mean, lower=False, b_ndim=1)
        return self.centre + step.mT

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:  # noqa: D102
        return -pt.log(pt.diagonal(self._conditional(*inputs)[0], axis1=-2, axis2=-1)).sum()


class Labelled(Transform):
    """A fixed whitening for a variable of ``pymc.dims``, whose values carry their dimensions."""

    name = "whitened"

    def __init__(self, plain: Whitened, dims: tuple[str, ...]) -> None:
        self.plain, self.dims = plain, dims

    def _apply(self, function: Any, value: Any) -> Any:
        from pytensor.xtensor import as_xtensor

        # A starting value comes without dimensions.
        value = value.transpose(*self.dims).values if hasattr(value, "dims") else value
        return as_xtensor(function(value), dims=self.dims)

    def forward(self, value: Any, *inputs: Any) -> Any:  # noqa: D102
        return self._apply(self.plain.forward, value)

    def backward(self, value: Any, *inputs: Any) -> Any:  # noqa: D102
        return self._apply(self.plain.backward, value)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:  # noqa: D102
        share = self.plain.log_jac_det(value) / self.plain.centre.size
        return self._apply(lambda plain: pt.zeros_like(plain) + share, value)
