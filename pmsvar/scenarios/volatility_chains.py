"""A Markov chain for each draw, over its future volatility and its driving shocks."""

import copy

import numpy as np

from pmsvar.core.design import PROCESS, SHOCK_DF
from pmsvar.core.structure import Structure
from pmsvar.kernels.conditioning.least_shocks import apply
from pmsvar.kernels.volatility import future
from pmsvar.parallel.executors import check_interrupt
from pmsvar.scenarios.solver import Solver
from pmsvar.scenarios.window import ForecastWindow

# The offers of a surge to another shock or step, in each sweep. Outliers have more places to be.
_TRADES, _TRADES_WITH_TAILS = 6, 24
_FIRST_LENGTH = 0.4  # of a leap, in the prior's standard deviations; it is tuned from there
_TURNS = 1.5, 0.8, 0.8, 0.4, 0.4, 0.2  # the angles by which innovations turn towards fresh ones
_DEPENDENT = 1e-9  # a condition that adds less than this to the others is round-off
_HELD = 1e-7  # of a condition's standard deviation; a smaller change in its value is round-off


class Process:
    """The future scale of a batch of draws, as a function of standard normal innovations."""

    def __init__(
        self, window: ForecastWindow, structure: Structure, rng: np.random.Generator
    ) -> None:
        self.known, self.simulated = window.scale(structure), window.volatility.simulated
        size, _, paths = self.known.shape
        origin = np.ones((size, 1, paths)) * structure.scale([window.origin])
        self.logs = 2 * np.log(np.hstack([origin, self.known]))
        self.laws, self.innovations = np.zeros((size, 2, paths)), np.zeros(self.known.shape)
        if name := structure.design.stochastic:
            self.laws = np.stack([structure.latent[k].reshape(size, -1) for k in PROCESS[name]], 1)
            self.innovations = rng.standard_normal(self.known.shape)

    def __getitem__(self, draws: np.ndarray) -> "Process":
        part = copy.copy(self)
        part.known, part.logs, part.laws = self.known[draws], self.logs[draws], self.laws[draws]
        part.innovations = self.innovations[draws]
        return part

    def scale(self, innovations: np.ndarray) -> np.ndarray:
        """Give the scale (draw, step, shock or one)."""
        logs = self.logs.copy()
        for t in np.flatnonzero(self.simulated):
            logs[:, t + 1] = self.laws[:, 0] * logs[:, t] + self.laws[:, 1] * innovations[:, t]
        return np.where(self.simulated[:, None], np.exp(logs[:, 1:] / 2), self.known)


