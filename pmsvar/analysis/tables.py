"""Results as tidy tables."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pmsvar.analysis.bands import BAND_COLUMNS, BANDS, DEFAULT_BAND, DEFAULT_PROB, bands_with_errors
from pmsvar.checks.arguments import position
from pmsvar.checks.faults import warn
from pmsvar.core.labels import (
    DRAW,
    FORECAST_ORIGIN,
    HORIZON,
    LEVEL,
    SERIES,
    SHOCK,
    TIME,
    VARIABLE,
    is_reserved,
)
from pmsvar.identification.bounds.summary import robust_summary
from pmsvar.results.bridge import groups_of


def tidy(result: Any, *, prob: float = 0.68, band: str = "equal_tailed") -> pd.DataFrame:
    """Lay out a result with a row for each horizon or date, variable and shock.

    Parameters
    ----------
    result : xarray.DataArray, xarray.Dataset or InferenceData
        Any array of draws, such as `irf` gives, or a whole result. Of a whole one it takes the main
        output: the forecast, the estimates, the robust regions, the monthly instrument, a
        backtest's scores, the responses if `irf` has stored them, the impact responses, or the
        coefficients.
    prob, band
        As in `bands`. Confidence sets keep their own levels.

    Returns
    -------
    pandas.DataFrame
        The labels as columns. For draws there follow ``lower``, ``median`` and ``upper``, and
        their Monte Carlo standard errors ``mcse_lower``, ``mcse_median`` and ``mcse_upper``.
        Frequentist results have ``theta``, and their sets written out in ``set``.
    """
    own = result if isinstance(result, xr.DataArray | xr.Dataset) else _main_output(result, prob)
    if DRAW in own.coords and own[DRAW].dims not in ((), (DRAW,)):
        raise ValueError(
            "The chains and draws are stacked, which hides their order. Pass the array before "
            "az.extract or .stack, or use az.extract(..., combined=False)."
        )
    if isinstance(own, xr.Dataset) and DRAW in own.dims:
        parts = {name: tidy(array, prob=prob, band=band) for name, array in own.data_vars.items()}
        table = pd.concat(parts, names=["quantity"]).reset_index(0).reset_index(drop=True)
        return table[[*table.columns.drop(BAND_COLUMNS), *BAND_COLUMNS]]
    if isinstance(own, xr.DataArray) and DRAW in own.dims:
        own = bands_with_errors(own, prob, band)
    else:
        warn_of_unused_bands(prob, band, robust=own is not result and "credible" in own)
    dataset = own.to_dataset(name=own.name or "value") if isinstance(own, xr.DataArray) else own
    if "piece" in dataset.dims:
        dataset = dataset.assign(set=(dataset["lower"].dims, set_text(dataset))).drop_dims("piece")
    if SERIES in dataset.coords:
        dataset = dataset.drop_vars(VARIABLE, errors="ignore").rename({SERIES: VARIABLE})
    dataset = dataset if dataset.dims else dataset.expand_dims("row")
    table = dataset.to_dataframe().reset_index()
    first = [FORECAST_ORIGIN, HORIZON, TIME, LEVEL, VARIABLE, SHOCK]
    labels = sorted(
        map(str, dataset.coords), key=lambda name: first.index(name if name in first else LEVEL)
    )
    return table[[*labels, *dataset.data_vars]]


def warn_of_unused_bands(prob: float, band: str, robust: bool = False) -> None:
    """Warn if a kind of band was asked of a result that is not summarised by bands."""
    position(band, BANDS, "band")
    if robust and band != DEFAULT_BAND:
        warn(
            "band has no effect on robust bounds. Their table has both kinds of region: "
            "'equal_tailed', and 'credible', which is the shortest.",
            UserWarning,
        )
    if not robust and (prob != DEFAULT_PROB or band != DEFAULT_BAND):
        warn(
            "prob and band have no effect here, as there are no draws to summarise. For "
            "confidence sets, pass levels= to the function that estimates them.",
            UserWarning,
        )


def _main_output(idata: Any, prob: float) -> xr.DataArray | xr.Dataset:
    groups = groups_of(idata)
    if "nonempty_share" in groups.get("estimates", ()):
        return robust_summary(idata, prob)
    if "scores" in groups:
        return groups["scores"]
    if "estimates" in groups:
        return groups["estimates"]
    for group, name in [
        ("predictions", "y"),
        ("instrument", "monthly"),
        ("irf", "irf"),
        ("posterior", "impact"),
        ("posterior", "B"),
        ("posterior", "theta"),
    ]:
        if name in groups.get(group, ()):
            array = groups[group][name]
            if name == "impact":
                return array.isel({SHOCK: [not is_reserved(each) for each in array[SHOCK].values]})
            return array
    raise ValueError(
        "This is no result of pmsvar's. Pass one of its arrays, such as result.posterior['x']."
    )


def set_text(group: xr.Dataset) -> np.ndarray:
    """Write out confidence sets, piece by piece."""
    starts, ends = (
        group[name].transpose(..., "piece").values for name in ("piece_lower", "piece_upper")
    )
    words = [
        " or ".join(
            f"{a:.4g} to {b:.4g}"
            for a, b in zip(starts[at], ends[at], strict=True)
            if not np.isnan(a)
        )
        or "empty"
        for at in np.ndindex(starts.shape[:-1])
    ]
    return np.reshape(words, starts.shape[:-1])
