"""A VAR(1) with known parameters and changing volatility, and its futures in plain NumPy.

Nothing here shares code with the solver. Conditions are met by importance sampling of the future
volatility and of the factors of fat tails, and ranges by rejection.
"""

import dataclasses
from dataclasses import dataclass

import numpy as np
from scipy import optimize, stats

from pmsvar.core.design import REGIME
from pmsvar.results.bridge import assemble
from pmsvar.results.building import data_groups, posterior_group
from pmsvar.results.reading import read
from tests.helpers import IMPACT, LAG, flat
from tests.scenario_reference import stacked

N = 3
B = np.vstack([LAG.T, np.full(N, 0.3)])


@dataclass(frozen=True)
class World:
    """``last`` is the scale at the sample's end: one for all shocks, or one for each.

    Without a ``step`` it is that of a regime. ``df`` is one number for multivariate-t shocks, or
    one for each of independent ones.
    """

    last: tuple = (1.0,)
    persistence: tuple = ()
    step: tuple = ()
    df: tuple = ()

    def result(self, ordered, size):
        """Give a result with the data and labels of ``ordered``, and these parameters."""
        design, arrays, known = read(ordered).design, {}, {}
        dates, kind = len(design.Y), "error" if len(self.last) == 1 else "shock"
        if self.step:
            scale = np.array(self.last) ** np.cos(np.arange(dates) - dates + 1)[:, None]
            own = {"scale": scale, "persistence": self.persistence, "step": self.step}
            arrays = {f"{kind}_{name}": np.squeeze(values) for name, values in own.items()}
        elif kind == "shock":
            known[REGIME] = np.arange(dates) * 2 // dates
            arrays["shock_scale"] = np.array(self.last) ** known[REGIME][:, None]
        if self.df:
            arrays["error_df" if len(self.df) == 1 else "shock_df"] = np.squeeze(self.df) * 1.0
        design = dataclasses.replace(design, latent=tuple(arrays), known=known)
        arrays |= {"B": B, "impact": IMPACT, "Sigma": IMPACT @ IMPACT.T}
        draws = {name: np.repeat([values], size, axis=0) for name, values in arrays.items()}
        posterior = posterior_group(design, 1, draws, design.variables)
        posterior.attrs = ordered["posterior"].attrs
        return assemble({"posterior": posterior, **data_groups(design)})

    def scales(self, innovations, given=()):
        """Turn innovations (..., step, path) into scales (..., step, shock)."""
        log, logs = 2 * np.log(self.last), np.empty_like(innovations)
        for t in range(innovations.shape[-2]):
            if t in given:
                logs[..., t, :] = log = np.full_like(log, 2 * np.log(given[t]))
            elif self.step:
                logs[..., t, :] = log = self.persistence * log + self.step * innovations[..., t, :]
            else:
                logs[..., t, :] = 2 * np.log(self.last)
        return np.exp(logs / 2) * np.ones(N)

    def variances(self):
        return stats.invgamma(np.divide(self.df, 2), scale=np.subtract(self.df, 2) / 2)

    def simulate(self, rng, size, horizon, given=()):
        """Draw the shocks and their scales (draw, step × shock)."""
        scales = self.scales(rng.standard_normal((size, horizon, len(self.last))), given)
        shocks = rng.standard_normal(scales.shape)
        if self.df:
            shocks *= self.variances().rvs((size, horizon, len(self.df)), random_state=rng) ** 0.5
        return shocks.reshape(size, -1), scales.reshape(size, -1)

    def proposed(self, rng, size, centres, given=(), share=0.1):
        """Draw innovations, scales and variances that reach extreme conditions, with log weights.

        The innovations come from a mixture of normals about the ``centres`` (centre, step, path).
        A ``share`` of each variance's draws comes from a very wide distribution.
        """
        z = centres[rng.integers(len(centres), size=size)]
        z = z + rng.standard_normal(z.shape)
        logs, variances = -np.log(ratios(z, centres).mean(axis=1)), np.ones((*z.shape[:2], N))
        if self.df:
            shape, wide = (*z.shape[:2], len(self.df)), stats.loguniform(0.3, 1e4)
            drawn = [each.rvs(shape, random_state=rng) for each in (wide, self.variances())]
            drawn = np.where(rng.uniform(size=shape) < share, *drawn)
            odds = wide.pdf(drawn) / self.variances().pdf(drawn)
            logs -= np.log(1 - share + share * odds).sum(axis=(1, 2))
            variances = variances * drawn
        return z, self.scales(z, given).reshape(size, -1), variances.reshape(size, -1), logs


def ratios(z, centres):
    """Give the density of z about each centre, over that about zero."""
    return np.exp(np.tensordot(z, centres, ([1, 2], [1, 2])) - (centres**2).sum(axis=(1, 2)) / 2)


def dense(data, horizon):
    """Give b and M', so that y = b + M' @ (scale * shocks)."""
    return stacked(B, IMPACT, data.to_numpy()[-1:], horizon)


