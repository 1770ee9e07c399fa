"""The identified set of one reduced form, and the range of responses over it."""

import dataclasses
import itertools
from functools import cached_property
from typing import Any

import numpy as np

from pmsvar.identification.execution import check_interrupt
from pmsvar.identification.screen import Screen
from pmsvar.kernels.ascent import Region, ascend, restore
from pmsvar.kernels.cones import cone_maxima
from pmsvar.kernels.rotations import orthonormal_rows
from pmsvar.restrictions.custom import Rule
from pmsvar.restrictions.inequalities import (
    ContributionInequality,
    Equality,
    Inequality,
    ShockInequality,
)
from pmsvar.restrictions.plan import Plan
from pmsvar.restrictions.ratios import Alternatives, split_ratios
from pmsvar.restrictions.shapes import RankingInequality
from pmsvar.restrictions.structure import Structure

_TRIES, _SAMPLE, _RESTORED = 20_000, 1000, 24
_LARGEST_CONE = 10  # beyond this dimension a cone can have too many edges to list
_MOST_BRANCHES = 8  # each that gets starting points of its own adds about a third to the time
# Random steps, in radians, and how many each bound tries at each length.
_STEP_LENGTHS, _TRIALS = np.geomspace(0.5, 1e-4, 40), 64


class Rotated(Structure):
    """Many rotations of one reduced form, which share its recursions."""

    def __init__(self, form: Structure, Q: np.ndarray) -> None:
        super().__init__(form.design, form.B, form.impact @ Q, form.latent)
        self._form, self._Q, self._rotated = form, Q, {0: self.impact}

    @cached_property
    def unmixing(self) -> Any:  # noqa: D102
        return self._Q.mT @ self._form.unmixing

    def response(self, horizon: int) -> Any:  # noqa: D102
        if horizon not in self._rotated:
            self._rotated[horizon] = self._form.response(horizon) @ self._Q
        return self._rotated[horizon]

    def shock(self, date: int) -> Any:  # noqa: D102
        return self._form.shock(date)[0] @ self._Q


