"""Small backtests, and a brute-force simulation that shares no code with them."""

import numpy as np
import xarray as xr

import pmsvar as sv
from pmsvar.evaluation import origin
from tests.helpers import group, replace, simulate

DATA = simulate(60, n=2)
START = "2004-08"  # four origins
ORIGINS = ["2004-08", "2004-09", "2004-10", "2004-11"]


def plain(frame):
    return sv.var_model(frame, 1)


def run(build=plain, data=DATA, start=START, horizon=2, **options):
    options = {"draws": 200, "random_seed": 1, "cores": 1, "progressbar": False} | options
    return sv.backtest(build, data, start, horizon, **options)


def scores(*args, **options):
    return group(run(*args, **options), "scores")


def assert_same(first, second):
    """Two backtests agree to the last bit at the origins and horizons of the first."""
    for name in ("scores", "random_walk"):
        ours, theirs = group(first, name), group(second, name)
        theirs = theirs.sel(origin=ours["origin"], horizon=ours["horizon"])
        xr.testing.assert_equal(ours, theirs)


def keep_imputed(monkeypatch):
    """Score each draw given its imputed values."""
    monkeypatch.setattr(origin, "over_imputed", lambda found, *_: found)


def repeating_draws(monkeypatch, distinct=40):
    """Let one origin sample only a few draws, once, and repeat them. Gives a list of that fit."""
    fits = []

    def sample(model, draws, **options):
        fits.extend([] if fits else [sv.sample(model, distinct, **options)])
        fit = fits[0]
        many = group(fit, "posterior").isel(draw=np.arange(draws) % distinct)
        return replace(fit, posterior=many.assign_coords(draw=np.arange(draws)))

    monkeypatch.setattr(origin, "sample", sample)
    keep_imputed(monkeypatch)  # as `simulate_futures` does
    return fits


def simulate_futures(fit, sample, lags, steps, size, exog=None, scale=None, seed=0):
    """Give paths (size, date, variable) that run from the start of the ``sample``.

    Also gives each step's error, and its covariance given the path and the variances so far.
    """
    errors, covariances = [], []
    rng, posterior = np.random.default_rng(seed), group(fit, "posterior").isel(chain=0)
    picks, n = np.arange(size) % posterior.sizes["draw"], sample.shape[1]
    own = {name: posterior[name].values[picks] for name in posterior.data_vars}
    impact = own["impact"] if "impact" in own else np.linalg.cholesky(own["Sigma"])
    y = np.tile(np.vstack([sample, np.zeros((steps, n))]), (size, 1, 1))
    if "y_missing" in own:
        y[:, *np.nonzero(np.isnan(y[0]))] = own["y_missing"]
    kind = next((k for k in ("error", "shock") if f"{k}_scale" in own), None)
    level = np.ones((size, 1)) if kind is None else own[f"{kind}_scale"][:, -1].reshape(size, -1)
    df = own.get("shock_df", own.get("error_df"))
    if "error_df" in group(fit, "constant_data"):
        df = np.full(size, group(fit, "constant_data")["error_df"].item())
    for step, t in enumerate(range(len(sample), len(sample) + steps)):
        if f"{kind}_step" in own:
            rho, sigma = (own[f"{kind}_{k}"].reshape(size, -1) for k in ("persistence", "step"))
            level = level**rho * np.exp(sigma * rng.standard_normal(level.shape) / 2)
        sizes = np.ones((size, n)) * (level if scale is None else scale[step])
        if df is not None:
            nu = df.reshape(size, -1)
            sizes *= np.sqrt((nu - 2) / rng.chisquare(nu))
        root = impact * sizes[:, None]
        errors.append(np.einsum("dij,dj->di", root, rng.standard_normal((size, n))))
        covariances.append(root @ root.mT)
        others = np.r_[1, [] if exog is None else exog[step]]
        x = np.hstack([*(y[:, t - k] for k in range(1, lags + 1)), np.tile(others, (size, 1))])
        y[:, t] = np.einsum("dk,dki->di", x, own["B"]) + errors[-1]
    return y, errors, covariances
