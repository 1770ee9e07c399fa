"""Innovation-powered narrative inference: Barnichon and Mesters (2024)."""

import argparse
import itertools
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import expit

import pmsvar as sv

# Romer and Romer's (2023) dates; January 1972 is their one easing.
EVENTS = dict.fromkeys(["1955-08", "1958-09", "1968-12", "1974-04", "1978-08"], 1.0)
EVENTS |= dict.fromkeys(["1979-10", "1981-05", "1988-12"], 1.0) | {"1972-01": -1.0}
OUTCOMES = ["inflation", "unemployment"]


def monthly_data(events=EVENTS):
    data = sv.datasets.load("us_monthly")
    data = data.assign(inflation=100 * np.log(data.cpi).diff(12)).loc["1954-08":"2016-12"]
    meetings = sv.datasets.load("fomc_meetings")
    return data.assign(shock=sv.event_instrument(events, meetings, data.index))


def taylor_residuals(data):
    own = data[["fed_funds", *OUTCOMES]]
    X = pd.concat([own[OUTCOMES], *(own.shift(lag) for lag in range(1, 13))], axis=1).dropna()
    X, rate = X.assign(constant=1), own.fed_funds[X.index]
    return rate - X.to_numpy() @ np.linalg.lstsq(X, rate)[0]


def estimate(data, outcome, horizons=range(49), **options):
    return sv.innovation_powered(
        data, outcome, "fed_funds", "shock", horizons=horizons, lags=12, **options
    )


def figures(output, horizons=range(49)):
    data = monthly_data()
    baseline = {outcome: estimate(data, outcome, horizons) for outcome in OUTCOMES}
    sv.plot_projection(baseline).savefig(output / "powered_figure_1.png")
    sv.plot_projection(baseline, conventional=True).savefig(output / "powered_figure_1_sets.png")
    lengths = {
        k: (v.conventional.length - v.estimates.length).sel(level=0.95).to_series()
        for k, v in baseline.items()
    }
    axes = pd.DataFrame(lengths).plot(title="Conventional less powered length of the 95% set")
    axes.axhline(0, color="0.3", linewidth=0.6)
    axes.figure.savefig(output / "powered_figure_1_lengths.png")
    for result in baseline.values():
        print(sv.summary(result), end="\n\n")

    wide = {outcome: estimate(data, outcome, horizons, search="wide") for outcome in OUTCOMES}
    sv.plot_projection(wide, conventional=True).savefig(output / "powered_wide_search.png")

    sized = taylor_residuals(data)[pd.PeriodIndex(list(EVENTS), freq="M")]
    instruments = {
        "Taylor-rule residuals": monthly_data(sized),
        "without October 1979": monthly_data(EVENTS | {"1979-10": np.nan}),
        "the nine dates only": data.assign(shock=sized),
    }
    second, third = ({f"{k}: baseline": v for k, v in baseline.items()} for _ in range(2))
    for (name, own), outcome in itertools.product(instruments.items(), OUTCOMES):
        second[f"{outcome}: {name}"] = estimate(own, outcome, horizons)
    for name, outcome in itertools.product(["quadratic", "constant", "30 months ahead"], OUTCOMES):
        options = {"selection": name}
        if "ahead" in name:
            options = {"innovations": ["fed_funds", sv.Innovation(outcome, lead=30)]}
        third[f"{outcome}: {name}"] = estimate(data, outcome, horizons, **options)
    sv.plot_projection(second).savefig(output / "powered_figure_2.png")
    sv.plot_projection(third).savefig(output / "powered_figure_3.png")
    plt.close("all")


