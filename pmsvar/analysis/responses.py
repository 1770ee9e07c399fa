"""Impulse responses and variance shares."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from pmsvar.analysis.output import allocate, deliver
from pmsvar.analysis.parameters import Names, document
from pmsvar.checks.arguments import number, position, positions, whole_number
from pmsvar.checks.faults import warn
from pmsvar.core.design import SCALE, SHOCK_SCALE
from pmsvar.core.labels import HORIZON, SERIES, SHOCK
from pmsvar.kernels.regression.dynamics import responses, variance_shares
from pmsvar.parallel.threads import over_chunks
from pmsvar.results.bridge import InferenceData
from pmsvar.results.reading import Result, read_identified, structure_of

_ROUND_OFF = 1e-9  # of a residual's standard deviation; a smaller impact is a zero restriction's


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
    """Compute impulse responses to the named shocks.

    Parameters
    ----------
    {post, horizon, cumulative, scaling, date, selection, extend_inferencedata}

    Returns
    -------
    xarray.DataArray
        Dimensions (chain, draw, horizon, series, shock).
    """
    result = read_identified(post)
    design, B = result.design, result.flat("B")
    rows, columns, out = _allocate(result, horizon, variable, shock)
    if isinstance(cumulative, bool):
        cumulative = design.variables if cumulative else ()
    summed = positions(() if cumulative is None else cumulative, design.variables, "variable")
    impact = impact_at(result, date)[:, :, columns]
    per_draw = position(scale_by, ("median", "draw"), "choice of scale_by") == 1
    if scale_to is not None:
        impact = _rescale(impact, scale_to, per_draw, result, columns)
        if date is not None and per_draw:
            warn("date has no effect: scale_to sets the size of the shocks. Give one.", UserWarning)
    elif not per_draw:
        warn("scale_by has no effect without scale_to, such as ('rate', 0.25).", UserWarning)

    def fill(draws: slice) -> None:
        whole = out[draws] if variable is None else None
        paths = responses(B[draws], design.lags, impact[draws], horizon, whole)
        paths[:, :, summed] = paths[:, :, summed].cumsum(axis=1)
        if whole is None:
            out[draws] = paths[:, :, rows]

    over_chunks(fill, result.size, impact[0].nbytes * (horizon + 1) + B[0].nbytes)
    array = _label(result, out, rows, columns, "irf")
    array.attrs["cumulative"] = ", ".join(design.variables[i] for i in summed)
    array.attrs["shock_size"] = "one standard deviation" + _in(result, date)
    if scale_to is not None:
        array.attrs["shock_size"] = f"{scale_to[1]:g} of {scale_to[0]} on impact, by {scale_by}"
    return deliver(post, array, extend_inferencedata)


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
    result = read_identified(post)
    B, impact = result.flat("B"), impact_at(result, date)
    rows, columns, out = _allocate(result, horizon, variable, shock)

    def fill(draws: slice) -> None:
        shares = variance_shares(B[draws], result.design.lags, impact[draws], horizon)
        out[draws] = shares[:, :, rows][..., columns]

    over_chunks(fill, result.size, impact[0].nbytes * (horizon + 1))
    array = _label(result, out, rows, columns, "fevd")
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
    return np.asarray(result.flat("impact") * structure_of(result).scale([row]))


def _in(result: Result, date: Any) -> str:
    return "" if date is None else f" in {result.design.calendar.label(result.design.row(date))}"


def _allocate(
    result: Result, horizon: int, variable: Names, shock: Names
) -> tuple[list[int], list[int], np.ndarray]:
    steps = whole_number(horizon, "horizon", 0) + 1
    rows = positions(variable, result.design.variables, "variable")
    columns = positions(shock, result.named, "shock")
    return rows, columns, allocate(result, steps, len(rows), len(columns))


def _label(
    result: Result, values: np.ndarray, rows: list[int], columns: list[int], name: str
) -> xr.DataArray:
    coords = {
        HORIZON: np.arange(values.shape[1]),
        SERIES: [result.design.variables[i] for i in rows],
        SHOCK: [result.named[j] for j in columns],
    }
    return result.label(values, coords, name)


def _rescale(
    impact: np.ndarray,
    scale_to: tuple[str, float],
    per_draw: bool,
    result: Result,
    columns: list[int],
) -> np.ndarray:
    if not isinstance(scale_to, tuple | list) or len(scale_to) != 2:
        raise TypeError(
            f"scale_to is a variable and its impact response, such as ('fed_funds', 0.25); got "
            f"{scale_to!r}."
        )
    name, size = scale_to[0], number(scale_to[1], "The size in scale_to")
    if size == 0:
        raise ValueError("The size in scale_to must not be zero: every response would vanish.")
    row = position(name, result.design.variables, "variable")
    own = impact[:, row]
    noise = _ROUND_OFF * np.sqrt(result.flat("Sigma")[:, row, row])
    for column, values in zip(columns, own.T, strict=True):
        shock = result.named[column]
        if (np.abs(values) <= noise).all():
            raise ValueError(
                f"The shock {shock!r} does not move {name!r} on impact, so it cannot be scaled to "
                "it. Pick the shocks to scale with shock=..., or scale to another variable."
            )
        if values.min() < 0 < values.max():
            warn(
                f"The impact of the shock {shock!r} on {name!r} takes both signs, so scaling to it "
                "divides by numbers near zero. Pick the shocks to scale with shock=...",
                UserWarning,
            )
    return impact * (size / (own[:, None] if per_draw else np.median(own, axis=0)))
