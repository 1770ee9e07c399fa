"""Constrained maximisation over rotations, by sequential quadratic programming.

Each step maximises the linearised objective less a proximal term, subject to the linearised
constraints, and moves along the group by a Cayley transform. The constraints come from a tape,
whose lanes hold a rotation and its neighbours for the finite differences.
"""

from typing import NamedTuple

import numpy as np

from pmsvar.kernels.compiling import kernel
from pmsvar.kernels.tape.interpreter import Tape, execute, fill, read
from pmsvar.kernels.tape.lanes import LANES, spread, store
from pmsvar.kernels.tape.nearest_point import nearest_point

# Points end this far inside each inequality, in radians, so that it holds strictly. Constraints,
# zeros among them, are met to a small part of that.
_CLEARANCE, _TOLERANCE = 1e-9, 1e-11
_DIFFERENCE = 1e-7  # the step of the finite differences, near the root of the machine's precision
_LONGEST_STEP = 0.7  # radians, beyond which a linearisation means little
_ELASTICITY = 0.01  # a step may give up a share of the current shortfalls, at this high a price
# An ascent ends when a step promises less than this, or its step size has shrunk to that.
_LEAST_GAIN, _LEAST_STEP_SIZE = 1e-8, 1e-7
# As in a trust region, the step size grows if a step gave a good share of the gain that it
# promised, and shrinks if it gave a poor one.
_GROW, SHRINK, _GOOD, _POOR, _LARGEST_STEP_SIZE = 2.5, 0.35, 0.7, 0.3, 1e3
# A constraint is scaled by its gradient's norm. One that is flat is far from binding, so it is
# scaled by at least this share of its value, and by more than zero.
_FLAT, _TINY = 0.1, 1e-290
# The penalty on violations is exact only if it exceeds the multipliers, which may be zero.
_PENALTY_FACTOR, _LEAST_PENALTY = 1.1, 1e-3

_compiled = kernel(error_model="numpy", fastmath={"reassoc", "contract"})


class Problem(NamedTuple):
    """Constraints on a rotation: the first ``equalities`` are zero, and the others positive.

    The tape computes them from instruction ``first`` on. It reads a point, which is a rotation by
    rows and then the branch of each union, from the registers ``inputs``. ``planes`` lists the
    pairs of columns that may be rotated into each other.
    """

    tape: Tape
    first: int
    inputs: np.ndarray
    outputs: np.ndarray
    equalities: int
    planes: np.ndarray
    n: int


@_compiled
def evaluate(
    problem: Problem, registers: np.ndarray, rng: np.random.Generator, points: np.ndarray
) -> np.ndarray:
    """Give the constraints' values at many points."""
    values = np.empty((len(points), len(problem.outputs)))
    for first in range(0, len(points), LANES):
        fill(registers, problem.inputs, points, first)
        execute(problem.tape, problem.first, len(problem.tape.code), registers, rng)
        read(registers, problem.outputs, values, first)
    return values


@_compiled
def _linearise(
    problem: Problem,
    registers: np.ndarray,
    rng: np.random.Generator,
    point: np.ndarray,
    rows: np.ndarray,
    values: np.ndarray,
    norms: np.ndarray,
) -> None:
    """Find the gradients and the values less the clearance, both over the gradients' norms.

    Entry 0 of a row belongs to the elastic variable, and entry k to plane k - 1.
    """
    n, inputs, outputs, planes = problem.n, problem.inputs, problem.outputs, problem.planes
    for first in range(0, rows.shape[1], LANES):
        for k in range(len(inputs)):
            store(registers, inputs[k], spread(point[k]))
        for k in range(max(first, 1), min(first + LANES, len(planes) + 1)):
            for i in range(n):
                a, b = i * n + planes[k - 1, 0], i * n + planes[k - 1, 1]
                registers[inputs[a], k - first] -= _DIFFERENCE * point[b]
                registers[inputs[b], k - first] += _DIFFERENCE * point[a]
        execute(problem.tape, problem.first, len(problem.tape.code), registers, rng)
        for c in range(len(outputs)):
            value = values[c] = values[c] if first else registers[outputs[c], 0]
            for lane in range(LANES):
                rows[c, np.uint64(first + lane)] = registers[outputs[c], lane] - value
    for c in range(len(outputs)):
        square = 0.0
        for k in range(rows.shape[1]):
            square += rows[c, k] ** 2
        norms[c] = max(np.sqrt(square) / _DIFFERENCE, _FLAT * abs(values[c]) + _TINY)
        inverse = 1 / (norms[c] * _DIFFERENCE)
        for k in range(rows.shape[1]):
            rows[c, k] *= inverse
        values[c] /= norms[c]
        if c >= problem.equalities:
            values[c] -= _CLEARANCE
            rows[c, 0] = max(-values[c], 0) * _ELASTICITY


@_compiled
def _violation(values: np.ndarray, norms: np.ndarray, units: np.ndarray, equalities: int) -> float:
    """Measure the worst shortfall, in the ``units`` of another point."""
    worst = 0.0
    for c in range(len(values)):
        if c < equalities:
            worst = max(worst, abs(values[c]) * norms[c] / units[c])
        elif values[c] < _CLEARANCE:
            worst = max(worst, _CLEARANCE - (values[c] + _CLEARANCE) * norms[c] / units[c])
    return worst


