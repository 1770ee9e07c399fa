"""Many constrained maximisations over rotations at once, by sequential quadratic programming.

Each step maximises the linearised objective less a proximal term, subject to the linearised
constraints, and moves along the group by a Cayley transform. All problems share each call of the
constraint function, which is what makes hundreds of them affordable from Python.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pmsvar.kernels.cones import least_distance

# Points end this far inside each inequality, in radians, so that it holds strictly. Constraints,
# zeros among them, are met to a small part of that.
_CLEARANCE, _TOLERANCE = 1e-9, 1e-11
_DIFFERENCE = 1e-7  # the step of the finite differences, near the root of the machine's precision
_POLISH = 8  # Newton steps from the end of an ascent back into the region; two or three are usual


@dataclass(frozen=True, eq=False)
class Region:
    """Rotations at which ``constraints`` are positive, the first ``equalities`` of them zero.

    A region may be a union. ``branch`` tells which part is nearest to each rotation, a search stays
    with the part in which it starts, and ``constraints`` takes rotations and their parts.
    ``generators`` are the skew matrices along which to move. ``allowed`` is a further test that has
    no derivative.
    """

    constraints: Callable[[np.ndarray, np.ndarray], np.ndarray]
    branch: Callable[[np.ndarray], np.ndarray]
    equalities: int
    generators: np.ndarray
    allowed: Callable[[np.ndarray], np.ndarray]

    def linearise(self, Q: np.ndarray, branch: np.ndarray) -> tuple[np.ndarray, ...]:
        """Give values and gradients, both divided by the gradients' norms, and those norms."""
        (size, n, _), moves = Q.shape, len(self.generators)
        nudges = np.eye(n) + _DIFFERENCE * np.concatenate([np.zeros((1, n, n)), self.generators])
        nudged = (Q[:, None] @ nudges).reshape(-1, n, n)
        values = self.constraints(nudged, branch.repeat(moves + 1, axis=0))
        values = values.reshape(size, moves + 1, -1)
        gradients = (values[:, 1:] - values[:, :1]).mT / _DIFFERENCE
        # A constraint that is flat here is far from binding, and needs no large scale.
        norms = np.maximum(np.linalg.norm(gradients, axis=2), 0.1 * np.abs(values[:, 0]) + 1e-300)
        return self.cleared(values[:, 0] / norms), gradients / norms[:, :, None], norms

    def cleared(self, values: np.ndarray) -> np.ndarray:
        """Take the clearance off the inequalities' values."""
        return values - _CLEARANCE * (np.arange(values.shape[1]) >= self.equalities)

    def violation(self, values: np.ndarray) -> np.ndarray:
        """Measure the worst shortfall."""
        shortfalls = np.hstack([-values, values[:, : self.equalities]])
        return shortfalls.max(axis=1, initial=0)

    def move(self, Q: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Rotate by given amounts along the generators."""
        half, identity = np.tensordot(steps, self.generators, 1) / 2, np.eye(Q.shape[1])
        return Q @ np.linalg.solve(identity - half, identity + half)


class Misses:
    """Those of some rotations that lie outside a region, and how far from its nearest branch."""

    def __init__(self, region: Region, Q: np.ndarray) -> None:
        self._region, self.Q, self.branch = region, Q, region.branch(Q)
        values = region.constraints(Q, self.branch)[:, region.equalities :]
        self._units = values.std(axis=0) + 1e-300 + 1e-9 * np.abs(values[0])
        shortfall = -np.minimum(values / self._units, 0).sum(axis=1)
        out = shortfall > 0
        self.Q, self.branch, self.shortfall = Q[out], self.branch[out], shortfall[out]

    def shortfall_in(self, branch: np.ndarray) -> np.ndarray:
        """Measure how far they are from other branches."""
        values = self._region.constraints(self.Q, branch)[:, self._region.equalities :]
        return -np.minimum(values / self._units, 0).sum(axis=1)

    def promising(self, best: np.ndarray, column: int, objectives: np.ndarray) -> list[np.ndarray]:
        """Pick for each objective the miss that beats its ``best`` by most for its shortfall.

        Beside the best point, a gain costs a shortfall in proportion. One that comes cheaply points
        to a piece of the region that has not been found.
        """
        if not len(self.Q):
            return []
        record = (objectives * best[:, :, column]).sum(axis=1)
        gain = self.Q[:, :, column] @ objectives.T - record
        return [self.Q[np.argmax(gain / self.shortfall[:, None], axis=0)]]


def _steps(
    region: Region, values: np.ndarray, gradients: np.ndarray, wishes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Find the steps nearest to ``wishes`` that mend the constraints, and the multipliers' sums."""
    steps, pressure, z = wishes.copy(), np.zeros(len(wishes)), region.equalities
    A, basis = gradients[:, z:], None
    if z:
        inverse = np.linalg.pinv(gradients[:, :z], rcond=1e-8)
        residual = values[:, :z] + (gradients[:, :z] @ wishes[:, :, None])[..., 0]
        steps -= (inverse @ residual[:, :, None])[..., 0]
        pressure += np.abs(inverse.mT @ (steps - wishes)[:, :, None]).sum(axis=(1, 2))
        basis = np.eye(wishes.shape[1]) - inverse @ gradients[:, :z]
    needs = -values[:, z:] - (A @ steps[:, :, None])[..., 0]
    # The last variable gives up a share of the current shortfalls, at a high price.
    elastic = np.maximum(-values[:, z:, None], 0) / 100
    A = np.concatenate([A if basis is None else A @ basis, elastic], axis=2)
    for k in np.flatnonzero(needs.max(axis=1, initial=0) > 0):
        solution = least_distance(A[k], needs[k])
        if solution is None:
            steps[k] = 0
        else:
            steps[k] += solution[0][:-1]
            pressure[k] += solution[1].sum()
    lengths = np.linalg.norm(steps, axis=1, keepdims=True)
    return steps / np.maximum(lengths / 0.7, 1), pressure


def restore(
    region: Region, Q: np.ndarray, iterations: int, branch: np.ndarray | None = None
) -> np.ndarray:
    """Move rotations into the region by Newton steps, and return those that arrive."""
    arrived, branch = [Q[:0]], region.branch(Q) if branch is None else branch
    for _ in range(iterations):
        values, gradients, _ = region.linearise(Q, branch)
        inside = region.violation(values) < _TOLERANCE
        arrived.append(Q[inside])
        if inside.all():
            break
        Q, branch, values, gradients = (each[~inside] for each in (Q, branch, values, gradients))
        Q = region.move(Q, _steps(region, values, gradients, 0 * gradients[:, 0])[0])
    found = np.concatenate(arrived)
    return found[region.allowed(found)] if len(found) else found


def ascend(
    region: Region, Q: np.ndarray, column: int, objectives: np.ndarray, iterations: int = 60
) -> np.ndarray:
    """Raise ``objectives[k] @ Q[k][:, column]`` for each k; return the feasible end points."""
    Q, stride, active = Q.copy(), np.full(len(Q), 0.5), np.arange(len(Q))
    objectives = objectives / np.maximum(np.linalg.norm(objectives, axis=1, keepdims=True), 1e-300)
    branch = region.branch(Q)
    for _ in range(iterations):
        here, c, t = Q[active], objectives[active], stride[active]
        values, gradients, norms = region.linearise(here, branch[active])
        local = (c[:, None] @ here)[:, 0]
        slope = local @ region.generators[:, :, column].T
        steps, pressure = _steps(region, values, gradients, t[:, None] * slope)
        there, before = region.move(here, steps), region.violation(values)
        after = region.violation(region.cleared(region.constraints(there, branch[active]) / norms))
        # An exact penalty, a little above the multipliers, weighs gain against violation.
        price = 1.1 * pressure / t + 1e-3
        gain = (c * there[:, :, column]).sum(axis=1) - local[:, column] + price * (before - after)
        promised = (slope * steps).sum(axis=1) + price * before
        good = (gain > 0) & region.allowed(there)
        Q[active[good]] = there[good]
        quality = np.where(good, gain / np.maximum(promised, 1e-300), 0)
        factor = np.select([quality > 0.7, quality > 0.3], [2.5, 1.0], 0.35)
        stride[active] = np.minimum(t * factor, 1e3)
        active = active[(promised > 1e-8) & (t > 1e-7)]
        if not len(active):
            break
    return restore(region, Q, _POLISH, branch)
