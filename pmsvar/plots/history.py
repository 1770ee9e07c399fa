"""Figures of historical decompositions and counterfactual paths."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pmsvar.analysis.history import counterfactual, historical_decomposition
from pmsvar.analysis.responses import Names
from pmsvar.checks.arguments import listed, position
from pmsvar.checks.faults import warn
from pmsvar.core.labels import BASELINE, CHAIN, DRAW, SHOCK, UNIDENTIFIED
from pmsvar.plots import canvas
from pmsvar.plots.canvas import Labels, Posteriors, Size
from pmsvar.results.naming import by_name
from pmsvar.results.reading import read_identified

_UNEXPECTED = "unexpected change"


def plot_historical_decomposition(
    posts: Posteriors,
    start: Any = None,
    end: Any = None,
    *,
    variable: Names = None,
    kind: str | None = None,
    prob: float | Sequence[float] = 0.68,
    band: str = "equal_tailed",
    labels: Labels = None,
    figsize: Size = None,
) -> Figure:
    """Plot what each shock contributed to the unexpected change since ``start``.

    Parameters
    ----------
    posts : InferenceData or dict
        An identified result, or several to overlay, keyed by their legend entries.
    start, end : date, optional
        The first and last dates; by default the whole estimation sample.
    variable : str or list of str, optional
        The variables to draw; by default all.
    kind : {"stacked", "bands"}, optional
        Stack the posterior means, which unlike medians add up, or give each shock a panel with
        medians and bands. By default one result is stacked and several get bands.
    prob, band, labels, figsize
        As in `plot_irf`.

    Returns
    -------
    matplotlib.figure.Figure
        Its black line is the data less the mean baseline, of the first result if there are several.
    """
    named = by_name(posts, canvas.MEDIAN)
    kind = kind or ("stacked" if len(named) == 1 else "bands")
    position(kind, ("stacked", "bands"), "kind")
    if kind == "stacked" and len(named) > 1:
        raise ValueError("Only one result can be stacked. Use kind='bands' to overlay several.")
    if kind == "stacked" and (listed(prob), band) != ((0.68,), "equal_tailed"):
        warn("prob and band have no effect on stacked means. Use kind='bands'.", UserWarning)
    results = [read_identified(post) for post in named.values()]
    canvas.check_labels(labels, canvas.names_in(results))
    variables = canvas.choose(variable, [results[0].design.variables], "variable")
    parts = canvas.choose(None, (r.named for r in results), "shock")
    parts += [UNIDENTIFIED] * any(len(r.named) < r.design.n for r in results)
    arrays = {
        name: historical_decomposition(
            post, start, end, variable=variables, extend_inferencedata=False
        )
        for name, post in named.items()
    }
    means = next(iter(arrays.values())).mean((CHAIN, DRAW)).drop_sel({SHOCK: BASELINE})

    if kind == "stacked":
        figure, axes = canvas.panels(len(variables), 1, figsize, (5.5, 2.4), wrap=2)
        for ax, row in zip(axes, variables, strict=True):
            _stack(ax, means.sel(series=row, shock=parts), labels)
            _finish(ax, means.sel(series=row), canvas.text(row, labels))
        return canvas.add_legend(figure)

    figure, axes = canvas.panels(len(variables), len(parts), figsize)
    for ax, (row, part) in zip(axes, itertools.product(variables, parts), strict=True):
        for k, (name, array) in enumerate(arrays.items()):
            if part in array.shock:
                canvas.draw_bands(ax, array.sel(series=row, shock=part), k, name, prob, band)
        title = f"{canvas.text(part, labels)} shocks\n{canvas.text(row, labels)}"
        _finish(ax, means.sel(series=row), title)
    return canvas.add_legend(figure)


def _stack(ax: Axes, means: xr.DataArray, labels: Labels) -> None:
    x = means.time.values
    above, below = np.zeros((2, len(x)))
    gap = np.diff(x).min() if len(x) > 1 else 1
    for k, part in enumerate(means.shock.values):
        values = means.sel(shock=part).values
        style: dict[str, Any] = {"color": "0.75" if part == UNIDENTIFIED else canvas.colour(k)}
        style |= {"linewidth": 0, "label": canvas.text(part, labels)}
        rise, fall = np.maximum(values, 0), np.minimum(values, 0)
        if len(x) <= 60:
            ax.bar(x, values, gap * 0.85, np.where(values > 0, above, below), **style)
        else:
            ax.fill_between(x, above, above + rise, step="mid", **style)
            ax.fill_between(x, below, below + fall, step="mid", **style)
        above, below = above + rise, below + fall
    ax.use_sticky_edges = False
    canvas.x_axis(ax, x)


def _finish(ax: Axes, means: xr.DataArray, title: str) -> None:
    ax.plot(means.time.values, means.sum(SHOCK), color="black", linewidth=1.1, label=_UNEXPECTED)
    canvas.zero_line(ax)
    ax.set_title(title, fontsize="medium")


def plot_counterfactual(
    posts: Posteriors,
    off: str | Sequence[str],
    start: Any = None,
    end: Any = None,
    *,
    variable: Names = None,
    prob: float | Sequence[float] = 0.68,
    band: str = "equal_tailed",
    labels: Labels = None,
    figsize: Size = None,
) -> Figure:
    """Plot the data against their path with some shocks switched off.

    Parameters
    ----------
    posts : InferenceData or dict
        An identified result, or several to overlay, keyed by their legend entries.
    off, start, end
        As in `counterfactual`.
    variable, prob, band, labels, figsize
        As in `plot_irf`.

    Returns
    -------
    matplotlib.figure.Figure
        A panel for each variable; the data begin one period before ``start``.
    """
    named = by_name(posts, canvas.MEDIAN)
    results = [read_identified(post) for post in named.values()]
    canvas.check_labels(labels, canvas.names_in(results))
    design = results[0].design
    variables = canvas.choose(variable, [design.variables], "variable")
    window = design.window(start, end)
    shown = slice(max(window.start - 1, 0), window.stop)
    arrays = {
        name: counterfactual(post, off, start, end, extend_inferencedata=False)
        for name, post in named.items()
    }
    figure, axes = canvas.panels(len(variables), 1, figsize)
    for ax, row in zip(axes, variables, strict=True):
        for k, (name, array) in enumerate(arrays.items()):
            if row in array.series:
                canvas.draw_bands(ax, array.sel(series=row), k, name, prob, band)
        actual = design.Y[shown, design.variables.index(row)]
        ax.plot(design.calendar.stamps.values[shown], actual, "k", linewidth=1.1, label="data")
        ax.set_title(canvas.text(row, labels), fontsize="medium")
    figure.suptitle(
        f"Without {', '.join(canvas.text(each, labels) for each in listed(off))} shocks"
    )
    return canvas.add_legend(figure)
