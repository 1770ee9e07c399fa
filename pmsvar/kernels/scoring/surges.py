"""Importance sampling of the surges in variance that could explain an outcome far in the tail.

Futures drawn from the model almost never hold such a surge. So some get one, at a step and for a
shock that are chosen at random. Each function returns the altered random numbers (draw, step, shock
or one), and the ratio of their density under its proposal to that under the model.
"""

import numpy as np
from scipy import special

# An outcome of 60 standard deviations is best explained by an innovation of about 18 if the log
# variance moves in steps of 0.2, or by a variance of about e^7 times the usual under fat tails.
_LARGEST_INNOVATION, _LARGEST_LOG_FACTOR = 24.0, 14.0
_MOST = 700.0  # the largest logarithm whose number a float holds


def _places(
    shape: tuple[int, ...], chosen: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, ...]:
    size, steps, paths = shape
    picks = rng.integers(steps, size=size), rng.integers(paths, size=size)
    return np.flatnonzero(chosen), picks[0][chosen], picks[1][chosen]


def raise_volatility(
    innovations: np.ndarray, persistence: np.ndarray, chosen: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Move the ``chosen`` draws' normal innovations in the direction that best raises one variance.

    ``persistence`` is (draw, shock or one). The length in that direction becomes uniform.
    """
    steps = np.arange(innovations.shape[1])
    age = steps[:, None] - steps
    directions = (age >= 0) * persistence[..., None, None] ** np.maximum(age, 0)
    directions /= np.linalg.norm(directions, axis=-1, keepdims=True)
    draws, at, path = _places(innovations.shape, chosen, rng)
    moved, along = innovations.copy(), directions[draws, path, at]
    wanted = rng.uniform(0, _LARGEST_INNOVATION, len(draws))
    moved[draws, :, path] += along * (wanted - np.sum(along * moved[draws, :, path], 1))[:, None]
    lengths = np.einsum("dkts,dsk->dtk", directions, moved)
    log_ratio = lengths**2 / 2 + np.log(np.sqrt(2 * np.pi) / _LARGEST_INNOVATION)
    return moved, _mean_ratio(log_ratio, (lengths > 0) & (lengths < _LARGEST_INNOVATION))


def raise_outliers(
    chi_squares: np.ndarray, df: np.ndarray, chosen: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Shrink one of the chi-squares by which the ``chosen`` draws' variances are divided.

    ``df`` is (draw, shock or one). The logarithm of that chi-square becomes uniform below df's.
    """
    draws, at, shock = _places(chi_squares.shape, chosen, rng)
    moved, factors = chi_squares.copy(), np.exp(rng.uniform(0, _LARGEST_LOG_FACTOR, len(draws)))
    moved[draws, at, shock] = df[draws, shock] / factors
    half, logs = df[:, None] / 2, np.log(df[:, None] / moved)
    log_density = half * np.log(moved / 2) - moved / 2 - special.gammaln(half)
    log_ratio = -log_density - np.log(_LARGEST_LOG_FACTOR)
    return moved, _mean_ratio(log_ratio, (logs > 0) & (logs < _LARGEST_LOG_FACTOR))


def _mean_ratio(log_ratio: np.ndarray, reached: np.ndarray) -> np.ndarray:
    """Average over the places that the proposal could have chosen."""
    capped = np.minimum(log_ratio, _MOST - np.log(log_ratio[0].size))
    return np.mean(np.exp(capped) * reached, axis=(1, 2))
