"""B and Sigma as PyMC variables, under an exogenous block or a steady state.

B keeps its usual shape. Its zeros and its constant are no coordinates of its transform, and its
density is that of the other entries.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import Transform

from pmsvar.kernels.regression.blocks import Blocks
from pmsvar.kernels.regression.conjugate import Conjugate
from pmsvar.modeling.blueprint import Blueprint
from pmsvar.modeling.graphs import distributions as laws
from pmsvar.modeling.graphs.transforms import WhitenedCoefficients
from pmsvar.modeling.priors.families import Flat, independent_moments, is_proper
from pmsvar.modeling.priors.steady_state import OTHERS, default_prior, with_constant
from pmsvar.modeling.samplers.collapsed import foreign_parameters, prior_parameters


def steady_state_vector(blueprint: Blueprint) -> Any:
    """Join the user's means with variables for the others."""
    steady = blueprint.steady_state
    assert steady is not None
    pieces = [pt.atleast_1d(pt.as_tensor(each)).astype(float) for each in steady.given.values()]
    if steady.others:
        centre, spread = (each[steady.others] for each in default_prior(blueprint.design))
        pieces.append(centre + spread * pm.Normal(OTHERS, shape=len(steady.others)))
    return pt.concatenate(pieces)[np.argsort(steady.columns + steady.others)]


class _FreeEntries(Transform):
    """Whitens each of the model's one or two regressions. The last input is the steady state."""

    name = "whitened"
    ndim_supp = 2

    def __init__(self, blueprint: Blueprint) -> None:
        self.design, self.blocks = blueprint.design, blueprint.rough_blocks
        self.tied, guide = blueprint.steady_state is not None, blueprint.free_guide
        self.rows = np.isin(self.design.regressors, blueprint.rough.regressors).nonzero()[0]
        self.pieces, m = [WhitenedCoefficients(guide)], len(self.rows)
        if self.blocks is not None:
            split = self.blocks.split(guide.triangle, guide.df)
            both, self.effects = split.domestic, split.domestic.mean[m:]
            given = Conjugate(both.mean[:m], both.root[:m, :m], both.scale, both.df)
            self.pieces = [WhitenedCoefficients(each) for each in (split.foreign, given)]

    def whole(self, free: Any, mean: Any) -> Any:
        """Add the constant to the other rows, if it is tied."""
        return with_constant(free, mean, self.design) if self.tied else free

    def forward(self, value: Any, *inputs: Any) -> Any:
        parts = [value[..., self.rows, :]]
        if (blocks := self.blocks) is not None:
            foreign = parts[0][..., blocks.foreign]
            given = parts[0][..., blocks.domestic] - foreign @ self.effects
            parts = [foreign[..., blocks.regressors, :], given]
        scores = (own.forward(part) for own, part in zip(self.pieces, parts, strict=True))
        return pt.concatenate([each.flatten(each.ndim - 1) for each in scores], axis=-1)

    def backward(self, value: Any, *inputs: Any) -> Any:
        parts, first = [], 0
        for own in self.pieces:
            parts.append(
                own.backward(value[..., first + np.arange(own.mean.size).reshape(own.mean.shape)])
            )
            first += own.mean.size
        if self.blocks is None:
            return self.whole(parts[0], inputs[-1])
        return self.whole(self.blocks.coefficients(parts[0], parts[1], self.effects), inputs[-1])

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return sum(own.log_jac_det(value[..., None]) for own in self.pieces)


def _corner(Sigma: Any, blocks: Blocks) -> Any:
    return Sigma[..., blocks.foreign[:, None], blocks.foreign]


def _effects(Sigma: np.ndarray, blocks: Blocks) -> np.ndarray:
    return np.linalg.solve(
        _corner(Sigma, blocks), Sigma[..., blocks.foreign[:, None], blocks.domestic]
    )


def _log_det(Sigma: Any) -> Any:
    return laws.log_det(pt.linalg.cholesky(Sigma))


def _conjugate_law(blueprint: Blueprint) -> tuple[list[Any], str, Any, Any]:
    """Give parameters, their signature, a log density and a way to draw, for B's free rows."""
    own = [*prior_parameters(blueprint)[:2], blueprint.variables["Sigma"]]
    if (blocks := blueprint.rough_blocks) is None:
        return own, "(k,n),(k,k),(n,n)", laws.matrix_normal_logp, laws.matrix_normal_random

    def logp(value: Any, mean: Any, root: Any, Sigma: Any, *foreign: Any) -> Any:
        columns, corner = value[..., blocks.foreign], _corner(Sigma, blocks)
        whole = laws.matrix_normal_logp(value, mean, root, Sigma)
        usual = laws.matrix_normal_logp(columns, mean[..., blocks.foreign], root, corner)
        own = columns[..., blocks.regressors, :], *foreign, corner
        return whole - usual + laws.matrix_normal_logp(*own)

    def random(mean: Any, root: Any, Sigma: Any, *foreign: Any, rng: Any, size: Any) -> Any:
        whole = laws.matrix_normal_random(mean, root, Sigma, rng, size)
        effects, own = _effects(Sigma, blocks), (*foreign, _corner(Sigma, blocks), rng, size)
        given = whole[..., blocks.domestic] - whole[..., blocks.foreign] @ effects
        return blocks.coefficients(laws.matrix_normal_random(*own), given, effects)

    return [*own, *foreign_parameters(blueprint)[:2]], "(k,n),(k,k),(n,n),(j,f),(j,j)", logp, random


