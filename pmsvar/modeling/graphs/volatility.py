"""Stochastic scales, and shocks with scales or tails of their own, as PyMC variables."""

import math
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import Transform

from pmsvar.likelihoods import fat_tails
from pmsvar.modeling.graphs.distributions import log_det, starting_at


class _Innovations(Transform):
    """Lets NUTS move a path's standard normal innovations, which spares it a funnel.

    Its methods put the dates last, where they broadcast against the parameters.
    """

    name = "innovations"

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.shape, self.ndim_supp = shape, len(shape)

    def _turned(self, value: Any) -> Any:
        return value.mT if self.ndim_supp == 2 else value

    def _law(self, inputs: tuple[Any, ...]) -> tuple[Any, Any]:
        """Give the persistence, and each date's standard deviation given the date before."""
        persistence, step = (each[..., None] for each in inputs[-3:-1])
        return persistence, step / pt.sqrt(1 - persistence**2 * (np.arange(self.shape[0]) == 0))

    def _total(self, terms: Any) -> Any:
        return terms.sum(axis=tuple(range(-self.ndim_supp, 0)))

    def forward(self, value: Any, *inputs: Any) -> Any:
        (persistence, spread), h = self._law(inputs), 2 * pt.log(self._turned(value))
        return self._turned(h[..., 1:].inc(-persistence * h[..., :-1]) / spread)

    def backward(self, value: Any, *inputs: Any) -> Any:
        persistence, spread = self._law(inputs)
        h = spread * self._turned(value)
        # Each round doubles the number of past innovations that a date holds, with no loop of
        # dates.
        for lag in 2 ** np.arange(math.ceil(math.log2(self.shape[0]))):
            h, persistence = h[..., lag:].inc(persistence * h[..., :-lag]), persistence**2
        return self._turned(pt.exp(h / 2))

    def _log_volume(self, scale: Any, inputs: tuple[Any, ...]) -> Any:
        return self._total(pt.log(self._turned(scale) * self._law(inputs)[1] / 2))

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return self._log_volume(self.backward(value, *inputs), inputs)

    def logp(self, value: Any, *inputs: Any) -> Any:
        """Give the log density of the scales."""
        squares = self._total(self.forward(value, *inputs) ** 2 + np.log(2 * np.pi))
        valid = (pt.abs(inputs[-3]) < 1).all() & (inputs[-2] > 0).all()
        return pt.switch(valid, -squares / 2 - self._log_volume(value, inputs), -np.inf)


def scale_paths(
    name: str, persistence: Any, step: Any, shape: tuple[int, ...], **kwargs: Any
) -> Any:
    """Add scales by date, or by date and shock, whose log variances are stationary AR(1)."""
    transform, ones = _Innovations(shape), np.ones(shape)

    def random(persistence: Any, step: Any, ones: Any, rng: Any = None, size: Any = None) -> Any:
        if not ((np.abs(persistence) < 1).all() and (step > 0).all()):
            raise ValueError(
                "A draw has an explosive persistence or a negative step. To simulate from the "
                "prior, use priors that keep to their ranges, such as pm.Beta and pm.HalfNormal."
            )
        batch = tuple(size or ones.shape[: -len(shape)])
        h = step * rng.standard_normal((shape[0], *batch, *shape[1:]))
        h[0] /= np.sqrt(1 - persistence**2)
        for t in range(1, len(h)):
            h[t] += persistence * h[t - 1]
        return np.moveaxis(np.exp(h / 2), 0, len(batch))

    return pm.CustomDist(
        name,
        persistence,
        step,
        ones,
        logp=transform.logp,
        random=random,
        support_point=starting_at(ones),
        signature="(),(),(t)->(t)" if len(shape) == 1 else "(n),(n),(t,n)->(t,n)",
        class_name="StochasticScale",
        default_transform=transform,
        **kwargs,
    )


def scaled_shocks(
    name: str, mu: Any, impact: Any, scale: Any, df: Any, shock_df: Any, **kwargs: Any
) -> Any:
    """Add rows mu + impact @ (scale * shocks), with normal, multivariate or independent t ones."""
    n, shared, own = kwargs["observed"].shape[1], df is not None, shock_df is not None

    def logp(value: Any, mu: Any, impact: Any, scale: Any, df: Any) -> Any:
        impact = impact.reshape((n, n))
        squares = (pt.linalg.solve(impact, (value - mu).T, b_ndim=2).T / scale) ** 2
        if shared:
            density = fat_tails.log_density(squares.sum(axis=-1), n, df[..., 0], pt)
        elif own:
            density = fat_tails.log_density(squares, 1, df, pt).sum(axis=-1)
        else:
            density = -(squares + np.log(2 * np.pi)).sum(axis=-1) / 2
        # The columns' sizes can lie so far apart that impact @ impact' is singular in round-off.
        sizes = pt.sqrt((impact**2).sum(axis=0))
        unit = impact / sizes
        volume = log_det(pt.linalg.cholesky(unit @ unit.T)) / 2 + pt.log(scale * sizes).sum(axis=-1)
        return pt.switch((scale > 0).all(axis=-1), density - volume, -np.inf)

    def random(mu: Any, impact: Any, scale: Any, df: Any, rng: Any = None, size: Any = None) -> Any:
        if shared or own:
            width = n if own else 1
            scale = scale * fat_tails.draw_mixing(rng, df[..., :width], (len(mu), width))
        return mu + (scale * rng.standard_normal(mu.shape)) @ impact.reshape(n, n).T

    return pm.CustomDist(
        name,
        mu,
        impact,
        scale,
        (df if shared else shock_df if own else np.inf) * np.ones(n),
        logp=logp,
        random=random,
        signature="(n),(n,n),(n),(n)->(n)",
        class_name="ScaledShocks",
        **kwargs,
    )
