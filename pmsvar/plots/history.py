"""Figures of historical decompositions and counterfactual paths."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pmsvar.analysis.bands import DEFAULT_BAND, DEFAULT_PROB
from pmsvar.analysis.exog import named_shocks
from pmsvar.analysis.history import counterfactual, historical_decomposition
from pmsvar.analysis.parameters import Names
from pmsvar.checks.arguments import listed, position
from pmsvar.checks.faults import warn
from pmsvar.core.labels import BASELINE, CHAIN, DRAW, SERIES, SHOCK, UNIDENTIFIED
from pmsvar.plots import canvas
from pmsvar.plots.comparison import Comparison
from pmsvar.plots.parameters import Labels, Posteriors, Probabilities, Size, document
from pmsvar.results.naming import by_name


@document
def plot_historical_decomposition(
    posts: Posteriors,
    start: Any = None,
    end: Any = None,
    *,
    variable: Names = None,
    exog: Names | bool = None,
    kind: str | None = None,
    prob: Probabilities = 0.68,
    band: str = "equal_tailed",
    labels: Labels = None,
    figsize: Size = None,
) -> Figure:
    """Plot what each shock contributed to the unexpected change since ``start``.

    Parameters
    ----------
    {posts, dates, variable, exog}
    kind : {"stacked", "bands"}, optional
        Stack the posterior means, which unlike medians add up, or give each shock a panel with
        medians and bands. By default one result is stacked and several get bands.
    {prob, band, labels, figsize}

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
    if kind == "stacked" and (listed(prob), band) != ((DEFAULT_PROB,), DEFAULT_BAND):
        warn("prob and band have no effect on stacked means. Use kind='bands'.", UserWarning)
    compared = Comparison(named, labels, fits=True)
    variables = canvas.choose(variable, [compared.design.variables], "variable")
    arrays = compared.compute(historical_decomposition, start, end, variable=variables, exog=exog)
    parts = list(dict.fromkeys(name for r in compared.results for name in named_shocks(r)))
    entries = dict.fromkeys(
        name for each in arrays.values() for name in each[SHOCK].values.tolist()
    )
    apart = [name for name in entries if name not in (*parts, UNIDENTIFIED, BASELINE)]
    parts += apart
    parts += [UNIDENTIFIED] * any(len(named_shocks(r)) < r.design.n for r in compared.results)
    total = "data less baseline" if apart else "unexpected change"  # exog is no surprise
    means = next(iter(arrays.values())).mean((CHAIN, DRAW)).drop_sel({SHOCK: BASELINE})

    if kind == "stacked":
        figure, axes = canvas.panels(len(variables), 1, figsize, (5.5, 2.4), wrap=2)
        for ax, row in zip(axes, variables, strict=True):
            _stack(ax, means.sel(series=row, shock=parts), labels)
            _draw_total(ax, means.sel(series=row), canvas.text(row, labels), total)
        return canvas.add_legend(figure)

    figure, axes = canvas.panels(len(variables), len(parts), figsize)
    for ax, (row, part) in zip(axes, itertools.product(variables, parts), strict=True):
        canvas.overlay_bands(ax, arrays, {SERIES: row, SHOCK: part}, prob, band)
        heading = f"{canvas.text(part, labels)} {'(exog)' if part in apart else 'shocks'}"
        _draw_total(ax, means.sel(series=row), f"{heading}\n{canvas.text(row, labels)}", total)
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


def _draw_total(ax: Axes, means: xr.DataArray, title: str, name: str) -> None:
    ax.plot(means.time.values, means.sum(SHOCK), color="black", linewidth=1.1, label=name)
    canvas.zero_line(ax)
    canvas.set_title(ax, title)


@document
def plot_counterfactual(
    posts: Posteriors,
    off: str | Sequence[str],
    start: Any = None,
    end: Any = None,
    *,
    variable: Names = None,
    prob: Probabilities = 0.68,
    band: str = "equal_tailed",
    labels: Labels = None,
    figsize: Size = None,
) -> Figure:
    """Plot the data against their path with some shocks switched off.

    Parameters
    ----------
    {posts, off, dates, variable, prob, band, labels, figsize}

    Returns
    -------
    matplotlib.figure.Figure
        A panel for each variable; the data begin one period before ``start``.
    """
    compared = Comparison(posts, labels, fits=True)
    design = compared.design
    variables = canvas.choose(variable, [design.variables], "variable")
    window = design.window(start, end)
    shown = slice(max(window.start - 1, 0), window.stop)
    arrays = compared.compute(counterfactual, off, start, end)
    figure, axes = canvas.panels(len(variables), 1, figsize)
    for ax, row in zip(axes, variables, strict=True):
        canvas.overlay_bands(ax, arrays, {SERIES: row}, prob, band)
        actual = design.Y[shown, design.variables.index(row)]
        if design.aggregation_of(design.variables.index(row)):
            canvas.draw_imputed(ax, compared.results[0], row, shown)
        else:
            ax.plot(design.calendar.stamps.values[shown], actual, "k", linewidth=1.1, label="data")
        canvas.set_title(ax, canvas.text(row, labels))
    shocks = [canvas.text(each, labels) for each in listed(off) if not compared.is_exog(each)]
    exog = [canvas.text(each, labels) for each in listed(off) if compared.is_exog(each)]
    clauses = [f"without {', '.join(shocks)} shocks"] * bool(shocks or not exog)
    clauses += [f"with {', '.join(exog)} at zero"] * bool(exog)
    title = " and ".join(clauses)
    figure.suptitle(title[0].upper() + title[1:])
    return canvas.add_legend(figure)
