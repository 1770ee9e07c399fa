"""Conditions on a figure whose span has already begun.

Such a figure adds up unobserved values inside the sample and values after it, so a condition on it
is news about both. Given the parameters, the scales and any factors of fat tails, all those values
are jointly normal, and are drawn together. The solver then draws a future that goes with that past.
"""

from collections.abc import Sequence

import numpy as np
from scipy.stats import truncnorm

from pmsvar.core.design import MISSING
from pmsvar.core.structure import Structure
from pmsvar.identification.mcmc.walkers import Arrays
from pmsvar.kernels.formulas import Formulas
from pmsvar.kernels.regression.imputation import Conditional, conditional, equations_of
from pmsvar.likelihoods.completion import FUTURE, CompletedData
from pmsvar.restrictions.inequalities import sift
from pmsvar.scenarios.rows import Row
from pmsvar.scenarios.system import System, dense_weights
from pmsvar.scenarios.volatility import FUTURE_SCALE, draw_future

# Values are revised from this many times the lags and a span before the last figures on. Each of
# the figures in between takes away most of what the news says of earlier values.
_REACH = 4
# One round is exact for normal errors of a known scale. Otherwise the rounds are a Gibbs sampler.
_ROUNDS = 6
_RANGE_SWEEPS = 3  # over the limited values, in each round
_RIDGE = 1e-10  # lets ranges on the same values have a precision


def revised(system: System, structure: Structure, rng: np.random.Generator) -> Structure:
    """Give draws the missing values that go with the conditions, from some that ignored them."""
    simulated = system.window.volatility.simulated.any() or structure.tails is not None
    drawn = draw_future(system.without_conditions(), structure, rng)[1]
    structure = revise(system, structure, drawn, rng)
    for _ in range(_ROUNDS - 1 if simulated or system.ranges or system.restrictions else 0):
        structure = revise(system, structure, draw_future(system, structure, rng)[1], rng)
    return structure


def revise(
    system: System, structure: Structure, drawn: Arrays, rng: np.random.Generator
) -> Structure:
    """Draw the recent missing values anew, given the volatility of the futures ``drawn``."""
    past, first = structure.latent[MISSING], _first_revised(system)
    now = np.hstack([past[:, first:], drawn["y"].reshape(len(past), -1)])
    joint = _joint(system, structure, drawn, now, first, rng)

    def weights(rows: Sequence[Row]) -> np.ndarray:
        future = dense_weights(rows, system.window)[..., : structure.design.n]
        both = np.hstack([system.past_weights(rows)[:, first:], future.reshape(len(rows), -1)])
        return np.broadcast_to(both, (len(past), *both.shape))

    values = np.broadcast_to(
        [row.lower for row in system.targets], (len(past), len(system.targets))
    )
    if system.ranges:
        given = joint.given(weights(system.targets), values) if system.targets else joint
        values = np.hstack([values, _limited(system, given, weights(system.ranges), now, rng)])
    new = past.copy()
    new[:, first:] = joint.given(weights(system.rows), values).draw(rng)[:, : past.shape[1] - first]
    proposal = Structure(
        structure.design, structure.B, structure.impact, structure.latent | {MISSING: new}
    )
    kept = sift(system.restrictions, proposal, np.zeros(len(system.restrictions), int))[1]
    refused = np.delete(np.arange(len(new)), kept)
    new[refused] = past[refused]
    return Structure(structure.design, structure.B, structure.impact, proposal.latent)


def _first_revised(system: System) -> int:
    design = system.window.design
    rows = [each.rows[-1] - _REACH * (design.lags + each.span) for each in design.aggregations]
    read = np.flatnonzero(system.past_weights(system.rows).any(axis=0))
    return int(min(design.holes_in(np.array(max(min(rows), design.lags)), 0), read[0]))


def _joint(
    system: System,
    structure: Structure,
    drawn: Arrays,
    now: np.ndarray,
    first: int,
    rng: np.random.Generator,
) -> Conditional:
    """Give the distribution, without the conditions, of the values that ``now`` holds."""
    design, whole = structure.design, system.window.extended()
    data = CompletedData(design, Formulas.of_constants({}), whole, system.window.volatility)
    future = drawn["y"].reshape(len(now), -1)
    state = structure.latent | {"B": structure.B, "chol": structure.impact, FUTURE: future}
    if design.stochastic:
        state[design.stochastic] = np.hstack([state[design.stochastic], drawn[FUTURE_SCALE]])
    state |= data.refreshed(state, rng, data.parts)
    cells = whole.holes[first:]
    rows = np.arange(max(cells[0] // design.n - design.lags, 0), len(whole.Y))
    X, Y = whole.regression(rows, np.hstack([state[MISSING], future]))
    job = rows, Y - X @ structure.B, data.weights(state)[:, rows]
    equations = equations_of(structure.B, structure.impact, design.lags)
    return conditional(
        cells, whole.freedom.since(first), (now, np.zeros(len(cells))), *job, equations
    )


def _limited(
    system: System, joint: Conditional, rows: np.ndarray, now: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Move each value that a range limits given the others, from where they are ``now``."""
    loadings = joint.loadings(rows)
    sizes = np.linalg.norm(loadings, axis=2)
    loadings /= sizes[..., None]
    if joint.held is not None:
        loadings -= loadings @ joint.held.mT @ joint.held
    precision = np.linalg.inv(loadings @ loadings.mT + _RIDGE * np.eye(rows.shape[1]))
    mean, values = ((rows @ each[..., None])[..., 0] for each in (joint.mean, now))
    for _ in range(_RANGE_SWEEPS):
        for k, row in enumerate(system.ranges):
            pull = (precision[:, k] * (values - mean) / sizes).sum(axis=1) / precision[:, k, k]
            centre, spread = (
                values[:, k] - pull * sizes[:, k],
                sizes[:, k] / np.sqrt(precision[:, k, k]),
            )
            limits = (row.lower - centre) / spread, (row.upper - centre) / spread
            values[:, k] = centre + spread * truncnorm.ppf(rng.uniform(size=len(values)), *limits)
    return values
