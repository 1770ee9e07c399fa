"""Simulated data, and comparisons whose tolerance is the Monte Carlo error."""

import numpy as np
import pandas as pd
import pytest

import pmsvar as sv
from pmsvar.results.bridge import assemble, groups_of

MARKET = [
    sv.Sign("demand", ["output", "prices"], "+"),
    sv.Sign("supply", "output", "+"),
    sv.Sign("supply", "prices", "-"),
]
# For tests with a Contribution at a date where `simulate` has a forecast error near zero.
heavy_weights = pytest.mark.filterwarnings("ignore:The importance weights are heavy")
IMPACT = np.array([[1.0, 0.6, -0.3], [0.5, -0.8, -0.2], [0.4, 0.1, 0.9]])
LAG = np.array([[0.6, 0.1, -0.2], [0.2, 0.5, 0.0], [0.1, 0.2, 0.7]])


def simulate(rows=80, seed=0, n=3):
    rng = np.random.default_rng(seed)
    y = np.zeros((rows, n))
    for t in range(1, rows):
        y[t] = 0.3 + LAG[:n, :n] @ y[t - 1] + IMPACT[:n, :n] @ rng.standard_normal(n)
    index = pd.period_range("2000-01", periods=rows, freq="M")
    return pd.DataFrame(y, index, ["output", "prices", "rate"][:n])


def identify(fit, restrictions, draws=1000, random_seed=1, **options):
    options = {"progressbar": False} | options
    return sv.identify(fit, restrictions, draws=draws, random_seed=random_seed, **options)


def group(idata, name):
    return groups_of(idata)[name]


def replace(idata, **groups):
    """Copy a result with some groups replaced, or dropped where None."""
    merged = groups_of(idata) | groups
    return assemble({name: each for name, each in merged.items() if each is not None})


def flat(array):
    return array.values.reshape(-1, *array.shape[2:])


def worth(post):
    return float(post["identification"]["effective_size"])


def estimate(values, size=None, weights=None):
    """Means of the values and of their squares along axis 0, with standard errors."""
    values = np.reshape(values, (len(values), -1))
    values = np.hstack([values, values**2])
    w = np.full(len(values), 1 / len(values)) if weights is None else weights / weights.sum()
    mean = w @ values
    variance = w**2 @ (values - mean) ** 2
    return mean, np.sqrt(variance * (len(values) / size if size else 1))


def posterior_estimate(post, name="impact"):
    return estimate(flat(post["posterior"][name]), worth(post))


def distance(first, second):
    """The largest gap in standard errors. Over 100 moments, 4.2 is passed 3 times in 1,000."""
    return np.max(np.abs(first[0] - second[0]) / (np.hypot(first[1], second[1]) + 1e-12))


AGREE = 4.2
