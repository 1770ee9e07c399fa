"""The names of dimensions, groups and shocks, and arrays that carry them."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
import xarray as xr

CHAIN, DRAW = "chain", "draw"
SERIES, SERIES_BIS, VARIABLE = "series", "series_bis", "variable"
REGRESSOR, SHOCK, HORIZON, TIME, FREQUENCY = "regressor", "shock", "horizon", "time", "frequency"
FORECAST_ORIGIN = "origin"
CELL, FIGURE, LATENT, LEVEL, ROOT = "missing", "figure", "latent", "level", "root"

UNIDENTIFIED, BASELINE = "unidentified", "baseline"
ORIGIN = "shock_origin"
"""Where shocks were put in another order: each one's position in the model's own variables."""

Labelled = TypeVar("Labelled", xr.Dataset, xr.DataArray)


def is_reserved(shock: str) -> bool:
    """Tell whether pmsvar keeps this shock label for itself."""
    stem, _, suffix = shock.partition("_")
    return shock in (UNIDENTIFIED, BASELINE) or (stem == UNIDENTIFIED and suffix.isdigit())


def shock_labels(named: Sequence[str], n: int) -> list[str]:
    """Label all columns of the impact matrix."""
    return [*named, *(f"{UNIDENTIFIED}_{k + 1}" for k in range(n - len(named)))]


def numbered_shocks(n: int) -> list[str]:
    """Label shocks that the data identify, until the user names them."""
    return [f"{SHOCK}_{k + 1}" for k in range(n)]


def with_variable(labelled: Labelled) -> Labelled:
    """Let ``.sel(variable=...)`` select along ``series``.

    The dimension itself cannot be called ``variable``: ArviZ 1's ``summary`` fails on that name.
    """
    if SERIES not in labelled.dims or SERIES not in labelled.coords:
        return labelled
    if VARIABLE in labelled.xindexes or (VARIABLE in labelled.dims):
        return labelled
    names = (SERIES, labelled[SERIES].values)
    return labelled.assign_coords({VARIABLE: names}).set_xindex(VARIABLE)


def label(values: np.ndarray, coords: Mapping[str, Any], name: str | None = None) -> xr.DataArray:
    """Label an array whose axes are the keys of ``coords``, in order."""
    arrays = {dim: np.asarray(ticks) for dim, ticks in coords.items()}
    return with_variable(xr.DataArray(values, arrays, tuple(coords), name))
