"""How ArviZ 0 (InferenceData) differs from ArviZ 1 (DataTree). Only `containers` also knows."""

import os
import warnings
from collections.abc import Mapping
from functools import cache
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from pmsvar.results.rearranged import unstacked

InferenceData: TypeAlias = Any
"""An ``arviz.InferenceData`` under ArviZ 0, an ``xarray.DataTree`` under ArviZ 1."""

WHOLE_RESULT = (
    "Pass the whole result, which has the data beside the draws. To use draws from az.extract or "
    "az.thin, put them into a copy of it: fewer = fit.copy(); fewer['posterior'] = draws."
)
# With fewer weights, the tail to which a Pareto shape is fitted has under ten.
_FEWEST_WEIGHTS = 50
# ArviZ needs this many distinct weights in that tail.
_FEWEST_DISTINCT = 5


@cache
def _arviz() -> ModuleType:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
        import arviz
    return arviz


def _uses_datatree() -> bool:
    return not _arviz().__version__.startswith("0.")


def assemble(
    groups: Mapping[str, xr.Dataset], attrs: Mapping[str, Any] | None = None
) -> InferenceData:
    """Build the installed ArviZ's container."""
    is_tree = _uses_datatree()  # imports ArviZ without its notice
    from pmsvar.results import containers

    if is_tree:
        return containers.DataTree.from_dict({"/": xr.Dataset(attrs=attrs), **groups})
    return containers.InferenceData(attrs=dict(attrs or {}), **groups)


def groups_of(idata: InferenceData) -> dict[str, xr.Dataset]:
    """Take all groups out of either container, with any stacked draws by chain and draw again."""
    if isinstance(idata, xr.DataTree):
        return {node.path[1:]: unstacked(node.to_dataset()) for node in idata.descendants}
    if not _uses_datatree() and isinstance(idata, _arviz().InferenceData):
        return {name: unstacked(idata[name]) for name in idata.groups()}
    remedy = "A model must be sampled first: fit = sv.sample(model)."
    if isinstance(idata, xr.DataArray | xr.Dataset):
        remedy = WHOLE_RESULT
    elif type(idata).__name__ == "MultiTrace":
        remedy = "Sample without return_inferencedata=False."
    elif isinstance(idata, str | os.PathLike):
        remedy = "Open a saved result with sv.load(path)."
    raise TypeError(
        f"Expected the result of sv.sample, sv.identify or sv.load, got {type(idata).__name__}. "
        + remedy
    )


def set_group(idata: InferenceData, name: str, dataset: xr.Dataset) -> None:
    """Add or replace a group."""
    if isinstance(idata, xr.DataTree) or name in idata.groups():
        idata[name] = dataset
    else:
        idata.add_groups({name: dataset})


def pareto_k(log_weights: np.ndarray) -> float:
    """Estimate the weights' tail shape; NaN where they are too few or the largest are tied."""
    if len(log_weights) < _FEWEST_WEIGHTS:
        return float("nan")
    # ArviZ fits a tail of this length. On ties, one version raises and the other
    # returns infinity, though such weights are bounded.
    tail = int(np.ceil(min(len(log_weights) / 5, 3 * np.sqrt(len(log_weights)))))
    largest = np.sort(log_weights)[-tail:]
    if len(np.unique(np.round(largest - largest[-1], 6))) < _FEWEST_DISTINCT:
        return float("nan")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if _uses_datatree():
            from arviz_stats.base import array_stats

            return float(array_stats.psislw(-log_weights)[1])
        return float(_arviz().psislw(log_weights.copy())[1])


def smallest_ess(dataset: xr.Dataset) -> float:
    """Find the least effective size for a mean among all entries that vary; NaN if unknown."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        sizes = _arviz().ess(dataset, method="mean")
        return float(np.nanmin([np.nanmin(sizes[name].values) for name in dataset.data_vars]))


def largest_r_hat(dataset: xr.Dataset) -> float:
    """Find the largest split R-hat among all entries that vary; NaN for a single chain."""
    if dataset.sizes["chain"] < 2:
        return float("nan")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        values = _arviz().rhat(dataset, method="split")
        return float(np.nanmax([np.nanmax(values[name].values) for name in dataset.data_vars]))