def _independent_law(blueprint: Blueprint) -> tuple[list[Any], str, Any, Any]:
    kept = ~blueprint.rough.excluded

    def logp(value: Any, mean: Any, deviation: Any) -> Any:
        terms = ((value - mean) / deviation) ** 2 + pt.log(2 * np.pi * deviation**2)
        return -(terms * kept).sum(axis=(-2, -1)) / 2

    def random(mean: Any, deviation: Any, rng: Any, size: Any) -> Any:
        return kept * (mean + deviation * rng.standard_normal((*(size or ()), *kept.shape)))

    moments = independent_moments(blueprint.prior, blueprint.rough, pt)[:2]
    return list(moments), "(k,n),(k,n)", logp, random


def _flat_law(blueprint: Blueprint, height: Any) -> tuple[list[Any], str, Any, Any]:
    blocks = blueprint.blocks
    assert blocks is not None
    if "Sigma" in blueprint.own and isinstance(blueprint.prior, Flat):
        lacking = len(blocks.excluded) - len(blocks.regressors)
        height = height + lacking / 2 * _log_det(_corner(blueprint.variables["Sigma"], blocks))
    return (
        [height],
        "()",
        lambda value, height: pt.zeros_like(value[..., 0, 0]) + height,
        laws.no_draws,
    )


def constrained_coefficients(
    blueprint: Blueprint, start: np.ndarray, height: Any, dims: Any
) -> Any:
    """Add B. ``height`` is the log density that a flat one would have without the constraints."""
    if blueprint.independent:
        own, signature, logp, random = _independent_law(blueprint)
    elif is_proper(blueprint.prior):
        own, signature, logp, random = _conjugate_law(blueprint)
    else:
        own, signature, logp, random = _flat_law(blueprint, height)
    transform, steady = _FreeEntries(blueprint), blueprint.steady_state

    def draw(*inputs: Any, rng: Any = None, size: Any = None) -> Any:
        return transform.whole(random(*inputs[:-2], rng=rng, size=size), inputs[-1])

    return pm.CustomDist(
        "B",
        *own,
        start,
        np.zeros(blueprint.design.n) if steady is None else steady.mean,
        logp=lambda value, *inputs: logp(value[..., transform.rows, :], *inputs[:-2]),
        random=draw,
        support_point=laws.starting_at(start),
        signature=f"{signature},(m,n),(n)->(m,n)",
        class_name="ConstrainedCoefficients",
        default_transform=transform,
        dims=dims,
    )


def block_covariance(blueprint: Blueprint, start: np.ndarray, **kwargs: Any) -> Any:
    """Add Sigma, whose foreign corner has the prior of that block's own VAR."""
    blocks, n = blueprint.rough_blocks, blueprint.design.n
    assert blocks is not None

    def logp(value: Any, df: Any, scale_chol: Any, own_chol: Any) -> Any:
        corner, rows = _corner(value, blocks), scale_chol[..., blocks.foreign, :]
        usual = df - len(blocks.domestic), pt.linalg.cholesky(rows @ rows.mT)
        return (
            laws.inverse_wishart_logp(value, df, scale_chol)
            - laws.inverse_wishart_logp(corner, *usual)
            + laws.inverse_wishart_logp(corner, df - blocks.gap, own_chol)
        )

    def random(df: Any, scale_chol: Any, own_chol: Any, rng: Any = None, size: Any = None) -> Any:
        whole = laws.inverse_wishart_random(df, scale_chol, rng, size)
        given = np.linalg.inv(np.linalg.inv(whole)[..., blocks.domestic[:, None], blocks.domestic])
        corner = laws.inverse_wishart_random(df - blocks.gap, own_chol, rng, size)
        roots = np.linalg.cholesky(corner), np.linalg.cholesky(given)
        return blocks.covariance(*roots, _effects(whole, blocks))

    def improper(value: Any, start: Any) -> Any:
        power = -(blueprint.start.df + len(blocks.excluded) + n + 1)
        return (power * _log_det(value) + blocks.power * _log_det(_corner(value, blocks))) / 2

    kwargs |= {"support_point": laws.starting_at(start), "class_name": "BlockCovariance"}
    if not is_proper(blueprint.prior):
        return pm.CustomDist(
            "Sigma", start, logp=improper, random=laws.no_draws, signature="(n,n)->(n,n)", **kwargs
        )
    _, _, scale_chol, df = prior_parameters(blueprint)
    own = pt.as_tensor(df, dtype="float64"), scale_chol, foreign_parameters(blueprint)[2]
    return pm.CustomDist(
        "Sigma", *own, logp=logp, random=random, signature="(),(n,n),(f,f)->(n,n)", **kwargs
    )
