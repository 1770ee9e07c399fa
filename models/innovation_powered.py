"""Innovation-powered narrative inference: Barnichon and Mesters (2024)."""

import argparse
import itertools
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import stats
from scipy.optimize import brentq
from scipy.special import expit, logit

import pmsvar as sv

# Romer and Romer's (2023) dates; January 1972 is their one easing.
EVENTS = dict.fromkeys(["1955-08", "1958-09", "1968-12", "1974-04", "1978-08"], 1.0)
EVENTS |= dict.fromkeys(["1979-10", "1981-05", "1988-12"], 1.0) | {"1972-01": -1.0}
OUTCOMES = ["inflation", "unemployment"]

# The instrument's error, in standard deviations of the shock. The paper calibrates it to an
# effective F of 10, which does not give its table. This value was chosen because it comes close to
# the quarterly panel. Table 2 is made with both.
NOISE, PAPERS_F = 0.3, 10
# The defaults of sv.innovation_powered, which the paper leaves open.
HAC_LAGS, MAX_LAGS = 6, 12
# Dates that are simulated and dropped, so that a sample starts from the stationary distribution.
BURN_IN = 400
# Samples that are estimated at once; their lags then take about 30 MB.
BATCH = 250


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


def table_1():
    """Count the zeros of the one series in the paper's list that this script holds."""
    months = pd.period_range("1946-01", "2016-12", freq="M")
    zeros = ~months.isin(pd.PeriodIndex(["1947-10", *EVENTS], freq="M"))
    row = {"observations": len(months), "zeros": zeros.sum(), "percent": round(100 * zeros.mean())}
    return pd.DataFrame([row], pd.Index(["Romer and Romer (2023)"], name="paper"))


def figure_1(baseline):
    """Draw the sets, the conventional ones beside them, and the difference in length."""
    figure, axes = plt.subplots(3, 2, figsize=(9, 8.5), sharex=True, layout="constrained")
    for (top, middle, bottom), (outcome, result) in zip(axes.T, baseline.items(), strict=True):
        powered, plain, x = result.estimates, result.conventional, result.estimates.horizon
        if any((group.kind != "interval").any() for group in (powered, plain)):
            raise ValueError(
                "Figure 1 draws intervals only. Use sv.plot_projection for other sets."
            )
        for ax, group, level, colour, alpha, name in [
            (top, powered, 0.95, "#0072B2", 0.2, "95%"),
            (top, powered, 0.67, "#0072B2", 0.4, "67%"),
            (middle, plain, 0.95, "#D55E00", 0.2, "conventional"),
            (middle, powered, 0.95, "#0072B2", 0.4, "powered"),
        ]:
            own = group.sel(level=level)
            ax.fill_between(x, own.lower, own.upper, color=colour, alpha=alpha, lw=0, label=name)
        top.plot(x, powered.theta, color="#0072B2", label="estimate")
        bottom.plot(x, (plain.length - powered.length).sel(level=0.95), color="#0072B2")
        titles = "powered sets", "95% sets", "conventional less powered length"
        for ax, title in zip((top, middle, bottom), titles, strict=True):
            ax.set_title(f"{outcome}: {title}", fontsize="medium")
            ax.axhline(0, color="0.3", linewidth=0.6)
        bottom.set(xlabel="months", xlim=(x[0], x[-1]))
    for ax in axes[:2, 0]:
        ax.legend(frameon=False, loc="lower left")
    axes[1, 0].set_ylabel("percentage points, for one point of the funds rate")
    return figure


