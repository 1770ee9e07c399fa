"""Finding and replacing the PyTensor variables inside priors, blueprints and other values."""

import copy
import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors


def map_tensors(value: Any, function: Callable[[Any], Any]) -> Any:
    """Apply a function to each PyTensor variable in dataclasses, mappings, lists and tuples.

    Whatever holds no variable is returned as it is, and not copied.
    """
    if isinstance(value, Variable):
        return function(value)
    if isinstance(value, list | tuple):
        items = [map_tensors(each, function) for each in value]
        if all(new is old for new, old in zip(items, value, strict=True)):
            return value
        return getattr(type(value), "_make", type(value))(items)
    if isinstance(value, Mapping) or (isinstance(value, pd.Series) and value.dtype == object):
        pairs = list(value.items())
        if (mapped := map_tensors(pairs, function)) is pairs:
            return value
        if isinstance(value, pd.Series):
            return value.map(lambda each: map_tensors(each, function))
        return dict(mapped)
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        state = fields | getattr(value, "__dict__", {})  # with any cached properties
        if (mapped := map_tensors(state, function)) is state:
            return value
        value = copy.copy(value)
        for name, each in mapped.items():
            object.__setattr__(value, name, each)
    return value


def tensors_in(value: Any) -> list[Any]:
    """List the PyTensor variables that `map_tensors` reaches."""
    found: list[Any] = []

    def note(tensor: Any) -> Any:
        found.append(tensor)
        return tensor

    map_tensors(value, note)
    return found


def substitute(value: Any, replacements: Mapping[Any, Any]) -> Any:
    """Write each variable in a value anew, with some of the variables behind it replaced.

    A replacement may have another length than what it replaces.
    """
    known = dict(replacements)

    def rebuilt(tensor: Any) -> Any:
        waiting = [tensor]
        while waiting:
            node = waiting[-1].owner
            if waiting[-1] in known or node is None:
                known.setdefault(waiting[-1], waiting.pop())
            elif unknown := [each for each in node.inputs if each not in known]:
                waiting += unknown
            else:
                inputs, outputs = [known[each] for each in node.inputs], node.outputs
                if inputs != node.inputs:
                    outputs = node.clone_with_new_inputs(inputs, strict=False).outputs
                for old, new in zip(node.outputs, outputs, strict=True):
                    known.setdefault(old, new)
        return known[tensor]

    return map_tensors(value, rebuilt)


def named_behind(value: Any, named: Mapping[str, Any]) -> list[str]:
    """Name those of a model's variables that the variables in a value are computed from."""
    reached = set(ancestors(tensors_in(value)))
    return [name for name, variable in named.items() if variable in reached]
