"""B and the impact matrix, where each shock weighs the dates in its own way.

The state's ``chol`` is then the impact matrix, and no longer triangular. With a uniform rotation,
an inverse-Wishart Sigma gives the rows a_j of its inverse the density |det|^(df - n) times
independent normals. The coefficients B a_j of each structural equation are those of a weighted
regression.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from pmsvar.gibbs.conjugate_block import ConjugateBlock
from pmsvar.gibbs.independent_block import PAST, IndependentBlock
from pmsvar.gibbs.levels import at_levels, propose_levels
from pmsvar.gibbs.metropolis import LOG_DENSITY, Metropolis, Target, accepts, either
from pmsvar.gibbs.recipe import DEVIATION, LOG_PRIOR, MEAN, PRIOR_DF, ROWS, SCALE_ROOT
from pmsvar.kernels.regression.stacking import draw_along, stacked
from pmsvar.kernels.regression.triangles import substitute
from pmsvar.kernels.rotation.equations import draw_impact
from pmsvar.likelihoods.base import FREE, State

_DATA, _TRIANGLES, _DF, _HYPERPRIOR = "data", "triangles", "posterior_df", "hyperprior"


def _joined(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Call `stacked` on triangles with the axes (chain, shock), which may be of length one."""
    first, second = np.broadcast_arrays(first, second)
    flat = -1, *first.shape[2:]
    return stacked(first.reshape(flat), second.reshape(flat), triangular=True).reshape(first.shape)