def alternatives(data, horizons):
    """Estimate the rows below the baseline in Figures 2 and 3."""
    sized = taylor_residuals(data)[pd.PeriodIndex(list(EVENTS), freq="M")]
    instruments = {
        "Taylor-rule residuals": monthly_data(sized),
        "without October 1979": monthly_data(EVENTS | {"1979-10": np.nan}),
        "the nine dates only": data.assign(shock=sized),
    }
    second, third = {}, {}
    for (name, own), outcome in itertools.product(instruments.items(), OUTCOMES):
        second[f"{outcome}: {name}"] = estimate(own, outcome, horizons)
    for model, outcome in itertools.product(["quadratic", "constant"], OUTCOMES):
        third[f"{outcome}: {model} selection"] = estimate(data, outcome, horizons, selection=model)
    for outcome in OUTCOMES:
        both = ["fed_funds", sv.Innovation(outcome, lead=30)]
        third[f"{outcome}: a second innovation"] = estimate(
            data, outcome, horizons, innovations=both
        )
    return second, third


def figures(output, horizons=range(49)):
    data = monthly_data()
    baseline = {outcome: estimate(data, outcome, horizons) for outcome in OUTCOMES}
    figure_1(baseline).savefig(output / "figure_1.png")
    for result in baseline.values():
        print(sv.summary(result), end="\n\n")
    first = {f"{outcome}: baseline": result for outcome, result in baseline.items()}
    for number, rows in enumerate(alternatives(data, horizons), 2):
        sv.plot_projection(first | rows).savefig(output / f"figure_{number}.png")
    plt.close("all")


class Design:
    """A recursive VAR fitted to 1959-2007, and a noisy narrative series of its policy shock."""

    def __init__(self, monthly):
        if monthly:
            data = sv.datasets.load("us_monthly")
            data = data.assign(inflation=1200 * np.log(data.cpi).diff()).loc["1959-01":"2007-06"]
            self.names, self.lags, self.size = ["unemployment", "inflation", "fed_funds"], 12, 400
        else:
            data = sv.datasets.load("us_quarterly").loc[:"2007Q2"]
            self.names, self.lags, self.size = ["gdp", "inflation", "fed_funds"], 4, 200
        self.horizons = np.arange(4) * (20 if monthly else 5)
        own = data[self.names] - data[self.names].mean()
        X = pd.concat([own.shift(lag) for lag in range(1, self.lags + 1)], axis=1).dropna()
        self.B = np.linalg.lstsq(X, own.loc[X.index])[0]
        self.impact = np.linalg.cholesky(np.cov((own.loc[X.index] - X.to_numpy() @ self.B).T))
        impulse = np.zeros((1, self.horizons[-1] + 1, 3))
        impulse[0, 0, 2] = 1 / self.impact[2, 2]
        self.truth = self.run(impulse)[0, self.horizons, 0]

    def run(self, shocks):
        """Run the VAR from rest, for shocks by sample, date and variable."""
        y = np.pad(shocks @ self.impact.T, [(0, 0), (self.lags, 0), (0, 0)])
        for t in range(self.lags, y.shape[1]):
            y[:, t] += y[:, t - self.lags : t][:, ::-1].reshape(len(y), -1) @ self.B
        return y[:, self.lags :]

    def draw(self, replications):
        """Give the series, and the policy shock with the two draws that make a record of it."""
        rngs = [np.random.default_rng([each, self.size]) for each in replications]
        draws = np.array([rng.standard_normal((BURN_IN + self.size, 5)) for rng in rngs])
        return self.run(draws[..., :3])[:, BURN_IN:], draws[:, BURN_IN:, 2:]

    def strength(self, by_size, noise):
        """Give the effective F to expect in a sample, with zeros for the missing dates."""
        draws = np.random.default_rng(0).standard_normal((200_000, 5))
        z = np.nan_to_num(narrative(draws[:, 2:], by_size, noise))
        rate = draws[:, :3] @ self.impact[2]
        rest = rate - z * (z @ rate) / (z @ z)
        return 1 + self.size * np.mean(z * rate) ** 2 / np.mean((z * rest) ** 2)

    def noise_for(self, by_size, strength):
        """Find the noise that gives this effective F."""
        return brentq(lambda noise: self.strength(by_size, noise) - strength, 0, 100, xtol=1e-4)


