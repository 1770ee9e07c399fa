"""The density of some scales and tails, given the residuals, and as the shocks are redefined.

Arrays have the axes (chain, shock, ...). A common volatility counts as one shock, which has n
errors at each date. A *point* is a state of such arrays: the parameters, and a matrix ``TURN`` by
which the present shocks are turned and resized. With stochastic volatility it also holds the paths,
which any change takes along as `kernels.volatility.paths` describes. Factors of fat tails are
integrated out.
"""

import numpy as np

from pmsvar.core.design import DF, PROCESS, SCALE, SHOCK_DF, SHOCK_SCALE
from pmsvar.gibbs.levels import path_prior
from pmsvar.gibbs.metropolis import LOG_DENSITY
from pmsvar.kernels.volatility import paths
from pmsvar.likelihoods.base import State
from pmsvar.likelihoods.completion import CompletedData
from pmsvar.likelihoods.fat_tails import log_density

TURN, SCORES, PATHS = "turn", "scores", "paths"
_MODES, _ROOTS, _SQUARES, _PRIOR = "modes", "roots", "squares", "prior"
_SLICE = 8  # standard deviations of a level


def _rows(*arrays: np.ndarray) -> list[np.ndarray]:
    """View each as the kernels take it, with chains and shocks along one axis."""
    return [each.reshape(-1, *each.shape[2:]) for each in arrays]


class ScaleDensity:
    """For each shock if ``by_shock``, and else for the common scale.

    ``prior`` is what ``prior_of_size`` gives for the state.
    """

    def __init__(
        self,
        data: CompletedData,
        state: State,
        prior: tuple[np.ndarray, np.ndarray],
        by_shock: bool,
    ) -> None:
        self._data, self._by_shock, (power, rows) = data, by_shock, prior
        self.scale, self.df = (SHOCK_SCALE, SHOCK_DF) if by_shock else (SCALE, DF)
        self._process = PROCESS[self.scale] if data.design.stochastic == self.scale else ()
        if by_shock:
            impulses = data.impulses(state) / data.scale(state, auxiliary=True)[..., None]
            self._impulses, self._products = np.ascontiguousarray(impulses.mT), rows.mT @ rows
        else:
            self._impulses = np.sqrt(data.squares(state))[:, None]
            self._products = (rows**2).sum(axis=(1, 2), keepdims=True)
        self.chains, self.shocks, self.dates = self._impulses.shape
        self._errors = data.design.n // self.shocks
        self._power = self._errors * power[:, None] * np.ones((self.chains, self.shocks))

    @property
    def log_jacobian(self) -> np.ndarray:
        """What the log density gains for each unit of the log of a shock's size."""
        return self._power + self._errors * self.dates

    def laid_out(self, arrays: State) -> State:
        """Bring some of the parts' arrays into the axes of a point."""
        found = {k: v.swapaxes(1, -1) if self._by_shock else v[:, None] for k, v in arrays.items()}
        return {
            k: v if len(v) == self.chains else v.repeat(self.chains, 0) for k, v in found.items()
        }

    def point(self, state: State, names: list[str]) -> State:
        """Give the point of a state, without its density."""
        point = self.laid_out({name: state[name] for name in names})
        point[TURN] = np.tile(np.eye(self.shocks), (self.chains, 1, 1))
        if self._process:
            scale = self.laid_out({self.scale: state[self.scale]})[self.scale]
            point[PATHS] = np.ascontiguousarray(2 * np.log(scale))
        return point

    def changes(self, point: State, state: State) -> State:
        """Give the impact matrix and any stochastic scale that go with a point."""
        if self._by_shock:
            found = {"chol": state["chol"] @ np.linalg.inv(point[TURN])}
        else:
            found = {"chol": state["chol"] / point[TURN]}
        if self._process:
            scale = np.exp(point[PATHS] / 2)
            found[self.scale] = scale.mT if self._by_shock else scale[:, 0]
        return found

    def _laws(self, point: State) -> np.ndarray:
        laws = np.empty((self.chains, self.shocks, 3))
        laws[..., 0], laws[..., 1] = (point[name] for name in self._process)
        laws[..., 2] = point.get(self.df, self._data.design.known.get(self.df, np.inf))
        return laws

    def _weights(self, turn: np.ndarray) -> np.ndarray:
        return np.asarray((turn @ self._products * turn).sum(axis=2))

    def judged(self, point: State, measure: bool = False) -> State:
        """Add each shock's log density, apart from `log_jacobian` and the free variables' prior.

        Paths follow from their scores, or with ``measure`` the other way round.
        """
        squares = np.square(point[TURN] @ self._impulses)
        found = {_PRIOR: -self._weights(point[TURN]) / 2}
        if not self._process:
            return point | {LOG_DENSITY: found[_PRIOR] + self._log_likelihood(point, squares)}
        found |= {_SQUARES: squares, _MODES: point[PATHS if measure else _MODES].copy()}
        found |= {name: np.zeros_like(squares) for name in (_ROOTS, SCORES if measure else PATHS)}
        point = point | found | {LOG_DENSITY: np.empty(squares.shape[:2])}
        paths.carry(*self._arguments(point), measure)
        point[LOG_DENSITY] += point[_PRIOR]
        return point

    def _arguments(self, point: State) -> list[np.ndarray | int]:
        names = _MODES, _ROOTS, SCORES, PATHS, LOG_DENSITY
        squares, *rest = _rows(point[_SQUARES], self._laws(point), *(point[k] for k in names))
        return [squares, self._errors, *rest]

    def _log_likelihood(self, point: State, squares: np.ndarray) -> np.ndarray:
        total = 0.0
        if self.scale in point:
            scale = self._data.shock_scale({self.scale: point[self.scale].mT}).mT
            squares, total = squares / scale**2, -np.log(scale).sum(axis=2)
        if self.df in point:
            return np.asarray(
                total + log_density(squares, 1, point[self.df][..., None]).sum(axis=2)
            )
        return np.asarray(total - squares.sum(axis=2) / 2)

    def with_new_paths(self, point: State, rng: np.random.Generator) -> State:
        """Move the paths of a point that has been judged."""
        point = point | {name: point[name].copy() for name in (SCORES, PATHS)}
        point[LOG_DENSITY] = point[LOG_DENSITY] - point[_PRIOR]
        paths.redraw(rng, *self._arguments(point))
        point[LOG_DENSITY] += point[_PRIOR]
        return point

    def with_new_levels(self, point: State, rng: np.random.Generator) -> State:
        """Trade the paths' levels against the shocks' sizes. The point must then be judged anew."""
        slope, bend = path_prior(point[PATHS], *(point[name] for name in self._process))
        width = _SLICE / np.sqrt(bend + 2 * np.maximum(self._power, 0))
        job = _rows(slope + self._power, bend, self._weights(point[TURN]), width)
        logs = paths.draw_levels(rng, *job).reshape(self.chains, self.shocks, 1)
        return point | {PATHS: point[PATHS] + 2 * logs, TURN: point[TURN] * np.exp(logs)}
