"""Tight restrictions: accept-reject against MCMC, and the choice between them.

Run ``python -m benchmarks.tight [case ...]``, with cases from ``cases.TIGHT``.
"""

import sys
import time
import warnings

import pmsvar as sv
from benchmarks.cases import TIGHT

DRAWS, SEEDS = 400, (1, 2, 3)
CASES = ("events", "oil", "guidance", "15", "35")


def timed(fit, restrictions, draws=DRAWS, seed=1, **options):
    start = time.perf_counter()
    post = sv.identify(
        fit, restrictions, draws=draws, random_seed=seed, progressbar=False, **options
    )
    return time.perf_counter() - start, post["identification"]


def projected(fit, restrictions, probability, shocks, tries, **options):
    """Time accept-reject for a while, and give it a perfect weight and every sign flip."""
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        try:
            timed(fit, restrictions, method="accept_reject", max_tries=tries, **options)
        except sv.NoDrawsError as error:
            tries = int(str(error).split()[2].replace(",", ""))
    return (time.perf_counter() - start) / tries * DRAWS / (probability * 2**shocks)


def compare(name):
    fit, restrictions, options = TIGHT[name]()
    timed(fit, restrictions[:1], 10, method="mcmc")  # compile
    timed(fit, restrictions[:1], 10, method="accept_reject")

    def median(**method):
        runs = [timed(fit, restrictions, DRAWS, seed, **method, **options) for seed in SEEDS]
        return sorted(runs, key=lambda run: run[0])[len(runs) // 2]

    chains, group = median(method="mcmc")
    probability = float(group["acceptance_probability"])
    if probability > 1e-8:
        plain = median(method="accept_reject")[0]
    else:
        shocks = len({each.shock for each in restrictions})
        plain = projected(fit, restrictions, probability, shocks, 1e7, **options)
    auto, chosen = median()
    print(
        f"{name}: {probability:.1g} pass; accept-reject {plain:.3g} s, MCMC {chains:.3g} s "
        f"(R-hat {float(group['r_hat']):.3f}), auto {auto:.3g} s by {chosen.attrs['method']}, "
        f"{auto / min(plain, chains):.2f} of the better",
        flush=True,
    )


if __name__ == "__main__":
    for name in sys.argv[1:] or CASES:
        compare(name)
