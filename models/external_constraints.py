"""Monetary shocks through external variable constraints: Fusari (2022).

It covers all but the robust bounds of Section 6, which are in external_bounds.py.
"""

import gzip
import re
from pathlib import Path

import numpy as np
import pandas as pd

import pmsvar as sv

if __package__:
    from . import exhibits
else:  # run as a file
    import exhibits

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
RISING = sv.Sign("monetary", "fed_funds", "+")
POSITIVE_SIGMA = sv.EquationSign("monetary", "fed_funds", "+")
# The paper's Algorithm 3 misprints the sign on prices; its restriction TR2 is right.
TR = [
    RISING,
    POSITIVE_SIGMA,
    sv.Coefficient("monetary", "fed_funds", ["gdp", "deflator"], "+"),
    sv.Coefficient("monetary", "fed_funds", ["total_reserves", "nonborrowed_reserves"], 0),
]
LABELS = {name: f"{name.replace('_', ' ').capitalize()} (%)" for name in DATA}
LABELS |= {"monetary": "Monetary policy", "gdp": "Real GDP (%)", "fed_funds": "Funds rate (points)"}
CREDIT_LABELS = {
    "monetary": "Monetary policy",
    "industrial_production": "Industrial production (%)",
    "cpi": "Consumer prices (%)",
    "fed_funds": "Funds rate (points)",
    "commodity_prices": "Producer prices of commodities (%)",
    "unemployment": "Unemployment (points)",
    "bond_premium": "Excess bond premium (points)",
}
CREDIT_SR = [SR[0], sv.Sign("monetary", ["cpi", "commodity_prices"], "-", horizons=range(6))]
SPAN = slice("1990-01", "2007-11")


def reduced_form():
    return sv.sample(sv.var_model(DATA, lags=12, constant=False), random_seed=1)


def credit_data():
    """Stand in for the data of Miranda-Agrippino and Ricco (2021); see models/data/README.md."""
    table = sv.read_table(Path(__file__).parent / "data" / "us_credit.csv")
    table[["industrial_production", "cpi", "commodity_prices"]] *= 100
    table = table.join(sv.datasets.load("us_monthly")[["fed_funds", "unemployment"]])
    return table[list(CREDIT_LABELS)[1:]]


def read_share_prices(file):
    """Give 100 times the log of a price index's monthly means, from a table or gretl's nysewk."""
    if file.name == "nysewk.gdt":
        content = file.read_bytes()
        text = (gzip.decompress(content) if content[:2] == b"\x1f\x8b" else content).decode()
        closes = np.array(re.findall(r"<obs[^>]*>\s*([\d.]+)", text), float)
        table = pd.DataFrame(closes, pd.period_range("1966-01-05", periods=len(closes), freq="7D"))
    else:
        table = sv.read_table(file)
    dates = table.index
    dates = dates.to_timestamp() if isinstance(dates, pd.PeriodIndex) else dates
    if (
        table.shape[1] != 1
        or not isinstance(dates, pd.DatetimeIndex)
        or not table.min().gt(0).all()
    ):
        raise ValueError(f"{file} must have a column of dates and one of prices, all positive.")
    means = table.iloc[:, 0].set_axis(dates).resample("MS").mean().to_period("M")
    if means.loc[means.first_valid_index() : means.last_valid_index()].isna().any():
        raise ValueError(f"{file} skips months. Give monthly, weekly or daily prices.")
    return 100 * np.log(means.dropna()).rename("share_prices")


def surprises(name):
    return sv.datasets.load("fomc_surprises_monthly")[name][SPAN]


def predictors(inflation="cpi"):
    """Name the regressors of equation (12)."""
    steps = [f"{name}_{step}" for name in ("gdp", inflation) for step in ("m1", 0, 1, 2, 3)]
    return [*steps, "unemp_0"]


def greenbook(inflation="cpi", by="base_quarter"):
    """Give constraint ER2, with a forecast for every month."""
    table = sv.monthly_forecasts(sv.datasets.load("greenbook"), by=by)
    return sv.Unpredictable("monetary", table[predictors(inflation)][SPAN])


def greenbook_by_meeting(dated_by="greenbook_date"):
    """Give ER2 as in Appendix A.1: each forecast once, in its own month or its meeting's ("date").

    The paper does not say which. The forecast's own month is the one that gives its pass rate.
    """
    table = sv.datasets.load("greenbook").reset_index().set_index(dated_by).sort_index()
    return sv.Unpredictable("monetary", table[predictors()][SPAN])


def correlated(quantile):
    return sv.Correlated("monetary", surprises("ff4"), quantile=quantile)


