"""B and Sigma under a conjugate prior, and its hyperparameters with those integrated out."""

from collections.abc import Sequence

import numpy as np
from scipy.special import gammaln

from pmsvar.gibbs.metropolis import LOG_DENSITY, Metropolis, Target
from pmsvar.gibbs.recipe import FREE, LOG_PRIOR, PRIOR_DF, ROWS, Recipe
from pmsvar.gibbs.regression import CrossProducts, inverse_of
from pmsvar.kernels.regression.conjugate import Conjugate, inverse_wishart_factor
from pmsvar.kernels.regression.cross_products import add_rows, factor_in_place
from pmsvar.kernels.regression.triangles import substitute
from pmsvar.likelihoods.base import State

_FACTOR, _DF = "factor", "posterior_df"


class ConjugateBlock:
    """The posterior's triangle is a chain's ``factor`` times the recipe's nearby triangle."""

    def __init__(self, products: CrossProducts, recipe: Recipe) -> None:
        self._products, self._formulas = products, recipe.formulas
        self._n = products.data.design.n
        self._m = len(products.triangle) - self._n
        self._hierarchical = bool(recipe.formulas.reads(ROWS, PRIOR_DF).any())
        self._moves_all = self._hierarchical and recipe.formulas.reads(ROWS, PRIOR_DF).all()
        if self._hierarchical:
            self._near_prior = np.diag(recipe.near_prior), inverse_of(recipe.near_prior)
        else:
            rows = recipe.formulas.outputs[ROWS].constant[None]
            products.settled = add_rows(products.settled, rows, products.inverse)

    def _log_volume(self, factor: np.ndarray, near: np.ndarray, df: np.ndarray) -> np.ndarray:
        """Give the log integral of a conjugate kernel, as `Conjugate.log_volume` does."""
        logs, m, n = np.log(np.diagonal(factor, 0, 1, 2) * near), self._m, self._n
        gammas = gammaln((df[:, None] - np.arange(n)) / 2).sum(axis=1)
        total = gammas - n * logs[:, :m].sum(axis=1) - df * logs[:, m:].sum(axis=1)
        return np.where(df > n - 1, total, np.nan)

    def _prior_volume(self, prior: State) -> np.ndarray:
        diagonal, inverse = self._near_prior
        factor = factor_in_place(add_rows(np.zeros((1, *inverse.shape)), prior[ROWS], inverse))
        return self._log_volume(factor, diagonal, prior[PRIOR_DF])

    def target(self, state: State) -> Target:
        """Give the density of the hyperparameters, given the chains' data but not B and Sigma."""
        products = self._products
        totals = products(state)

        def marginal(free: np.ndarray) -> State:
            prior = self._formulas({FREE: free}, LOG_PRIOR, ROWS, PRIOR_DF)
            rows = prior[ROWS] if self._hierarchical else prior[ROWS][:, :0]
            factor = factor_in_place(add_rows(totals, rows, products.inverse))
            df = prior[PRIOR_DF] + np.full(len(free), products.count)
            log = prior[LOG_PRIOR] + self._log_volume(factor, np.diag(products.triangle), df)
            if self._hierarchical:
                log = log - self._prior_volume(prior)
            return {LOG_DENSITY: log, _FACTOR: factor, _DF: df}

        return marginal

    def target_given_coefficients(self, state: State) -> Target:
        """Give the density of the hyperparameters given B and Sigma, which ignores the data."""
        whiten = np.linalg.inv(state["chol"]).mT
        columns = np.concatenate([-state["B"] @ whiten, whiten], axis=1)
        log_det = np.log(np.diagonal(state["chol"], 0, 1, 2)).sum(axis=1)

        def conditional(free: np.ndarray) -> State:
            prior = self._formulas({FREE: free}, LOG_PRIOR, ROWS, PRIOR_DF)
            squares = ((prior[ROWS] @ columns) ** 2).sum(axis=(1, 2))
            volume = self._prior_volume(prior) + prior[PRIOR_DF] * self._n * np.log(2) / 2
            log = prior[LOG_PRIOR] - volume - prior[PRIOR_DF] * log_det - squares / 2
            return {LOG_DENSITY: log}

        return conditional

    def prior_of_size(self, state: State) -> tuple[np.ndarray, np.ndarray]:
        """Give a and b, such that the log prior of log c in c² Sigma is -a log c - b / (2 c²)."""
        prior, whiten = self._formulas(state, ROWS, PRIOR_DF), np.linalg.inv(state["chol"]).mT
        whitened = prior[ROWS] @ np.concatenate([-state["B"] @ whiten, whiten], axis=1)
        return self._n * (prior[PRIOR_DF] + self._m), (whitened**2).sum(axis=(1, 2))

    def closed_form(self, state: State, strict: bool) -> tuple[Conjugate, np.ndarray]:
        """Give each chain's posterior of B and Sigma, and the density with those integrated out."""
        found = self.target(state)(state[FREE])
        factor, log = found[_FACTOR], found[LOG_DENSITY]
        if not strict:
            factor[~np.isfinite(log)] = np.eye(factor.shape[1])
        triangle = _finite(factor) @ self._products.triangle
        triangle = np.broadcast_to(triangle, (len(log), *triangle.shape[1:]))
        return Conjugate.from_triangle(triangle, self._m, float(found[_DF][0])), log

    def draw(self, state: State, steps: Sequence[Metropolis], rng: np.random.Generator) -> State:
        """Move the hyperparameters, and draw B and Sigma given them."""
        target, kept = self.target(state), (LOG_DENSITY, _FACTOR, _DF)
        # If only this block moves, the last sweep's density still holds.
        lasting = self._products.static and self._moves_all
        if lasting and _FACTOR in state:
            now = {name: state[name] for name in (FREE, *kept)}
        else:
            now = target(state[FREE]) | {FREE: state[FREE]}
        for step in steps:
            now = step(now, target, rng)
        drawn = self._draw(_finite(now[_FACTOR]), now[_DF], len(state[FREE]), rng)
        return drawn | (now if lasting else {FREE: now[FREE]})

    def _draw(
        self, factor: np.ndarray, df: np.ndarray, size: int, rng: np.random.Generator
    ) -> State:
        m, near = self._m, self._products.triangle
        right = factor[..., m:] @ near[m:, m:]
        chol = inverse_wishart_factor(rng, right[:, m:].mT, df[:, None], size)
        shift = right[:, :m] + rng.standard_normal((size, m, self._n)) @ chol.mT
        upper = factor if len(factor) == size else np.repeat(factor, size, axis=0)
        substitute(upper, shift)
        return {"B": self._products.inverse[:m, :m] @ (near[:m, m:] + shift), "chol": chol}


def _finite(factor: np.ndarray) -> np.ndarray:
    if not np.isfinite(factor[:, -1, -1]).all():
        raise np.linalg.LinAlgError("The completed data are collinear or not finite.")
    return factor
