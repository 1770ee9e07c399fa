"""A result's groups in the terms that netCDF has, and back."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from pmsvar.core.labels import with_variable

_JSON_KEY, _DTYPE_KEY = "pmsvar_json_attrs", "pmsvar_dtype"
# By default xarray decodes dates to nanoseconds, which hold only these years.
_FIRST_DATE, _LAST_DATE = np.datetime64("1678-01-01"), np.datetime64("2262-01-01")


def encode(group: xr.Dataset, name: str) -> xr.Dataset:
    """Prepare a group for writing, and leave the original as it is."""
    for key in group.variables:
        if "/" in str(key):
            raise ValueError(f"netCDF allows no '/' in the name {name}.{key}. Rename the variable.")
    return _rebuild(
        group, {key: _encode(each) for key, each in group.variables.items()}, encode_attrs
    )


def decode(group: xr.Dataset) -> xr.Dataset:
    """Restore a group that was read with ``decode_times=False``."""
    variables = {key: _decode(each) for key, each in group.variables.items()}
    return with_variable(_rebuild(group, variables, decode_attrs))


def _rebuild(group: xr.Dataset, variables: Mapping[Any, xr.Variable], convert: Any) -> xr.Dataset:
    data, coords = ({key: variables[key] for key in kind} for kind in (group, group.coords))
    return xr.Dataset(data, coords, convert(group.attrs))


def _encode(variable: xr.Variable) -> xr.Variable:
    values, attrs = variable.values, encode_attrs(variable.attrs)
    if values.dtype.kind == "M":
        attrs[_DTYPE_KEY] = str(values.dtype)
        days = values.astype("datetime64[D]")
        if ((days < _FIRST_DATE) | (days >= _LAST_DATE)).any():
            values = np.datetime_as_string(values)
    return xr.Variable(variable.dims, values, attrs)


def _decode(variable: xr.Variable) -> xr.Variable:
    attrs = dict(variable.attrs)
    dtype, values = attrs.pop(_DTYPE_KEY, None), variable.values
    if " since " in str(attrs.get("units")) and attrs.get("calendar") == "proleptic_gregorian":
        # Format 1 did not record the resolution. xarray picks a finer one if the dates need it.
        values = xr.coders.CFDatetimeCoder(time_unit="us").decode(variable).values
        del attrs["units"], attrs["calendar"]
    values = values if dtype is None else values.astype(dtype)
    return xr.Variable(variable.dims, values, decode_attrs(attrs))


def encode_attrs(attrs: Mapping[Any, Any]) -> dict[Any, Any]:
    """Move what netCDF cannot hold, such as None, bools and dicts, into one JSON attribute."""
    native: dict[Any, Any] = {}
    rest: dict[Any, Any] = {}
    for key, value in decode_attrs(attrs).items():  # another reader leaves them encoded
        if isinstance(value, np.ndarray | np.generic):
            fits = (value.dtype.kind in "iuf" and value.ndim <= 1) or isinstance(value, str)
        else:
            fits = type(value) in (str, float) or (type(value) is int and abs(value) < 2**63)
        (native if fits else rest)[key] = value
    if rest:
        native[_JSON_KEY] = json.dumps(rest, default=_plain)
    return native


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else str(value)


def decode_attrs(attrs: Mapping[Any, Any]) -> dict[Any, Any]:
    """Unpack that attribute."""
    native = dict(attrs)
    rest = json.loads(native.pop(_JSON_KEY, "{}"))
    return native | rest