class Design:
    """A recursive VAR fitted to 1959-2007, and a noisy narrative series of its policy shock."""

    def __init__(self, monthly, by_size, noisy=True):
        if monthly:
            data = sv.datasets.load("us_monthly")
            data = data.assign(inflation=1200 * np.log(data.cpi).diff()).loc["1959-01":"2007-06"]
            self.names, self.lags, self.size = ["unemployment", "inflation", "fed_funds"], 12, 400
        else:
            data = sv.datasets.load("us_quarterly").loc[:"2007Q2"]
            self.names, self.lags, self.size = ["gdp", "inflation", "fed_funds"], 4, 200
        self.horizons, self.by_size = np.arange(4) * (20 if monthly else 5), by_size
        own = data[self.names] - data[self.names].mean()
        X = pd.concat([own.shift(lag) for lag in range(1, self.lags + 1)], axis=1).dropna()
        self.B = np.linalg.lstsq(X, own.loc[X.index])[0]
        self.impact = np.linalg.cholesky(np.cov((own.loc[X.index] - X.to_numpy() @ self.B).T))
        impulse = np.zeros((self.horizons[-1] + 1, 3))
        impulse[0, 2] = 1 / self.impact[2, 2]
        self.truth = self.run(impulse)[self.horizons, 0]
        self.noise = brentq(lambda noise: self.strength(noise) - 10, 0, 100) if noisy else 0

    def run(self, shocks):
        """Run the VAR from rest."""
        y = np.vstack([np.zeros((self.lags, 3)), shocks @ self.impact.T])
        for t in range(self.lags, len(y)):
            y[t] += y[t - self.lags : t][::-1].ravel() @ self.B
        return y[self.lags :]

    def narrative(self, rng, policy, noise):
        """Observe about a fifth of the policy shocks, with an error."""
        chance = expit(-2 + 0.5 * np.abs(policy)) if self.by_size else 0.2
        observed = rng.uniform(size=len(policy)) < chance
        return np.where(observed, policy + noise * rng.standard_normal(len(policy)), np.nan)

    def strength(self, noise):
        """Give the effective F to expect in a sample, with zeros for the missing dates."""
        rng = np.random.default_rng(0)
        shocks = rng.standard_normal((400_000, 3))
        z, rate = np.nan_to_num(self.narrative(rng, shocks[:, 2], noise)), shocks @ self.impact[2]
        rest = rate - z * (z @ rate) / (z @ z)
        return 1 + self.size * np.mean(z * rate) ** 2 / np.mean((z * rest) ** 2)

    def __call__(self, replication):
        """Give the error, the verdict of the 5% test and the set's length for each method."""
        rng, rows = np.random.default_rng([replication, self.size, self.by_size]), []
        shocks = rng.standard_normal((200 + self.size, 3))
        data = pd.DataFrame(self.run(shocks)[200:], columns=self.names)
        data["shock"] = self.narrative(rng, shocks[200:, 2], self.noise)
        options = {
            "horizons": self.horizons,
            "lags": "aic",
            "controls": "inflation",
            "levels": 0.95,
        }
        with warnings.catch_warnings(action="ignore"):
            rate, output = (
                sv.innovation_powered(
                    data, self.names[0], "fed_funds", "shock", innovations=v, **options
                )
                for v in ("fed_funds", self.names[0])
            )
        for name, group in {
            "IV": rate.conventional,
            "rate": rate.estimates,
            "output": output.estimates,
        }.items():
            ends, truth = (
                (group[k].values[:, 0] for k in ("piece_lower", "piece_upper")),
                self.truth[:, None],
            )
            covered = ((next(ends) <= truth) & (truth <= next(ends))).any(axis=1)
            columns = (
                self.horizons,
                np.abs(group.theta.values - self.truth),
                ~covered,
                group.length.values[:, 0],
            )
            rows += [(name, *row) for row in zip(*columns, strict=True)]
        return rows


def simulation(replications, executor=None, noisy=True):
    """Give Table 2. ``executor`` is a concurrent.futures executor or a Dask client."""
    tables = {}
    for monthly, by_size in itertools.product([False, True], repeat=2):
        design = Design(monthly, by_size, noisy)
        if executor is None:
            runs = map(design, range(replications))
        else:
            runs = (
                job.result() for job in [executor.submit(design, k) for k in range(replications)]
            )
        rows = pd.DataFrame(
            itertools.chain(*runs), columns=["method", "horizon", "error", "rejected", "length"]
        )
        name = "monthly" if monthly else "quarterly", "by size" if by_size else "at random"
        tables[name] = rows.groupby(["method", "horizon"], sort=False).agg(
            mean_error=("error", "mean"),
            median_error=("error", "median"),
            rejection_rate=("rejected", "mean"),
            median_length=("length", "median"),
            unbounded=("length", lambda lengths: np.isinf(lengths).mean()),
        )
    return pd.concat(tables, names=["frequency", "observed"])


def main(replications, noisy, output):
    output.mkdir(parents=True, exist_ok=True)
    figures(output)
    if replications:
        with ProcessPoolExecutor(mp_context=get_context("spawn")) as executor:
            table = simulation(replications, executor, noisy)
        table.to_csv(output / "powered_table_2.csv")
        print(table.round(3).to_string())
    print(f"\nThe results are in {output}/")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=1000, help="for each design of Table 2")
    parser.add_argument(
        "--no-noise", dest="noisy", action="store_false", help="measure shocks exactly"
    )
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder for results")
    main(**vars(parser.parse_args()))
