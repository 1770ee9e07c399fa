"""Future volatility and fat tails, given linear conditions on the shocks that they scale.

A condition far from the forecast is evidence of high volatility, and one near it of low. Each draw
runs a short Markov chain of its own, with the driving shocks integrated out. Its *point* lists the
volatility's innovations by step and path, and then the logs of any variances behind fat tails. It
moves by Hamiltonian Monte Carlo. One surge in any of several shocks or steps may explain a
condition, so large entries are also offered to the others.

A *cell* is a step and a shock, counted through the steps.
"""

import math
from typing import NamedTuple

import numpy as np

from pmsvar.kernels.compiling import kernel

_JUMP = 2.5  # in the log variance: from a usual shock to an outlier of about 5 s.d. in one or two
# A trajectory lasts up to a quarter turn under the prior. A fixed time could be half a turn under
# the posterior, which only mirrors the start.
_TIME, _MOST_LEAPS = 1.6, 16
_ACCEPTANCE, _GAIN = 0.8, 0.6  # the leaps' log length changes by this gain times the surplus
# An extreme condition makes a cliff of the start. Kicks beyond this would throw a trajectory far
# off it, and any limit leaves the sampler exact.
_KICK = 3.0
_OF_PATHS = 0.25  # the share of the trades that leave any fat tails alone

_SCALE, _VARIANCE, _SPREAD, _PULL, _OWN = range(5)  # the rows of `Work.cells`


class Problem(NamedTuple):
    """The conditions ``rows @ (scale * shocks) = values``, for one draw.

    The rows are independent or zero in the ``moving`` cells. ``logs`` (1 + step, path) holds the
    log variances at the origin and at the steps that are not ``simulated``, and ``laws`` each
    path's persistence and step. ``groups`` says which variance of fat tails a cell has, or is -1.
    Each of those has an inverse-gamma prior, with ``shapes`` and ``rates``, and its share of the
    effect on the conditions in ``reach``. ``free`` lists the entries of the point that may move.
    """

    rows: np.ndarray
    values: np.ndarray
    logs: np.ndarray
    laws: np.ndarray
    shapes: np.ndarray
    rates: np.ndarray
    reach: np.ndarray
    moving: np.ndarray
    simulated: np.ndarray
    groups: np.ndarray
    free: np.ndarray


class Work(NamedTuple):
    """Room for the kernels, which many draws may use in turn."""

    cells: np.ndarray
    rows: np.ndarray
    chol: np.ndarray
    gaps: np.ndarray
    trial: np.ndarray
    slope: np.ndarray
    speed: np.ndarray

    @classmethod
    def of(cls, conditions: int, cells: int, entries: int) -> "Work":
        """Make it."""
        shapes = (_OWN + 1, cells), (conditions, cells), (conditions, conditions), (conditions,)
        return cls._make([*(np.zeros(shape) for shape in shapes), *np.zeros((3, entries))])


