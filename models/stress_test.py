"""A financial and a non-financial recession: Antolín-Díaz, Petrella and Rubio-Ramírez (2021)."""

import pmsvar as sv

if __package__:
    from . import exhibits, forward_guidance
else:  # run as a file
    import exhibits
    import forward_guidance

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
    "profits": "Profit growth (%)",
    "housing_starts": "Growth of housing starts (%)",
    "fuel_prices": "Growth of fuel prices (%)",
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
    options |= {"conditions": RECESSION, "uncertainty": "unconditional", "random_seed": 1}
    return {
        "Financial": sv.forecast(post, 12, driving="financial", **options),
        "Non-financial": sv.forecast(post, 12, non_driving="financial", **options),
    }


def bank_returns(y):
    return y.sel(variable="bank_roe", horizon=slice(1, 8)).mean("horizon")


def main(draws, gibbs_draws, output, feedback):
    out = exhibits.Exhibits(output)
    post = sv.identify(reduced_form(), FINANCIAL, draws=draws, random_seed=1)
    print(sv.summary(post))
    forecasts = recessions(post, **forward_guidance.gibbs_options(feedback, gibbs_draws))
    for number, name in enumerate(forecasts, 7):
        rows = list(LABELS)[:4], list(LABELS)[4:]
        shown = {name: forecasts[name]}
        out.figure(number, *(sv.plot_forecast(shown, variable=v, labels=LABELS) for v in rows))
    table = sv.risk_table(
        {"Unconditional": sv.forecast(post, 12, random_seed=1)} | forecasts,
        at_risk={"returns": bank_returns},
        quantile=0.5,
    )
    for (name, row), paper in zip(table.iterrows(), [0.5, 0.86, 0.68], strict=True):
        out.quote(f"{name}: plausibility", paper, f"{row['plausibility']:.2f}")
        out.quote(f"{name}: median bank return over two years", "", f"{row['returns']:.1f}%")
    out.close()


if __name__ == "__main__":
    main(**vars(forward_guidance.parser(__doc__, __file__).parse_args()))
