"""Scores of an equal mixture of normal distributions, and of a Student-t distribution.

A forecast is given by its ``gaps``, which are the outcome less the mean. Those of a mixture are
(draw, quantity), with the draws of one chain after those of another.
"""

import numpy as np
from scipy import special

from pmsvar.kernels.diagnostics.monte_carlo import effective_sizes

UNRELIABLE = 0.25
"""A log score with a larger Monte Carlo error rests on fewer than about 16 draws, and that error is
then too small itself."""

_LOG_ROOT_TWO_PI = np.log(2 * np.pi) / 2


def _mean_distance(gaps: np.ndarray, deviations: np.ndarray) -> np.ndarray:
    """Give the expected absolute value of normal variables."""
    z = gaps / deviations
    return gaps * special.erf(z / np.sqrt(2)) + 2 * deviations * _height(z)


def _height(z: np.ndarray) -> np.ndarray:
    return np.exp(-(z**2) / 2 - _LOG_ROOT_TWO_PI)


def log_normal(gaps: np.ndarray, deviations: np.ndarray) -> np.ndarray:
    """Give normal log densities."""
    return -((gaps / deviations) ** 2) / 2 - np.log(deviations) - _LOG_ROOT_TWO_PI


def log_mean(logs: np.ndarray, chains: int) -> tuple[np.ndarray, np.ndarray]:
    """Average densities that are given by their logs; give the log and its Monte Carlo error.

    The error allows for dependent draws. It cannot pass about 1, which it reaches when one draw
    carries the whole mean, though the true error may then be far larger.
    """
    top = logs.max(axis=0)
    top = np.where(np.isfinite(top), top, 0)
    densities = np.exp(logs - top)
    mean = densities.mean(axis=0)
    worth = effective_sizes(densities.reshape(chains, len(logs) // chains, logs.shape[1]))
    with np.errstate(divide="ignore", invalid="ignore"):
        error = densities.std(axis=0) / np.sqrt(worth) / mean
        return top + np.log(mean), np.where(np.isnan(error), np.inf, error)


def mixture_scores(gaps: np.ndarray, deviations: np.ndarray, chains: int) -> dict[str, np.ndarray]:
    """Score mixtures of normal distributions.

    The CRPS is E|X - y| - E|X - X'| / 2 for independent forecasts X and X', and both terms have a
    closed form given the draws. All pairs of draws would cost a thousand times the rest. So the
    draws are put in a ring, in a fixed but random order, and each is paired with its neighbour. On
    average that gives the mean over all pairs, and it adds little to the Monte Carlo error.
    """
    z, ring = gaps / deviations, np.random.default_rng(0).permutation(len(gaps))
    other = np.roll(ring, 1)[np.argsort(ring)]
    log_score, mcse = log_mean(log_normal(gaps, deviations), chains)
    below = special.ndtr(z)
    to_outcome = gaps * (2 * below - 1) + 2 * deviations * _height(z)
    between = _mean_distance(gaps - gaps[other], np.sqrt(deviations**2 + deviations[other] ** 2))
    return {
        "error": gaps.mean(axis=0),
        "log_score": log_score,
        "crps": (to_outcome - between / 2).mean(axis=0),
        "pit": below.mean(axis=0),
        "log_score_mcse": mcse,
    }


def student_scores(gaps: np.ndarray, scale: np.ndarray, df: np.ndarray) -> dict[str, np.ndarray]:
    """Score Student-t distributions with more than one degree of freedom."""
    z, log_beta = gaps / scale, special.betaln(0.5, df / 2)
    log_height = -log_beta - np.log(df) / 2 - (df + 1) / 2 * np.log1p(z**2 / df)
    below = special.stdtr(df, z)
    to_outcome = z * (2 * below - 1) + 2 * np.exp(log_height) * (df + z**2) / (df - 1)
    between = 4 * np.sqrt(df) / (df - 1) * np.exp(special.betaln(0.5, df - 0.5) - 2 * log_beta)
    return {
        "error": gaps,
        "log_score": log_height - np.log(scale),
        "crps": scale * (to_outcome - between / 2),
        "pit": below,
    }
