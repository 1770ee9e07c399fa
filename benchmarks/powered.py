"""Innovation-powered sets against a 600-point grid, with BFGS at each point where one minimises."""

import time
import warnings

import numpy as np

from models import innovation_powered as paper
from pmsvar.parallel.threads import serial_blas
from tests.powered_reference import Literal

GRID, LEVELS, TIMED = np.linspace(-30, 30, 600), (0.67, 0.95), range(0, 49, 8)


def compare(data, statistic):
    # The grid uses chi-squared critical values.
    options = {"statistic": statistic, "small_sample": False}
    paper.estimate(data, "inflation", 0, **options)  # compile
    start = time.process_time()
    found = paper.estimate(data, "inflation", **options)["estimates"]
    ours, start = time.process_time() - start, time.process_time()
    ends = [
        Literal(data, "inflation", "fed_funds", "shock", h, 12).end_points(GRID, LEVELS, statistic)
        for h in TIMED
    ]
    grid = (time.process_time() - start) * 49 / len(TIMED)
    print(
        f"{statistic}, 49 horizons: {ours:.2f} s of CPU against {grid:.0f} s, from {len(TIMED)} of "
        f"them; ratio {grid / ours:.0f}"
    )
    gaps = []
    for horizon, by_level in zip(TIMED, ends, strict=True):
        for level, theirs in zip(LEVELS, by_level, strict=True):
            own = found.sel(horizon=horizon, level=level)
            own = np.sort(np.r_[own["piece_lower"], own["piece_upper"]])
            own = own[np.abs(own) < 30]
            gaps.append(np.abs(own - theirs).max() if len(own) == len(theirs) else np.inf)
    step = GRID[1] - GRID[0]
    print(
        f"End points within half a step of the grid's: {np.sum(np.array(gaps) <= step / 2)} of "
        f"{len(gaps)} sets"
    )


if __name__ == "__main__":
    with serial_blas(), warnings.catch_warnings(action="ignore"):
        for each in ("plug_in", "null_variance"):
            compare(paper.monthly_data(), each)
