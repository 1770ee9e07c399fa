"""An aggregated series: its published figures, those still to come, and the values behind them."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pmsvar.analysis.bands import bands
from pmsvar.analysis.parameters import Names
from pmsvar.checks.arguments import listed, whole_number
from pmsvar.core.aggregation import Aggregation
from pmsvar.core.labels import TIME
from pmsvar.parallel.seeds import RandomSeed
from pmsvar.plots import canvas
from pmsvar.plots.parameters import Labels, Probabilities, Size, document
from pmsvar.results.bridge import InferenceData
from pmsvar.results.reading import Result, read
from pmsvar.scenarios.nowcast import chosen_series, current_end, fine_values, reaching


@document
def plot_nowcast(
    idata: InferenceData,
    *,
    variable: Names = None,
    history: int = 8,
    exog: Any = None,
    volatility: Any = None,
    random_seed: RandomSeed = None,
    prob: Probabilities = (0.68, 0.9),
    band: str = "equal_tailed",
    labels: Labels = None,
    figsize: Size = None,
) -> Figure:
    """Plot the nowcast after the published figures, beside the unobserved series behind them.

    Parameters
    ----------
    idata : InferenceData
        A result of a model with ``aggregated=``. A forecast shows all its complete spans.
    {variable}
    history : int, default 8
        The number of past spans, counted back from the last published one.
    exog, volatility, random_seed
        As in `nowcast`.
    prob : float or list of float, default (0.68, 0.9)
        The probability within each band.
    {band, labels, figsize}

    Returns
    -------
    matplotlib.figure.Figure
        Two panels for each series: its figures, and its values at the model's frequency.
    """
    result, history = read(idata), whole_number(history, "history")
    chosen, last = chosen_series(result, variable), len(result.design.values) - 1
    canvas.check_labels(labels, canvas.names_in([result]))
    is_forecast = "predictions" in result.groups
    ends = [current_end(each, last) for each in chosen]
    idata = reaching(idata, 0 if is_forecast else max(ends), exog, volatility, random_seed)
    result = read(idata)
    figure, axes = canvas.panels(len(chosen), 2, figsize, size=(4.2, 2.6))
    for k, each in enumerate(chosen):
        path = fine_values(idata, result, each)
        path = path if is_forecast else path[:, : ends[k] + 1]
        latest = min(each.rows[-1], path.shape[1] - 1)
        first = max(each.end_of(latest) - (history - 1) * each.span, each.rows[0])
        name = canvas.text(result.design.variables[each.column], labels)
        _figures(axes[2 * k], result, each, path, first, prob, band)
        canvas.set_title(axes[2 * k], f"{name}, as published")
        shown = np.arange(first + 1 - each.span, path.shape[1])
        dates = result.design.whole_calendar.periods(0, path.shape[1]).stamps[shown]
        fine = result.label(path[:, shown], {TIME: dates}, "imputed")
        canvas.draw_bands(axes[2 * k + 1], fine, 0, "unobserved values", prob, band)
        canvas.set_title(axes[2 * k + 1], f"{name}, period by period")
    return canvas.add_legend(figure)


def _figures(
    ax: Axes,
    result: Result,
    aggregation: Aggregation,
    path: np.ndarray,
    first: int,
    prob: Probabilities,
    band: str,
) -> None:
    ends = np.arange(first, path.shape[1], aggregation.span)
    values = path[:, aggregation.windows(ends)] @ aggregation.weights
    published = np.isin(ends, aggregation.rows)
    if "predictions" in result.groups:
        origin = result.design.row(result.groups["predictions"].attrs["origin"])
        published &= ends <= origin + result.design.lags
    ax.plot(
        ends,
        np.where(published, values[0], np.nan),
        "ko-",
        markersize=3.5,
        linewidth=1.1,
        label="published",
    )
    if not published.all():
        open_ = result.label(values[:, ~published], {TIME: ends[~published]}, "nowcast")
        for level in listed(prob):
            limits = bands(open_, level, band=band)
            ax.vlines(
                open_[TIME],
                limits["lower"],
                limits["upper"],
                canvas.colour(1),
                linewidth=7,
                alpha=0.3,
            )
        ax.plot(
            open_[TIME],
            bands(open_)["median"],
            "o",
            color=canvas.colour(1),
            label="not yet published",
        )
    ticks = ends[:: -(len(ends) // 5 + 1)]
    calendar = result.design.whole_calendar
    ax.set_xticks(ticks, [aggregation.label(calendar, end).rpartition(" ")[2] for end in ticks])
    ax.margins(x=0.05)
