"""Models with tight restrictions, which several benchmarks and tests share."""

import numpy as np
import pandas as pd

import pmsvar as sv


def _simulate(n, shocks, signs, rows, lags, seed):
    rng = np.random.default_rng(seed)
    impact, y, true = rng.standard_normal((n, n)), np.zeros((rows, n)), np.zeros((rows, n))
    for t in range(1, rows):
        true[t] = rng.standard_normal(n)
        y[t] = 0.6 * y[t - 1] + impact @ true[t]
    data = pd.DataFrame(y, columns=[f"y{i}" for i in range(n)])
    rows_of = [rng.permutation(n) for _ in range(shocks)]
    cells = [(rows_of[k % shocks][k // shocks], k % shocks) for k in range(signs)]
    restrictions = [sv.Sign(f"s{j}", f"y{i}", "+" if impact[i, j] > 0 else "-") for i, j in cells]
    fit = sv.sample(sv.var_model(data, lags, prior=sv.Minnesota()), 100, random_seed=1)
    return fit, restrictions, impact, true


def large_model(n, shocks, signs, rows=400, lags=2, seed=0):
    """Simulate a VAR, and restrict ``signs`` true impact signs, spread evenly over the shocks."""
    return _simulate(n, shocks, signs, rows, lags, seed)[:2]


def narrative_model(n=8, shocks=3, signs=18, rows=300, lags=4, seed=0):
    """Add the true signs of each shock's three largest values, and the role of the largest."""
    fit, restrictions, impact, true = _simulate(n, shocks, signs, rows, lags, seed)
    for j in range(shocks):
        dates = (lags + np.argsort(-np.abs(true[lags:, j]))[:3]).tolist()
        restrictions += [sv.ShockSign(f"s{j}", t, "+" if true[t, j] > 0 else "-") for t in dates]
        parts = np.abs(impact * true[dates[0]])
        variable = np.argmax(parts[:, j] / parts.sum(axis=1))
        restrictions.append(sv.Contribution(f"s{j}", f"y{variable}", dates[0], "most_important"))
    return fit, restrictions


def _events():
    from models import volcker

    return volcker.reduced_form(), volcker.UHLIG + volcker.EIGHT_EVENTS, {}


def _oil():
    from models import oil

    return oil.reduced_form(), oil.BASELINE + oil.ALL_EPISODES, {}


def _guidance():
    from models import forward_guidance

    return forward_guidance.reduced_form(), forward_guidance.restrictions(), {"stable": True}


TIGHT = {
    "events": _events,
    "oil": _oil,
    "guidance": _guidance,
    "narrative": lambda: (*narrative_model(), {}),
    "15": lambda: (*large_model(15, 5, 60), {}),
    "35": lambda: (*large_model(35, 8, 105), {}),
}
"""Functions that give a fit, restrictions and options."""
