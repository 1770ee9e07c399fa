"""Monetary shocks through external variable constraints: Fusari (2022)."""

import argparse
from pathlib import Path

import pandas as pd

import pmsvar as sv

DATA = sv.datasets.load("us_monetary")
DATA[DATA.columns.drop("fed_funds")] *= 100
FALLING = ["deflator", "commodity_prices", "nonborrowed_reserves"]
SR = [
    sv.Sign("monetary", "fed_funds", "+", horizons=range(6)),
    sv.Sign("monetary", FALLING, "-", horizons=range(6)),
]
EVENTS = {"1974-04": "+", "1979-10": "+", "1988-12": "+", "1990-12": "-"}
EVENTS |= {"1994-02": "+", "1998-10": "-", "2001-04": "-", "2002-11": "-"}
NR = {
    "NR1": [sv.ShockSign("monetary", "1979-10", "+")],
    "NR2": [sv.Contribution("monetary", "fed_funds", "1979-10", "overwhelming")],
    "NR3": [sv.ShockSign("monetary", date, sign) for date, sign in EVENTS.items()],
    "NR4": [sv.Contribution("monetary", "fed_funds", list(EVENTS), "most_important")],
}
# The paper's Algorithm 3 misprints the sign on prices; its restriction TR2 is right.
TR = [
    sv.Sign("monetary", "fed_funds", "+"),
    sv.Coefficient("monetary", "fed_funds", ["gdp", "deflator"], "+"),
    sv.Coefficient("monetary", "fed_funds", ["total_reserves", "nonborrowed_reserves"], 0),
]
LABELS = {name: f"{name.replace('_', ' ').capitalize()} (%)" for name in DATA}
LABELS |= {"monetary": "Monetary policy", "gdp": "Real GDP (%)", "fed_funds": "Funds rate (points)"}
SPAN = slice("1990-01", "2007-11")


def reduced_form():
    return sv.sample(sv.var_model(DATA, lags=12, constant=False), random_seed=1)


def surprises(name):
    return sv.datasets.load("fomc_surprises_monthly")[name][SPAN]


def greenbook(inflation="cpi", by="base_quarter"):
    """Give constraint ER2; with ``by=None``, at the months of the meetings only."""
    table = sv.datasets.load("greenbook")
    steps = [f"{name}_{step}" for name in ("gdp", inflation) for step in ("m1", 0, 1, 2, 3)]
    table = table if by is None else sv.monthly_forecasts(table, by=by)
    return sv.Unpredictable("monetary", table[[*steps, "unemp_0"]][SPAN])


def correlated(quantile):
    return sv.Correlated("monetary", surprises("ff4"), quantile=quantile)


def narrative_table(post):
    rows = {
        name: sv.audit(post, each)[:-1].set_index("date").probability for name, each in NR.items()
    }
    return pd.DataFrame(rows).T[list(EVENTS)]


def policy_rule(post):
    rule = sv.structural_equation(post, "monetary", "fed_funds").contemporaneous
    return sv.bands(rule).to_dataframe()[["lower", "median", "upper"]].T


def shares(posts, rows):
    table = {
        name: sv.audit(post, list(rows.values())).probability[:-1].values
        for name, post in posts.items()
    }
    return pd.DataFrame(table, list(rows))


def show(title, table, style="{:.1%}"):
    print(f"\n{title}\n{table.to_string(float_format=style.format, na_rep='-')}")


def main(draws, bounds, output):
    output.mkdir(parents=True, exist_ok=True)
    fit, monthly = reduced_form(), greenbook()
    lists = {"SR": SR, "SR+NR1+NR2": SR + NR["NR1"] + NR["NR2"], "TR1+TR2": TR}
    posts = {
        name: sv.identify(fit, each, draws=20 * draws, random_seed=1)
        for name, each in lists.items()
    }
    alternatives, style = dict(posts), {"scale_to": ("fed_funds", 0.25), "labels": LABELS}

    for figure, name, extra in [
        ("1", "SR+ER, 75th", [monthly, correlated(0.75)]),
        ("2", "SR+ER, 90th", [monthly, correlated(0.90)]),
        ("A1", "SR+ER by meeting", [greenbook(by=None), correlated(0.99)]),
        ("3", "SR+ER", [monthly, correlated(0.99)]),
    ]:
        lists[name] = SR + extra
        posts[name] = post = sv.identify(fit, lists[name], draws=draws, random_seed=1)
        print("Threshold:", sv.summary(post).facts["Thresholds"])
        drawn = sv.plot_irf({name: post, "SR": posts["SR"]}, 60, **style)
        drawn.savefig(output / f"external_figure_{figure}.png")

    show("Table 1: narrative consistency under SR+ER", narrative_table(posts["SR+ER"]))
    show("Table 2: the policy equation under SR", policy_rule(posts["SR"]), "{:.2f}")
    show("Table 3: the policy equation under SR+ER", policy_rule(posts["SR+ER"]), "{:.2f}")
    tests = {"accepted": monthly, "by the meeting's quarter": greenbook(by="meeting")}
    tests["the same with the deflator"] = greenbook("defl", "meeting")
    show("Table 4: the Greenbook F test", shares(alternatives, tests))
    above = {f"> {x}": sv.Correlated("monetary", surprises("ff4"), above=x) for x in (0, 0.2)}
    show("Table 5: correlation with FF4", shares(alternatives, above))
    stocks = {
        f"{k} 0": sv.Correlated("monetary", surprises("sp500"), sign=s) for k, s in ("<-", ">+")
    }
    show(
        "Table 6: correlation with stock surprises", shares(alternatives | {"SR+ER": post}, stocks)
    )
    show("Table A.1: Table 1 by meeting", narrative_table(posts["SR+ER by meeting"]))
    show("Table A.2: Table 3 by meeting", policy_rule(posts["SR+ER by meeting"]), "{:.2f}")

    target = {"shock": "monetary", "variable": "gdp", "horizon": 60, "random_seed": 1}
    sets = {"SR": sv.robust_bounds(fit, SR, draws=10 * bounds, **target)}
    for figure, name in {5: "SR+ER", 6: "SR+NR1+NR2", 7: "TR1+TR2"}.items():
        size = 10 * bounds if name == "TR1+TR2" else bounds
        sets[name] = sv.robust_bounds(fit, lists[name], draws=size, **target)
        pairs = ({key: each[key] for key in (name, "SR")} for each in (sets, posts))
        drawn = sv.plot_robust_bounds(*pairs, region="equal_tailed", labels=LABELS)
        drawn.savefig(output / f"external_figure_{figure}.png")
    at_two_years = {
        k: v["estimates"]["equal_tailed"].sel(horizon=24).to_series() for k, v in sets.items()
    }
    show("Robust 68% region for GDP after two years", pd.DataFrame(at_two_years), "{:.2f}")
    print(f"\nThe figures are in {output}/")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=1000, help="effective draws under ER")
    parser.add_argument("--bounds", type=int, default=100, help="identified sets to optimise over")
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder for figures")
    main(**vars(parser.parse_args()))
