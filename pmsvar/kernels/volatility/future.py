"""Future volatility and fat tails, given linear conditions on the shocks that they scale.

A condition far from the forecast is evidence of high volatility, and one near it of low. Each draw
runs a short Markov chain of its own. The volatility's innovations move by elliptical slice sampling
(Murray, Adams and MacKay 2010), with the driving shocks integrated out. Any variances behind fat
tails are drawn given those shocks. One surge in any of several shocks or steps may explain a
condition, so the largest is also offered to the others.

A *cell* is a step and a shock, counted through the steps.
"""

import math
from typing import NamedTuple

import numpy as np

from pmsvar.kernels.compiling import kernel

_JUMP = 2.5  # in the log variance: from a usual shock to an outlier of about 5 s.d. in one or two
_LARGEST = 1e8  # of a variance; beyond it a Cholesky factor has too few digits left
_SHRINKS = 30  # of a slice, after which the point stays


class Problem(NamedTuple):
    """The conditions ``(on_impulses * scale + on_shocks) @ shocks = values``, for one draw.

    Their rows are independent or zero in the ``moving`` cells. ``logs`` (1 + step, path) holds the
    log variances at the origin and at the steps that are not ``simulated``, and ``laws`` each
    path's persistence and step. ``groups`` says which variance of fat tails a cell has, or is -1.
    Each of those has an inverse-gamma prior, with ``shapes`` and ``rates``.
    """

    on_impulses: np.ndarray
    on_shocks: np.ndarray
    values: np.ndarray
    moving: np.ndarray
    logs: np.ndarray
    simulated: np.ndarray
    laws: np.ndarray
    groups: np.ndarray
    shapes: np.ndarray
    rates: np.ndarray


@kernel(error_model="numpy", fastmath={"reassoc", "contract"})
def _judge(
    problem: Problem,
    innovations: np.ndarray,
    variances: np.ndarray,
    shocks: np.ndarray,
    rows: np.ndarray,
    chol: np.ndarray,
) -> float:
    """Give the conditions' log density. ``rows`` become their effects, and ``chol`` their root."""
    (k, cells), (steps, paths) = rows.shape, innovations.shape
    n, scales, weights, white = cells // steps, np.empty(cells), np.empty(cells), np.empty(k)
    for p in range(paths):
        log = problem.logs[0, p]
        for t in range(steps):
            log = problem.laws[0, p] * log + problem.laws[1, p] * innovations[t, p]
            log = log if problem.simulated[t] else problem.logs[t + 1, p]
            scale = math.exp(log / 2)
            for j in range(p, n, paths):
                scales[t * n + j] = scale
    for c in range(cells):
        weights[c] = problem.moving[c] * (
            variances[problem.groups[c]] if problem.groups[c] >= 0 else 1.0
        )
    total = 0.0
    for a in range(k):
        gap = problem.values[a]
        for c in range(cells):
            rows[a, c] = problem.on_impulses[a, c] * scales[c] + problem.on_shocks[a, c]
            gap -= rows[a, c] * shocks[c] * (1 - problem.moving[c])
        for b in range(a + 1):
            entry = 0.0
            for c in range(cells):
                entry += rows[a, c] * rows[b, c] * weights[c]
            for c in range(b):
                entry -= chol[a, c] * chol[b, c]
            if b < a:
                chol[a, b] = entry / chol[b, b]
                gap -= chol[a, b] * white[b]
            else:
                chol[a, a] = math.sqrt(entry) if entry != 0 else 1.0
        white[a] = gap / chol[a, a]
        total -= white[a] ** 2 / 2 + math.log(chol[a, a])
    return total


@kernel(error_model="numpy")
def _close_gaps(
    problem: Problem,
    variances: np.ndarray,
    rows: np.ndarray,
    chol: np.ndarray,
    values: np.ndarray,
    shocks: np.ndarray,
) -> None:
    """Add to the moving shocks the expected ones that bring about these values."""
    (k, cells), x = rows.shape, values.copy()
    for a in range(k):
        for c in range(cells):
            x[a] -= rows[a, c] * shocks[c]
        for b in range(a):
            x[a] -= chol[a, b] * x[b]
        x[a] /= chol[a, a]
    for a in range(k - 1, -1, -1):
        x[a] /= chol[a, a]
        for b in range(a):
            x[b] -= chol[a, b] * x[a]
        for c in range(cells):
            variance = variances[problem.groups[c]] if problem.groups[c] >= 0 else 1.0
            shocks[c] += problem.moving[c] * variance * rows[a, c] * x[a]


