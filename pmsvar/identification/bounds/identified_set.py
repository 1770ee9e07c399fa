"""The identified set of one reduced form, and the range of responses over it."""

import dataclasses
import itertools

import numpy as np

from pmsvar.core.structure import Rotated, Structure
from pmsvar.identification.bounds.region import ConstraintTape, FeasibleRegion, NearMisses
from pmsvar.identification.rejection.filtering import RestrictionFilter
from pmsvar.kernels.rotation.cones import cone_maxima
from pmsvar.kernels.rotation.gram_schmidt import orthonormal_rows
from pmsvar.parallel.executors import check_interrupt
from pmsvar.restrictions.blocks import DomesticZero, domestic_zeros, foreign_zeros
from pmsvar.restrictions.custom import Rule
from pmsvar.restrictions.inequalities import Equality
from pmsvar.restrictions.plan import Plan
from pmsvar.restrictions.ratios import Alternatives

# The effort of a search, for each of the user's ``starts``:
_TRIES = 8000  # random rotations; sampling ends sooner if the sample is full
_RESTORED = 4  # rejected rotations of each kind that Newton steps move into the set
_BRANCHES = 3  # branches, which are sign patterns of denominators, with their own starting points
_SAMPLE = 1000  # admissible rotations, of which the best only serve as starting points
_REPAIRS = 20  # Newton steps from a miss; one that needs more is going nowhere
_LARGEST_CONE = 10  # beyond this dimension a cone can have too many edges to list
# The random steps of `_climb` in radians, from a wide look around to a fine adjustment, and how
# many each bound tries at each length.
_STEP_LENGTHS, _TRIALS = np.geomspace(0.5, 1e-4, 40), 64


