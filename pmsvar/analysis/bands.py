"""Pointwise medians and credible bands."""

import numpy as np
import xarray as xr

from pmsvar.analysis.parameters import document
from pmsvar.checks.arguments import number, position
from pmsvar.core.labels import CHAIN, DRAW
from pmsvar.kernels.diagnostics.monte_carlo import quantile_errors, shortest_errors
from pmsvar.kernels.diagnostics.resampling import shortest_interval
from pmsvar.results.rearranged import unstacked

BANDS = ("equal_tailed", "hdi")
# The defaults in every signature. For a normal posterior they give one standard deviation each way.
DEFAULT_PROB, DEFAULT_BAND = 0.68, "equal_tailed"
BAND_COLUMNS = ["lower", "median", "upper", "mcse_lower", "mcse_median", "mcse_upper"]


@document
def bands(array: xr.DataArray, prob: float = 0.68, *, band: str = "equal_tailed") -> xr.Dataset:
    """Summarise draws by their pointwise median and a credible band.

    Parameters
    ----------
    array : xarray.DataArray
        Draws along ``chain`` and ``draw``, such as the output of `irf`.
    {prob, band}

    Returns
    -------
    xarray.Dataset
        ``lower``, ``median`` and ``upper`` over the other dimensions. Take the median as
        ``["median"]``, since ``.median`` is a method of xarray.
    """
    prob = number(prob, "prob", 0, 1)
    shortest = position(band, BANDS, "band") == 1
    array = unstacked(array) if isinstance(array, xr.DataArray) else array
    if not isinstance(array, xr.DataArray) or DRAW not in array.dims:
        raise TypeError("bands takes a DataArray with the dimension 'draw', such as sv.irf gives.")
    values, template = _by_chain(array)
    values = values.reshape(-1, *template.shape)
    lower, median, upper = np.quantile(values, [(1 - prob) / 2, 0.5, (1 + prob) / 2], axis=0)
    if shortest:
        lower, upper = shortest_interval(values, prob)
    named = {"lower": lower, "median": median, "upper": upper}
    dataset = template.to_dataset(name="lower")
    dataset = dataset.assign({name: (template.dims, each) for name, each in named.items()})
    return dataset.assign_attrs(prob=prob, band=band)


def bands_with_errors(array: xr.DataArray, prob: float, band: str) -> xr.Dataset:
    """Add to `bands` the Monte Carlo standard error of each of its three numbers."""
    dataset, (values, template) = bands(array, prob, band=band), _by_chain(array)
    if band == "hdi":
        lower, upper = shortest_errors(lambda x, _: shortest_interval(x, prob), values, values)
        errors = [lower, quantile_errors(values, [0.5])[0], upper]
    else:
        errors = list(quantile_errors(values, [(1 - prob) / 2, 0.5, (1 + prob) / 2]))
    shaped = [(template.dims, each.reshape(template.shape)) for each in errors]
    return dataset.assign(dict(zip(BAND_COLUMNS[3:], shaped, strict=True)))


def _by_chain(array: xr.DataArray) -> tuple[np.ndarray, xr.DataArray]:
    """Give the values (chain, draw, quantity), and one draw for its labels."""
    sample = [dim for dim in (CHAIN, DRAW) if dim in array.dims]
    template = array.isel(dict.fromkeys(sample, 0), drop=True)
    shape = array.sizes.get(CHAIN, 1), array.sizes[DRAW], template.size
    values = array.transpose(*sample, ...).values.reshape(shape)
    return values.astype(float) if values.dtype == bool else values, template
