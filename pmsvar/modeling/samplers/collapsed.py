"""A conjugate prior whose hyperparameters are PyMC variables: its graph and its exact draws."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pytensor.tensor as pt
from scipy.linalg import solve_triangular

from pmsvar.core.design import SCALE
from pmsvar.kernels.regression.conjugate import Conjugate
from pmsvar.modeling.blueprint import Blueprint
from pmsvar.modeling.graphs.distributions import log_multigamma
from pmsvar.modeling.priors.families import (
    at_values,
    dummy_rows,
    hyperparameters_of,
)
from pmsvar.parallel.interrupts import Interruption

# The coefficients drawn between two chances to interrupt: about a tenth of a second's work.
_CHUNK = 2**21


def _relative_factor(blocks: list[Any], near: Conjugate) -> Any:
    """Find C such that C' @ near.triangle is the triangle of the stacked rows.

    Relative to a nearby triangle the cross product is well conditioned, so a Cholesky factor is as
    accurate as a QR decomposition, and far cheaper to differentiate.
    """
    inverse = solve_triangular(near.triangle, np.eye(len(near.triangle)))
    scaled = [block @ inverse for block in blocks]
    return pt.linalg.cholesky(sum(block.T @ block for block in scaled))


def _parameters(start: Conjugate, rows: Any, df: Any) -> tuple[Any, Any, Any, Any]:
    """Read them off dummy observations near ``start``, or without any off that itself."""
    if rows is None:
        return start.mean, start.root, np.linalg.cholesky(start.scale), start.df
    m, triangle = len(start.mean), _relative_factor([rows], start).T @ start.triangle
    root = triangle[:m, :m]
    mean = pt.linalg.solve_triangular(root, triangle[:m, m:], lower=False, b_ndim=2)
    return mean, root, triangle[m:, m:].T, df


def _symbolic_rows(blueprint: Blueprint) -> tuple[Any, Any]:
    if not hyperparameters_of(blueprint.prior):
        return None, blueprint.start.df
    return dummy_rows(blueprint.prior, blueprint.rough, pt)


def prior_parameters(blueprint: Blueprint) -> tuple[Any, Any, Any, Any]:
    """Give the mean, the root precision, the scale's Cholesky factor and the degrees of freedom."""
    return _parameters(blueprint.start, *_symbolic_rows(blueprint))


def foreign_parameters(blueprint: Blueprint) -> tuple[Any, Any, Any, Any]:
    """Do so for the regression of an exogenous block."""
    (rows, df), blocks, start = _symbolic_rows(blueprint), blueprint.rough_blocks, blueprint.start
    assert blocks is not None
    own = None if rows is None else rows[:, blocks.columns[0][0]]
    return _parameters(blocks.split(start.triangle, start.df).foreign, own, df - blocks.gap)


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
    if (scale := blueprint.hyperparameters.get(SCALE)) is not None:
        data = np.hstack([design.X, design.Y]) / scale[:, None]
        total = -design.n * pt.log(scale).sum()
    else:
        data, total = _compressed(blueprint), 0.0
    prior, df = [start.triangle] if start.proper else [], start.df
    if hyperparameters_of(blueprint.prior):
        rows, df = dummy_rows(blueprint.prior, blueprint.rough, pt)
        prior = [rows]
        total -= _log_volume(prior, df, start)
    return total + _log_volume([*prior, data], df + len(design.Y), blueprint.guide)


def draw_exactly(
    blueprint: Blueprint, shape: tuple[int, int], rng: np.random.Generator, ctrl_c: Interruption
) -> dict[str, np.ndarray]:
    """Draw B and Sigma by (chain, draw) from their closed form."""
    (chains, draws), (m, n) = shape, blueprint.guide.mean.shape
    size, step = chains * draws, max(_CHUNK // (m * n), chains)
    B, Sigma = np.empty((size, m, n)), np.empty((size, n, n))
    posterior = blueprint.closed_forms()[0]

    def draw(chunk: int) -> None:
        rows = slice(chunk * step, min((chunk + 1) * step, size))
        B[rows], chol = posterior.draw(rng, rows.stop - rows.start)
        Sigma[rows] = chol @ chol.mT

    done = min(ctrl_c.repeat(draw, math.ceil(size / step)) * step // chains, draws)
    return {
        "B": B[: chains * done].reshape(chains, done, m, n),
        "Sigma": Sigma[: chains * done].reshape(chains, done, n, n),
    }


def draw_given(
    blueprint: Blueprint,
    hyperparameters: Callable[[int, int], Mapping[str, np.ndarray]],
    shape: tuple[int, int],
    rng: np.random.Generator,
    ctrl_c: Interruption,
) -> dict[str, np.ndarray]:
    """Draw B and Sigma exactly, given the hyperparameters at each chain and draw."""
    design, (m, n) = blueprint.design, blueprint.guide.mean.shape
    B, Sigma, fixed = np.empty((*shape, m, n)), np.empty((*shape, n, n)), _compressed(blueprint)

    def draw(d: int) -> None:
        for chain in range(shape[0]):
            point = hyperparameters(chain, d)
            data = np.hstack(design.weighted(point[SCALE])) if SCALE in point else fixed
            rows, df = data[:0], blueprint.start.df
            if blueprint.start.proper:
                rows, df = dummy_rows(at_values(blueprint.prior, point), blueprint.rough, np)
            posterior = Conjugate.from_rows(np.vstack([rows, data]), m, df + len(design.Y))
            (B[chain, d],), (chol,) = posterior.draw(rng, 1)
            Sigma[chain, d] = chol @ chol.T

    done = ctrl_c.repeat(draw, shape[1])
    return {"B": B[:, :done], "Sigma": Sigma[:, :done]}
