"""Pointwise medians and credible bands."""

import numpy as np
import xarray as xr

from pmsvar.kernels.resampling import shortest_interval
from pmsvar.results.labels import CHAIN, DRAW
from pmsvar.tables.arguments import number, position


def bands(array: xr.DataArray, prob: float = 0.68, *, band: str = "equal_tailed") -> xr.Dataset:
    """Summarise draws by their pointwise median and a credible band.

    Parameters
    ----------
    array : xarray.DataArray
        Draws along ``chain`` and ``draw``, such as the output of `irf`.
    prob : float, default 0.68
        The probability within the band.
    band : {"equal_tailed", "hdi"}, default "equal_tailed"
        Leave equal probability on both sides, or take the shortest (highest-density) interval.

    Returns
    -------
    xarray.Dataset
        ``lower``, ``median`` and ``upper`` over the other dimensions. Take the median as
        ``["median"]``, since ``.median`` is a method of xarray.
    """
    prob = number(prob, "prob", 0, 1)
    shortest = position(band, ("equal_tailed", "hdi"), "band") == 1
    if not isinstance(array, xr.DataArray) or DRAW not in array.dims:
        raise TypeError("bands takes a DataArray with the dimension 'draw', such as sv.irf gives.")
    sample = [dim for dim in (CHAIN, DRAW) if dim in array.dims]
    template = array.isel(dict.fromkeys(sample, 0), drop=True)
    values = array.transpose(*sample, ...).values.reshape(-1, *template.shape)
    lower, median, upper = np.quantile(values, [(1 - prob) / 2, 0.5, (1 + prob) / 2], axis=0)
    if shortest:
        lower, upper = shortest_interval(values, prob)
    named = {"lower": lower, "median": median, "upper": upper}
    dataset = template.to_dataset(name="lower")
    dataset = dataset.assign({name: (template.dims, each) for name, each in named.items()})
    return dataset.assign_attrs(prob=prob, band=band)
