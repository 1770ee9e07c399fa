"""The moves of a Markov chain on the structural posterior, recorded once for all its walkers.

Without restrictions, (B, Sigma, Q) is a function of independent normal and chi-square variables,
which are a walker's position. Each of the `proposals` leaves their distribution as it is, so a move
is accepted exactly if the restrictions still hold. That function, the restrictions' own margins and
the proposals go on one tape, which compiled code then runs.
"""

import itertools
from typing import Any

import numpy as np

from pmsvar.core.design import MISSING
from pmsvar.core.structure import Rotated, Structure
from pmsvar.gibbs.sampler import GibbsSampler
from pmsvar.identification.column_order import ColumnOrder
from pmsvar.identification.mcmc import proposals
from pmsvar.identification.mcmc.noise_blocks import split_noise
from pmsvar.identification.mcmc.step_sizes import Block, step_size_columns
from pmsvar.identification.mcmc.traced_forms import (
    Columns,
    TracedForm,
    flat_forms,
    from_normals,
)
from pmsvar.identification.mcmc.violation import Violation
from pmsvar.identification.options import Options
from pmsvar.identification.weights.approximate import rough_log_weight
from pmsvar.kernels.regression.conjugate import Conjugate
from pmsvar.kernels.rotation.gram_schmidt import orthonormal_rows
from pmsvar.kernels.tape import interpreter, metropolis, traced_algebra
from pmsvar.kernels.tape.recording import Recording
from pmsvar.kernels.tape.tracing import Adjustable, Traced
from pmsvar.likelihoods.completion import FUTURE
from pmsvar.likelihoods.missing import slow_directions
from pmsvar.restrictions.inequalities import Equality
from pmsvar.restrictions.plan import Plan

_SAMPLE = 128  # draws, for the typical size of each margin
_BOUNCES = 8  # enough to cross a cone of a dozen walls, at the cost of about two other moves


