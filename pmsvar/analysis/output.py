"""Handing an array to the user and to the result it came from."""

import xarray as xr

from pmsvar.results.bridge import InferenceData, set_group


def deliver(post: InferenceData, array: xr.DataArray, extend: bool) -> xr.DataArray:
    """Store the array in ``post``, as a group of the array's name, if asked to."""
    if extend:
        set_group(post, str(array.name), array.to_dataset())
    return array
