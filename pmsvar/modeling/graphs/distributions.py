"""The distributions that a VAR needs and PyMC lacks, as PyMC variables."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pmsvar.kernels.regression.conjugate import inverse_wishart_factor
from pmsvar.likelihoods import fat_tails


def log_det(chol: Any) -> Any:
    """Compute the log determinant of a matrix from its triangular factor."""
    return 2 * pt.log(pt.abs(pt.diagonal(chol, axis1=-2, axis2=-1))).sum(axis=-1)


def _whitened_squares(chol: Any, columns: Any) -> Any:
    return (pt.linalg.solve_triangular(chol, columns, lower=True, b_ndim=2) ** 2).sum(axis=(-2, -1))


def log_multigamma(a: Any, n: Any) -> Any:
    """Compute the log of the multivariate gamma function."""
    return n * (n - 1) / 4 * np.log(np.pi) + pt.gammaln(a - pt.arange(n) / 2).sum()


def inverse_wishart_logp(value: Any, df: Any, scale_chol: Any) -> Any:
    """Give the log density, from the Cholesky factor of the scale."""
    n, chol = value.shape[-1], pt.linalg.cholesky(value)
    return (
        df / 2 * (log_det(scale_chol) - n * np.log(2))
        - log_multigamma(df / 2, n)
        - (df + n + 1) / 2 * log_det(chol)
        - _whitened_squares(chol, scale_chol) / 2
    )


def inverse_wishart_random(df: Any, scale_chol: Any, rng: Any = None, size: Any = None) -> Any:
    """Draw from it."""
    shape = tuple(size or ())
    scale_chol = scale_chol.reshape(scale_chol.shape[-2:])
    chol = inverse_wishart_factor(rng, scale_chol, np.asarray(df).item(), int(np.prod(shape)))
    return (chol @ chol.mT).reshape(*shape, *scale_chol.shape)


def matrix_normal_logp(value: Any, mean: Any, root: Any, Sigma: Any) -> Any:
    """Give the log density of `matrix_normal`."""
    m, n, chol = value.shape[-2], value.shape[-1], pt.linalg.cholesky(Sigma)
    squares = _whitened_squares(chol, (root @ (value - mean)).mT)
    return (n * log_det(root) - m * log_det(chol) - squares - m * n * np.log(2 * np.pi)) / 2


def matrix_normal_random(
    mean: Any, root: Any, Sigma: Any, rng: Any = None, size: Any = None
) -> Any:
    """Draw from it."""
    noise = rng.standard_normal((*(size or ()), *mean.shape[-2:]))
    return mean + np.linalg.solve(root, noise) @ np.linalg.cholesky(Sigma).mT


def _power_logp(value: Any, power: Any, start: Any) -> Any:
    return power * log_det(pt.linalg.cholesky(value))


def no_draws(*parameters: Any, rng: Any = None, size: Any = None) -> Any:
    """Refuse to draw from an improper prior."""
    raise ValueError(
        "Flat(), Jeffreys() and the prior of missing values are improper, so nothing can be drawn "
        "from them. For prior checks use a proper prior, such as sv.Minnesota(), on complete data."
    )


def starting_at(start: np.ndarray) -> Any:
    """Make a distribution's support point."""
    return lambda rv, size, *parameters: pt.as_tensor(start)


def _root_logp(logp: Any) -> Any:
    """Turn a density of Sigma into that of its Cholesky factor times a uniform rotation."""

    def of_root(value: Any, *parameters: Any) -> Any:
        n, Sigma = value.shape[-1], value @ value.mT
        volume = n**2 / 2 * np.log(np.pi) - log_multigamma(n / 2, n)
        return logp(Sigma, *parameters) + log_det(pt.linalg.cholesky(Sigma)) / 2 - volume

    return of_root


def _root_random(df: Any, scale_chol: Any, rng: Any = None, size: Any = None) -> Any:
    chol = np.linalg.cholesky(inverse_wishart_random(df, scale_chol, rng, size))
    left, _, right = np.linalg.svd(rng.standard_normal(chol.shape))
    return chol @ left @ right


