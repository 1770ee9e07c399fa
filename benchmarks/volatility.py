"""Stochastic volatility on one core: against srvar-toolkit, in a large model, and by sample length.

Run ``python -m benchmarks.volatility [peer] [large] [dates]`` in a git checkout. Every run is a new
process with one BLAS thread, after a short run that fills the caches.

The part ``peer`` reads chan_sv_macro5.csv from the folder that PMSVAR_TEST_DATA names, or from
../shared/data. Give srvar-toolkit an environment of its own, with numba:

    python -m venv ../srvar
    ../srvar/bin/pip install "srvar-toolkit[accel]==0.4.0"
    python -m benchmarks.volatility peer --python ../srvar/bin/python

The two models are alike but not the same. The peer's covariance is triangular, so it depends on the
order of the variables, and its log variances have a free mean where ours have a mean of zero.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.first_release import ROOT

PARTS = ("peer", "large", "dates")
KINDS = {"shock": ("ShockVolatility", "shock_scale"), "common": ("CommonVolatility", "error_scale")}
SHARED = Path(os.environ.get("PMSVAR_TEST_DATA", ROOT.parent / "shared" / "data")).resolve()
MACRO, LAGS = SHARED / "chan_sv_macro5.csv", 4
TIGHTNESS, OWN_LAG_MEANS = 0.2, [0, 0, 1, 1, 1]  # growth and inflation come first, then levels
LARGE, LENGTHS = (20, 12, 700), (200, 400, 800, 1600)
THREADS = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS", "NUMBA_NUM_THREADS")


def macro():
    return pd.read_csv(MACRO, index_col=0, parse_dates=True).to_period("Q")


def simulate(n, lags, dates, seed):
    """Simulate a stable monthly VAR whose shocks have AR(1) log variances."""
    rng, discarded = np.random.default_rng(seed), 200
    slopes = rng.standard_normal((n, lags, n)) / np.arange(1, lags + 1)[:, None] ** 2
    # The absolute coefficients of an equation sum to at most 0.9, which makes the VAR stable.
    slopes *= 0.4 / np.abs(slopes).sum(axis=(1, 2), keepdims=True)
    slopes[:, 0] += 0.5 * np.eye(n)
    impact = np.eye(n) + 0.5 * rng.standard_normal((n, n)) / np.sqrt(n)
    y, log_variance = np.zeros((discarded + dates, n)), np.zeros(n)
    for t in range(lags, len(y)):
        log_variance = 0.95 * log_variance + 0.3 * rng.standard_normal(n)
        shocks = np.exp(log_variance / 2) * rng.standard_normal(n)
        y[t] = np.tensordot(slopes, y[t - lags : t][::-1]) + impact @ shocks
    months = pd.period_range("1890-01", periods=dates, freq="M")
    return pd.DataFrame(y[discarded:], months, [f"y{k}" for k in range(n)])


def worst(*arrays):
    """Give the least bulk effective size and largest R-hat of arrays led by chain and draw."""
    import arviz as az
    import xarray as xr

    columns = np.concatenate([each.reshape(*each.shape[:2], -1) for each in arrays], axis=2)
    draws = xr.Dataset({"x": (("chain", "draw", "column"), columns)})
    r_hat = az.rhat(draws)["x"].values.max() if len(columns) > 1 else np.nan
    return {"size": float(az.ess(draws)["x"].values.min()), "r_hat": float(r_hat)}


def sample(frame, lags, own_lag_mean, kind, seed, **options):
    """Give the posterior, and the seconds of the whole call."""
    import pmsvar as sv

    prior = sv.Minnesota(tightness=TIGHTNESS, own_lag_mean=own_lag_mean)
    model = sv.var_model(frame, lags, prior=prior, volatility=getattr(sv, KINDS[kind][0])())
    start = time.perf_counter()
    fit = sv.sample(model, random_seed=seed, cores=1, progressbar=False, **options)
    return fit["posterior"], time.perf_counter() - start


def mixing(posterior, kind):
    return worst(posterior["B"].values, np.log(posterior[KINDS[kind][1]].values))


def count_sweeps(posterior):
    kept = posterior.sizes["draw"] * posterior.attrs["sweeps_per_draw"]
    return int(posterior.sizes["chain"] * (posterior.attrs["tuning_steps"] + kept))


def warm(kind):
    """Compile the kernels, or load them from the cache."""
    sample(simulate(5, LAGS, 100, 0), LAGS, 0.5, kind, 0, draws=4, tune=2)


def ours(seed):
    posterior, seconds = sample(macro(), LAGS, OWN_LAG_MEANS, "shock", seed)
    return {"seconds": seconds} | mixing(posterior, "shock")


def theirs(seed, sweeps, file):
    """Run the peer's one chain, and save its draws, since its environment has no ArviZ."""
    import numba  # noqa: F401  (without it the peer would silently take its slower path)
    from srvar import Dataset, VolatilitySpec, fit
    from srvar.spec import ModelSpec, PriorSpec, SamplerConfig

    frame = macro()
    data = Dataset.from_arrays(values=frame.to_numpy(), variables=list(frame))
    model = ModelSpec(p=LAGS, volatility=VolatilitySpec(dynamics="ar1", covariance="triangular"))
    # As in sv.Minnesota: no further shrinkage of other variables, a standard deviation that falls
    # with the lag, and one of 1,000 residual standard deviations for the constant.
    prior = PriorSpec.niw_minnesota_canonical(
        p=LAGS,
        y=data.values,
        lambda1=TIGHTNESS,
        lambda2=1.0,
        lambda3=1.0,
        lambda4=1000 / TIGHTNESS,
        own_lag_means=OWN_LAG_MEANS,
    )
    sampler, start = SamplerConfig(draws=sweeps, burn_in=sweeps // 10), time.perf_counter()
    result = fit(data, model, prior, sampler, rng=np.random.default_rng(seed))
    seconds = time.perf_counter() - start
    np.savez(file, B=result.beta_draws[None], paths=result.h_draws[None])
    return {"seconds": seconds}


def large_run(kind, draws):
    posterior, seconds = sample(simulate(*LARGE, 1), LARGE[1], 0.5, kind, 1, draws=draws)
    # Read before the diagnostics copy the draws. Unlike ru_maxrss, it is not inherited.
    peak = Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]
    costs = {"seconds": seconds, "sweeps": count_sweeps(posterior), "bytes": 1024 * int(peak)}
    return costs | mixing(posterior, kind)


