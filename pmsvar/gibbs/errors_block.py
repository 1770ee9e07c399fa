"""The parameters of the errors' scales and tails, given the residuals."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from pmsvar.gibbs.metropolis import LOG_DENSITY, Metropolis, Target, accepts, take_steps
from pmsvar.gibbs.recipe import LOG_PRIOR
from pmsvar.likelihoods.base import FREE, Part, State
from pmsvar.likelihoods.completion import SQUARES, CompletedData

PriorOfSize = Callable[[State], tuple[np.ndarray, np.ndarray]]

_SIZE = "size"
# With fat tails, the log of the errors' size has a standard deviation of about 0.6 / sqrt(T), and a
# random walk does best with steps of 2.4 times that.
_SIZE_STEP = 1.5


class ErrorsBlock:
    """Moves them with the parts' auxiliary variables integrated out, and then draws those.

    ``names`` are the arrays of its ``parts`` that follow from the free variables, and ``mixes``
    says that there are auxiliary ones.
    """

    def __init__(self, data: CompletedData, parts: Sequence[Part]) -> None:
        self._data, self._parts = data, parts
        self.names = [name for part in parts for name in part.derived]
        self.mixes = any(part.mixes for part in parts)

    def _inflation(self, state: State) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.asarray(math.prod(part.inflation(state) for part in self._data.parts))

    def _log_density(
        self, state: State, size: np.ndarray, prior: tuple[np.ndarray, np.ndarray]
    ) -> np.ndarray:
        """Give the density of the errors and the prior, with Sigma's root multiplied by a size."""
        squares, (power, weight) = state[SQUARES] / size[:, None] ** 2, prior
        power = power + squares.shape[1] * self._data.design.n
        log = self._data.log_likelihood(state | {SQUARES: squares})
        return np.asarray(log - power * np.log(size) - weight / size**2 / 2)

    def target(self, state: State, prior: tuple[np.ndarray, np.ndarray] | None = None) -> Target:
        """Give their density given Sigma; with the ``prior`` of its size, they take that along."""
        if self.names:
            state = state | {SQUARES: self._data.squares(state)}

        def conditional(free: np.ndarray) -> State:
            found = self._data.formulas({FREE: free}, LOG_PRIOR, *self.names)
            log, size = np.array(found[LOG_PRIOR]), np.ones(len(free))
            if prior is not None:
                size *= self._inflation(state | found) / self._inflation(state)
                log += self._log_density(state | found, size, prior)
            elif self.names:
                log += self._data.log_likelihood(state | found)
            return {LOG_DENSITY: log, _SIZE: size}

        return conditional

    def draw(
        self,
        state: State,
        steps: Sequence[Metropolis],
        rng: np.random.Generator,
        prior_of_size: PriorOfSize | None = None,
    ) -> State:
        """Move the parameters. With ``prior_of_size``, the size of Sigma moves too.

        Fat tails need that: given the auxiliary variables or the tails, that size is all but fixed.
        """
        if not (steps or self.mixes):
            return {}
        if self.names or self.mixes:
            state = state | {SQUARES: self._data.squares(state)}
        prior = None
        if prior_of_size and self.mixes:
            power, rows = prior_of_size(state)
            prior = self._data.design.n * power, (rows**2).sum(axis=(1, 2))
        for move in (self._step, self._resize)[:: rng.choice([-1, 1])]:
            changed = move(state, steps, prior, rng)
            size = changed.pop(_SIZE, None)
            state = state | changed
            if prior is not None and size is not None:
                state["chol"] = state["chol"] * size[:, None, None]
                state[SQUARES] = state[SQUARES] / size[:, None] ** 2
                prior = prior[0], prior[1] / size**2
        fresh = self._data.refreshed(state, rng, self._parts)
        return {k: state[k] for k in (FREE, "chol", *self.names)} | fresh

    def _step(
        self,
        state: State,
        steps: Sequence[Metropolis],
        prior: tuple[np.ndarray, np.ndarray] | None,
        rng: np.random.Generator,
    ) -> State:
        if not steps:
            return {}
        now = take_steps(state[FREE], self.target(state, prior), steps, rng)
        return {FREE: now[FREE], _SIZE: now[_SIZE]} | self._data.derived(now[FREE], self.names)

    def _resize(
        self,
        state: State,
        steps: Sequence[Metropolis],
        prior: tuple[np.ndarray, np.ndarray] | None,
        rng: np.random.Generator,
    ) -> State:
        if prior is None:
            return {}
        chains, dates = state[SQUARES].shape
        size = np.exp(_SIZE_STEP / np.sqrt(dates) * rng.standard_normal(chains))
        gain = self._log_density(state, size, prior)
        gain -= self._log_density(state, np.ones(chains), prior)
        return {_SIZE: np.where(accepts(gain, rng), size, 1)}
