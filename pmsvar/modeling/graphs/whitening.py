"""Good sampling coordinates for coefficients whose prior the user wrote."""

from typing import Any

import numpy as np
import pymc as pm
from scipy.linalg import solve_triangular

from pmsvar.checks.faults import warn
from pmsvar.kernels.regression.conjugate import Conjugate
from pmsvar.modeling.graphs.queries import (
    interpreted,
    random_parents,
    set_transform,
    starting_values,
)
from pmsvar.modeling.graphs.transforms import Whitened, WhitenedGivenPrior

_LARGEST = 4000  # a dense transform of more entries costs more than it saves


def whiten(
    model: pm.Model, B: Any, X: np.ndarray, Y: np.ndarray, guide: Conjugate
) -> dict[Any, np.ndarray]:
    """Give the variables behind B transforms, where B is affine in them; return their starts."""
    parents = random_parents(model, B)
    if not parents:
        return {}
    shapes = [v.shape for v in starting_values(model, {rv.name: rv for rv in parents}).values()]
    plain = all(model.rvs_to_transforms[rv] is None and rv.dtype == "float64" for rv in parents)
    affine = _affine_map(parents, shapes, B) if plain else None
    if affine is None:
        if np.linalg.cond(X / np.linalg.norm(X, axis=0)) > 1e3:
            warn(
                "The regressors are nearly collinear and the coefficients cannot be whitened, so "
                "NUTS will be slow. Write them in centred form, as pm.Normal('B', mu, sigma) with "
                "any priors on mu and sigma; a mask of zeros and ones may multiply it."
            )
        return {}
    offset, jacobian = affine
    (m, n), Sigma = guide.mean.shape, guide.scale / guide.df

    # Solve for the posterior mode with Sigma fixed and each prior replaced by a normal.
    moments = [_rough_prior(model, rv, shape) for rv, shape in zip(parents, shapes, strict=True)]
    centre, spread = (np.concatenate([each[k].ravel() for each in moments]) for k in (0, 1))
    rotation, root = np.linalg.qr(X)
    unmix = solve_triangular(np.linalg.cholesky(Sigma), np.eye(n), lower=True)
    rows = np.einsum("am,bn,mnk->abk", root, unmix, jacobian.reshape(m, n, -1), optimize=True)
    rows = np.vstack([rows.reshape(-1, len(centre)), np.diag(1 / spread)])
    target = np.r_[((rotation.T @ Y - root @ offset) @ unmix.T).ravel(), centre / spread]
    mode = np.linalg.lstsq(rows, target)[0]

    starts, first = {}, 0
    for rv, shape in zip(parents, shapes, strict=True):
        own = slice(first, first := first + int(np.prod(shape)))
        starts[rv] = mode[own].reshape(shape)
        block = jacobian[:, own]
        elementwise = shape == (m, n) and np.array_equal(block, np.diag(np.diag(block)))
        if elementwise and _is_normal(rv) and any(random_parents(model, p) for p in _params(rv)):
            mask, variances = np.diag(block).reshape(m, n).T, np.diag(Sigma)[:, None]
            information = mask[:, :, None] * (X.T @ X) * (mask / variances)[:, None]
            residuals = Y - X @ (offset + (jacobian @ mode).reshape(m, n))
            transform: Any = WhitenedGivenPrior(
                starts[rv], information, mask * (residuals.T @ X) / variances
            )
        else:
            triangle = np.asarray(np.linalg.qr(rows[:, own], mode="r"))
            transform = Whitened(starts[rv], triangle * np.sign(np.diag(triangle))[:, None])
        set_transform(model, rv, transform)
    return starts


def _affine_map(
    parents: list[Any], shapes: list[tuple[int, ...]], B: Any
) -> tuple[np.ndarray, np.ndarray] | None:
    """Find B = offset + jacobian @ (the parents, flattened), if that holds."""
    sizes = [int(np.prod(shape)) for shape in shapes]
    if sum(sizes) > _LARGEST:
        return None
    function = interpreted(parents, B)

    def at(x: np.ndarray) -> np.ndarray:
        pieces = np.split(x, np.cumsum(sizes)[:-1])
        try:
            return np.array(function(*map(np.reshape, pieces, shapes)))
        except np.linalg.LinAlgError:  # no affine map inverts a matrix
            return np.array(np.nan)

    with np.errstate(all="ignore"):
        probe, offset = np.sin(np.arange(1, sum(sizes) + 1)), at(np.zeros(sum(sizes)))
        if not np.isfinite(offset).all():
            return None
        jacobian = np.column_stack([(at(unit) - offset).ravel() for unit in np.eye(sum(sizes))])
        holds = np.allclose((at(probe) - offset).ravel(), jacobian @ probe, rtol=1e-8, atol=1e-12)
    return (offset, jacobian) if holds else None


def _is_normal(rv: Any) -> bool:
    return isinstance(rv.owner.op, pm.Normal)


def _params(rv: Any) -> list[Any]:
    return list(rv.owner.op.dist_params(rv.owner))


def _rough_prior(model: pm.Model, rv: Any, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Give a centre and a spread for each entry. They affect only the speed of sampling."""
    if _is_normal(rv):
        values = starting_values(model, dict(zip(("mu", "sigma"), _params(rv), strict=True)))
        return np.broadcast_to(values["mu"], shape), np.broadcast_to(values["sigma"], shape)
    try:
        draws = pm.draw(rv, 200, random_seed=0, mode="FAST_COMPILE")
    except NotImplementedError:  # an improper prior
        return np.zeros(shape), np.full(shape, 1e6)
    lower, centre, upper = np.quantile(draws, [0.16, 0.5, 0.84], axis=0)
    return centre, (upper - lower) / 2
