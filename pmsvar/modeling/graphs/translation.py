"""Writing a PyTensor graph as `Formulas`, so that it needs no compiler.

Operations are known by the names of their classes, which both supported versions of PyTensor
share. Whatever is constant is computed at once, and whatever only rearranges entries costs nothing
later. Every translation is checked against PyTensor's own values.
"""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors

from pmsvar.kernels.formulas import Formulas, Operand, Step, function_named
from pmsvar.modeling.graphs.queries import interpreted, uncompiled

# PyTensor computes some constants in single precision, and the checks allow for that.
_TOLERANCE = 1e-6

# The operations that only rearrange entries, and how many of their first inputs hold those.
_REARRANGING = dict.fromkeys(
    (
        *("DimShuffle", "Reshape", "JoinDims", "SplitDims", "Alloc", "Repeat", "Split"),
        *("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1", "ExtractDiag"),
    ),
    1,
) | dict.fromkeys(("IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1"), 2)
_UNCHANGING = {"SpecifyShape", "ViewOp", "DeepCopyOp", "ScalarFromTensor", "TensorFromScalar"}
_UNCHANGING |= {"TensorFromXTensor", "XTensorFromTensor", "Rename", "SpecifyAssumptions"}
_REDUCTIONS = {"Sum", "Prod", "Max", "Min", "All", "Any"}
_OF_A_MATRIX = {"MatrixInverse": "inv", "Det": "det"}
_ELEMENTWISE = {"Switch": "where", "Softplus": "softplus", "Log1mexp": "log1mexp"}
_ELEMENTWISE |= {"Abs": "absolute", "Reciprocal": "reciprocal", "Mod": "remainder"}
_LOGICAL = {"AND": "logical_and", "OR": "logical_or", "XOR": "logical_xor", "Invert": "logical_not"}


class Untranslatable(Exception):
    """A graph has an operation that `Formulas` lack. The message names it."""


@dataclass(frozen=True, eq=False)
class _Value:
    """An array with the number of the value behind each entry, or -1 where it is a constant."""

    constant: np.ndarray
    source: np.ndarray

    @classmethod
    def of(cls, constant: Any) -> "_Value":
        return cls(constant, np.full(np.shape(constant), -1))

    @property
    def varies(self) -> bool:
        return bool((self.source >= 0).any())

    def arranged(self, arrange: Any) -> "_Value":
        return _Value(arrange(np.asarray(self.constant)), arrange(self.source))

    def operand(self) -> Operand:
        varying = np.flatnonzero(self.source >= 0)
        return Operand(np.array(self.constant, float), varying, self.source.ravel()[varying])


def _perform(node: Any, inputs: Sequence[Any]) -> list[Any]:
    storage: list[list[Any]] = [[None] for _ in node.outputs]
    try:
        node.op.prepare_node(node, None, None, "py")
        with np.errstate(all="ignore"):
            node.op.perform(node, list(inputs), storage)
    except Exception as error:  # any operation of the user's may fail in any way
        raise Untranslatable(str(node.op)) from error
    return [each[0] for each in storage]


