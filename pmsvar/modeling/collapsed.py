"""A conjugate prior whose hyperparameters are PyMC variables: its graph and its exact draws."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pytensor.tensor as pt
from scipy.linalg import solve_triangular

from pmsvar.kernels.conjugate import Conjugate
from pmsvar.modeling.blueprint import Blueprint
from pmsvar.modeling.distributions import log_multigamma
from pmsvar.modeling.prior_inputs import is_symbolic
from pmsvar.tables.design import SCALE


def _relative_factor(blocks: list[Any], near: Conjugate) -> Any:
    """Find C such that C' @ near.triangle is the triangle of the stacked rows.

    Relative to a nearby triangle the cross product is well conditioned, so a Cholesky factor is as
    accurate as a QR decomposition, and far cheaper to differentiate.
    """
    inverse = solve_triangular(near.triangle, np.eye(len(near.triangle)))
    scaled = [block @ inverse for block in blocks]
    return pt.linalg.cholesky(sum(block.T @ block for block in scaled))


def prior_parameters(blueprint: Blueprint) -> tuple[Any, Any, Any, Any]:
    """Give the mean, the root precision, the scale's Cholesky factor and the degrees of freedom."""
    start, m = blueprint.start, len(blueprint.start.mean)
    if not blueprint.prior._hyperparameters:
        return start.mean, start.root, np.linalg.cholesky(start.scale), start.df
    rows, df = blueprint.prior._rows(blueprint.rough, pt)
    triangle = _relative_factor([rows], start).T @ start.triangle
    root = triangle[:m, :m]
    mean = pt.linalg.solve_triangular(root, triangle[:m, m:], lower=False, b_ndim=2)
    return mean, root, triangle[m:, m:].T, df


def _log_volume(blocks: list[Any], df: Any, near: Conjugate) -> Any:
    m, n = near.mean.shape
    logs = pt.log(pt.diagonal(_relative_factor(blocks, near)) * np.diag(near.triangle))
    return log_multigamma(df / 2, n) - n * logs[:m].sum() - df * logs[m:].sum()


def _compressed(blueprint: Blueprint) -> np.ndarray:
    """Reduce the data to a triangle with the same cross products."""
    return np.asarray(np.linalg.qr(np.hstack(blueprint.design.weighted()), mode="r"))


def log_evidence(blueprint: Blueprint) -> Any:
    """Build the log marginal likelihood of the hyperparameters, up to a constant."""
    design, start = blueprint.design, blueprint.start
    if is_symbolic(blueprint.scale):
        data = np.hstack([design.X, design.Y]) / blueprint.scale[:, None]
        total = -design.n * pt.log(blueprint.scale).sum()
    else:
        data, total = _compressed(blueprint), 0.0
    prior, df = [start.triangle] if start.proper else [], start.df
    if blueprint.prior._hyperparameters:
        rows, df = blueprint.prior._rows(blueprint.rough, pt)
        prior = [rows]
        total -= _log_volume(prior, df, start)
    return total + _log_volume([*prior, data], df + len(design.Y), blueprint.guide)


def draw_given(
    blueprint: Blueprint, values: Mapping[str, np.ndarray], size: int, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """Draw B and Sigma exactly, once for each draw of the hyperparameters."""
    if not values:
        B, chol = blueprint.guide.draw(rng, size)
        return {"B": B, "Sigma": chol @ chol.mT}
    design, (m, n) = blueprint.design, blueprint.guide.mean.shape
    B, chol, data = np.empty((size, m, n)), np.empty((size, n, n)), _compressed(blueprint)
    for d in range(size):
        point = {name: each[d] for name, each in values.items()}
        if SCALE in point:
            data = np.hstack(design.weighted(point[SCALE]))
        rows, df = data[:0], blueprint.start.df
        if blueprint.start.proper:
            rows, df = blueprint.prior._at(point)._rows(blueprint.rough, np)
        posterior = Conjugate.from_rows(np.vstack([rows, data]), m, df + len(design.Y))
        B[d : d + 1], chol[d : d + 1] = posterior.draw(rng, 1)
    return {"B": B, "Sigma": chol @ chol.mT}
