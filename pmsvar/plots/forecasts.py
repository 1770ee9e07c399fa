"""Fan charts, and the shocks behind a scenario."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pmsvar.analysis.parameters import Names
from pmsvar.checks.arguments import flag, whole_number
from pmsvar.core.labels import HORIZON, SERIES, SHOCK, TIME, is_reserved
from pmsvar.plots import canvas
from pmsvar.plots.parameters import Labels, Posteriors, Probabilities, Size, document
from pmsvar.results.bridge import InferenceData, groups_of
from pmsvar.results.naming import by_name
from pmsvar.results.reading import read
from pmsvar.scenarios.output import read_predictions


@document
def plot_forecast(
    forecasts: Posteriors,
    *,
    variable: Names = None,
    history: int | None = None,
    overlay: bool = False,
    prob: Probabilities = (0.4, 0.68),
    band: str = "equal_tailed",
    labels: Labels = None,
    figsize: Size = None,
) -> Figure:
    """Plot fan charts, with the history, the conditions and the unconditional median.

    Parameters
    ----------
    forecasts : InferenceData or dict
        The result of `forecast`, or several under their names. Each gets a row of panels, and
        the panels of a variable share their scale.
    {variable}
    history : int, optional
        The number of past periods; by default as many as are forecast, and at least eight.
    overlay : bool, default False
        Draw all scenarios in the same panels.
    prob : float or list of float, default (0.4, 0.68)
        The probability within each band.
    {band, labels, figsize}

    Returns
    -------
    matplotlib.figure.Figure
        Data that follow an origin inside the sample are drawn too.
    """
    named = by_name(forecasts, canvas.MEDIAN)
    offered = [read_predictions(each)[SERIES].values.tolist() for each in named.values()]
    chosen = canvas.choose(variable, offered, "variable")
    canvas.check_labels(labels, canvas.names_in(map(read, named.values())))
    history = None if history is None else whole_number(history, "history", 0)
    rows = 1 if flag(overlay, "overlay") else len(named)
    figure, axes = canvas.panels(rows, len(chosen), figsize)
    for k, (name, forecast) in enumerate(named.items()):
        for column, series in enumerate(chosen):
            ax = axes[k % rows * len(chosen) + column]
            if series in offered[k]:
                entry = name if rows == 1 else canvas.MEDIAN
                _fan(ax, forecast, series, history, k if rows == 1 else 0, entry, prob, band)
            canvas.set_title(ax, canvas.text(series, labels))
            if rows > 1 and k:
                ax.sharey(axes[column])
            if rows > 1 and not column:
                ax.set_ylabel(canvas.text(name))
    for ax in axes:
        ax.autoscale_view()
    return canvas.add_legend(figure)


def _fan(
    ax: Axes,
    forecast: InferenceData,
    series: str,
    history: int | None,
    k: int,
    name: str,
    prob: Probabilities,
    band: str,
) -> None:
    predictions, design = read_predictions(forecast), read(forecast).design
    origin, steps = design.row(predictions.attrs["origin"]), predictions.sizes[HORIZON]
    past = max(steps, 8) if history is None else history
    rows = slice(max(origin + 1 - past, 0), origin + 1 + steps)
    data, dates = design.Y[:, design.variables.index(series)], design.calendar.stamps.values
    if design.aggregation_of(design.variables.index(series)):
        data = canvas.draw_imputed(ax, read(forecast), series, rows)
    else:
        ax.plot(dates[rows], data[rows], color="black", linewidth=1.3, label="data")

    def from_origin(array: xr.DataArray) -> xr.DataArray:
        array = array.swap_dims({HORIZON: TIME}).reset_coords(drop=True)
        if np.isnan(data[origin]):
            return array
        start = xr.full_like(array.isel({TIME: [0]}), data[origin])
        date = dates[[origin]].astype(array[TIME].dtype)  # coarser, if the forecast passes 2262
        return xr.concat([start.assign_coords({TIME: date}), array], TIME)

    canvas.draw_bands(ax, from_origin(predictions["y"].sel({SERIES: series})), k, name, prob, band)
    if "scenario" not in groups_of(forecast):  # az.concat keeps only the groups with draws
        return
    marks = groups_of(forecast)["scenario"].sel({SERIES: series})
    if predictions.attrs["conditions"] or "tilted" in predictions.attrs:
        median = from_origin(marks["unconditional_median"])
        ax.plot(median[TIME], median, color="0.35", linestyle=":", label="unconditional median")
    for key, marker, entry in [
        ("path", "o", "condition"),
        ("lower", "^", "lower limit"),
        ("upper", "v", "upper limit"),
    ]:
        if marks[key].notnull().any():
            ax.plot(marks[TIME], marks[key], marker, color="#B2182B", markersize=3, label=entry)


@document
def plot_implied_shocks(
    forecasts: Posteriors,
    *,
    step: int = 1,
    shock: Names = None,
    labels: Labels = None,
    figsize: Size = None,
) -> Figure:
    """Plot the distribution of the shocks behind scenarios, against the standard normal.

    Parameters
    ----------
    forecasts : InferenceData or dict
        The result of `forecast` on an identified result, or several to overlay.
    step : int, default 1
        The step whose shocks to draw.
    {shock, labels, figsize}

    Returns
    -------
    matplotlib.figure.Figure
        Histograms, scaled as densities. The axis spans at least 98% of each scenario's draws.
    """
    arrays = {
        name: read_predictions(each)["shocks"]
        for name, each in by_name(forecasts, "scenario").items()
    }
    offered = [
        [s for s in each[SHOCK].values.tolist() if not is_reserved(s)] for each in arrays.values()
    ]
    if not all(offered):
        raise ValueError(
            "A forecast from a reduced-form fit has no named shocks. Use sv.identify first."
        )
    chosen = canvas.choose(shock, offered, "shock")
    canvas.check_labels(labels, canvas.names_in(map(read, by_name(forecasts, "").values())))
    if whole_number(step, "step") > (last := min(each.sizes[HORIZON] for each in arrays.values())):
        raise ValueError(f"step must lie within the forecast horizon of {last}, got {step}.")
    figure, axes = canvas.panels(1, len(chosen), figsize)
    for ax, column in zip(axes, chosen, strict=True):
        samples = {
            (k, name): each.sel({SHOCK: column, HORIZON: step}).values.ravel()
            for k, (name, each) in enumerate(arrays.items())
            if column in offered[k]
        }
        ends = np.array([(-4, 4), *(np.quantile(each, [0.01, 0.99]) for each in samples.values())])
        edges, x = (np.linspace(ends.min(), ends.max(), count) for count in (36, 400))
        normal = np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi)
        ax.fill_between(x, normal, color="0.85", linewidth=0, label="standard normal")
        for (k, name), values in samples.items():
            density = np.histogram(values, edges)[0] / len(values) / np.diff(edges)
            ax.stairs(
                density, edges, color=canvas.colour(k), linewidth=1.4, label=canvas.text(name)
            )
        ax.set(xlabel="standard deviations", ylabel="density", ylim=(0, None))
        canvas.set_title(ax, f"{canvas.text(column, labels)} shock, step {step}")
    return canvas.add_legend(figure)