class _Translator:
    def __init__(self, shapes: Mapping[Any, tuple[int, ...]]) -> None:
        self.steps: list[Step] = []
        self._size = 0
        self.known: dict[Any, Any] = {each: self._new(shape) for each, shape in shapes.items()}

    def _new(self, shape: tuple[int, ...]) -> _Value:
        first, self._size = self._size, self._size + int(np.prod(shape))
        return _Value(np.zeros(shape), np.arange(first, self._size).reshape(shape))

    def value(self, variable: Any, known: dict[Any, Any]) -> Any:
        """Translate a variable, after all that it is computed from."""
        pending = [variable]
        while pending:
            last, node = pending[-1], pending[-1].owner
            if last in known:
                pending.pop()
            elif node is None:
                known[last] = self._leaf(last)
            elif waiting := [each for each in node.inputs if each not in known]:
                pending += waiting
            else:
                outputs = self._node(node, [known[each] for each in node.inputs])
                known |= dict(zip(node.outputs, [*outputs, None, None], strict=False))
        return known[variable]

    def _leaf(self, variable: Any) -> _Value:
        held = variable.get_value() if hasattr(variable, "get_value") else variable
        held = getattr(variable, "data", held)
        if held is variable or isinstance(held, np.random.Generator):
            raise Untranslatable("a random draw")
        return _Value.of(held)

    def _apply(self, function: str, *arguments: _Value) -> _Value:
        """Add a step, and find the shape of its outcome by trying it."""
        operands, apply = tuple(each.operand() for each in arguments), function_named(function)
        if apply is None:
            raise Untranslatable(function)
        with np.errstate(all="ignore"):
            trial = np.asarray(apply(*(each.constant[None] for each in operands)))[0]
        if not trial.size or not any(each.varies for each in arguments):
            return _Value.of(trial)
        first, outcome = self._size, self._new(trial.shape)
        self.steps.append(Step(function, operands, first, self._size))
        return outcome

    def _entrywise(self, function: str, *arguments: _Value) -> _Value:
        """Apply a function now to the constant entries, and in a step to the others."""
        shape = np.broadcast_shapes(*(each.source.shape for each in arguments))
        whole = [each.arranged(lambda x: np.broadcast_to(x, shape)) for each in arguments]
        varying = np.any([each.source >= 0 for each in whole], axis=0)
        outcome = _Value(np.zeros(shape), np.full(shape, -1))
        for mask in (varying, ~varying):
            part = self._apply(function, *(e.arranged(lambda x, at=mask: x[at]) for e in whole))
            outcome.constant[mask], outcome.source[mask] = part.constant, part.source
        return outcome

    def _node(self, node: Any, inputs: list[Any]) -> list[Any]:
        op = node.op
        kind = type(op).__name__
        if isinstance(op, OpFromGraph):
            inner = dict(zip(op.fgraph.inputs, inputs, strict=True))
            return [self.value(output, inner) for output in op.fgraph.outputs]
        if any(each is None for each in inputs):
            raise Untranslatable("eigenvectors")
        if isinstance(inputs[0] if inputs else None, tuple):
            return [self._of_complex(op, *inputs[0])]
        if kind == "Blockwise" and not op.batch_ndim(node):
            return self._node(op.core_op.make_node(*node.inputs), inputs)
        if kind in ("Shape", "Shape_i") or not any(each.varies for each in inputs):
            return list(map(_Value.of, _perform(node, [each.constant for each in inputs])))
        if kind in _UNCHANGING:
            return inputs[:1]
        if kind == "CheckParameterValue":  # a density with a parameter out of range is zero
            holds = functools.reduce(functools.partial(self._entrywise, "logical_and"), inputs[1:])
            return [self._entrywise("where", holds, inputs[0], _Value.of(-np.inf))]
        if kind in ("Assert", "CheckAndRaise") and not any(each.varies for each in inputs[1:]):
            return inputs[:1]
        if kind == "Elemwise":
            return [self._elementwise(node, inputs)]
        if kind in ("MakeVector", "Join"):
            return [self._joined(op, inputs)]
        if kind in _REARRANGING:
            return self._rearranged(node, inputs, _REARRANGING[kind])
        if hasattr(op, "axis") and (along := self._along_axes(op, inputs)) is not None:
            return [along]
        if kind == "Blockwise":
            return [self._by_member(op.core_op, inputs, op.batch_ndim(node))]
        return self._linear_algebra(op, inputs)

    def _by_member(self, op: Any, inputs: list[_Value], depth: int) -> _Value:
        """Translate linear algebra on stacks of matrices."""
        shape = np.broadcast_shapes(*(each.source.shape[:depth] for each in inputs))
        members = []
        for at in np.ndindex(shape):
            own = [
                each.arranged(lambda x, at=at: np.broadcast_to(x, shape + x.shape[depth:])[at])
                for each in inputs
            ]
            members.append(self._linear_algebra(op, own)[0])
        if not isinstance(members[0], _Value):
            raise Untranslatable("a stack of complex numbers")
        return self._joined_flat(members).arranged(
            lambda x: x.reshape(shape + members[0].source.shape)
        )

    def _of_complex(self, op: Any, real: _Value, imaginary: _Value) -> _Value:
        kind = type(getattr(op, "scalar_op", op)).__name__
        if kind not in ("Abs", "Real", "Imag"):
            raise Untranslatable("complex numbers")
        return {"Real": real, "Imag": imaginary}.get(kind) or self._apply("hypot", real, imaginary)

    def _elementwise(self, node: Any, inputs: list[_Value]) -> _Value:
        scalar, dtype = node.op.scalar_op, np.dtype(node.outputs[0].dtype)
        kind = type(scalar).__name__
        if kind == "Identity" or (kind == "Cast" and dtype.kind == "f"):
            return inputs[0]
        if kind == "Cast":
            whole = dtype.kind != "b"
            return self._entrywise(*(("trunc",) if whole else ("not_equal", _Value.of(0))), *inputs)
        if kind == "Second":
            shape = np.broadcast_shapes(*(each.source.shape for each in inputs))
            return inputs[1].arranged(lambda x: np.broadcast_to(x, shape))
        if kind == "Clip":
            return self._entrywise("minimum", self._entrywise("maximum", *inputs[:2]), inputs[2])
        name = (getattr(scalar, "nfunc_spec", None) or [kind])[0].rpartition(".")[2]
        name = (_ELEMENTWISE | (_LOGICAL if dtype.kind == "b" else {})).get(kind, name)
        if name.startswith(("bitwise", "invert")):
            raise Untranslatable(kind)
        if kind in ("Add", "Mul"):
            return functools.reduce(functools.partial(self._entrywise, name), inputs)
        return self._entrywise(name, *inputs)

    def _joined(self, op: Any, inputs: list[_Value]) -> _Value:
        join: Any = np.stack
        if type(op).__name__ == "Join":
            own = hasattr(op, "axis")  # else it is the first input
            axis, inputs = (op.axis, inputs) if own else (int(inputs[0].constant), inputs[1:])
            join = functools.partial(np.concatenate, axis=axis)
        return _Value(join([e.constant for e in inputs]), join([e.source for e in inputs]))

    def _rearranged(self, node: Any, inputs: list[_Value], count: int) -> list[_Value]:
        """Let the operation itself rearrange the entries' positions."""
        arrays, settings = inputs[:count], [each.constant for each in inputs[count:]]
        if any(each.varies for each in inputs[count:]):
            raise Untranslatable("an index that varies")
        adds = count == 2 and not node.op.set_instead_of_inc
        if adds:
            ones = [np.zeros(arrays[0].source.shape), np.ones(arrays[1].source.shape)]
            if _perform(node, [*ones, *settings])[0].max(initial=0) > 1:
                raise Untranslatable("a sum over repeated indices")
            arrays = [_Value.of(np.zeros(arrays[0].source.shape)), arrays[1]]
        edges = np.cumsum([0, *(each.source.size for each in arrays)])
        positions = [
            np.arange(first, first + each.source.size, dtype=float).reshape(each.source.shape)
            for first, each in zip(edges, arrays, strict=False)
        ]
        if adds:
            positions[0][...] = 0
        flat = self._joined_flat(arrays)
        found = [
            flat.arranged(lambda x, at=at: x[np.asarray(at).astype(int)])
            for at in _perform(node, [*positions, *settings])
        ]
        return [self._entrywise("add", inputs[0], found[0])] if adds else found

    def _joined_flat(self, arrays: list[_Value]) -> _Value:
        constants = np.concatenate([np.ravel(each.constant) for each in arrays])
        return _Value(constants, np.concatenate([each.source.ravel() for each in arrays]))

    def _along_axes(self, op: Any, inputs: list[_Value]) -> _Value | None:
        """Translate a reduction, or a function of whole rows such as a running sum."""
        kind, value = type(op).__name__, inputs[0]
        shape = value.source.shape
        axes = range(len(shape)) if op.axis is None else np.atleast_1d(op.axis) % len(shape)
        order = [axis for axis in range(len(shape)) if axis not in axes]
        kept, order = [shape[axis] for axis in order], [*order, *map(int, axes)]
        rows = value.arranged(lambda x: x.transpose(order).reshape(*kept, -1))
        if kind in _REDUCTIONS:
            return self._apply(kind.lower(), rows)
        if kind not in ("CumOp", "Softmax") or len(axes) != 1:
            return None
        name = "softmax" if kind == "Softmax" else {"add": "cumsum", "mul": "cumprod"}[op.mode]
        return self._apply(name, rows).arranged(lambda x: x.transpose(np.argsort(order)))

    def _linear_algebra(self, op: Any, inputs: list[_Value]) -> list[Any]:
        kind, matrix = type(op).__name__, inputs[0]
        if kind == "Dot":
            left, right = (each.source.ndim == 1 for each in inputs)
            rows = matrix.arranged(np.atleast_2d)
            columns = inputs[1].arranged(lambda x: x[:, None] if right else x)
            dropped = (0,) * left + (1,) * right
            return [self._apply("matmul", rows, columns).arranged(lambda x: x.squeeze(dropped))]
        if kind in _OF_A_MATRIX:
            return [self._apply(_OF_A_MATRIX[kind], matrix)]
        if kind == "Cholesky" and op.lower:
            return [self._apply("cholesky", matrix)]
        if kind == "SolveTriangular" and not op.unit_diagonal:
            read = np.tri(len(matrix.source), dtype=bool)
            read = read if op.lower else read.T
            matrix = _Value(np.where(read, matrix.constant, 0), np.where(read, matrix.source, -1))
            kind = "Solve"
        if kind == "Solve":
            columns = inputs[1].arranged(lambda x: x.reshape(len(x), -1))
            solved = self._apply("solve", matrix, columns)
            return [solved.arranged(lambda x: x.reshape(inputs[1].source.shape))]
        if kind == "Eig":
            both = self._apply("eigenvalues", matrix)
            return [(both.arranged(lambda x: x[0]), both.arranged(lambda x: x[1]))]
        if kind in ("Eigh", "Eigvalsh") and not any(each.varies for each in inputs[1:]):
            return [self._apply("eigvalsh", matrix)]
        raise Untranslatable(str(op))


