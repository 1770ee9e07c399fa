"""Time and memory at ten times the draws, the rows and the horizon."""

import time
import tracemalloc

import pmsvar as sv
from tests.helpers import MARKET, simulate

RESTRICTIONS = [*MARKET, sv.Contribution("demand", "output", "2003-05", "most_important")]
USUAL = {"draws": 1000, "rows": 400, "horizon": 40}


def jobs(draws, rows, horizon):
    data, quiet = simulate(rows), {"random_seed": 1, "cores": 1, "progressbar": False}
    fit = sv.sample(sv.var_model(data, 12), 100, random_seed=1)
    post = sv.identify(fit, MARKET, draws=draws, **quiet)
    path, alone = sv.Path("rate", [1.0] * 8), {"extend_inferencedata": False}
    return {
        "accept-reject": lambda: sv.identify(
            fit, RESTRICTIONS, draws=draws, method="accept_reject", **quiet
        ),
        "MCMC": lambda: sv.identify(fit, RESTRICTIONS, draws=draws, method="mcmc", **quiet),
        "irf": lambda: sv.irf(post, horizon, **alone),
        "decomposition": lambda: sv.historical_decomposition(post, **alone),
        "forecast": lambda: sv.forecast(post, horizon, conditions=path, feedback=False, **quiet),
    }


def cost(job):
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    times = []
    while sum(times) < 1:
        start = time.perf_counter()
        job()
        times.append(time.perf_counter() - start)
    return min(times), peak


def main():
    for job in jobs(16, 100, 8).values():
        job()  # compile
    usual = {name: cost(job) for name, job in jobs(**USUAL).items()}
    for size, value in USUAL.items():
        for name, job in jobs(**USUAL | {size: 10 * value}).items():
            (seconds, peak), (before, peak_before) = cost(job), usual[name]
            print(
                f"10 × {size}, {name}: time × {seconds / before:.1f}, memory × "
                f"{peak / peak_before:.1f}"
            )


if __name__ == "__main__":
    main()
