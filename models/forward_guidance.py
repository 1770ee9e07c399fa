"""Forward guidance: Antolín-Díaz, Petrella and Rubio-Ramírez (2021), Section 5 and Appendix J.

The exercises of 2004 and 2006 are in ``guidance_history.py``.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import pmsvar as sv

if __package__:
    from . import exhibits
else:  # run as a file
    import exhibits

GROWTH_RATES = ["gdp", "consumption", "investment", "wages"]
CYCLE = [*GROWTH_RATES, "hours", "inflation"]
POLICY = ["unanticipated", "anticipated"]
# As in Table 1. Two headings of Appendix I contradict it.
GUIDANCE = {
    "2003Q3": "-",
    "2004Q1": "+",
    "2004Q2": "-",
    "2011Q3": "-",
    "2012Q1": "-",
    "2012Q3": "-",
}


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
    return [
        *tightening("unanticipated"),
        sv.ShockSign("unanticipated", "1979Q4", "+"),
        sv.Contribution("unanticipated", "fed_funds", "1979Q4", "most_important"),
        *tightening("anticipated"),
        sv.Sign("anticipated", "fed_funds", "+", horizons=[1, 2]),
        sv.Sign("anticipated", "surprise", "+"),
        sv.Ranking("anticipated", "unanticipated", "surprise", per="fed_funds"),
        *(sv.ShockSign("anticipated", *event) for event in GUIDANCE.items() if event[0] <= last),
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
SCENARIOS = {
    "Conditional forecast": {"conditions": DOVISH},
    "Delphic": {"conditions": DOVISH, "non_driving": POLICY},
    "Odyssean": {"conditions": DOVISH, "driving": POLICY},
    "Odyssean, no uncertainty": {"conditions": DOVISH, "driving": POLICY, "background": "zero"},
    **{
        name: {"conditions": condition, "driving": driving, "uncertainty": "unconditional"}
        for name, condition, driving in [
            ("Odyssean, with uncertainty", DOVISH, POLICY),
            ("Price-level target", PRICE_LEVEL, POLICY),
            ("Price-level target, unanticipated", PRICE_LEVEL, "unanticipated"),
        ]
    },
}
TABLE_2 = {
    "Unconditional": (0.5, -1.2, -0.7, 0.065, 0.26),
    "Odyssean, no uncertainty": (1, 1.8, 0.8, 0.001, 0.004),
    "Odyssean, with uncertainty": (0.83, -2.0, -1.5, 0.074, 0.26),
    "Price-level target": (0.73, -2.4, -1.3, 0.05, 0.36),
}


def reduced_form(last="2019Q4", extra=()):
    data = sv.datasets.load("us_quarterly").loc["1965Q1":last, [*CYCLE, "fed_funds", *extra]]
    data["surprise"] = sv.datasets.load("spf_tbill")["surprise"]
    prior = sv.Minnesota(own_lag_mean=dict.fromkeys([*GROWTH_RATES, "surprise"], 0))
    model = sv.var_model(data, lags=4, prior=prior, missing="impute")
    return sv.sample(model, 1000, random_seed=1, progressbar=False)


def identified(draws, last="2019Q4", extra=()):
    fit = reduced_form(last, extra)
    return sv.identify(fit, restrictions(last), draws=draws, stable=True, random_seed=1)


def gibbs_options(feedback, draws):
    """Ask for Algorithm 1 with ``draws`` in all, or for one future for each draw."""
    return {"feedback": feedback} | ({"chains": 4, "draws": draws // 4} if feedback else {})


def scenarios(post, **options):
    found = {"Unconditional": sv.forecast(post, 20, random_seed=1)}
    for name, choices in SCENARIOS.items():
        found[name] = sv.forecast(post, 20, random_seed=1, **choices, **options)
    return found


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


def figure_2(post):
    """Overlay the responses to the two policy shocks."""
    shown = [*SHOWN, "surprise"]
    responses = sv.irf(post, 20, variable=shown, cumulative="gdp").copy()
    responses.loc[{"variable": "gdp"}] /= 4  # growth is at annual rates
    bands = sv.bands(responses, band="hdi")
    figure, axes = plt.subplots(1, len(shown), figsize=(12, 3), layout="constrained")
    for ax, variable in zip(axes, shown, strict=True):
        for shock, colour, style in zip(POLICY, ["#0072B2", "#D55E00"], ":-", strict=True):
            own = bands.sel(variable=variable, shock=shock)
            ax.fill_between(own.horizon, own["lower"], own["upper"], color=colour, alpha=0.2, lw=0)
            ax.plot(own.horizon, own["median"], style, color=colour, label=LABELS[shock])
        ax.axhline(0, color="0.4", linewidth=0.6)
        title = "GDP per head, level (%)" if variable == "gdp" else LABELS[variable]
        ax.set(title=title, xlabel="Quarters", xticks=range(0, 21, 4))
        ax.spines[["top", "right"]].set_visible(False)
    axes[-1].legend(frameon=False)
    return figure


def figure_g1():
    """Draw the survey's revisions by horizon, with their mean and first principal component."""
    survey = sv.datasets.load("spf_tbill").loc[:"2019Q4"]
    revisions = pd.DataFrame(
        {f"h = {h}": survey[f"tbill{h + 2}"] - survey[f"tbill{h + 3}"].shift() for h in range(4)}
    ).dropna()
    revisions.index = revisions.index.to_timestamp()
    _, sizes, directions = np.linalg.svd(revisions - revisions.mean(), full_matrices=False)
    component = revisions @ (directions[0] / directions[0].sum())
    summaries = pd.DataFrame({"Mean": revisions.mean(axis=1), "Principal component": component})
    figure, axes = plt.subplots(1, 2, figsize=(12, 3.5), sharey=True, layout="constrained")
    revisions.plot(ax=axes[0], lw=0.9, title="Revisions by quarters ahead", ylabel="Points")
    summaries.plot(ax=axes[1], lw=1.2, style=["-", "--"], title="Their summaries")
    for ax in axes:
        ax.set_xlabel("")
        ax.spines[["top", "right"]].set_visible(False)
    return figure, sizes[0] ** 2 / (sizes**2).sum(), summaries.corr().iloc[0, 1]


