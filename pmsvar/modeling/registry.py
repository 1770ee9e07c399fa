"""Finding the VARs of a PyMC model or of a copy, and checking that their data are in place."""

from typing import Any

import numpy as np
import pymc as pm

from pmsvar.core.labels import FREQUENCY
from pmsvar.modeling.blueprint import Blueprint
from pmsvar.modeling.records import Record, adopted
from pmsvar.results.building import constants
from pmsvar.results.staleness import NEW_DATA

# PyMC 6 also has frozen models, which share only a base class with the others.
_MODEL = getattr(pm.model.core, "BaseModel", pm.Model)


class _Labels(tuple[str, ...]):
    """The labels of a VAR's dimension ``frequency``, which also carry its record.

    PyMC's copies of a model drop its attributes and rebuild its graph, but pass these on untouched.
    """

    record: Record


def records(model: Any) -> list[Record]:
    """Find the records of a model's VARs, in the order in which they were added."""
    if not isinstance(model, _MODEL):
        raise TypeError(
            f"Expected a PyMC model, got {type(model).__name__}. Build one with "
            "sv.var_model(data, lags)."
        )
    root = model.root
    found = [each.record for each in root.coords.values() if isinstance(each, _Labels)]
    found = [each if each.belongs_to(root) else adopted(each, root) for each in found]
    for record in found:
        keep(root, record)
    return found


def keep(model: pm.Model, record: Record) -> None:
    """Store a record in a model, in place of any earlier one of the same VAR."""
    dim = record.blueprint.prefix + FREQUENCY
    labels = _Labels(model.root.coords[dim])
    labels.record = record
    model.root.coords[dim] = labels


def register(model: pm.Model, blueprint: Blueprint) -> None:
    """Remember a VAR."""
    keep(model, Record.of(model.root, blueprint))


def blueprints(model: Any) -> list[Blueprint]:
    """Find the VARs of a model."""
    return [record.blueprint for record in records(model)]


def only_blueprint(model: Any) -> Blueprint:
    """Find the one VAR of a model."""
    found = blueprints(model)
    if len(found) != 1:
        raise ValueError(f"Expected a model with one VAR from sv.var_model; it has {len(found)}.")
    require_original_data(model)
    return found[0]


def require_original_data(model: pm.Model) -> None:
    """Refuse a model, or a copy of one, whose data were changed after its VARs were built."""
    root = model.root
    for part in blueprints(root):
        expected = {name: values for name, (_, values) in constants(part.design).items()}
        expected |= {"X": part.design.interpolated.X, "y": part.design.interpolated.Y}
        for name, values in expected.items():
            name = part.prefix + name
            if name in root.named_vars and not np.array_equal(_held(root, name), values):
                raise ValueError(
                    f"The model's {name!r} was changed, as by pm.set_data, pm.observe or pm.do, "
                    f"but the rest of the VAR was set up for other data. {NEW_DATA}"
                )


def _held(model: pm.Model, name: str) -> Any:
    """Give the numbers that a model holds under a name, if it has any."""
    variable: Any = model.named_vars.get(name)
    if variable in model.observed_RVs:
        variable = model.rvs_to_values[variable]
    if hasattr(variable, "get_value"):
        return np.asarray(variable.get_value(borrow=True))
    return getattr(variable, "data", None)
