"""Monetary policy and the Volcker reform: Antolín-Díaz and Rubio-Ramírez (2018), Section 6."""

import argparse
from pathlib import Path

import pmsvar as sv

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
LABELS = {
    "monetary": "Monetary policy",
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
    return sv.plot_irf(posts, horizon=60, labels=LABELS, **scale)


def report(name, post):
    shock = sv.bands(sv.shocks(post, start="1979-10", end="1979-10"), 0.95).squeeze()
    parts = sv.historical_decomposition(post, "1979-10", "1979-10")
    effect = sv.bands(100 * parts.sel(variable="fed_funds", shock="monetary")).squeeze()
    falls = (sv.irf(post, 60).sel(variable="gdp", horizon=24) < 0).mean()
    print(
        f"\n{name}\n"
        f"  October 1979 shock, 95% band: {shock.lower:.1f} to {shock.upper:.1f} s.d.\n"
        f"  Its effect on the funds rate, 68% band: {effect.lower:.0f} to {effect.upper:.0f} bp\n"
        f"  Probability that GDP is lower after two years: {falls:.0%}"
    )


def main(draws, output):
    output.mkdir(parents=True, exist_ok=True)
    fit = reduced_form()
    signs = sv.identify(fit, UHLIG, draws=5 * draws, random_seed=1)
    narrative = sv.identify(fit, UHLIG + VOLCKER, draws=draws, random_seed=1)
    print(sv.summary(narrative))
    print("\nProbability of each narrative restriction under signs alone")
    print(sv.audit(signs, VOLCKER).probability.round(3).to_string(header=False))
    print(f"Both, in their type A form: {sv.audit(signs, TYPE_A).probability.iloc[-1]:.3f}")
    report("Signs alone", signs)
    report("With October 1979", narrative)
    sv.save(narrative, output / "volcker.nc")

    both = {"signs alone": signs, "with October 1979": narrative}
    responses(both).savefig(output / "volcker_responses.png")
    figure = sv.plot_shock_distribution(both, "monetary", "1979-10", labels=LABELS)
    figure.savefig(output / "volcker_shock.png")
    figure = sv.plot_counterfactual(
        both, "unidentified", "1979-10", "1980-12", variable="fed_funds", labels=LABELS
    )
    figure.savefig(output / "volcker_counterfactual.png")

    for name, stem, extra, size in [
        ("with October 1979, type A", "type_a", TYPE_A, draws),
        ("with eight events", "eight_events", EIGHT_EVENTS, max(draws // 4, 1)),
    ]:
        post = sv.identify(fit, UHLIG + extra, draws=size, random_seed=1)
        report(name[0].upper() + name[1:], post)
        responses({"signs alone": signs, name: post}).savefig(output / f"volcker_{stem}.png")
    sv.plot_shocks(post, labels=LABELS).savefig(output / "volcker_eight_events_shocks.png")
    print(f"\nThe figures and the result, volcker.nc, are in {output}/")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=2000, help="effective narrative draws")
    parser.add_argument("--output", type=Path, default=Path("output"), help="folder for results")
    main(**vars(parser.parse_args()))
