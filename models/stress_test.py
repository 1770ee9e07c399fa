"""A financial and a non-financial recession: Antolín-Díaz, Petrella and Rubio-Ramírez (2021)."""

import argparse
from pathlib import Path

import pmsvar as sv

GROWTH_RATES = [
    "gdp",
    "consumption",
    "investment",
    "wages",
    "profits",
    "housing_starts",
    "fuel_prices",
]
FINANCIAL = [
    sv.Sign("financial", ["profits", "bank_roe"], "-"),
    sv.Sign("financial", ["financial_conditions", "prime_spread"], "+"),
    sv.ShockSign("financial", "2008Q4", "+"),
    sv.Contribution("financial", "financial_conditions", "2008Q4", "overwhelming"),
]
# Stylised: the paper says only that output falls for five quarters and unemployment reaches 7%.
RECESSION = [
    sv.Path("gdp", [-2.0, -4.0, -3.0, -2.0, -1.0, 0.0, 0.5, 1.0, 1.5, 2.0, 2.0, 2.0]),
    sv.Path("unemployment", [4.0, 4.7, 5.4, 6.0, 6.5, 6.8, 7.0, 7.0, 6.9, 6.8, 6.6, 6.4]),
]
LABELS = {
    "gdp": "GDP growth per head (%)",
    "unemployment": "Unemployment (%)",
    "financial_conditions": "Financial conditions",
    "prime_spread": "Prime less bill rate (points)",
    "bank_roe": "Bank return on equity (%)",
}


def reduced_form():
    data = sv.datasets.load("us_quarterly").loc["1984Q1":]
    data["surprise"] = sv.datasets.load("spf_tbill")["surprise"]
    prior = sv.Minnesota(own_lag_mean=dict.fromkeys([*GROWTH_RATES, "surprise"], 0))
    return sv.sample(sv.var_model(data, lags=4, prior=prior), random_seed=1)


def recessions(post, **options):
    options |= {"conditions": RECESSION, "uncertainty": "mean_only", "random_seed": 1}
    return {
        "Financial": sv.forecast(post, 12, driving="financial", **options),
        "Non-financial": sv.forecast(post, 12, non_driving="financial", **options),
    }


def bank_returns(y):
    return y.sel(variable="bank_roe", horizon=slice(1, 8)).mean("horizon")


def main(draws, output, feedback):
    output.mkdir(parents=True, exist_ok=True)
    post = sv.identify(reduced_form(), FINANCIAL, draws=draws, random_seed=1)
    print(sv.summary(post))
    forecasts = recessions(post, feedback=feedback)
    table = sv.risk_table(
        {"Unconditional": sv.forecast(post, 12, random_seed=1)} | forecasts,
        at_risk={"median bank return over two years": bank_returns},
        quantile=0.5,
    )
    print(table.round(2).to_string())
    sv.plot_forecast(forecasts, variable=list(LABELS), labels=LABELS).savefig(
        output / "stress_test.png"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=1000, help="effective draws")
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder for results")
    parser.add_argument("--feedback", action="store_true", help="let scenarios update parameters")
    main(**vars(parser.parse_args()))
