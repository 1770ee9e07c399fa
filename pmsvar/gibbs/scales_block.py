"""Stochastic volatility, and the scales and tails of single shocks, given the residuals."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from pmsvar.core.design import PROCESS, SHOCK_SCALE
from pmsvar.gibbs.errors_block import PriorOfSize
from pmsvar.gibbs.metropolis import LOG_DENSITY, accepts, humped_steps
from pmsvar.gibbs.recipe import LOG_PRIOR
from pmsvar.gibbs.rounds import Rounds
from pmsvar.gibbs.scale_density import PATHS, SCORES, TURN, ScaleDensity
from pmsvar.likelihoods.base import FREE, Part, State
from pmsvar.likelihoods.completion import CompletedData

# The first length, and how much its log changes for each unit of surplus in a sweep's acceptance.
_LENGTH, _GAIN = 0.7, 0.25
_ACCEPTANCE = 0.3  # the best for humped steps
# Chains share the lengths, though each has its own order of the shocks. Some steps are longer, for
# a shock whose parameters the data leave much freer than the others'.
_LONG, _LONG_SHARE = 4, 0.15
# A step in one coordinate drags the shock's later ones along, as a higher persistence needs a
# smaller step. That is learned at this rate, with a ridge for a short warm-up.
_RECENT, _RIDGE = 0.02, 0.01
# Turning pairs with their paths is dear, and pays only where the data allow angles beyond this. The
# share of sweeps that do it rises from its floor with the number of shocks that turn so far.
_FAR, _FEWEST_TURNS, _WORTH_OF_A_TURN = np.pi / 12, 0.15, 10
_SIZE_STEP = 2.0  # over sqrt(T); a t shock's log size has a standard deviation of 0.9 over that

_PERSISTENCE, _STEP = PROCESS[SHOCK_SCALE]

Move = Callable[[ScaleDensity, State, np.random.Generator], State]


def _chosen(accepted: np.ndarray, new: State, old: State) -> State:
    """Give the new point's arrays for the (chain, shock) that accepted, and else the old."""
    return {
        name: values
        if values is old[name]
        else np.where(
            accepted.reshape(accepted.shape + (1,) * (values.ndim - 2)), values, old[name]
        )
        for name, values in new.items()
    }