@kernel(error_model="numpy", fastmath={"reassoc", "contract"})
def _judge(problem: Problem, work: Work, shocks: np.ndarray, sloped: bool) -> float:
    """Give the log posterior at ``work.trial``, and if ``sloped`` also its slope.

    The moving ``shocks`` must be zero for that. Whatever they are, the spread times the pull is
    then what their impulses are expected to lack for the conditions.
    """
    rows, chol, gaps, point, slope = problem.rows, work.chol, work.gaps, work.trial, work.slope
    (k, cells), steps, paths = rows.shape, len(problem.simulated), problem.logs.shape[1]
    n, first, total, table = cells // steps, steps * paths, 0.0, work.cells
    for p in range(paths):
        log = problem.logs[0, p]
        for t in range(steps):
            z = point[t * paths + p]
            log = problem.laws[0, p] * log + problem.laws[1, p] * z
            log = log if problem.simulated[t] else problem.logs[t + 1, p]
            scale, total = math.exp(log / 2), total - z * z / 2
            for j in range(p, n, paths):
                table[_SCALE, t * n + j] = scale
    for g in range(len(problem.shapes)):
        slope[first + g] = math.exp(point[first + g])
        total -= problem.shapes[g] * point[first + g] + problem.rates[g] / slope[first + g]
    for c in range(cells):
        table[_VARIANCE, c] = slope[first + problem.groups[c]] if problem.groups[c] >= 0 else 1.0
        table[_SPREAD, c] = problem.moving[c] * table[_VARIANCE, c] * table[_SCALE, c] ** 2
    for a in range(k):
        gap = problem.values[a]
        for c in range(cells):
            gap -= rows[a, c] * table[_SCALE, c] * shocks[c]
            table[_OWN, c] = rows[a, c] * table[_SPREAD, c]
        for b in range(a + 1):
            entry = 0.0
            for c in range(cells):
                entry += table[_OWN, c] * rows[b, c]
            for c in range(b):
                entry -= chol[a, c] * chol[b, c]
            if b < a:
                chol[a, b] = entry / chol[b, b]
                gap -= chol[a, b] * gaps[b]
            else:
                chol[a, a] = math.sqrt(entry) if entry != 0 else 1.0
        gaps[a] = gap / chol[a, a]
        total -= gaps[a] ** 2 / 2 + math.log(chol[a, a])
    if not sloped:
        return total

    white = work.rows
    for c in range(cells):
        table[_PULL, c] = table[_OWN, c] = 0.0
    for a in range(k):
        own, inverse = white[a], 1 / chol[a, a]
        for c in range(cells):
            own[c] = rows[a, c] * inverse
        for b in range(a):
            factor = chol[a, b] * inverse
            for c in range(cells):
                own[c] -= factor * white[b, c]
        for c in range(cells):
            table[_PULL, c] += own[c] * gaps[a]
            table[_OWN, c] += own[c] * own[c]
    for g in range(len(problem.shapes)):
        slope[first + g] = problem.rates[g] / slope[first + g] - problem.shapes[g]
    for p in range(paths):
        carried = 0.0
        for t in range(steps - 1, -1, -1):
            for c in range(t * n + p, t * n + n, paths):
                share = table[_SPREAD, c] * (table[_PULL, c] ** 2 - table[_OWN, c]) / 2
                carried += share + table[_PULL, c] * table[_SCALE, c] * shocks[c] / 2
                if problem.groups[c] >= 0:
                    slope[first + problem.groups[c]] += share
            carried = carried if problem.simulated[t] else 0.0
            slope[t * paths + p] = problem.laws[1, p] * carried - point[t * paths + p]
            carried *= problem.laws[0, p]
    return total


@kernel(error_model="numpy")
def _trade(
    rng: np.random.Generator, problem: Problem, point: np.ndarray, trial: np.ndarray
) -> float:
    """Propose a ``trial``, which is the point so far, and give the proposal's log ratio."""
    free, paths, reach = problem.free, problem.logs.shape[1], problem.reach
    count, first, kind = len(free) - len(reach), len(point) - len(reach), rng.random()
    if rng.random() < (1.0 if len(reach) == 0 else _OF_PATHS * (count > 0)):
        # The chance of a pair, of entries or of paths, grows with its sum of weights, which stays.
        large = other = free[int(rng.random() * count)]
        total = 0.0
        for i in range(count):
            weight = math.exp(2 * point[free[i]])
            total += weight
            large = free[i] if rng.random() * total < weight else large
        stop = 1
        if kind < 0.6 and paths > 1:  # two whole paths trade places
            large, other, stop = large % paths, other % paths, first
        for at in range(0, stop, paths):
            trial[at + large], trial[at + other] = point[at + other], point[at + large]
        return 0.0 if large != other else -np.inf

    other, left = 0, rng.random()
    while other < len(reach) - 1 and left > reach[other]:
        other, left = other + 1, left - reach[other]
    if kind < 0.2:
        trial[first + other] += _JUMP * rng.standard_normal()
        return 0.0
    if kind < 0.6 and count > 0:  # an outlier becomes a surge of some path up to its step, or back
        cell, p = 0, free[int(rng.random() * count)] % paths
        while cell < len(problem.groups) - 1 and problem.groups[cell] != other:
            cell += 1
        step = cell * len(problem.simulated) // len(problem.groups)
        surge, squares, effect, start = 0.0, 0.0, problem.laws[1, p], step
        while start >= 0 and problem.simulated[start]:
            surge, squares = surge + effect * point[start * paths + p], squares + effect**2
            effect, start = effect * problem.laws[0, p], start - 1
        effect = problem.laws[1, p] * (point[first + other] - surge) / squares
        for t in range(step, start, -1):
            trial[t * paths + p] += effect
            effect *= problem.laws[0, p]
        trial[first + other] = surge
        return 0.0 if start < step else -np.inf
    # An outlier goes elsewhere, at the size that has the same effect.
    large, total = 0, 0.0
    for g in range(len(reach)):
        weight = reach[g] * math.exp(point[first + g])
        total += weight
        large = g if rng.random() * total < weight else large
    ratio, small = reach[large] / reach[other], point[first + other]
    trial[first + large], trial[first + other] = small, point[first + large] + math.log(ratio)
    after = total + (reach[large] - reach[other]) * math.exp(small)
    return math.log(ratio * total / after) if large != other else -np.inf


