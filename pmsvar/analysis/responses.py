"""Impulse responses and variance shares."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from pmsvar.analysis.exog import choose, exog_among
from pmsvar.analysis.impulses import Impulses
from pmsvar.analysis.output import allocate, deliver
from pmsvar.analysis.parameters import Names, document
from pmsvar.checks.arguments import listed, positions, whole_number
from pmsvar.checks.faults import warn
from pmsvar.core.design import SCALE, SHOCK_SCALE
from pmsvar.core.labels import HORIZON, SERIES, SHOCK
from pmsvar.kernels.regression.dynamics import responses, variance_shares
from pmsvar.parallel.threads import over_chunks
from pmsvar.results.bridge import InferenceData
from pmsvar.results.reading import Result, read, require_identified, structure_of

_SIZE_TWICE = "date has no effect: scale_to sets the size of the shocks. Give one."


@document
def irf(
    post: InferenceData,
    horizon: int,
    *,
    cumulative: str | Sequence[str] | bool = (),
    scale_to: tuple[str, float] | None = None,
    scale_by: str = "draw",
    date: Any = None,
    variable: Names = None,
    shock: Names = None,
    extend_inferencedata: bool = True,
) -> xr.DataArray:
    """Compute impulse responses to the named shocks, or to exog variables.

    Parameters
    ----------
    post : InferenceData
        An identified result. For exog variables alone, a reduced-form fit will do.
    {horizon, cumulative, scaling, date}
    variable : str or list of str, optional
        Compute only these.
    shock : str or list of str, optional
        By default all named shocks. The name of an exog variable gives the response to a rise of
        one unit that lasts one period, whatever the ``date``. A name that is both means the shock.
    {extend_inferencedata}

    Returns
    -------
    xarray.DataArray
        Dimensions (chain, draw, horizon, series, shock).

    Examples
    --------
    >>> sv.irf(post, 24, shock=["monetary", "oil"], cumulative="inflation")
    """
    result = read(post)
    names = choose(result, shock)
    exog, design = exog_among(result, names), result.design
    impact = np.empty((result.size, design.n, len(names)))
    for name in exog:
        impact[..., names.index(name)] = result.flat("B")[:, design.regressors.index(name)]
    size = "one standard deviation" + _in(result, date)
    if structural := [name for name in names if name not in exog]:
        columns = [result.named.index(name) for name in structural]
        impact[..., [name not in exog for name in names]] = impact_at(result, date)[..., columns]
        size += f"; one unit of {', '.join(exog)} for one period" * bool(exog)
        if date is not None and scale_to is not None and scale_by == "draw":
            warn(_SIZE_TWICE, UserWarning)
    elif exog:
        size = "one unit for one period"
        if date is not None:
            warn("date has no effect on responses to exog variables. Leave it out.", UserWarning)
    impulses = Impulses(names, impact, size, exog).scaled(result, scale_to, scale_by)
    array = _trace(result, impulses, horizon, cumulative, variable, "irf")
    return deliver(post, array, extend_inferencedata)


@document
def generalized_irf(
    idata: InferenceData,
    horizon: int,
    *,
    cumulative: str | Sequence[str] | bool = (),
    scale_to: tuple[str, float] | None = None,
    scale_by: str = "draw",
    date: Any = None,
    variable: Names = None,
    shock: Names = None,
    extend_inferencedata: bool = True,
) -> xr.DataArray:
    """Compute the generalized impulse responses of Pesaran and Shin (1998).

    One variable's error is one standard deviation, and the others move with it as they do on
    average: the impact is ``Sigma[:, j] / sqrt(Sigma[j, j])``. This is the first shock of a
    recursive ordering that puts that variable first. It needs no identification and no order, but
    the impulses are correlated with each other, and so are not structural shocks.

    Parameters
    ----------
    {idata, horizon, cumulative, scaling}
    date : date, optional
        Use the errors' covariance at this date, in a model with volatility. By default it is Sigma,
        which refers to a scale of 1.
    variable, shock : str or list of str, optional
        Compute only the responses of these variables, and to the errors of these variables.
    {extend_inferencedata}

    Returns
    -------
    xarray.DataArray
        Dimensions (chain, draw, horizon, series, shock), with the variables as labels of ``shock``.

    Examples
    --------
    >>> sv.generalized_irf(fit, 24).sel(variable="gdp", shock="fed_funds")
    """
    result = read(idata)
    design, Sigma = result.design, result.flat("Sigma")
    columns = positions(shock, design.variables, "variable in shock")
    if date is not None:
        root = impact_at(result, date)
        Sigma = root @ root.mT
        # Scales by shock also change the errors' correlations, which no rescaling undoes.
        if scale_to is not None and scale_by == "draw" and SHOCK_SCALE not in design.latent:
            warn(_SIZE_TWICE, UserWarning)
    impact = Sigma[..., columns] / np.sqrt(Sigma[:, columns, columns])[:, None]
    names = [design.variables[j] for j in columns]
    impulses = Impulses(names, impact, "one standard deviation" + _in(result, date))
    impulses = impulses.scaled(result, scale_to, scale_by)
    array = _trace(result, impulses, horizon, cumulative, variable, "generalized_irf")
    return deliver(idata, array, extend_inferencedata)


@document
def fevd(
    post: InferenceData,
    horizon: int,
    *,
    date: Any = None,
    variable: Names = None,
    shock: Names = None,
    extend_inferencedata: bool = True,
) -> xr.DataArray:
    """Compute the named shocks' shares of the forecast error variance.

    Parameters
    ----------
    {post}
    horizon : int
        The last horizon. Horizon h counts the responses from 0 to h, which make up the error of a
        forecast h + 1 steps ahead.
    {date, selection, extend_inferencedata}

    Returns
    -------
    xarray.DataArray
        Shares of the total variance, from 0 to 1, with the dimensions (chain, draw, horizon,
        series, shock). They sum to one only if all shocks are named.
    """
    result, shock = read(post), None if shock is None else listed(shock)
    if exog := exog_among(result, shock):
        raise ValueError(
            f"The exog variable {exog[0]!r} has no share of the forecast error variance: the model "
            "takes its path as known, so it causes no forecast errors. Use sv.irf or "
            "sv.historical_decomposition for its effects, or make it a variable of the VAR."
        )
    require_identified(result)
    B, impact = result.flat("B"), impact_at(result, date)
    columns = positions(shock, result.named, "shock")
    rows, out = _allocate(result, horizon, variable, len(columns))

    def fill(draws: slice) -> None:
        shares = variance_shares(B[draws], result.design.lags, impact[draws], horizon)
        out[draws] = shares[:, :, rows][..., columns]

    over_chunks(fill, result.size, impact[0].nbytes * (horizon + 1))
    array = _label(result, out, rows, [result.named[j] for j in columns], "fevd")
    if date is not None:
        array.attrs["shock_size"] = "one standard deviation" + _in(result, date)
    return deliver(post, array, extend_inferencedata)


def impact_at(result: Result, date: Any) -> np.ndarray:
    """Give the flat impact of shocks of their size at a date, or else of a scale of 1."""
    if date is None:
        return result.flat("impact")
    design, row = result.design, result.design.row(date)
    if {SCALE, SHOCK_SCALE}.isdisjoint([*design.known, *design.latent]):
        warn("date has no effect in a model without volatility. Leave it out.", UserWarning)
    structure = structure_of(result)
    return np.asarray(structure.impact * structure.scale([row]))


def _in(result: Result, date: Any) -> str:
    return "" if date is None else f" in {result.design.calendar.label(result.design.row(date))}"


def _trace(
    result: Result,
    impulses: Impulses,
    horizon: int,
    cumulative: str | Sequence[str] | bool,
    variable: Names,
    name: str,
) -> xr.DataArray:
    """Follow impulses through the lags."""
    design, B, impact = result.design, result.flat("B"), impulses.impact
    rows, out = _allocate(result, horizon, variable, len(impulses.names))
    if isinstance(cumulative, bool):
        cumulative = design.variables if cumulative else ()
    summed = positions(() if cumulative is None else cumulative, design.variables, "variable")

    def fill(draws: slice) -> None:
        whole = out[draws] if variable is None else None
        paths = responses(B[draws], design.lags, impact[draws], horizon, whole)
        paths[:, :, summed] = paths[:, :, summed].cumsum(axis=1)
        if whole is None:
            out[draws] = paths[:, :, rows]

    over_chunks(fill, result.size, impact[0].nbytes * (horizon + 1) + B[0].nbytes)
    array = _label(result, out, rows, impulses.names, name)
    array.attrs["cumulative"] = ", ".join(design.variables[i] for i in summed)
    array.attrs["shock_size"] = impulses.size
    return array


def _allocate(
    result: Result, horizon: int, variable: Names, shocks: int
) -> tuple[list[int], np.ndarray]:
    steps = whole_number(horizon, "horizon", 0) + 1
    rows = positions(variable, result.design.variables, "variable")
    return rows, allocate(result, steps, len(rows), shocks)


def _label(
    result: Result, values: np.ndarray, rows: list[int], shocks: Sequence[str], name: str
) -> xr.DataArray:
    coords = {
        HORIZON: np.arange(values.shape[1]),
        SERIES: [result.design.variables[i] for i in rows],
        SHOCK: shocks,
    }
    return result.label(values, coords, name)
