"""MCMC and numerical bounds, side by side with the first release, on two cores.

Run ``python -m benchmarks.first_release [case ...]`` in a git checkout. Each side runs in a process
of its own, after a small run that compiles its kernels. The sides take turns, seed by seed.
"""

import argparse
import io
import os
import subprocess
import sys
import tarfile
import tempfile
import time
import warnings
from contextlib import contextmanager
from pathlib import Path

import numpy as np

COMMIT, ROOT = "16058f9", Path(__file__).parents[1]
DRAWS, SETS = 400, 40
CASES = ("guidance", "35", "15", "events", "oil", "narrative", "bounds")


def job(case):
    """Give a function from a size and a seed to the effective draws, or the sets, that it made."""
    import pmsvar as sv
    from benchmarks import cases
    from models import volcker

    if case == "bounds":
        fit = volcker.reduced_form()
        listed = [*volcker.UHLIG, sv.ShockSign("monetary", "1979-10", "+")]
        listed.append(sv.Contribution("monetary", "fed_funds", "1979-10", "overwhelming"))
        target = {"shock": "monetary", "variable": "gdp", "horizon": 60, "progressbar": False}

        def bounds(full, seed):
            sv.robust_bounds(fit, listed, draws=SETS if full else 2, random_seed=seed, **target)
            return SETS

        return bounds
    fit, listed, options = cases.TIGHT[case]()

    def identify(full, seed):
        if full:
            post = sv.identify(
                fit, listed, draws=DRAWS, random_seed=seed, progressbar=False, **options
            )
            return float(post["identification"]["effective_size"])
        # The cheap cases warm up in full. For the others, compiling is a small part of the time.
        few = listed if case in ("events", "oil", "narrative") else listed[:2]
        for method in ("accept_reject", "mcmc")[few is listed :]:
            sv.identify(fit, few, draws=10, method=method, progressbar=False, **options)
        return 0

    return identify


def serve(case):
    """Answer each seed on the standard input with the seconds and the size of a run."""
    warnings.simplefilter("ignore")
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
    run = job(case)
    run(False, 0)
    print("ready", flush=True)
    for seed in sys.stdin:
        start = time.perf_counter()
        size = run(True, int(seed))
        print(time.perf_counter() - start, size, flush=True)


def compare(case, release, repeats):
    sides = [
        subprocess.Popen(
            [sys.executable, "-P", "-m", "benchmarks.first_release", "--serve", case],
            env=os.environ | {"PYTHONPATH": os.pathsep.join(map(str, [first, ROOT]))},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )
        for first in (release, ROOT)
    ]
    for side in sides:
        side.stdout.readline()
    runs = np.empty((repeats, 2, 2))
    for seed, k in np.ndindex(repeats, 2):
        print(seed + 1, file=sides[k].stdin, flush=True)
        runs[seed, k] = sides[k].stdout.readline().split()
    for side in sides:
        side.communicate()
    seconds, rates = runs[..., 0], runs[..., 1] / runs[..., 0]
    (before, now), ratios = np.median(rates, axis=0), rates[:, 1] / rates[:, 0]
    print(
        f"{case}: {np.median(seconds[:, 0]):.3g} s and {before:.3g} a second before, "
        f"{np.median(seconds[:, 1]):.3g} s and {now:.3g} now; ratio {now / before:.1f} "
        f"({ratios.min():.1f} to {ratios.max():.1f})",
        flush=True,
    )


@contextmanager
def checkout(commit):
    """Give a folder with the package as it was at a commit."""
    archive = subprocess.check_output(["git", "archive", commit, "pmsvar", "data"], cwd=ROOT)
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(folder, filter="data")
        yield folder


def main(cases, repeats):
    with checkout(COMMIT) as release:
        for case in cases or CASES:
            compare(case, release, repeats)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"some of {', '.join(CASES)}; by default all")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--serve", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.serve:
        serve(arguments.serve)
    else:
        main(arguments.cases, arguments.repeats)
