"""Monetary policy and the Volcker reform: Antolín-Díaz and Rubio-Ramírez (2018).

It covers Section 6 and Appendices B and C. Only Figure C.1 needs data that are downloaded.
"""

import pmsvar as sv

if __package__:
    from . import exhibits
else:  # run as a file
    import exhibits

FALLING = ["deflator", "commodity_prices", "nonborrowed_reserves"]
UHLIG = [
    sv.Sign("monetary", "fed_funds", "+", horizons=range(6)),
    sv.Sign("monetary", FALLING, "-", horizons=range(6)),
]
# Restrictions 4 and 5, and the weaker form of 5 in Appendix B.
TIGHTENING = sv.ShockSign("monetary", "1979-10", "+")
VOLCKER = [TIGHTENING, sv.Contribution("monetary", "fed_funds", "1979-10", "overwhelming")]
TYPE_A = [TIGHTENING, sv.Contribution("monetary", "fed_funds", "1979-10", "most_important")]
# Restrictions 6 and 7. The paper's "December 1998" is a misprint for 1988.
TIGHTENINGS = ["1974-04", "1979-10", "1988-12", "1994-02"]
EASINGS = ["1990-12", "1998-10", "2001-04", "2002-11"]
EIGHT_EVENTS = [
    sv.ShockSign("monetary", TIGHTENINGS, "+"),
    sv.ShockSign("monetary", EASINGS, "-"),
    sv.Contribution("monetary", "fed_funds", TIGHTENINGS + EASINGS, "most_important"),
]
ROMER_DATES = ["1968-12", "1974-04", "1978-08", "1979-10", "1988-12"]
BAND = "hdi"  # the paper calls its bands highest-density
LABELS = {
    "monetary": "Monetary policy",
    "unidentified": "non-monetary",
    "gdp": "Real GDP (%)",
    "deflator": "GDP deflator (%)",
    "commodity_prices": "Commodity prices (%)",
    "total_reserves": "Total reserves (%)",
    "nonborrowed_reserves": "Nonborrowed reserves (%)",
    "fed_funds": "Federal funds rate (points)",
}


def reduced_form():
    data = sv.datasets.load("us_monetary")
    data[data.columns.drop("fed_funds")] *= 100  # so that responses read in percent
    return sv.sample(sv.var_model(data, lags=12, constant=False), random_seed=1)


def responses(posts):
    scale = {"scale_to": ("fed_funds", 0.25), "scale_by": "median"}
    return sv.plot_irf(posts, horizon=60, band=BAND, labels=LABELS, **scale)


def october_1979(posts):
    """Draw the two panels of Figures 5 and B.1."""
    style = {"labels": LABELS, "figsize": (6.5, 3.4)}
    shock = sv.plot_shock_distribution(posts, "monetary", "1979-10", **style)
    shock.axes[0].set_title("(a) The monetary policy shock of October 1979", fontsize="medium")
    path = sv.plot_counterfactual(
        posts, "unidentified", "1979-10", "1980-12", variable="fed_funds", band=BAND, **style
    )
    path.suptitle("")
    path.axes[0].set_title("(b) The funds rate with only monetary shocks (%)", fontsize="medium")
    return shock, path


def chronology():
    """Draw Figure C.1, with later versions of the paper's two series of shocks."""
    residuals = sv.romer_romer(sv.datasets.load("romer_romer_2007"), incomplete="zero")
    surprises = sv.datasets.load("fomc_surprises").mp1["1990":"2007"]
    series = {
        "Federal funds rate (%)": sv.datasets.load("us_monetary").fed_funds,
        "Romer-Romer residuals (points)": residuals["instrument"]
        .monthly.to_series()
        .to_period("M"),
        "Federal funds surprises (points)": surprises.resample("MS").sum().to_period("M"),
    }
    added = [date for date in TIGHTENINGS + EASINGS if date not in ROMER_DATES]
    return exhibits.chronology(series, ROMER_DATES, added)


def output_falls(post):
    return f"{float((sv.irf(post, 24).sel(variable='gdp', horizon=24) < 0).mean()):.0%}"


def effect_on_the_rate(post):
    parts = sv.historical_decomposition(post, "1979-10", "1979-10")
    effect = sv.bands(100 * parts.sel(variable="fed_funds", shock="monetary")).squeeze()
    return f"68% in {effect.lower:.0f} to {effect.upper:.0f}"


def main(draws, output):
    out, fit = exhibits.Exhibits(output), reduced_form()

    def identify(narrative, size=draws, **options):
        return sv.identify(fit, UHLIG + narrative, draws=size, random_seed=1, **options)

    signs, volcker, type_a = identify([], 5 * draws), identify(VOLCKER), identify(TYPE_A)
    eight = identify(EIGHT_EVENTS, max(draws // 4, 1), method="mcmc")
    print(sv.summary(volcker))
    sv.save(volcker, out.folder / "volcker.nc")
    variables = sv.datasets.load("us_monetary").columns
    out.table(3, "signs at horizons 0 to 5", exhibits.sign_table(UHLIG, variables))

    for first, second, name, post in [
        (5, 6, "with October 1979", volcker),
        ("B1", "B2", "with October 1979, type A", type_a),
    ]:
        out.figure(first, *october_1979({"signs alone": signs, name: post}))
        out.figure(second, responses({"signs alone": signs, name: post}))
    out.figure("C2", responses({"signs alone": signs, "with eight events": eight}))
    try:
        out.figure("C1", chronology())
    except OSError as error:
        print(f"\nFigure C.1 is left out. {error}")

    for what, paper, restrictions in [
        ("have a negative shock in 1979-10", "11%", sv.ShockSign("monetary", "1979-10", "-")),
        ("pass restrictions 4 and 5", "9.2%", VOLCKER),
        ("pass them in type A", "21.5%", TYPE_A),
    ]:
        share = sv.audit(signs, restrictions).probability["all"]
        out.quote(f"Sign draws that {what}", paper, f"{share:.1%}")
    shock = sv.bands(sv.shocks(volcker, start="1979-10", end="1979-10"), 0.95).squeeze()
    out.quote(
        "The shock of 1979-10, s.d.", "2 to 5", f"95% in {shock.lower:.1f} to {shock.upper:.1f}"
    )
    out.quote("Its effect on the funds rate, bp", "100 to 150", effect_on_the_rate(volcker))
    out.quote("The same in type A", "50 to 115", effect_on_the_rate(type_a))
    falls = "GDP is lower after two years"
    out.quote(f"{falls}: signs alone", "not necessarily", output_falls(signs))
    out.quote(f"{falls}: October 1979", "very probably", output_falls(volcker))
    out.quote(f"{falls}: type A", "almost identical", output_falls(type_a))
    out.quote(f"{falls}: eight events", "very similar", output_falls(eight))
    for date, sign in [("1988-12", "+"), ("1994-02", "+"), ("2001-04", "-")]:
        role = sv.Contribution("monetary", "fed_funds", date, "most_important")
        post = identify([sv.ShockSign("monetary", date, sign), role], max(draws // 2, 1))
        out.quote(f"{falls}: {date} alone", "similar", output_falls(post))
    out.close()


if __name__ == "__main__":
    parser = exhibits.parser(__doc__, __file__)
    parser.add_argument("--draws", type=int, default=4000, help="effective narrative draws")
    main(**vars(parser.parse_args()))
