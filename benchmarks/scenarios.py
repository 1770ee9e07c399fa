"""The scenario solver against the dense formulas, on the grid of the scenario paper's Table E.1."""

import itertools
import resource
import time

import numpy as np
import pandas as pd

import pmsvar as sv
from pmsvar.parallel.threads import serial_blas
from tests.scenario_reference import moments, stacked

DRAWS = 1000


def posterior(n, lags):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.standard_normal((200, n)))
    model = sv.var_model(data, lags, prior=sv.Minnesota(own_lag_mean=0.5))
    post = sv.identify(
        sv.sample(model, 1, random_seed=1),
        sv.Recursive(),
        draws=DRAWS,
        random_seed=1,
        progressbar=False,
    )
    return post, data.to_numpy()[-lags:]


def dense_seconds(post, history, horizon, structural):
    """Time equations (10) to (14) and a draw, for as many parameter draws as fit in a moment."""
    B, impact = (post["posterior"][name].values[0] for name in ("B", "impact"))
    n, rng, start = history.shape[1], np.random.default_rng(0), time.perf_counter()
    for done, draw in enumerate(zip(B, impact, strict=True), 1):
        b, Mt = stacked(*draw, history, horizon)
        C, f, Omega = np.eye(len(b))[::n], np.ones(horizon), np.zeros((horizon, horizon))
        if structural:
            C = np.vstack([C, np.linalg.inv(Mt)[np.arange(len(b)) % n > 0]])
            f, Omega = np.r_[f, C[horizon:] @ b], np.diag(1.0 * (np.arange(len(b)) >= horizon))
        mean, covariance = moments(b, Mt, C, f, Omega)[2:4]
        mean + np.linalg.cholesky(covariance + 1e-9 * np.eye(len(b))) @ rng.standard_normal(len(b))
        if (seconds := time.perf_counter() - start) > 0.1 or done == len(B):
            return seconds / done * DRAWS


def our_seconds(post, horizon, structural):
    options = {"conditions": sv.Path("0", [1.0] * horizon), "driving": "0" if structural else None}
    start = time.perf_counter()
    sv.forecast(post, horizon, feedback=False, cores=1, progressbar=False, **options)
    return time.perf_counter() - start


def main():
    our_seconds(posterior(3, 1)[0], 2, True)  # compile
    post = posterior(27, 12)[0]
    for structural in (False, True):
        our_seconds(post, 60, structural)
    print(
        "Peak memory at 27 variables, 12 lags, 60 steps: "
        f"{resource.getrusage(0).ru_maxrss / 1e6:.2f} GB"
    )
    ratios = {}
    for n, lags in itertools.product([3, 7, 11, 27], [1, 6, 12, 24]):
        post, history = posterior(n, lags)
        for horizon, structural in itertools.product([1, 6, 12, 24, 60], [False, True]):
            ours = our_seconds(post, horizon, structural)
            key = "structural" if structural else "on observables", n, horizon, lags
            ratios[key] = dense_seconds(post, history, horizon, structural) / ours
            if (n, lags, horizon) == (27, 12, 60):
                print(
                    f"{key[0]}: {ours:.2f} s for {DRAWS} draws, {ratios[key]:.0f} times the dense "
                    "speed"
                )
    table = pd.Series(ratios).rename_axis(["scenario", "variables", "steps", "lags"])
    print(table.unstack().round(1).to_string(), f"\nLeast ratio: {table.min():.1f}")


if __name__ == "__main__":
    with serial_blas():
        main()