def conditioned(rng, D, gaps, scales, variances, shocks, moving):
    """Draw the moving shocks given D @ (scales * shocks) = gaps, and give the gaps' log density."""
    spread = moving * variances * scales**2
    covariance = spread @ (D[:, None] * D).reshape(-1, D.shape[1]).T
    covariance = covariance.reshape(len(spread), len(D), len(D))
    fixed = ~moving * shocks * scales
    noise, gaps = np.sqrt(spread) * rng.standard_normal(spread.shape), gaps - fixed @ D.T
    solved = np.linalg.solve(covariance, np.stack([gaps, gaps - noise @ D.T], axis=2))
    logs = -((gaps * solved[..., 0]).sum(axis=1) + np.linalg.slogdet(covariance)[1]) / 2
    return (fixed + noise + spread * (solved[..., 1] @ D)) / scales, logs


def given_conditions(world, D, gaps, size, imposed=None, seen=True, given=()):
    """Give shocks, scales and weights. ``imposed`` is NaN for the shocks that are free.

    Unless ``seen``, the imposed ones say nothing of the factors of fat tails.
    """
    rng, paths = np.random.default_rng(0), np.eye(len(world.last))
    imposed = np.full(D.shape[1], np.nan) if imposed is None else imposed
    moving, fixed = np.isnan(imposed), np.nan_to_num(imposed)
    surges = np.vstack([0 * paths[:1], paths, 2 * paths]) * bool(world.step)
    centres = np.repeat(surges[:, None], D.shape[1] // N, axis=1)
    share = 0.1
    for length in [size // 5] * 3 * bool(world.step or world.df) + [size]:
        z, scales, variances, logs = world.proposed(rng, length, centres, given, share)
        if len(world.df) == 1 and seen:
            logs -= (~moving * (np.log(variances) + fixed**2 / variances)).sum(axis=1) / 2
        shocks, density = conditioned(rng, D, gaps, scales, variances, fixed, moving)
        weights, shares = np.exp(logs + density - (logs + density).max()), ratios(z, centres)
        shares *= (weights / shares.sum(axis=1))[:, None]
        centres[1:] = np.tensordot(shares / shares.sum(axis=0), z, (0, 0))[1:]
        outlying = (weights @ (variances > 8)).reshape(-1, N)[:, : len(world.df)]
        share = np.clip(outlying / weights.sum(), 0.02, 0.8)
    return shocks, scales, weights


def given_the_rest(world, D, gaps, moving, inner=1000, keep=None):
    """Give shocks and scales for each row of ``gaps``, with other shocks drawn from the model.

    Each is picked among ``inner`` candidates, which ``keep`` may rule out by their impulses.
    """
    rng, horizon, found = np.random.default_rng(0), D.shape[1] // N, []
    surges = np.vstack([np.zeros((2, len(world.last))), np.eye(len(world.last))]) * bool(world.step)
    pool = world.proposed(rng, 100 * inner, np.repeat(surges[:, None], horizon, axis=1))[1:]
    for gap, fixed, own in zip(gaps, *world.simulate(rng, len(gaps), horizon), strict=True):
        picks = rng.integers(100 * inner, size=inner)
        scales, variances, logs = (each[picks] for each in pool)
        if len(world.last) > 1:
            scales = np.where(moving, scales, own)
        if len(world.df) == 1:
            logs -= (~moving * (np.log(variances) + fixed**2 / variances)).sum(axis=1) / 2
        shocks, density = conditioned(rng, D, gap, scales, variances, fixed, moving)
        logs = np.where(keep(shocks * scales) if keep else True, logs + density, -np.inf)
        assert np.isfinite(logs.max())
        pick = np.argmax(logs + rng.gumbel(size=inner))
        found.append((shocks[pick], scales[pick]))
    return np.swapaxes(found, 0, 1)


def given_many_conditions(world, D, gaps, size):
    """As `given_conditions`, for normal shocks, from a proposal that is fitted to the posterior."""
    rng, shape = np.random.default_rng(0), (D.shape[1] // N, len(world.last))
    count, moving = np.prod(shape), np.ones(D.shape[1], bool)

    def judged(z):
        scales = world.scales(z.reshape(-1, *shape)).reshape(len(z), -1)
        shocks, logs = conditioned(rng, D, gaps, scales, 1.0, 0.0, moving)
        return shocks, scales, logs - (z**2).sum(axis=1) / 2

    def slope(z):
        logs = judged(z + 1e-4 * np.vstack([np.eye(count), -np.eye(count)]))[2]
        return (logs[count:] - logs[:count]) / 2e-4

    centre = optimize.minimize(lambda z: -judged(z[None])[2][0], np.zeros(count), jac=slope).x
    bend = np.array([slope(centre + e) - slope(centre - e) for e in 0.05 * np.eye(count)]) / 0.1
    root = np.linalg.cholesky(np.linalg.inv((bend + bend.T) / 2))
    for length in (size // 8, size // 8, size):
        noise = rng.standard_normal((length, count))
        z = centre + 1.03 * noise @ root.T
        parts = [judged(each) for each in np.array_split(z, length // 500)]
        shocks, scales, logs = map(np.concatenate, zip(*parts, strict=True))
        logs += (noise**2).sum(axis=1) / 2
        weights = np.exp(logs - logs.max())
        centre = weights @ z / weights.sum()
    return shocks, scales, weights


def drawn(found, world):
    """Give a forecast's shocks and scales in the same way."""
    predictions = found["predictions"]
    shocks = flat(predictions["shocks"])
    names = [name for name in ("error_scale", "shock_scale") if name in predictions]
    scales = np.atleast_3d(flat(predictions[names[0]])) if names else np.array(world.last)
    return shocks.reshape(len(shocks), -1), (scales + 0 * shocks).reshape(len(shocks), -1)
