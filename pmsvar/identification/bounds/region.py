"""The admissible rotations of one reduced form, as constraints that an optimiser can follow."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from pmsvar.core.structure import Rotated, Structure
from pmsvar.identification.mcmc.traced_forms import TracedForm, flat_forms
from pmsvar.kernels.tape import ascent, interpreter
from pmsvar.kernels.tape.recording import Recording, price
from pmsvar.kernels.tape.tracing import Traced
from pmsvar.parallel.executors import LONGEST_CALL, check_interrupt
from pmsvar.restrictions.blocks import DomesticZero
from pmsvar.restrictions.custom import Rule
from pmsvar.restrictions.inequalities import ContributionInequality, Equality, Inequality
from pmsvar.restrictions.plan import Plan
from pmsvar.restrictions.ratios import Alternatives
from pmsvar.restrictions.shapes import RankingInequality

_STEPS = 60  # of an ascent; most end by themselves in under half as many
_FIRST_STEP_SIZE = 0.5  # for an objective of unit length, this is a turn of at most half a radian
_POLISH = 8  # Newton steps from the end of an ascent back into the region; two or three are usual
_SCAN_PRICE = 2e-4  # microseconds to read one derivative of one constraint
_TINY = 1e-300  # keeps an objective or a margin that is zero from dividing by zero
_ROUND_OFF = 1e-9  # of a margin's size; a smaller spread means that the margin is constant


class ConstraintTape:
    """The tape of a plan's zeros, of its ``smooth`` inequalities and of one branch of each union.

    A *union* is an `Alternatives`: restrictions on ratios, with a branch for each sign pattern of
    their denominators. ``form`` is any reduced form, and gives only the shapes. With ``angles``, a
    ranking is measured by the angles of its ratios, and otherwise by their cross product.
    """

    def __init__(
        self,
        plan: Plan,
        smooth: Sequence[Inequality],
        unions: Sequence[Alternatives],
        form: Structure,
        angles: bool,
    ) -> None:
        self.rules, self.unions, n = plan.of(Rule), unions, plan.design.n
        recording, columns = Recording(), flat_forms(form)[0]
        given = [Traced.new(recording, (columns.width,))]
        given += [
            Traced.new(recording, (len(union.branches), len(union.branches[0]))) for union in unions
        ]
        point = Traced.new(recording, (n * n + len(unions),))
        traced = TracedForm(plan.design, columns.parts(given[0]))
        rotated = Rotated(traced, point[: n * n].reshape(1, n, n))

        def measure(each: Inequality, structure: Structure) -> Any:
            by_angle = angles and isinstance(each, RankingInequality)
            return each.margin(structure) if by_angle else each.pieces(structure)

        # Turns within the blocks keep the zeros between them.
        zeros = [each for each in plan.of(Equality) if not isinstance(each, DomesticZero)]
        parts = [each.row(rotated)[:, each.shock] for each in zeros]
        parts += [measure(each, rotated) for each in smooth]
        for union, units, branch in zip(unions, given[1:], point[n * n :], strict=True):
            chosen = np.where(abs(branch - np.arange(len(units))) > 0, 0, 1)
            parts.append(chosen @ (union.margins(rotated, measure) / units))
        stacked: Any = np.column_stack([*parts, point.like([1.0])])
        outputs = stacked.nodes[0]

        fixed = np.concatenate([each.nodes.ravel() for each in given])
        live = recording.needed_for(outputs, fixed, point.nodes)
        varying, register = recording.changed_by(point.nodes, live), np.cumsum(live) - 1
        code = [recording.instructions(each, register) for each in (live & ~varying, varying)]
        tape, edges = recording.tape(code, register)
        self.fixed, inputs, outputs = (
            register[each].astype(np.uint32) for each in (fixed, point.nodes, outputs)
        )
        planes = _planes(plan)
        job = int(edges[1]), inputs, outputs, len(zeros), planes, n
        self.problem, self.registers = ascent.Problem(tape, *job), int(live.sum())
        # A step evaluates the tape for every plane, and scans the constraints for each active one.
        scan = _SCAN_PRICE * len(outputs) * len(planes)
        self.step_price = len(planes) * (price(code[1]) + scan) + 1


def _planes(plan: Plan) -> np.ndarray:
    """List the pairs of shocks to rotate. Unnamed ones matter only to contributions and rules."""
    n, pinned = plan.design.n, plan.instrument and plan.instrument.shock
    matter = n if [*plan.of(Rule), *plan.of(ContributionInequality)] else len(plan.shocks)
    pairs = [p for p in itertools.combinations(range(n), 2) if p[0] < matter and pinned not in p]
    pairs = [(i, j) for i, j in pairs if plan.domestic[i] == plan.domestic[j]]
    return np.array(pairs, np.int64).reshape(-1, 2)


class FeasibleRegion:
    """A `ConstraintTape` at one reduced form. A ``sample`` of rotations gives the unions' units.

    A search stays with the branch of each union in which it starts. A user's rules have no
    derivative, and only veto steps.
    """

    def __init__(
        self,
        constraints: ConstraintTape,
        form: Structure,
        sample: np.ndarray,
        rng: np.random.Generator,
    ) -> None:
        self._constraints, self._form, self._n = constraints, form, form.design.n
        self._unions = [union.in_units_of(Rotated(form, sample)) for union in constraints.unions]
        problem, registers = constraints.problem, interpreter.new_registers(constraints.registers)
        given = [flat_forms(form)[1][0], *(union.units.ravel() for union in self._unions)]
        registers[constraints.fixed] = np.concatenate(given)[:, None]
        interpreter.execute(problem.tape, 0, problem.first, registers, rng)
        self._job, self.movable = (problem, registers, rng), bool(len(problem.planes))

    def branch(self, Q: np.ndarray) -> np.ndarray:
        """Tell which branch of each union is nearest to each rotation."""
        nearest = [each.by_branch(Rotated(self._form, Q)).argmax(axis=1) for each in self._unions]
        return np.array(nearest, int).reshape(len(self._unions), len(Q)).T

    def _points(self, Q: np.ndarray, branch: np.ndarray | None) -> np.ndarray:
        branch = self.branch(Q) if branch is None else branch
        return np.ascontiguousarray(np.hstack([Q.reshape(len(Q), self._n**2), branch]))

    def _rotations(self, points: np.ndarray) -> np.ndarray:
        return points[:, : self._n**2].reshape(-1, self._n, self._n)

    def margins(self, Q: np.ndarray, branch: np.ndarray) -> np.ndarray:
        """Evaluate the inequalities."""
        check_interrupt()
        values = ascent.evaluate(*self._job, self._points(Q, branch))
        return values[:, self._constraints.problem.equalities :]

    def _allowed(self, points: np.ndarray) -> np.ndarray:
        allowed = np.ones(len(points), bool)
        for rule in self._constraints.rules if len(points) else ():
            allowed &= rule.margin(Rotated(self._form, self._rotations(points))) > 0
        return allowed

    def _climb(
        self,
        points: np.ndarray,
        column: int,
        objectives: np.ndarray,
        step_sizes: np.ndarray,
        steps: int,
        repairs: int,
    ) -> np.ndarray:
        size = int(LONGEST_CALL / self._constraints.step_price / (steps + repairs)) + 1
        feasible = np.empty(len(points), bool)
        for own in (slice(first, first + size) for first in range(0, len(points), size)):
            check_interrupt()
            job = points[own], column, objectives[own], step_sizes[own], steps, repairs
            feasible[own] = ascent.climb(*self._job, *job)
        return feasible

    def restore(self, Q: np.ndarray, branch: np.ndarray, steps: int) -> np.ndarray:
        """Move rotations into the region by Newton steps, and return those that arrive."""
        points, size = self._points(Q, branch), len(Q)
        points = points[self._climb(points, 0, np.zeros((size, self._n)), np.zeros(size), 0, steps)]
        return self._rotations(points[self._allowed(points)])

    def ascend(self, Q: np.ndarray, column: int, objectives: np.ndarray) -> np.ndarray:
        """Raise ``objectives[k] @ Q[k][:, column]`` for each k; return the feasible end points."""
        points, step_sizes = self._points(Q, None), np.full(len(Q), _FIRST_STEP_SIZE)
        goals = objectives / np.maximum(np.linalg.norm(objectives, axis=1, keepdims=True), _TINY)
        vetoes = bool(self._constraints.rules)
        for _ in range(_STEPS * vetoes):
            if not len(active := np.flatnonzero(step_sizes)):
                break
            trial, lengths = points[active], step_sizes[active]
            self._climb(trial, column, goals[active], lengths, 1, 0)
            allowed = self._allowed(trial)
            points[active[allowed]] = trial[allowed]
            shorter = ascent.SHRINK * step_sizes[active] * (lengths > 0)
            step_sizes[active] = np.where(allowed, lengths, shorter)
        points = points[
            self._climb(points, column, goals, step_sizes, _STEPS * (not vetoes), _POLISH)
        ]
        return self._rotations(points[self._allowed(points)])


class NearMisses:
    """The rotations in ``Q`` that lie outside a region, and how far from its nearest branch."""

    def __init__(self, region: FeasibleRegion, Q: np.ndarray) -> None:
        self._region, self.Q, self.branch = region, Q, region.branch(Q)
        values = region.margins(Q, self.branch)
        self._units = values.std(axis=0) + _TINY + _ROUND_OFF * np.abs(values[0])
        shortfall = -np.minimum(values, 0) @ (1 / self._units)
        out = shortfall > 0
        self.Q, self.branch, self.shortfall = Q[out], self.branch[out], shortfall[out]

    def shortfall_in(self, branch: np.ndarray) -> np.ndarray:
        """Measure how far they are from other branches."""
        return -np.minimum(self._region.margins(self.Q, branch), 0) @ (1 / self._units)

    def promising(self, best: np.ndarray, column: int, objectives: np.ndarray) -> list[np.ndarray]:
        """Pick for each objective the miss that beats its ``best`` by most for its shortfall.

        Next to the best point, the objective can rise only in proportion to the violation of the
        constraints. A miss that gains much and violates little is therefore probably near a piece
        of the region that the search has not found.
        """
        if not len(self.Q):
            return []
        record = (objectives * best[:, :, column]).sum(axis=1, keepdims=True)
        gain = objectives @ self.Q[:, :, column].T - record
        return [self.Q[np.argmax(gain / self.shortfall, axis=1)]]
