"""Results whose draws the user has stacked or joined."""

import hashlib
from collections.abc import Iterable, Mapping

import numpy as np
import xarray as xr

from pmsvar.core.design import Design
from pmsvar.core.labels import CHAIN, DRAW, Labelled

DATA_KEY = "pmsvar_data"
# Of an attribute in which its results differ, az.concat keeps the first and lists them all here.
_MUST_AGREE = {f"combined_{DATA_KEY}": "data", "combined_pmsvar_restrictions": "restrictions"}


def data_digest(designs: Iterable[Design]) -> str:
    """Reduce the data to a short text, by which joined results show if theirs differed."""
    digest = hashlib.blake2b(digest_size=8)
    for design in designs:
        digest.update(np.nan_to_num(np.hstack([design.X, design.Y])).tobytes())
        for each in design.aggregations:
            digest.update(np.r_[each.weights, each.rows, each.figures].tobytes())
    return digest.hexdigest()


def unstacked(labelled: Labelled) -> Labelled:
    """Undo the stacking of chains and draws. A selection from the stack becomes one chain."""
    if DRAW in labelled.dims or DRAW not in labelled.coords or labelled[DRAW].ndim != 1:
        return labelled
    (stack,) = labelled[DRAW].dims
    index = labelled.indexes.get(stack)
    if index is not None and set(index.names) == {CHAIN, DRAW} and index.is_unique:
        grid = index.remove_unused_levels()
        if len(grid) == np.prod(grid.levshape):
            return labelled.unstack([stack]).transpose(CHAIN, DRAW, ...)
    labelled = labelled.drop_vars([stack, CHAIN, DRAW], errors="ignore").rename({stack: DRAW})
    labelled = labelled.assign_coords({DRAW: np.arange(labelled.sizes[DRAW])})
    return labelled.expand_dims({CHAIN: [0]}).transpose(CHAIN, DRAW, ...)


def as_one_run(groups: Mapping[str, xr.Dataset], of_a_run: Iterable[str]) -> dict[str, xr.Dataset]:
    """Check that joined results share their data, and drop the groups that describe one run.

    ``xarray.concat`` repeats along the joined dimension every group that lacks it.
    """
    groups = dict(groups)
    for key, what in _MUST_AGREE.items():
        if key in groups["posterior"].attrs:
            raise _differ(what)
    for dim in (CHAIN, DRAW):
        for name in ("observed_data", "constant_data"):
            if dim in groups[name].dims:
                first = groups[name].isel({dim: 0}, drop=True)
                if not groups[name].broadcast_equals(first):
                    raise _differ("data")
                groups[name] = first
        for name in of_a_run:
            if name in groups and dim in groups[name].dims:
                del groups[name]
    return groups


def _differ(what: str) -> ValueError:
    return ValueError(
        f"This result joins draws that have different {what}, so they are no posterior of one "
        "model. Join only runs of the same model, and compare others in a dict."
    )
