"""Arrays that record what NumPy code does to them, so that `tapes` can repeat it.

They support what the restrictions and the samplers' moves need, and raise a TypeError otherwise.
"""

from collections.abc import Callable, Iterator
from functools import partialmethod
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from pmsvar.kernels.tape import interpreter
from pmsvar.kernels.tape.recording import ONE, ZERO, Recording

_OPERATIONS = {
    np.add: interpreter.ADD,
    np.subtract: interpreter.SUBTRACT,
    np.multiply: interpreter.MULTIPLY,
    np.divide: interpreter.DIVIDE,
    np.absolute: interpreter.ABSOLUTE,
    np.sqrt: interpreter.SQRT,
    np.maximum: interpreter.MAXIMUM,
    np.minimum: interpreter.MINIMUM,
    np.greater: interpreter.GREATER,
    np.floor: interpreter.FLOOR,
    np.exp: interpreter.EXP,
    np.log: interpreter.LOG,
    np.arctan2: interpreter.ARCTAN2,
}
_ARRAY: Any = NDArrayOperatorsMixin  # NumPy's annotations know of no array but its own
_JOINING = {np.stack, np.concatenate, np.hstack, np.vstack, np.column_stack}
_REARRANGING = {np.broadcast_to, np.diagonal, np.moveaxis, np.tril}


class Traced(_ARRAY):
    """An array of a recording's nodes."""

    def __init__(self, recording: Recording, nodes: np.ndarray) -> None:
        self.recording, self.nodes = recording, np.asarray(nodes)

    @classmethod
    def new(
        cls, recording: Recording, shape: tuple, operation: int = interpreter.INPUT
    ) -> "Traced":
        """Make inputs, or random numbers."""
        return cls(recording, recording.emit(operation, shape=shape))

    def like(self, values: Any) -> "Traced":
        """Put known numbers on the same recording."""
        return self._of(self._nodes(values))

    def _of(self, nodes: np.ndarray) -> "Traced":
        return Traced(self.recording, nodes)

    def _nodes(self, values: Any) -> np.ndarray:
        return values.nodes if isinstance(values, Traced) else self.recording.constants(values)

    def apply(self, operation: int, *operands: Any) -> "Traced":
        """Record an operation entry by entry."""
        nodes = [self._nodes(each) for each in operands]
        found, a, b = self.recording.emit(operation, *nodes), nodes[0], nodes[-1]
        if operation <= interpreter.DIVIDE and min(a.min(initial=2), b.min(initial=2)) <= ONE:
            neutral = ZERO if operation in (interpreter.ADD, interpreter.SUBTRACT) else ONE
            found = np.where(b == neutral, a, found)
            if operation in (interpreter.ADD, interpreter.MULTIPLY):
                found = np.where(a == neutral, b, found)
            if operation == interpreter.MULTIPLY:
                found = np.where((a == ZERO) | (b == ZERO), ZERO, found)
        return self._of(found)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if method != "__call__" or options:
            return NotImplemented
        if ufunc is np.matmul:
            return self._product(*inputs)
        if ufunc is np.negative:
            return 0 - self
        if ufunc is np.power and inputs[0] is self and np.array_equal(inputs[1], 2):
            return self * self
        return self.apply(_OPERATIONS[ufunc], *inputs) if ufunc in _OPERATIONS else NotImplemented

    def __array_function__(self, function: Callable, _: Any, args: Any, options: Any) -> Any:
        if function in _JOINING:
            return self._of(function([self._nodes(each) for each in args[0]], *args[1:], **options))
        if function in _REARRANGING:
            return self._of(function(self.nodes, *args[1:], **options))
        if function is np.linalg.norm:
            return np.sqrt((self * self).sum(*args[1:], **options))
        if function is np.where and isinstance(args[0], Traced):
            return self.apply(interpreter.SELECT, *args)
        if function is np.where:
            return self._of(np.where(args[0], *map(self._nodes, args[1:])))
        return NotImplemented

    def _product(self, left: Any, right: Any) -> "Traced":
        a, b = (x.nodes if isinstance(x, Traced) else np.asarray(x, float) for x in (left, right))
        rows, columns = np.atleast_2d(a), b[None] if b.ndim == 1 else b.mT
        if isinstance(right, Traced):
            found = self.recording.products(rows, columns)
        else:
            found = self.recording.products(columns, rows).mT
        return self._of(found.squeeze((-2,) * (a.ndim == 1) + (-1,) * (b.ndim == 1)))

    def __getitem__(self, index: Any) -> "Traced":
        return self._of(self.nodes[index])

    def __setitem__(self, index: Any, values: Any) -> None:
        self.nodes[index] = self._nodes(values)

    def __len__(self) -> int:
        return len(self.nodes)

    def __iter__(self) -> Iterator["Traced"]:
        return map(self._of, self.nodes)

    def __bool__(self) -> bool:
        raise TypeError("A recorded calculation cannot branch on its values. Use np.where.")

    def _rearranged(self, method: str, *arguments: Any) -> "Traced":
        return self._of(getattr(self.nodes, method)(*arguments))

    copy, reshape = partialmethod(_rearranged, "copy"), partialmethod(_rearranged, "reshape")
    swapaxes = partialmethod(_rearranged, "swapaxes")
    shape, ndim = property(lambda self: self.nodes.shape), property(lambda self: self.nodes.ndim)
    T = property(lambda self: self._of(self.nodes.T))
    mT = property(lambda self: self._of(self.nodes.mT))

    def sum(self, axis: int, keepdims: bool = False) -> "Traced":
        """Add up along an axis."""
        total: Any = self._of(np.moveaxis(self.nodes, axis, -1)) @ np.ones(self.shape[axis])
        return self._of(np.expand_dims(total.nodes, axis)) if keepdims else total

    def mean(self, axis: int, keepdims: bool = False) -> "Traced":
        """Average along an axis."""
        return self.sum(axis, keepdims) * (1 / self.shape[axis])

    def cumsum(self, axis: int) -> "Traced":
        """Give the running sums along an axis."""
        sums = self._of(np.moveaxis(self.nodes, axis, 0).copy())
        for k in range(1, len(sums)):
            sums[k] = sums[k - 1] + sums[k]
        return self._of(np.moveaxis(sums.nodes, 0, axis))

    def _in_pairs(self, operation: int, axis: int) -> "Traced":
        left = np.moveaxis(self.nodes, axis, 0)
        while half := len(left) // 2:
            paired = self.recording.emit(operation, left[:half], left[half : 2 * half])
            left = np.concatenate([paired, left[2 * half :]])
        return self._of(left[0])

    max, min = (
        partialmethod(_in_pairs, interpreter.MAXIMUM),
        partialmethod(_in_pairs, interpreter.MINIMUM),
    )
    prod = partialmethod(_in_pairs, interpreter.MULTIPLY)


class Adjustable:
    """An array at reserved ``places`` among a tape's numbers."""

    def __init__(self, recording: Recording, places: np.ndarray) -> None:
        self._recording, self._places = recording, places

    @property
    def entries(self) -> Traced:
        """Its entries, for arithmetic."""
        return Traced(self._recording, self._recording.emit(interpreter.CONSTANT, self._places))

    def __matmul__(self, vector: Traced) -> Traced:
        job = np.ones(self._places.shape), vector.nodes[None], self._places[:, 0]
        return Traced(self._recording, self._recording.products(*job)[:, 0])
