"""Metropolis moves of many walkers, from a recorded calculation of their score.

A move overwrites some inputs with a proposal, and recomputes only what depends on them. Walkers
whose score then exceeds a limit, or whose log weight falls by too much, get back what they had.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pmsvar.kernels.compiling import kernel
from pmsvar.kernels.tape import interpreter
from pmsvar.kernels.tape.interpreter import Tape, execute, fill, read
from pmsvar.kernels.tape.lanes import LANES, load, select, store
from pmsvar.kernels.tape.recording import ZERO, Recording, price

# Microseconds for one number of one walker: to save and restore it, and to pass it in or out.
_SAVING, _TRANSFER = 3e-4, 1e-3


class Proposal(NamedTuple):
    """Input nodes, and the nodes of the values that a move proposes for them.

    Its own nodes start at ``first``. It shares only constants with other proposals.
    """

    targets: np.ndarray
    values: np.ndarray
    first: int


class Program(NamedTuple):
    """Where the parts of a sweep lie on a tape and among the registers.

    ``edges`` divide the start of the tape into constants, the score and the outputs. ``moves`` has
    for each move three ranges: its proposal, what must be recomputed, and its part of ``saved``.
    ``written`` are the registers of the position and then of the outputs. Those from ``spare`` on
    hold a move's verdict and the saved values.
    """

    edges: np.ndarray
    moves: np.ndarray
    saved: np.ndarray
    position: np.ndarray
    given: np.ndarray
    written: np.ndarray
    score: int
    log_weight: int
    spare: int
    registers: int


def assemble(
    recording: Recording,
    inputs: tuple[np.ndarray, np.ndarray],
    judged: np.ndarray,
    outputs: np.ndarray,
    proposals: Sequence[Proposal],
    table: np.ndarray | None,
) -> tuple[Tape, Program, np.ndarray]:
    """Cut a tape for `sweep`, and price each move. The last price is that of a call without moves.

    ``inputs`` are the nodes of the position and of what is given, and ``judged`` those of the score
    and the log weight. The proposals were recorded last, and in their order.
    """
    (position, given), early = inputs, proposals[0].first
    proposed = recording.needed_for(*(each.values for each in proposals))
    base = (recording.needed_for(judged) | proposed)[:early]
    final = recording.needed_for(outputs)[:early] & ~base
    live = recording.needed_for(judged, outputs, position, given, np.array(ZERO)) | proposed
    constant = live & recording.is_constant
    private = proposed & ~constant & (np.arange(len(live)) >= early)
    shared = live & ~private
    register = np.where(shared, np.cumsum(shared) - 1, 0).astype(np.uint32)
    nodes, count = np.flatnonzero(private), np.count_nonzero(shared)
    needs = np.split(nodes, np.searchsorted(nodes, [each.first for each in proposals[1:]]))
    for own in needs:  # proposals take turns with the same registers
        register[own] = count + np.arange(len(own))

    changes: dict[bytes, np.ndarray] = {}
    lasting = recording.read_by(private) | recording.mask(position, judged)
    lasting = recording.mask(*(each.values for each in proposals))[:early] | lasting[:early]
    for each in proposals:
        if (key := each.targets.tobytes()) not in changes:
            changes[key] = recording.changed_by(each.targets, base)
            lasting |= recording.read_by(changes[key]) & ~changes[key]

    steps = [constant, base & ~constant[:early], final & ~constant[:early], *changes.values()]
    parts = [recording.instructions(each, register) for each in steps]
    for each, own in zip(proposals, needs, strict=True):
        copies = np.zeros((len(each.targets), 5), np.uint32)
        copies[:, 0], copies[:, 1] = interpreter.COPY, register[each.values]
        copies[:, 4] = register[each.targets]
        parts.append(np.vstack([recording.instructions(own, register), copies]))
    tape, edges = recording.tape(parts, register, table)
    saved = [register[:early][each & lasting] for each in changes.values()]
    ends, costs = np.cumsum([0, *map(len, saved)]), np.array([price(part) for part in parts])
    kind = np.array([list(changes).index(each.targets.tobytes()) for each in proposals])
    own, after = len(steps) + np.arange(len(proposals)), 3 + kind
    moves = np.c_[edges[own], edges[own + 1], edges[after], edges[after + 1]]
    spare = int(register.max()) + 1
    program = Program(
        edges=edges[:4],
        moves=np.c_[moves, ends[kind], ends[kind + 1]],
        saved=np.concatenate(saved),
        position=register[position],
        given=register[given],
        written=register[np.r_[position, outputs]],
        score=int(register[judged[0]]),
        log_weight=int(register[judged[1]]),
        spare=spare,
        registers=spare + 1 + max(map(len, saved)),
    )
    transfer = _TRANSFER * (2 * len(position) + len(given) + len(outputs))
    prices = costs[own] + costs[after] + _SAVING * np.diff(ends)[kind]
    return tape, program, np.r_[prices, 2 * costs[1] + costs[2] + transfer]


@kernel(error_model="numpy")
def sweep(
    tape: Tape,
    program: Program,
    order: np.ndarray,
    limit: float,
    power: float,
    before: np.ndarray,
    given: np.ndarray,
    after: np.ndarray,
    accepted: np.ndarray,
    registers: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """Make the moves in ``order``, and count those ``accepted`` by move.

    A walker is a row of ``before`` that starts with its position, and a row of ``given``. Its new
    position and its outputs go to ``after``. The weight counts to the ``power``.
    """
    edges, moves, saved, verdict = program.edges, program.moves, program.saved, program.spare
    execute(tape, edges[0], edges[1], registers, rng)
    for first in range(0, len(before), LANES):
        fill(registers, program.position, before, first)
        fill(registers, program.given, given, first)
        execute(tape, edges[1], edges[2], registers, rng)
        for move in order:
            start, stop = moves[move, 4], moves[move, 5]
            for k in range(start, stop):
                store(registers, verdict + 1 + k - start, load(registers, saved[k]))
            store(registers, verdict, load(registers, program.log_weight))
            execute(tape, moves[move, 0], moves[move, 1], registers, rng)
            execute(tape, moves[move, 2], moves[move, 3], registers, rng)
            for lane in range(LANES):
                passed = registers[program.score, lane] <= limit
                loss = registers[verdict, lane] - registers[program.log_weight, lane]
                if passed and power * loss > 0:
                    passed = power * loss < rng.standard_exponential()
                registers[verdict, lane] = passed
                accepted[move] += passed and first + lane < len(before)
            keep = load(registers, verdict)
            for k in range(start, stop):
                old = load(registers, verdict + 1 + k - start)
                store(registers, saved[k], select(keep, load(registers, saved[k]), old))
        # What no move reads was not restored.
        execute(tape, edges[1] if len(order) else edges[2], edges[3], registers, rng)
        read(registers, program.written, after, first)