@_compiled
def _rotate(
    problem: Problem, point: np.ndarray, step: np.ndarray, out: np.ndarray, half: np.ndarray
) -> None:
    """Apply the Cayley transform of a step, which is first cut to the longest allowed."""
    n, planes, square = problem.n, problem.planes, 0.0
    for k in range(1, len(step)):
        square += step[k] ** 2
    if square > _LONGEST_STEP**2:
        step *= _LONGEST_STEP / np.sqrt(square)
    half[:] = 0
    for k in range(len(planes)):
        a, b = planes[k, 0], planes[k, 1]
        half[a, b], half[b, a] = -step[k + 1] / 2, step[k + 1] / 2
    for k in range(len(point)):
        out[k] = point[k]
    for j in range(n):
        half[j, j] = 1
    # With H = I - skew / 2, the transform is 2 inv(H) - I. H needs no pivots.
    for j in range(n):
        inverse = 1 / half[j, j]
        for i in range(n):
            half[i, j] *= inverse
            out[i * n + j] *= inverse
        for k in range(n):
            if k != j:
                factor = half[j, k]
                for i in range(n):
                    half[i, k] -= factor * half[i, j]
                    out[i * n + k] -= factor * out[i * n + j]
    for k in range(n * n):
        out[k] = 2 * out[k] - point[k]


@_compiled
def climb(
    problem: Problem,
    registers: np.ndarray,
    rng: np.random.Generator,
    points: np.ndarray,
    column: int,
    objectives: np.ndarray,
    step_sizes: np.ndarray,
    steps: int,
    repairs: int,
) -> np.ndarray:
    """Raise each point's objective, a unit vector times a column, and then make it feasible.

    Takes at most ``steps`` steps up and ``repairs`` Newton steps back into the region. Points and
    step sizes change in place, and a size of zero ends an ascent. Tells which points are feasible.
    """
    n, planes, count, zeros = problem.n, problem.planes, len(problem.outputs), problem.equalities
    width = (len(planes) // LANES + 1) * LANES
    rows, other_rows = np.empty((count, width)), np.empty((count, width))
    values, norms = np.empty(count), np.empty(count)
    other_values, other_norms = np.empty(count), np.empty(count)
    step, slope, local = np.empty(width), np.zeros(width), np.empty(n)
    memory = (
        np.empty((width + 1, width)),
        np.empty((width + 1, width + 1)),
        np.empty((3, width + 1)),
    )
    there, half, feasible = (
        np.empty(points.shape[1]),
        np.empty((n, n)),
        np.zeros(len(points), np.bool_),
    )
    for p in range(len(points)):
        here, goal, step_size = points[p], objectives[p], step_sizes[p]
        _linearise(problem, registers, rng, here, rows, values, norms)
        for _ in range(steps):
            if step_size == 0:
                break
            for j in range(n):
                local[j] = 0.0
                for i in range(n):
                    local[j] += goal[i] * here[i * n + j]
            for k in range(len(planes)):
                a, b = planes[k, 0], planes[k, 1]
                slope[k + 1] = local[a] if b == column else -local[b] if a == column else 0.0
            for k in range(width):
                step[k] = step_size * slope[k]
            pressure = nearest_point(rows, values, zeros, step, *memory)
            if not pressure >= 0:
                step[:], pressure = 0.0, 0.0
            _rotate(problem, here, step, there, half)
            _linearise(problem, registers, rng, there, other_rows, other_values, other_norms)
            # An exact penalty, a little above the multipliers, weighs gain against violation.
            price = _PENALTY_FACTOR * pressure / step_size + _LEAST_PENALTY
            promised = price * _violation(values, norms, norms, zeros)
            gain = promised - price * _violation(other_values, other_norms, norms, zeros)
            gain -= local[column]
            for i in range(n):
                gain += goal[i] * there[i * n + column]
            for k in range(width):
                promised += slope[k] * step[k]
            if gain > 0:
                for k in range(len(here)):
                    here[k] = there[k]
                rows, values, other_rows, other_values = other_rows, other_values, rows, values
                norms, other_norms = other_norms, norms
            if not (promised > _LEAST_GAIN and step_size > _LEAST_STEP_SIZE):
                step_size = 0.0
            elif gain > _GOOD * promised:
                step_size = min(step_size * _GROW, _LARGEST_STEP_SIZE)
            elif not gain > _POOR * promised:
                step_size *= SHRINK
        step_sizes[p] = step_size
        for _ in range(repairs):
            feasible[p] = _violation(values, norms, norms, zeros) < _TOLERANCE
            step[:] = 0.0
            if feasible[p] or not nearest_point(rows, values, zeros, step, *memory) >= 0:
                break
            _rotate(problem, here, step, there, half)
            for k in range(len(here)):
                here[k] = there[k]
            _linearise(problem, registers, rng, here, rows, values, norms)
    return feasible
