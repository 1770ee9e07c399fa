"""Figures of projections, their confidence sets, and narrative instruments."""

import itertools
from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pmsvar.checks.arguments import flag, listed, position
from pmsvar.core.labels import HORIZON, LEVEL, SERIES, SHOCK
from pmsvar.plots import canvas
from pmsvar.plots.parameters import Labels, Posteriors, Probabilities, Size, document
from pmsvar.results.bridge import InferenceData, groups_of
from pmsvar.results.naming import by_name


@document
def plot_projection(
    results: Posteriors,
    *,
    conventional: bool = False,
    levels: float | Sequence[float] | None = None,
    limits: tuple[float, float] | None = None,
    labels: Labels = None,
    figsize: Size = None,
) -> Figure:
    """Plot estimated effects by horizon, with their confidence sets.

    A set that is no interval is drawn piece by piece. A solid triangle at the edge marks one that
    is unbounded, and a hollow one marks a bounded set that goes on past the axis.

    Parameters
    ----------
    results : InferenceData or dict
        The result of `local_projection` or `innovation_powered`, or several under their titles.
    conventional : bool, default False
        Add the conventional sets to those of `innovation_powered`, at the highest level only.
    levels : float or list of float, optional
        The confidence levels to draw; by default all.
    limits : (float, float), optional
        The vertical axis; by default it holds nearly all finite ends.
    {labels, figsize}

    Returns
    -------
    matplotlib.figure.Figure
        A panel for each result.
    """
    named = {name: groups_of(each) for name, each in by_name(results, "").items()}
    wanted = ["conventional"] * flag(conventional, "conventional") + ["estimates"]
    if not all("theta" in groups.get(name, ()) for groups in named.values() for name in wanted):
        raise ValueError(
            "Expected the result of sv.innovation_powered or, without conventional=True, of "
            "sv.local_projection. sv.plot_shock_projection draws projections on a posterior's "
            "shocks."
        )
    roles = [g["estimates"].attrs[k] for g in named.values() for k in ("treatment", "outcome")]
    canvas.check_title_labels(labels, roles if "" in named else list(named))
    if levels is not None and not listed(levels):
        raise ValueError("The list of levels is empty. Leave it out to draw all.")
    figure, axes = canvas.panels(len(named), 1, figsize, (4.4, 2.9), wrap=2)
    for ax, (title, groups) in zip(axes, named.items(), strict=True):
        offered = groups["estimates"][LEVEL].values.tolist()
        shown = offered[-1:] if conventional else offered
        if levels is not None:
            shown = [
                offered[position(str(each), list(map(str, offered)), "level")]
                for each in listed(levels)
            ]
        sets = {name: groups[name].sel({LEVEL: sorted(shown, reverse=True)}) for name in wanted}
        low, high = _limits(list(sets.values())) if limits is None else limits
        for name, group in sets.items():
            powered = name == "estimates"
            suffix = "" if not conventional else ", powered" if powered else ", conventional"
            _draw_sets(ax, group, low, high, 1 - powered, suffix)
        attrs = groups["estimates"].attrs
        effect = (
            f"{canvas.text(attrs['treatment'], labels)} on {canvas.text(attrs['outcome'], labels)}"
        )
        ax.set(ylim=(low, high), xlabel="horizon")
        canvas.set_title(ax, canvas.text(title, labels) or effect)
        canvas.zero_line(ax)
        canvas.x_axis(ax, groups["estimates"][HORIZON].values)
    return canvas.add_legend(figure)


def _limits(groups: Sequence[xr.Dataset]) -> tuple[float, float]:
    """Choose a vertical axis that holds zero and all finite ends but the outliers."""
    ends = np.concatenate(
        [g[k].values.ravel() for g in groups for k in ("theta", "lower", "upper")]
    )
    ends = np.append(ends[np.isfinite(ends)], 0)
    first, third = np.quantile(ends, [0.15, 0.85])
    kept = np.append(
        ends[(ends >= first - 2 * (third - first)) & (ends <= third + 2 * (third - first))], 0
    )
    margin = 0.08 * np.ptp(kept) or 1.0
    return kept.min() - margin, kept.max() + margin


