"""Results on disk: versioned netCDF, with no pickle."""

import json
import os
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from pmsvar.results.bridge import InferenceData, assemble, groups_of
from pmsvar.results.labels import with_variable
from pmsvar.tables.limits import require_room

FORMAT_VERSION = 1
_VERSION_KEY = "pmsvar_format_version"
_JSON_KEY = "pmsvar_json_attrs"


def save(idata: InferenceData, path: str | os.PathLike[str]) -> Path:
    """Write a result, with all its groups, to a netCDF file.

    The file appears whole or not at all: a failed save leaves an earlier file as it was. ArviZ
    and xarray can read it without pmsvar.

    Parameters
    ----------
    idata : InferenceData
        Any result. Of a `Custom` rule only the description is saved.
    path : str or path
        Where to write, by convention ending in ``.nc``. Missing folders are made.

    Returns
    -------
    pathlib.Path
        The file written.
    """
    groups = {name: _encode(group, name) for name, group in groups_of(idata).items()}
    root = xr.Dataset(attrs=_encode_attrs(idata.attrs) | {_VERSION_KEY: FORMAT_VERSION})
    with replacing(path) as draft:
        xr.DataTree.from_dict({"/": root, **groups}).to_netcdf(draft, engine="h5netcdf")
    return Path(path).expanduser().resolve()


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Give a file to write, which takes the place of ``path`` once it is complete."""
    target = Path(path).expanduser().resolve()
    if target.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Give a file name, such as result.nc.")
    target.parent.mkdir(parents=True, exist_ok=True)
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        yield draft
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def load(path: str | os.PathLike[str]) -> InferenceData:
    """Read a result that `save` wrote, wholly into memory.

    Parameters
    ----------
    path : str or path
        The file. It is closed again before this returns.

    Returns
    -------
    InferenceData
        The result, in the container of the installed ArviZ.
    """
    file = Path(path).expanduser()
    if not file.is_file():
        raise FileNotFoundError(f"There is no file {path}. Give the path that sv.save wrote.")
    try:
        with xr.open_datatree(file, engine="h5netcdf") as tree:
            require_room(
                f"Loading {path}", [tree.nbytes // 8], "Open it lazily with xarray.open_datatree."
            )
            tree.load()
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise ValueError(
            f"{path} is not a netCDF file, or is truncated or damaged ({error}). Restore it, or "
            "save the result again."
        ) from error
    attrs = dict(tree.attrs)
    version = attrs.pop(_VERSION_KEY, None)
    if version is None:
        raise ValueError(
            f"{path} was not written by sv.save: it has no format version. Open it with "
            "arviz.from_netcdf."
        )
    if not isinstance(version, int | np.integer) or version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, and this pmsvar reads up to version "
            f"{FORMAT_VERSION}. Upgrade pmsvar to open it."
        )
    groups = {name: _decode(group) for name, group in groups_of(tree).items()}
    return assemble(groups, _decode_attrs(attrs))


def _encode(group: xr.Dataset, name: str) -> xr.Dataset:
    group = group.drop_encoding()
    group.attrs = _encode_attrs(group.attrs)
    for key, variable in group.variables.items():
        variable.attrs = _encode_attrs(variable.attrs)
        if "/" in str(key):
            raise ValueError(f"netCDF allows no '/' in the name {name}.{key}. Rename the variable.")
    return group


def _decode(group: xr.Dataset) -> xr.Dataset:
    group = group.drop_encoding()
    group.attrs = _decode_attrs(group.attrs)
    for variable in group.variables.values():
        variable.attrs = _decode_attrs(variable.attrs)
    return with_variable(group)


def _encode_attrs(attrs: Mapping[Any, Any]) -> dict[Any, Any]:
    """Move what netCDF cannot hold, such as None, bools and dicts, into one JSON attribute."""
    native: dict[Any, Any] = {}
    rest: dict[Any, Any] = {}
    for key, value in attrs.items():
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


def _decode_attrs(attrs: Mapping[Any, Any]) -> dict[Any, Any]:
    native = dict(attrs)
    rest = json.loads(native.pop(_JSON_KEY, "{}"))
    return native | rest
