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


def best_of(job, cores, repeats=3):
    """Time a job on so many cores; return the least time and its outcome."""
    os.sched_setaffinity(0, CORES[:cores])
    runs = []
    for _ in range(repeats):
        start = time.perf_counter()
        outcome = job()
        runs.append(time.perf_counter() - start)
    os.sched_setaffinity(0, CORES)
    return min(runs), outcome


def ours(data, lags, constant, restrictions, draws, cores, horizon=None):
    def job():
        fit = sv.sample(sv.var_model(data, lags, constant=constant), 1, random_seed=1)
        options = {"method": "accept_reject", "random_seed": 1, "progressbar": False}
        post = sv.identify(fit, restrictions, draws=draws, **options)
        if horizon:
            sv.irf(post, horizon)
        return post["identification"]

    seconds, counts = best_of(job, cores)
    return float(counts["effective_size"]) / seconds, counts


def impulso_rate(data, draws=2000):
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

    return draws / best_of(job, 1)[0]


def literal_rate(literal, counts, candidates=20_000):
    """Time the candidates, and project with the acceptance and weights that `identify` found."""
    seconds, _ = best_of(lambda: literal.run(np.random.default_rng(1), candidates, 1000), 1)
    weights = np.exp(counts["log_weight"].values)
    worth = weights.mean() ** 2 / (weights**2).mean()
    return candidates / seconds * float(counts["acceptance_probability"]) * worth


def fresh_process(draws, **environment):
    command = [sys.executable, "-W", "ignore", "-c", FIRST_RUN.format(draws=draws)]
    return subprocess.check_output(command, env=os.environ | environment, text=True).strip()


def main():
    monetary, crude = sv.datasets.load("us_monetary"), sv.datasets.load("oil")
    for name, data, lags, constant, restrictions, draws in [
        ("Uhlig", monetary, 12, False, volcker.UHLIG, 50_000),
        ("Volcker", monetary, 12, False, volcker.UHLIG + volcker.VOLCKER, 10_000),
        ("Oil", crude, 24, True, oil.BASELINE + oil.ALL_EPISODES, 100),
    ]:
        horizon = 60 if name == "Uhlig" else None
        one, counts = ours(data, lags, constant, restrictions, draws, 1, horizon)
        two, _ = ours(data, lags, constant, restrictions, draws, 2, horizon)
        if name == "Uhlig":
            peer, rate = "impulso", impulso_rate(data)
        else:
            peer, rate = "NumPy", literal_rate(Literal(data, lags, restrictions, constant), counts)
        print(
            f"{name}: {one:,.0f}/s on one core, {one / rate:,.0f} times {peer} ({rate:.3g}/s); "
            f"two cores give {two / one:.2f} times one, and {two / rate:,.0f} times {peer}"
        )
    print("100,000 Uhlig draws with responses:", fresh_process(100_000))
    print("New process, 1,000 draws:", fresh_process(1000))
    with tempfile.TemporaryDirectory() as empty:
        print("The same with nothing compiled:", fresh_process(1000, NUMBA_CACHE_DIR=empty))


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
