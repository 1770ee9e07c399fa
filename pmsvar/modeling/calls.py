"""Recording the call that adds a VAR to a model, so that it can be repeated on other data."""

import copy
import functools
import inspect
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec

import numpy as np
import pandas as pd
import pymc as pm

from pmsvar.core.labels import REGRESSOR, SERIES, SERIES_BIS, SHOCK, TIME
from pmsvar.modeling.graphs.substitution import map_tensors
from pmsvar.modeling.records import Record
from pmsvar.modeling.registry import blueprints, keep

Arguments = ParamSpec("Arguments")

# In every matrix of a VAR, the rows' dimension comes before the columns' in this list.
_AXES = (TIME, REGRESSOR, SERIES, SERIES_BIS, SHOCK)


def recorded(builder: Callable[Arguments, pm.Model]) -> Callable[Arguments, pm.Model]:
    """Let a function that adds a VAR take variables of ``pymc.dims``, and record its calls."""

    @functools.wraps(builder)
    def build(*args: Any, **kwargs: Any) -> pm.Model:
        given = inspect.signature(builder).bind(*args, **kwargs).arguments
        arguments = {name: map_tensors(_own(value), positional) for name, value in given.items()}
        outer = pm.Model.get_context(error_if_none=False)
        before, earlier = ({*outer.root.named_vars}, blueprints(outer)) if outer else (set(), [])
        model = builder(**arguments)  # type: ignore[call-arg]
        (blueprint,) = [each for each in blueprints(model) if each not in earlier]
        created = tuple(name for name in model.root.named_vars if name not in before)
        call = {"created": created, "builder": build, "arguments": arguments}
        keep(model, Record.of(model.root, blueprint, **call))
        return model

    return build


def _own(value: Any) -> Any:
    """Copy an argument that the user could later change or use up."""
    if isinstance(value, Iterator):
        return tuple(value)
    mutable = pd.DataFrame | pd.Series | np.ndarray | dict | list
    return copy.copy(value) if isinstance(value, mutable) else value


def positional(variable: Any) -> Any:
    """Turn a variable of ``pymc.dims`` into an ordinary one, with our dimensions in our order."""
    dims = getattr(variable.type, "dims", None)
    if dims is None:
        return variable
    axes = {dim: dim.rpartition("::")[2] for dim in dims}
    if set(axes.values()) <= set(_AXES):
        variable = variable.transpose(*sorted(dims, key=lambda dim: _AXES.index(axes[dim])))
    elif SHOCK in axes.values():
        variable = variable.transpose(*sorted(dims, key=lambda dim: axes[dim] == SHOCK))
    return variable.values
