"""Reading a prior's arguments, which may be numbers, labelled arrays or PyMC variables."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pmsvar.checks.arguments import number, position, quoted
from pmsvar.checks.symbolic import is_symbolic
from pmsvar.core.design import Design


def by_variable(value: Any, name: str, design: Design, default: np.ndarray) -> Any:
    """Read one value for each variable; a mapping may leave some at their ``default``."""
    entries = value.values() if isinstance(value, Mapping) else value
    if isinstance(value, Mapping | list | tuple) and any(map(is_symbolic, entries)):
        raise TypeError(
            f"The prior's {name} takes numbers or one PyMC variable. Join the entries for "
            f"{quoted(design.variables)}, in that order, with pm.math.stack."
        )
    if isinstance(value, Mapping | pd.Series):
        filled = default.copy()
        for key, entry in value.items():
            filled[position(str(key), design.variables, "variable")] = number(entry, name)
        return filled
    return labelled(value, name, design.variables)


def labelled(value: Any, name: str, *axes: tuple[str, ...]) -> Any:
    """Read a number, or an array with the given labels."""
    shape = tuple(map(len, axes))
    if is_symbolic(value):  # its shape is checked on its starting value
        return value * np.ones(shape)
    if isinstance(value, pd.Series | pd.DataFrame) and value.ndim == len(axes):
        for axis, labels in enumerate(axes):
            if sorted(map(str, value.axes[axis])) != sorted(labels):
                raise ValueError(f"The prior's {name} must have the labels {quoted(labels)}.")
            value = value.set_axis(value.axes[axis].map(str), axis=axis).reindex(labels, axis=axis)
    try:
        array = np.asarray(value, float)
    except (TypeError, ValueError):
        raise TypeError(f"The prior's {name} must hold numbers, got {value!r}.") from None
    if array.shape not in ((), shape):
        raise ValueError(
            f"The prior's {name} has the shape {array.shape}. Give one number or the shape {shape}."
        )
    if not np.isfinite(array).all():
        raise ValueError(f"The prior's {name} has NaN or infinite entries. Give finite numbers.")
    return np.array(np.broadcast_to(array, shape))


def positive_definite(value: Any, name: str, labels: tuple[str, ...]) -> Any:
    """Read a covariance matrix, or its diagonal."""
    if is_symbolic(value):
        return value if value.ndim == 2 else value * np.eye(len(labels))
    if np.ndim(value) < 2:
        matrix = np.diag(labelled(value, name, labels))
    else:
        matrix = labelled(value, name, labels, labels)
    if (np.diag(matrix) > 0).all():
        unit = matrix / np.sqrt(np.outer(np.diag(matrix), np.diag(matrix)))
        if np.allclose(unit, unit.T) and np.linalg.eigvalsh(unit)[0] > 0:
            return matrix
    raise ValueError(f"The prior's {name} must be symmetric and positive definite.")
