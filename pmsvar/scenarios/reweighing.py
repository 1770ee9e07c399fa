"""The posterior given exact conditions on both shocks and variables.

The Gibbs sampler treats a future as data, and an imposed shock is not data: it is three standard
deviations whatever the parameters are. So the sampler runs on a similar scenario about variables
alone, for which it is exact. Its draws are then weighted by the density of the real conditions over
that of the similar ones. Both are normal densities in closed form, times the probability of any
ranges.
"""

import dataclasses
import itertools

import numpy as np

from pmsvar.checks.faults import warn
from pmsvar.core.structure import Structure
from pmsvar.kernels.diagnostics.resampling import kish_size, systematic
from pmsvar.scenarios.rows import Row
from pmsvar.scenarios.solver import Solver
from pmsvar.scenarios.system import System, dense_weights

ROUNDS = 6
"""How many times over the sampler may run, to make up for uneven weights."""

_PILOT = 200  # draws; the similar scenario affects only how even the weights are
_FEW_LEFT = 0.25  # warn if the weights are worth less than this share of the draws asked for


def similar_scenario(system: System, structure: Structure) -> System | None:
    """Replace the imposed shocks by a noise with the mean and covariance of their effect.

    Returns None for a scenario that is not a plain conditioning on both shocks and variables.
    """
    if not (system.plain_conditioning and system.imposed.any() and system.informative):
        return None
    pilot = structure[:: max(len(structure) // _PILOT, 1)]
    solver = Solver(system, pilot)
    if solver.misses().any():
        return None
    shocks = np.zeros((len(pilot), *system.driving.shape))
    n = system.window.design.n
    for row in itertools.compress(system.targets, system.on_shocks):
        step, column, _ = row.terms[0]
        shocks[:, step, column - n] = row.lower
    return _blurred(system, solver.paths(shocks) - solver.paths(None))


def _blurred(system: System, effects: np.ndarray) -> System:
    """Let a normal noise stand in for ``effects`` (draw, step, variable) in the other conditions.

    A range is kept only if it is independent of the conditions before it. Its simulated probability
    is then smooth and precise enough to divide by.
    """
    window, kept = system.window, list(itertools.compress(system.targets, ~system.on_shocks))
    count = len(kept)

    def rank(rows: list[Row]) -> int:
        weights = dense_weights(rows, window) * window.units
        scaled = [own.ravel() / row.unit(window) for own, row in zip(weights, rows, strict=True)]
        return int(np.linalg.matrix_rank(scaled)) if rows else 0

    for row in system.ranges:
        kept += [row] * (rank([*kept, row]) > rank(kept))
    on_rows = dense_weights(kept, window)[..., : window.design.n]
    effects = np.tensordot(effects, on_rows, ([1, 2], [1, 2]))
    shifts = effects.mean(axis=0)
    blur = np.asarray(np.linalg.qr(effects - shifts, mode="r")).T / np.sqrt(len(effects))
    rows = tuple(
        dataclasses.replace(row, lower=row.lower - shift, upper=row.upper - shift)
        for row, shift in zip(kept, shifts, strict=True)
    )
    weights = system.weights[~system.on_shocks]
    return dataclasses.replace(
        system, targets=rows[:count], ranges=rows[count:], weights=weights, kalman=False, blur=blur
    )


def worth(log_weight: np.ndarray) -> float:
    """Count the equally weighted draws that these are worth."""
    return kish_size(np.exp(log_weight - log_weight.max()))


def resample(log_weight: np.ndarray, size: int, rng: np.random.Generator) -> np.ndarray:
    """Pick draws in proportion to their weights, with a warning if few carry them."""
    if (found := worth(log_weight)) < _FEW_LEFT * size:
        warn(
            f"Given the imposed shocks, the other conditions favour so few parameters that the "
            f"forecast's are worth only {found:.0f} of {size:,} draws. Raise draws, soften the "
            "conditions, or use feedback=False."
        )
    return systematic(np.exp(log_weight - log_weight.max()), size, rng.uniform())
