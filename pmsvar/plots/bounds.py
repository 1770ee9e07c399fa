"""The figure of robust bounds."""

from typing import Any

from matplotlib.figure import Figure

from pmsvar.analysis.responses import irf
from pmsvar.checks.arguments import position
from pmsvar.identification.bounds.summary import robust_summary
from pmsvar.plots import canvas
from pmsvar.plots.parameters import Labels, Posteriors, Size, document
from pmsvar.results.bridge import InferenceData
from pmsvar.results.naming import by_name


@document
def plot_robust_bounds(
    bounds: Posteriors,
    posts: Posteriors | None = None,
    *,
    prob: float = 0.68,
    region: str = "credible",
    labels: Labels = None,
    figsize: Size = None,
) -> Figure:
    """Plot a robust region and the set of posterior means, beside the band of a single prior.

    Parameters
    ----------
    bounds : InferenceData or dict
        A result of `robust_bounds`, or several to overlay, keyed by their legend entries.
    posts : InferenceData or dict, optional
        Results of `identify`, under the same keys, for a second panel on the same scale.
    prob : float, default 0.68
        The probability of the regions and bands.
    region : {"credible", "equal_tailed"}, default "credible"
        The robust region, as in `robust_summary`.
    {labels, figsize}

    Returns
    -------
    matplotlib.figure.Figure
        The two lines within each robust region enclose the set of posterior means.
    """
    position(region, ("credible", "equal_tailed"), "region")
    named: dict[str, InferenceData] = by_name(bounds, canvas.MEDIAN)
    summaries = {name: robust_summary(each, prob) for name, each in named.items()}
    singles = {} if posts is None else by_name(posts, canvas.MEDIAN)
    if singles and set(singles) != set(named):
        raise ValueError("Give posts the same keys as bounds.")
    targets = [
        (each["posterior"].attrs["variable"], each["posterior"]["shock"].item())
        for each in named.values()
    ]
    canvas.check_title_labels(labels, [name for target in targets for name in target])
    figure, axes = canvas.panels(1, 1 + bool(singles), figsize, (4.2, 3.0))
    if singles:
        axes[0].sharey(axes[1])
    for k, (name, summary) in enumerate(summaries.items()):
        own, x = named[name]["posterior"], summary.horizon.values
        variable, shock = own.attrs["variable"], own["shock"].item()
        colour, dashes = canvas.colour(k), canvas.dashes(k)
        ends = summary[region].values.T
        area = axes[-1].fill_between(x, *ends, color=colour, alpha=0.22, linewidth=0)
        line, _ = axes[-1].plot(x, summary["means"], color=colour, linestyle=dashes)
        if name != canvas.MEDIAN:
            line.set_label(canvas.text(name))
        elif not singles:
            line.set_label("set of posterior means")
            area.set_label(f"{100 * prob:g}% robust region")
        if singles:
            options: dict[str, Any] = {
                "cumulative": bool(own.attrs["cumulative"]),
                "extend_inferencedata": False,
            }
            array = irf(singles[name], int(x[-1]), variable=variable, shock=shock, **options)
            canvas.draw_bands(axes[0], array[..., 0, 0], k, name, prob, "equal_tailed")
    for ax, title in zip(
        axes[::-1], ("any rotation prior", "uniform rotation prior"), strict=False
    ):
        canvas.zero_line(ax)
        canvas.x_axis(ax, x)
        canvas.set_title(ax, title)
        ax.set_xlabel("horizon")
    titles = (f"{canvas.text(s, labels)} shock: {canvas.text(v, labels)}" for v, s in targets)
    figure.suptitle("; ".join(dict.fromkeys(titles)))
    return canvas.add_legend(figure)
