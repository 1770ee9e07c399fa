"""The record of a calculation, one number at a time, from which tapes are cut.

A node is an instruction and its result. Nodes are named by their positions, in integer arrays.
"""

from collections.abc import Sequence

import numpy as np

from pmsvar.kernels.tape import interpreter
from pmsvar.kernels.tape.interpreter import Tape

ZERO, ONE = 0, 1
"""The nodes of these two constants. Sums and products with them are never computed."""

# Rough times for one draw, in microseconds: of an instruction, and of a term in a sum of products.
_STEP, _TERM = 1.2e-4, 0.7e-4
_SLOW_STEPS = {
    interpreter.NORMAL: 3e-3,
    interpreter.UNIFORM: 2e-3,
    interpreter.CHISQUARE: 15e-3,
    interpreter.EXP: 5e-3,
    interpreter.LOG: 5e-3,
    interpreter.ARCTAN2: 20e-3,
    interpreter.FETCH: 1e-3,
}
_PRICES = np.array([_SLOW_STEPS.get(each, _STEP) for each in range(interpreter.CHISQUARE + 1)])


class _Growing:
    """An array that is appended to in pieces, and joined when it is read."""

    def __init__(self, empty: np.ndarray) -> None:
        self._pieces, self.size = [empty], 0

    def append(self, piece: np.ndarray) -> int:
        """Add to the end, and tell where the piece starts."""
        self._pieces.append(piece)
        self.size += len(piece)
        return self.size - len(piece)

    @property
    def whole(self) -> np.ndarray:
        """All the pieces."""
        if len(self._pieces) > 1:
            self._pieces = [np.concatenate(self._pieces, dtype=self._pieces[0].dtype)]
        return self._pieces[0]


class Recording:
    """Collects instructions."""

    def __init__(self) -> None:
        self._code, self._links = _Growing(np.empty((0, 4), np.uint32)), _Growing(np.empty(0, int))
        self._numbers = _Growing(np.empty(0))
        self._scalars = {value: self._new_constants(np.array(value)) for value in (0.0, 1.0)}

    def __len__(self) -> int:
        return self._code.size

    def emit(self, operation: int, *operands: np.ndarray | int, shape: tuple = ()) -> np.ndarray:
        """Add an instruction for each entry of the broadcast operands."""
        shape = np.broadcast(*operands).shape if operands else shape
        rows = np.zeros((*shape, 4), np.uint32)
        for column, values in enumerate((operation, *operands)):
            rows[..., column] = values
        first = self._code.append(rows.reshape(-1, 4))
        return np.arange(first, self._code.size).reshape(shape)

    def _new_constants(self, values: np.ndarray) -> np.ndarray:
        return self.emit(interpreter.CONSTANT, self.keep(values[..., None]))

    def constants(self, values: np.ndarray | float) -> np.ndarray:
        """Give the nodes of known numbers."""
        values = np.asarray(values, float)
        if values.ndim:
            plain = (values == 0) | (values == 1)
            return np.where(plain, values == 1, self._new_constants(values))
        if (value := float(values)) not in self._scalars:
            self._scalars[value] = self._new_constants(values)
        return self._scalars[value]

    def keep(self, rows: np.ndarray) -> np.ndarray:
        """Store rows of numbers, or of nodes, and tell where each starts."""
        first = (self._numbers if rows.dtype.kind == "f" else self._links).append(rows.flatten())
        count = int(np.prod(rows.shape[:-1]))
        return first + rows.shape[-1] * np.arange(count).reshape(rows.shape[:-1])

    def reserve(self, count: int) -> np.ndarray:
        """Give the places of some numbers that the user of a tape may set."""
        return self._numbers.append(np.zeros(count)) + np.arange(count)

    def products(
        self, left: np.ndarray, right: np.ndarray, kept: np.ndarray | None = None
    ) -> np.ndarray:
        """Multiply each row on the left with each on the right, less the zeros at their ends.

        The left holds nodes or numbers, which may have been ``kept`` already.
        """
        (first, last), (start, stop) = _extent(left), _extent(right)
        start = np.maximum(first[..., None], start[..., None, :])
        count = np.minimum(last[..., None], stop[..., None, :]) - start
        a = (self.keep(left) if kept is None else kept)[..., None] + start
        b = self.keep(right)[..., None, :] + start
        operation = interpreter.WEIGH if left.dtype.kind == "f" else interpreter.DOT
        return np.where(count > 0, self.emit(operation, a, b, np.maximum(count, 0)), ZERO)

    @property
    def is_constant(self) -> np.ndarray:
        """Marks the nodes that are constants."""
        return self._code.whole[:, 0] == interpreter.CONSTANT

    def mask(self, *nodes: np.ndarray, size: int | None = None) -> np.ndarray:
        """Mark some nodes among all, or among the first ``size``."""
        marked = np.zeros(size or len(self), bool)
        for each in nodes:
            marked[each] = True
        return marked

    def needed_for(self, *nodes: np.ndarray) -> np.ndarray:
        """Mark some nodes and all that they depend on."""
        marked = self.mask(*nodes)
        interpreter.mark_operands(self._code.whole, self._links.whole, marked, marked)
        return marked

    def read_by(self, steps: np.ndarray) -> np.ndarray:
        """Mark the direct operands of marked nodes."""
        marked = np.zeros_like(steps)
        interpreter.mark_operands(self._code.whole, self._links.whole, steps, marked)
        return marked

    def changed_by(self, nodes: np.ndarray, among: np.ndarray) -> np.ndarray:
        """Mark some nodes, and those ``among`` the marked ones that depend on them."""
        marked = self.mask(nodes, size=len(among))
        interpreter.mark_dependants(self._code.whole, self._links.whole, among, marked)
        return marked

    def instructions(self, steps: np.ndarray, register: np.ndarray) -> np.ndarray:
        """Write out marked or listed nodes, given each node's register."""
        nodes = np.flatnonzero(steps) if steps.dtype == bool else steps
        nodes = nodes[self._code.whole[nodes, 0] != interpreter.INPUT]
        code = np.column_stack([self._code.whole[nodes], register[nodes]]).astype(np.uint32)
        plain, fetch = code[:, 0] > interpreter.FETCH, code[:, 0] == interpreter.FETCH
        code[plain, 1:4], code[fetch, 1] = register[code[plain, 1:4]], register[code[fetch, 1]]
        return code

    def tape(
        self, parts: Sequence[np.ndarray], register: np.ndarray, table: np.ndarray | None = None
    ) -> tuple[Tape, np.ndarray]:
        """Join lists of `instructions`, and give the edges between them."""
        links = register[self._links.whole].astype(np.uint32)
        table = np.empty((0, 0)) if table is None else np.ascontiguousarray(table, float)
        tape = Tape(np.concatenate(parts, dtype=np.uint32), links, self._numbers.whole, table)
        return tape, np.cumsum([0, *map(len, parts)])


def price(code: np.ndarray) -> float:
    """Estimate the microseconds that instructions take for one draw."""
    return float(_PRICES[code[:, 0]].sum() + _TERM * code[code[:, 0] <= interpreter.WEIGH, 3].sum())


def _extent(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Find where each row's entries that are not zero start and stop."""
    present, width = rows != 0, rows.shape[-1]
    if not width:
        return (np.zeros(rows.shape[:-1], int),) * 2
    return present.argmax(axis=-1), (width - present[..., ::-1].argmax(axis=-1)) * present.any(-1)
