"""B and Sigma under a conjugate prior, and its hyperparameters with those integrated out."""

from collections.abc import Sequence

import numpy as np
from scipy.special import gammaln

from pmsvar.gibbs.levels import at_levels, propose_levels
from pmsvar.gibbs.metropolis import LOG_DENSITY, Metropolis, Target, accepts, either
from pmsvar.gibbs.recipe import LOG_PRIOR, PRIOR_DF, ROWS, TIED, Recipe
from pmsvar.gibbs.regression import Regression
from pmsvar.kernels.regression.conjugate import Conjugate, inverse_wishart_factor
from pmsvar.kernels.regression.stacking import stacked
from pmsvar.kernels.regression.triangles import substitute
from pmsvar.likelihoods.base import FREE, State
from pmsvar.likelihoods.completion import CompletedData

_TRIANGLE, _DF = "triangle", "posterior_df"

# Where a prior pins a coefficient down this many times as closely as at the starting values,
# round-off would decide the density. Such hyperparameters are left out.
_TIGHTEST = 1e11


class ConjugateBlock:
    """Priors and posteriors are upper triangles here, as in `Conjugate.from_triangle`."""

    def __init__(self, data: CompletedData, recipe: Recipe) -> None:
        self._formulas, rows = recipe.formulas, recipe.formulas.outputs[ROWS]
        self._n, self._m = data.design.n, len(data.design.regressors)
        # A tied constant's row is so large that it must stay out of the cross products.
        self._tied = TIED in recipe.formulas.outputs
        self._hierarchical = bool(recipe.formulas.reads(ROWS, PRIOR_DF).any()) or self._tied
        self._moves_all = self._hierarchical and recipe.formulas.reads(ROWS, PRIOR_DF).all()
        self._design = data.design
        self._has_levels = bool(data.design.stochastic and rows.constant[:, : self._m].any())
        self._regression = Regression(data, recipe, None if self._hierarchical else rows.constant)
        used = rows.constant != 0
        used.flat[rows.varying] = True
        self._starts_triangular = not np.tril(used[: self._m + self._n], -1).any()

    def _log_volume(self, triangle: np.ndarray, df: np.ndarray) -> np.ndarray:
        """Give `log_volume`, or NaN where there is no such distribution or no digits are left."""
        diagonal = np.abs(np.diagonal(triangle, 0, 1, 2))
        resolved = (diagonal < _TIGHTEST * np.diag(self._regression.triangle)).all(axis=1)
        return np.where((df > self._n - 1) & resolved, log_volume(triangle, self._m, df), np.nan)

    def _prior_triangle(self, rows: np.ndarray) -> np.ndarray:
        d = self._m + self._n
        if self._starts_triangular:
            return stacked(rows[:, :d], rows[:, d:])
        return stacked(np.zeros((1, d, d)), rows)

    def target(self, state: State) -> Target:
        """Give the density of the hyperparameters, given the chains' data but not B and Sigma."""
        return self._target(self._regression(state))

    def _target(self, data: np.ndarray) -> Target:
        def marginal(free: np.ndarray) -> State:
            prior = self._formulas({FREE: free}, LOG_PRIOR, ROWS, PRIOR_DF)
            log, triangle = prior[LOG_PRIOR], data
            if self._hierarchical:
                before = self._prior_triangle(prior[ROWS])
                log = log - self._log_volume(before, prior[PRIOR_DF])
                triangle = stacked(before, data, triangular=True)
            df = prior[PRIOR_DF] + np.full(len(free), self._regression.count)
            log = log + self._log_volume(triangle, df)
            return {LOG_DENSITY: log, _TRIANGLE: triangle, _DF: df}

        return marginal

    def target_given_coefficients(self, state: State) -> Target:
        """Give the density of the hyperparameters given B and Sigma, which ignores the data."""
        whiten = np.linalg.inv(state["chol"]).mT
        columns = np.concatenate([-state["B"] @ whiten, whiten], axis=1)
        log_det = np.linalg.slogdet(state["chol"])[1]

        def conditional(free: np.ndarray) -> State:
            prior = self._formulas({FREE: free}, LOG_PRIOR, ROWS, PRIOR_DF)
            squares = ((prior[ROWS] @ columns) ** 2).sum(axis=(1, 2))
            volume = self._log_volume(self._prior_triangle(prior[ROWS]), prior[PRIOR_DF])
            volume += prior[PRIOR_DF] * self._n * np.log(2) / 2
            log = prior[LOG_PRIOR] - volume - prior[PRIOR_DF] * log_det - squares / 2
            return {LOG_DENSITY: log}

        return conditional

    def prior_of_size(self, state: State) -> tuple[np.ndarray, np.ndarray]:
        """Give a and W, such that shock j times g has the log prior a log g - |g W_j|² / 2.

        That is a density of log g, given B. W has a column for each shock.
        """
        prior, whiten = self._formulas(state, ROWS, PRIOR_DF), np.linalg.inv(state["chol"]).mT
        rows = prior[ROWS][:, :-1] if self._tied else prior[ROWS]  # such a constant is not free
        whitened = rows @ np.concatenate([-state["B"] @ whiten, whiten], axis=1)
        return prior[PRIOR_DF] + self._m - self._tied, whitened

    def closed_form(self, state: State, strict: bool) -> tuple[Conjugate, np.ndarray]:
        """Give each chain's posterior of B and Sigma, and the density with those integrated out."""
        found = self.target(state)(state[FREE])
        triangle, log = found[_TRIANGLE], found[LOG_DENSITY]
        if not strict:
            triangle = np.where(
                np.isfinite(log)[:, None, None], triangle, self._regression.triangle
            )
        triangle = _usable(triangle, len(log))
        return Conjugate.from_triangle(triangle, self._m, float(found[_DF][0])), log

    def draw(self, state: State, steps: Sequence[Metropolis], rng: np.random.Generator) -> State:
        """Move the hyperparameters, and draw B and Sigma given them."""
        if self._has_levels:
            return self._draw_with_levels(state, steps, rng)
        target, kept = self.target(state), (LOG_DENSITY, _TRIANGLE, _DF)
        # If only this block moves, the last sweep's density still holds.
        lasting = self._regression.static and self._moves_all
        if lasting and _TRIANGLE in state:
            now = {name: state[name] for name in (FREE, *kept)}
        else:
            now = target(state[FREE]) | {FREE: state[FREE]}
        for step in steps:
            now = step(now, target, rng)
        drawn = self._draw(_usable(now[_TRIANGLE], len(state[FREE])), now[_DF], rng)
        return drawn | (now if lasting else {FREE: now[FREE]})

    def _draw_with_levels(
        self, state: State, steps: Sequence[Metropolis], rng: np.random.Generator
    ) -> State:
        data, count = self._regression.at_levels(state), self._regression.count
        logs = np.zeros((len(state[FREE]), 1))
        target = self._target(data(np.exp(logs)))
        now = target(state[FREE]) | {FREE: state[FREE]}
        for step in [*steps, None][:: rng.choice([-1, 1])]:
            if step is not None:
                now = step(now, target, rng)
                continue
            logs, gain = propose_levels(self._design, state, now[_DF] - count, rng)
            new = self._target(data(np.exp(logs)))(now[FREE])
            gain = (gain - self._n * count * logs)[:, 0] + new[LOG_DENSITY] - now[LOG_DENSITY]
            accepted = accepts(gain, rng)
            now, logs = now | either(accepted, new, now), logs * accepted[:, None]
            target = self._target(data(np.exp(logs))) if steps else target
        drawn = self._draw(_usable(now[_TRIANGLE], len(state[FREE])), now[_DF], rng)
        return drawn | at_levels(self._design, state, logs) | {FREE: now[FREE]}

    def jump(
        self, state: State, proposal: State, log_ratio: np.ndarray, rng: np.random.Generator
    ) -> State:
        """Judge other weights of the dates with B and Sigma integrated out, and then draw those."""
        old, new = (self.target(each)(state[FREE]) for each in (state, state | proposal))
        accepted = accepts(new[LOG_DENSITY] - old[LOG_DENSITY] + log_ratio, rng)
        triangle = _usable(either(accepted, new, old)[_TRIANGLE], len(accepted))
        return either(accepted, proposal, state) | self._draw(triangle, old[_DF], rng)

    def _draw(self, triangle: np.ndarray, df: np.ndarray, rng: np.random.Generator) -> State:
        m, size = self._m, len(triangle)
        chol = inverse_wishart_factor(rng, triangle[:, m:, m:].mT, df[:, None], size)
        B = triangle[:, :m, m:] + rng.standard_normal((size, m, self._n)) @ chol.mT
        B = np.ascontiguousarray(B)
        substitute(triangle, B)
        return {"B": B, "chol": chol}


def log_volume(triangle: np.ndarray, m: int, df: np.ndarray) -> np.ndarray:
    """Give the log integrals of conjugate kernels, as `Conjugate.log_volume` does."""
    n = triangle.shape[2] - m
    with np.errstate(all="ignore"):
        logs = np.log(np.abs(np.diagonal(triangle, 0, 1, 2)))
        gammas = gammaln((df[:, None] - np.arange(n)) / 2).sum(axis=1)
        return np.asarray(gammas - n * logs[:, :m].sum(axis=1) - df * logs[:, m:].sum(axis=1))


def _usable(triangle: np.ndarray, size: int) -> np.ndarray:
    """Give each chain a triangle of its own, with a positive diagonal."""
    diagonal = np.diagonal(triangle, 0, 1, 2)
    if not np.isfinite(diagonal).all():
        raise np.linalg.LinAlgError("The completed data are collinear or not finite.")
    return np.multiply(
        triangle, np.sign(diagonal)[..., None], np.empty((size, *triangle.shape[1:]))
    )
