"""The record of a VAR, and how it is matched to a copy of its model.

``pm.do``, ``pm.observe`` and ``Model.copy`` build a new graph. A record that they pass on still
points into the old one, until `adopted` has found the counterpart of each variable.
"""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import pymc as pm
from pytensor.compile import ViewOp
from pytensor.graph.traversal import ancestors

from pmsvar.modeling.blueprint import Blueprint
from pmsvar.modeling.graphs.substitution import substitute, tensors_in

DATA = "data_vars"
_KINDS = (DATA, "free_RVs", "observed_RVs", "deterministics", "potentials")


@dataclass(frozen=True, eq=False)
class Record:
    """A VAR, and the call that added it to a model."""

    blueprint: Blueprint
    named: dict[str, Any]  # the model's variables, once it had the VAR
    kinds: dict[str, str]  # for each of those, the model's list that holds it
    created: tuple[str, ...] = ()  # the names of the variables that the call added
    builder: Callable[..., pm.Model] | None = None
    arguments: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, model: pm.Model, blueprint: Blueprint, **call: Any) -> "Record":
        """Record a VAR that a model has just received."""
        return cls(blueprint, dict(model.named_vars), kinds_in(model), **call)

    @property
    def fixed(self) -> list[str]:
        """The variables whose definitions the VAR's samplers take for granted."""
        ours = set(self.blueprint.variables.values())
        return [name for name, each in self.named.items() if each in ours or name in self.created]

    def belongs_to(self, model: pm.Model) -> bool:
        """Tell whether the record points into this model's graph."""
        name = self.blueprint.prefix + "y"
        return model.named_vars.get(name) is self.named[name]


def kinds_in(model: pm.Model) -> dict[str, str]:
    """Say of each variable whether it is data, free, observed, a deterministic or a potential."""
    kinds = {variable: kind for kind in _KINDS for variable in getattr(model, kind)}
    return {name: kinds.get(variable, DATA) for name, variable in model.named_vars.items()}


def adopted(record: Record, copy: pm.Model) -> Record:
    """Point a record into a copy of its model, or refuse a copy that has changed the VAR itself."""
    kinds = kinds_in(copy)
    for name in record.fixed:
        # Pruning drops data that no density reads, which a result gets from the record anyway.
        absent = DATA if record.kinds[name] == DATA else None
        if kinds.get(name, absent) != record.kinds[name] or f"do_{name}" in kinds:
            raise _changed(name)
    by_name = {old: copy[name] for name, old in record.named.items() if name in kinds}
    counterparts = by_name | _by_position(record, copy)
    blueprint, arguments = substitute((record.blueprint, record.arguments), counterparts)
    return dataclasses.replace(
        record, blueprint=blueprint, arguments=arguments, named=dict(copy.named_vars), kinds=kinds
    )


def _changed(name: str) -> ValueError:
    return ValueError(
        f"This copy of a model has replaced or lost {name!r}, as by pm.do or pm.observe, and that "
        "is a part of the VAR itself. They may change only variables of your own, such as a "
        "hyperparameter. Build a new model instead: it takes fixed values as coefficients=, "
        "covariance=, volatility= or sv.StudentT(df)."
    )


def _by_position(record: Record, copy: pm.Model) -> dict[Any, Any]:
    """Walk the VAR's two graphs side by side, down to the user's variables.

    Names would not do: ``pm.do(model, {"t": 2 * t})`` leaves ``t`` in the model, while the VAR now
    reads another variable.
    """
    ours = {record.named[name]: name for name in record.fixed if name in copy.named_vars}
    theirs = {*record.named.values(), *tensors_in(record.arguments)}
    theirs -= {record.named[name] for name in record.created}
    found = {old: copy[name] for old, name in ours.items()}
    for start, name in ours.items():
        waiting = [(start, copy[name])]
        while waiting:
            old, new = waiting.pop()
            if old is not start and old in found:
                if old in ours and _unviewed(found[old]) is not _unviewed(new):
                    raise _changed(name)
                continue
            found.setdefault(old, new)
            if old in theirs or old.owner is None:
                continue
            node = _unviewed(new).owner
            if isinstance(old.owner.op, ViewOp):
                waiting.append((old.owner.inputs[0], _unviewed(new)))
            elif _alike(old.owner, node):
                waiting += zip(old.owner.inputs, node.inputs, strict=True)
            elif not {*ours, *theirs}.isdisjoint(ancestors([old])):
                raise _changed(name)
    return found


def _unviewed(variable: Any) -> Any:
    """Look through the node by which a deterministic gets its name, which a copy may drop."""
    while variable.owner is not None and isinstance(variable.owner.op, ViewOp):
        variable = variable.owner.inputs[0]
    return variable


def _alike(old: Any, new: Any) -> bool:
    return new is not None and type(old.op) is type(new.op) and len(old.inputs) == len(new.inputs)
