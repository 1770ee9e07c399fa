"""How often each innovation-powered statistic rejects a true effect, and how long its sets are."""

import argparse
import warnings
from functools import cache, partial

import numpy as np
import pandas as pd

import pmsvar as sv
from models import innovation_powered as paper

STATISTICS = ("plug_in", "null_variance", "estimate_variance")


@cache
def quarterly_design():
    design = paper.Design(monthly=False)
    return design, design.noise_for(False, paper.PAPERS_F)


def quarterly(seed, weak=False, horizon=5, innovations="p"):
    """Draw the paper's quarterly VAR, with a fifth of 200 policy shocks observed at random."""
    design, noise = quarterly_design()
    (series,), (record,) = design.draw([seed])
    data = pd.DataFrame(series, columns=["y", "inflation", "p"])
    data["z"] = paper.narrative(record, False, noise if weak else paper.NOISE)
    options = {"lags": "aic", "controls": "inflation", "innovations": innovations}
    return data, design.truth[horizon // 5], options | {"horizons": horizon}


def endogenous(seed, noise, confounding=1):
    """Draw 400 dates. The treatment is the shock plus so many times a confounder."""
    rng = np.random.default_rng([seed, 1])
    shock, confounder, other, error = rng.standard_normal((4, 400))
    p, seen = shock + confounding * confounder, rng.uniform(size=400) < 0.2
    data = {"p": p, "y": 0.5 * p + confounder + 0.5 * other}
    data["z"] = np.where(seen, shock + noise * error, np.nan)
    return pd.DataFrame(data), 0.5, {"lags": 1, "horizons": 0}


def nine_events(seed):
    """Draw 750 fat-tailed dates. A fifth have no shock, and nine large ones have a known sign."""
    rng = np.random.default_rng([seed, 2])
    shock, confounder, other = rng.standard_t(5, (3, 750))
    shock[quiet := rng.uniform(size=750) < 0.2] = 0
    z, p = np.where(quiet, 0, np.nan), shock + 0.5 * confounder
    events = rng.choice(np.argsort(-abs(shock))[:150], 9, replace=False)
    z[events] = np.sign(shock[events])
    data = pd.DataFrame({"p": p, "y": 0.5 * p + confounder + other, "z": z})
    return data, 0.5, {"lags": 1, "horizons": 0}


DESIGNS = {
    "quarterly, strong": quarterly,
    "quarterly, weak": partial(quarterly, weak=True),
    "endogenous, strong": partial(endogenous, noise=0.3),
    "endogenous, very weak": partial(endogenous, noise=8),
    "mostly confounder, very weak": partial(endogenous, noise=8, confounding=3),
    "nine events": nine_events,
    "the outcome as innovation": partial(quarterly, horizon=0, innovations="y"),
}


def verdicts(design, seed, statistics=STATISTICS):
    """Yield each statistic's verdict on the true effect at 5%, and its set's length."""
    data, truth, options = DESIGNS[design](seed)
    groups = {}
    for statistic in statistics:
        found = sv.innovation_powered(
            data, "y", "p", "z", levels=0.95, statistic=statistic, **options
        )
        groups |= {"conventional": found["conventional"], statistic: found["estimates"]}
    for name, own in groups.items():
        inside = (own["piece_lower"].values <= truth) & (truth <= own["piece_upper"].values)
        yield name, not inside.any(), own["length"].item()


def study(design, runs, statistics=STATISTICS):
    rows = [row for seed in range(runs) for row in verdicts(design, seed, statistics)]
    table = pd.DataFrame(rows, columns=["statistic", "rejected", "length"])
    return table.groupby("statistic", sort=False).agg(
        rejected=("rejected", "mean"),
        median_length=("length", "median"),
        unbounded=("length", lambda lengths: np.isinf(lengths).mean()),
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=500, help="samples for each design")
    runs = parser.parse_args().runs
    with warnings.catch_warnings(action="ignore"):
        for design in DESIGNS:
            print(design, study(design, runs).round(3).to_string(), "", sep="\n", flush=True)
