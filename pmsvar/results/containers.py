"""ArviZ's containers, which show five functions a result in the form that they need.

- ``az.concat`` refuses a group without chains. Ours describe a single run, so it does not see them.
- ``az.loo_pit`` needs a log likelihood for each observed number. A VAR has one for each date,
  whose weights serve all the series of that date.
- ArviZ 1's ``summary`` fails on a coordinate that only some variables have, such as a forecast's
  ``time``. It has no use for that one.
- PyMC's log densities need every free variable, and a structural result has the impact matrix in
  place of the one behind its rotation.
- Those and ``pm.sample_posterior_predictive`` need shocks that the data identify in the model's own
  order. Under other labels, the latter would draw their scales anew from the prior.

Changing the groups themselves would break the programs and files that rely on their labels. So the
containers look at who is asking, and every other caller sees the groups as they are.
"""

import inspect
from types import FrameType
from typing import Any

import arviz as az
import xarray as xr

from pmsvar.core.labels import CHAIN, DRAW, ORIGIN, SHOCK, numbered_shocks
from pmsvar.results.alignment import in_model_order
from pmsvar.results.rotations import with_rotation_base

_LIBRARIES = ("arviz", "pymc")
# The groups that az.concat takes from the first result, without joining them.
_DATA_GROUPS = ("observed_data", "constant_data", "predictions_constant_data")


def _call_of(function: str) -> FrameType | None:
    """Find the call of an ArviZ or PyMC function, if it is the one that reads a container."""
    frame: FrameType | None = inspect.currentframe()
    while frame is not None:
        module = str(frame.f_globals.get("__name__"))
        if module.startswith(_LIBRARIES) and frame.f_code.co_name == function:
            return frame
        if not module.startswith((*_LIBRARIES, __name__)):
            break
        frame = frame.f_back
    return None


def _by_observation(log_likelihood: xr.Dataset, observed: xr.Dataset) -> xr.Dataset:
    """Repeat each log likelihood along the dimensions that only its data have."""
    repeated = {}
    for name, array in log_likelihood.data_vars.items():
        if name in observed and set(array.dims) - {CHAIN, DRAW} < set(observed[name].dims):
            array = array.broadcast_like(observed[name]).transpose(
                CHAIN, DRAW, *observed[name].dims
            )
        repeated[name] = array
    return xr.Dataset(repeated)


def _unnamed(posterior: xr.Dataset) -> xr.Dataset:
    """Give shocks that were reordered or named the model's own order and labels."""
    labels = {SHOCK: numbered_shocks(posterior.sizes[SHOCK])} if ORIGIN in posterior else {}
    return in_model_order(posterior).assign_coords(labels)


class DataTree(xr.DataTree):
    """A result under ArviZ 1."""

    __slots__ = ()

    def __getattr__(self, name: str) -> Any:
        found = super().__getattr__(name)
        if name == "log_likelihood" and _call_of("loo_pit") and "observed_data" in self:
            groups = found.to_dataset(), self["observed_data"].to_dataset()
            return xr.DataTree(_by_observation(*groups))
        return found

    def __getitem__(self, key: Any) -> Any:
        found = super().__getitem__(key)
        if isinstance(key, str) and key == "posterior":
            if _call_of("compute_log_density"):
                return xr.DataTree(with_rotation_base(_unnamed(found.to_dataset())))
            if _call_of("sample_posterior_predictive") and ORIGIN in found:
                return xr.DataTree(_unnamed(found.to_dataset()))
        return found

    def to_dataset(self, inherit: Any = True) -> xr.Dataset:  # noqa: D102
        dataset = super().to_dataset(inherit)
        return dataset.reset_coords(drop=True) if _call_of("summary") else dataset


if az.__version__.startswith("0."):

    class InferenceData(az.InferenceData):
        """A result under ArviZ 0."""

        def __getattribute__(self, name: str) -> Any:
            found = super().__getattribute__(name)
            if name == "log_likelihood" and _call_of("loo_pit") and "observed_data" in self:
                return _by_observation(found, self.observed_data)
            if name == "posterior" and _call_of("compute_log_density"):
                return with_rotation_base(_unnamed(found))
            if name == "posterior" and _call_of("sample_posterior_predictive"):
                return _unnamed(found)
            if name == "_groups_all" and (call := _call_of("concat")):
                dim = call.f_locals["dim"]
                return [each for each in found if _can_join(each, getattr(self, each), dim)]
            return found


def _can_join(name: str, group: xr.Dataset, dim: str | None) -> bool:
    return dim not in (CHAIN, DRAW) or name in _DATA_GROUPS or dim in group.dims