class Moves:
    """The tape of a plan, and the meaning of the rows of numbers that it reads and writes.

    ``source`` is one closed form, a batch of them where each walker has its own, or stored reduced
    forms. ``forms`` is a sample of reduced forms, from which the margins get their units.
    ``slow_directions`` are those of any missing values.

    A walker's row of ``values`` holds its position and then the outputs. Its row of ``given`` holds
    its own closed form and ``latent`` values. ``depth`` counts the columns of Q that move, and
    ``tracked`` the rows of the noise behind B. Nothing reads the others.
    """

    def __init__(
        self,
        plan: Plan,
        options: Options,
        source: Conjugate | Structure,
        forms: Structure,
        rng: np.random.Generator,
        slow_directions: np.ndarray,
    ) -> None:
        self.slow_directions = slow_directions
        self.latent = () if isinstance(source, Structure) else tuple(forms.latent)
        self.plan, self.options, self.column_order = plan, options, ColumnOrder(plan)
        self.stable = options.stable or plan.long_run
        n, m = plan.design.n, len(plan.design.regressors)
        pinned = plan.instrument and plan.instrument.draw_column(forms, rng)
        normals = rng.standard_normal((len(forms), n, n))
        sample = self.rotate(forms, normals, self.column_order.constraints(forms, pinned))
        self.violation = Violation(self.column_order.split, sample)
        for zero in plan.of(Equality):
            zero.row(sample)
        self._reach = min(sample.reach, plan.design.lags)

        shapes: dict[str, tuple[int, ...]] = {"normals": (n, n)}
        self.given, self._table, self._edges = Columns({}), None, [0]
        if isinstance(source, Structure):
            shapes["form"] = ()
            self._stored, self._table = flat_forms(source)
        else:
            shapes |= {"bartlett": (n, n), "noise": (m, n)}
            self._df, self.basis, self._edges = (
                source.df,
                *split_noise(plan, self.stable, self._reach, source, forms),
            )
            self.shared = self.closed_form(source)
            if source.mean.ndim > 2:
                self.given, self.shared = Columns.of(self.shared | forms.latent), {}
        if plan.instrument is not None:
            shapes["bootstrap"] = (2, len(plan.instrument.projection.rows))
        self._record(Columns(shapes))

    def rotate(self, forms: Structure, normals: np.ndarray, constraints: np.ndarray) -> Structure:
        """Give reduced forms the rotations that some normals stand for."""
        if self.plan.ordering is not None:
            return forms.with_impact(self.plan.ordering.impact(forms.impact @ forms.impact.mT))
        job = (
            np.ascontiguousarray(normals),
            np.ascontiguousarray(constraints),
            self.column_order.edges,
        )
        return forms.with_impact(
            forms.impact @ orthonormal_rows(*job)[:, self.column_order.place].mT
        )

    def closed_form(self, posterior: Conjugate) -> dict[str, np.ndarray]:
        """Give what turns a position into a reduced form."""
        factor, scale = posterior.row_factor @ self.basis, np.linalg.cholesky(posterior.scale)
        return {"mean": posterior.mean, "factor": factor, "scale": scale}

    def _record(self, position: Columns) -> None:
        design, column_order, named = self.plan.design, self.column_order, self.column_order.moving
        recording = Recording()
        inputs = [Traced.new(recording, (each.width,)) for each in (position, self.given)]
        state = position.parts(inputs[0])
        form = self._reduced_form(state, self.given.parts(inputs[1]))
        constraints, rows = self._rotation(state, form)
        structure = Rotated(form, rows[column_order.place].T[None])
        score = self.violation(structure)[0]
        if self.stable:  # most explosive draws have a real root, which this test sees at once
            score = np.where(form.long_run_multiplier[1] > 0, score, np.inf)

        rough = rough_log_weight(self.plan, self.options, structure)[0]

        # What Python reads after a sweep, to weigh the walkers and to judge their stability.
        reads_all = self.stable or bool(self.violation.rules) or bool(self.given.width)
        B = form.B[0] if reads_all or column_order.fixed else form.B[0, : design.n * self._reach]
        read = recording.needed_for(score.nodes, B.nodes, constraints.nodes)
        self.depth = max(named, _count_read(read, state["normals"]))
        self.depth = design.n if self.violation.rules else self.depth
        self.tracked = _count_read(read, state["noise"]) if "noise" in state else 0
        width = design.n if column_order.fixed else self.depth
        outputs = {
            "score": score,
            "rough_weight": rough,
            "B": B,
            "chol": form.impact[0],
            "impact": structure.impact[0, :, :width],
            "rows": rows[:named],
            "constraints": constraints,
        }
        self.values = Columns(position.shapes | {k: v.shape for k, v in outputs.items()})

        for j, shock in enumerate(column_order.order[:named]):
            own = [
                e for e in self.violation.inequalities if e.is_wall and vars(e)["shock"] == shock
            ]
            if own:
                state[f"walls {j}"] = np.vstack([each.row(form) for each in own])
        self.blocks = self._blocks(state)
        self.shaped = [j for kind, j, _ in self.blocks if kind == "column"]
        self.step_sizes = step_size_columns(len(self.blocks) + 2, len(self.shaped), design.n)
        reserved = recording.reserve(self.step_sizes.width)
        self.settings, places = (
            slice(reserved[0], reserved[-1] + 1),
            self.step_sizes.parts(reserved),
        )
        moves = []
        for block, place in zip(self.blocks, places["length"], strict=False):
            first, length = len(recording), Adjustable(recording, place).entries
            old, new = self._propose(block, length, places, state | outputs)
            changed = old.nodes != new.nodes
            moves.append(metropolis.Proposal(old.nodes[changed], new.nodes[changed], first))
        flat = np.concatenate([each.nodes.ravel() for each in outputs.values()])
        judged = np.r_[score.nodes, rough.nodes]
        job = (inputs[0].nodes, inputs[1].nodes), judged, flat, moves, self._table
        self.tape, self.program, prices = metropolis.assemble(recording, *job)
        self.prices, self.call_price = prices[:-1], float(prices[-1])

    def _reduced_form(self, state: dict[str, Traced], given: dict[str, Traced]) -> TracedForm:
        if "form" in state:
            recording, columns = state["form"].recording, np.arange(self._stored.width)
            row = Traced(recording, recording.emit(interpreter.FETCH, state["form"].nodes, columns))
            return TracedForm(self.plan.design, self._stored.parts(row))
        parts: dict[str, Any] = self.shared | given
        state["bartlett"] = np.tril(state["bartlett"])
        parts["chol"] = traced_algebra.solve_lower(state["bartlett"], np.tril(parts["scale"]))
        return from_normals(self.plan.design, parts, state["noise"], self._edges)

    def _rotation(self, state: dict[str, Traced], form: TracedForm) -> tuple[Traced, Traced]:
        """Give what the columns of Q are built from, and the columns as rows in their order."""
        plan, normals = self.plan, state["normals"]
        pinned = plan.instrument and plan.instrument.column(
            form, (state["bootstrap"] ** 2).sum(axis=0)[None]
        )
        constraints = normals.like(self.column_order.constraints(form, pinned)[0])
        if plan.ordering is None:
            rows = traced_algebra.orthonormal_rows(normals, constraints, self.column_order.edges)
            return constraints, rows
        rows = form.impact[0, list(plan.ordering.variables)]
        for j in range(len(rows)):
            rows[j] = traced_algebra.unit_remainder(rows[j], rows[:j], 2)
        return constraints, rows[np.argsort(plan.ordering.shocks)][self.column_order.order]

    def _blocks(self, state: dict[str, Traced]) -> list[Block]:
        column_order, named = self.column_order, self.column_order.moving
        blocks: list[Block] = [(k, 0, 0) for k in ("form", "bartlett", "bootstrap") if k in state]
        edges = np.unique(np.minimum(self._edges, self.tracked)).tolist()
        blocks += [("noise", *pair) for pair in itertools.pairwise(edges)]
        if self.plan.ordering is None:
            signed = {vars(each)["shock"] for each in self.plan.inequalities if each.fixes_sign}
            columns = range(int(column_order.edges[0]), named)
            blocks += [("column", j, 0) for j in columns]
            blocks += [("flip", j, 0) for j in columns if column_order.order[j] not in signed]
            blocks += [("mirror", j, 0) for j in columns] * column_order.may_split
            blocks += [("normals", named, self.depth)] * (self.depth > named)
            for run in column_order.turnable(named):
                blocks += [("pair", *pair) for pair in itertools.combinations(run, 2)]
                room = self.plan.design.n - named - np.diff(column_order.edges)
                blocks += [("bounce", j, 0) for j in run if f"walls {j}" in state and room[j] > 0]
        return blocks

    def _propose(
        self, block: Block, length: Traced, places: dict[str, np.ndarray], state: dict[str, Traced]
    ) -> tuple[Traced, Traced]:
        """Give some inputs, and the values that a move proposes for them."""
        (kind, j, k), length = block, proposals.varied(length, proposals.normal(length))
        by = proposals.angle(length)
        if kind in state:
            old = state[kind][j:k] if k else state[kind]
            if kind == "form":
                assert self._table is not None
                return old, proposals.index_below(old, len(self._table))
            if kind == "bartlett":
                return old, proposals.turn_bartlett(old, self._df, by)
            return old, proposals.turn(old, by)
        if kind == "pair":
            fixed = self.column_order.fixed
            old = state["normals"][fixed if j >= fixed else 0 : self.depth]
            return old, proposals.rotate_plane(old, state["rows"][[j, k]], by)
        if kind == "bounce":
            return self._bounce(j, length, state)
        old = state["normals"][j]
        if kind == "column":
            shape, axes, back = (
                Adjustable(length.recording, places[name][self.shaped.index(j)])
                for name in ("shape", "axes", "back")
            )
            by = proposals.angle(length * shape.entries)
            return old, proposals.turn_along_axes(old, by, axes, back)
        return old, proposals.flip(old) if kind == "flip" else proposals.mirror(old, state["chol"])

    def _bounce(self, j: int, reach: Traced, state: dict[str, Traced]) -> tuple[Traced, Traced]:
        """Move one column among its walls, and leave the other named ones as they are."""
        rows, edges = state["rows"], self.column_order.edges
        barred: Any = np.vstack([rows[:j], rows[j + 1 :]])
        for zero in state["constraints"][edges[j] : edges[j + 1]]:
            barred = np.vstack([barred, traced_algebra.unit_remainder(zero, barred, 2)])
        moved = proposals.bounce(rows[j], state[f"walls {j}"], barred, reach, _BOUNCES)
        old = state["normals"][j : len(rows)]
        return old, old + (old @ rows[j])[:, None] * (moved - rows[j])


def record_moves(
    plan: Plan,
    options: Options,
    source: Conjugate | GibbsSampler | Structure,
    forms: Conjugate | Structure,
    rng: np.random.Generator,
    future: np.ndarray | None = None,
) -> Moves:
    """Record the moves for a source. With a ``future``, the ``forms`` go with its rows."""
    if isinstance(forms, Conjugate):
        sample = Structure(plan.design, *forms.draw(rng, _SAMPLE))
    else:
        sample = forms[rng.integers(len(forms), size=_SAMPLE)] if future is None else forms
    slow = np.empty((0, 0))
    if isinstance(source, GibbsSampler):
        future = np.empty((len(sample), 0)) if future is None else future
        values = {"B": sample.B, "chol": sample.impact, FUTURE: future}
        state = source.start(values | sample.latent, rng)
        if MISSING in state:
            slow = slow_directions(source.data, state)
        source = source.closed_form(state)[0]
    return Moves(plan, options, source, sample, rng, slow)


def _count_read(read: np.ndarray, rows: Traced) -> int:
    """Count the rows up to the last one that is read."""
    return int(np.flatnonzero(read[rows.nodes].any(axis=1)).max(initial=-1)) + 1
