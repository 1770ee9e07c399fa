"""Figures of the structural shocks."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pmsvar.analysis.history import shocks
from pmsvar.analysis.parameters import Names
from pmsvar.checks.arguments import listed, position
from pmsvar.checks.faults import warn
from pmsvar.core.design import Design
from pmsvar.core.labels import SHOCK
from pmsvar.plots import canvas
from pmsvar.plots.comparison import Comparison
from pmsvar.plots.parameters import Labels, Posteriors, Probabilities, Size, document
from pmsvar.restrictions.plan import restrictions_of
from pmsvar.results.bridge import InferenceData


@document
def plot_shock_distribution(
    posts: Posteriors,
    shock: str,
    date: Any,
    *,
    bins: int = 40,
    labels: Labels = None,
    figsize: Size = None,
) -> Figure:
    """Plot the posterior of a shock at a date.

    Parameters
    ----------
    {posts}
    shock : str
        The shock.
    date : date or list of dates
        A panel is drawn for each.
    bins : int, default 40
        The number of bins, which all results share.
    {labels, figsize}

    Returns
    -------
    matplotlib.figure.Figure
        Histograms, scaled as densities.
    """
    compared = Comparison(posts, labels)
    for result in compared.results:
        position(shock, result.named, "shock")
    if not listed(date):
        raise ValueError("The list of dates is empty. Give at least one.")
    samples = {
        day: {
            name: array.sel(shock=shock).values.ravel()
            for name, array in compared.compute(shocks, start=day, end=day).items()
        }
        for day in listed(date)
    }
    figure, axes = canvas.panels(len(samples), 1, figsize)
    for ax, (day, own) in zip(axes, samples.items(), strict=True):
        edges = np.histogram_bin_edges(np.concatenate(list(own.values())), bins).tolist()
        for k, (name, values) in enumerate(own.items()):
            style: dict[str, Any] = {"color": canvas.colour(k), "label": canvas.text(name)}
            ax.hist(values, edges, density=True, histtype="stepfilled", alpha=0.45, **style)
        ax.axvline(0, color="0.3", linewidth=0.6)
        ax.margins(x=0.03)
        ax.set(xlabel="standard deviations", ylabel="density")
        canvas.set_title(ax, f"{canvas.text(shock, labels)} shock, {day}")
    return canvas.add_legend(figure)


@document
def plot_shocks(
    posts: Posteriors,
    start: Any = None,
    end: Any = None,
    *,
    shock: Names = None,
    events: Sequence[Any] | Mapping[Any, str] | None = None,
    prob: Probabilities = 0.68,
    band: str = "equal_tailed",
    labels: Labels = None,
    figsize: Size = None,
) -> Figure:
    """Plot shock series, with events marked.

    Parameters
    ----------
    {posts, dates, shock}
    events : list of dates or dict, optional
        Dates to mark, or a mapping from dates to captions. By default, the dates of each shock's
        narrative restrictions.
    {prob, band, labels, figsize}

    Returns
    -------
    matplotlib.figure.Figure
        A panel for each shock.
    """
    compared = Comparison(posts, labels)
    chosen, design = compared.shocks(shock), compared.design
    window = design.window(start, end)
    given = None if events is None else _by_row(events, design)
    if hidden := [row for row in given or () if not window.start <= row < window.stop]:
        warn(
            f"The events at {', '.join(map(design.calendar.label, hidden))} are not marked: they "
            "lie outside start and end.",
            UserWarning,
        )
    arrays = compared.compute(shocks, start=start, end=end)
    figure, axes = canvas.panels(len(chosen), 1, figsize, (9.0, 2.2), wrap=1)
    for ax, column in zip(axes, chosen, strict=True):
        canvas.overlay_bands(ax, arrays, {SHOCK: column}, prob, band, linewidth=0.7)
        marks = (
            _by_row(_restricted_dates(compared.posts, column), design) if given is None else given
        )
        for row, caption in marks.items():
            if window.start <= row < window.stop:
                _mark(ax, design.calendar.stamps.values[row], caption)
        canvas.zero_line(ax)
        ax.set_ylabel("standard deviations")
        canvas.set_title(ax, f"{canvas.text(column, labels)} shock")
    return canvas.add_legend(figure)


def _by_row(events: Any, design: Design) -> dict[int, str]:
    """Give each marked row its caption; those of one period are joined."""
    captions = events if isinstance(events, Mapping) else dict.fromkeys(listed(events), "")
    found: dict[int, str] = {}
    for day, words in captions.items():
        row = design.row(day)
        found[row] = "; ".join(filter(None, [found.get(row), str(words)]))
    return found


def _mark(ax: Axes, x: Any, caption: str) -> None:
    ax.axvline(x, color="0.2", linewidth=0.8, linestyle=":")
    ax.annotate(
        canvas.text(caption),
        (ax.convert_xunits(x), 1),
        (-2, 0),
        xycoords=ax.get_xaxis_transform(),
        textcoords="offset points",
        rotation=90,
        ha="right",
        va="top",
        fontsize="x-small",
    )


def _restricted_dates(posts: Mapping[str, InferenceData], shock: str) -> list[Any]:
    fields = [vars(each) for post in posts.values() for each in restrictions_of(post)]
    return [
        day for own in fields if own.get("shock") == shock for day in listed(own.get("date", ()))
    ]
