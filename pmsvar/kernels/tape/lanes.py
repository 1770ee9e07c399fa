"""Arithmetic on several numbers at once, inside numba functions.

A value here holds one number for each of `LANES` draws. LLVM turns an operation on it into as few
vector instructions as the processor allows. numba vectorises loops on its own too, but cannot keep
a running sum of this width in the processor's registers.

`tapes` and `walking` compile these into their caches: after editing them, delete ``__pycache__``.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

LANES = 16
"""With fewer, much of the time goes into reading instructions. More gain little."""

_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_ZEROS, _ONES = (ir.Constant(_VECTOR, [value] * LANES) for value in (0.0, 1.0))


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(name=f"lanes{LANES}")


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


_lanes = _Lanes()


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    row = context.cast(builder, arguments[1], signature.args[1], types.intp)
    return builder.gep(builder.bitcast(data, _VECTOR.as_pointer()), [row])


@intrinsic
def load(_: Any, registers: Any, row: Any) -> Any:
    """Read a row of a contiguous array with `LANES` columns."""

    def build(*job: Any) -> Any:
        return job[1].load(_address(*job), align=8)

    return _lanes(registers, row), build


@intrinsic
def store(_: Any, registers: Any, row: Any, value: Any) -> Any:
    """Write such a row."""

    def build(*job: Any) -> None:
        job[1].store(job[3][2], _address(*job), align=8)

    return types.void(registers, row, value), build


@intrinsic
def spread(_: Any, number: Any) -> Any:
    """Put one number in every lane."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = builder.insert_element(_ZEROS, arguments[0], ir.IntType(32)(0))
        everywhere = ir.Constant(ir.VectorType(ir.IntType(32), LANES), [0] * LANES)
        return builder.shuffle_vector(first, _ZEROS, everywhere)

    return _lanes(types.float64), build


def _operation(count: int, emit: Callable[..., Any]) -> Any:
    """Make a function of ``count`` values from ``emit(builder, *values)``."""
    typed = _lanes(*[_lanes] * count), lambda _, builder, __, values: emit(builder, *values)
    by_count = lambda _, a: typed, lambda _, a, b: typed, lambda _, a, b, c: typed
    return intrinsic(by_count[count - 1])


def _builtin(name: str, count: int) -> Any:
    def emit(builder: Any, *values: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR] * count)
        known = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f64")
        return builder.call(known, values)

    return _operation(count, emit)


def _extreme(comparison: str) -> Any:
    """Pick the larger or the smaller value; as in NumPy, a NaN wins."""

    def emit(builder: Any, a: Any, b: Any) -> Any:
        first = builder.fcmp_ordered(comparison, a, b)
        return builder.select(builder.or_(first, builder.fcmp_unordered("uno", a, a)), a, b)

    return _operation(2, emit)


add, subtract = _operation(2, ir.IRBuilder.fadd), _operation(2, ir.IRBuilder.fsub)
multiply, divide = _operation(2, ir.IRBuilder.fmul), _operation(2, ir.IRBuilder.fdiv)
absolute, sqrt, floor = _builtin("fabs", 1), _builtin("sqrt", 1), _builtin("floor", 1)
maximum, minimum = _extreme(">"), _extreme("<")
multiply_add = _builtin("fmuladd", 3)
# Truth is one or zero.
greater = _operation(2, lambda do, a, b: do.select(do.fcmp_ordered(">", a, b), _ONES, _ZEROS))
select = _operation(3, lambda do, truth, a, b: do.select(do.fcmp_ordered(">", truth, _ZEROS), a, b))