def _draw_sets(ax: Axes, group: xr.Dataset, low: float, high: float, k: int, suffix: str) -> None:
    x, colour = group[HORIZON].values, canvas.colour(k)
    width = np.diff(x).min() if len(x) > 1 else 0.5
    for depth, level in enumerate(group[LEVEL].values):
        own = group.sel({LEVEL: level})
        starts, ends = (
            own[name].values.clip(2 * low - high, 2 * high - low)
            for name in ("piece_lower", "piece_upper")
        )
        entry = f"{100 * level:g}% confidence set{suffix}"
        alpha = min(0.2 + 0.12 * depth, 1)
        if len(x) > 1 and (own["kind"] == "interval").all():
            ax.fill_between(
                x, starts[:, 0], ends[:, 0], color=colour, alpha=alpha, linewidth=0, label=entry
            )
        else:
            rows, pieces = np.nonzero(~np.isnan(starts))
            heights = (ends - starts)[rows, pieces]
            ax.bar(
                x[rows],
                heights,
                width,
                starts[rows, pieces],
                color=colour,
                alpha=alpha,
                linewidth=0,
                label=entry,
            )
    widest = group.isel({LEVEL: 0})
    for ends, edge, marker in [
        (-widest["lower"].values, low, "v"),
        (widest["upper"].values, high, "^"),
    ]:
        beyond = ends > (high if marker == "^" else -low)
        y = edge + (0.015 + 0.03 * k) * (high - low) * (-1 if marker == "^" else 1)
        for marked, face, entry in [
            (np.isinf(ends), colour, "unbounded"),
            (beyond & np.isfinite(ends), "white", "past the axis"),
        ]:
            if marked.any():
                ax.plot(
                    x[marked],
                    np.full(marked.sum(), y),
                    marker,
                    color=colour,
                    markerfacecolor=face,
                    markersize=3,
                    label=entry + suffix,
                )
    ax.plot(
        x,
        group["theta"],
        color=colour,
        linestyle=canvas.dashes(k),
        marker="o" * (len(x) == 1),
        label=f"estimate{suffix}",
    )


@document
def plot_shock_projection(
    results: Posteriors,
    *,
    prob: Probabilities = 0.68,
    band: str = "equal_tailed",
    labels: Labels = None,
    figsize: Size = None,
) -> Figure:
    """Plot projections on the draws of a shock.

    Parameters
    ----------
    results : InferenceData or dict
        The result of `shock_projection`, or several to overlay.
    {prob, band, labels, figsize}

    Returns
    -------
    matplotlib.figure.Figure
        A panel for each series and shock.
    """
    groups = {
        name: groups_of(each).get("posterior", xr.Dataset())
        for name, each in by_name(results, canvas.MEDIAN).items()
    }
    if not all("theta" in each for each in groups.values()):
        raise ValueError("Expected the result of sv.shock_projection.")
    rows, columns = (
        canvas.choose(None, (g[dim].values.tolist() for g in groups.values()), dim)
        for dim in (SERIES, SHOCK)
    )
    canvas.check_title_labels(labels, [*rows, *columns])
    arrays = {name: group["theta"] for name, group in groups.items()}
    figure, axes = canvas.panels(len(rows), len(columns), figsize)
    for ax, (series, shock) in zip(axes, itertools.product(rows, columns), strict=True):
        canvas.overlay_bands(ax, arrays, {SERIES: series, SHOCK: shock}, prob, band)
        canvas.zero_line(ax)
        canvas.set_title(ax, canvas.text(series, labels))
        ax.set_xlabel(f"periods after a {canvas.text(shock, labels)} shock")
    return canvas.add_legend(figure)


@document
def plot_instrument(
    results: InferenceData | Posteriors, *, series: str = "monthly", figsize: Size = None
) -> Figure:
    """Plot Romer-Romer shocks.

    Parameters
    ----------
    results : InferenceData or dict
        The result of `romer_romer`, or several to overlay.
    series : {"monthly", "quarterly", "by_meeting"}, default "monthly"
        Which series to draw.
    {figsize}

    Returns
    -------
    matplotlib.figure.Figure
        One panel.
    """
    position(series, ("monthly", "quarterly", "by_meeting"), "series")
    groups = {
        name: groups_of(each).get("instrument")
        for name, each in by_name(results, canvas.MEDIAN).items()
    }
    if any(group is None for group in groups.values()):
        raise ValueError("Expected the result of sv.romer_romer.")
    figure, (ax,) = canvas.panels(1, 1, figsize, (9.0, 2.8))
    for k, (name, group) in enumerate(groups.items()):
        assert group is not None
        x = group[group[series].dims[0]].values
        ax.plot(
            x,
            group[series],
            color=canvas.colour(k),
            linestyle=canvas.dashes(k),
            linewidth=0.9,
            label=canvas.text(name),
        )
    canvas.x_axis(ax, x)
    canvas.zero_line(ax)
    canvas.set_title(ax, f"Romer-Romer shocks, {series.replace('_', ' ')}")
    return canvas.add_legend(figure)
