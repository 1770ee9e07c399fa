"""Student-t shocks, given linear conditions on them.

Such shocks are normal given a variance for each step, which has an inverse-gamma distribution. An
extreme condition is evidence of a large variance, and that widens all other shocks of the step.
Each draw runs a short Gibbs sampler of its own, between the shocks and the variances.

One outlier at any of several steps may explain a condition, and Gibbs sampling alone would stay
with the first that it finds. So the variances also make Metropolis moves with the shocks
integrated out: two steps exchange theirs, or one jumps.
"""

import numpy as np

from pmsvar.kernels.compiling import kernel

_SWEEPS = 100  # enough to agree with direct simulation for conditions of up to 40 s.d.
_EXCHANGES = 2  # in each sweep, so that every step of a long horizon is offered the outlier
_JUMP = 2.5  # in the log variance: from a usual step to an outlier of about 5 s.d. in one or two
_LARGEST = 1e8  # of a variance; beyond it a Cholesky factor has too few digits left


@kernel(fastmath={"reassoc", "contract"})
def _factor(grams: np.ndarray, variances: np.ndarray, chol: np.ndarray) -> None:
    """Factor the conditions' covariance. A condition whose row is zero gets a variance of one."""
    for i in range(len(chol)):
        for j in range(i + 1):
            total = 0.0
            for t in range(len(variances)):
                total += grams[i, j, t] * variances[t]
            for m in range(j):
                total -= chol[i, m] * chol[j, m]
            if j < i:
                chol[i, j] = total / chol[j, j]
            else:
                chol[i, i] = np.sqrt(total) if total > 0 else 1.0


@kernel()
def _whiten(chol: np.ndarray, values: np.ndarray) -> np.ndarray:
    x = values.copy()
    for i in range(len(x)):
        for j in range(i):
            x[i] -= chol[i, j] * x[j]
        x[i] /= chol[i, i]
    return x


@kernel()
def _log_likelihood(chol: np.ndarray, values: np.ndarray) -> float:
    white, total = _whiten(chol, values), 0.0
    for i in range(len(white)):
        total -= white[i] ** 2 / 2 + np.log(chol[i, i])
    return total


@kernel()
def _add_expected(
    rows: np.ndarray, variances: np.ndarray, chol: np.ndarray, gaps: np.ndarray, shocks: np.ndarray
) -> None:
    """Add to ``shocks`` the expected ones that close ``gaps``."""
    x = _whiten(chol, gaps)
    for i in range(len(x) - 1, -1, -1):
        x[i] /= chol[i, i]
        for j in range(i):
            x[j] -= chol[i, j] * x[i]
        for t in range(len(variances)):
            for j in range(shocks.shape[1]):
                shocks[t, j] += variances[t] * rows[i, t, j] * x[i]


@kernel()
def _values(rows: np.ndarray, shocks: np.ndarray) -> np.ndarray:
    values = np.zeros(len(rows))
    for i in range(len(rows)):
        for t in range(len(shocks)):
            for j in range(shocks.shape[1]):
                values[i] += rows[i, t, j] * shocks[t, j]
    return values


@kernel()
def _move_variances(
    rng: np.random.Generator,
    grams: np.ndarray,
    values: np.ndarray,
    shape: np.ndarray,
    rate: np.ndarray,
    variances: np.ndarray,
    chol: np.ndarray,
) -> None:
    """Make the Metropolis moves, and leave the factor of the new variances in ``chol``."""
    steps, trial = len(variances), np.empty_like(chol)
    _factor(grams, variances, chol)
    now = _log_likelihood(chol, values)
    for move in range(1 + _EXCHANGES):
        s = t = int(rng.random() * steps)
        if move:  # a pair's chance is in proportion to its sum, which the exchange keeps
            left, t = rng.random() * variances.sum(), 0
            while t < steps - 1 and (left := left - variances[t]) > 0:
                t += 1
            if s == t:
                continue
        before_s, before_t = variances[s], variances[t]
        after_s = before_t if move else before_s * np.exp(_JUMP * rng.standard_normal())
        if after_s > _LARGEST:
            continue
        gain = shape[s] * np.log(before_s / after_s) + rate[s] * (1 / before_s - 1 / after_s)
        if move:
            gain += shape[t] * np.log(before_t / before_s) + rate[t] * (1 / before_t - 1 / before_s)
        variances[t], variances[s] = before_s, after_s
        _factor(grams, variances, trial)
        then = _log_likelihood(trial, values)
        if gain + then - now > -rng.standard_exponential():
            chol[:], now = trial, then
        else:
            variances[t], variances[s] = before_t, before_s


@kernel()
def redraw(
    rng: np.random.Generator,
    rows: np.ndarray,
    moving: np.ndarray,
    shape: np.ndarray,
    rate: np.ndarray,
    shocks: np.ndarray,
    mean: np.ndarray,
) -> None:
    """Redraw the ``moving`` shocks (step, n) in place, keeping their products with ``rows``.

    ``rows`` (k, step, n) are orthonormal or zero, and touch only those shocks. ``shape`` and
    ``rate`` describe each step's variance before the conditions. ``mean`` becomes the shocks that
    are expected under its own products, averaged over the second half of the sweeps.
    """
    k, steps, n = rows.shape
    grams, chol = np.zeros((k, k, steps)), np.zeros((k, k))
    for a in range(k):
        for b in range(a + 1):
            for t in range(steps):
                for j in range(n):
                    grams[a, b, t] += rows[a, t, j] * rows[b, t, j]
    values, centre = _values(rows, shocks), _values(rows, mean)
    variances, total = np.empty(steps), np.zeros_like(mean)
    for sweep in range(_SWEEPS):
        for t in range(steps):
            count, squares = 0, 0.0
            for j in range(n):
                if moving[t, j]:
                    count, squares = count + 1, squares + shocks[t, j] ** 2
            drawn = (rate[t] + squares / 2) / rng.standard_gamma(shape[t] + count / 2)
            variances[t] = min(drawn, _LARGEST)
        _move_variances(rng, grams, values, shape, rate, variances, chol)
        for t in range(steps):
            for j in range(n):
                if moving[t, j]:
                    shocks[t, j] = np.sqrt(variances[t]) * rng.standard_normal()
        _add_expected(rows, variances, chol, values - _values(rows, shocks), shocks)
        if sweep >= _SWEEPS // 2:
            _add_expected(rows, variances, chol, centre, total)
    for t in range(steps):
        for j in range(n):
            if moving[t, j]:
                mean[t, j] = total[t, j] / (_SWEEPS - _SWEEPS // 2)
