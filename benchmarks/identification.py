"""Effective draws a second of `identify`, against impulso and a plain NumPy Algorithm 1.

Run ``python -m benchmarks.identification`` on Linux, with the extra ``benchmark`` installed.
"""

import os
import subprocess
import sys
import tempfile
import time

import numpy as np
from threadpoolctl import threadpool_limits

import pmsvar as sv
from models import oil, volcker
from tests.reference import Literal

CORES = sorted(os.sched_getaffinity(0))
REPEATS, CANDIDATES = 7, 10_000
FIRST_RUN = """
import resource, time
start = time.perf_counter()
import pmsvar as sv
from models import volcker
post = sv.identify(volcker.reduced_form(), volcker.UHLIG, draws={draws}, progressbar=False)
sv.irf(post, 60)
peak = [row for row in open("/proc/self/status") if row.startswith("VmHWM")][0].split()[1]
print(f"{{time.perf_counter() - start:.1f}} s, peak memory {{int(peak) * 1024 / 1e9:.2f}} GB")
"""


def timed(jobs, cores):
    """Run the jobs in turn on so many cores, once to warm up and then ``REPEATS`` times.

    Returns their seconds by run, and their last outcomes.
    """
    os.sched_setaffinity(0, CORES[:cores])
    seconds, outcomes = np.empty((REPEATS + 1, len(jobs))), [None] * len(jobs)
    for run, k in np.ndindex(seconds.shape):
        start = time.perf_counter()
        outcomes[k] = jobs[k]()
        seconds[run, k] = time.perf_counter() - start
    os.sched_setaffinity(0, CORES)
    return seconds[1:], outcomes


def ours(data, lags, constant, restrictions, draws, horizon=None):
    def job():
        fit = sv.sample(sv.var_model(data, lags, constant=constant), 1, random_seed=1)
        options = {"method": "accept_reject", "random_seed": 1, "progressbar": False}
        post = sv.identify(fit, restrictions, draws=draws, **options)
        if horizon:
            sv.irf(post, horizon)
        return post["identification"]

    return job


def impulso(data, draws):
    from impulso import ConjugateVAR, NIWPrior, VARData, ZeroSignRestriction

    signs = {name: {"monetary": "-"} for name in volcker.FALLING}
    signs["fed_funds"] = {"monetary": "+"}

    def job():
        table = VARData.from_df(data.to_timestamp(), endog=list(data.columns))
        fit = ConjugateVAR(lags=12, prior=NIWPrior(), draws=draws, seed=1).fit(table)
        scheme = ZeroSignRestriction(
            shock_names=["monetary"], sign_restrictions=signs, restriction_horizon=5, random_seed=1
        )
        fit.set_identification_strategy(scheme).impulse_response(60)

    return job


def literal(data, lags, restrictions, constant):
    algorithm = Literal(data, lags, restrictions, constant)
    return lambda: algorithm.run(np.random.default_rng(1), CANDIDATES, 1000)


def fresh_process(draws, **environment):
    command = [sys.executable, "-W", "ignore", "-c", FIRST_RUN.format(draws=draws)]
    return subprocess.check_output(command, env=os.environ | environment, text=True).strip()


def main():
    monetary, crude = sv.datasets.load("us_monetary"), sv.datasets.load("oil")
    for name, data, lags, constant, restrictions, draws in [
        ("Uhlig", monetary, 12, False, volcker.UHLIG, 4000),
        ("Volcker", monetary, 12, False, volcker.UHLIG + volcker.VOLCKER, 4000),
        ("Oil", crude, 24, True, oil.BASELINE + oil.ALL_EPISODES, 100),
    ]:
        job = ours(data, lags, constant, restrictions, draws, 60 if name == "Uhlig" else None)
        peer = (
            impulso(data, draws) if name == "Uhlig" else literal(data, lags, restrictions, constant)
        )
        seconds, (counts, _) = timed([job, peer], 1)
        worth = [float(counts["effective_size"]), draws]
        if name != "Uhlig":  # project the candidates with the acceptance and weights that we found
            efficiency = worth[0] / int(counts["accepted"])
            worth[1] = CANDIDATES * float(counts["acceptance_probability"]) * efficiency
        rates = worth / seconds
        (one, other), ratios = np.median(rates, axis=0), rates[:, 0] / rates[:, 1]
        two = worth[0] / np.median(timed([job], 2)[0])
        print(
            f"{name}: {one:,.0f}/s against {other:.3g}/s, on one core each; the median ratio is "
            f"{np.median(ratios):,.0f} ({ratios.min():,.0f} to {ratios.max():,.0f}); "
            f"two cores give {two / one:.2f} times one",
            flush=True,
        )
    print("100,000 Uhlig draws with responses:", fresh_process(100_000))
    print("New process, 1,000 draws:", fresh_process(1000))
    with tempfile.TemporaryDirectory() as empty:
        print("The same with nothing compiled:", fresh_process(1000, NUMBA_CACHE_DIR=empty))


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
