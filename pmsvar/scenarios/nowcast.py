"""The figures of aggregated series, published or not."""

from typing import Any

import numpy as np
import xarray as xr

from pmsvar.analysis.parameters import Names
from pmsvar.checks.arguments import positions
from pmsvar.checks.faults import warn
from pmsvar.core.aggregation import Aggregation
from pmsvar.core.design import MISSING
from pmsvar.core.labels import CHAIN, DRAW, HORIZON, SERIES, TIME
from pmsvar.parallel.seeds import RandomSeed
from pmsvar.results.bridge import InferenceData
from pmsvar.results.reading import Result, read
from pmsvar.scenarios.forecast import forecast
from pmsvar.scenarios.output import read_predictions

PERIOD = "period"


def aggregated(idata: InferenceData, *, variable: Names = None) -> xr.DataArray:
    """Add up each draw of the aggregated series to their quarterly or annual figures.

    Parameters
    ----------
    idata : InferenceData
        A result of a model with ``aggregated=``. A forecast carries the figures on to its horizon.
    variable : str or list of str, optional
        Compute only these.

    Returns
    -------
    xarray.DataArray
        Dimensions (chain, draw, time, series), with the last date of each complete span. Published
        figures are the same in all draws. A series is NaN where only another's span ends.

    Examples
    --------
    >>> figures = sv.aggregated(sv.forecast(fit, 12))
    >>> sv.bands(figures.sel(variable="gdp"))
    """
    result = read(idata)
    design, chosen = result.design, chosen_series(result, variable)
    paths = [fine_values(idata, result, each) for each in chosen]
    rows = np.arange(design.lags, paths[0].shape[1])
    complete = np.array([each.ends(rows) & (rows >= len(each.weights) - 1) for each in chosen])
    shown, own = rows[complete.any(axis=0)], complete[:, complete.any(axis=0)]
    out = np.full((result.size, len(shown), len(chosen)), np.nan)
    for k, (each, path) in enumerate(zip(chosen, paths, strict=True)):
        out[:, own[k], k] = path[:, each.windows(shown[own[k]])] @ each.weights
    stamps = design.calendar.periods(0, len(rows)).stamps[shown - design.lags]
    names = [design.variables[each.column] for each in chosen]
    return result.label(out, {TIME: stamps, SERIES: names}, "aggregated")


def nowcast(
    idata: InferenceData,
    date: Any = None,
    *,
    variable: Names = None,
    exog: Any = None,
    volatility: Any = None,
    random_seed: RandomSeed = None,
) -> xr.DataArray:
    """Draw the figure of the current quarter, or year, of each aggregated series.

    Its months inside the sample are imputed, and any later ones are forecast.

    Parameters
    ----------
    idata : InferenceData
        A result of a model with ``aggregated=``. Of a forecast, its own futures are used.
    date : date, optional
        The span, such as ``"2026Q2"``, or a date in it. By default it is the span of the sample's
        last row, or the next one if that figure is published.
    variable : str or list of str, optional
        Compute only these.
    exog, volatility, random_seed
        As in `forecast`, for the rest of the span.

    Returns
    -------
    xarray.DataArray
        Dimensions (chain, draw, series). The coordinate ``period`` names each series's span.

    Examples
    --------
    >>> model = sv.var_model(data, 6, prior=sv.Minnesota(own_lag_mean=0), aggregated={"gdp":
    "growth"}) >>> sv.bands(sv.nowcast(sv.sample(model)))
    """
    result = read(idata)
    design, chosen = result.design, chosen_series(result, variable)
    calendar, last = design.whole_calendar, len(design.values) - 1
    ends = [
        current_end(each, last) if date is None else each.find(calendar, date) for each in chosen
    ]
    idata = reaching(idata, max(ends), exog, volatility, random_seed)
    result, out = read(idata), []
    for each, end in zip(chosen, ends, strict=True):
        if end < len(each.weights) - 1:
            raise ValueError(
                f"The figure of {each.label(calendar, end)} reaches back before the data begin, in "
                f"{calendar.label(0)}. Choose a later date."
            )
        out.append(
            fine_values(idata, result, each)[:, each.windows(np.array([end]))[0]] @ each.weights
        )
    names = [design.variables[each.column] for each in chosen]
    periods = [each.label(calendar, end) for each, end in zip(chosen, ends, strict=True)]
    array = result.label(np.column_stack(out), {SERIES: names}, "nowcast")
    return array.assign_coords({PERIOD: (SERIES, periods)})


def current_end(aggregation: Aggregation, last: int) -> int:
    """Find the last row of the span to nowcast, in data whose last row is given."""
    return aggregation.end_of(last + (aggregation.rows[-1] == last))


def reaching(
    idata: InferenceData, row: int, exog: Any, volatility: Any, random_seed: RandomSeed
) -> InferenceData:
    """Give a result whose paths reach a row of the whole data, by a forecast if it takes one."""
    result = read(idata)
    design, is_forecast = result.design, "predictions" in result.groups
    if not is_forecast and (steps := row + 1 - len(design.values)) > 0:
        options = {"exog": exog, "volatility": volatility, "random_seed": random_seed}
        return forecast(idata, steps, progressbar=False, **options)
    if is_forecast:
        predictions = read_predictions(idata)
        steps = row - design.lags - design.row(predictions.attrs["origin"])
        if steps > predictions.sizes[HORIZON]:
            raise ValueError(
                f"The span ends in {design.whole_calendar.label(row)}, after this forecast does. "
                f"Forecast {steps} steps or more."
            )
    if exog is not None or volatility is not None:
        reason = (
            "the forecast has its futures" if is_forecast else "the span lies inside the sample"
        )
        warn(f"exog and volatility have no effect, since {reason}. Leave them out.", UserWarning)
    return idata


def fine_values(idata: InferenceData, result: Result, aggregation: Aggregation) -> np.ndarray:
    """Give a series's draws from the first row of the data on, and through any forecast."""
    design, column = result.design, aggregation.column
    past = result.flat(MISSING)[:, design.holes_in(np.arange(len(design.values)), column)]
    if "predictions" not in result.groups:
        return past
    predictions = read_predictions(idata)
    future = predictions["y"].sel({SERIES: design.variables[column]})
    future = future.sel({dim: result.posterior[dim] for dim in (CHAIN, DRAW)})
    known = design.lags + 1 + design.row(predictions.attrs["origin"])
    steps = future[HORIZON].values
    if not np.array_equal(steps, 1 + np.arange(len(steps))):
        raise ValueError("A figure needs all steps of the forecast. Select horizons afterwards.")
    return np.hstack(
        [past[:, :known], future.transpose(CHAIN, DRAW, HORIZON).values.reshape(len(past), -1)]
    )


def chosen_series(result: Result, variable: Names) -> list[Aggregation]:
    """Find the aggregated series that were asked for."""
    every = result.design.aggregations
    if not every:
        raise ValueError(
            f"This model has no aggregated series. Build it with aggregated={'gdp': 'growth'} or "
            "the like; sv.imputed gives missing values, and sv.forecast future ones."
        )
    names = [result.design.variables[each.column] for each in every]
    if not (chosen := positions(variable, names, "aggregated variable")):
        raise ValueError("variable is empty. Name at least one.")
    return [every[k] for k in chosen]