def candidates(fit, signs, draws):
    """Draw the paper's set of candidates; also give ER1 at three percentiles of that set."""
    post, ff4 = sv.identify(fit, signs, draws=draws, random_seed=1), surprises("ff4")
    shocks = sv.shocks(post, start=ff4.index[0], end=ff4.index[-1], extend_inferencedata=False)
    shocks = shocks.values.reshape(-1, len(ff4))
    values = shocks @ (ff4 - ff4.mean()).to_numpy() / (len(ff4) * ff4.std(ddof=0) * shocks.std(1))
    return post, {p: sv.Correlated("monetary", ff4, np.percentile(values, p)) for p in (75, 90, 99)}


def share(post, restrictions):
    return sv.audit(post, restrictions).probability["all"]


def narrative_table(post):
    rows = {
        name: sv.audit(post, each)[:-1].set_index("date").probability for name, each in NR.items()
    }
    return 100 * pd.DataFrame(rows).T[list(EVENTS)].rename_axis(index="restriction", columns=None)


def policy_rule(post):
    rule = sv.structural_equation(post, "monetary", "fed_funds").contemporaneous
    table = sv.bands(rule).to_dataframe()[["median", "lower", "upper"]]
    return table.T.rename_axis(index="68% interval", columns=None)


def shares(posts, rows):
    table = {
        name: sv.audit(post, list(rows.values())).probability[:-1].values
        for name, post in posts.items()
    }
    return 100 * pd.DataFrame(table, list(rows))


def responses(posts, labels=LABELS):
    return sv.plot_irf(posts, 60, scale_to=("fed_funds", 0.25), labels=labels)


def projections(post, data):
    """Estimate equations (16) and (A.2), whose bands leave out the regressions' sampling error."""
    return sv.shock_projection(post, data, horizons=range(49), lags=2, shock_lags=5)


def response(post, variable):
    options = {"scale_to": ("fed_funds", 0.25), "extend_inferencedata": False}
    return sv.irf(post, 60, variable=variable, **options)


def describe(paths):
    """Word a response by its 68% band, as the paper's text does."""
    band = sv.bands(paths).squeeze()
    at, trough = band.sel(horizon=24), band["median"].idxmin().item()
    return (
        f"{at['median']:.2f} ({at.lower:.2f} to {at.upper:.2f}) at 24; least at {trough:.0f}; "
        f"negative: {exhibits.spans(band.upper < 0)}; positive: {exhibits.spans(band.lower > 0)}"
    )


def constrained_posteriors(out, fit, draws):
    """Impose each combination of external constraints, and count the candidates that pass it."""
    ER2, by_meeting = greenbook(), greenbook_by_meeting()
    pool, ER1 = candidates(fit, SR, 50 * draws)
    for percentile, paper in {75: "0.09", 90: "0.13", 99: "0.21"}.items():
        out.quote(f"Correlation, {percentile}th percentile", paper, f"{ER1[percentile].above:.3f}")
    posts = {}
    for name, paper, constraints in [
        ("SR+ER, 75th percentile", "5,171", [ER1[75], ER2]),
        ("SR+ER, 90th percentile", "2,166", [ER1[90], ER2]),
        ("SR+ER", "227", [ER1[99], ER2]),
        ("SR+ER by meeting", "429", [ER1[99], by_meeting]),
        ("SR+ER2", "27,508", [ER2]),
        ("SR+ER1", "1,000", [ER1[99]]),
        ("SR+ER1, predictable", "773", [ER1[99], sv.Predictable("monetary", ER2.frame)]),
    ]:
        out.quote(f"Of 100,000 candidates: {name}", paper, f"{1e5 * share(pool, constraints):,.0f}")
        posts[name] = sv.identify(fit, SR + constraints, draws=draws, random_seed=1)
    del pool
    for dating, paper, test in [
        ("monthly", "22.7%", ER2),
        ("by the forecast's month", "42.9%", by_meeting),
        ("by the meeting's month", "42.9%", greenbook_by_meeting("date")),
    ]:
        out.quote(f"SR+ER1 passes ER2, {dating}", paper, f"{share(posts['SR+ER1'], test):.1%}")
    alone = candidates(fit, [RISING], 50 * draws)[1][99]
    out.quote("Correlation, 99th percentile without SR", "0.23", f"{alone.above:.3f}")
    return posts | {"ER": sv.identify(fit, [RISING, alone, ER2], draws=draws, random_seed=1)}


