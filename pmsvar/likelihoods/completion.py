"""The data as the chains of a Gibbs sampler see them: completed, and weighted by the parts."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from pmsvar.core.design import MISSING, SCALE, SHOCK_SCALE, Design
from pmsvar.kernels.formulas import Formulas
from pmsvar.likelihoods.base import FREE, Part, State
from pmsvar.likelihoods.future import FutureScale
from pmsvar.likelihoods.parts import parts_of
from pmsvar.likelihoods.volatility import Volatility

FUTURE, SQUARES = "future", "squares"


class CompletedData:
    """A sample that may have holes, and may go on into a future that each chain has drawn.

    ``extended`` is then the sample with the future as further rows, and ``future`` their scale.
    ``formulas`` hold the parts' settings, and say how their arrays follow from free variables.
    The rows of ``held`` are weighted sums of the missing values that a draw must leave alone.
    """

    held: np.ndarray | None = None

    def __init__(
        self,
        design: Design,
        formulas: Formulas,
        extended: Design | None = None,
        future: FutureScale | None = None,
    ) -> None:
        self.design, self.whole, self.formulas = design, extended or design, formulas
        self.future, self.parts = future, parts_of(design)
        if future is not None and not any(part.name in (SCALE, SHOCK_SCALE) for part in self.parts):
            self.parts.append(Volatility(design.scale))
        self.open_rows = np.flatnonzero(self.whole.incomplete)

    def setting(self, name: str) -> np.ndarray:
        """Give one of the parts' settings."""
        return self.formulas.outputs[name].constant

    def derived(self, free: np.ndarray, names: Sequence[str]) -> State:
        """Give some of the parts' arrays that follow from the chains' free vectors."""
        found = self.formulas({FREE: free}, *names) if names else {}
        return {name: np.repeat(each, len(free) // len(each), 0) for name, each in found.items()}

    def refreshed(self, state: State, rng: np.random.Generator, parts: Sequence[Part]) -> State:
        """Draw the auxiliary variables of some parts."""
        return {k: v for part in parts for k, v in part.refresh(self, state, rng).items()}

    @cached_property
    def _open(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Give the open rows [X, Y], the flat positions of their holes, and which value each is."""
        numbers = np.arange(len(self.whole.holes), dtype=float)
        rows = np.hstack([self.whole.X, self.whole.Y])[self.open_rows]
        cells = np.flatnonzero(np.isnan(rows))
        slots = np.hstack(self.whole.regression(self.open_rows, numbers)).ravel()[cells]
        return rows, cells, slots.astype(int)

    def rows(self, state: State) -> np.ndarray:
        """Give the open rows [X, Y] as each chain completes them."""
        template, cells, slots = self._open
        values = np.concatenate([state[name] for name in (MISSING, FUTURE) if name in state], 1)
        rows = np.empty((len(values), template.size))
        rows[:] = template.ravel()
        rows[:, cells] = values[:, slots]
        return rows.reshape(len(values), *template.shape)

    def regression(self, state: State) -> tuple[np.ndarray, np.ndarray]:
        """Give the same as X and Y."""
        rows, m = self.rows(state), len(self.design.regressors)
        return rows[..., :m], rows[..., m:]

    def at_stand_ins(self, values: np.ndarray, state: State) -> tuple[np.ndarray, np.ndarray]:
        """Do so with the same missing values in all chains. Without a future, they share rows."""
        if FUTURE not in state or not state[FUTURE].size:
            return self.regression({MISSING: values[None]})
        chains = len(state[FUTURE])
        return self.regression(state | {MISSING: np.broadcast_to(values, (chains, len(values)))})

    def impulses(self, state: State) -> np.ndarray:
        """Give the shocks (chain, date, shock) at their actual size; ``chol`` is the impact."""
        residuals = self.whole.Y - self.whole.X @ state["B"]
        if len(self.open_rows):
            X, Y = self.regression(state)
            residuals[:, self.open_rows] = Y - X @ state["B"]
        return np.asarray(residuals @ np.linalg.inv(state["chol"]).mT)

    def squares(self, state: State) -> np.ndarray:
        """Sum their squares at each date, less any scales by shock, unless the state holds that."""
        if SQUARES in state:
            return state[SQUARES]
        shocks = self.impulses(state)
        if self.design.by_shock:
            shocks /= self.shock_scale(state, auxiliary=True)
        return np.asarray(np.einsum("ktn,ktn->kt", shocks, shocks))

    def scale(self, state: State, auxiliary: bool = False) -> np.ndarray:
        """Give the errors' scale (chain, date); with the ``auxiliary`` factors they are normal."""
        total = np.ones((1, len(self.whole.Y)))
        for part in self.parts:
            if auxiliary or not part.mixes:
                total = total * part.scale(self, state)
        return total

    def shock_scale(self, state: State, auxiliary: bool = False) -> np.ndarray:
        """Do so for the further scale (chain, date, shock) that differs between the shocks."""
        total = np.ones((1, 1, 1))
        for part in self.parts:
            if part.by_shock and (auxiliary or not part.mixes):
                total = total * part.shock_scale(self, state)
        return total

    def weights(self, state: State) -> np.ndarray:
        """Give what makes the impulses standard normal, with a last axis of shocks or of one."""
        scale = self.scale(state, auxiliary=True)[..., None]
        return 1 / (scale * self.shock_scale(state, True) if self.design.by_shock else scale)

    @cached_property
    def unsettled(self) -> np.ndarray:
        """Whether each row's values or weight change from draw to draw."""
        rows = self.whole.incomplete.copy()
        for part in self.parts:
            rows |= part.unsettled_rows(self)
        return rows

    def log_likelihood(self, state: State) -> np.ndarray:
        """Give the log likelihood of the parts' parameters, given the residuals and Sigma."""
        with np.errstate(all="ignore"):
            scale = self.scale(state)
            squares = self.squares(state) / scale**2
            kernels = (part.log_kernel(self, state, squares) for part in self.parts)
            kernel = next((each for each in kernels if each is not None), None)
            kernel = -squares / 2 if kernel is None else kernel
            return np.asarray(kernel.sum(axis=1) - self.design.n * np.log(scale).sum(axis=1))
