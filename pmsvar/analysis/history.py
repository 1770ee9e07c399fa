"""The shocks in the sample, and what they contributed to the data."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from pmsvar.analysis.exog import choose, exog_among, named_shocks, to_separate
from pmsvar.analysis.output import allocate, deliver
from pmsvar.analysis.parameters import Names, document
from pmsvar.checks.arguments import listed, positions
from pmsvar.checks.faults import warn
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
    exog: Names | bool = None,
    extend_inferencedata: bool = True,
) -> xr.DataArray:
    """Split the data into the contributions of the shocks since ``start``, and a baseline.

    Parameters
    ----------
    {post, dates}
    variable, shock : str or list of str, optional
        Compute only these. The shocks include ``"unidentified"`` and ``"baseline"``. An exog
        variable among them counts as listed in ``exog`` too.
    {exog, extend_inferencedata}

    Returns
    -------
    xarray.DataArray
        Dimensions (chain, draw, time, series, shock); the sum over ``shock`` is the data. After the
        named shocks come ``"unidentified"``, all other shocks together, any entries of ``exog``,
        and ``"baseline"``, the forecast from the data before ``start`` and the remaining exog.

    Examples
    --------
    >>> sv.historical_decomposition(post, "2007-01", exog="oil").sel(shock="oil")
    """
    result = read(post)
    shown, apart = _entries(result, shock, exog)
    design, structure = result.design, structure_of(result)
    rows, kept = design.window(start, end), positions(variable, design.variables, "variable")
    membership = _membership(result, shown)
    out = allocate(result, len(design.Y[rows]), len(kept), len(shown))

    def fill(draws: slice) -> None:
        batch = structure[draws]
        paths = _impulses(batch, rows, membership)
        for k, name in enumerate(shown):
            if name == BASELINE:
                paths[..., k] = _known_regressors(batch, rows, apart) @ batch.B
            elif name in apart:
                paths[..., k] = _direct_effect(batch, rows, name)
        propagate(batch.B, design.lags, paths)
        out[draws] = paths[:, :, kept]

    over_chunks(fill, result.size, design.Y[rows].nbytes * max(len(shown), design.n))
    names = [design.variables[i] for i in kept]
    coords = {TIME: design.calendar.stamps[rows], SERIES: names, SHOCK: shown}
    array = result.label(out, coords, "historical_decomposition")
    if apart:
        array.attrs["baseline_without"] = ", ".join(apart)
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
    """Compute the path that the data would have taken with some shocks or exog variables at zero.

    Parameters
    ----------
    {post, off, dates, extend_inferencedata}

    Returns
    -------
    xarray.DataArray
        Dimensions (chain, draw, time, series).
    """
    result = read(post)
    chosen = choose(result, listed(off), [UNIDENTIFIED])
    design, structure = result.design, structure_of(result)
    rows, exog = design.window(start, end), exog_among(result, chosen, [UNIDENTIFIED])
    membership = _membership(result, chosen).sum(axis=1, keepdims=True)
    out = allocate(result, *design.Y[rows].shape)

    def fill(draws: slice) -> None:
        batch = structure[draws]
        paths = _impulses(batch, rows, membership)
        for name in exog:
            paths[..., 0] += _direct_effect(batch, rows, name)
        propagate(batch.B, design.lags, paths)
        out[draws] = batch.regression(rows)[1] - paths[..., 0]

    over_chunks(fill, result.size, out[0].nbytes)
    coords = {TIME: design.calendar.stamps[rows], SERIES: design.variables}
    array = result.label(out, coords, "counterfactual")
    array.attrs["off"] = ", ".join(chosen)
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


def _entries(result: Result, shock: Names, exog: Names | bool) -> tuple[list[str], list[str]]:
    """List the entries of a decomposition, and the exog variables that leave its baseline."""
    reserved = UNIDENTIFIED, BASELINE
    apart = to_separate(result, exog, reserved)
    if shock is None and apart:
        return [*named_shocks(result), UNIDENTIFIED, *apart, BASELINE], apart
    shown = choose(result, shock, reserved, apart)
    if BASELINE not in shown and (unused := [name for name in apart if name not in shown]):
        warn(f"exog has no effect, as shock leaves out {unused[0]!r}. Add it there.", UserWarning)
    return shown, list(dict.fromkeys([*apart, *exog_among(result, shown, reserved)]))


def _membership(result: Result, parts: Sequence[str]) -> np.ndarray:
    """Map each shock to its part: its own name if it has one, or else the unidentified ones."""
    named = named_shocks(result)
    labels = [*named, *[UNIDENTIFIED] * (result.design.n - len(named))]
    return np.array([[label == part for part in parts] for label in labels], float)


def _direct_effect(structure: Structure, rows: slice, name: str) -> np.ndarray:
    """Give what an exog variable adds to the equations (draw, time, variable), before any lags."""
    column = structure.design.regressors.index(name)
    return np.asarray(structure.design.X[rows, column, None] * structure.B[:, None, column])


def _impulses(structure: Structure, rows: slice, membership: np.ndarray) -> np.ndarray:
    """Split the residuals into parts (draw, time, variable, part)."""
    loadings = structure.impact.mT[..., None] * membership[:, None, :]
    draws, n, _, parts = loadings.shape
    scaled = structure.shocks(rows) * structure.scale(rows)
    return (scaled @ loadings.reshape(draws, n, -1)).reshape(draws, -1, n, parts)


def _known_regressors(structure: Structure, rows: slice, apart: Sequence[str]) -> np.ndarray:
    """Blank the lags inside the window, which the recursion supplies, and the exog set apart."""
    design, known = structure.design, structure.regression(rows)[0].copy()
    for lag in range(design.lags):
        known[..., lag + 1 :, lag * design.n : (lag + 1) * design.n] = 0
    known[..., [design.regressors.index(name) for name in apart]] = 0
    return known
