"""Digests of everything that decides a run's draws, equal in every process."""

import dataclasses
import datetime
import enum
import functools
import hashlib
import numbers
import sys
import sysconfig
import types
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import pmsvar

_LIBRARIES = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib"))
# An object may refer to half the interpreter. Settings and thresholds lie far less deep than this.
_DEEPEST = 40
_BY_REPR = (datetime.date, datetime.timedelta, enum.Enum, pd.Period, Path)


@functools.cache
def of_code() -> str:
    """Digest pmsvar itself, whose samplers can change while its version number stays."""
    files = sorted(Path(pmsvar.__file__).parent.rglob("*.py"))
    return of_value([pmsvar.__version__, [file.read_bytes() for file in files]])


def of_value(value: Any) -> str:
    """Digest a value by its whole content, where its ``repr`` might be cut short.

    A function counts with its code, its defaults, and the variables that it reads from outside.
    """
    return _digest(value, {}, 0).hex()


def _digest(value: Any, known: dict[int, tuple[Any, bytes]], depth: int) -> bytes:
    """``known`` has the composite values met so far, so that each is visited once."""
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, str | numbers.Number | range | slice):
        value = repr(value).encode()
    if isinstance(value, bytes):
        return hashlib.sha256(value).digest()
    if isinstance(value, np.ndarray) and value.dtype.kind in "biufcmM":
        digest = hashlib.sha256(f"{value.dtype}{value.shape}".encode())
        digest.update(np.ascontiguousarray(value).reshape(-1).view(np.uint8).data)
        return digest.digest()
    if id(value) not in known:
        known[id(value)] = value, b"itself"
        parts = _parts(value) if depth < _DEEPEST else []
        joined = b"".join(_digest(part, known, depth + 1) for part in parts)
        known[id(value)] = value, hashlib.sha256(b"parts" + joined).digest()
    return known[id(value)][1]


def _parts(value: Any) -> list[Any]:
    """List what a composite value consists of."""
    match value:
        case list() | tuple():
            return list(value)
        case np.ndarray():
            return [value.tolist()]
        case xr.Dataset():
            return [dict(value.variables), value.attrs]
        case xr.DataArray():
            return [value.variable, {key: each.variable for key, each in value.coords.items()}]
        case xr.Variable():
            return [value.dims, value.values]
        case pd.DataFrame():
            return [value.columns, value.index, value.to_numpy()]
        case pd.Series():
            return [value.name, value.index, value.to_numpy()]
        case pd.Index():
            return list(map(str, value))
        case Mapping():
            return sorted(value.items(), key=lambda item: of_value(item[0]))
        case set() | frozenset():
            return sorted(map(of_value, value))
        case functools.partial():
            return [value.func, value.args, value.keywords]
        case types.MethodType():
            return [value.__func__, value.__self__]
        case property() | staticmethod() | classmethod():
            return [getattr(value, "fget", None), getattr(value, "__func__", None)]
        case types.CodeType():
            return [value.co_code, value.co_consts, value.co_names]
        case types.FunctionType():
            return _function_parts(value)
        case types.ModuleType():
            return [value.__name__]
        case type():
            return _class_parts(value)
    return _object_parts(value)


def _is_library(module: str | None) -> bool:
    """Tell installed code, which its name identifies, from the user's own."""
    if module in sys.builtin_module_names or str(module).partition(".")[0] == "pmsvar":
        return True
    file = getattr(sys.modules.get(str(module)), "__file__", None) or ""
    return module != "__main__" and (file.startswith(_LIBRARIES) or "site-packages" in file)


def _names(code: types.CodeType) -> set[str]:
    inner = [_names(each) for each in code.co_consts if isinstance(each, types.CodeType)]
    return set(code.co_names).union(*inner)


def _function_parts(function: types.FunctionType) -> list[Any]:
    enclosed = []
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # a variable that is not yet assigned
            enclosed.append(cell.cell_contents)
    if _is_library(function.__globals__.get("__name__")):
        return [function.__module__, function.__qualname__, enclosed]
    names = _names(function.__code__)
    read = {name: each for name, each in function.__globals__.items() if name in names}
    # From a module of the user's, such as one of settings, only the names that it mentions.
    modules = [each for each in (*read.values(), *enclosed) if isinstance(each, types.ModuleType)]
    imported = {
        (module.__name__, name): each
        for module in modules
        for name, each in vars(module).items()
        if name in names and not _is_library(module.__name__)
    }
    defaults = function.__defaults__, function.__kwdefaults__
    return [function.__code__, defaults, enclosed, read, imported]


def _class_parts(kind: type) -> list[Any]:
    members = [
        {
            name: member
            for name, member in vars(base).items()
            if name == "__call__" or not name.startswith(("__", "_abc_"))
        }
        for base in kind.__mro__
        if not _is_library(base.__module__)
    ]
    return [kind.__qualname__, members]


def _object_parts(value: Any) -> list[Any]:
    kind = type(value)
    if dataclasses.is_dataclass(value):
        return [kind, [getattr(value, field.name, None) for field in dataclasses.fields(value)]]
    if wrapped := getattr(value, "__wrapped__", None):  # as by a cache, or by numba
        return [kind, wrapped]
    if isinstance(value, _BY_REPR):
        return [kind, repr(value)]
    ours = kind.__module__.startswith("pmsvar.")
    if _is_library(kind.__module__) and not (ours or isinstance(value, types.SimpleNamespace)):
        # Its other state may be a lock or an address. A SciPy distribution has its parameters here.
        return [kind, *(getattr(value, name, None) for name in ("__name__", "args", "kwds"))]
    slots = {name: getattr(value, name, None) for name in getattr(kind, "__slots__", ())}
    return [kind, getattr(value, "__dict__", None), slots]
