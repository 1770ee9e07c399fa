"""The Gibbs sampler against the routes that it replaced, on the monetary model and two cores.

Run ``python -m benchmarks.gibbs [case ...]`` in a git checkout, with the extra ``nutpie``. Every
run is a new process, since a user pays for PyTensor's graph in each. The sides take turns.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

from benchmarks.first_release import ROOT, checkout

COMMIT = "40ccb02"  # the last one that sampled these models by NUTS
COMBINED = "hyperpriors+tails+scales+missing"
CASES = ("tightness", "hyperpriors", "cross", "tails", "scales", "missing", COMBINED, "cold")


def build(case):
    import pymc as pm

    import pmsvar as sv

    data, parts, prior, options = sv.datasets.load("us_monetary"), case.split("+"), {}, {}
    with pm.Model() as model:
        if "tightness" in parts or "hyperpriors" in parts:
            prior["tightness"] = pm.Gamma("tightness", mu=0.2, sigma=0.4)
        if "hyperpriors" in parts:
            for name in ("sum_of_coefficients", "initial_observation"):
                prior[name] = pm.Gamma(name, mu=1, sigma=1)
        if "cross" in parts:
            prior["cross"] = 0.5
        if "tails" in parts:
            options["errors"] = sv.StudentT()
        if "scales" in parts:
            scales = pm.Pareto("scales", 1, 1, shape=3)
            dates = "1980-04", "1980-05", "2001-09"
            options["volatility"] = {date: scales[k] for k, date in enumerate(dates)}
        if "missing" in parts:
            data.loc["1990-01":"1990-03", "gdp"] = data.loc["2007-10":, "deflator"] = np.nan
            options["missing"] = "impute"
        sv.var_model(data, 12, prior=sv.Minnesota(**prior), **options)
    return model


def sample(case, seed, draws):
    """Print the seconds of the default call, and its least bulk effective size."""
    import arviz as az

    import pmsvar as sv

    model, start = build(case), time.perf_counter()
    short = {"tune": 2} if draws < 10 else {}
    fit = sv.sample(model, draws, random_seed=seed, progressbar=False, **short)
    seconds = time.perf_counter() - start
    sizes = az.ess(fit, var_names=[rv.name for rv in model.free_RVs])
    print(seconds, min(float(each.min()) for each in sizes.values()))


def respond(case, seed):
    import pmsvar as sv
    from models.volcker import UHLIG

    options = {"random_seed": seed, "progressbar": False}
    sv.irf(sv.identify(sv.sample(build(case), **options), UHLIG, **options), 60)


def run(code, *arguments, **environment):
    env = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, [code, ROOT]))} | environment
    command = [sys.executable, "-P", "-m", "benchmarks.gibbs", "--job", *map(str, arguments)]
    return subprocess.run(command, env=env, check=True, capture_output=True, text=True).stdout


def compare(case, release, repeats):
    for code in (release, ROOT):  # fills the caches
        run(code, "sample", case, 0, 4)
    runs = np.array(
        [
            [run(code, "sample", case, seed, 1000).split()[-2:] for code in (release, ROOT)]
            for seed in range(1, repeats + 1)
        ],
        float,
    )
    rates = runs[..., 1] / runs[..., 0]
    seconds, (before, now) = np.median(runs[..., 0], axis=0), np.median(rates, axis=0)
    ratios = rates[:, 1] / rates[:, 0]
    print(
        f"{case}: {seconds[0]:.3g} s and {before:.3g} a second before, {seconds[1]:.3g} s and "
        f"{now:.3g} now; ratio {now / before:.1f} ({ratios.min():.1f} to {ratios.max():.1f})",
        flush=True,
    )


def cold(repeats):
    """Time whole processes with empty caches, from the imports to the responses."""
    cases = "fixed", "tightness", "hyperpriors"
    seconds = np.empty((repeats, len(cases)))
    for seed, k in np.ndindex(seconds.shape):
        with tempfile.TemporaryDirectory() as folder:
            caches = {"NUMBA_CACHE_DIR": folder, "PYTENSOR_FLAGS": f"base_compiledir={folder}"}
            start = time.perf_counter()
            run(ROOT, "respond", cases[k], seed, **caches)
            seconds[seed, k] = time.perf_counter() - start
    for case, median in zip(cases, medians := np.median(seconds, axis=0), strict=True):
        print(f"cold, {case}: {median:.3g} s; ratio {median / medians[0]:.2f}", flush=True)


def main(cases, repeats):
    with checkout(COMMIT) as release:
        for case in cases or CASES:
            cold(repeats) if case == "cold" else compare(case, Path(release), repeats)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"some of {', '.join(CASES)}; by default all")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--job", nargs="+", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.job:
        warnings.simplefilter("ignore")
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
        job, case, *numbers = arguments.job
        {"sample": sample, "respond": respond}[job](case, *map(int, numbers))
    else:
        main(arguments.cases, arguments.repeats)