@kernel(error_model="numpy")
def redraw(
    rng: np.random.Generator,
    problem: Problem,
    work: Work,
    schedule: tuple[int, int, int],
    length: float,
    point: np.ndarray,
    shocks: np.ndarray,
    mean: np.ndarray,
) -> float:
    """Redraw the point and the moving shocks in place, and put their expectation in ``mean``.

    ``schedule`` counts the sweeps, those of them that tune the ``length`` of a leap, and the trades
    in each. Returns the new length.
    """
    (sweeps, tuning, trades), free, table = schedule, problem.free, work.cells
    trial, speed, count = work.trial, work.speed, len(free) - len(problem.shapes)
    for c in range(len(shocks)):
        mean[c] = 0.0 if problem.moving[c] else shocks[c]
    now = -np.inf
    for move in range(sweeps * (trades + 1) if len(free) else 0):
        for i in range(len(point)):
            trial[i] = point[i]
        gain, leaps, leap = 0.0, -1, length * (0.6 + 0.6 * rng.random())
        if move % (trades + 1) == 0:
            leaps = 1 + int(rng.random() * min(_TIME / leap, _MOST_LEAPS))
        else:
            gain = _trade(rng, problem, point, trial)
        if gain == -np.inf:
            continue
        for done in range(max(leaps, 0) + 1):
            then = _judge(problem, work, mean, leaps > 0)
            if leaps > 0 and done == 0:
                now = then
            for i in range(len(free) if leaps > 0 else 0):
                own = leap if i < count else leap / math.sqrt(problem.shapes[i - count] + 0.5)
                kick = max(min(own * work.slope[free[i]], _KICK), -_KICK)
                if done == 0:
                    speed[i] = rng.standard_normal()
                    gain += speed[i] ** 2 / 2
                speed[i] += kick if 0 < done < leaps else kick / 2
                if done < leaps:
                    trial[free[i]] += own * speed[i]
                else:
                    gain -= speed[i] ** 2 / 2
        gain += then - now
        chance = math.exp(min(gain, 0.0)) if gain > -np.inf else 0.0
        if leaps > 0 and move < tuning * (trades + 1):
            length = min(length * math.exp(_GAIN * (chance - _ACCEPTANCE)), 1.0)
        if rng.random() < chance:
            now = then
            for i in range(len(point)):
                point[i] = trial[i]

    for i in range(len(point)):
        trial[i] = point[i]
    for turn in range(3):  # the mean, the shocks, and those again to take out round-off
        found = shocks if turn else mean
        _judge(problem, work, found, turn >= 0)
        for c in range(len(shocks)):
            found[c] += table[_SPREAD, c] * table[_PULL, c] / table[_SCALE, c]
            if turn == 0 and problem.moving[c]:
                shocks[c] = math.sqrt(table[_VARIANCE, c]) * rng.standard_normal()
    return length
