"""Figures of responses and variance shares."""

import itertools
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import xarray as xr
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from pmsvar.analysis.responses import Names, fevd, irf
from pmsvar.parallel.seeds import RandomSeed
from pmsvar.plots import canvas
from pmsvar.plots.canvas import Labels, Posteriors, Size
from pmsvar.restrictions.plan import Restrictions
from pmsvar.results.bridge import InferenceData
from pmsvar.results.naming import by_name
from pmsvar.results.reading import read_identified


def plot_irf(
    posts: Posteriors,
    horizon: int = 20,
    *,
    variable: Names = None,
    shock: Names = None,
    cumulative: str | Sequence[str] | bool = (),
    scale_to: tuple[str, float] | None = None,
    scale_by: str = "draw",
    prob: float | Sequence[float] = 0.68,
    band: str = "equal_tailed",
    labels: Labels = None,
    figsize: Size = None,
) -> Figure:
    """Plot impulse responses, as pointwise medians with bands.

    Parameters
    ----------
    posts : InferenceData or dict
        An identified result, or several to overlay, keyed by their legend entries.
    horizon : int, default 20
        The last horizon.
    variable, shock : str or list of str, optional
        The panels to draw; by default all.
    cumulative, scale_to, scale_by
        As in `irf`.
    prob : float or list of float, default 0.68
        The probability within each band.
    band : {"equal_tailed", "hdi"}, default "equal_tailed"
        The kind of band.
    labels : dict, optional
        Titles to show in place of the names of variables and shocks.
    figsize : (float, float), optional
        Width and height in inches.

    Returns
    -------
    matplotlib.figure.Figure
        A row for each variable and a column for each shock; a single shock's panels form a block.
    """
    compute = partial(
        irf, horizon=horizon, cumulative=cumulative, scale_to=scale_to, scale_by=scale_by
    )
    figure = _by_horizon(posts, compute, variable, shock, prob, band, labels, figsize)
    for ax in figure.axes:
        canvas.zero_line(ax)
    return figure


def plot_fevd(
    posts: Posteriors,
    horizon: int = 20,
    *,
    variable: Names = None,
    shock: Names = None,
    prob: float | Sequence[float] = 0.68,
    band: str = "equal_tailed",
    labels: Labels = None,
    figsize: Size = None,
) -> Figure:
    """Plot shares of the forecast error variance, as pointwise medians with bands.

    Parameters
    ----------
    posts, horizon, variable, shock, prob, band, labels, figsize
        As in `plot_irf`.

    Returns
    -------
    matplotlib.figure.Figure
        Laid out as by `plot_irf`, on a scale from 0 to 100%.
    """
    compute = partial(fevd, horizon=horizon)
    figure = _by_horizon(posts, compute, variable, shock, prob, band, labels, figsize)
    for ax in figure.axes:
        ax.set_ylim(0, 1)
        ax.yaxis.set_major_formatter(PercentFormatter(1))
    return figure


def plot_prior_posterior(
    post: InferenceData,
    horizon: int = 20,
    *,
    model: Any = None,
    restrictions: Restrictions | None = None,
    draws: int = 1000,
    random_seed: RandomSeed = None,
    **kwargs: Any,
) -> Figure:
    """Plot responses under the prior and under the posterior.

    Without ``model`` the prior is that of the rotation alone. Where its band is the posterior's,
    the answer comes from that prior and the sign restrictions, not from further information.

    Parameters
    ----------
    post : InferenceData
        An identified result.
    horizon : int, default 20
        The last horizon.
    model, restrictions, draws, random_seed
        As in `identify_prior`.
    **kwargs
        Passed to `plot_irf`.

    Returns
    -------
    matplotlib.figure.Figure
        Laid out as by `plot_irf`.
    """
    from pmsvar.modeling.prior_draws import identify_prior  # other figures do without PyMC

    prior = identify_prior(
        post, model=model, restrictions=restrictions, draws=draws, random_seed=random_seed
    )
    name = "rotation prior" if model is None else "prior"
    return plot_irf({name: prior, "posterior": post}, horizon, **kwargs)


def _by_horizon(
    posts: Posteriors,
    compute: Callable[..., xr.DataArray],
    variable: Names,
    shock: Names,
    prob: float | Sequence[float],
    band: str,
    labels: Labels,
    figsize: Size,
) -> Figure:
    named = by_name(posts, canvas.MEDIAN)
    results = [read_identified(post) for post in named.values()]
    canvas.check_labels(labels, canvas.names_in(results))
    variables = canvas.choose(variable, (r.design.variables for r in results), "variable")
    shocks = canvas.choose(shock, (r.named for r in results), "shock")
    arrays = {
        name: compute(post, shock=[s for s in shocks if s in r.named], extend_inferencedata=False)
        for (name, post), r in zip(named.items(), results, strict=True)
    }
    figure, axes = canvas.panels(len(variables), len(shocks), figsize)
    for ax, (row, column) in zip(axes, itertools.product(variables, shocks), strict=True):
        for k, (name, array) in enumerate(arrays.items()):
            if row in array.series and column in array.shock:
                canvas.draw_bands(ax, array.sel(series=row, shock=column), k, name, prob, band)
        title = canvas.text(row, labels)
        if len(shocks) > 1:
            title = f"{canvas.text(column, labels)} shock\n{title}"
        ax.set_title(title, fontsize="medium")
    if len(shocks) == 1:
        figure.suptitle(f"{canvas.text(shocks[0], labels)} shock")
    for ax in axes[-axes[0].get_gridspec().ncols :]:  # type: ignore[union-attr]
        ax.set_xlabel("horizon")
    return canvas.add_legend(figure)
