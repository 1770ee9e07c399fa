"""Making room for an array, and handing it to the user and to the result it came from."""

import numpy as np
import xarray as xr

from pmsvar.checks.limits import require_room
from pmsvar.results.bridge import InferenceData, set_group
from pmsvar.results.reading import Result


def allocate(result: Result, *shape: int) -> np.ndarray:
    """Make room for an output with a row for each draw, or refuse at once."""
    remedy = "Select with variable=, shock= or a shorter span, or go through sv.chunks(post, size)."
    require_room("This output", (result.size, *shape), remedy)
    return np.empty((result.size, *shape))


def deliver(post: InferenceData, array: xr.DataArray, extend: bool) -> xr.DataArray:
    """Store the array in ``post``, as a group of the array's name, if asked to."""
    if extend:
        set_group(post, str(array.name), array.to_dataset())
    return array
