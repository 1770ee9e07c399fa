"""Data whose shocks have volatilities or tails of their own, and fits of them."""

import functools
import warnings

import numpy as np
import pandas as pd

import pmsvar as sv
from tests.helpers import IMPACT, LAG

NAMES = ["output", "prices", "rate"]
BREAK = "2010-01"


def simulate(kind, rows=240, seed=0):
    """Give data, and the standardised shocks and their scales from the second row on."""
    rng, logs = np.random.default_rng(seed), np.zeros((rows, 3))
    for t in range(1, rows):
        logs[t] = 0.95 * logs[t - 1] + 0.4 * rng.standard_normal(3)
    logs = {
        "paths": logs,
        "proportional": logs[:, [0, 0, 2]],
        "constant": 0 * logs,
        "regimes": (np.arange(rows) >= 120)[:, None] * np.log([16, 1, 1 / 9]),
        "tails": np.log(2 / rng.chisquare(4, (rows, 3))),
        "shared_tails": np.log(2 / rng.chisquare(4, (rows, 1))) * np.ones(3),
    }[kind]
    shocks, scales, y = rng.standard_normal((rows, 3)), np.exp(logs / 2), np.zeros((rows, 3))
    for t in range(1, rows):
        y[t] = 0.3 + LAG @ y[t - 1] + IMPACT @ (scales[t] * shocks[t])
    data = pd.DataFrame(y, pd.period_range("2000-01", periods=rows, freq="M"), NAMES)
    return data, shocks[1:], scales[1:]


def sample(model, draws=100, **options):
    options = {"tune": 50, "random_seed": 1, "progressbar": False, "cores": 1} | options
    return sv.sample(model, draws, **options)


@functools.cache
def regimes_fit():
    return sample(sv.var_model(simulate("regimes")[0], 1, volatility=sv.Regimes(BREAK)), 150)


def quiet_sample(model, *args, **options):
    """Sample a model whose shocks may not be told apart."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The data do not clearly tell")
        return sample(model, *args, **options)