@kernel(error_model="numpy")
def _move_innovations(
    rng: np.random.Generator,
    problem: Problem,
    free: np.ndarray,
    innovations: np.ndarray,
    rest: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    now: float,
) -> float:
    """Move those at the flat positions ``free``, and give the new log density."""
    trial, flat, noise = innovations.copy(), innovations.reshape(-1), np.empty(len(free))
    tried, paths = trial.reshape(-1), innovations.shape[1]
    for i in range(len(free)):
        noise[i] = rng.standard_normal()
    height, angle = now - rng.standard_exponential(), 2 * np.pi * rng.random()
    low, high = angle - 2 * np.pi, angle
    for move in range(_SHRINKS + 2):
        if move < _SHRINKS:
            if low == high:
                continue
            cosine, sine = math.cos(angle), math.sin(angle)
            for i in range(len(free)):
                tried[free[i]] = cosine * flat[free[i]] + sine * noise[i]
        else:
            largest, other = free[0], free[int(rng.random() * len(free))]
            for i in free:
                tried[i], largest = flat[i], i if flat[i] > flat[largest] else largest
            if move == _SHRINKS:
                tried[largest], tried[other] = flat[other], flat[largest]
            else:  # two whole paths trade places
                first, second = free[int(rng.random() * len(free))] % paths, other % paths
                if first == second:
                    break
                for t in range(len(trial)):
                    trial[t, first], trial[t, second] = (
                        innovations[t, second],
                        innovations[t, first],
                    )
            height = now - rng.standard_exponential()
        then = _judge(problem, trial, *rest)
        if then > height:
            now, low = then, high
            for i in range(len(flat)):
                flat[i] = tried[i]
        elif move < _SHRINKS:
            low, high = (angle, high) if angle < 0 else (low, angle)
            angle = low + (high - low) * rng.random()
    return now


@kernel(error_model="numpy")
def _move_variances(
    rng: np.random.Generator,
    problem: Problem,
    innovations: np.ndarray,
    rest: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
) -> float:
    """Draw them given the shocks; then one jumps, and the largest trades places with another."""
    variances, shocks, shapes, rates = rest[0], rest[1], problem.shapes, problem.rates
    counts, squares = np.zeros(len(variances)), np.zeros(len(variances))
    for c in range(len(shocks)):
        if problem.groups[c] >= 0:
            counts[problem.groups[c]] += 1
            squares[problem.groups[c]] += shocks[c] ** 2
    for g in range(len(variances)):
        drawn = (rates[g] + squares[g] / 2) / rng.standard_gamma(shapes[g] + counts[g] / 2)
        variances[g] = min(drawn, _LARGEST)
    now = _judge(problem, innovations, *rest)
    for trade in range(3):
        g = int(rng.random() * len(variances))
        other = np.argmax(variances) if trade else g
        old, held = variances[g], variances[other]
        new = held if trade else old * math.exp(_JUMP * rng.standard_normal())
        gain = shapes[g] * math.log(old / new) + rates[g] * (1 / old - 1 / new)
        if trade:
            gain += shapes[other] * math.log(held / old) + rates[other] * (1 / held - 1 / old)
        variances[other], variances[g] = old, new
        then = _judge(problem, innovations, *rest)
        if new < _LARGEST and gain + then - now > -rng.standard_exponential():
            now = then
        else:
            variances[other], variances[g] = held, old
    return now


@kernel(error_model="numpy")
def redraw(
    rng: np.random.Generator,
    problem: Problem,
    free: np.ndarray,
    sweeps: int,
    innovations: np.ndarray,
    shocks: np.ndarray,
    centre: np.ndarray,
    mean: np.ndarray,
) -> None:
    """Redraw the ``free`` innovations (step, path) and the moving shocks, in place.

    The shocks must meet the conditions. ``mean`` must be zero, and becomes the shocks that are
    expected in the end if the conditions have the values ``centre``.
    """
    k, variances = len(centre), np.ones(len(problem.shapes))
    rows, chol = np.empty((k, len(shocks))), np.zeros((k, k))
    rest = variances, shocks, rows, chol
    now = _judge(problem, innovations, *rest)
    for sweep in range(sweeps):
        if len(variances):
            now = _move_variances(rng, problem, innovations, rest)
        if len(free):
            now = _move_innovations(rng, problem, free, innovations, rest, now)
        if len(variances) or sweep == sweeps - 1:
            _judge(problem, innovations, *rest)
            for c in range(len(shocks)):
                if problem.moving[c]:
                    variance = variances[problem.groups[c]] if problem.groups[c] >= 0 else 1.0
                    shocks[c] = math.sqrt(variance) * rng.standard_normal()
            _close_gaps(problem, variances, rows, chol, problem.values, shocks)
    _close_gaps(problem, variances, rows, chol, centre, mean)
