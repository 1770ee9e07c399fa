"""What all figures share: the grid of panels, the colours, bands and the legend."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import matplotlib.dates as mdates
import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from pmsvar.analysis.bands import bands
from pmsvar.analysis.exog import exog_names, named_shocks
from pmsvar.checks.arguments import listed, position, quoted
from pmsvar.checks.faults import warn
from pmsvar.core.design import MISSING
from pmsvar.core.labels import UNIDENTIFIED
from pmsvar.plots.parameters import Labels, Probabilities, Size
from pmsvar.results.reading import Result

# Okabe and Ito's colours, which readers with colour blindness can tell apart.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#F0E442")
_LINEWIDTH = 1.6
_DASHES = ("-", "--", "-.", ":")
MEDIAN = "median"  # the legend's entry for a result that is drawn alone, and so has no name
# matplotlib's own ticks for dates, and the margin around them, must end before the year 10000.
_LAST_YEAR = np.datetime64("9000")


def colour(k: int) -> Any:
    """Pick the k-th colour."""
    return _COLOURS[k] if k < len(_COLOURS) else plt.get_cmap("tab20b")(3 * k % 20)


def dashes(k: int) -> Any:
    """Pick the k-th line style."""
    return _DASHES[k % len(_DASHES)]


def text(name: Any, labels: Labels = None) -> str:
    """Word a name for display, with no part of it read as mathematics."""
    if labels and name in labels:
        return labels[name]
    return str(name).replace("$", r"\$")


def check_labels(labels: Labels, names: Iterable[str]) -> None:
    """Warn of labels for names that the results do not have, whether those are drawn or not."""
    if labels is not None and not isinstance(labels, Mapping):
        raise TypeError(f"labels must be a dict from names to titles, got {labels!r}.")
    known = list(dict.fromkeys(names))
    if unknown := [name for name in labels or () if name not in known]:
        warn(
            f"The labels for {quoted(unknown)} are not used: the names here are {quoted(known)}.",
            UserWarning,
        )


def check_title_labels(labels: Labels, names: Sequence[str]) -> None:
    """Warn only if no label is used at all.

    This is for results that know just a name or two. Users pass one dict of labels to all their
    figures, so most of its entries are then rightly unused.
    """
    if not isinstance(labels, Mapping) or set(labels).isdisjoint(names):
        check_labels(labels, names)


def names_in(results: Iterable[Result]) -> list[str]:
    """List the variables, shocks and exog variables that can be given labels."""
    own = [(*r.design.variables, *named_shocks(r), *exog_names(r.design)) for r in results]
    return [*(name for names in own for name in names), UNIDENTIFIED]


def choose(asked: Any, offered: Iterable[Sequence[str]], what: str) -> list[str]:
    """Check the names asked for against those that any result has; None means all."""
    names = list(dict.fromkeys(name for own in offered for name in own))
    chosen = names if asked is None else [names[position(a, names, what)] for a in listed(asked)]
    if not chosen:
        raise ValueError(f"There is no {what} to plot. Name at least one.")
    return chosen


def panels(
    rows: int, columns: int, figsize: Size, size: tuple[float, float] = (3.2, 2.4), wrap: int = 3
) -> tuple[Figure, list[Axes]]:
    """Lay out panels row by row; a single row or column is wrapped into a block."""
    count = rows * columns
    if min(rows, columns) == 1:
        columns = min(2 if count == 4 else count, wrap)
        rows = math.ceil(count / columns)
    figsize = figsize or (max(size[0] * columns, 5.0), max(size[1] * rows, 2.8) + 0.5)
    figure, grid = plt.subplots(rows, columns, figsize=figsize, squeeze=False, layout="constrained")
    for unused in grid.flat[count:]:
        unused.remove()
    axes = list(grid.flat[:count])
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
        ax.tick_params(labelsize="small")
        ax.margins(x=0)
    return figure, axes


def set_title(ax: Axes, title: str) -> None:
    """Give a panel its title."""
    ax.set_title(title, fontsize="medium")


def zero_line(ax: Axes) -> None:
    """Mark zero."""
    ax.axhline(0, color="0.3", linewidth=0.6, zorder=1.5)


def x_axis(ax: Axes, values: np.ndarray) -> None:
    """Tick dates or whole numbers sparsely enough for a small panel."""
    if values.dtype.kind == "M" and (values.astype("datetime64[Y]") > _LAST_YEAR).any():
        epoch = np.datetime64(mdates.get_epoch(), "D")
        ax.xaxis.set_major_locator(MaxNLocator(4))
        ax.xaxis.set_major_formatter(lambda day, _: str((epoch + int(day)).astype("datetime64[M]")))
    elif values.dtype.kind == "M":
        locator = mdates.AutoDateLocator(minticks=3, maxticks=7)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(mdates.ConciseDateFormatter(locator))
    else:
        ax.xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))


def draw_bands(
    ax: Axes,
    array: xr.DataArray,
    k: int,
    name: str,
    prob: Probabilities,
    band: str,
    linewidth: float = _LINEWIDTH,
) -> None:
    """Draw the median and bands of the k-th posterior along the array's last dimension."""
    x = array[array.dims[-1]].values
    levels = [bands(array, level, band=band) for level in listed(prob)]
    shade: dict[str, Any] = {"color": colour(k), "alpha": 0.22}
    for level in levels:
        if len(x) == 1:
            ax.vlines(x, level["lower"], level["upper"], linewidth=8, **shade)
        else:
            ax.fill_between(x, level["lower"], level["upper"], linewidth=0, **shade)
    ax.plot(
        x,
        (levels or [bands(array)])[0]["median"],
        color=colour(k),
        linestyle=dashes(k),
        linewidth=linewidth,
        marker="o" if len(x) == 1 else "",
        label=text(name),
    )
    x_axis(ax, x)


def draw_imputed(ax: Axes, result: Result, series: str, rows: slice) -> np.ndarray:
    """Draw the median of an aggregated series in place of its data, and give it for all rows."""
    design = result.design
    cells = design.holes_in(design.lags + np.arange(len(design.Y)), design.variables.index(series))
    median = np.median(result.flat(MISSING)[:, cells], axis=0)
    dates = design.calendar.stamps.values[rows]
    ax.plot(dates, median[rows], color="0.45", linewidth=1.3, label="imputed median")
    return np.asarray(median)


def overlay_bands(
    ax: Axes,
    arrays: Mapping[str, xr.DataArray],
    at: Mapping[str, str],
    prob: Probabilities,
    band: str,
    linewidth: float = _LINEWIDTH,
) -> None:
    """Draw the bands of each array that has the labels ``at``, in its own colour."""
    for k, (name, array) in enumerate(arrays.items()):
        if all(label in array[dim] for dim, label in at.items()):
            draw_bands(ax, array.sel(at), k, name, prob, band, linewidth)


def add_legend(figure: Figure) -> Figure:
    """Put one legend under all panels, unless there is only a lone median to explain."""
    entries: dict[str, Any] = {}
    for ax in figure.axes:
        handles, names = ax.get_legend_handles_labels()
        entries |= dict(zip(names, handles, strict=True))
    if set(entries) - {MEDIAN}:
        inches = 0.7 + 0.075 * max(map(len, entries))
        columns = min(len(entries), max(int(figure.get_figwidth() / inches), 1))
        figure.legend(
            entries.values(), entries, loc="outside lower center", ncols=columns, frameon=False
        )
    return figure
