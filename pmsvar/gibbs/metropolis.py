"""Metropolis steps for some of the free variables.

A step turns the current point towards a fresh draw from a multivariate t that resembles the
posterior. At its full length it is an independent draw, and when short it is a random walk, so one
kind of step serves posteriors that are nearly normal and those that are not.
"""

from collections.abc import Callable, Sequence

import numpy as np

from pmsvar.gibbs.recipe import Tuning
from pmsvar.likelihoods.base import FREE, State

LOG_DENSITY = "log_density"
Target = Callable[[np.ndarray], State]
"""Gives the log density at a batch of free vectors, with whatever else is worth keeping."""

# Tails this fat cover those of a log scale, which fall off exponentially.
_DF = 5
# Lengths vary by this factor's log, and this share of the steps is full, so that a length that
# suits the mode does not trap a chain in a tail.
_JITTER, _FULL = 0.5, 0.1
_HUMP = 0.4  # the spread of a humped step's log length
_JUMPS = 0.2  # the share of the steps that go between modes, if there are several
_REFLECTIONS = 0.75  # the other steps change the distance from the mode, which a reflection keeps


def accepts(gain: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Decide for each chain, given its log Metropolis ratio. NaN is refused."""
    return np.asarray(gain > -rng.standard_exponential(gain.shape))


def humped_steps(shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    """Draw steps of about one, forwards or backwards, which are hardly ever short.

    For one coordinate they are half as efficient again as normal ones (Yang and Rodríguez 2013).
    """
    side, noise = rng.standard_normal((2, *shape))
    return np.asarray(np.sign(side) * np.exp(_HUMP * noise))


def either(accepted: np.ndarray, new: State, old: State) -> State:
    """Give the new arrays of the chains that accepted, and the old ones of the others."""
    return {
        name: np.where(accepted, values.T, old[name].T).T.copy() for name, values in new.items()
    }


class Metropolis:
    """Steps for the ``coordinates`` given the others. ``accepted`` lists each step's rate.

    One that ``reflects`` mostly goes to the far side of the conditional distribution. That speeds
    up a coordinate which other blocks hold back.
    """

    def __init__(
        self, coordinates: np.ndarray, tuning: Tuning, length: float, reflects: bool = False
    ) -> None:
        self.coordinates, self.length, self._centre = coordinates, length, tuning.centre
        self.accepted: list[float] | None = None
        self.reflects = reflects
        spread = self._spread = np.sqrt(np.diag(tuning.covariance))
        precision = np.linalg.inv(tuning.covariance / np.outer(spread, spread))
        upper = np.linalg.cholesky(precision[np.ix_(coordinates, coordinates)]).T
        # Deviations from the centre become standard scores given the other coordinates, and back.
        self._to_scores = (np.linalg.solve(upper.T, precision[coordinates]) / spread).T
        self.from_scores = np.linalg.inv(upper).T * spread[coordinates]
        outside = np.delete(tuning.jumps, coordinates, axis=1) if len(tuning.jumps) else None
        self._jumps = tuning.jumps if outside is not None and not outside.any() else None

    def _propose(self, free: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Give new points, and the log ratio of the proposal's densities back and forth."""
        size, d = len(free), len(self.coordinates)
        if self._jumps is not None and rng.uniform() < _JUMPS:
            signs = rng.choice([-1, 1], (size, 1))
            return free + signs * rng.choice(self._jumps, size), np.zeros(size)
        noise = rng.standard_normal((size, d + 1))
        sine = np.minimum(self.length * np.exp(_JITTER * noise[:, d:]), 1)
        sine[rng.uniform(size=size) < _FULL] = 1
        old = (free - self._centre) @ self._to_scores
        before = _DF + (old**2).sum(axis=1)
        spread = np.sqrt(before / rng.chisquare(_DF + d, size))[:, None]
        new = np.sqrt(1 - sine**2) * old + sine * spread * noise[:, :d]
        proposal = free.copy()
        proposal[:, self.coordinates] += (new - old) @ self.from_scores
        return proposal, (_DF + d) / 2 * np.log((_DF + (new**2).sum(axis=1)) / before)

    def __call__(self, now: State, target: Target, rng: np.random.Generator) -> State:
        """Step from ``now``, which holds the free vectors and what the target gave for them."""
        if self.reflects and rng.uniform() < _REFLECTIONS:
            return self._judge(now, target, self._reflected(now[FREE], target, rng), 0.0, rng)[0]
        new, rate = self._judge(now, target, *self._propose(now[FREE], rng), rng)
        if self.accepted is not None:
            self.accepted.append(rate)
        return new

    def _reflected(self, free: np.ndarray, target: Target, rng: np.random.Generator) -> np.ndarray:
        """Mirror one coordinate in its conditional mode, which a parabola finds.

        The parabola's three points do not depend on that coordinate, so mirroring twice leads back.
        """
        k, logs = rng.choice(self.coordinates), []
        for side in (-1, 0, 1):
            point = free.copy()
            point[:, k] = self._centre[k] + side * self._spread[k]
            logs.append(target(point)[LOG_DENSITY])
        offset = (logs[2] - logs[0]) / (2 * logs[1] - logs[0] - logs[2]) / 2
        point[:, k] = 2 * (self._centre[k] + np.nan_to_num(offset) * self._spread[k]) - free[:, k]
        return point

    def _judge(
        self,
        now: State,
        target: Target,
        proposal: np.ndarray,
        correction: np.ndarray | float,
        rng: np.random.Generator,
    ) -> tuple[State, float]:
        new = target(proposal) | {FREE: proposal}
        with np.errstate(invalid="ignore"):
            gain = new[LOG_DENSITY] - now[LOG_DENSITY] + correction
        accepted = accepts(gain, rng) & np.isfinite(new[LOG_DENSITY])
        refused = np.flatnonzero(~accepted)
        for name, values in new.items():
            if len(refused) and len(values) == len(gain):
                values[refused] = now[name][refused]
        return new, 1 - len(refused) / len(gain)


def take_steps(
    free: np.ndarray, target: Target, steps: Sequence[Metropolis], rng: np.random.Generator
) -> State:
    """Take some steps in a random order, which keeps the whole reversible."""
    with np.errstate(all="ignore"):
        now = target(free) | {FREE: free}
        for k in rng.permutation(len(steps)):
            now = steps[k](now, target, rng)
    return now
