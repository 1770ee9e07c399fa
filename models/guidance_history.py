"""Policy alternatives of 2004 and 2006: Antolín-Díaz, Petrella and Rubio-Ramírez (2021).

These are Figure 5 and Appendix H, without the lines from the Smets-Wouters and FRB/US models. Each
VAR is estimated on the data up to its date, though of a later vintage.
"""

import numpy as np

import pmsvar as sv

if __package__:
    from . import exhibits, forward_guidance
else:  # run as a file
    import exhibits
    import forward_guidance

POLICY, LABELS = forward_guidance.POLICY, forward_guidance.LABELS
QUARTERS = 19  # from 2006Q2 to 2010Q4
# Stylised: the paper says only that the baseline rises to 5% and then falls below 4.75%.
PATHS_2006 = {
    "Baseline": np.interp(range(QUARTERS), [0, 1, 6, 12], [4.9, 5.0, 5.0, 4.6]),
    "Lower near-term rate": np.full(QUARTERS, 4.75),
}
TARGET_2010 = sv.Path("inflation", {"2010Q4": 2.0})


def greenspan(draws, options):
    """Hold the rate of 2004Q4 for a year, with and without anticipated shocks."""
    post = forward_guidance.identified(draws, "2004Q4")
    hold = sv.Path("fed_funds", [float(post.observed_data.y.sel(variable="fed_funds")[-1])] * 4)
    return {
        name: sv.forecast(post, 12, conditions=hold, driving=driving, **options)
        for name, driving in {"Unanticipated only": POLICY[0], "Both policy shocks": POLICY}.items()
    }


def bluebook(draws, options):
    """Follow the two paths of May 2006 by policy shocks, with inflation of 2% at the end."""
    post = forward_guidance.identified(draws, "2006Q1", ["unemployment"])
    conditions = {k: [sv.Path("fed_funds", path), TARGET_2010] for k, path in PATHS_2006.items()}
    return {
        name: sv.forecast(post, QUARTERS, conditions=own, driving=POLICY, **options)
        for name, own in conditions.items()
    }


def main(draws, gibbs_draws, output, feedback):
    out, options = exhibits.Exhibits(output), forward_guidance.gibbs_options(feedback, gibbs_draws)
    options |= {"uncertainty": "unconditional", "random_seed": 1}
    postponed, alternatives = greenspan(draws, options), bluebook(draws, options)
    out.figure(5, sv.plot_forecast(postponed, variable=forward_guidance.SHOWN, labels=LABELS))
    shown = ["unemployment", "inflation", "fed_funds"]
    labels = LABELS | {"unemployment": "Unemployment (%)"}
    out.figure("H1", sv.plot_forecast(alternatives, variable=shown, labels=labels))
    plausibility = sv.risk_table(postponed | alternatives)["plausibility"]
    for (name, ours), paper in zip(plausibility.items(), [0.8, 0.84, 0.8, 0.8], strict=True):
        out.quote(f"{name}: plausibility", paper, f"{ours:.2f}")
    for name, forecast in alternatives.items():
        path = forecast.predictions.y.sel(variable="inflation").median(["chain", "draw"])
        out.quote(f"{name}: mean of median inflation", "above 2", f"{path.mean():.1f}")
    out.close()


if __name__ == "__main__":
    main(**vars(forward_guidance.parser(__doc__, __file__).parse_args()))
