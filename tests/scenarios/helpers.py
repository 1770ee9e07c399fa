import numpy as np

import pmsvar as sv
from tests.helpers import flat, group, replace
from tests.scenario_reference import stacked


def forecast(post, horizon, *conditions, **options):
    options = {"feedback": False, "random_seed": 1, "progressbar": False} | options
    return sv.forecast(post, horizon, conditions=conditions, **options)


def repeated(post, size):
    """A result whose draws all have the parameters of the first."""
    posterior = group(post, "posterior").isel(chain=[0], draw=np.zeros(size, int))
    return replace(post, posterior=posterior.assign_coords(draw=np.arange(size)))


def fat_tailed(post, df):
    """The same draws as those of a model with Student-t errors."""
    constants = group(post, "constant_data").assign(error_df=("frequency", [float(df)]))
    return replace(post, constant_data=constants, conjugate=None)


def dense(post, data, horizon, draw=0, lags=2, **more):
    B, impact = (flat(post["posterior"][name])[draw] for name in ("B", "impact"))
    return stacked(B, impact, data.to_numpy()[-lags:], horizon, **more)


def rows(array):
    return flat(array).reshape(-1, array[0, 0].size)


def normal_gap(draws, mean, covariance):
    """The largest gap in standard errors between a normal sample's moments and the given ones."""
    variances, size = np.diag(covariance), len(draws)
    first = (draws.mean(axis=0) - mean) / np.sqrt(np.abs(variances) / size + 1e-16)
    errors = np.sqrt(np.abs(np.outer(variances, variances) + covariance**2) / size + 1e-16)
    return max(np.abs(first).max(), np.abs((np.cov(draws.T) - covariance) / errors).max())
