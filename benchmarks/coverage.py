"""How often the 95% sets of local projections hold the true effect, with and without correction."""

import warnings

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import pmsvar as sv

RUNS = 1000
# The number of dates, the persistence of both series, the lags, and the horizon.
DESIGNS = [(55, 0, 0, 24), (55, 0, 0, 48), (100, 0.9, 4, 24), (200, 0.5, 2, 5), (500, 0.98, 12, 48)]


def covers(seed, dates, persistence, lags, horizon):
    """Judge the sets for a treatment that has no effect."""
    shocks = np.random.default_rng(seed).standard_normal((dates + 100, 3))
    data = pd.DataFrame(lfilter([1], [1, -persistence], shocks[:, :2], axis=0), columns=["y", "x"])
    data = data.assign(z=shocks[:, 1] + shocks[:, 2])[100:]
    options = {"horizons": horizon, "lags": lags, "levels": 0.95}
    verdicts = {}
    for method, instrument in [("least squares", None), ("instrument", "z")]:
        for name, small_sample in [("usual", False), ("default", None)]:
            found = sv.local_projection(
                data, "y", "x", instrument, small_sample=small_sample, **options
            )["estimates"]
            inside = (found["piece_lower"].values <= 0) & (found["piece_upper"].values >= 0)
            verdicts[f"{method}, {name}"] = inside.any()
    return verdicts


def main():
    rows = {
        design: pd.DataFrame([covers(seed, *design) for seed in range(RUNS)]).mean()
        for design in DESIGNS
    }
    table = pd.DataFrame(rows).T.rename_axis(["dates", "persistence", "lags", "horizon"])
    print(table.round(3).to_string())


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore"):
        main()