class Chains:
    """The ``shocks`` (draw, step, shock) of a batch, which move with the process's innovations.

    ``effects`` (draw, row, cell) are those of the impulses, which are shocks times scales, on the
    variables' ``targets`` and then on the ranges. They end with the last condition's step.
    """

    def __init__(self, solver: Solver, process: Process, shocks: np.ndarray) -> None:
        system = solver.system
        self._system, self._structure = system, solver.structure
        self.process, self.shocks, self._limits = process, shocks.copy(), solver.limits
        self._steps = steps = 1 + max(step for row in system.rows for step, _, _ in row.terms)
        self._moving = (system.driving & ~system.imposed)[:steps]
        of_variables = np.r_[~system.on_shocks, np.ones(len(system.ranges), bool)]
        self.effects = solver.unscaled_effects()[0][:, of_variables, : self._moving.size]
        self.targets = self.effects[:, : of_variables.sum() - len(system.ranges)]
        drives = ~np.isin(np.arange(shocks.shape[2]), system.passive)
        by_path = drives.reshape(process.laws.shape[2], -1).any(axis=1)
        self._free = process.simulated[:steps, None] & by_path
        self._lengths = np.full(len(shocks), _FIRST_LENGTH)

    @property
    def scale(self) -> np.ndarray:
        """The present scale."""
        return self.process.scale(self.process.innovations)

    def _flat(self, values: np.ndarray) -> np.ndarray:
        """Give shocks or scales as (draw, cell)."""
        return (values[:, : self._steps] * np.ones(self._moving.shape)).reshape(len(values), -1)

    def _tails(self) -> tuple[np.ndarray, ...]:
        """Give the cells' groups, and each draw's priors of the groups' variances."""
        df, moving, system = self._structure.tails, self._moving, self._system
        groups = np.full(moving.shape, -1)
        if df is None:
            return groups, *np.empty((2, len(self.shocks), 0))
        if SHOCK_DF in self._structure.latent:
            groups[moving], df = np.arange(moving.sum()), df[:, np.nonzero(moving)[1]]
            return groups, df / 2, (df - 2) / 2
        # These shocks tell of their step's variance.
        seen = ~moving & (system.driving[: self._steps] | (not system.silent))
        squares = (self.shocks[:, : self._steps] ** 2 * seen).sum(axis=2)
        groups[moving] = np.nonzero(moving)[0]
        return groups, (df + seen.sum(axis=1)) / 2, (df - 2 + squares) / 2

    def redraw(
        self,
        effects: np.ndarray,
        sweeps: int,
        tuning: int,
        rng: np.random.Generator,
        among: np.ndarray | bool = True,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Redraw the innovations and the moving shocks, given the values that ``effects`` give.

        Returns the shocks that are then expected, and which draws moved. One stays if the moving
        shocks cannot keep those values at another scale, as in an over-determined scenario.
        """
        process, steps, size = self.process, self._steps, len(self.shocks)
        scale, shocks, moving = (
            self._flat(self.scale),
            self._flat(self.shocks),
            self._moving.ravel(),
        )
        values = apply(effects, scale * shocks)
        mixer = _orthonormalising(effects * scale[:, None], moving)
        groups, shapes, rates = map(np.ascontiguousarray, self._tails())
        variances = np.log(rates / rng.standard_gamma(shapes))
        points = np.hstack([process.innovations[:, :steps].reshape(size, -1), variances])
        free = np.flatnonzero(np.r_[self._free.ravel(), np.ones(shapes.shape[1], bool)])
        rows, typical = mixer @ effects, self._flat(process.scale(0 * process.innovations))
        members = groups.reshape(-1, 1) == np.arange(shapes.shape[1])
        reach = ((rows**2).sum(axis=1) * typical**2) @ members + _DEPENDENT
        reach /= reach.sum(axis=1, keepdims=True)
        own = rows, apply(mixer, values), process.logs, process.laws, shapes, rates, reach
        shared = moving, process.simulated[:steps], groups.ravel(), free
        work = future.Work.of(mixer.shape[1], len(moving), points.shape[1])
        trades = _TRADES_WITH_TAILS if shapes.size else _TRADES
        schedule, expected = (sweeps * bool(values.size), tuning, trades), np.zeros_like(shocks)
        for d in np.flatnonzero(np.broadcast_to(among, size)):
            check_interrupt()
            problem = future.Problem._make([*(np.ascontiguousarray(x[d]) for x in own), *shared])
            state = self._lengths[d], points[d], shocks[d], expected[d]
            self._lengths[d] = future.redraw(rng, problem, work, schedule, *state)
        innovations = process.innovations.copy()
        innovations[:, :steps] = points[:, : self._free.size].reshape(size, steps, -1)
        changes = apply(effects, self._flat(process.scale(innovations)) * shocks) - values
        held = np.abs(changes) <= _HELD * np.linalg.norm(effects * scale[:, None], axis=2)
        moved = np.asarray(among & held.all(axis=1))
        self._accept(moved, innovations, shocks)
        whole = self.shocks * (~self._system.driving | self._system.imposed)
        whole[:, :steps] = expected.reshape(size, steps, -1)
        return np.where(moved[:, None, None], whole, 0), moved

    def _accept(self, draws: np.ndarray, innovations: np.ndarray, shocks: np.ndarray) -> None:
        self.process.innovations[draws] = innovations[draws]
        self.shocks[draws, : self._steps] = shocks.reshape(len(draws), self._steps, -1)[draws]

    def turn(self, rng: np.random.Generator) -> None:
        """Move the innovations within the ranges, and hold the noise behind the moving shocks."""
        process, moving, k = self.process, self._moving.ravel(), self.targets.shape[1]
        scale, shocks = self._flat(self.scale), self._flat(self.shocks)
        values = apply(self.targets, scale * shocks)
        mixer = _orthonormalising(self.targets * scale[:, None], moving)
        rows = mixer @ self.targets
        idle = np.eye(mixer.shape[1]) * ~mixer.any(axis=2, keepdims=True)
        # The targets hide the noise in their own directions, so that part is drawn anew.
        basis = rows * (scale * moving)[:, None]
        noise = shocks + apply(basis.mT, rng.standard_normal(rows.shape[:2]) - apply(basis, shocks))

        def judged(scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            moves = rows * (scale * moving)[:, None]
            gaps = [apply(mixer, values) - apply(rows, scale * x) for x in (noise * ~moving, noise)]
            covariance = moves @ moves.mT + idle
            solved = np.linalg.solve(covariance, np.stack(gaps, axis=2))
            log = np.linalg.slogdet(covariance)[1] + (gaps[0] * solved[..., 0]).sum(axis=1)
            return -log / 2, noise + apply(moves.mT, solved[..., 1])

        now = judged(scale)[0]
        free = np.pad(self._free, [(0, self.shocks.shape[1] - self._steps), (0, 0)])
        for angle in _TURNS:
            old = process.innovations
            new = np.cos(angle) * old + np.sin(angle) * rng.standard_normal(old.shape)
            new = np.where(free, new, old)
            then, shocks = judged(scale := self._flat(process.scale(new)))
            limited = apply(self.effects[:, k:], scale * shocks)
            inside = ((self._limits[0] <= limited) & (limited <= self._limits[1])).all(axis=1)
            accepted = inside & (then - now > -rng.standard_exponential(len(now)))
            self._accept(accepted, new, shocks)
            now = np.where(accepted, then, now)


def _orthonormalising(rows: np.ndarray, moving: np.ndarray) -> np.ndarray:
    """Give matrices that make the rows' moving cells orthonormal, or zero if they repeat."""
    norms = np.linalg.norm(rows, axis=2)
    left, sizes, _ = np.linalg.svd(rows[..., moving] / norms[..., None], full_matrices=False)
    inverse = np.divide(1, sizes, np.zeros_like(sizes), where=sizes > _DEPENDENT)
    return np.asarray(inverse[..., None] * left.mT / norms[:, None])
