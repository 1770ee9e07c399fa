"""One future for each draw of the parameters."""

import numpy as np

from pmsvar.checks.arguments import quoted
from pmsvar.core.design import MISSING
from pmsvar.core.structure import Structure
from pmsvar.kernels.conditioning import fat_tails
from pmsvar.kernels.conditioning.kalman import smooth_shocks
from pmsvar.kernels.conditioning.least_shocks import LeastShocks, apply, covariance_root
from pmsvar.kernels.regression.dynamics import propagate, responses
from pmsvar.likelihoods.fat_tails import draw_mixing
from pmsvar.parallel.executors import check_interrupt
from pmsvar.scenarios.ranges import RangeTruncation, added_divergence
from pmsvar.scenarios.system import MEAN_ONLY, NONE, UNCONDITIONAL, System, dense_weights

_NO_EFFECT = 1e-9  # of all shocks' effect on a row; the driving shocks' is then only round-off
_MET = 1e-7  # of a target's forecast standard deviation; a smaller miss is round-off
_KALMAN_NUMBERS = 2**20  # 8 MB for the state covariances of the draws that are smoothed at once


class Solver:
    """Draws the future under a scenario, for a batch of parameters.

    Each row of the `System` is linear in the future shocks. The solver draws unconditional shocks,
    moves the driving ones as little as meets the targets, and then truncates them to the ranges.
    Shocks are flat here: (draw, step × shock). The future ``scale`` is the window's, unless given.
    """

    def __init__(
        self, system: System, structure: Structure, scale: np.ndarray | None = None
    ) -> None:
        self.system, self.structure = system, structure
        self.scale = system.window.scale(structure) if scale is None else scale
        self._inputs = system.window.inputs(structure)
        self._driving = system.driving.ravel()
        self._least: LeastShocks | None = None
        self._gaps = np.zeros((len(structure), 0))
        if not system.rows:
            return
        on_impulses, on_shocks = self.unscaled_effects()
        scales = (self.scale * np.ones(structure.design.n)).reshape(len(structure), 1, -1)
        k, effects = len(system.targets), on_impulses * scales + on_shocks
        self._require_movable(effects)
        if system.blur is not None:
            errors = np.broadcast_to(system.blur, (len(structure), *system.blur.shape))
            effects = np.concatenate([effects, errors], axis=2)
            self._driving = np.r_[self._driving, np.ones(errors.shape[2], bool)]
        weights = dense_weights(system.rows, system.window)[..., : structure.design.n]
        baseline = np.tensordot(self.paths(None), weights, ([1, 2], [1, 2]))
        for r, row in enumerate(system.rows):
            baseline[:, r] += row.of_past(structure.latent.get(MISSING))
        self._on_targets, self._on_ranges = effects[:, :k], effects[:, k:]
        self._gaps = np.array([row.lower for row in system.targets]) - baseline[:, :k]
        self._range_baseline = baseline[:, k:]
        if k:
            self._least = LeastShocks(self._on_targets, self._driving, system.weights)

    def paths(self, shocks: np.ndarray | None) -> np.ndarray:
        """Run the VAR forward, to (draw, step, variable)."""
        paths = self._inputs.copy()
        if shocks is not None:
            paths += self._by_step(shocks) * self.scale @ self.structure.impact.mT
        propagate(
            np.ascontiguousarray(self.structure.B), self.structure.design.lags, paths[..., None]
        )
        return paths

    def _by_step(self, shocks: np.ndarray) -> np.ndarray:
        own = shocks.reshape(len(shocks), -1)[:, : self.system.driving.size]
        return own.reshape(self._inputs.shape)

    def unscaled_effects(self) -> tuple[np.ndarray, np.ndarray]:
        """Split the rows' responses to future shocks: what the scales multiply, and the rest."""
        rows = self.system.rows
        (size, steps, n), lags = self._inputs.shape, self.structure.design.lags
        needed = sorted({column for row in rows for _, column, _ in row.terms if column < n})
        # With each lag's matrix transposed, the recursion gives single rows of the responses.
        turned = self.structure.B[:, : n * lags].reshape(size, lags, n, n).mT.reshape(size, -1, n)
        picked = np.broadcast_to(np.eye(n)[:, needed], (size, n, len(needed)))
        theta = responses(turned, lags, picked, steps - 1).mT @ self.structure.impact[:, None]
        effects, direct = np.zeros((size, len(rows), steps, n)), np.zeros((len(rows), steps, n))
        for r, row in enumerate(rows):
            for step, column, weight in row.terms:
                if column >= n:
                    direct[r, step, column - n] += weight
                else:
                    effects[:, r, : step + 1] += weight * theta[:, step::-1, needed.index(column)]
        return effects.reshape(size, len(rows), -1), direct.reshape(len(rows), -1)

    def _require_movable(self, effects: np.ndarray) -> None:
        if self._driving.all():
            return
        reach = np.linalg.norm(effects[..., self._driving], axis=2) / np.linalg.norm(
            effects, axis=2
        )
        if (stuck := (reach < _NO_EFFECT).all(axis=0)).any():
            raise ValueError(
                f"The driving shocks ({quoted(self.system.drivers) or 'none'}) cannot move "
                f"{self.system.rows[int(stuck.argmax())].label}: their effect on it is zero. Leave "
                "that step free with NaN, or add a driving shock that moves it."
            )

    def _noise(self, rng: np.random.Generator) -> np.ndarray:
        """Draw shocks whose residuals, like their distribution, do not depend on the rotation."""
        z, impact = rng.standard_normal(self._inputs.shape), self.structure.impact
        if not self.structure.design.by_shock:
            z = z @ np.linalg.solve(np.linalg.cholesky(impact @ impact.mT), impact)
        z = self.with_tails(z, rng)
        errors = rng.standard_normal((len(z), len(self._driving) - z[0].size))
        return np.hstack([z.reshape(len(z), -1), errors])

    def with_tails(self, normals: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Turn standard normals (draw, step, shock) into the model's shocks."""
        if (df := self.structure.tails) is None:
            return normals
        return normals * draw_mixing(rng, df[:, None], (*normals.shape[:2], df.shape[1]))

    def _adjust(self, shocks: np.ndarray, gaps: np.ndarray) -> np.ndarray:
        """Move the shocks until their effect on the targets equals ``gaps``."""
        system, structure = self.system, self.structure
        if self._least is None:
            return shocks
        if not system.kalman:
            return self._least.adjust(shocks, gaps)
        if self.misses().any():
            raise ValueError(
                "The driving shocks cannot meet all the conditions, and the Kalman smoother has no "
                "compromise to offer. Use solver='direct'."
            )
        impact = structure.impact[:, None] * self.scale[:, :, None]
        job = system.driving, dense_weights(system.targets, system.window)
        gaps = gaps - apply(self._on_targets, shocks)
        lags, states = structure.design.lags, structure.B.shape[1] + gaps.shape[1]
        step = max(_KALMAN_NUMBERS // states**2, 1)
        moves = [
            smooth_shocks(structure.B[own], lags, impact[own], *job, gaps[own])
            for own in (slice(at, at + step) for at in range(0, len(gaps), step))
        ]
        return shocks + np.concatenate(moves).reshape(shocks.shape)

    def misses(self) -> np.ndarray:
        """Give the targets' means less what was asked for, with zeros for round-off."""
        if self._least is None:
            return self._gaps
        misses = self._least.misses(self._gaps)
        return np.where(np.abs(misses) > _MET * self._least.norms, misses, 0)

    def _target_root(self) -> np.ndarray:
        """Give a square root of the covariance of the targets."""
        assert self._least is not None
        if self.system.root is not None:
            return self.system.root
        assert self.system.uncertainty == UNCONDITIONAL
        rows, on_shock = self._least.rows, self.system.on_shocks
        same_block = on_shock[:, None] == on_shock
        return self._least.norms[..., None] * covariance_root(rows @ rows.mT * same_block)

    def draw(self, rng: np.random.Generator, tails: bool = True) -> dict[str, np.ndarray]:
        """Draw ``y`` and ``shocks``, with ``kl``, ``miss`` and, without ranges, their means.

        Without ``tails``, the caller will condition the factors of multivariate-t shocks.
        """
        system, noise = self.system, self._noise(rng)
        mean = self._adjust(np.zeros_like(noise), self._gaps)
        kl = (mean**2).sum(axis=1) / 2
        if system.silent and not self._driving.all():
            noise, kl = noise * self._driving, kl + np.inf
        root, target_noise = None, np.zeros((len(noise), 0))
        if self._least is None or system.uncertainty == MEAN_ONLY:
            shocks = mean + noise
        else:
            gaps = self._gaps
            if system.uncertainty == NONE:
                kl = kl + np.inf
            else:
                root, target_noise = self._target_root(), rng.standard_normal(gaps.shape)
                gaps = gaps + self._deviations(rng, root, target_noise)
                kl += self._least.spread_divergence(root)
            shocks = self._adjust(noise, gaps)
            if tails and np.isfinite(self.structure.df).all():
                shocks, mean = self._with_fat_tails(rng, shocks, mean)
        if system.ranges:
            shocks, added = self._truncate(rng, shocks, noise, target_noise, root)
            kl = np.where(np.isinf(kl), kl, np.maximum(kl + added, 0))
        return self.outcome(shocks, mean) | {"kl": kl}

    def outcome(self, shocks: np.ndarray, mean: np.ndarray) -> dict[str, np.ndarray]:
        """Give all but ``kl``, for shocks that meet the scenario and their mean."""
        system, y, misses = self.system, self.paths(shocks), self.misses()
        means = (
            {}
            if system.ranges
            else {"y_mean": self.paths(mean), "shocks_mean": self._by_step(mean)}
        )
        # Explosive shocks leave rounding errors on a known path.
        if system.uncertainty == NONE and system.blur is None:
            met = ~misses.any(axis=1)
            for row in system.targets:
                if (cell := row.cell(y.shape[2])) is not None:
                    y[(met, *cell)] = row.lower
        return means | {"y": y, "shocks": self._by_step(shocks), "miss": misses}

    def within_ranges(self, shocks: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Redraw what the ranges limit, given the targets' values and the non-driving shocks."""
        flat = shocks.reshape(len(shocks), -1)
        limits = self._truncation(self._free(self._on_ranges), flat, flat)
        drawn = limits.draw(rng, rng.standard_normal(limits.position.shape))
        return self._by_step(flat + apply(limits.directions.mT, drawn - limits.position))

    @property
    def limits(self) -> tuple[np.ndarray, np.ndarray]:
        """The least and the most (draw, range) that the shocks may add to the limited values."""
        lower, upper = np.reshape([(row.lower, row.upper) for row in self.system.ranges], (-1, 2)).T
        return lower - self._range_baseline, upper - self._range_baseline

    def inside(self, shocks: np.ndarray) -> np.ndarray:
        """Mark the draws whose shocks keep to the ranges."""
        (lower, upper), added = self.limits, apply(self._on_ranges, shocks.reshape(len(shocks), -1))
        return np.asarray(((lower <= added) & (added <= upper)).all(axis=1))

    def expected(self, shocks: np.ndarray) -> np.ndarray:
        """Give the mean of normal shocks, given the targets' values and the non-driving ones."""
        flat = shocks.reshape(len(shocks), 1, -1)
        return self._by_step(flat - self._free(flat))

    def log_evidence(self, rng: np.random.Generator) -> np.ndarray:
        """Give each draw's log density of exact conditions that all shocks drive, plus a constant.

        The probability of the ranges is simulated, without bias.
        """
        zeros = np.zeros((len(self.structure), len(self._driving)))
        mean = self._adjust(zeros, self._gaps)
        total = -(mean**2).sum(axis=1) / 2
        if self._least is not None:
            units = np.array([row.unit(self.system.window) for row in self.system.targets])
            total -= self._least.log_volume(units)
        if self.system.ranges:
            limits = self._truncation(self._free(self._on_ranges), zeros, mean)
            total += limits.simulate(rng).log_probability
        return total

    def _deviations(self, rng: np.random.Generator, root: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Draw how far uncertain targets lie from their means."""
        if self.structure.tails is None or self.system.uncertainty != UNCONDITIONAL:
            return apply(root, z)
        # They then have the fat tails of the unconditional forecast, as well as its covariance.
        blocks = [apply(self._on_targets, self._noise(rng)) for _ in range(2)]
        return np.where(self.system.on_shocks, *blocks)

    def _with_fat_tails(
        self, rng: np.random.Generator, shocks: np.ndarray, mean: np.ndarray
    ) -> list[np.ndarray]:
        """Redraw the driving shocks as Student-t ones, given the targets and the other shocks."""
        assert self._least is not None
        system, (size, _, n) = self.system, self._inputs.shape
        steps = 1 + max(step for row in system.targets for step, _, _ in row.terms)
        moving, width = system.driving[:steps], steps * n
        seen = ~moving & (not system.silent)  # shocks that tell of their step's variance
        new = [each[:, :width].reshape(size, steps, n).copy() for each in (shocks, shocks)]
        df = np.broadcast_to(self.structure.df, size)[:, None]
        shape, rate = (df + seen.sum(axis=1)) / 2, (df - 2 + (new[0] ** 2 * seen).sum(axis=2)) / 2
        rows = np.ascontiguousarray(self._least.basis[..., :width]).reshape(size, -1, steps, n)
        for d in range(size):
            check_interrupt()
            fat_tails.redraw(rng, rows[d], moving, shape[d], rate[d], new[0][d], new[1][d])
        change = np.zeros((size, 2, shocks.shape[1]))
        change[..., :width] = np.stack(new, axis=1).reshape(size, 2, width)
        # The variances depend on the targets as drawn, so the mean gains what it does given those.
        before = self.expected(shocks).reshape(size, -1)
        change[..., :width] -= np.stack([shocks, before], axis=1)[..., :width]
        change = self._least.unused(change)  # so that round-off cannot move the targets
        return [shocks + change[:, 0], mean + change[:, 1]]

    def _free(self, effects: np.ndarray) -> np.ndarray:
        """Keep the part of ``effects`` that comes from driving shocks which no target pins down."""
        if self._least is None or self.system.uncertainty == MEAN_ONLY:
            return effects * self._driving
        return self._least.unused(effects)

    def _truncation(
        self, sensitivity: np.ndarray, normals: np.ndarray, shocks: np.ndarray
    ) -> RangeTruncation:
        return RangeTruncation(self._on_ranges, self.limits, sensitivity, normals, shocks)

    def _truncate(
        self,
        rng: np.random.Generator,
        shocks: np.ndarray,
        noise: np.ndarray,
        target_noise: np.ndarray,
        root: np.ndarray | None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Truncate the driving shocks' noise and that of uncertain targets, given all the rest.

        Also returns what this adds to the KL divergence.
        """
        width = noise.shape[1]
        through_targets = np.zeros((len(noise), 0, width))
        if root is not None and self._least is not None:
            through_targets = self._least.moves(root.mT)
        parts = self._free(self._on_ranges), self._on_ranges @ through_targets.mT
        limits = self._truncation(np.concatenate(parts, axis=2), np.c_[noise, target_noise], shocks)
        moves = limits.directions[..., :width] + limits.directions[..., width:] @ through_targets
        centre = shocks - self._free(noise[:, None])[:, 0] - apply(through_targets.mT, target_noise)
        moved = shocks + apply(moves.mT, limits.draw(rng) - limits.position)
        return moved, added_divergence(limits.simulate(rng), centre, moves)
