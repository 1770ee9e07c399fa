"""Effective draws a second of a non-conjugate VAR, against the same model written plainly in PyMC.

Run ``python -m benchmarks.nuts``, with the extra ``benchmark`` installed.
"""

import arviz as az
import numpy as np
import pymc as pm
from threadpoolctl import threadpool_limits

import pmsvar as sv
from tests.reference import lag_matrices

DATA, LAGS = sv.datasets.load("us_monetary"), 12


def priors():
    """Add Litterman's independent normals and an LKJ covariance."""
    scales = DATA.diff().std().to_numpy()
    ratios = scales / scales[:, None] * np.where(np.eye(6), 1, 0.5)
    sd = np.vstack([0.2 / lag * ratios for lag in range(1, LAGS + 1)])
    B = pm.Normal("B", np.eye(6 * LAGS, 6), sd)
    sd_dist = pm.LogNormal.dist(np.log(scales), 1)
    chol, *_ = pm.LKJCholeskyCov("chol", n=6, eta=2, sd_dist=sd_dist, store_in_trace=False)
    return B, chol


def report(name, fit):
    draws = fit["posterior"]
    watched = {"var_names": ["B", "Sigma"]}
    size = min(float(each.min()) for each in az.ess(fit, **watched).values())
    rhat = max(float(each.max()) for each in az.rhat(fit, **watched).values())
    seconds, diverging = draws.attrs["sampling_time"], int(fit["sample_stats"]["diverging"].sum())
    print(
        f"{name}: least effective size {size:,.0f} in {seconds:.0f} s, {size / seconds:.3g}/s; "
        f"R-hat {rhat:.3f}; {diverging} divergences",
        flush=True,
    )
    return size / seconds


def main():
    settings = {"chains": 4, "tune": 500, "random_seed": 1, "progressbar": False}
    with pm.Model() as model:
        B, chol = priors()
        sv.var_model(DATA, LAGS, constant=False, coefficients=B, covariance=chol @ chol.T)
    ours = report("pmsvar", sv.sample(model, 2000, **settings))

    X, Y = lag_matrices(DATA, LAGS, constant=False)
    with pm.Model():
        B, chol = priors()
        pm.Deterministic("Sigma", chol @ chol.T)
        pm.MvNormal("y", mu=X @ B, chol=chol, observed=Y)
        plain = report("plain PyMC", pm.sample(500, nuts_sampler="nutpie", **settings))
    print(f"Ratio: {ours / plain:,.0f}")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
