"""Formulas that NumPy evaluates for a batch of draws, and that a file can hold.

A user's hyperpriors and deterministics are PyTensor graphs. Written as `Formulas`, they need no
compiler and no model, so a saved result can still evaluate them. A formula is a list of steps. Each
applies one function from a fixed list to constants and earlier values, and runs no other code.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

Arrays = dict[str, np.ndarray]


@dataclass(frozen=True, eq=False)
class Operand:
    """An array whose flat positions ``varying`` come from the numbered values ``sources``.

    Its other entries are those of ``constant``.
    """

    constant: np.ndarray
    varying: np.ndarray
    sources: np.ndarray

    @cached_property
    def rows(self) -> slice | np.ndarray:
        """The sources, as a slice if they are adjacent."""
        adjacent = len(self.sources) and (np.diff(self.sources) == 1).all()
        return slice(self.sources[0], self.sources[-1] + 1) if adjacent else self.sources

    def read(self, values: np.ndarray) -> np.ndarray:
        """Assemble it from ``values`` (value, draw), with a leading axis of draws or of one."""
        if not len(self.varying):
            return self.constant[None]
        entries = values[self.rows].T
        if len(self.varying) < self.constant.size:
            whole = np.tile(self.constant.ravel(), (len(entries), 1))
            whole[:, self.varying] = entries
            entries = whole
        return entries.reshape(len(entries), *self.constant.shape)


@dataclass(frozen=True, eq=False)
class Step:
    """The values from ``first`` to before ``last`` are a function of some operands."""

    function: str
    operands: tuple[Operand, ...]
    first: int
    last: int

    def prepared(self) -> Callable[[np.ndarray], None]:
        """Give the function that fills in its rows of the values (value, draw)."""
        function: Any = function_named(self.function)
        own, operands = slice(self.first, self.last), self.operands

        def general(values: np.ndarray) -> None:
            outcome = function(*[operand.read(values) for operand in operands])
            values[own] = outcome.reshape(values.shape[1], -1).T

        vectors = all(each.constant.shape == (self.last - self.first,) for each in operands)
        if not vectors or not (self.function == "where" or isinstance(function, np.ufunc)):
            return general
        if any(0 < len(each.varying) < each.constant.size for each in operands):
            return general
        # Most steps are of this kind and tiny, so they are spared all reshaping.
        pairs = [(e.rows if len(e.varying) else None, e.constant[:, None]) for e in operands]

        def entrywise(values: np.ndarray) -> None:
            values[own] = function(*[held if at is None else values[at] for at, held in pairs])

        return entrywise


def _or_nan(function: Callable[..., Any], rank: int) -> Callable[..., np.ndarray]:
    """Give NaN for a matrix that is singular or not finite, in place of an error for the batch."""

    def guarded(matrix: np.ndarray, *others: np.ndarray) -> np.ndarray:
        try:
            return np.asarray(function(matrix, *others))
        except np.linalg.LinAlgError:
            if len(matrix) == 1:
                return np.full((others or [matrix])[0].shape[: rank + 1], np.nan)
        rest = [np.broadcast_to(each, (len(matrix), *each.shape[1:])) for each in others]
        members = zip(*(each[:, None] for each in (matrix, *rest)), strict=True)
        return np.concatenate([guarded(*member) for member in members])

    return guarded


def _eigenvalues(matrix: np.ndarray) -> np.ndarray:
    roots = _or_nan(np.linalg.eigvals, 1)(matrix)
    return np.stack([roots.real, roots.imag], axis=1)


# Besides these, a step may name any elementwise function of NumPy or scipy.special. Reductions
# work on the last axis.
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "where": np.where,
    "softplus": lambda x: np.logaddexp(0, x),
    "log1mexp": lambda x: np.where(x < -np.log(2), np.log1p(-np.exp(x)), np.log(-np.expm1(x))),
    "sum": lambda x: x.sum(axis=-1),
    "prod": lambda x: x.prod(axis=-1),
    "max": lambda x: x.max(axis=-1),
    "min": lambda x: x.min(axis=-1),
    "all": lambda x: x.all(axis=-1),
    "any": lambda x: x.any(axis=-1),
    "cumsum": lambda x: x.cumsum(axis=-1),
    "cumprod": lambda x: x.cumprod(axis=-1),
    "sort": np.sort,
    "softmax": lambda x: special.softmax(x, axis=-1),
    "det": np.linalg.det,
    "inv": _or_nan(np.linalg.inv, 2),
    "solve": _or_nan(np.linalg.solve, 2),
    "cholesky": _or_nan(np.linalg.cholesky, 2),
    "eigvalsh": _or_nan(np.linalg.eigvalsh, 1),
    "eigenvalues": _eigenvalues,
}


def function_named(name: str) -> Callable[..., Any] | None:
    """Look up a function that a step may apply."""
    if name in _FUNCTIONS:
        return _FUNCTIONS[name]
    found = (vars(module).get(name) for module in (np, special))
    return next((each for each in found if isinstance(each, np.ufunc)), None)


@dataclass(frozen=True, eq=False)
class Formulas:
    """Named outputs as functions of named inputs, whose entries are the first values, in order."""

    inputs: Mapping[str, tuple[int, ...]]
    steps: tuple[Step, ...]
    outputs: Mapping[str, Operand]
    _needed: dict[tuple[str, ...], list[Any]] = field(default_factory=dict, init=False)

    @classmethod
    def of_constants(cls, inputs: Mapping[str, tuple[int, ...]], **constants: Any) -> "Formulas":
        """Make formulas whose outputs do not vary."""
        none = np.empty(0, int)
        outputs = {k: Operand(np.asarray(v, float), none, none) for k, v in constants.items()}
        return cls(inputs, (), outputs)

    def __reduce__(self) -> tuple[Any, ...]:
        return Formulas, (self.inputs, self.steps, self.outputs)

    @cached_property
    def _edges(self) -> list[int]:
        return [0, *np.cumsum([np.prod(shape, dtype=int) for shape in self.inputs.values()])]

    @property
    def size(self) -> int:
        """The number of values that one draw takes."""
        return int(self.steps[-1].last if self.steps else self._edges[-1])

    def _trace(self, names: Sequence[str]) -> tuple[list[Step], np.ndarray]:
        """Find the steps, and all the values, that some outputs rest on."""
        read, steps = np.zeros(self.size, bool), []
        for name in names:
            read[self.outputs[name].sources] = True
        for step in reversed(self.steps):
            if read[step.first : step.last].any():
                steps.append(step)
                for operand in step.operands:
                    read[operand.sources] = True
        return steps[::-1], read

    def reads(self, *names: str) -> np.ndarray:
        """Tell for each entry of the inputs whether some of these outputs may depend on it."""
        return self._trace([name for name in names if name in self.outputs])[1][: self._edges[-1]]

    def __call__(self, inputs: Mapping[str, np.ndarray], *names: str) -> Arrays:
        """Evaluate some outputs for a batch. One that does not vary has a batch of one."""
        if names not in self._needed:
            self._needed[names] = [step.prepared() for step in self._trace(names)[0]]
        size = max((len(inputs[name]) for name in self.inputs), default=1)
        values = np.empty((self.size, size))
        for name, first, last in zip(self.inputs, self._edges, self._edges[1:], strict=False):
            values[first:last] = inputs[name].reshape(size, last - first).T
        with np.errstate(all="ignore"):
            for fill in self._needed[names]:
                fill(values)
        return {name: self.outputs[name].read(values) for name in names}

    def record(self) -> dict[str, Any]:
        """Give lists, dicts and arrays from which `restored` rebuilds it."""

        def fields(operand: Operand) -> list[np.ndarray]:
            return [operand.constant, operand.varying, operand.sources]

        steps = [[s.function, list(map(fields, s.operands)), s.first, s.last] for s in self.steps]
        outputs = {name: fields(operand) for name, operand in self.outputs.items()}
        return {"inputs": dict(self.inputs), "steps": steps, "outputs": outputs}

    @classmethod
    def restored(cls, record: Mapping[str, Any]) -> "Formulas":
        """Undo `record`."""
        steps = []
        for function, operands, first, last in record["steps"]:
            if function_named(function) is None:
                raise ValueError(f"Unknown function {function!r}. Upgrade pmsvar, NumPy and SciPy.")
            steps.append(Step(function, tuple(Operand(*each) for each in operands), first, last))
        inputs = {name: tuple(shape) for name, shape in record["inputs"].items()}
        return cls(inputs, tuple(steps), {k: Operand(*v) for k, v in record["outputs"].items()})