class IdentifiedSet:
    """Bounds on linear functions of one shock's column of the rotation Q.

    They are ``exact`` under a recursive ordering, and where all restrictions are linear in that
    column, so that the set is a union of cones. Otherwise they come from a numerical search.
    """

    def __init__(self, plan: Plan, shock: int, starts: int) -> None:
        self.plan, self.shock, self.starts = plan, shock, starts
        self.screen = RestrictionFilter(plan, None)
        built = tuple(
            e for e in plan.inequalities if isinstance(e, Equality) or e == plan.instrument
        )
        self._unscreened = RestrictionFilter(dataclasses.replace(plan, inequalities=built), None)
        self._zeros = [e for e in plan.of(Equality) if not isinstance(e, DomesticZero)]
        if plan.domestic.any():
            zeros = domestic_zeros if plan.domestic[shock] else foreign_zeros
            self._zeros += zeros("", shock, plan.design)
        self._rules = plan.of(Rule)
        split = sorted(plan.split, key=repr)
        self._unions = [each for each in split if isinstance(each, Alternatives)]
        self._smooth = [e for e in split if e not in (*built, *self._rules, *self._unions)]
        self._tapes: dict[bool, ConstraintTape] = {}
        self.exact = plan.ordering is not None or self._is_linear()

    def _is_linear(self) -> bool:
        in_unions = [each for union in self._unions for side in union.branches for each in side]
        return (
            not self._rules
            and self.plan.instrument is None
            and self.plan.design.n - len(self._zeros) <= _LARGEST_CONE
            and all(
                isinstance(each, DomesticZero) or vars(each)["shock"] == self.shock
                for each in self.plan.inequalities
            )
            and all(each.is_wall for each in (*self._smooth, *in_unions))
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
        rotated, holds = Rotated(form, Q), np.ones(len(Q), bool)
        for each in self.plan.inequalities if len(Q) else ():
            holds &= isinstance(each, Rule) or each.margin(rotated) > 0
        Q = Q[holds]
        for each in self._rules:
            Q = Q[each.margin(Rotated(form, Q)) > 0] if len(Q) else Q
        return Q

    def _over_cones(self, form: Structure, objectives: np.ndarray) -> np.ndarray | None:
        """Bound each cone that the signs of any denominators split the set into."""
        n = self.plan.design.n
        plain = np.reshape([each.row(form) for each in self._smooth], (-1, n))
        zeros = np.reshape([each.row(form) for each in self._zeros], (-1, n))
        unions = [
            [np.vstack([each.row(form) for each in branch]) for branch in union.branches]
            for union in self._unions
        ]
        found = []
        for sides in itertools.product(*unions):
            check_interrupt()
            if (maxima := cone_maxima(objectives, np.vstack([plain, *sides]), zeros)) is not None:
                found.append(maxima)
        return np.max(found, axis=0) if found else None

    def _region(
        self, form: Structure, sample: np.ndarray, rng: np.random.Generator, angles: bool
    ) -> FeasibleRegion:
        if angles not in self._tapes:
            self._tapes[angles] = ConstraintTape(
                self.plan, self._smooth, self._unions, form, angles
            )
        return FeasibleRegion(self._tapes[angles], form, sample, rng)

    def _sample(self, form: Structure, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Draw admissible rotations; also give some that passed the compiled checks alone."""
        found: list[np.ndarray] = []
        near, left, size = [], _TRIES * self.starts, _SAMPLE
        while left > 0 and sum(map(len, found)) < _SAMPLE:
            near.append(form.unmixing @ self.screen.given(rng, form, size).structure.impact)
            found.append(self._admissible(form, near[-1]) if self.screen.deferred else near[-1])
            left, size = left - size, min(2 * size, _TRIES)
        return np.concatenate(found)[:_SAMPLE], np.concatenate(near)[: _SAMPLE * self.starts]

    def _restored(
        self,
        region: FeasibleRegion,
        known: np.ndarray,
        misses: NearMisses,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """Move near misses into the set, and some into each branch without a ``known`` point."""
        count, order = _RESTORED * self.starts, np.argsort(misses.shortfall)
        picks = [np.r_[order[:count], rng.choice(order, count)]]
        branches, seen = [misses.branch[picks[0]]], region.branch(np.r_[known, misses.Q[:1]])[:-1]
        for u, union in enumerate(self._unions):
            for k in np.setdiff1d(range(len(union.branches)), seen[:, u]):
                aimed = np.where(np.arange(len(self._unions)) == u, k, misses.branch)
                picks.append(np.argsort(misses.shortfall_in(aimed))[:count])
                branches.append(aimed[picks[-1]])
        return region.restore(misses.Q[np.concatenate(picks)], np.concatenate(branches), _REPAIRS)

    def _search(
        self, form: Structure, objectives: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """List admissible rotations, among them the best that can be found for each objective."""
        others = form.unmixing @ self._unscreened.given(rng, form, _SAMPLE).structure.impact
        region = self._region(form, others, rng, angles=True)
        points, near = self._sample(form, rng)
        misses = NearMisses(region, np.concatenate([near, others]))
        if region.movable and len(misses.Q):
            points = np.concatenate([points, self._restored(region, points, misses, rng)])
        points = self._admissible(form, points)
        pinned = self.plan.instrument is not None and self.plan.instrument.shock == self.shock
        if not len(points) or not region.movable or pinned:
            return points

        def improved(region: FeasibleRegion, starts: list[np.ndarray]) -> np.ndarray:
            goals = np.tile(objectives, (len(starts), 1))
            ends = region.ascend(np.concatenate(starts), self.shock, goals)
            return np.concatenate([points, self._admissible(form, ends)])

        # Start from the best point of each branch and from random ones. A ranking's cross product
        # and its angles each stall at points where the other does not, so they take turns.
        owner = np.unique(region.branch(points), axis=0, return_inverse=True)[1].ravel()
        largest = np.argsort(-np.bincount(owner))[: _BRANCHES * self.starts]
        starts = [self._best(points[owner == k], objectives) for k in largest]
        starts += list(points[rng.integers(len(points), size=(self.starts - 1, len(objectives)))])
        points = improved(self._region(form, others, rng, angles=False), starts)
        # Go on from the best end point, which may be that of another objective, and from misses.
        best = self._best(points, objectives)
        points = improved(region, [best, *misses.promising(best, self.shock, objectives)])
        best = self._best(points, objectives)
        return self._climb(form, best, objectives, rng) if self._rules else best

    def _climb(
        self, form: Structure, best: np.ndarray, objectives: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Improve on each best rotation by ever shorter random steps, which need no gradient.

        They follow the edge of a user's rule, where the optimiser stops.
        """
        column_order, n = self.screen.column_order, self.plan.design.n
        constraints = self.screen.constraints(form).repeat(_TRIALS * len(best), axis=0)
        for length in _STEP_LENGTHS:
            check_interrupt()
            rows = np.tile(best.mT[:, column_order.order], (_TRIALS, 1, 1))
            rows += length / np.sqrt(n) * rng.standard_normal(rows.shape)
            trials = orthonormal_rows(rows, constraints, column_order.edges)[
                :, column_order.place
            ].mT
            record = (objectives * best[:, :, self.shock]).sum(axis=1)
            better = (trials[:, :, self.shock] @ objectives.T > record).any(axis=1)
            found = self._admissible(form, trials[better])
            best = self._best(np.concatenate([best, found]), objectives)
        return best
