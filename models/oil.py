"""Demand and supply in the oil market: Antolín-Díaz and Rubio-Ramírez (2018).

It covers Section 5 and Appendix A.
"""

import itertools

import pandas as pd

import pmsvar as sv

if __package__:
    from . import exhibits
else:  # run as a file
    import exhibits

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
DECOMPOSED = {
    "(a) The Gulf war": ("1990-08", "1990-11"),
    "(b) The rise of 2004 to 2008": ("2004-01", "2008-06"),
    "(c) The fall of 2014 to 2015": ("2014-07", "2015-12"),
}
LABELS = {
    "supply": "Oil supply",
    "aggregate_demand": "Aggregate demand",
    "oil_demand": "Oil-specific demand",
    PRODUCTION: "Oil production",
    ACTIVITY: "Economic activity",
    PRICE: "Real oil price",
}
STYLE = {"band": "hdi", "labels": LABELS}  # the paper calls its bands highest-density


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
# The paper does not say whether an episode of two months is one window or each month by itself.
IRAN = "Iranian revolution"
IRAN_BY_MONTH = sv.Contribution("supply", PRODUCTION, EPISODES[IRAN], "most_important")
BY_MONTH = NARRATIVE | {"Restriction 2": NARRATIVE["Restriction 2"] | {IRAN: IRAN_BY_MONTH}}
GULF_TYPE_A = [NARRATIVE["Restriction 3"]["Gulf war"]]
GULF_TYPE_B = [contribution("aggregate_demand", PRICE, "Gulf war", "negligible")]


def reduced_form():
    return sv.sample(sv.var_model(sv.datasets.load("oil"), lags=24), random_seed=1)


def violations(baseline, narrative=NARRATIVE):
    """Give the share of baseline draws that violate each restriction in each episode."""
    columns = {name: [column] for name, column in narrative.items()}
    columns["Any"] = list(narrative.values())
    rows = {name: [name] for name in EPISODES} | {"Any": list(EPISODES)}
    table = pd.DataFrame(index=list(rows), columns=list(columns), dtype=float)
    for row, episodes in rows.items():
        for column, groups in columns.items():
            if cell := [group[name] for group in groups for name in episodes if name in group]:
                table.loc[row, column] = 1 - sv.audit(baseline, cell).probability["all"]
    return table


def table_2(baseline):
    """Compute Table 2, with two rows wherever the reading of the Iranian revolution matters."""
    window, months = violations(baseline), violations(baseline, BY_MONTH)
    rows = {f"{IRAN}, as one window": window.loc[IRAN], f"{IRAN}, month by month": months.loc[IRAN]}
    rows |= dict(window.drop([IRAN, "Any"]).iterrows())
    rows |= {
        "Any, with that window": window.loc["Any"],
        "Any, with those months": months.loc["Any"],
    }
    return 100 * pd.DataFrame(rows).T.rename_axis("episode")


def chronology():
    data = sv.datasets.load("oil")
    series = {
        "Growth of oil production (% on the month)": data[PRODUCTION],
        "Real oil price (100 × log)": data[PRICE],
    }
    return exhibits.chronology(series, ["1973-10", *itertools.chain(*EPISODES.values())])


def responses(posts):
    return sv.plot_irf(posts, horizon=36, cumulative=PRODUCTION, **STYLE)


def decompositions(posts):
    for title, (start, end) in DECOMPOSED.items():
        figure = sv.plot_historical_decomposition(posts, start, end, variable=PRICE, **STYLE)
        figure.suptitle(title)
        yield figure


def variance_share(post, variable, shocks, horizon):
    shares = sv.fevd(post, horizon, variable=variable, shock=shocks, extend_inferencedata=False)
    return f"{float(shares.sel(horizon=horizon).sum('shock').median()):.0%}"


def main(draws, output):
    out, fit = exhibits.Exhibits(output), reduced_form()

    def identify(narrative, size=draws):
        return sv.identify(fit, BASELINE + narrative, draws=size, random_seed=1)

    signs = [each for each in BASELINE if isinstance(each, sv.Sign)]
    out.table(1, "signs on impact", exhibits.sign_table(signs, [PRODUCTION, ACTIVITY, PRICE]))
    out.figure(1, chronology())
    baseline = identify([], 10 * draws)
    out.table(2, "percent of baseline draws that violate a restriction", table_2(baseline))

    narrative = identify(ALL_EPISODES)
    print(f"\n{sv.summary(narrative)}")
    sv.save(narrative, out.folder / "oil.nc")
    both = {"baseline": baseline, "with restrictions 1 to 3": narrative}
    out.figure(2, responses(both))
    out.figure(3, sv.plot_fevd(both, 120, **STYLE))
    out.figure(4, *decompositions(both))
    gulf = {"A": identify(GULF_TYPE_A), "B": identify(GULF_TYPE_B)}
    for number, (kind, post) in enumerate(gulf.items(), 1):
        posts = {"baseline": baseline, f"with the Gulf war, type {kind}": post}
        out.figure(f"A{number}", responses(posts))

    by_month = [each for column in BY_MONTH.values() for each in column.values()]
    for what, paper, restrictions in [
        ("restrictions 1 to 3", "1.8%", ALL_EPISODES),
        ("them with Iran month by month", "1.8%", by_month),
        ("the Gulf war in type A", "7.5%", GULF_TYPE_A),
        ("the Gulf war in type B", "45%", GULF_TYPE_B),
    ]:
        share = sv.audit(baseline, restrictions).probability["all"]
        out.quote(f"Baseline draws that pass {what}", paper, f"{share:.1%}")
    price = "Price variance on impact from oil demand", (PRICE, ["oil_demand"], 0)
    demand = "Price variance on impact from aggregate demand", (PRICE, ["aggregate_demand"], 0)
    activity = "Activity variance at ten years from oil demand", (ACTIVITY, ["oil_demand"], 120)
    others = "The same from oil demand and supply", (ACTIVITY, ["oil_demand", "supply"], 120)
    months = identify(by_month)
    for (what, share), name, paper, post in [
        (price, "baseline", "", baseline),
        (demand, "baseline", "the largest", baseline),
        (price, "restrictions 1 to 3", "the bulk", narrative),
        (price, "Iran month by month", "the bulk", months),
        (price, "Gulf war, type A", "the bulk", gulf["A"]),
        (price, "Gulf war, type B", "", gulf["B"]),
        (activity, "baseline", "about 40%", baseline),
        (others, "restrictions 1 to 3", "over 10%", narrative),
        (others, "Iran month by month", "over 10%", months),
    ]:
        out.quote(f"{what}: {name}", paper, variance_share(post, *share))
    shares = sv.bands(sv.fevd(narrative, 120, variable=PRICE))["median"].squeeze().to_pandas()
    leads = (shares.idxmax(axis=1) == "aggregate_demand").idxmax()
    out.quote("Month from which aggregate demand leads the price variance", "after 36", leads)
    out.close()


if __name__ == "__main__":
    parser = exhibits.parser(__doc__, __file__)
    parser.add_argument("--draws", type=int, default=2000, help="effective narrative draws")
    main(**vars(parser.parse_args()))
