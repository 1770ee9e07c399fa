"""The identified set of one reduced form, and the range of responses over it."""

import dataclasses
import itertools
from functools import cached_property
from typing import Any

import numpy as np

from pmsvar.identification.screen import Screen
from pmsvar.kernels.ascent import Region, ascend, restore
from pmsvar.kernels.cones import cone_maxima
from pmsvar.restrictions.custom import Rule
from pmsvar.restrictions.inequalities import (
    CoefficientInequality,
    ContributionInequality,
    Equality,
    ResponseInequality,
    ShockInequality,
    combine,
)
from pmsvar.restrictions.plan import Plan
from pmsvar.restrictions.structure import Structure

_TRIES, _SAMPLE, _RESTORED = 20_000, 1000, 24
_LARGEST_CONE = 10  # beyond this dimension a cone can have too many edges to list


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
        self._smooth = [e for e in plan.inequalities if e not in (*built, *self._rules)]
        self.exact = plan.ordering is not None or self._is_linear()

    def _is_linear(self) -> bool:
        return (
            not self._rules
            and self.plan.instrument is None
            and self.plan.design.n - len(self._zeros) <= _LARGEST_CONE
            and all(vars(each)["shock"] == self.shock for each in self.plan.inequalities)
            and all(
                isinstance(each, ShockInequality | CoefficientInequality)
                or (isinstance(each, ResponseInequality) and each.constant == 0)
                for each in self._smooth
            )
        )

    def maxima(
        self, form: Structure, objectives: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray | None:
        """Maximise each objective times the shock's column of Q; None if the set is empty."""
        if (ordering := self.plan.ordering) is not None:
            fixed = form.with_impact(ordering.impact(form.impact @ form.impact.mT))
            if not all(each.margin(fixed)[0] > 0 for each in self.plan.inequalities):
                return None
            return objectives @ (form.unmixing @ fixed.impact)[0, :, self.shock]
        if self.exact:
            return self._over_cones(form, objectives)
        return self._search(self.screen.with_instrument(form, rng), objectives, rng)

    def _over_cones(self, form: Structure, objectives: np.ndarray) -> np.ndarray | None:
        """Split the set by the signs of any denominators, into cones."""
        n = self.plan.design.n
        rows: dict[Any, list[np.ndarray]] = {None: []}
        for each in self._smooth:
            denominator = None
            if isinstance(each, ShockInequality):
                row = each.sign * form.shock(each.date)
            elif isinstance(each, CoefficientInequality):
                row, denominator = (
                    -each.sign * form.unmixing[..., each.on],
                    form.unmixing[..., each.of],
                )
            else:
                assert isinstance(each, ResponseInequality)
                row = combine(each.terms, form)
                if each.denominator is not None:
                    denominator = form.response(each.horizon)[:, each.denominator]
            key = None if denominator is None else tuple(denominator[0])
            rows.setdefault(key, [np.array(key)]).append(row[0])
        plain, *ratios = (np.reshape(group, (-1, n)) for group in rows.values())
        zeros = np.reshape([each.row(form) for each in self._zeros], (-1, n))
        found = []
        for signs in itertools.product([1, -1], repeat=len(ratios)):
            A = np.vstack([plain, *(sign * rows for sign, rows in zip(signs, ratios, strict=True))])
            if (maxima := cone_maxima(objectives, A, zeros)) is not None:
                found.append(maxima)
        return np.max(found, axis=0) if found else None

    def _region(self, form: Structure) -> Region:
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

        def constraints(Q: np.ndarray) -> np.ndarray:
            rotated = Rotated(form, Q)
            zeros = [each.row(rotated)[:, each.shock] for each in self._zeros]
            pieces = [each.pieces(rotated) for each in self._smooth]
            return np.column_stack([*zeros, *pieces, np.ones(len(Q))])

        def allowed(Q: np.ndarray) -> np.ndarray:
            verdicts = [each.margin(Rotated(form, Q)) > 0 for each in self._rules]
            return np.all([np.ones(len(Q), bool), *verdicts], axis=0)

        return Region(constraints, len(self._zeros), generators, allowed)

    def _feasible(self, form: Structure, region: Region, rng: np.random.Generator) -> np.ndarray:
        """Sample the set, and add what Newton steps reach from the nearest misses."""
        found: list[np.ndarray] = []
        while len(found) < _TRIES // _SAMPLE and sum(map(len, found)) < _SAMPLE:
            found.append(self.screen.given(rng, form, _SAMPLE).structure.impact)
        passed = np.concatenate(found)[:_SAMPLE]
        others = self._unscreened.given(rng, form, _SAMPLE // 4).structure.impact
        Q = form.unmixing @ np.concatenate([passed, others])
        values = region.constraints(Q)[:, region.equalities :]
        inside = (values > 0).all(axis=1)
        sampled = Q[inside & region.allowed(Q)]
        if not len(region.generators) or inside.all():
            return sampled
        misses = np.minimum(values / (values.std(axis=0) + 1e-300 + 1e-9 * np.abs(values[0])), 0)
        order = np.argsort(-misses[~inside].sum(axis=1))
        picks = np.r_[order[: _RESTORED // 2], rng.choice(order, _RESTORED // 2)]
        return np.concatenate([sampled, restore(region, Q[~inside][picks], 15)])

    def _search(
        self, form: Structure, objectives: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray | None:
        region = self._region(form)
        points = self._feasible(form, region, rng)
        if not len(points):
            return None
        pinned = self.plan.instrument is not None and self.plan.instrument.shock == self.shock
        if len(region.generators) and not pinned:
            # Start from the best point and from random ones; then again from the best end point,
            # which may be that of another objective.
            for extra in (self.starts - 1, 0):
                best = np.argmax(objectives @ points[:, :, self.shock].T, axis=1)
                picks = np.r_[best, rng.integers(len(points), size=extra * len(best))]
                goals = np.tile(objectives, (extra + 1, 1))
                points = np.concatenate([points, ascend(region, points[picks], self.shock, goals)])
        return (objectives @ points[:, :, self.shock].T).max(axis=1)
