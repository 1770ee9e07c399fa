"""Figures of responses and variance shares."""

import itertools
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import xarray as xr
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from pmsvar.analysis.exog import exog_among, exog_names, named_shocks, require_shocks
from pmsvar.analysis.parameters import Names
from pmsvar.analysis.responses import fevd, generalized_irf, irf
from pmsvar.checks.arguments import flag, listed
from pmsvar.core.labels import SERIES, SHOCK
from pmsvar.parallel.seeds import RandomSeed
from pmsvar.plots import canvas
from pmsvar.plots.comparison import Comparison
from pmsvar.plots.parameters import Labels, Posteriors, Probabilities, Size, document
from pmsvar.restrictions.plan import Restrictions
from pmsvar.results.bridge import InferenceData
from pmsvar.results.reading import Result


@document
def plot_irf(
    posts: Posteriors,
    horizon: int = 20,
    *,
    variable: Names = None,
    shock: Names = None,
    cumulative: str | Sequence[str] | bool = (),
    scale_to: tuple[str, float] | None = None,
    scale_by: str = "draw",
    date: Any = None,
    generalized: bool = False,
    prob: Probabilities = 0.68,
    band: str = "equal_tailed",
    labels: Labels = None,
    figsize: Size = None,
) -> Figure:
    """Plot impulse responses, as pointwise medians with bands.

    Parameters
    ----------
    {posts, horizon, variable}
    shock : str or list of str, optional
        The shocks to draw; by default all that are named. Exog variables may be listed as in `irf`,
        and for those alone a reduced-form fit will do.
    {cumulative, scaling, date}
    generalized : bool, default False
        Draw `generalized_irf` instead. ``shock`` then names variables, and a fit will do.
    {prob, band, labels, figsize}

    Returns
    -------
    matplotlib.figure.Figure
        A row for each variable and a column for each shock; a single shock's panels form a block.
    """
    analysis = generalized_irf if flag(generalized, "generalized") else irf
    sizes = {"scale_to": scale_to, "scale_by": scale_by, "date": date}
    compute = partial(analysis, horizon=horizon, cumulative=cumulative, **sizes)
    figure = _by_horizon(posts, compute, variable, shock, prob, band, labels, figsize, generalized)
    for ax in figure.axes:
        canvas.zero_line(ax)
    return figure


@document
def plot_fevd(
    posts: Posteriors,
    horizon: int = 20,
    *,
    variable: Names = None,
    shock: Names = None,
    date: Any = None,
    prob: Probabilities = 0.68,
    band: str = "equal_tailed",
    labels: Labels = None,
    figsize: Size = None,
) -> Figure:
    """Plot shares of the forecast error variance, as pointwise medians with bands.

    Parameters
    ----------
    {posts, horizon, variable, shock, date, prob, band, labels, figsize}

    Returns
    -------
    matplotlib.figure.Figure
        Laid out as by `plot_irf`, on a scale from 0 to 100%.
    """
    compute = partial(fevd, horizon=horizon, date=date)
    figure = _by_horizon(posts, compute, variable, shock, prob, band, labels, figsize)
    for ax in figure.axes:
        ax.set_ylim(0, 1)
        ax.yaxis.set_major_formatter(PercentFormatter(1))
    return figure


@document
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
    {post, horizon}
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

    if kwargs.get("date") is not None:
        raise ValueError("The prior has no dates. Leave out date, or set a size with scale_to.")
    prior = identify_prior(
        post, model=model, restrictions=restrictions, draws=draws, random_seed=random_seed
    )
    name = "rotation prior" if model is None else "prior"
    return plot_irf({name: prior, "posterior": post}, horizon, **kwargs)


def _impulses_of(result: Result, asked: Sequence[str] | None, generalized: bool) -> Sequence[str]:
    """List what a result has responses to. Exog variables count only if shocks were asked for."""
    if generalized:
        return result.design.variables
    if not exog_among(result, asked):
        require_shocks(result)
    return (*named_shocks(result), *(() if asked is None else exog_names(result.design)))


def _by_horizon(
    posts: Posteriors,
    compute: Callable[..., xr.DataArray],
    variable: Names,
    shock: Names,
    prob: Probabilities,
    band: str,
    labels: Labels,
    figsize: Size,
    generalized: bool = False,
) -> Figure:
    compared = Comparison(posts, labels, fits=True)
    shock = None if shock is None else listed(shock)
    variables = canvas.choose(variable, (r.design.variables for r in compared.results), "variable")
    offered = [_impulses_of(result, shock, generalized) for result in compared.results]
    shocks, arrays = canvas.choose(shock, offered, "shock"), {}
    for (name, post), own in zip(compared.posts.items(), offered, strict=True):
        asked = None if shock is None else [each for each in shocks if each in own]
        arrays[name] = compute(post, shock=asked, extend_inferencedata=False)
    kinds = {each: "impulse (exog)" if compared.is_exog(each) else "shock" for each in shocks}
    headings = {
        each: f"{canvas.text(each, labels)} {'shock (generalized)' if generalized else kind}"
        for each, kind in kinds.items()
    }
    figure, axes = canvas.panels(len(variables), len(shocks), figsize)
    for ax, (row, column) in zip(axes, itertools.product(variables, shocks), strict=True):
        canvas.overlay_bands(ax, arrays, {SERIES: row, SHOCK: column}, prob, band)
        title = canvas.text(row, labels)
        if len(shocks) > 1:
            title = f"{headings[column]}\n{title}"
        canvas.set_title(ax, title)
    if len(shocks) == 1:
        figure.suptitle(headings[shocks[0]])
    for ax in axes[-axes[0].get_gridspec().ncols :]:  # type: ignore[union-attr]
        ax.set_xlabel("horizon")
    return canvas.add_legend(figure)
