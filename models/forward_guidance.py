"""Forward guidance: Antolín-Díaz, Petrella and Rubio-Ramírez (2021), Section 5."""

import argparse
from pathlib import Path

import pmsvar as sv

GROWTH_RATES = ["gdp", "consumption", "investment", "wages"]
CYCLE = [*GROWTH_RATES, "hours", "inflation"]
POLICY = ["unanticipated", "anticipated"]


def tightening(shock):
    # Growth is at annual rates, so ten points of the level of GDP are forty of its sum.
    return [
        sv.Sign(shock, "fed_funds", "+"),
        sv.Sign(shock, CYCLE, "-"),
        sv.Zero(shock, "gdp", "long_run"),
        sv.Sign(shock, "inflation", "-", "long_run"),
        sv.PeakToTrough(shock, "gdp", 40, ("fed_funds", 1), horizon=20, cumulative=True),
    ]


def restrictions(last="2019Q4"):
    easings = ["2003Q3", "2004Q2", "2011Q3", "2012Q1", "2012Q3"]  # as in Table 1
    return [
        *tightening("unanticipated"),
        sv.ShockSign("unanticipated", "1979Q4", "+"),
        sv.Contribution("unanticipated", "fed_funds", "1979Q4", "most_important"),
        *tightening("anticipated"),
        sv.Sign("anticipated", "fed_funds", "+", horizons=[1, 2]),
        sv.Sign("anticipated", "surprise", "+"),
        sv.Ranking("anticipated", "unanticipated", "surprise", per="fed_funds"),
        sv.ShockSign("anticipated", "2004Q1", "+"),
        sv.ShockSign("anticipated", [date for date in easings if date <= last], "-"),
        sv.Sign("demand", [*CYCLE, "fed_funds"], "+"),
        sv.Zero("demand", "gdp", "long_run"),
    ]


LABELS = {
    "gdp": "GDP growth per head (%)",
    "inflation": "Core PCE inflation (%)",
    "fed_funds": "Federal funds rate (%)",
    "surprise": "Survey surprise (points)",
    "unanticipated": "Unanticipated policy",
    "anticipated": "Anticipated policy",
    "demand": "Demand",
}
SHOWN = ["gdp", "inflation", "fed_funds"]
DOVISH = sv.Path("fed_funds", [1.0] * 8)
# A shortfall of 4% in the price level, made up over five years, on top of 2% a year.
PRICE_LEVEL = sv.Average("inflation", 2 + 4 / 5)


def reduced_form(last="2019Q4"):
    data = sv.datasets.load("us_quarterly").loc["1965Q1":last, [*CYCLE, "fed_funds"]]
    data["surprise"] = sv.datasets.load("spf_tbill")["surprise"]
    prior = sv.Minnesota(own_lag_mean=dict.fromkeys([*GROWTH_RATES, "surprise"], 0))
    model = sv.var_model(data, lags=4, prior=prior, missing="impute")
    return sv.sample(model, 1000, random_seed=1, progressbar=False)


def scenarios(post, **options):
    def run(condition, **choices):
        return sv.forecast(post, 20, conditions=condition, random_seed=1, **choices, **options)

    return {
        "Unconditional": sv.forecast(post, 20, random_seed=1),
        "Conditional forecast": run(DOVISH),
        "Delphic": run(DOVISH, non_driving=POLICY),
        "Odyssean": run(DOVISH, driving=POLICY),
        "Odyssean, no uncertainty": run(DOVISH, driving=POLICY, background="zero"),
        "Odyssean, mean only": run(DOVISH, driving=POLICY, uncertainty="mean_only"),
        "Odyssean, with uncertainty": run(DOVISH, driving=POLICY, uncertainty="unconditional"),
        "Price-level target, mean only": run(PRICE_LEVEL, driving=POLICY, uncertainty="mean_only"),
        "Price-level target": run(PRICE_LEVEL, driving=POLICY, uncertainty="unconditional"),
    }


def average(y, variable, first, last):
    return y.sel(variable=variable, horizon=slice(first, last)).mean("horizon")


def table_2(forecasts):
    return sv.risk_table(
        forecasts,
        at_risk={
            "growth at risk": lambda y: average(y, "gdp", 1, 4),
            "inflation at risk": lambda y: average(y, "inflation", 1, 4),
        },
        events={
            "both low": lambda y: (
                (average(y, "gdp", 1, 8) < 1) & (average(y, "inflation", 1, 8) < 1)
            ),
            "recession in year 3": lambda y: average(y, "gdp", 9, 12) < 0,
        },
    )


def directions(forecasts):
    """Give each scenario's median two-year averages, less the unconditional ones."""
    medians = {
        name: average(each.predictions.y, ["gdp", "inflation"], 1, 8)
        .median(["chain", "draw"])
        .to_series()
        for name, each in forecasts.items()
    }
    return {
        name: (each - medians["Unconditional"]).round(2).to_dict() for name, each in medians.items()
    }


def greenspan(draws, **options):
    """Hold the rate of 2004Q4 for a year, with and without anticipated shocks (Figure 5)."""
    fit = reduced_form("2004Q4")
    post = sv.identify(fit, restrictions("2004Q4"), draws=draws, stable=True, random_seed=1)
    hold = sv.Path("fed_funds", [float(fit.observed_data.y.sel(variable="fed_funds")[-1])] * 4)
    return {
        name: sv.forecast(
            post,
            12,
            conditions=hold,
            driving=driving,
            uncertainty="mean_only",
            random_seed=1,
            **options,
        )
        for name, driving in {
            "Unanticipated only": "unanticipated",
            "Both policy shocks": POLICY,
        }.items()
    }


def main(draws, output, feedback):
    output.mkdir(parents=True, exist_ok=True)
    post = sv.identify(reduced_form(), restrictions(), draws=draws, stable=True, random_seed=1)
    print(sv.summary(post))
    sv.save(post, output / "guidance.nc")
    figure = sv.plot_irf(post, 20, variable=[*SHOWN, "surprise"], labels=LABELS)
    figure.savefig(output / "guidance_responses.png")

    options = {"feedback": feedback} | ({"draws": draws // 4} if feedback else {})
    forecasts = scenarios(post, **options)
    print(table_2(forecasts).round(3).to_string())
    for name, shifts in directions(forecasts).items():
        print(f"{name}: two-year averages against the unconditional forecast, {shifts}")
    dovish = {name: forecasts[name] for name in ("Conditional forecast", "Odyssean", "Delphic")}
    sv.plot_implied_shocks(dovish, labels=LABELS).savefig(output / "guidance_shocks.png")
    postponed = greenspan(draws, **options)
    print(sv.risk_table(postponed).round(2).to_string())
    target = {"Price-level target": forecasts["Price-level target"]}
    for stem, shown in {"dovish": dovish, "price_level": target, "2004": postponed}.items():
        sv.plot_forecast(shown, variable=SHOWN, labels=LABELS).savefig(
            output / f"guidance_{stem}.png"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=400, help="effective draws")
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder for results")
    parser.add_argument("--feedback", action="store_true", help="let scenarios update parameters")
    main(**vars(parser.parse_args()))
