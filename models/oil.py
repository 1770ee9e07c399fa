"""Demand and supply in the oil market: Antolín-Díaz and Rubio-Ramírez (2018), Section 5."""

import argparse
from pathlib import Path

import pandas as pd

import pmsvar as sv

PRODUCTION, ACTIVITY, PRICE = "oil_production_growth", "real_activity", "real_oil_price"
BASELINE = [
    sv.Sign("supply", [PRODUCTION, ACTIVITY], "-"),
    sv.Sign("supply", PRICE, "+"),
    sv.Sign("aggregate_demand", [PRODUCTION, ACTIVITY, PRICE], "+"),
    sv.Sign("oil_demand", [PRODUCTION, PRICE], "+"),
    sv.Sign("oil_demand", ACTIVITY, "-"),
    sv.Elasticity("aggregate_demand", PRODUCTION, PRICE, upper=0.0258),
    sv.Elasticity("oil_demand", PRODUCTION, PRICE, upper=0.0258),
]
EPISODES = {
    "Iranian revolution": ["1978-12", "1979-01"],
    "Iran-Iraq war": ["1980-09", "1980-10"],
    "Gulf war": ["1990-08"],
    "Venezuela unrest": ["2002-12"],
    "Iraq war": ["2003-03"],
    "Libyan civil war": ["2011-02"],
}
LABELS = {
    "supply": "Oil supply",
    "aggregate_demand": "Aggregate demand",
    "oil_demand": "Oil-specific demand",
    PRODUCTION: "Oil production",
    ACTIVITY: "Economic activity",
    PRICE: "Real oil price",
}


def contribution(shock, variable, episode, role):
    first, last = EPISODES[episode][0], EPISODES[episode][-1]
    return sv.Contribution(shock, variable, first, role, end=None if last == first else last)


# Table 1's supply shock lowers production, so the paper's "negative" shock is positive here.
NARRATIVE = {
    "Restriction 1": {name: sv.ShockSign("supply", days, "+") for name, days in EPISODES.items()},
    "Restriction 2": {
        name: contribution("supply", PRODUCTION, name, "most_important") for name in EPISODES
    },
    "Restriction 3": {
        name: contribution("aggregate_demand", PRICE, name, "least_important")
        for name in ["Iran-Iraq war", "Gulf war"]
    },
}
ALL_EPISODES = [each for column in NARRATIVE.values() for each in column.values()]
GULF_TYPE_A = [NARRATIVE["Restriction 3"]["Gulf war"]]
GULF_TYPE_B = [contribution("aggregate_demand", PRICE, "Gulf war", "negligible")]


def reduced_form():
    return sv.sample(sv.var_model(sv.datasets.load("oil"), lags=24), random_seed=1)


def violations(baseline):
    """Compute Table 2: the share of baseline draws that violate each restriction."""
    columns = {name: [column] for name, column in NARRATIVE.items()}
    columns["Any"] = list(NARRATIVE.values())
    rows = {name: [name] for name in EPISODES} | {"Any": list(EPISODES)}
    table = pd.DataFrame(index=list(rows), columns=list(columns), dtype=float)
    for row, episodes in rows.items():
        for column, groups in columns.items():
            if cell := [group[name] for group in groups for name in episodes if name in group]:
                table.loc[row, column] = 1 - sv.audit(baseline, cell).probability["all"]
    return table


def main(draws, output):
    output.mkdir(parents=True, exist_ok=True)
    fit = reduced_form()
    baseline = sv.identify(fit, BASELINE, draws=10 * draws, random_seed=1)
    print("Table 2: probability of violating the narrative restrictions")
    print(violations(baseline).to_string(float_format="{:.1%}".format, na_rep="-"), end="\n\n")

    narrative = sv.identify(fit, BASELINE + ALL_EPISODES, draws=draws, random_seed=1)
    print(sv.summary(narrative))
    sv.save(narrative, output / "oil.nc")
    both = {"baseline": baseline, "with restrictions 1-3": narrative}
    style = {"horizon": 18, "cumulative": PRODUCTION, "labels": LABELS}
    sv.plot_irf(both, **style).savefig(output / "oil_responses.png")
    sv.plot_fevd(both, 120, labels=LABELS).savefig(output / "oil_variance_shares.png")
    for start, end in [("1990-08", "1990-11"), ("2004-01", "2008-06"), ("2014-07", "2015-12")]:
        figure = sv.plot_historical_decomposition(both, start, end, variable=PRICE, labels=LABELS)
        figure.savefig(output / f"oil_decomposition_{start[:4]}.png")

    for kind, extra in [("A", GULF_TYPE_A), ("B", GULF_TYPE_B)]:
        post = sv.identify(fit, BASELINE + extra, draws=draws, random_seed=1)
        figure = sv.plot_irf(
            {"baseline": baseline, f"with the Gulf war, type {kind}": post}, **style
        )
        figure.savefig(output / f"oil_gulf_type_{kind.lower()}.png")
    print(f"\nThe figures and the result, oil.nc, are in {output}/")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=1000, help="effective narrative draws")
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder for results")
    main(**vars(parser.parse_args()))