def narrative(record, by_size, noise):
    """Observe about a fifth of the policy shocks, with an error."""
    policy, error, luck = np.moveaxis(record, -1, 0)
    chance = expit(-2 + 0.5 * np.abs(policy)) if by_size else 0.2
    return np.where(luck < stats.norm.ppf(chance), policy + noise * error, np.nan)


# Table 2 takes half a million sets. So the functions below do for a batch of samples what
# sv.innovation_powered(lags="aic", small_sample=False) does for one; a test holds the two equal.
# Their arrays run by sample, date and column.


def with_lags(series, lags):
    """Stack a constant, the lags and the current values."""
    size = series.shape[1]
    parts = [series[:, lags - lag : size - lag] for lag in (*range(1, lags + 1), 0)]
    return np.concatenate([np.ones_like(parts[0][..., :1]), *parts], axis=-1)


def cross(a, b):
    return np.swapaxes(a, 1, 2) @ b


def aic_lags(series):
    """Choose from 1 to MAX_LAGS lags by the criterion of the VAR."""
    stacked, n = with_lags(series, MAX_LAGS), series.shape[2]
    lower = np.linalg.cholesky(cross(stacked, stacked))
    scores = []
    for lags in range(1, MAX_LAGS + 1):
        rest = np.swapaxes(lower[:, -n:, 1 + n * lags :], 1, 2)
        scores.append(np.linalg.slogdet(cross(rest, rest))[1] + 2 * n * n * lags / stacked.shape[1])
    return 1 + np.argmin(scores, axis=0)


def inverse_chances(seen, columns):
    """Fit a logit by Newton's method, and weight the observed dates by one over their chance."""
    d = np.concatenate([np.ones_like(seen), columns], axis=-1)
    index = logit(seen.mean(axis=1, keepdims=True)) + 0 * seen
    for _ in range(50):
        chance = expit(index)
        step = np.linalg.solve(cross(d * (chance * (1 - chance)), d), cross(d, seen - chance))
        index += (change := d @ step)
        if np.abs(change).max() < 1e-7:
            return seen / expit(index)
    raise RuntimeError("A logit did not converge.")


def judge(instrument, pair, truth):
    """Give the estimate's error, the verdict of the 5% test and the length of the 95% set."""
    scores, reach = pair * instrument, HAC_LAGS + 1
    m = scores.sum(axis=1)
    total = np.pad(scores - m[:, None] / pair.shape[1], [(0, 0), (reach, reach), (0, 0)]).cumsum(1)
    windows = total[:, reach:] - total[:, :-reach]
    # An effect x is accepted where a x² - 2 b x + c is at most zero.
    form = m[:, :, None] * m[:, None] - stats.chi2.ppf(0.95, 1) * cross(windows, windows) / reach
    a, b, c = form[:, 1, 1], form[:, 0, 1], form[:, 0, 0]
    length = np.where(a > 0, 2 * np.sqrt(np.abs(b * b - a * c)) / a, np.inf)
    return np.column_stack([m[:, 0] / m[:, 1] - truth, (a * truth - 2 * b) * truth + c > 0, length])


def estimate_batch(series, instruments, lags, horizon, truth):
    """Yield the three methods' results for each instrument, on samples with the same lags."""
    stacked = with_lags(series, lags)[:, : series.shape[1] - lags - horizon]
    X, z = stacked[..., :-3], instruments[:, lags : series.shape[1] - horizon]
    parts = series[:, lags + horizon :, :1], stacked[..., [-1, -3]], np.nan_to_num(z)
    columns = np.concatenate(parts, axis=-1)
    columns -= X @ np.linalg.solve(cross(X, X), cross(X, columns))
    pair, rate, output = columns[..., :2], columns[..., 1:2], columns[..., 2:3]
    for k in range(z.shape[2]):
        seen, own = 1.0 * ~np.isnan(z[..., [k]]), columns[..., [3 + k]]
        yield k, "conventional", judge(own, pair, truth)
        # On impact, output's innovation is the outcome itself.
        for name, v, known in [("rate", rate, 2), ("output", output, 3 if horizon else 2)]:
            weight = inverse_chances(seen, columns[..., :known])
            fitted = v * cross(weight * v, own) / cross(weight * v, v)
            yield k, f"powered by {name}", judge(fitted + weight * (own - fitted), pair, truth)


