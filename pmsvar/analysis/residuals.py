"""The reduced-form residuals, and the size that the model expects of them."""

from typing import Any

import numpy as np
import xarray as xr

from pmsvar.analysis.output import allocate, deliver
from pmsvar.analysis.parameters import Names, document
from pmsvar.checks.arguments import flag, positions
from pmsvar.core.labels import SERIES, TIME
from pmsvar.core.structure import Structure
from pmsvar.parallel.threads import over_chunks
from pmsvar.results.bridge import InferenceData
from pmsvar.results.reading import read, structure_of


@document
def residuals(
    idata: InferenceData,
    *,
    start: Any = None,
    end: Any = None,
    variable: Names = None,
    standardized: bool = False,
    extend_inferencedata: bool = True,
) -> xr.DataArray:
    """Compute the reduced-form residuals y - X B of each draw, in the units of the data.

    Where data are missing, each draw uses its own imputed values.

    Parameters
    ----------
    {idata, dates}
    variable : str or list of str, optional
        Compute only these.
    standardized : bool, default False
        Divide each residual by the standard deviation that the draw gives it at that date, with
        any volatility. The variables stay correlated with each other, unlike `shocks`.
    {extend_inferencedata}

    Returns
    -------
    xarray.DataArray
        Dimensions (chain, draw, time, series).

    Examples
    --------
    >>> sv.bands(sv.residuals(fit, variable="gdp", standardized=True))
    """
    result, standardized = read(idata), flag(standardized, "standardized")
    design, structure = result.design, structure_of(result)
    rows, kept = design.window(start, end), positions(variable, design.variables, "variable")
    stamps = design.calendar.stamps[rows]
    out = allocate(result, len(stamps), len(kept))

    def fill(draws: slice) -> None:
        batch = structure[draws]
        values = batch.residuals(rows)
        out[draws] = (values / deviations(batch, rows) if standardized else values)[..., kept]

    # With missing values, each draw has a lag matrix of its own.
    over_chunks(fill, result.size, (design.X if len(design.holes) else design.Y)[rows].nbytes)
    coords = {TIME: stamps, SERIES: [design.variables[i] for i in kept]}
    array = result.label(out, coords, "residuals")
    array.attrs["units"] = "standard deviations" if standardized else "those of the data"
    return deliver(idata, array, extend_inferencedata)


def deviations(structure: Structure, rows: slice) -> np.ndarray:
    """Give the errors' standard deviations (draw, time, variable) at rows of the sample."""
    squares = np.broadcast_to(
        np.square(structure.scale(rows)), (len(structure), *structure.design.Y[rows].shape)
    )
    return np.asarray(np.sqrt(squares @ np.square(structure.impact).mT))
