"""A digest of a model, which tells whether two calls of `build` gave the same one.

It reads the model and not the code that built it. So a function that was mended still matches where
it builds what it did before, and one that reads a changed file or setting does not.
"""

from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.traversal import toposort

from pmsvar.evaluation.guards import blueprint_of, observed
from pmsvar.modeling.graphs.queries import uncompiled
from pmsvar.parallel import fingerprint

_BITS = 30  # of each number; the rest may be round-off that differs between processors


@uncompiled()
def model_digest(model: pm.Model) -> str:
    """Digest a model's data, its density and its restrictions."""
    part = blueprint_of(model)
    design, start = part.design, part.start
    labels = design.variables, design.regressors, design.latent, design.calendar.ordinals
    numbers = observed(design), design.X, start.mean, start.root, start.scale, start.df
    structural = None if part.truncation is None else part.truncation.plan.restrictions
    graph = _of_graph([*model.root.logp(sum=False), *part.variables.values()])
    return fingerprint.of_value([labels, list(map(_rounded, numbers)), structural, graph])


def _rounded(value: Any) -> Any:
    if not isinstance(value, np.ndarray | float) or np.asarray(value).dtype.kind != "f":
        return value
    mantissa, exponent = np.frexp(value)
    rounded = np.ldexp(np.round(mantissa * 2.0**_BITS), exponent - _BITS) + 0.0  # no minus zero
    return np.where(np.isnan(rounded), np.nan, rounded)


def _of_graph(outputs: list[Any], inputs: Any = ()) -> list[str]:
    """Digest each output by the operations and the numbers behind it."""
    known = {variable: str(k) for k, variable in enumerate(inputs)}

    def of(variable: Any) -> str:
        if variable not in known:
            value = getattr(variable, "data", None)
            if hasattr(variable, "get_value"):
                value = variable.get_value(borrow=True)
            name = variable.name if value is None else None
            known[variable] = fingerprint.of_value([name, _rounded(value)])
        return known[variable]

    for node in toposort(outputs):
        op = node.op
        settings = [getattr(op, name, None) for name in getattr(op, "__props__", ())]
        inner = _of_graph(op.inner_outputs, op.inner_inputs) if hasattr(op, "inner_outputs") else []
        wrapped = getattr(op, "_FromFunctionOp__fn", None)  # a Python function of the user's
        digest = fingerprint.of_value([type(op), settings, inner, wrapped, [*map(of, node.inputs)]])
        known |= {variable: f"{digest} {k}" for k, variable in enumerate(node.outputs)}
    return [of(variable) for variable in outputs]
