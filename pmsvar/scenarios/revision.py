"""Conditions on a figure whose span has already begun.

Such a figure adds up unobserved values inside the sample and values after it, so a condition on it
is news about both. Given the parameters, the scales and any factors of fat tails, all those values
are jointly normal, and are drawn together. The solver then draws a future that goes with that past.
"""

import copy

import numpy as np
from scipy.linalg import null_space

from pmsvar.checks.faults import warn
from pmsvar.core.design import MISSING
from pmsvar.core.structure import Structure
from pmsvar.gibbs.metropolis import accepts
from pmsvar.identification.mcmc.walkers import Arrays
from pmsvar.kernels.conditioning.least_shocks import apply
from pmsvar.kernels.formulas import Formulas
from pmsvar.kernels.regression.imputation import Conditional, conditional, equations_of
from pmsvar.likelihoods.completion import FUTURE, CompletedData
from pmsvar.parallel.executors import check_interrupt
from pmsvar.restrictions.inequalities import sift
from pmsvar.scenarios.ranges import RangeTruncation
from pmsvar.scenarios.solver import Solver
from pmsvar.scenarios.system import System, dense_weights
from pmsvar.scenarios.volatility import FUTURE_SCALE, draw_future

# Values are revised from this many times the lags and a span before the last figures on. Each of
# the figures in between takes away most of what the news says of earlier values.
_REACH = 4
# One round is exact for normal errors of a known scale. Otherwise the rounds are a Gibbs sampler,
# and so many agree with quadrature for surprises of up to 10 standard deviations.
_ROUNDS = 12
_TRADES = 4  # offers of an outlier to another date or shock, in each round
# Draws in a round until the restrictions hold. Over all rounds they find a region of 5% in all but
# 1% of the draws, and more unrevised ones than that earn a warning.
_TRIES, _UNREVISED = 8, 0.01


def revised(system: System, structure: Structure, rng: np.random.Generator) -> Structure:
    """Give draws the missing values that go with the conditions, from some that ignored them."""
    simulated = system.window.volatility.simulated.any() or structure.tails is not None
    drawn = draw_future(system.without_conditions(), structure, rng)[1]
    structure = revise(system, structure, drawn, rng)
    for _ in range(_ROUNDS - 1 if simulated or system.restrictions else 0):
        structure = revise(system, structure, draw_future(system, structure, rng)[1], rng)
    return structure


def revise(
    system: System, structure: Structure, drawn: Arrays, rng: np.random.Generator
) -> Structure:
    """Draw the recent missing values anew, given the volatility of the futures ``drawn``.

    Where restrictions refuse all tries, only the latest values are drawn, which fewer of them read.
    """
    values, left = _values(structure, drawn), np.arange(len(structure))
    for reach in (_REACH, 0):
        recent = _Recent(system, structure, drawn, values, reach, rng)
        for _ in range(_TRIES):
            check_interrupt()
            part = recent[left]
            left = left[~part.adopt(part.draw(rng), values, left)]
            if not len(left):
                break
        if not len(left):
            break
    if structure.tails is not None:
        recent = _Recent(system, structure, drawn, values, _REACH, rng)
        recent.adopt(recent.traded(rng), values, np.arange(len(structure)))
    return _with_missing(structure, values)


def future_after_revision(
    system: System, structure: Structure, rng: np.random.Generator
) -> tuple[Solver, Arrays]:
    """Do what `draw_future` does, with a divergence that counts what ranges say of the past."""
    solver, found = draw_future(system, structure, rng)
    if not system.targets:
        free = draw_future(system.without_conditions(), structure, rng)[1]
        recent = _Recent(system, structure, free, _values(structure, free), _REACH, rng)
        joint = recent.joint(recent.weights)
        moments = recent.limits(joint, joint.scores(rng)).simulate(rng)
        found["kl"] = np.where(moments.reliable, np.maximum(-moments.log_probability, 0), np.nan)
    return solver, found


def warn_of_unrevised(before: np.ndarray, after: np.ndarray) -> None:
    """Warn if restrictions left many draws with the missing values that they came with."""
    if (share := (before == after).all(axis=1).mean()) > _UNREVISED:
        warn(
            f"In {share:.0%} of the draws, every revision of the imputed values broke a "
            "restriction on the latest shocks, so there the rest of the span takes all of the "
            "surprise. Put the figure in the data, and sample and identify again."
        )


