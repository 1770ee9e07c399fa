"""A nowcast of GDP from monthly data, and whether volatility that changes helped through 2020."""

from pathlib import Path

import numpy as np
import pandas as pd

import pmsvar as sv

if __package__:
    from . import exhibits
else:  # run as a file
    import exhibits

LAGS, HORIZON = 3, 4
LABELS = {
    "unemployment": "Change in unemployment",
    "inflation": "CPI inflation (%)",
    "fed_funds": "Change in the funds rate",
    "financial_conditions": "Financial conditions",
    "gdp": "GDP growth (%)",
}
VOLATILITY = {"Constant": None, "Common volatility": sv.CommonVolatility()}
# From a quarter's second month, horizon 1 is that quarter's GDP and horizon 4 the next one's.
FIRST_ORIGIN, LAST_OUTCOME = "2017-02", "2023-12"
PERIODS = {
    "2017 to 2019": (None, "2019-12"),
    "2020": ("2020-01", "2020-12"),
    "2021 to 2023": ("2021-01", None),
}


def growth(levels):
    return 100 * np.log(levels).diff()


def quarters(levels):
    """Date by their quarters the values that stand in each quarter's last month."""
    return levels.resample("Q").last()


def monthly_data():
    levels = sv.datasets.load("us_recent")
    monthly = levels[["unemployment", "fed_funds"]].diff()
    monthly["inflation"] = growth(levels["cpi"])
    monthly["financial_conditions"] = levels["financial_conditions"]
    return sv.join_frequencies(monthly, growth(quarters(levels["gdp"]))).loc[
        "1990-02":, list(LABELS)
    ]


def model(frame, volatility):
    prior = sv.Minnesota(own_lag_mean=dict.fromkeys(LABELS, 0) | {"financial_conditions": 0.9})
    mixed = {"aggregated": {"gdp": "growth"}, "missing": "impute"}
    return sv.var_model(frame, LAGS, prior=prior, volatility=volatility, **mixed)


def backtests(data, draws):
    return {
        name: sv.backtest(
            lambda frame, volatility=volatility: model(frame, volatility),
            data[:LAST_OUTCOME],
            FIRST_ORIGIN,
            HORIZON,
            step=3,
            draws=draws,
            random_seed=1,
        )
        for name, volatility in VOLATILITY.items()
    }


def by_period(results):
    """Score the nowcasts of GDP before, in and after 2020."""
    tables = {
        name: sv.compare_forecasts(results, start=start, end=end).loc["gdp", 1]
        for name, (start, end) in PERIODS.items()
    }
    return pd.concat(tables, names=["period"])[
        ["origins", "rmse", "crps", "log_score", "unreliable"]
    ]


def april_2020(path, draws):
    """Impute that month's GDP growth in the model of Chan, Poon and Zhu (2023)."""
    levels = sv.read_table(path)
    monthly = growth(levels[["indpro", "cpiaucsl", "payems"]]).join(levels[["unrate", "awhman"]])
    data = sv.join_frequencies(monthly, growth(quarters(levels[["gdpc1", "fpix"]])))
    theirs = sv.var_model(
        data["1959-02":],
        12,
        prior=sv.Minnesota(own_lag_mean=0),
        volatility=sv.CommonVolatility(),
        aggregated={"gdpc1": "growth", "fpix": "growth"},
    )
    fit = sv.sample(theirs, draws, random_seed=1)
    return sv.imputed(fit).sel(variable="gdpc1", time="2020-04-01")


def main(draws, chan, output):
    out, data = exhibits.Exhibits(output), monthly_data()
    fit = sv.sample(model(data, sv.CommonVolatility()), draws, random_seed=1)
    print(sv.summary(fit))
    out.figure(1, sv.plot_nowcast(fit, labels=LABELS, random_seed=1))
    now = sv.nowcast(fit, random_seed=1)
    lower, median, upper = now.quantile([0.16, 0.5, 0.84]).values
    words = f"{median:.2f} ({lower:.2f} to {upper:.2f})"
    out.quote(f"GDP growth in {now['period'].item()}, with its 68% band", "", words)

    results = backtests(data, 2 * draws)
    out.table(1, "Nowcasts of GDP growth", by_period(results), 2)
    columns = ["rmse_ratio", "crps_ratio", "crps_ratio_se", "log_score_gain", "log_score_gain_se"]
    table = sv.compare_forecasts(results, baseline="Constant").xs(
        "Common volatility", level="model"
    )
    out.table(2, "Common volatility against constant", table.query("horizon in (1, 4)")[columns], 2)
    shown = {"variable": ["gdp", "unemployment"], "horizons": [1, 4], "labels": LABELS}
    out.figure(2, sv.plot_scores(results, score="crps", baseline="Constant", **shown))
    out.figure(3, sv.plot_calibration(results, **shown))

    if chan is None:
        print("\nApril 2020 in Chan's model needs his seven series: pass their file as --chan.")
    else:
        april = april_2020(chan, 2 * draws)
        lower, upper = april.quantile([0.05, 0.95]).values
        words = f"{float(april.mean()):.1f} ({lower:.1f} to {upper:.1f})"
        out.quote("GDP growth in April 2020, with its 90% band", "-8.0 (-13.5 to -2.7)", words)
    out.close()


if __name__ == "__main__":
    parser = exhibits.parser(__doc__, __file__)
    parser.add_argument("--draws", type=int, default=250, help="in each of four chains")
    parser.add_argument(
        "--chan", type=Path, help="a monthly table of the FRED series in april_2020"
    )
    main(**vars(parser.parse_args()))