def inverse_wishart(
    name: str, df: Any, scale_chol: Any, start: np.ndarray, of_root: bool = False, **kwargs: Any
) -> Any:
    """Add an inverse-Wishart variable, given the Cholesky factor of its scale.

    With ``of_root``, the variable is a uniformly rotated root of such a matrix.
    """
    return pm.CustomDist(
        name,
        pt.as_tensor(df, dtype="float64"),
        scale_chol,
        logp=_root_logp(inverse_wishart_logp) if of_root else inverse_wishart_logp,
        random=_root_random if of_root else inverse_wishart_random,
        support_point=starting_at(start),
        signature="(),(n,n)->(n,n)",
        class_name="InverseWishart" + "Root" * of_root,
        **kwargs,
    )


def determinant_power(
    name: str, power: float, start: np.ndarray, of_root: bool = False, **kwargs: Any
) -> Any:
    """Do so for a covariance matrix with the improper density det(Sigma) ** power."""
    return pm.CustomDist(
        name,
        np.float64(power),
        start,
        logp=_root_logp(_power_logp) if of_root else _power_logp,
        random=no_draws,
        support_point=starting_at(start),
        signature="(),(n,n)->(n,n)",
        class_name="DeterminantPower" + "Root" * of_root,
        **kwargs,
    )


def matrix_normal(
    name: str, mean: Any, root: Any, Sigma: Any, start: np.ndarray, **kwargs: Any
) -> Any:
    """Add B with vec(B) ~ N(vec(mean), Sigma ⊗ inv(root' root)), for a triangular ``root``."""
    return pm.CustomDist(
        name,
        mean,
        root,
        Sigma,
        logp=matrix_normal_logp,
        random=matrix_normal_random,
        support_point=starting_at(start),
        signature="(m,n),(m,m),(n,n)->(m,n)",
        class_name="MatrixNormal",
        **kwargs,
    )


def flat_matrix(name: str, start: np.ndarray, log_height: Any, **kwargs: Any) -> Any:
    """Add a matrix with an improper density that is constant, given the other variables."""
    return pm.CustomDist(
        name,
        start,
        log_height,
        logp=lambda value, start, log_height: pt.zeros_like(value[..., 0, 0]) + log_height,
        random=no_draws,
        support_point=starting_at(start),
        signature="(m,n),()->(m,n)",
        class_name="Flat",
        **kwargs,
    )


def partly_flat(name: str, centre: np.ndarray, precision: np.ndarray, **kwargs: Any) -> Any:
    """Add independent normals about ``centre``, flat where the precision is zero."""
    return pm.CustomDist(
        name,
        centre,
        precision,
        logp=lambda value, centre, precision: -0.5 * (precision * (value - centre) ** 2).sum(-1),
        random=no_draws,
        support_point=starting_at(centre),
        signature="(k),(k)->(k)",
        class_name="PartlyFlat",
        **kwargs,
    )


def scaled_errors(name: str, mu: Any, chol: Any, scale: Any, df: Any, **kwargs: Any) -> Any:
    """Add rows with the covariance scale² chol chol': multivariate t, or normal without ``df``."""
    n, normal = kwargs["observed"].shape[1], df is None

    def logp(value: Any, mu: Any, chol: Any, scale: Any, df: Any) -> Any:
        chol = chol.reshape((n, n))
        z = pt.linalg.solve_triangular(chol, (value - mu).T, lower=True, b_ndim=2)
        squares, volume = (z**2).sum(axis=0) / scale**2, log_det(chol) / 2 + n * pt.log(scale)
        if normal:
            density = -(squares + n * np.log(2 * np.pi)) / 2
        else:
            density = fat_tails.log_density(squares, n, df, pt)
        return pt.switch(scale > 0, density - volume, -np.inf)

    def random(mu: Any, chol: Any, scale: Any, df: Any, rng: Any = None, size: Any = None) -> Any:
        if not normal:
            scale = scale * fat_tails.draw_mixing(rng, df, len(mu))
        return mu + scale[:, None] * rng.standard_normal(mu.shape) @ chol.reshape(n, n).T

    return pm.CustomDist(
        name,
        mu,
        chol,
        scale,
        np.inf if normal else df,
        logp=logp,
        random=random,
        signature="(n),(n,n),(),()->(n)",
        class_name="MvNormal" if normal else "MvStudentT",
        **kwargs,
    )
