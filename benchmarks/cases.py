"""Models with tight restrictions, which several benchmarks and tests share."""

import numpy as np
import pandas as pd

import pmsvar as sv


def large_model(n, shocks, signs, rows=400, lags=2, seed=0):
    """Simulate a VAR, and restrict ``signs`` true impact signs, spread evenly over the shocks."""
    rng = np.random.default_rng(seed)
    impact, y = rng.standard_normal((n, n)), np.zeros((rows, n))
    for t in range(1, rows):
        y[t] = 0.6 * y[t - 1] + impact @ rng.standard_normal(n)
    data = pd.DataFrame(y, columns=[f"y{i}" for i in range(n)])
    rows_of = [rng.permutation(n) for _ in range(shocks)]
    cells = [(rows_of[k % shocks][k // shocks], k % shocks) for k in range(signs)]
    restrictions = [sv.Sign(f"s{j}", f"y{i}", "+" if impact[i, j] > 0 else "-") for i, j in cells]
    return sv.sample(
        sv.var_model(data, lags, prior=sv.Minnesota()), 100, random_seed=1
    ), restrictions


def published_models():
    """Give the three tightest published models, as a fit, restrictions and options."""
    from models import forward_guidance, oil, volcker

    return {
        "Eight monetary events": (volcker.reduced_form(), volcker.UHLIG + volcker.EIGHT_EVENTS, {}),
        "Oil, all restrictions": (oil.reduced_form(), oil.BASELINE + oil.ALL_EPISODES, {}),
        "Forward guidance": (
            forward_guidance.reduced_form(),
            forward_guidance.restrictions(),
            {"stable": True},
        ),
    }
