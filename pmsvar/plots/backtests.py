"""Figures of backtests: when a model gained on another, and whether its bands hold."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import stats

from pmsvar.analysis.parameters import Names
from pmsvar.checks.arguments import listed, position, whole_number
from pmsvar.evaluation.predictive import MCSE
from pmsvar.evaluation.reading import Cell, Lineup
from pmsvar.kernels.scoring.overlap import separate_forecasts
from pmsvar.kernels.scoring.rules import UNRELIABLE
from pmsvar.plots import canvas
from pmsvar.plots.parameters import Labels, Posteriors, Size, document

# Each score's name on an axis, and what makes it a reward.
_SCORES = {
    "log_score": ("log score", lambda own: own["log_score"]),
    "crps": ("CRPS", lambda own: -own["crps"]),
    "squared_error": ("squared error", lambda own: -(own["error"] ** 2)),
}
_DOUBTFUL = "unreliable log score"
_LEVEL = 0.95  # of the band around a calibrated forecast's line, as is usual for a test


@document
def plot_scores(
    backtests: Posteriors,
    *,
    score: str = "log_score",
    baseline: str = "random_walk",
    horizons: int | Sequence[int] = 1,
    variable: Names = None,
    start: Any = None,
    end: Any = None,
    labels: Labels = None,
    figsize: Size = None,
) -> Figure:
    """Plot each model's cumulative gain over a baseline, by the date of the outcome.

    Parameters
    ----------
    {backtests}
    score : {"log_score", "crps", "squared_error"}, default "log_score"
        The score. For all three, a line rises while its model does better than the baseline.
    baseline : str, default "random_walk"
        As in `compare_forecasts`.
    {horizons, variable, outcomes, labels, figsize}

    Returns
    -------
    matplotlib.figure.Figure
        A panel for each variable and horizon. Crosses mark gains that rest on an unreliable log
        score.

    Examples
    --------
    >>> sv.plot_scores({"flat": flat, "Minnesota": shrunk}, score="crps", horizons=[1, 4])
    """
    position(score, list(_SCORES), "score")
    (words, reward), lineup = _SCORES[score], Lineup(backtests, str(baseline), start, end)
    if lineup.names == [baseline]:
        raise ValueError("The only model is the baseline. Add another, or leave out baseline.")
    figure, panels = _panels(lineup, horizons, variable, labels, figsize, score == "log_score")
    for ax, horizon, cell in panels:
        dates, base = lineup.dates(cell.origins + horizon), cell.scores[baseline]
        for k, name in _drawn(lineup, cell):
            gains = np.cumsum(reward(cell.scores[name]) - reward(base))
            ax.plot(dates, gains, marker="o" * (len(dates) == 1), **_style(k, name))
            doubtful = np.maximum(cell.scores[name][MCSE], base.get(MCSE, 0)) > UNRELIABLE
            if score == "log_score" and doubtful.any():
                ax.plot(dates[doubtful], gains[doubtful], "kx", markersize=4, label=_DOUBTFUL)
        canvas.zero_line(ax)
        canvas.x_axis(ax, dates)
    against = canvas.text(baseline if baseline in lineup.records else "a random walk")
    figure.suptitle(f"Cumulative gain in {words} over {against}", fontsize="medium")
    return canvas.add_legend(figure)


@document
def plot_calibration(
    backtests: Posteriors,
    *,
    horizons: int | Sequence[int] = 1,
    variable: Names = None,
    start: Any = None,
    end: Any = None,
    labels: Labels = None,
    figsize: Size = None,
) -> Figure:
    """Plot the share of outcomes that fell below each quantile of their forecasts.

    This is the distribution function of the PIT, which follows the diagonal if the forecasts are
    calibrated. It is steeper in the middle if their bands are too wide, flatter if they are too
    narrow, and above the diagonal if the forecasts are too high.

    Parameters
    ----------
    {backtests, horizons, variable, outcomes, labels, figsize}

    Returns
    -------
    matplotlib.figure.Figure
        A panel for each variable and horizon. The whole line of a calibrated model stays within the
        grey band with a probability of 95% (Kolmogorov-Smirnov). Where forecasts overlap, the band
        is that of as many separate ones as they are worth, which errs on the wide side.

    Examples
    --------
    >>> sv.plot_calibration({"flat": flat, "Minnesota": shrunk}, horizons=[1, 4])
    """
    lineup = Lineup(backtests, None, start, end)
    figure, panels = _panels(lineup, horizons, variable, labels, figsize, False)
    for ax, horizon, cell in panels:
        width = stats.kstwo.ppf(_LEVEL, round(separate_forecasts(cell.origins, horizon)))
        diagonal, shade = np.array([0.0, 1.0]), f"{_LEVEL:.0%} band if calibrated"
        ax.fill_between(diagonal, diagonal - width, diagonal + width, color="0.9", label=shade)
        ax.plot(diagonal, diagonal, color="0.3", linewidth=0.6)
        for k, name in _drawn(lineup, cell):
            pit = np.sort(cell.scores[name]["pit"])
            shares = np.r_[np.linspace(0, 1, len(pit) + 1), 1]
            ax.step(np.r_[0, pit, 1], shares, where="post", clip_on=False, **_style(k, name))
        ax.set(xlim=(0, 1), ylim=(0, 1))
        ax.set_xlabel("quantile of the forecast", fontsize="small")
        ax.set_ylabel("share of outcomes below", fontsize="small")
    return canvas.add_legend(figure)


def _drawn(lineup: Lineup, cell: Cell) -> Iterator[tuple[int, str]]:
    """List the models of a panel, each with the number of the colour that it has in all figures."""
    numbered = enumerate(lineup.names)
    return ((k, name) for k, name in numbered if name in cell.scores and name != lineup.baseline)


def _style(k: int, name: str) -> dict[str, Any]:
    return {"color": canvas.colour(k), "linestyle": canvas.dashes(k), "label": canvas.text(name)}


def _panels(
    lineup: Lineup, horizons: Any, variable: Names, labels: Labels, figsize: Size, logs: bool
) -> tuple[Figure, list[tuple[Axes, int, Cell]]]:
    """Lay out a row for each variable and a column for each horizon; list those with forecasts."""
    canvas.check_labels(labels, [k for each in lineup.records.values() for k in each.variables])
    variables = canvas.choose(variable, [lineup.variables], "variable")
    steps = list(dict.fromkeys(whole_number(each, "horizons") for each in listed(horizons)))
    if not steps or not set(steps) <= set(lineup.horizons):
        raise ValueError(f"horizons is {steps}. Choose from those backtested: {lineup.horizons}.")
    cells = {(name, step): lineup.cell(name, step) for name in variables for step in steps}
    lineup.conclude(logs)
    figure, axes = canvas.panels(len(variables), len(steps), figsize)
    filled = []
    for ax, ((name, step), cell) in zip(axes, cells.items(), strict=True):
        canvas.set_title(ax, f"{canvas.text(name, labels)}, {step} step{'s' * (step > 1)} ahead")
        if len(cell.origins):
            filled.append((ax, step, cell))
        else:
            ax.set(xticks=[], yticks=[])
            ax.text(0.5, 0.5, "no outcomes", ha="center", color="0.4", transform=ax.transAxes)
    return figure, filled