@uncompiled()
def translate(
    inputs: Mapping[str, Any], outputs: Mapping[str, Any], points: Mapping[str, np.ndarray]
) -> Formulas:
    """Write tensors as formulas of some variables, and check them at a batch of ``points``.

    Raises
    ------
    Untranslatable
        If that cannot be done.
    """
    tensors = _without_dims(list(outputs.values()))
    shapes = {name: points[name].shape[1:] for name in inputs}
    translator = _Translator({inputs[name]: shape for name, shape in shapes.items()})
    values = [translator.value(tensor, translator.known) for tensor in tensors]
    if not all(isinstance(value, _Value) for value in values):
        raise Untranslatable("complex numbers or eigenvectors")
    operands = {name: value.operand() for name, value in zip(outputs, values, strict=True)}
    formulas = Formulas(shapes, tuple(translator.steps), operands)
    if inputs:  # constants are PyTensor's own values already
        _require_agreement(formulas, interpreted(list(inputs.values()), tensors), inputs, points)
    return formulas


def stabilised(density: Any) -> Any:
    """Rewrite a log density as PyTensor does before compiling, so that tails do not underflow."""
    (plain,) = _without_dims([density])
    return rewrite_graph(clone_replace(plain), include=("canonicalize", "stabilize"))


def _without_dims(tensors: list[Any]) -> list[Any]:
    """Turn the labelled tensors of ``pymc.dims`` into plain ones."""
    if not any(type(each.type).__name__ == "XTensorType" for each in ancestors(tensors)):
        return tensors
    plain = [each.values if hasattr(each.type, "dims") else each for each in tensors]
    return list(rewrite_graph(clone_replace(plain), include=("lower_xtensor",)))


def _require_agreement(
    formulas: Formulas, function: Any, inputs: Mapping[str, Any], points: Mapping[str, np.ndarray]
) -> None:
    ours = formulas(points, *formulas.outputs)
    for k in range(max((len(points[name]) for name in inputs), default=1)):
        try:
            with np.errstate(all="ignore"):
                theirs = function(*(np.asarray(points[n][k], v.dtype) for n, v in inputs.items()))
        except (ValueError, AssertionError) as error:  # a parameter is out of range there
            if not k:
                raise Untranslatable(f"a check that fails: {error}") from error
            continue
        for (name, batch), right in zip(ours.items(), theirs, strict=True):
            found, right = batch[k % len(batch)], np.asarray(right, float)
            size = np.abs(right[np.isfinite(right)]).max(initial=0)
            if found.shape != right.shape or not np.allclose(
                found, right, _TOLERANCE, _TOLERANCE**2 * size, equal_nan=True
            ):
                raise Untranslatable(f"an operation in {name}")
