"""The features of a model, each as what it adds to the arguments of ``svar_model``."""

import numpy as np
import pandas as pd
import pymc as pm

import pmsvar as sv
from tests.laws.economies import LIKELIHOODS, PRIORS


def _late_start(e):
    data = e.data
    data.loc[: e.dates[e.lags + 8], e.names[0]] = np.nan
    return {"data": data, "missing": "impute"}


def _dummies(e):
    return {"exog": pd.DataFrame({"first": 1.0 * (np.arange(e.rows) == e.lags)}, e.dates)}


def _coefficients(e, options):
    shape = [len(ticks) for ticks in sv.var_coords(e.data, e.lags, **_regressors(options)).values()]
    return {"coefficients": pm.Normal("beta", 0, 1, shape=shape[:2])}


def _regressors(options):
    return {name: options[name] for name in ("constant", "exog") if name in options}


def _triangle(e, name):
    below = pm.Normal(f"{name}_below", shape=(e.n, e.n)) * np.tri(e.n, k=-1)
    return below + pm.LogNormal(f"{name}_diagonal", 0, 0.5, shape=e.n) * np.eye(e.n)


def _covariance(e, _):
    root = _triangle(e, "root")
    return {"covariance": root @ root.T}


OF_THE_DATA = LIKELIHOODS | {"late_start": _late_start, "dummy_dates": _dummies}
"""The features of the likelihood that keep a model conjugate."""

OF_THE_ERRORS = {
    "student": lambda e: {"errors": sv.StudentT(6)},
    "estimated_tails": lambda e: {"errors": sv.StudentT()},
    "estimated_volatility": lambda e: {"volatility": {str(e.dates[-5]): pm.LogNormal("scale")}},
}

ALL_PRIORS = PRIORS | {
    "cross": lambda e, _: sv.Minnesota(0.5, own_lag_mean=0, cross=0.5),
    "hyperprior": lambda e, _: sv.Minnesota(pm.Gamma("tightness", 4, 8), initial_observation=5),
}

OF_THE_USER = {
    "coefficients": _coefficients,
    "covariance": _covariance,
    "signs": lambda e, _: {"restrictions": e.restrictions("signs")},
    "narrative": lambda e, _: {"restrictions": e.restrictions("contribution")},
    "zero": lambda e, _: {"restrictions": e.restrictions("zero")},
    "recursive": lambda e, _: {"restrictions": sv.Recursive()},
    "A0": lambda e, options: (
        {"A0": _triangle(e, "A0"), "shocks": ["first", "second"]}
        | {"restrictions": options.get("restrictions", [])}
    ),
}

FEATURES = [*OF_THE_DATA, *OF_THE_ERRORS, *ALL_PRIORS, *OF_THE_USER]


def _trends(e):
    return np.linspace(-1, 1, e.rows - e.lags)[:, None]


OF_THE_VOLATILITY = {
    "common_paths": lambda e: {"volatility": sv.CommonVolatility()},
    "shock_paths": lambda e: {"volatility": sv.ShockVolatility()},
    "unlike_paths": lambda e: {"volatility": sv.ShockVolatility(0.9, np.linspace(0.1, 0.2, e.n))},
    "regimes": lambda e: {
        "volatility": sv.Regimes([str(e.dates[e.rows * k // 3]) for k in (1, 2)])
    },
    "own_scale": lambda e: {"volatility": pm.math.exp(_trends(e) * pm.Normal("slope", shape=e.n))},
    "known_scale": lambda e: {"volatility": np.exp(_trends(e) * np.linspace(0, 0.2, e.n))},
    "shock_tails": lambda e: {"errors": sv.StudentT(by_shock=True)},
}
"""All but the first identify the shocks. `test_volatility` combines them with the features."""


def build(economy, *features):
    """Build the model with these features. Of two that set one argument, the later one wins."""
    options = {"data": economy.data, "lags": economy.lags}
    with pm.Model():
        for name in sorted(features, key=[*FEATURES, *OF_THE_VOLATILITY].index):
            if name in ALL_PRIORS:
                options["prior"] = ALL_PRIORS[name](economy, options)
            elif name in OF_THE_USER:
                options |= OF_THE_USER[name](economy, options)
            else:
                options |= (OF_THE_DATA | OF_THE_ERRORS | OF_THE_VOLATILITY)[name](economy)
        return (sv.svar_model if "restrictions" in options else sv.var_model)(**options)
