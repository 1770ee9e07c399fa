"""A compiled interpreter for calculations without branches, on `LANES` draws at once.

`tracing` records such a calculation from ordinary NumPy code. So the restrictions reach compiled
code from their one definition, and no model waits for a compiler of its own.

An instruction is a row (operation, a, b, c, result). The result is a register, which holds a number
for each draw. For most operations a, b and c are registers too. The others are described below.

`metropolis` and `ascent` compile `execute` into their caches: after editing this file, delete
``__pycache__``.
"""

import math
from typing import NamedTuple

import numpy as np

from pmsvar.kernels.compiling import kernel
from pmsvar.kernels.tape import lanes
from pmsvar.kernels.tape.lanes import LANES, load, multiply_add, spread, store

DOT = 0  # the sum of c products of the registers listed in ``links`` from a and from b
WEIGH = 1  # the same, with ``numbers`` from a as the first factors
CONSTANT = 2  # numbers[a]
INPUT = 3  # filled by the caller
FETCH = 4  # column b of the table, in the row that register a names
ADD, SUBTRACT, MULTIPLY, DIVIDE, COPY, ABSOLUTE, SQRT, MAXIMUM, MINIMUM = range(5, 14)
GREATER, SELECT, FLOOR, EXP, LOG, ARCTAN2, NORMAL, UNIFORM, CHISQUARE = range(14, 23)

_CACHE_LINE = 64  # bytes; a register that straddles lines takes longer to read


class Tape(NamedTuple):
    """Instructions, and the arrays that they refer to."""

    code: np.ndarray
    links: np.ndarray
    numbers: np.ndarray
    table: np.ndarray


def new_registers(count: int) -> np.ndarray:
    """Make working memory for one thread."""
    room = np.zeros(count * LANES + _CACHE_LINE // 8)
    first = -room.ctypes.data % _CACHE_LINE // 8
    return room[first : first + count * LANES].reshape(count, LANES)


@kernel(error_model="numpy")
def execute(
    tape: Tape, first: int, last: int, registers: np.ndarray, rng: np.random.Generator
) -> None:
    """Run a range of the instructions."""
    code, links, numbers, table = tape
    r, one, two = registers, np.uint64(1), np.uint64(2)
    for step in range(np.uint64(first), np.uint64(last)):
        operation, out = code[step, 0], code[step, 4]
        a, b, c = np.uint64(code[step, 1]), np.uint64(code[step, 2]), np.uint64(code[step, 3])
        if operation <= WEIGH:
            # Two running sums, so that a product need not wait for the one before.
            even = odd = spread(0.0)
            end = b + c
            if operation == DOT:
                while b + one < end:
                    even = multiply_add(load(r, links[a]), load(r, links[b]), even)
                    odd = multiply_add(load(r, links[a + one]), load(r, links[b + one]), odd)
                    a, b = a + two, b + two
                if b < end:
                    even = multiply_add(load(r, links[a]), load(r, links[b]), even)
            else:
                while b + one < end:
                    even = multiply_add(spread(numbers[a]), load(r, links[b]), even)
                    odd = multiply_add(spread(numbers[a + one]), load(r, links[b + one]), odd)
                    a, b = a + two, b + two
                if b < end:
                    even = multiply_add(spread(numbers[a]), load(r, links[b]), even)
            store(r, out, lanes.add(even, odd))
        elif operation == MULTIPLY:
            store(r, out, lanes.multiply(load(r, a), load(r, b)))
        elif operation == ADD:
            store(r, out, lanes.add(load(r, a), load(r, b)))
        elif operation == SUBTRACT:
            store(r, out, lanes.subtract(load(r, a), load(r, b)))
        elif operation == COPY:
            store(r, out, load(r, a))
        elif operation == DIVIDE:
            store(r, out, lanes.divide(load(r, a), load(r, b)))
        elif operation == ABSOLUTE:
            store(r, out, lanes.absolute(load(r, a)))
        elif operation == SQRT:
            store(r, out, lanes.sqrt(load(r, a)))
        elif operation == MAXIMUM:
            store(r, out, lanes.maximum(load(r, a), load(r, b)))
        elif operation == MINIMUM:
            store(r, out, lanes.minimum(load(r, a), load(r, b)))
        elif operation == GREATER:
            store(r, out, lanes.greater(load(r, a), load(r, b)))
        elif operation == SELECT:
            store(r, out, lanes.select(load(r, a), load(r, b), load(r, c)))
        elif operation == FLOOR:
            store(r, out, lanes.floor(load(r, a)))
        elif operation == CONSTANT:
            store(r, out, spread(numbers[a]))
        elif operation == NORMAL:
            for lane in range(LANES):
                r[out, lane] = rng.standard_normal()
        elif operation == UNIFORM:
            for lane in range(LANES):
                r[out, lane] = rng.random()
        elif operation == CHISQUARE:
            for lane in range(LANES):
                r[out, lane] = rng.chisquare(r[a, lane])
        elif operation == EXP:
            for lane in range(LANES):
                r[out, lane] = math.exp(r[a, lane])
        elif operation == LOG:
            for lane in range(LANES):
                r[out, lane] = np.log(r[a, lane])
        elif operation == ARCTAN2:
            for lane in range(LANES):
                r[out, lane] = math.atan2(r[a, lane], r[b, lane])
        elif operation == FETCH:
            for lane in range(LANES):
                r[out, lane] = table[np.uint64(r[a, lane]), b]


@kernel()
def fill(registers: np.ndarray, slots: np.ndarray, values: np.ndarray, first: int) -> None:
    """Put rows of ``values`` into the lanes, from ``first`` on. Spare lanes repeat the last row."""
    for lane in range(LANES):
        row = min(first + lane, len(values) - 1)
        for k in range(len(slots)):
            registers[slots[k], lane] = values[row, k]


@kernel()
def read(registers: np.ndarray, slots: np.ndarray, values: np.ndarray, first: int) -> None:
    """Do the opposite of `fill`."""
    for lane in range(min(LANES, len(values) - first)):
        for k in range(len(slots)):
            values[first + lane, k] = registers[slots[k], lane]


@kernel()
def mark_operands(code: np.ndarray, links: np.ndarray, of: np.ndarray, marked: np.ndarray) -> None:
    """Mark what the instructions ``of`` read. If the two are one array, that goes on backwards.

    Here and below, ``code`` is still as recorded: instruction k has the result k.
    """
    for k in range(len(of) - 1, -1, -1):
        if of[k]:
            operation, a, b, c = code[k, 0], code[k, 1], code[k, 2], code[k, 3]
            if operation <= WEIGH:
                for term in range(c):
                    marked[links[b + term]] = True
                    if operation == DOT:
                        marked[links[a + term]] = True
            elif operation == FETCH:
                marked[a] = True
            elif operation > FETCH:
                marked[a] = marked[b] = marked[c] = True


@kernel()
def mark_dependants(
    code: np.ndarray, links: np.ndarray, among: np.ndarray, marked: np.ndarray
) -> None:
    """Mark those ``among`` the instructions that depend on marked ones."""
    for k in range(len(among)):
        if among[k]:
            operation, a, b, c = code[k, 0], code[k, 1], code[k, 2], code[k, 3]
            if operation <= WEIGH:
                for term in range(c):
                    if marked[links[b + term]] or (operation == DOT and marked[links[a + term]]):
                        marked[k] = True
                        break
            elif operation == FETCH:
                marked[k] |= marked[a]
            elif operation > FETCH:
                marked[k] |= marked[a] or marked[b] or marked[c]
