"""The spread and the joint density of normal forecasts, draw by draw."""

import math

import numpy as np

from pmsvar.kernels.compiling import kernel

# If the other variables leave less than this share of a variance, the rest is round-off.
_SINGULAR = 1e-13


@kernel(fastmath={"reassoc", "contract"})
def _add_step(covariance: np.ndarray, response: np.ndarray, variances: np.ndarray) -> None:
    """Add what the shocks of one step contribute to the lower triangle."""
    n = len(covariance)
    for i in range(n):
        for j in range(i + 1):
            total = 0.0
            for k in range(n):
                total += response[i, k] * variances[k] * response[j, k]
            covariance[i, j] += total


@kernel()
def _log_density(covariance: np.ndarray, gaps: np.ndarray, root: np.ndarray) -> float:
    """Give the log density of the gaps that are not NaN.

    ``root`` is room for a Cholesky factor, with the standardised gaps in a further row.
    """
    n, total = len(gaps), 0.0
    for j in range(n):
        if math.isnan(gaps[j]):
            root[:, j] = 0.0
            continue
        variance, gap = covariance[j, j], gaps[j]
        for k in range(j):
            variance -= root[j, k] ** 2
            gap -= root[j, k] * root[n, k]
        if not variance > _SINGULAR * covariance[j, j]:  # an explosive draw, far from any outcome
            return -math.inf
        deviation = math.sqrt(variance)
        root[n, j] = gap / deviation
        total -= (math.log(2 * math.pi * variance) + root[n, j] ** 2) / 2
        for i in range(j + 1, n):
            shared = covariance[i, j]
            for k in range(j):
                shared -= root[i, k] * root[j, k]
            root[i, j] = shared / deviation
    return total


@kernel()
def spread(
    responses: np.ndarray, variances: np.ndarray, gaps: np.ndarray, first: int
) -> tuple[np.ndarray, np.ndarray]:
    """Give standard deviations (draw, step, variable) and joint log densities (draw, step).

    ``responses`` is (draw, horizon, variable, shock), and the shocks' ``variances`` are (draw,
    step, shock). ``gaps`` are the outcomes less the means, with NaN where there is no outcome.
    The steps before ``first`` are left as NaN.
    """
    draws, steps, n = gaps.shape
    deviations, joint = np.full((draws, steps, n), np.nan), np.full((draws, steps), np.nan)
    covariance, root = np.zeros((n, n)), np.zeros((n + 1, n))
    for d in range(draws):
        steady = first == 0  # while the variances stay as they began, each step only adds a term
        for h in range(first, steps):
            for k in range(n):
                steady = steady and variances[d, h, k] == variances[d, 0, k]
            if h == 0 or not steady:
                covariance[:] = 0.0
            for step in range(1 if steady else h + 1):
                _add_step(covariance, responses[d, h - step], variances[d, step])
            for i in range(n):
                deviations[d, h, i] = math.sqrt(covariance[i, i])
            joint[d, h] = _log_density(covariance, gaps[d, h], root)
    return deviations, joint