def other_model(out, draws):
    """Do Appendix A.4."""
    fit, ER2 = sv.sample(sv.var_model(credit_data(), lags=12), random_seed=1), greenbook()
    pool, ER1 = candidates(fit, CREDIT_SR, 50 * draws)
    out.quote("A.4: correlation, 99th percentile", "0.20", f"{ER1[99].above:.3f}")
    out.quote("A.4: of 100,000 candidates", "566", f"{1e5 * share(pool, [ER1[99], ER2]):,.0f}")
    del pool
    post = sv.identify(fit, [*CREDIT_SR, ER1[99], ER2], draws=draws, random_seed=1)
    out.figure("A6", responses(post, CREDIT_LABELS))
    out.quote("A.4: production", "falls", describe(response(post, "industrial_production")))
    out.quote("A.4: unemployment", "rises", describe(response(post, "unemployment")))


def tables(out, posts, without_sigma):
    title = "percent of shocks that agree with the narrative"
    out.table(1, title, narrative_table(posts["SR+ER"]))
    out.table(2, "the policy rule under SR", policy_rule(posts["SR"]), 2)
    out.table(3, "the policy rule under SR+ER", policy_rule(posts["SR+ER"]), 2)
    rivals = {name: posts[name] for name in ("SR", "SR+NR1+NR2", "TR1+TR2")}
    extra = {"TR1+TR2, sigma of either sign": without_sigma}
    tests = {
        "rejection": sv.Predictable("monetary", greenbook().frame),
        "acceptance": greenbook(),
        "acceptance, forecasts in their meeting's quarter": greenbook(by="meeting"),
        "the same with the deflator for the CPI": greenbook("defl", "meeting"),
    }
    out.table(4, "the Greenbook F test, percent", shares(rivals | extra, tests))
    above = {f"> {x}": sv.Correlated("monetary", surprises("ff4"), above=x) for x in (0, 0.2)}
    out.table(5, "correlation with FF4, percent", shares(rivals | extra, above))
    stocks = {
        f"{k} 0": sv.Correlated("monetary", surprises("sp500"), sign=s) for k, s in ("<-", ">+")
    }
    rivals["SR+ER"] = posts["SR+ER"]
    out.table(6, "correlation with stock surprises, percent", shares(rivals | extra, stocks))
    out.table("A1", "Table 1 by meeting", narrative_table(posts["SR+ER by meeting"]))
    out.table("A2", "Table 3 by meeting", policy_rule(posts["SR+ER by meeting"]), 2)


def main(draws, output, share_prices=None):
    stocks = None if share_prices is None else read_share_prices(share_prices)
    out, fit = exhibits.Exhibits(output), reduced_form()
    posts = constrained_posteriors(out, fit, draws)
    lists = {"SR": SR, "SR+NR1+NR2": SR + NR["NR1"] + NR["NR2"], "TR1+TR2": TR}
    for name, each in lists.items():
        posts[name] = sv.identify(fit, each, draws=5 * draws, random_seed=1)
    free = [each for each in TR if each != POSITIVE_SIGMA]
    tables(out, posts, sv.identify(fit, free, draws=5 * draws, random_seed=1))

    for number, name, other in [
        (1, "SR+ER, 75th percentile", "SR"),
        (2, "SR+ER, 90th percentile", "SR"),
        (3, "SR+ER", "SR"),
        ("A1", "SR+ER by meeting", "SR"),
        ("A2", "ER", "SR"),
        ("A3", "SR+ER2", "SR"),
        ("A4", "SR+ER1", "SR"),
        ("A5", "SR+ER1, predictable", "SR"),
        ("A7", "SR+ER", "SR+NR1+NR2"),
        ("A8", "SR+ER", "TR1+TR2"),
    ]:
        out.figure(number, responses({name: posts[name], other: posts[other]}))
    for name, post in posts.items():
        out.quote(f"GDP: {name}", "", describe(response(post, "gdp")))
    found, labels = projections(posts["SR+ER"], DATA), LABELS | {"monetary": "monetary"}
    out.figure("A9", sv.plot_shock_projection(found, labels=labels))
    out.quote("GDP: projected", "", describe(found["posterior"].theta.sel(series="gdp")))
    other_model(out, draws)
    if stocks is None:
        print("\nFigure 4 is left out: it needs an index of share prices, from --share-prices.")
    else:
        found, labels = projections(posts["SR+ER"], stocks), {"share_prices": "Share prices (%)"}
        out.figure(4, sv.plot_shock_projection(found, labels=labels))
        out.quote("Share prices", "fall", describe(found["posterior"].theta))
    out.close()


if __name__ == "__main__":
    parser = exhibits.parser(__doc__, __file__)
    parser.add_argument("--draws", type=int, default=2000, help="effective draws under ER")
    parser.add_argument(
        "--share-prices",
        type=Path,
        help="for Figure 4: a CSV of dates and prices, such as the OECD's index (SPASTT01USM661N "
        "in FRED), or nysewk.gdt from gretl's data",
    )
    main(**vars(parser.parse_args()))
