"""One future for each draw of the parameters."""

from collections.abc import Sequence

import numpy as np

from pmsvar.kernels import truncated
from pmsvar.kernels.dynamics import propagate, responses
from pmsvar.kernels.kalman import smooth_shocks
from pmsvar.kernels.least_shocks import LeastShocks, apply, covariance_root
from pmsvar.restrictions.structure import Structure
from pmsvar.scenarios.conditions import Row
from pmsvar.scenarios.system import MEAN_ONLY, NONE, UNCONDITIONAL, System, dense_weights
from pmsvar.tables.arguments import quoted


class Solver:
    """A scenario at a batch of parameters. Shocks are flat here: (draw, step × shock)."""

    def __init__(self, system: System, structure: Structure) -> None:
        self.system, self.structure = system, structure
        self._scale = system.outlook.scale(structure)
        self._inputs = system.outlook.inputs(structure)
        self._driving = system.driving.ravel()
        self._least: LeastShocks | None = None
        self._gaps = np.zeros((len(structure), 0))
        if not system.rows:
            return
        k, effects = len(system.targets), self._effects(system.rows)
        self._require_movable(effects)
        weights = dense_weights(system.rows, system.outlook)[..., : structure.design.n]
        baseline = np.tensordot(self.paths(None), weights, ([1, 2], [1, 2]))
        self._on_targets, self._on_ranges = effects[:, :k], effects[:, k:]
        self._gaps = np.array([row.lower for row in system.targets]) - baseline[:, :k]
        self._range_baseline = baseline[:, k:]
        if k:
            self._least = LeastShocks(self._on_targets, self._driving, system.weights)

    def paths(self, shocks: np.ndarray | None) -> np.ndarray:
        """Run the VAR forward, to (draw, step, variable)."""
        paths = self._inputs.copy()
        if shocks is not None:
            paths += shocks.reshape(paths.shape) @ self.structure.impact.mT * self._scale[..., None]
        propagate(
            np.ascontiguousarray(self.structure.B), self.structure.design.lags, paths[..., None]
        )
        return paths

    def _effects(self, rows: Sequence[Row]) -> np.ndarray:
        """Find each row's response to each future shock."""
        (size, steps, n), lags = self._inputs.shape, self.structure.design.lags
        needed = sorted({column for row in rows for _, column, _ in row.terms if column < n})
        # With each lag's matrix transposed, the recursion gives single rows of the responses.
        turned = self.structure.B[:, : n * lags].reshape(size, lags, n, n).mT.reshape(size, -1, n)
        picked = np.broadcast_to(np.eye(n)[:, needed], (size, n, len(needed)))
        theta = responses(turned, lags, picked, steps - 1).mT @ self.structure.impact[:, None]
        effects = np.zeros((size, len(rows), steps, n))
        for r, row in enumerate(rows):
            for step, column, weight in row.terms:
                if column >= n:
                    effects[:, r, step, column - n] += weight
                else:
                    own = theta[:, step::-1, needed.index(column)]
                    effects[:, r, : step + 1] += own * (weight * self._scale[:, : step + 1, None])
        return effects.reshape(size, len(rows), -1)

    def _require_movable(self, effects: np.ndarray) -> None:
        if self._driving.all():
            return
        reach = np.linalg.norm(effects[..., self._driving], axis=2) / np.linalg.norm(
            effects, axis=2
        )
        if (stuck := (reach < 1e-9).all(axis=0)).any():
            raise ValueError(
                f"The driving shocks ({quoted(self.system.drivers) or 'none'}) cannot move "
                f"{self.system.rows[int(stuck.argmax())].label}: their effect on it is zero. Leave "
                "that step free with NaN, or add a driving shock that moves it."
            )

    def _noise(self, rng: np.random.Generator) -> np.ndarray:
        """Draw shocks whose residuals, like their distribution, do not depend on the rotation."""
        z, impact = rng.standard_normal(self._inputs.shape), self.structure.impact
        if np.isfinite(self.structure.df).all():
            df = np.reshape(self.structure.df, (-1, 1, 1))
            z *= np.sqrt((df - 2) / rng.chisquare(df, (*z.shape[:2], 1)))
        rotation = np.linalg.solve(np.linalg.cholesky(impact @ impact.mT), impact)
        return (z @ rotation).reshape(len(z), -1)

    def _adjust(self, shocks: np.ndarray, gaps: np.ndarray) -> np.ndarray:
        system, structure = self.system, self.structure
        if self._least is None:
            return shocks
        if not system.kalman:
            return self._least.adjust(shocks, gaps)
        if self._misses().any():
            raise ValueError(
                "The driving shocks cannot meet all the conditions, and the Kalman smoother has no "
                "compromise to offer. Use solver='direct'."
            )
        impact = structure.impact[:, None] * self._scale[..., None, None]
        job = system.driving, dense_weights(system.targets, system.outlook)
        gaps = gaps - apply(self._on_targets, shocks)
        lags, step = (
            structure.design.lags,
            max(2**20 // (structure.B.shape[1] + gaps.shape[1]) ** 2, 1),
        )
        moves = [
            smooth_shocks(structure.B[own], lags, impact[own], *job, gaps[own])
            for own in (slice(at, at + step) for at in range(0, len(gaps), step))
        ]
        return shocks + np.concatenate(moves).reshape(shocks.shape)

    def _misses(self) -> np.ndarray:
        if self._least is None:
            return self._gaps
        misses = self._least.misses(self._gaps)
        return np.where(np.abs(misses) > 1e-7 * self._least.norms, misses, 0)

    def _target_root(self) -> np.ndarray:
        """Give a square root of the covariance of the targets."""
        assert self._least is not None
        if self.system.root is not None:
            return self.system.root
        assert self.system.uncertainty == UNCONDITIONAL
        rows, n = self._least.rows, self.structure.design.n
        on_shock = np.array([row.terms[0][1] >= n for row in self.system.targets])
        same_block = on_shock[:, None] == on_shock
        return self._least.norms[..., None] * covariance_root(rows @ rows.mT * same_block)

    def draw(self, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """Draw ``y`` and ``shocks``, with ``kl``, ``miss`` and, without ranges, their means."""
        system, noise = self.system, self._noise(rng)
        mean = self._adjust(np.zeros_like(noise), self._gaps)
        kl = (mean**2).sum(axis=1) / 2
        if system.silent and not self._driving.all():
            noise, kl = noise * self._driving, kl + np.inf
        if self._least is None or system.uncertainty == MEAN_ONLY:
            shocks = mean + noise
        elif system.uncertainty == NONE:
            shocks, kl = self._adjust(noise, self._gaps), kl + np.inf
        else:
            root = self._target_root()
            wobble = apply(root, rng.standard_normal(self._gaps.shape))
            shocks = self._adjust(noise, self._gaps + wobble)
            kl += self._least.spread_divergence(root)
        found = {}
        if system.ranges:
            shocks, log_probability = self._confine(rng, shocks)
            kl = np.where(np.isinf(kl), kl, kl - log_probability)
        else:
            found = {"y_mean": self.paths(mean), "shocks_mean": mean.reshape(self._inputs.shape)}
        y, misses = self.paths(shocks), self._misses()
        if system.uncertainty == NONE:  # explosive shocks leave rounding errors on a known path
            met = ~misses.any(axis=1)
            for row in system.targets:
                if (cell := row.cell(y.shape[2])) is not None:
                    y[(met, *cell)] = row.lower
        return found | {"y": y, "shocks": shocks.reshape(y.shape), "kl": kl, "miss": misses}

    def _confine(
        self, rng: np.random.Generator, shocks: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Truncate the driving shocks that the targets leave free, given all the others."""
        norms, ranges = np.linalg.norm(self._on_ranges, axis=2), self.system.ranges
        rows = self._on_ranges / norms[..., None]
        free = rows * self._driving if self._least is None else self._least.unused(rows)
        U, S, Vt = np.linalg.svd(free, full_matrices=False)
        A = U * np.where(S > 1e-9, S, 0)[:, None]
        A[np.linalg.norm(A, axis=2) < 1e-9] = 0
        Vt = Vt * (S > 1e-9)[..., None]
        z = apply(Vt, shocks)
        rest = self._range_baseline / norms + apply(rows, shocks) - apply(A, z)
        lower = np.array([row.lower for row in ranges]) / norms - rest
        upper = np.array([row.upper for row in ranges]) / norms - rest
        within = [
            truncated.draw_within(rng, *each) for each in zip(A, lower, upper, z, strict=True)
        ]
        if any(each is None for each in within):
            raise ValueError(
                "In some draws no driving shocks keep the forecast within its ranges: the other "
                "conditions already decide these values, or there are more ranges than shocks to "
                "meet them. Drop a range or a path, or add driving shocks."
            )
        settled = ~A.any(axis=2)
        lower, upper = np.where(settled, -np.inf, lower), np.where(settled, np.inf, upper)
        moved = shocks + apply(Vt.mT, np.array(within) - z)
        return moved, truncated.log_probability(rng, A, lower, upper)