class IdentifiedSet:
    """Bounds on linear functions of one shock's column."""

    def __init__(self, plan: Plan, shock: int, starts: int) -> None:
        self.plan, self.shock, self.starts = plan, shock, starts
        self.screen = Screen(plan, None)
        built = tuple(
            e for e in plan.inequalities if isinstance(e, Equality) or e == plan.instrument
        )
        self._unscreened = Screen(dataclasses.replace(plan, inequalities=built), None)
        self._zeros, self._rules = plan.of(Equality), plan.of(Rule)
        split = sorted(split_ratios(plan.inequalities), key=repr)
        self._unions = [each for each in split if isinstance(each, Alternatives)]
        self._smooth = [e for e in split if e not in (*built, *self._rules, *self._unions)]
        self.exact = plan.ordering is not None or self._is_linear()

    def _is_linear(self) -> bool:
        in_unions = [each for union in self._unions for side in union.branches for each in side]
        return (
            not self._rules
            and self.plan.instrument is None
            and self.plan.design.n - len(self._zeros) <= _LARGEST_CONE
            and all(vars(each)["shock"] == self.shock for each in self.plan.inequalities)
            and all(
                isinstance(each, ShockInequality)
                or (each.weights and not vars(each).get("constant"))
                for each in (*self._smooth, *in_unions)
            )
        )

    def maxima(
        self, form: Structure, objectives: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray | None:
        """Maximise each objective times the shock's column of Q; None if the set is empty."""
        if self.exact and self.plan.ordering is None:
            return self._over_cones(form, objectives)
        found = self.witnesses(form, objectives, rng)
        return None if found is None else (objectives * found[:, :, self.shock]).sum(axis=1)

    def witnesses(
        self, form: Structure, objectives: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray | None:
        """Find for each objective the best rotation that passes the restrictions as stated."""
        if (ordering := self.plan.ordering) is not None:
            fixed = form.unmixing @ ordering.impact(form.impact @ form.impact.mT)
            points = self._admissible(form, fixed)
        else:
            points = self._search(self.screen.with_instrument(form, rng), objectives, rng)
        return self._best(points, objectives) if len(points) else None

    def _best(self, points: np.ndarray, objectives: np.ndarray) -> np.ndarray:
        return points[np.argmax(objectives @ points[:, :, self.shock].T, axis=1)]

    def _admissible(self, form: Structure, Q: np.ndarray) -> np.ndarray:
        for each in sorted(self.plan.inequalities, key=lambda each: isinstance(each, Rule)):
            Q = Q[each.margin(Rotated(form, Q)) > 0] if len(Q) else Q
        return Q

    def _over_cones(self, form: Structure, objectives: np.ndarray) -> np.ndarray | None:
        """Bound each cone that the signs of any denominators split the set into."""
        n = self.plan.design.n
        # A linear margin's weights are its values where the shock's column is each axis in turn.
        axes = Rotated(form, np.stack([np.roll(np.eye(n), k - self.shock, 0) for k in range(n)]))
        plain = np.reshape([each.margin(axes) for each in self._smooth], (-1, n))
        zeros = np.reshape([each.row(form) for each in self._zeros], (-1, n))
        unions = [union.margins(axes).transpose(1, 2, 0) for union in self._unions]
        found = []
        for sides in itertools.product(*unions):
            check_interrupt()
            if (maxima := cone_maxima(objectives, np.vstack([plain, *sides]), zeros)) is not None:
                found.append(maxima)
        return np.max(found, axis=0) if found else None

    def _region(self, form: Structure, sample: np.ndarray, angles: bool) -> Region:
        n, pinned = self.plan.design.n, self.plan.instrument and self.plan.instrument.shock
        # Unnamed shocks matter only to contributions and to the user's own rules.
        everything = len(self._rules) + len(self.plan.of(ContributionInequality))
        matter = n if everything else len(self.plan.shocks)
        pairs = [
            p for p in itertools.combinations(range(n), 2) if p[0] < matter and pinned not in p
        ]
        generators = np.zeros((len(pairs), n, n))
        for generator, (a, b) in zip(generators, pairs, strict=True):
            generator[a, b], generator[b, a] = 1, -1
        unions = [union.in_units_of(Rotated(form, sample)) for union in self._unions]

        def measure(each: Inequality, rotated: Structure) -> np.ndarray:
            by_angle = angles and isinstance(each, RankingInequality)
            return each.margin(rotated) if by_angle else each.pieces(rotated)

        def branch(Q: np.ndarray) -> np.ndarray:
            nearest = [union.by_branch(Rotated(form, Q)).argmax(axis=1) for union in unions]
            return np.array(nearest, int).reshape(len(unions), len(Q)).T

        def constraints(Q: np.ndarray, branches: np.ndarray) -> np.ndarray:
            check_interrupt()
            rotated, every = Rotated(form, Q), np.arange(len(Q))
            zeros = [each.row(rotated)[:, each.shock] for each in self._zeros]
            pieces = [measure(each, rotated) for each in self._smooth]
            pieces += [
                u.margins(rotated, measure)[every, k]
                for u, k in zip(unions, branches.T, strict=True)
            ]
            return np.column_stack([*zeros, *pieces, np.ones(len(Q))])

        def allowed(Q: np.ndarray) -> np.ndarray:
            verdicts = [each.margin(Rotated(form, Q)) > 0 for each in self._rules]
            return np.all([np.ones(len(Q), bool), *verdicts], axis=0)

        return Region(constraints, branch, len(self._zeros), generators, allowed)

    def _feasible(
        self, form: Structure, region: Region, others: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Sample the set, and add what Newton steps reach from some misses, the nearest first."""
        found: list[np.ndarray] = []
        while len(found) < _TRIES // _SAMPLE and sum(map(len, found)) < _SAMPLE:
            found.append(self.screen.given(rng, form, _SAMPLE).structure.impact)
        Q = np.concatenate([form.unmixing @ np.concatenate(found)[:_SAMPLE], others])
        values = region.constraints(Q, region.branch(Q))[:, region.equalities :]
        inside = (values > 0).all(axis=1)
        if not len(region.generators) or inside.all():
            return self._admissible(form, Q)
        misses = np.minimum(values / (values.std(axis=0) + 1e-300 + 1e-9 * np.abs(values[0])), 0)
        order = np.argsort(-misses[~inside].sum(axis=1))
        picks = np.r_[order[: _RESTORED // 2], rng.choice(order, _RESTORED // 2)]
        restored = restore(region, Q[~inside][picks], 20)
        return self._admissible(form, np.concatenate([Q[inside], restored]))

    def _search(
        self, form: Structure, objectives: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """List admissible rotations, among them the best that can be found for each objective."""
        others = form.unmixing @ self._unscreened.given(rng, form, _SAMPLE // 4).structure.impact
        region = self._region(form, others, angles=True)
        points = self._feasible(form, region, others, rng)
        pinned = self.plan.instrument is not None and self.plan.instrument.shock == self.shock
        if not len(points) or not len(region.generators) or pinned:
            return points
        # Start from the best point of each branch and from random ones; then again from the best
        # end point, which may be that of another objective.
        owner = np.unique(region.branch(points), axis=0, return_inverse=True)[1].ravel()
        largest = np.argsort(-np.bincount(owner))[:_MOST_BRANCHES]
        starts = [self._best(points[owner == k], objectives) for k in largest]
        starts += list(points[rng.integers(len(points), size=(self.starts - 1, len(objectives)))])
        # A ranking's angles and its cross product each stall at points where the other does not.
        for each in (self._region(form, others, angles=False), region):
            goals = np.tile(objectives, (len(starts), 1))
            ends = ascend(each, np.concatenate(starts), self.shock, goals)
            points = np.concatenate([points, self._admissible(form, ends)])
            starts = [self._best(points, objectives)]
        return self._climb(form, starts[0], objectives, rng) if self._rules else points

    def _climb(
        self, form: Structure, best: np.ndarray, objectives: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Improve on each best rotation by ever shorter random steps, which need no gradient.

        They follow the edge of a user's rule, where the optimiser stops.
        """
        layout, n = self.screen.layout, self.plan.design.n
        constraints = self.screen.constraints(form).repeat(_TRIALS * len(best), axis=0)
        for length in _STEP_LENGTHS:
            check_interrupt()
            rows = np.tile(best.mT[:, layout.order], (_TRIALS, 1, 1))
            rows += length / np.sqrt(n) * rng.standard_normal(rows.shape)
            trials = orthonormal_rows(rows, constraints, layout.edges)[:, layout.place].mT
            record = (objectives * best[:, :, self.shock]).sum(axis=1)
            better = (trials[:, :, self.shock] @ objectives.T > record).any(axis=1)
            found = self._admissible(form, trials[better])
            best = self._best(np.concatenate([best, found]), objectives)
        return best
