"""Finding the VARs of a PyMC model, and checking that their data are still in place."""

from typing import Any

import numpy as np
import pymc as pm

from pmsvar.core.labels import FREQUENCY, LATENT
from pmsvar.modeling.blueprint import Blueprint
from pmsvar.results.building import constants
from pmsvar.results.staleness import CHECKED, CHECKSUM, require_current


def blueprints(model: Any) -> list[Blueprint]:
    """Find the VARs of a model."""
    if not isinstance(model, pm.Model):
        raise TypeError(
            f"Expected a PyMC model, got {type(model).__name__}. Build one with "
            "sv.var_model(data, lags)."
        )
    return vars(model.root).get("_pmsvar", [])


def only_blueprint(model: Any) -> Blueprint:
    """Find the one VAR of a model."""
    found = blueprints(model)
    if len(found) != 1:
        copied = (
            " A copy, as from pm.observe, pm.do or Model.copy, no longer knows its VAR: build a "
            "new model instead."
        )
        raise ValueError(
            f"Expected a model with one VAR from sv.var_model; it has {len(found)}."
            + copied * (not found)
        )
    require_original_data(model)
    return found[0]


def require_original_data(model: pm.Model) -> None:
    """Refuse a model, or a copy of one, whose data were changed after its VARs were built."""
    root = model.root
    for part in blueprints(root):
        for name, (_, values) in constants(part.design).items():
            expected = part.design.interpolated.X if name == "X" else values
            if not np.array_equal(part.variables[name].get_value(borrow=True), expected):
                raise ValueError(
                    f"The model's {name!r} was changed with pm.set_data, and no longer matches the "
                    "rest of the VAR. Build a new model from the new data."
                )
    for prefix in [dim.removesuffix(FREQUENCY) for dim in root.coords if dim.endswith(FREQUENCY)]:
        held = {name: _held(root, prefix + name) for name in (*CHECKED, CHECKSUM)}
        if all(held[name] is not None for name in ("y", "X", "lags")):
            latent = root.coords.get(prefix + LATENT) or ()
            arrays = {k: v for k, v in held.items() if v is not None and k not in latent}
            require_current(arrays, "this model")


def _held(model: pm.Model, name: str) -> np.ndarray | None:
    """Give the numbers that a model holds under a name, if it has any."""
    variable: Any = model.named_vars.get(name)
    if variable in model.observed_RVs:
        variable = model.rvs_to_values[variable]
    if hasattr(variable, "get_value"):
        return np.asarray(variable.get_value(borrow=True))
    return getattr(variable, "data", None)


def register(model: pm.Model, blueprint: Blueprint) -> None:
    """Remember a VAR."""
    model.root._pmsvar = [*blueprints(model), blueprint]