def recoverable_news(with_surprise, smoothing=0.8):
    """Check invertibility where news enters a policy rule for four quarters, as in (G.1).

    The paper does so in the Smets-Wouters model. Here the rule stands alone, with two shocks of
    equal size. The states are the rate and the last three pieces of news.
    """
    A = np.diag([0.0, 1, 1], -1)
    A[0] = smoothing, 1, 1, 1
    B = np.array([[1.0, 1], [0, 1], [0, 0], [0, 0]])
    revision = np.mean([np.linalg.matrix_power(A, h)[0] @ B for h in range(4)], axis=0)
    C, D = np.array([A[0], 0 * A[0]]), np.array([B[0], revision])
    seen = slice(1 + with_surprise)
    return sv.invertibility(A, B, C[seen], D[seen], shocks=POLICY)


def quote_price_level(out, forecasts):
    for name, years, paper in [
        ("Price-level target", [4, 5], ("2.9", "1.3", "4", "about 46%")),
        ("Price-level target, unanticipated", [4], ("", "1", "4.6", "over 50%")),
    ]:
        y = forecasts[name].predictions.y
        inflation, rate = (y.sel(variable=each).median(["chain", "draw"]) for each in SHOWN[1:])
        falls = [(average(y, "gdp", 4 * year - 3, 4 * year) < 0).mean() for year in years]
        ours = {
            "highest inflation": f"{inflation.max():.1f}",
            "lowest rate": f"{rate.min():.1f}",
            "highest rate": f"{rate.max():.1f}",
            f"negative growth in year {' or '.join(map(str, years))}": f"{np.mean(falls):.0%}",
        }
        for (what, value), theirs in zip(ours.items(), paper, strict=True):
            out.quote(f"{name}: {what}", theirs, value)


def main(draws, gibbs_draws, output, feedback):
    out, post = exhibits.Exhibits(output), identified(draws)
    print(sv.summary(post))
    forecasts = scenarios(post, **gibbs_options(feedback, gibbs_draws))

    def fans(*names):
        return sv.plot_forecast({k: forecasts[k] for k in names}, variable=SHOWN, labels=LABELS)

    out.figure(1, fans("Conditional forecast", "Odyssean"))
    out.figure(2, figure_2(post))
    dovish = {name: forecasts[name] for name in ("Conditional forecast", "Odyssean", "Delphic")}
    out.figure(3, *(sv.plot_implied_shocks({k: v}, labels=LABELS) for k, v in dovish.items()))
    out.figure(4, fans("Delphic"))
    out.figure(6, fans("Price-level target"))
    surprises, explained, correlation = figure_g1()
    out.figure("G1", surprises)
    out.figure("G2", sv.plot_irf(post, 20, variable=SHOWN, shock=POLICY, band="hdi", labels=LABELS))
    out.figure("J1", fans("Odyssean, no uncertainty", "Odyssean", "Odyssean, with uncertainty"))
    out.figure("J2", fans("Price-level target, unanticipated"))

    signs = pd.Series(GUIDANCE, name="sign").rename_axis("quarter").to_frame()
    shocks = sv.shocks(post).sel(shock="anticipated").median(["chain", "draw"]).to_series()
    signs["median shock"] = shocks[pd.PeriodIndex(signs.index, freq="Q").to_timestamp()].values
    out.table(1, "Anticipated policy shocks at the FOMC's statements", signs, 2)
    ours = table_2({name: forecasts[name] for name in TABLE_2})
    paper = pd.DataFrame(TABLE_2.values(), ours.index, ours.columns)
    both = pd.concat({"paper": paper, "pmsvar": ours}, names=["source"]).swaplevel()
    out.table(2, "Risks of the scenarios", both.loc[list(TABLE_2)], 3)

    for name, shifts in directions({"Unconditional": forecasts["Unconditional"]} | dovish).items():
        if name in dovish:
            paper = "higher" if name == "Odyssean" else "lower"
            out.quote(f"{name}: two-year averages less the unconditional", paper, shifts)
    quote_price_level(out, forecasts)
    out.quote("Revisions: share of their first component", "strong", f"{explained:.0%}")
    out.quote("Its correlation with their mean", "near one", f"{correlation:.4f}")
    for with_surprise, paper in [(False, "not invertible"), (True, "invertible")]:
        shares = recoverable_news(with_surprise)["recoverable"].to_series().round(2).to_dict()
        out.quote(
            f"Shocks recovered {'with' if with_surprise else 'without'} surprise", paper, shares
        )
    out.close()


def parser(description, script):
    found = exhibits.parser(description, script)
    found.add_argument("--draws", type=int, default=400, help="effective draws of the model")
    found.add_argument("--gibbs-draws", type=int, default=1024, help="draws of each scenario")
    found.add_argument(
        "--feedback",
        action=argparse.BooleanOptionalAction,
        default=True,
        help="let scenarios update the parameters, as in Algorithm 1",
    )
    return found


if __name__ == "__main__":
    main(**vars(parser(__doc__, __file__).parse_args()))