def replicate(design, records, replications):
    """Estimate these samples with each record, a pair of `narrative`'s ``by_size`` and noise."""
    series, draws = design.draw(replications)
    instruments = np.stack([narrative(draws, *record) for record in records], axis=-1)
    chosen, labels, values = aic_lags(series), [], []
    for lags, (horizon, truth) in itertools.product(
        np.unique(chosen), zip(design.horizons, design.truth, strict=True)
    ):
        own = np.flatnonzero(chosen == lags)
        for k, method, found in estimate_batch(series[own], instruments[own], lags, horizon, truth):
            labels += [(k, method, horizon, replications[each]) for each in own]
            values.append(found)
    index = pd.MultiIndex.from_tuples(labels, names=["record", "method", "horizon", "replication"])
    return pd.DataFrame(np.vstack(values), index, ["error", "rejected", "length"])


def simulation(replications, executor=None, noise=NOISE):
    """Give Table 2. ``executor`` is a concurrent.futures executor or a Dask client."""
    tables = {}
    for frequency in ("quarterly", "monthly"):
        design = Design(frequency == "monthly")
        records = {
            (calibration, observed): (by_size, own)
            for by_size, observed in enumerate(["at random", "by size"])
            for calibration, own in [
                ("stated noise", noise),
                (f"F of {PAPERS_F}", design.noise_for(by_size, PAPERS_F)),
            ]
        }
        jobs = [
            (design, list(records.values()), range(replications)[start : start + BATCH])
            for start in range(0, replications, BATCH)
        ]
        if executor is None:
            rows = pd.concat([replicate(*job) for job in jobs])
        else:
            rows = pd.concat(
                [own.result() for own in [executor.submit(replicate, *j) for j in jobs]]
            )
        for k, (name, record) in enumerate(records.items()):
            table = summarise(rows.xs(k, level="record"))
            tables[frequency, *name] = table.assign(
                noise=record[1], effective_F=design.strength(*record)
            )
    return pd.concat(tables, names=["frequency", "calibration", "observed"])


def summarise(rows):
    """Average over the replications. One unbounded set makes a mean length infinite."""
    unbounded = np.isinf(rows.length)
    rows = rows.assign(
        squared=rows.error**2,
        absolute=rows.error.abs(),
        bounded=rows.length.mask(unbounded),
        unbounded=unbounded,
    )
    return rows.groupby(["method", "horizon"], sort=False).agg(
        mean_squared_error=("squared", "mean"),
        mean_absolute_error=("absolute", "mean"),
        median_absolute_error=("absolute", "median"),
        rejection_rate=("rejected", "mean"),
        median_length=("length", "median"),
        mean_bounded_length=("bounded", "mean"),
        share_unbounded=("unbounded", "mean"),
    )


def main(replications, noise, output):
    output.mkdir(parents=True, exist_ok=True)
    table_1().to_csv(output / "table_1.csv")
    figures(output)
    if replications:
        table = simulation(replications, noise=noise)
        table.to_csv(output / "table_2.csv")
        print(table.round(3).to_string())
    print(f"\nThe figures and tables are in {output}/")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replications", type=int, default=5000, help="for each design of Table 2")
    parser.add_argument(
        "--noise", type=float, default=NOISE, help="the instrument's error in Table 2, in shocks"
    )
    parser.add_argument(
        "--output", type=Path, default=Path("output/innovation_powered"), help="folder for results"
    )
    main(**vars(parser.parse_args()))