def _values(structure: Structure, drawn: Arrays) -> np.ndarray:
    """Join the missing values and a future."""
    return np.hstack([structure.latent[MISSING], drawn["y"].reshape(len(structure), -1)])


def _with_missing(structure: Structure, values: np.ndarray) -> Structure:
    latent = structure.latent | {MISSING: values[:, : len(structure.design.holes)].copy()}
    return Structure(structure.design, structure.B, structure.impact, latent)


def _attainable(system: System, functions: np.ndarray) -> np.ndarray:
    """Give the targets, or the solver's weighted compromise where they contradict each other."""
    values = np.array([row.lower for row in system.targets])
    if len(values) < 2:
        return values
    norms = np.linalg.norm(functions, axis=1, keepdims=True)
    ties = null_space((functions / norms).T) / norms
    pulls = ties / system.weights[:, None]
    return np.asarray(values - pulls @ np.linalg.solve(ties.T @ pulls, values @ ties))


class _Recent:
    """The unknown values from ``reach`` before the last figures to the last step with a condition.

    ``weights`` (draw, date, shock or one) make the impulses of those dates standard normal. They
    are divided by a fresh draw of the ``factors`` of any fat tails.
    """

    def __init__(
        self,
        system: System,
        structure: Structure,
        drawn: Arrays,
        values: np.ndarray,
        reach: int,
        rng: np.random.Generator,
    ) -> None:
        design, whole, rows = structure.design, system.window.extended(), system.rows
        steps = 1 + max(step for row in rows for step, _, _ in row.terms)
        future = dense_weights(rows, system.window)[:, :steps, : design.n].reshape(len(rows), -1)
        functions = np.hstack([system.past_weights(rows), future])
        read = int(functions.any(axis=0).argmax())
        start = min(
            each.rows[-1] + 1 - max(reach * (design.lags + each.span), len(each.weights))
            for each in design.aggregations
        )
        first = min(int(design.holes_in(np.array(max(start, design.lags)), 0)), read)
        self.system, self.structure, self.own = system, structure, slice(first, functions.shape[1])
        self.functions, self.now = functions[:, first:], values[:, self.own].copy()
        self.targets = _attainable(system, self.functions[: len(system.targets)])
        self.cells, self.space = whole.holes[self.own], whole.freedom.within(first, self.own.stop)
        self.rows = np.arange(
            max(self.cells[0] // design.n - design.lags, 0), len(design.Y) + steps
        )
        X, Y = whole.regression(self.rows, values)
        self.residuals = Y - X @ structure.B
        self.equations = equations_of(structure.B, structure.impact, design.lags)

        data = CompletedData(design, Formulas.of_constants({}), whole, system.window.volatility)
        state = structure.latent | {"B": structure.B, "chol": structure.impact}
        state[MISSING], state[FUTURE] = np.split(values, [len(design.holes)], axis=1)
        if design.stochastic:
            state[design.stochastic] = np.hstack([state[design.stochastic], drawn[FUTURE_SCALE]])
        ones = np.ones((len(values), 1, 1))
        plain = ones * data.weights(state)[:, self.rows]
        self.weights = ones * data.weights(state | data.refreshed(state, rng, data.parts))
        self.weights = self.weights[:, self.rows]
        self.factors = plain / self.weights
        # The dates of the figures that have begun, counted within the rows.
        last = max(step for row in rows if row.past for step, _, _ in row.terms)
        opening = max(whole.holes[read] // design.n - design.lags, 0)
        self.begun = slice(opening - self.rows[0], len(design.Y) + last + 1 - self.rows[0])

    def __getitem__(self, draws: np.ndarray) -> "_Recent":
        part = copy.copy(self)
        for name in ("structure", "now", "residuals", "equations", "weights", "factors"):
            setattr(part, name, getattr(self, name)[draws])
        return part

    def joint(self, weights: np.ndarray) -> Conditional:
        """Give their distribution without the conditions."""
        prior, job = (self.now, np.zeros(len(self.cells))), (self.rows, self.residuals, weights)
        return conditional(self.cells, self.space, prior, *job, self.equations)

    def _for_each(self, functions: np.ndarray) -> np.ndarray:
        return np.broadcast_to(functions, (len(self.now), *functions.shape))

    def _on_target(self, joint: Conditional) -> Conditional:
        if not len(self.targets):
            return joint
        return joint.given(self._for_each(self.functions[: len(self.targets)]), self.targets)

    def limits(self, joint: Conditional, scores: np.ndarray) -> RangeTruncation:
        """State the ranges in terms of the scores."""
        functions = self.functions[len(self.system.targets) :]
        lower, upper = np.array([(row.lower, row.upper) for row in self.system.ranges]).T
        effects, mean = joint.loadings(self._for_each(functions)), joint.mean @ functions.T
        free = effects if joint.held is None else effects - effects @ joint.held.mT @ joint.held
        return RangeTruncation(effects, (lower - mean, upper - mean), free, scores, scores)

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """Draw them given the conditions."""
        joint = self._on_target(self.joint(self.weights))
        scores = joint.scores(rng)
        if self.system.ranges:
            limits = self.limits(joint, scores)
            scores = scores + apply(limits.directions.mT, limits.draw(rng) - limits.position)
        return np.asarray(joint.mean + joint.moves(scores))

    def _log_evidence(self, weights: np.ndarray) -> np.ndarray:
        """Give the log density of the data and the targets, with these values integrated out."""
        joint, n = self.joint(weights), self.structure.design.n
        shocks = self.residuals @ self.equations[:, :n] * weights
        total = n * np.log(weights).mean(axis=2).sum(axis=1) - (shocks**2).sum(axis=(1, 2)) / 2
        # The squares are least at the mean, and less by those of the present values' scores.
        total += (joint.scores_of(self.now) ** 2).sum(axis=1) / 2
        total -= np.log(joint.roots[..., -1]).sum(axis=1)
        units = np.array([[row.unit(self.system.window)] for row in self.system.targets])
        values = self.targets / units[:, 0]
        return np.asarray(total + joint.log_density(self._for_each(self.functions / units), values))

    def traded(self, rng: np.random.Generator) -> np.ndarray:
        """Draw them after Metropolis steps that swap two factors of the fat tails.

        One outlier explains a large surprise, and draws given the factors never move it to another
        date. A large factor is picked more often, but a pair's chance is the same after its swap.
        """
        df, draws = self.structure.tails, np.arange(len(self.now))
        assert df is not None
        factors = self.factors[:, self.begun, : df.shape[1]].reshape(len(draws), -1)
        df = np.tile(df, factors.shape[1] // df.shape[1])
        plain, width = self.weights * self.factors, factors.shape[1]

        def judged(factors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            weights, own = self.weights.copy(), plain[:, self.begun]
            weights[:, self.begun] = own / factors.reshape(*own.shape[:2], -1)
            prior = -(df * np.log(factors) + (df - 2) / factors**2 / 2).sum(axis=1)
            return weights, prior + self._log_evidence(weights)

        weights, density = judged(factors)
        for _ in range(_TRADES):
            first = np.argmax(2 * np.log(factors) + rng.gumbel(size=factors.shape), axis=1)
            second, trial = (first + rng.integers(1, width, len(draws))) % width, factors.copy()
            trial[draws, first], trial[draws, second] = (
                factors[draws, second],
                factors[draws, first],
            )
            offer, then = judged(trial)
            taken = accepts(then - density, rng)
            factors[taken], weights[taken], density[taken] = trial[taken], offer[taken], then[taken]
        return self._on_target(self.joint(weights)).draw(rng)

    def adopt(self, proposal: np.ndarray, values: np.ndarray, draws: np.ndarray) -> np.ndarray:
        """Write proposals into some rows of all values, and mark those that were admissible."""
        new, restrictions = values[draws], self.system.restrictions
        new[:, self.own] = proposal
        trial = _with_missing(self.structure, new)
        kept = sift(restrictions, trial, np.zeros(len(restrictions), int))[1]
        values[draws[kept]] = new[kept]
        return np.isin(np.arange(len(draws)), kept)
