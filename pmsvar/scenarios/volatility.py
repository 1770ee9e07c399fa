"""Futures whose volatility is simulated, or whose shocks have fat tails of their own.

The solver first meets the scenario under one draw of the future volatility. Then that volatility
and the driving shocks are redrawn, given the values that the conditions took and the other shocks.
The volatility of a shock that does not drive stays as it was drawn.
"""

import numpy as np

from pmsvar.core.design import PROCESS, SHOCK_DF
from pmsvar.core.structure import Structure
from pmsvar.identification.mcmc.walkers import Arrays
from pmsvar.kernels.conditioning.least_shocks import apply
from pmsvar.kernels.volatility import future
from pmsvar.parallel.executors import check_interrupt
from pmsvar.scenarios.solver import Solver
from pmsvar.scenarios.system import MEAN_ONLY, System

FUTURE_SCALE = "future_scale"

_SWEEPS = 80  # enough to agree with direct simulation; see tests/scenarios/test_volatility.py
# Ranges leave their values free, so those and the volatility are drawn in turn, each given the
# other.
_ROUNDS, _SWEEPS_IN_A_ROUND = 12, 8
_DEPENDENT = 1e-9  # a condition that adds less than this to the others is round-off


def updates_volatility(system: System) -> bool:
    """Tell whether a scenario's conditions are evidence of such volatility or tails."""
    window, only_shifts = system.window, system.targets and system.uncertainty == MEAN_ONLY
    uncertain = window.volatility.simulated.any() or SHOCK_DF in window.design.latent
    return bool(uncertain and system.informative and not only_shifts)


def draw_future(
    system: System, structure: Structure, rng: np.random.Generator
) -> tuple[Solver, Arrays]:
    """Draw what `Solver.draw` does, with any stochastic scale. The solver has that scale."""
    volatility = _Volatility(system, structure, rng)
    solver, updates = Solver(system, structure, volatility.scale()), updates_volatility(system)
    found = solver.draw(rng, tails=not updates)
    if updates:
        shocks, mean = found["shocks"], found.get("shocks_mean", 0 * found["shocks"])
        for sweeps in [_SWEEPS] + [_SWEEPS_IN_A_ROUND] * (_ROUNDS - 1) * bool(system.ranges):
            shocks, mean = volatility.update(solver, shocks, mean, sweeps, rng)
            solver = Solver(system, structure, volatility.scale())
            shocks = solver.within_ranges(shocks, rng) if system.ranges else shocks
        found |= solver.outcome(shocks, mean)
    if structure.design.stochastic:
        found[FUTURE_SCALE] = solver.scale if len(volatility.dims) > 1 else solver.scale[..., 0]
    return solver, found


class _Volatility:
    """The future scale of a batch of draws, as a function of standard normal ``innovations``."""

    def __init__(self, system: System, structure: Structure, rng: np.random.Generator) -> None:
        self._system, self._structure, window = system, structure, system.window
        self._known, self._simulated = window.scale(structure), window.volatility.simulated
        size, _, paths = self._known.shape
        origin = np.ones((size, 1, paths)) * structure.scale([window.origin])
        self._logs = 2 * np.log(np.hstack([origin, self._known]))
        self._laws, self.innovations = np.zeros((size, 2, paths)), np.zeros_like(self._known)
        if name := structure.design.stochastic:
            self.dims = structure.latent[name].shape[1:]
            self._laws = np.stack([structure.latent[k].reshape(size, -1) for k in PROCESS[name]], 1)
            self.innovations = rng.standard_normal(self._known.shape)

    def scale(self) -> np.ndarray:
        """Give the scale (draw, step, shock or one)."""
        logs = self._logs.copy()
        for t in np.flatnonzero(self._simulated):
            logs[:, t + 1] = (
                self._laws[:, 0] * logs[:, t] + self._laws[:, 1] * self.innovations[:, t]
            )
        return np.where(self._simulated[:, None], np.exp(logs[:, 1:] / 2), self._known)

    def _tails(self, shocks: np.ndarray, moving: np.ndarray) -> tuple[np.ndarray, ...]:
        """Give the cells' groups, and each draw's priors of the groups' variances."""
        df, groups = self._structure.tails, np.full(moving.shape, -1)
        if df is None:
            return groups, *np.empty((2, len(shocks), 0))
        if SHOCK_DF in self._structure.latent:
            groups[moving], df = np.arange(moving.sum()), df[:, np.nonzero(moving)[1]]
            return groups, df / 2, (df - 2) / 2
        seen = ~moving & (not self._system.silent)  # shocks that tell of their step's variance
        groups[moving] = np.nonzero(moving)[0]
        return groups, (df + seen.sum(axis=1)) / 2, (df - 2 + (shocks**2 * seen).sum(axis=2)) / 2

    def update(
        self,
        solver: Solver,
        shocks: np.ndarray,
        mean: np.ndarray,
        sweeps: int,
        rng: np.random.Generator,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Redraw the innovations and the driving shocks (draw, step, shock), with their mean."""
        system, (size, _, n) = self._system, shocks.shape
        steps = 1 + max(step for row in system.rows for step, _, _ in row.terms)
        moving, width = system.driving[:steps], steps * n
        on_impulses, on_shocks = (each[..., :width] for each in solver.unscaled_effects())
        rows = (
            on_impulses * (solver.scale * np.ones(n)).reshape(size, 1, -1)[..., :width] + on_shocks
        )
        mixer = _orthonormalising(rows, moving.ravel())
        new, centre = (each[:, :steps].reshape(size, -1).copy() for each in (shocks, mean))
        values, centre = (apply(mixer @ rows, each) for each in (new, centre))
        on_impulses, on_shocks = mixer @ on_impulses, mixer @ on_shocks
        groups, shapes, rates = map(np.ascontiguousarray, self._tails(shocks[:, :steps], moving))
        innovations, expected = self.innovations[:, :steps].copy(), np.zeros_like(new)
        drives = (moving & ~system.imposed[:steps]).any(axis=0)
        drives = drives.reshape(innovations.shape[2], -1).any(axis=1)
        free = np.flatnonzero(self._simulated[:steps, None] & drives)
        for d in range(size):
            check_interrupt()
            problem = future.Problem(
                *(on_impulses[d], on_shocks[d], values[d], moving.ravel() * 1.0, self._logs[d]),
                *(self._simulated, self._laws[d], groups.ravel(), shapes[d], rates[d]),
            )
            future.redraw(
                rng, problem, free, sweeps, innovations[d], new[d], centre[d], expected[d]
            )
        self.innovations[:, :steps] = innovations
        return tuple(  # type: ignore[return-value]
            np.hstack([first.reshape(size, steps, n), old[:, steps:]])
            for first, old in ((new, shocks), (expected, mean))
        )


def _orthonormalising(rows: np.ndarray, moving: np.ndarray) -> np.ndarray:
    """Give matrices that make the rows' moving cells orthonormal, or zero if they repeat."""
    norms = np.linalg.norm(rows, axis=2)
    left, sizes, _ = np.linalg.svd(rows[..., moving] / norms[..., None], full_matrices=False)
    inverse = np.divide(1, sizes, np.zeros_like(sizes), where=sizes > _DEPENDENT)
    return np.asarray(inverse[..., None] * left.mT / norms[:, None])
