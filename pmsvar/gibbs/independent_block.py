"""Independent normal coefficients and an inverse-Wishart Sigma, each given the other.

All coefficients at once would cost the cube of their number. So B moves along one direction of its
columns at a time.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy.special import gammaln

from pmsvar.gibbs.metropolis import LOG_DENSITY, Metropolis, Target, accepts, either
from pmsvar.gibbs.recipe import DEVIATION, LOG_PRIOR, MEAN, PRIOR_DF, SCALE_ROOT, Recipe
from pmsvar.gibbs.regression import Regression
from pmsvar.kernels.regression.conjugate import inverse_wishart_factor
from pmsvar.kernels.regression.stacking import draw_along
from pmsvar.likelihoods.base import FREE, State
from pmsvar.likelihoods.completion import CompletedData

_OUTPUTS = MEAN, DEVIATION, SCALE_ROOT, PRIOR_DF
# A deviation below this share of its mean is lost in round-off. Such hyperparameters are left out.
_TIGHTEST = 1e-12
# The other directions hold each one back. Aiming this far past the mean offsets that, and leaves
# the squares of the coefficients nearly as independent as plain draws would.
PAST = 0.25
# The prior of a coefficient that an exogenous block excludes is so many times as narrow as the
# data could make it, which leaves only round-off to be set to zero.
_PINNED = 1e16


class IndependentBlock:
    """The data come as a triangle with the cross products of [X, Y]."""

    def __init__(self, data: CompletedData, recipe: Recipe) -> None:
        self._regression, self._formulas = Regression(data, recipe), recipe.formulas
        self._n, self._m = data.design.n, len(data.design.regressors)
        self._kept = ~data.design.excluded
        sizes = np.linalg.norm(recipe.near_posterior[:, : self._m], axis=0)[:, None]
        errors = np.linalg.norm(recipe.near_posterior[self._m :, self._m :], axis=0)
        self._pinned = (_PINNED * sizes / errors) ** 2

    def target_given_coefficients(self, state: State) -> Target:
        """Give the density of the hyperparameters given B and Sigma."""
        whiten = np.linalg.inv(state["chol"]).mT

        def conditional(free: np.ndarray) -> State:
            prior = self._formulas({FREE: free}, LOG_PRIOR, *_OUTPUTS)
            return {LOG_DENSITY: self._log_prior(prior, state["B"], whiten)}

        return conditional

    def _log_prior(self, prior: State, B: np.ndarray, whiten: np.ndarray) -> np.ndarray:
        """Give the log prior of everything, less what depends on Sigma alone."""
        n, (mean, deviation, root, df) = self._n, (prior[name] for name in _OUTPUTS)
        with np.errstate(all="ignore"):
            normal = ((B - mean) / deviation) ** 2 / 2 + np.log(deviation)
            log = prior[LOG_PRIOR] - (normal * self._kept).sum(axis=(1, 2))
            ratio = np.log(np.abs(np.diagonal(root, 0, 1, 2))).sum(axis=1)
            log += df * (ratio + np.linalg.slogdet(whiten)[1] - n * np.log(2) / 2)
            log -= gammaln((df[:, None] - np.arange(n)) / 2).sum(axis=1)
            log -= ((root @ whiten) ** 2).sum(axis=(1, 2)) / 2
        resolved = (deviation > _TIGHTEST * np.abs(mean)).all(axis=(1, 2))
        return np.where((df > n - 1) & resolved, log, np.nan)

    def prior_of_size(self, state: State) -> tuple[np.ndarray, np.ndarray]:
        """Give what `ConjugateBlock.prior_of_size` does."""
        prior = self._formulas(state, SCALE_ROOT, PRIOR_DF)
        whitened = prior[SCALE_ROOT] @ np.linalg.inv(state["chol"]).mT
        return prior[PRIOR_DF], whitened

    def target(self, state: State) -> Target:
        """Give the density of the hyperparameters given Sigma, as they take B along."""
        return self._carrying(state, self._regression(state))[0]

    def _carrying(self, state: State, triangle: np.ndarray) -> tuple[Any, State]:
        """Give that target, and its value at present.

        Given B, hyperparameters can hardly move. So they move given the noise from which B would
        follow if each equation were drawn given the residuals of those before it. That is nearly
        B's posterior, and the Metropolis step makes up for the difference.
        """
        B, whiten = state["B"], np.linalg.inv(state["chol"])
        pulls = np.diagonal(whiten, 0, 1, 2)[..., None] * whiten
        noise = np.zeros((len(B), self._n, self._m))

        def carried(free: np.ndarray, data: np.ndarray = triangle, measure: bool = False) -> State:
            prior = self._formulas({FREE: free}, LOG_PRIOR, *_OUTPUTS)
            job = np.eye(self._n)[None], pulls, noise, measure
            moved, log_roots = self._moved(B, prior, data, len(free), *job)
            shocks = self._residuals(data, moved) @ whiten.mT
            log = self._log_prior(prior, moved, whiten.mT) - log_roots
            return {LOG_DENSITY: log - (shocks**2).sum(axis=(1, 2)) / 2, "B": moved}

        return carried, carried(state[FREE], measure=True) | {FREE: state[FREE]}

    def draw(self, state: State, steps: Sequence[Metropolis], rng: np.random.Generator) -> State:
        """Move the hyperparameters, B and Sigma, in one order or its reverse."""
        state, triangle = dict(state), self._regression(state)
        moves = partial(self._hyperparameters, steps), self._coefficients, self._covariance
        for move in moves[:: rng.choice([-1, 1])]:
            state |= move(state, triangle, rng)
        return {name: state[name] for name in (FREE, "B", "chol")}

    def jump(
        self, state: State, proposal: State, log_ratio: np.ndarray, rng: np.random.Generator
    ) -> State:
        """Judge other weights of the dates, which take B along."""
        carried, old = self._carrying(state, self._regression(state))
        new = carried(state[FREE], self._regression(state | proposal))
        accepted = accepts(new[LOG_DENSITY] - old[LOG_DENSITY] + log_ratio, rng)
        return either(accepted, proposal | {"B": new["B"]}, state)

    def _hyperparameters(
        self,
        steps: Sequence[Metropolis],
        state: State,
        triangle: np.ndarray,
        rng: np.random.Generator,
    ) -> State:
        if not steps:
            return {}
        target, now = self._carrying(state, triangle)
        for step in steps:
            now = step(now, target, rng)
        return now

    def _residuals(self, triangle: np.ndarray, B: np.ndarray) -> np.ndarray:
        """Give rows with the cross products of the residuals."""
        return np.asarray(triangle[..., self._m :] - triangle[..., : self._m] @ B)

    def _covariance(self, state: State, triangle: np.ndarray, rng: np.random.Generator) -> State:
        prior = self._formulas(state, SCALE_ROOT, PRIOR_DF)
        residuals, root = self._residuals(triangle, state["B"]), prior[SCALE_ROOT]
        scale = np.linalg.cholesky(root.mT @ root + residuals.mT @ residuals)
        df = prior[PRIOR_DF][:, None] + self._regression.count
        return {"chol": inverse_wishart_factor(rng, scale, df, len(scale))}

    def _moved(
        self,
        B: np.ndarray,
        prior: State,
        triangle: np.ndarray,
        size: int,
        directions: np.ndarray,
        pulls: np.ndarray,
        noise: np.ndarray,
        measure: bool = False,
        past: float = 0.0,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Call `draw_along` for so many chains, and give the new B and the log determinants."""

        def each(batch: np.ndarray) -> np.ndarray:
            return np.repeat(batch, size, 0) if len(batch) < size else np.ascontiguousarray(batch)

        roots, gaps = triangle[:, : self._m, : self._m], each(B - prior[MEAN])
        scores = roots.mT @ self._residuals(triangle, B)[:, : self._m]
        with np.errstate(all="ignore"):
            precisions = np.where(self._kept, prior[DEVIATION] ** -2.0, self._pinned)
        precisions, directions, pulls, noise, scores = map(
            each, (precisions, directions, pulls, noise, scores)
        )
        job = precisions, directions, pulls, noise, scores, gaps, measure, past
        log_roots = draw_along(roots, *job)
        return (prior[MEAN] + gaps) * self._kept, log_roots

    def _coefficients(self, state: State, triangle: np.ndarray, rng: np.random.Generator) -> State:
        B, whiten = state["B"], np.linalg.inv(state["chol"])
        directions, prior = self._directions(state["chol"], rng), self._formulas(state, *_OUTPUTS)
        job = directions, directions @ whiten.mT @ whiten, rng.standard_normal(B.mT.shape)
        B, log_roots = self._moved(B, prior, triangle, len(B), *job, past=PAST)
        if not np.isfinite(log_roots).all():
            raise np.linalg.LinAlgError("The completed data are collinear or not finite.")
        return {"B": B}

    def _directions(self, chol: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Give rows (chain, direction, equation) along which to move the columns of B.

        Single equations are independent under the prior, and the principal axes of the errors'
        correlations under the likelihood. Taking turns, they mix whichever dominates.
        """
        n, size = self._n, len(chol)
        directions = np.broadcast_to(np.eye(n), (size, n, n))
        if rng.uniform() < 0.5:
            spread = np.linalg.norm(chol, axis=2)
            unit = chol / spread[..., None]
            directions = np.linalg.eigh(unit @ unit.mT)[1].mT * spread[:, None]
        return directions[:, rng.permutation(n)]
