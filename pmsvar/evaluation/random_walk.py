"""The forecast that nothing changes, as a yardstick.

Each variable is a random walk of its own with normal steps and no drift. Under Jeffreys's prior for
their variance, the forecast is Student t about the last value, with as many degrees of freedom as
there are past changes. Its squared scale is their mean square, times the periods since that value.
"""

import numpy as np

from pmsvar.kernels.scoring.rules import student_scores

_FEWEST_CHANGES = 2  # with one, the forecast has no mean and its CRPS is infinite


def random_walk_scores(past: np.ndarray, outcomes: np.ndarray) -> dict[str, np.ndarray]:
    """Score the ``outcomes`` (step, variable) that follow the ``past``. Both may hold NaN."""
    last, variance, df, age = np.full((4, past.shape[1]), np.nan)
    for k, series in enumerate(past.T):
        rows = np.flatnonzero(~np.isnan(series))
        if len(rows) > _FEWEST_CHANGES and np.ptp(series[rows]) > 0:
            variance[k] = np.mean(np.diff(series[rows]) ** 2 / np.diff(rows))
            last[k], df[k], age[k] = series[rows[-1]], len(rows) - 1, len(series) - 1 - rows[-1]
    periods = age + np.arange(1, len(outcomes) + 1)[:, None]
    return student_scores(outcomes - last, np.sqrt(variance * periods), df)


def as_published(past: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Blank what follows the last value that a model has ``seen``, so that both know as much."""
    unpublished = np.argmax(~np.isnan(seen[::-1]), axis=0)
    return np.where(np.arange(len(past))[::-1, None] < unpublished, np.nan, past)