def _solved(triangles: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Divide vectors (chain, shock, m) by the top left corners of their triangles."""
    x = vectors.reshape(-1, vectors.shape[2], 1).copy()
    substitute(np.ascontiguousarray(triangles).reshape(-1, *triangles.shape[2:]), x)
    return x.reshape(vectors.shape)


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.asarray(matrices @ vectors[..., None])[..., 0]


def _log_pivots(triangles: np.ndarray, m: int) -> np.ndarray:
    return np.asarray(np.log(np.abs(np.diagonal(triangles, 0, 2, 3)[..., :m])).sum(axis=2))


def _finite(triangles: np.ndarray) -> np.ndarray:
    if not np.isfinite(np.diagonal(triangles, 0, -2, -1)).all():
        raise np.linalg.LinAlgError("The completed data are collinear or not finite.")
    return triangles


class ConjugateEquations(ConjugateBlock):
    """The equations' coefficients are independent, and are integrated out of the other draws."""

    def _fits(self, now: State) -> np.ndarray:
        """Give each equation's terms of the marginal density, apart from the determinant."""
        triangles, m = now[_TRIANGLES], self._m
        squares = (_times(triangles[..., m:, m:], np.linalg.inv(now["chol"])) ** 2).sum(axis=2)
        return np.asarray(-_log_pivots(triangles, m) - squares / 2)

    def _judged(self, now: State) -> State:
        log = self._fits(now).sum(axis=1) - now[_DF] * np.linalg.slogdet(now["chol"])[1]
        return now | {LOG_DENSITY: now[_HYPERPRIOR] + log}

    def _joined_with_prior(self, data: np.ndarray, free: np.ndarray) -> State:
        prior = self._formulas({FREE: free}, LOG_PRIOR, ROWS, PRIOR_DF)
        log, df = prior[LOG_PRIOR], prior[PRIOR_DF] + np.zeros(len(free))
        if self._hierarchical:
            before = self._prior_triangle(prior[ROWS])
            data = _joined(before[:, None], data)
            log = log - self._log_volume(before, prior[PRIOR_DF]) - df * self._n * np.log(2) / 2
        return {_TRIANGLES: data, _DF: df + self._regression.count, _HYPERPRIOR: log + 0 * df}

    def _given(self, now: State) -> Target:
        def marginal(free: np.ndarray) -> State:
            found = self._joined_with_prior(now[_DATA], free)
            return found | {LOG_DENSITY: self._judged(now | found)[LOG_DENSITY]}

        return marginal

    def target(self, state: State) -> Target:
        """Give the density of the hyperparameters, given the impact matrix but not B."""
        return self._given({_DATA: self._regression(state), "chol": state["chol"]})

    def draw(self, state: State, steps: Sequence[Metropolis], rng: np.random.Generator) -> State:
        """Move the hyperparameters, the impact matrix and any levels, and then draw B."""
        data = self._regression.at_levels(state)
        now = state | {_DATA: data(np.ones((len(state[FREE]), 1)))}
        now |= self._joined_with_prior(now[_DATA], now[FREE])
        moves = [self._impact, *(partial(self._step, step) for step in steps)]
        moves += [partial(self._levels, data)] * self._has_levels
        with np.errstate(all="ignore"):
            for k in rng.permutation(len(moves)):
                now |= moves[k](now, rng)
        kept = {name: now[name] for name in (FREE, "chol", *self._design.latent)}
        return kept | self._coefficients(now[_TRIANGLES], now["chol"], rng)

    def _step(self, step: Metropolis, now: State, rng: np.random.Generator) -> State:
        return step(self._judged(now), self._given(now), rng)

    def _levels(
        self, data: Callable[[np.ndarray], np.ndarray], now: State, rng: np.random.Generator
    ) -> State:
        prior_df = now[_DF] - self._regression.count
        logs, gain = propose_levels(self._design, now, prior_df, rng)
        factors = np.exp(logs)
        new = {_DATA: data(factors), "chol": now["chol"] / factors[:, None]}
        new[_TRIANGLES] = new[_DATA]
        if self._hierarchical:
            new |= self._joined_with_prior(new[_DATA], now[FREE])
        gains = self._fits(new) - self._fits(now) + prior_df[:, None] * logs
        accepted = accepts(gain + gains.reshape(*gain.shape, -1).sum(axis=2), rng)
        moved = np.broadcast_to(accepted, gains.shape)
        for name in (_DATA, _TRIANGLES) if self._hierarchical else (_TRIANGLES,):
            now[name][moved] = new[name][moved]
        impact = np.where(accepted[:, None], new["chol"], now["chol"])
        return at_levels(self._design, now, logs * accepted) | {"chol": impact}

    def jump(
        self, state: State, proposal: State, log_ratio: np.ndarray, rng: np.random.Generator
    ) -> State:
        """Judge other weights of the dates with B integrated out, and then draw it."""
        old, new = (self.target(each)(state[FREE]) for each in (state, state | proposal))
        accepted = accepts(new[LOG_DENSITY] - old[LOG_DENSITY] + log_ratio, rng)
        triangles = _finite(either(accepted, new, old)[_TRIANGLES])
        return either(accepted, proposal, state) | self._coefficients(triangles, state["chol"], rng)

    def _impact(self, now: State, rng: np.random.Generator) -> State:
        roots = _finite(now[_TRIANGLES])[..., self._m :, self._m :]
        return {"chol": draw_impact(rng, roots, now[_DF] - self._n, now["chol"])}

    def _coefficients(
        self, triangles: np.ndarray, impact: np.ndarray, rng: np.random.Generator
    ) -> State:
        means = _times(triangles[..., : self._m, self._m :], np.linalg.inv(impact))
        return {"B": _solved(triangles, means + rng.standard_normal(means.shape)).mT @ impact.mT}


class IndependentEquations(IndependentBlock):
    """B moves along one direction at a time, under the whole likelihood (Carriero et al. 2022)."""

    def _shocks(self, triangles: np.ndarray, B: np.ndarray, unmixing: np.ndarray) -> np.ndarray:
        """Give, for each shock, values with its weighted sum of squares."""
        lagged = _times(triangles[..., : self._m], unmixing @ B.mT)
        return np.asarray(_times(triangles[..., self._m :], unmixing) - lagged)

    def _carrying(self, state: State, triangle: np.ndarray) -> tuple[Any, State]:
        """Take B along as if the structural equations were independent under the prior too."""
        impact, unmixing, m = state["chol"], np.linalg.inv(state["chol"]), self._m
        noise: list[np.ndarray] = []

        def carried(free: np.ndarray, data: np.ndarray = triangle) -> State:
            prior = self._formulas({FREE: free}, LOG_PRIOR, MEAN, DEVIATION, SCALE_ROOT, PRIOR_DF)
            with np.errstate(all="ignore"):
                pivots = (unmixing**2 @ prior[DEVIATION].mT ** 2) ** -0.5
                roots = _joined(pivots[..., None] * np.eye(m), data[..., :m, :m])
                roots = roots * np.sign(np.diagonal(roots, 0, 2, 3))[..., None]
                fitted = self._shocks(data, prior[MEAN], unmixing)[..., :m]
                scores = _times(data[..., :m, :m].mT, fitted)
                # Reversing both axes makes the transposed triangles upper ones.
                means = _solved(roots.mT[..., ::-1, ::-1], scores[..., ::-1] + 0 * pivots)[
                    ..., ::-1
                ]
                if not noise:
                    noise.append(_times(roots, unmixing @ (state["B"] - prior[MEAN]).mT) - means)
                B = prior[MEAN] + _solved(roots, means + noise[0]).mT @ impact.mT
                log = self._log_prior(prior, B, unmixing.mT) - _log_pivots(roots, m).sum(axis=1)
                log -= (self._shocks(data, B, unmixing) ** 2).sum(axis=(1, 2)) / 2
            return {LOG_DENSITY: log, "B": B}

        return carried, carried(state[FREE]) | {FREE: state[FREE]}

    def _covariance(self, state: State, triangle: np.ndarray, rng: np.random.Generator) -> State:
        prior = self._formulas(state, SCALE_ROOT, PRIOR_DF)
        residuals = self._residuals(_finite(triangle), state["B"][:, None])
        products = (prior[SCALE_ROOT].mT @ prior[SCALE_ROOT])[:, None] + residuals.mT @ residuals
        power = prior[PRIOR_DF] + self._regression.count - self._n
        return {"chol": draw_impact(rng, np.linalg.cholesky(products).mT, power, state["chol"])}

    def _blender(self, roots: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        return self._regression.blender(roots)

    def _coefficients(self, state: State, triangle: np.ndarray, rng: np.random.Generator) -> State:
        """Move by variables, which the prior separates, or by shocks, which the data do."""
        prior, B, (n, m) = self._formulas(state, MEAN, DEVIATION), state["B"], (self._n, self._m)
        unmixing, roots = np.linalg.inv(state["chol"]), triangle[..., :m, :m]
        blend = self._blender(roots) if rng.uniform() < 0.5 else None
        directions = state["chol"].mT if blend is None else np.tile(np.eye(n), (len(B), 1, 1))
        precisions = np.ascontiguousarray(prior[DEVIATION] ** -2.0 * np.ones_like(B))
        gaps = np.ascontiguousarray(B - prior[MEAN])
        for j in rng.permutation(n):
            v = directions[:, j : j + 1].copy()
            loadings = (v @ unmixing.mT)[:, 0]
            shocks = self._shocks(triangle, prior[MEAN] + gaps, unmixing)[..., :m]
            score = (loadings[:, None] @ _times(roots.mT, shocks)).mT
            job = v, v / (v @ v.mT), rng.standard_normal((len(B), 1, m)), score @ v, gaps
            root = roots[:, j] if blend is None else blend(loadings)
            if not np.isfinite(draw_along(root, precisions, *job, False, PAST)).all():
                raise np.linalg.LinAlgError("The completed data are collinear or not finite.")
        return {"B": prior[MEAN] + gaps}
