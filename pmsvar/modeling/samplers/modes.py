"""The modes of a posterior for A0, and jumps between them.

The likelihood is zero where A0 is singular and does not see the signs or the order of the
equations, so the user's priors often leave several modes with nothing in between.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.initial_point import make_initial_point_fn
from scipy.optimize import minimize

from pmsvar.modeling.samplers.jumps import Jump, Point, choose, of_point

# Each round of the search climbs from this many draws of the prior.
_CLIMBS, _ROUNDS = 32, 6
# A mode this far below the largest, in log mass, holds less than a ten-thousandth of the posterior.
_NEGLIGIBLE = 10
# The share of the mass in modes that were reached only once estimates the share in those that were
# never reached (Good and Turing). The search ends when it is below this.
_UNSEEN = 0.05
# The step of the finite differences for a Hessian, as a share of the prior's spread.
_STEP = 1e-5
# A jump weighs few candidates, because each needs the whole density.
_CANDIDATES = 5
# A climb ends at this slope per prior spread, which is near enough to centre a proposal.
_FLAT = 1e-3
# A proposal's degrees of freedom above its dimension, which keep its tails heavier than a mode's.
_EXTRA_DF = 4


@dataclass(eq=False)
class Mode:
    """A normal approximation, whose precision is root' root."""

    centre: np.ndarray
    root: np.ndarray
    log_volume: float
    log_mass: float
    visits: int = 1

    def squares(self, x: np.ndarray) -> np.ndarray:
        """Measure squared distances from the centre, in standard deviations."""
        return np.asarray((((x - self.centre) @ self.root.T) ** 2).sum(axis=-1))


class ModeJump(Jump):
    """Proposes the variables behind A0 from Student-t densities about each of their modes.

    The modes are those at the model's initial point, largest first. ``exhaustive`` tells whether
    the search for them stopped finding new ones.
    """

    checks = 1200  # fewer than of rotations, as each evaluates the whole density

    def __init__(self, model: pm.Model, block: list[Any], rng: np.random.Generator) -> None:
        self.variables = [model.rvs_to_values[rv] for rv in block]
        self._start, logp = model.initial_point(0), model.logp()
        slopes = pt.grad(logp, self.variables, disconnected_inputs="ignore")
        outputs = [logp, pt.concatenate([slope.ravel() for slope in slopes])]
        self._density = of_point(model, outputs, quick=True)
        self.modes: list[Mode] = []
        self.exhaustive = False
        rounds = self._prior_draws(model, block, rng)
        draws = next(rounds)
        spread = np.diff(np.quantile(draws, [0.16, 0.84], axis=0), axis=0)[0] / 2
        self._spread = np.where(spread > 0, spread, 1.0)
        for _ in range(_ROUNDS):
            with np.errstate(all="ignore"):
                for x in draws:
                    self._climb(x)
            if self.modes:
                once = np.array([mode.visits == 1 for mode in self.modes])
                if self._masses() @ once < _UNSEEN:
                    self.exhaustive = True
                    break
            draws = next(rounds)
        self.modes.sort(key=lambda mode: -mode.log_mass)
        self.modes = [m for m in self.modes if m.log_mass > self.modes[0].log_mass - _NEGLIGIBLE]

    def _masses(self) -> np.ndarray:
        logs = np.array([mode.log_mass for mode in self.modes])
        return np.asarray(np.exp(logs - np.logaddexp.reduce(logs)))

    def _flat(self, point: Point) -> np.ndarray:
        return np.concatenate([np.ravel(point[variable.name]) for variable in self.variables])

    def at(self, x: np.ndarray, point: Point | None = None) -> Point:
        """Put values of the variables into a point, by default the initial one."""
        point, first = dict(point or self._start), 0
        for variable in self.variables:
            old = np.asarray(point[variable.name])
            own = x[first : (first := first + old.size)]
            point[variable.name] = own.reshape(old.shape).astype(old.dtype)
        return point

    def _prior_draws(
        self, model: pm.Model, block: list[Any], rng: np.random.Generator
    ) -> Iterator[np.ndarray]:
        """Yield rounds of starts: the initial point, then draws from the prior."""
        draw = make_initial_point_fn(model=model, overrides=dict.fromkeys(block, "prior"))
        start = self._flat(self._start)
        first = [start]
        while True:
            try:
                draws = [self._flat(draw(seed)) for seed in rng.integers(2**30, size=_CLIMBS)]
            except NotImplementedError:  # an improper prior
                noise = rng.standard_normal((_CLIMBS, len(start)))
                draws = list(np.maximum(np.abs(start), 1) * noise)
            yield np.array(first + draws)
            first = []

    def _evaluate(self, point: Point) -> tuple[float, np.ndarray]:
        try:
            logp, slope = self._density(point)
        except np.linalg.LinAlgError:
            return -np.inf, np.zeros(len(self._spread))
        if not (np.isfinite(logp) and np.isfinite(slope).all()):
            return -np.inf, np.zeros(len(slope))
        return float(logp), np.array(slope)

    def _cost(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        logp, slope = self._evaluate(self.at(z * self._spread))
        return -logp, -slope * self._spread

    def _climb(self, x: np.ndarray) -> None:
        """Find the mode above a point, and record it."""
        top = minimize(self._cost, x / self._spread, jac=True, method="BFGS", tol=_FLAT)
        if not np.isfinite(top.fun):
            return
        centre = top.x * self._spread
        for mode in self.modes:
            if mode.squares(centre) < 1:
                mode.visits += 1
                return
        steps = _STEP * np.eye(len(x))
        hessian = np.array([self._cost(top.x + h)[1] - self._cost(top.x - h)[1] for h in steps])
        curvatures, axes = np.linalg.eigh((hessian + hessian.T) / (4 * _STEP))
        # Along a ridge that the data leave flat, the prior sets the width.
        roots = np.sqrt(np.maximum(curvatures, 1))
        log_volume = float(np.log(self._spread / roots).sum())
        root = (axes * roots).T / self._spread
        self.modes.append(Mode(centre, root, log_volume, log_volume - top.fun))

    def __call__(self, point: Point, rng: np.random.Generator) -> tuple[Point, float]:  # noqa: D102
        size = len(self._spread)
        # The masses are rough, so half of the proposals go to all modes alike.
        shares, df = (self._masses() + 1 / len(self.modes)) / 2, size + _EXTRA_DF
        noise = rng.standard_normal((_CANDIDATES, size))
        noise *= np.sqrt(df / rng.chisquare(df, (_CANDIDATES, 1)))
        picked = [self.modes[k] for k in rng.choice(len(shares), _CANDIDATES, p=shares)]
        new = [m.centre + np.linalg.solve(m.root, z) for m, z in zip(picked, noise, strict=True)]
        x = np.array([self._flat(point), *new])
        kernels = [
            -m.log_volume - (df + size) / 2 * np.log1p(m.squares(x) / df) for m in self.modes
        ]
        proposal = np.logaddexp.reduce(np.log(shares)[:, None] + kernels, axis=0)
        points = [self.at(each, point) for each in x]
        with np.errstate(all="ignore"):
            logs = np.array([self._evaluate(each)[0] for each in points]) - proposal
        pick = choose(logs[0], logs[1:], rng)
        return (point, 0.0) if pick is None else (points[1 + pick], 1.0)