def sweep_time(kind, length, seed, draws):
    warm(kind)  # a fixed cost of loading would flatter the ratios
    frame = simulate(5, LAGS, LAGS + length, seed)
    posterior, _ = sample(frame, LAGS, 0.5, kind, seed, draws=draws)
    return float(posterior.attrs["sampling_time"]) / count_sweeps(posterior)


JOBS = {job.__name__: job for job in (warm, ours, theirs, large_run, sweep_time)}


def run(job, *arguments, python=sys.executable):
    env = os.environ | dict.fromkeys(THREADS, "1")
    env |= {"PYTHONPATH": str(ROOT), "SRVAR_USE_NUMBA": "1"}
    call = json.dumps([job.__name__, *arguments])
    command = [python, "-P", "-m", "benchmarks.volatility", "--job", call]
    output = subprocess.run(command, env=env, check=True, stdout=subprocess.PIPE, text=True).stdout
    return json.loads(output.splitlines()[-1])


def run_peer(python, seed, sweeps):
    with tempfile.TemporaryDirectory() as folder:
        file = str(Path(folder) / "draws.npz")
        result = run(theirs, seed, sweeps, file, python=python)
        with np.load(file) as draws:
            return result | worst(draws["B"], draws["paths"])


def report(name, runs, remark):
    """Print a side's medians, and give its effective draws a second."""
    rates = runs["size"] / runs["seconds"]
    print(
        f"{name}: {rates.median():.3g} effective draws a second ({rates.min():.3g} to "
        f"{rates.max():.3g}); least effective size {runs['size'].median():.0f} in "
        f"{runs['seconds'].median():.3g} s; {remark}",
        flush=True,
    )
    return rates.median()


def peer(python, sweeps, repeats, alone):
    run_peer(python, 0, 10)  # fills the cache
    if not alone:
        run(warm, "shock")
    other, own = [], []
    for seed in range(1, repeats + 1):  # the sides take turns
        other.append(run_peer(python, seed, sweeps))
        if not alone:
            own.append(run(ours, seed))
    other, own = pd.DataFrame(other), pd.DataFrame(own)
    base = report("srvar-toolkit", other, f"{sweeps / other.seconds.median():.0f} sweeps a second")
    if not alone:
        rate = report("pmsvar", own, f"largest R-hat {own.r_hat.max():.3f}")
        print(f"ratio {rate / base:.1f}", flush=True)


def large(draws):
    for kind in KINDS:
        run(warm, kind)
        result = run(large_run, kind, draws)
        print(
            f"large, {kind}: {result['seconds']:.3g} s for {result['sweeps']} sweeps; least "
            f"effective size {result['size']:.0f}; largest R-hat {result['r_hat']:.3f}; "
            f"peak memory {result['bytes'] / 1e9:.2f} GB",
            flush=True,
        )


def dates(draws, repeats):
    for kind in KINDS:
        seconds = [
            [run(sweep_time, kind, length, seed, draws) for length in LENGTHS]
            for seed in range(1, repeats + 1)
        ]
        for length, median in zip(LENGTHS, medians := np.median(seconds, axis=0), strict=True):
            print(
                f"{length} dates, {kind}: {1000 * median:.3g} ms a sweep; "
                f"ratio {median / medians[0]:.2f}",
                flush=True,
            )


def main(parser, arguments):
    parts = arguments.parts or PARTS
    if unknown := set(parts) - set(PARTS):
        parser.error(f"no part is called {min(unknown)}; choose from {', '.join(PARTS)}")
    if "peer" in parts:
        if not arguments.python:
            parser.error("the part peer needs --python; --help says how to install srvar-toolkit")
        if not MACRO.is_file():
            parser.error(f"{MACRO} is absent; set PMSVAR_TEST_DATA to the folder that holds it")
        peer(arguments.python, arguments.sweeps, arguments.repeats, arguments.peer_only)
    if "large" in parts:
        large(arguments.draws)
    if "dates" in parts:
        dates(arguments.draws, arguments.repeats)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", help=f"some of {', '.join(PARTS)}; by default all")
    parser.add_argument("--python", help="an interpreter that has srvar-toolkit and numba")
    parser.add_argument("--sweeps", type=int, default=8000, help="the peer's, a tenth as warm-up")
    parser.add_argument("--peer-only", action="store_true", help="leave pmsvar out of peer")
    parser.add_argument("--draws", type=int, default=250, help="in each chain of large and dates")
    parser.add_argument("--repeats", type=int, default=3, help="the seeds of peer and dates")
    parser.add_argument("--job", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    if arguments.job:
        os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])
        job, *rest = json.loads(arguments.job)
        print(json.dumps(JOBS[job](*rest)))
    else:
        main(parser, arguments)
