"""The shocks in the sample, and what they contributed to the data."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from pmsvar.analysis.output import allocate, deliver
from pmsvar.analysis.parameters import Names, document
from pmsvar.checks.arguments import listed, positions
from pmsvar.core.design import MISSING
from pmsvar.core.labels import BASELINE, SERIES, SHOCK, TIME, UNIDENTIFIED
from pmsvar.core.structure import Structure
from pmsvar.kernels.regression.dynamics import propagate
from pmsvar.parallel.threads import over_chunks
from pmsvar.results.bridge import InferenceData
from pmsvar.results.reading import Result, read, read_identified, structure_of


@document
def shocks(
    post: InferenceData, *, start: Any = None, end: Any = None, extend_inferencedata: bool = True
) -> xr.DataArray:
    """Compute the named structural shocks, in standard deviations of their own date.

    Parameters
    ----------
    {post, dates, extend_inferencedata}

    Returns
    -------
    xarray.DataArray
        Dimensions (chain, draw, time, shock).
    """
    result = read_identified(post)
    rows, structure = result.design.window(start, end), structure_of(result)
    stamps, named = result.design.calendar.stamps[rows], result.named
    out = allocate(result, len(stamps), len(named))

    def fill(draws: slice) -> None:
        out[draws] = structure[draws].shocks(rows)[..., : len(named)]

    over_chunks(fill, result.size, result.design.Y[rows].nbytes)
    array = result.label(out, {TIME: stamps, SHOCK: named}, "shocks")
    return deliver(post, array, extend_inferencedata)


@document
def historical_decomposition(
    post: InferenceData,
    start: Any = None,
    end: Any = None,
    *,
    variable: Names = None,
    shock: Names = None,
    extend_inferencedata: bool = True,
) -> xr.DataArray:
    """Split the data into the contributions of the shocks since ``start``, and a baseline.

    Parameters
    ----------
    {post, dates}
    variable, shock : str or list of str, optional
        Compute only these. The shocks include ``"unidentified"`` and ``"baseline"``.
    {extend_inferencedata}

    Returns
    -------
    xarray.DataArray
        Dimensions (chain, draw, time, series, shock); the sum over ``shock`` is the data. After the
        named shocks come ``"unidentified"``, all other shocks together, and ``"baseline"``, the
        forecast from the data before ``start``.
    """
    result = read_identified(post)
    design, structure = result.design, structure_of(result)
    rows, kept = design.window(start, end), positions(variable, design.variables, "variable")
    parts = [*result.named, UNIDENTIFIED, BASELINE]
    shown = positions(shock, parts, "shock")
    membership = _membership(result, shown)
    out = allocate(result, len(design.Y[rows]), len(kept), len(shown))

    def fill(draws: slice) -> None:
        batch = structure[draws]
        paths = _impulses(batch, rows, membership)
        if len(parts) - 1 in shown:
            paths[..., shown.index(len(parts) - 1)] = _known_regressors(batch, rows) @ batch.B
        propagate(batch.B, design.lags, paths)
        out[draws] = paths[:, :, kept]

    over_chunks(fill, result.size, design.Y[rows].nbytes * len(parts))
    names = [design.variables[i] for i in kept]
    coords = {TIME: design.calendar.stamps[rows], SERIES: names, SHOCK: [parts[j] for j in shown]}
    array = result.label(out, coords, "historical_decomposition")
    return deliver(post, array, extend_inferencedata)


@document
def counterfactual(
    post: InferenceData,
    off: str | Sequence[str],
    start: Any = None,
    end: Any = None,
    *,
    extend_inferencedata: bool = True,
) -> xr.DataArray:
    """Compute the path that the data would have taken with some shocks at zero.

    Parameters
    ----------
    {post, off, dates, extend_inferencedata}

    Returns
    -------
    xarray.DataArray
        Dimensions (chain, draw, time, series).
    """
    result = read_identified(post)
    design, structure = result.design, structure_of(result)
    rows, choices = design.window(start, end), (*result.named, UNIDENTIFIED)
    chosen = positions(listed(off), choices, "shock")
    membership = _membership(result, chosen).sum(axis=1, keepdims=True)
    out = allocate(result, *design.Y[rows].shape)

    def fill(draws: slice) -> None:
        batch = structure[draws]
        paths = _impulses(batch, rows, membership)
        propagate(batch.B, design.lags, paths)
        out[draws] = batch.regression(rows)[1] - paths[..., 0]

    over_chunks(fill, result.size, out[0].nbytes)
    coords = {TIME: design.calendar.stamps[rows], SERIES: design.variables}
    array = result.label(out, coords, "counterfactual")
    array.attrs["off"] = ", ".join(choices[j] for j in chosen)
    return deliver(post, array, extend_inferencedata)


def imputed(idata: InferenceData) -> xr.DataArray:
    """Complete the data with each draw of the missing values.

    Parameters
    ----------
    idata : InferenceData
        A fit or an identified result, of a model with ``missing="impute"`` or ``aggregated=``.

    Returns
    -------
    xarray.DataArray
        Dimensions (chain, draw, time, series), over the estimation sample.
    """
    result = read(idata)
    design = result.design
    values = allocate(result, design.values.size)
    values[:] = design.values.ravel()
    if MISSING in design.latent:
        values[:, design.holes] = result.flat(MISSING)
    values = values.reshape(result.size, -1, design.n)[:, design.lags :]
    coords = {TIME: design.calendar.stamps, SERIES: design.variables}
    return result.label(values, coords, "imputed")


def _membership(result: Result, parts: Sequence[int]) -> np.ndarray:
    """Map each shock to its part: one for each named shock, then one for all the others."""
    part = np.minimum(np.arange(result.design.n), len(result.named))
    return (part[:, None] == np.array(parts)).astype(float)


def _impulses(structure: Structure, rows: slice, membership: np.ndarray) -> np.ndarray:
    """Split the residuals into parts (draw, time, variable, part)."""
    loadings = structure.impact.mT[..., None] * membership[:, None, :]
    draws, n, _, parts = loadings.shape
    scaled = structure.shocks(rows) * structure.scale(rows)
    return (scaled @ loadings.reshape(draws, n, -1)).reshape(draws, -1, n, parts)


def _known_regressors(structure: Structure, rows: slice) -> np.ndarray:
    """Blank the lags that fall inside the window, which the recursion supplies."""
    design, known = structure.design, structure.regression(rows)[0].copy()
    for lag in range(design.lags):
        known[..., lag + 1 :, lag * design.n : (lag + 1) * design.n] = 0
    return known
