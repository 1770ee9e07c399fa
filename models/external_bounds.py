"""Output's response under any prior on the rotation: Section 6 of Fusari (2022)."""

import pmsvar as sv

if __package__:
    from . import exhibits
    from . import external_constraints as paper
else:  # run as a file
    import exhibits
    import external_constraints as paper

TARGET = {"shock": "monetary", "variable": "gdp", "horizon": 60, "random_seed": 1}


def quote_region(out, name, claim, bounds):
    region = bounds["estimates"]["equal_tailed"]
    lower, upper = region.sel(horizon=24).values
    errors = bounds["estimates"]["mcse_equal_tailed"].sel(horizon=24)
    ours = f"{lower:.2f} to {upper:.2f} (error {errors.max():.3f})"
    out.quote(f"{name}: robust 68% region at 24 months", "", ours)
    months = exhibits.spans(region.values[:, 1] < 0)
    out.quote(f"{name}: months at which it is below zero", claim, months)
    nonempty = bounds["posterior"].attrs["nonempty_share"]
    out.quote(f"{name}: identified sets that are not empty", "", f"{nonempty:.0%}")


def main(draws, output):
    out, fit = exhibits.Exhibits(output), paper.reduced_form()
    ER1 = paper.candidates(fit, paper.SR, 100 * draws)[1][99]
    posts, sets = {}, {}
    for number, name, claim, restrictions in [
        (None, "SR", "none", paper.SR),
        (5, "SR+ER", "some", [*paper.SR, ER1, paper.greenbook()]),
        (6, "SR+NR1+NR2", "none", paper.SR + paper.NR["NR1"] + paper.NR["NR2"]),
        (7, "TR1+TR2", "ambiguous", paper.TR),
    ]:
        posts[name] = sv.identify(fit, restrictions, draws=2 * draws, random_seed=1)
        sets[name] = sv.robust_bounds(fit, restrictions, draws=draws, **TARGET)
        quote_region(out, name, claim, sets[name])
        if number:
            pairs = ({key: each[key] for key in (name, "SR")} for each in (sets, posts))
            figure = sv.plot_robust_bounds(*pairs, region="equal_tailed", labels=paper.LABELS)
            out.figure(number, figure)
    # Algorithm 3 lists no restriction on sigma.
    free = [each for each in paper.TR if each != paper.POSITIVE_SIGMA]
    bounds = sv.robust_bounds(fit, free, draws=draws, **TARGET)
    quote_region(out, "TR1+TR2, sigma of either sign", "ambiguous", bounds)
    out.close()


if __name__ == "__main__":
    parser = exhibits.parser(__doc__, __file__)
    parser.add_argument("--draws", type=int, default=1000, help="identified sets for each scheme")
    main(**vars(parser.parse_args()))