class ScalesBlock:
    """Moves the arrays of some ``parts``, the free ``coordinates`` behind them, and the impact.

    Given the scales, a shock's size is all but fixed, and so is the angle between two shocks even
    where the data say nothing of it. So those move here as well. While ``adapting``, the steps'
    ``lengths`` are tuned; while ``settling``, paths are drawn from their approximation alone.
    """

    def __init__(self, data: CompletedData, parts: Sequence[Part], coordinates: np.ndarray) -> None:
        self._data, self._parts, self.coordinates = data, parts, coordinates
        self._by_shock, self._has_paths = parts[0].by_shock, any(part.drawn for part in parts)
        self.names = [name for part in parts for name in part.derived]
        self.lengths = np.full(data.formulas.inputs[FREE][0], _LENGTH)
        self._turns = np.full(1, _FEWEST_TURNS)  # the share of the sweeps that turn pairs
        self.adapting = self.settling = False
        shocks = data.design.n if self._by_shock else 1
        self._rounds = rounds = Rounds(data.formulas, self.names, coordinates, shocks)
        self._drag, self._covariance = np.eye(len(rounds.together)), np.eye(len(rounds.together))
        self._mean: np.ndarray | None = None
        only_steps = data.formulas.reads(_STEP) & ~data.formulas.reads(_PERSISTENCE)
        self._of_steps = rounds.table[only_steps[rounds.table].all(axis=1) & self._by_shock]
        self.moves: list[Move] = [
            partial(self._step, rounds.together[k:], self._drag[k:, k])
            for k in range(len(self._drag))
        ]
        if self._has_paths:  # the persistence comes first, and mixes the most slowly
            self.moves += self.moves[:1]
        self.moves += [
            partial(self._step, each, np.ones(1)) for each in rounds.alone[:, None, None]
        ]
        self.moves += [self._paths if self._has_paths else self._resize]
        if shocks > 1:
            self.moves += [self._turn] + [self._swap] * (not rounds.exchangeable)

    def tuned_lengths(self) -> dict[str, float]:
        """Name the lengths and the drags, for a `Tuning`."""
        return {name: float(array[at]) for name, (array, at) in self._tuned().items()}

    def retune(self, lengths: Mapping[str, float]) -> None:
        """Take them from one."""
        for name, (array, at) in self._tuned().items():
            array[at] = lengths.get(name, array[at])

    def _tuned(self) -> dict[str, tuple[np.ndarray, Any]]:
        found: dict[str, Any] = {f"scales {k}": (self.lengths, k) for k in self.coordinates}
        found |= {"scales turns": (self._turns, 0)} if self._by_shock else {}
        firsts = self._rounds.together[:, 0]
        for a, b in itertools.combinations(range(len(firsts)), 2):
            found[f"scales {firsts[a]} drags {firsts[b]}"] = self._drag, (b, a)
        return found

    def draw(self, state: State, rng: np.random.Generator, prior_of_size: PriorOfSize) -> State:
        """Make all moves in a random order, and then draw any factors of fat tails."""
        density = ScaleDensity(self._data, state, prior_of_size(state), self._by_shock)
        point, levels_first = density.point(state, self.names), rng.uniform() < 0.5
        with np.errstate(all="ignore"):
            if self._has_paths and levels_first:
                point = density.with_new_levels(point, rng)
            point = density.judged(point, measure=True) | {FREE: state[FREE]}
            for k in rng.permutation(len(self.moves)):
                point = self.moves[k](density, point, rng)
            if self._has_paths and not levels_first:
                point = density.with_new_levels(point, rng)
        if self.adapting and len(self._drag) > 1:
            self._learn(point[FREE][:, self._rounds.together])
        found = density.changes(point, state) | {FREE: point[FREE]}
        found |= self._data.derived(point[FREE], self.names)
        return found | self._data.refreshed(state | found, rng, self._parts)

    def _learn(self, values: np.ndarray) -> None:
        """Regress each shock's later coordinates on its earlier ones, over the recent sweeps."""
        self._mean = values if self._mean is None else self._mean + _RECENT * (values - self._mean)
        gaps = values - self._mean
        self._covariance += _RECENT * (
            (gaps @ gaps.mT).mean(axis=0) / gaps.shape[2] - self._covariance
        )
        chol = np.linalg.cholesky(self._covariance + _RIDGE * np.diag(np.diag(self._covariance)))
        self._drag[:] = chol / np.diag(chol)

    def _paths(self, density: ScaleDensity, point: State, rng: np.random.Generator) -> State:
        if not self.settling:
            return density.with_new_paths(point, rng)
        new = density.judged(point | {SCORES: rng.standard_normal(point[PATHS].shape)})
        return _chosen(np.isfinite(new[LOG_DENSITY]), new, point)

    def _step(
        self,
        table: np.ndarray,
        drag: np.ndarray,
        density: ScaleDensity,
        point: State,
        rng: np.random.Generator,
    ) -> State:
        """Move a column of coordinates for each shock, which is judged alone, or one for all."""
        free, count = point[FREE], table.shape[1]
        steps = self.lengths[table[0]] * humped_steps((len(free), 1, count), rng)
        steps *= np.where(rng.uniform(size=steps.shape) < _LONG_SHARE, _LONG, 1)
        moved = free[:, table] + drag[:, None] * steps
        # The prior is needed after each column's move and before any, and the arrays after all.
        trials = np.repeat(free[None], count + 2, axis=0)
        trials[np.arange(count), :, table], trials[-1][:, table] = moved.transpose(1, 2, 0), moved
        prior = self._data.formulas({FREE: trials[:-1].reshape(-1, free.shape[1])}, LOG_PRIOR)
        logs = np.broadcast_to(prior[LOG_PRIOR], len(free) * (count + 1)).reshape(count + 1, -1)
        new = point | density.laid_out(self._data.formulas({FREE: trials[-1]}, *self.names))
        size = np.ones(1)
        if density.df in new:  # the data fix the spread of typical shocks better than the variance
            size = np.sqrt((1 - 2 / new[density.df]) / (1 - 2 / point[density.df]))
        new, gain = self._resized(density, point, new, size)
        gain = gain if count > 1 else gain.sum(axis=1, keepdims=True)
        accepted = accepts(gain + (logs[:-1] - logs[-1]).T, rng)
        if self.adapting:
            self.lengths[table[0]] *= np.exp(_GAIN * (accepted.mean(axis=0) - _ACCEPTANCE))
        free = free.copy()
        free[:, table] = np.where(accepted[:, None], moved, free[:, table])
        return _chosen(accepted, new, point) | {FREE: free}

    @staticmethod
    def _resized(
        density: ScaleDensity, old: State, new: State, size: np.ndarray
    ) -> tuple[State, np.ndarray]:
        """Multiply a new point's shocks, and give each one's gain over the old point."""
        new = density.judged(new | {TURN: old[TURN] * size[..., None]})
        return new, new[LOG_DENSITY] - old[LOG_DENSITY] + density.log_jacobian * np.log(size)

    def _resize(self, density: ScaleDensity, point: State, rng: np.random.Generator) -> State:
        steps = humped_steps(point[LOG_DENSITY].shape, rng)
        size = np.exp(_SIZE_STEP / np.sqrt(density.dates) * steps)
        new, gain = self._resized(density, point, point, size)
        return _chosen(accepts(gain, rng), new, point)

    def _turn(self, density: ScaleDensity, point: State, rng: np.random.Generator) -> State:
        """Turn random pairs of shocks, by angles from what the data resolve to 45 degrees."""
        if not (self.adapting or rng.uniform() < self._turns[0]):
            return point
        order, partners = rng.permutation(density.shocks), np.arange(density.shocks)
        first, second = order[:-1:2], order[1::2]
        partners[first], partners[second] = second, first
        shares = rng.uniform(-1, 1, (density.chains, len(first)))
        least, angles = density.dates**-0.5, np.zeros((density.chains, density.shocks, 1))
        angles[:, first, 0] = np.sign(shares) * least * (np.pi / 4 / least) ** np.abs(shares)
        angles[:, second] = -angles[:, first]
        turn = np.cos(angles) * point[TURN] + np.sin(angles) * point[TURN][:, partners]
        new = density.judged(point | {TURN: turn})
        gain = new[LOG_DENSITY] - point[LOG_DENSITY]
        accepted = accepts(gain + gain[:, partners], rng)[
            :, np.minimum(partners, np.arange(density.shocks))
        ]
        if self.adapting:
            far = (accepted & (np.abs(angles[..., 0]) > _FAR)).sum(axis=1).mean()
            self._turns[0] += _RECENT * (_FEWEST_TURNS + _WORTH_OF_A_TURN * far - self._turns[0])
        return _chosen(accepted, new, point)

    def _swap(self, density: ScaleDensity, point: State, rng: np.random.Generator) -> State:
        """Exchange two shocks that the model treats differently, with their own coordinates."""
        pair, order = rng.choice(density.shocks, 2, replace=False), np.arange(density.shocks)
        order[pair], table, free = pair[::-1], self._rounds.table, point[FREE].copy()
        free[:, table] = free[:, table[:, order]]
        if len(self._of_steps):
            # The data fix a path's variance better than its step, which is usually held as a log.
            before = point[_PERSISTENCE][:, order]
            after = self._data.formulas({FREE: free}, _PERSISTENCE)[_PERSISTENCE]
            free[:, self._of_steps[0]] += np.log((1 - after**2) / (1 - before**2)) / 2
        new = {name: values.take(order, axis=1) for name, values in point.items() if name != FREE}
        arrays = self._data.formulas({FREE: free}, LOG_PRIOR, *self.names)
        gain = arrays.pop(LOG_PRIOR) - self._data.formulas(point, LOG_PRIOR)[LOG_PRIOR]
        new = density.judged(new | density.laid_out(arrays)) | {FREE: free}
        gain = gain + (new[LOG_DENSITY] - point[LOG_DENSITY]).sum(axis=1)
        return _chosen(accepts(gain[:, None], rng), new, point)
