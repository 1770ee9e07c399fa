"""The figure of volatility paths."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from pmsvar.analysis.parameters import Names
from pmsvar.core.design import SCALE, SHOCK_SCALE
from pmsvar.core.labels import SHOCK, TIME
from pmsvar.plots import canvas
from pmsvar.plots.parameters import Labels, Posteriors, Probabilities, Size, document
from pmsvar.results.naming import by_name
from pmsvar.results.reading import Result, read

_COMMON = "all errors"
# Over a wider range than these, an axis is ticked at 1, 2 and 5 of each decade, and then only at 1.
_NARROW, _WIDE = 4, 300


@document
def plot_volatility(
    posts: Posteriors,
    start: Any = None,
    end: Any = None,
    *,
    shock: Names = None,
    prob: Probabilities = 0.68,
    band: str = "equal_tailed",
    labels: Labels = None,
    figsize: Size = None,
) -> Figure:
    """Plot the scale of the errors over time, as pointwise medians with bands.

    Parameters
    ----------
    posts : InferenceData or dict
        A fit or an identified result of a model with volatility, or several to overlay, keyed by
        their legend entries.
    {dates, shock, prob, band, labels, figsize}

    Returns
    -------
    matplotlib.figure.Figure
        A panel for each shock, or one for a scale of all errors. The axis is logarithmic, and shows
        the multiple of the standard deviation that ``Sigma`` and ``impact`` refer to.
    """
    results = {name: read(post) for name, post in by_name(posts, canvas.MEDIAN).items()}
    canvas.check_labels(labels, [_COMMON, *canvas.names_in(results.values())])
    arrays = {name: _scale(result, start, end) for name, result in results.items()}
    offered = [results[name].named for name, array in arrays.items() if SHOCK in array.dims]
    if shock is not None and not offered:
        raise ValueError("All errors share one scale in this model. Leave out shock.")
    chosen = canvas.choose(shock, offered, "shock") if offered else [_COMMON]
    figure, axes = canvas.panels(len(chosen), 1, figsize, (9.0, 2.0), wrap=1)
    for ax, column in zip(axes, chosen, strict=True):
        own = {
            k: v if SHOCK in v.dims else v.expand_dims({SHOCK: [column]}) for k, v in arrays.items()
        }
        canvas.overlay_bands(ax, own, {SHOCK: column}, prob, band, linewidth=1.0)
        ax.axhline(1, color="0.3", linewidth=0.6, zorder=1.5)
        ax.set(yscale="log", ylabel="scale")
        low, high = ax.get_ylim()
        if high / low > _NARROW:
            ax.yaxis.set_major_locator(LogLocator(subs=(1,) if high / low > _WIDE else (1, 2, 5)))
        else:
            ax.yaxis.set_major_locator(MaxNLocator(4))
        ax.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        ax.yaxis.set_minor_formatter(NullFormatter())
        canvas.set_title(ax, canvas.text(column, labels))
    return canvas.add_legend(figure)


def _scale(result: Result, start: Any, end: Any) -> xr.DataArray:
    design = result.design
    rows, stamps = design.window(start, end), {TIME: design.calendar.stamps}
    if SHOCK_SCALE in design.latent:
        array = result.label(result.flat(SHOCK_SCALE), stamps | {SHOCK: result.shocks}, SHOCK_SCALE)
    elif SCALE in design.latent or SCALE in design.known:
        values = result.flat(SCALE) if SCALE in design.latent else design.scale
        array = result.label(np.broadcast_to(values, (result.size, len(design.Y))), stamps, SCALE)
    else:
        raise ValueError(
            "This model has constant variances. Build one with volatility=, such as "
            "sv.CommonVolatility() or sv.ShockVolatility()."
        )
    return array.isel({TIME: rows})
