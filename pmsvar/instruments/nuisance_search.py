"""The innovation-powered statistic, minimised over its nuisance parameters, and its sets.

With few events the objective has several minima. A point of the nuisance parameters at which it is
below the critical value proves that an effect is accepted, so a search can only miss effects and
never include a wrong one. At any one point the objective is known for all effects in closed form.
A cloud of such points therefore shows where to look, and every minimum found joins the cloud.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from pmsvar.kernels.projection.hac import Pieces, invert
from pmsvar.kernels.projection.powering import minimise, profiles

# The cloud's size, and how many of its best points are descended from at each effect.
_CLOUD, _DESCENTS = 300, 2
# Where a set is checked and the statistic is below this many critical values, there are more.
_CLOSE_CALL, _THOROUGH_DESCENTS = 1.6, 12
# In standard errors. The logit's own moments reject beyond about two.
_CLOUD_RADIUS = 4.0
# No descent starts where the nuisance moments alone are this many times the 95% critical value.
_HOPELESS, _CRITICAL_95 = 10, 3.84
# In the outcome's standard deviations for one of the treatment. Further out the moments are
# singular if the treatment is an innovation, and the statistic has reached its limit.
_FAR = 1e3
# The effects that are always probed, on both sides of the estimate and in the same unit.
_OFFSETS = np.geomspace(0.3, _FAR, 8)
# A second piece often lies just outside an end: by this share of its distance from the estimate.
_BEYOND = 0.3
# An effect counts as missed if its statistic is this far below the critical value.
_MARGIN = 0.999
# Each round of a wide search must be confirmed by a fresh cloud; two rounds nearly always suffice.
_ROUNDS = 4

_Minimum = tuple[np.ndarray, float]
"""A point of the nuisance parameters, and the objective there."""


class NuisanceSearch:
    """The search at one horizon.

    ``starts`` holds the estimate, whose covariance is given, and the point at which the innovations
    are useless and selection is at random. ``data`` is the rest of the kernel's arguments. The
    moments' variance is taken at the effect ``anchor``, or under the null if that is None.
    """

    def __init__(
        self,
        pair: np.ndarray,
        theta: float,
        starts: np.ndarray,
        covariance: np.ndarray,
        critical: np.ndarray,
        data: tuple[Any, ...],
        anchor: float | None,
    ) -> None:
        self._pair, self._theta, self._starts, self._anchor = pair, theta, starts, anchor
        self._covariance, self._critical, self._data = covariance, critical, data
        self._scale = np.linalg.norm(pair[:, 0]) / np.linalg.norm(pair[:, 1])
        self._rng = np.random.default_rng(0)
        self._points, self._profiles = np.empty((0, starts.shape[1])), np.empty((0, 6))
        self._is_minimum = np.empty(0, bool)
        self._hopeless = _HOPELESS * critical.max(initial=_CRITICAL_95)
        self._fair_starts = starts[~(profiles(starts, pair, anchor, *data)[:, 0] > self._hopeless)]

    def local_sets(self, spread: np.ndarray) -> tuple[list[Pieces], np.ndarray]:
        """Follow the minimum next to the estimate, and mark the sets that other minima enlarge."""
        sets = invert(self._local, self._critical, self._theta, spread)
        fragile = np.zeros(len(sets), bool)
        for _, enlarged in self._missed(sets):
            if (fragile := fragile | enlarged).all():
                break
        return sets, fragile

    def wide_sets(self, spread: np.ndarray) -> tuple[list[Pieces], np.ndarray]:
        """Enlarge the sets until a fresh cloud adds nothing, and mark those that did not settle."""
        self._scatter()
        probes = list(self._ladder())
        for _ in range(_ROUNDS):
            sets = invert(self._wide, self._critical, self._theta, spread, probes)
            if not (missed := list(self._missed(sets))):
                return sets, np.zeros(len(sets), bool)
            probes += [effect for effect, _ in missed]
        return sets, np.any([enlarged for _, enlarged in missed], axis=0)

    def _bounded(self, weights: np.ndarray) -> np.ndarray:
        """Stop a hair short of an infinite effect."""
        least = abs(weights[1]) / (_FAR * self._scale)
        # One side stands for both, or a set could seem to end at infinity itself.
        return weights if abs(weights[0]) >= least else np.array([least, -abs(weights[1])])

    def _errors(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Split the errors under the null into those that the variance uses, and the rest."""
        if self._anchor is None:
            return self._pair @ weights, np.zeros(len(self._pair))
        (a, b), (y, p) = weights, self._pair.T
        return a * (y - self._anchor * p), (b + a * self._anchor) * p

    def _descend(
        self, starts: Iterable[np.ndarray], weights: np.ndarray, best: _Minimum
    ) -> _Minimum:
        """Improve on the best minimum so far."""
        errors, limits = self._errors(weights), (self._covariance, self._critical[-1])
        for start in starts:
            if best[1] < self._critical[0] / 2:  # deep inside every set
                break
            value = minimise(point := start.copy(), *limits, *best, *errors, *self._data)
            best = (point, value) if value < best[1] else best
        return best

    def _local(self, weights: np.ndarray) -> float:
        return self._descend(self._starts[:1], self._bounded(weights), (self._starts[0], np.inf))[1]

    def _wide(self, weights: np.ndarray, checked: Sequence[float] = ()) -> float:
        """Descend from the most promising points; from more, if a critical value is ``checked``."""
        a, b = weights = self._bounded(weights)
        nuisance, moments, spreads = self._profiles[:, 0], *np.hsplit(self._profiles[:, 1:], [2])
        with np.errstate(all="ignore"):
            values = nuisance + (moments @ weights) ** 2 / abs(spreads @ [a * a, 2 * a * b, b * b])
        order = np.argsort(values)
        minima = self._points[order[self._is_minimum[order]][:1]]
        others = self._points[order[(~self._is_minimum & (nuisance < self._hopeless))[order]]]
        starts = *minima, *self._fair_starts, *others[:_DESCENTS]
        best = self._descend(starts, weights, (self._starts[0], np.inf))
        if any(_MARGIN <= best[1] / level < _CLOSE_CALL for level in checked):
            # The best points mostly share a basin, so these ranks thin out towards the worst.
            ranks = np.geomspace(_DESCENTS, max(len(others), _DESCENTS), _THOROUGH_DESCENTS + 1)
            ranks = np.unique(ranks[:-1].astype(int))
            best = self._descend(others[ranks[ranks < len(others)]], weights, best)
        self._add(best[0][None], is_minimum=True)
        return best[1]

    def _add(self, points: np.ndarray, is_minimum: bool) -> None:
        self._points = np.vstack([self._points, points])
        added = profiles(points, self._pair, self._anchor, *self._data)
        self._profiles = np.vstack([self._profiles, added])
        self._is_minimum = np.r_[self._is_minimum, [is_minimum] * len(points)]

    def _scatter(self) -> None:
        """Add points around the estimate, towards useless innovations, and anywhere in between."""
        estimate, k, rng = self._starts[0], len(self._data[2]), self._rng
        variances, axes = np.linalg.eigh(self._covariance)
        steps = rng.standard_normal((_CLOUD, len(estimate)))
        steps *= rng.uniform(0, _CLOUD_RADIUS, (_CLOUD, 1)) / np.linalg.norm(steps, axis=1)[:, None]
        points = estimate + steps * np.sqrt(np.maximum(variances, 0)) @ axes.T
        # The instrument and the innovations have unit scale. For a large effect the minimum lies in
        # a narrow valley, where the innovations' coefficients are about one over that effect.
        third = _CLOUD // 3
        sizes = _FAR ** -rng.uniform(size=(third, 1))
        points[:third, :k] = sizes * rng.standard_normal((third, k))
        points[third : 2 * third, :k] = rng.uniform(-1, 1, (third, k)) * (1 + abs(estimate[:k]))
        self._add(points, is_minimum=False)

    def _ladder(self) -> np.ndarray:
        return self._theta + self._scale * np.r_[-_OFFSETS, _OFFSETS]

    def _missed(self, sets: list[Pieces]) -> Iterator[tuple[float, np.ndarray]]:
        """Yield accepted effects that a set leaves out, with a mark for each such set."""
        self._scatter()
        ends = np.unique([end for pieces in sets for piece in pieces for end in piece])
        ends = ends[np.isfinite(ends)]

        def check(effect: float) -> Iterator[tuple[float, np.ndarray]]:
            if (outside := _outside(sets, np.array([effect]))[:, 0]).any():
                value = self._wide(np.array([1.0, -effect]), list(self._critical[outside]))
                if (enlarged := outside & (value < _MARGIN * self._critical)).any():
                    yield effect, enlarged

        beyond = ends + (ends - self._theta) * _BEYOND
        for effect in (*self._ladder(), *ends, *beyond, *(ends[1:] + ends[:-1]) / 2):
            yield from check(effect)
        # Each point accepts the effect that solves its first moment, if the others let it.
        nuisance = self._profiles[:, 0]
        with np.errstate(all="ignore"):
            solutions = self._profiles[:, 1] / self._profiles[:, 2]
        proven = _outside(sets, solutions) & (nuisance < _MARGIN * self._critical[:, None])
        proven = np.flatnonzero(proven.any(axis=0) & (abs(solutions) < _FAR * self._scale))
        for effect in solutions[proven[np.argsort(nuisance[proven])][: len(_OFFSETS)]]:
            yield from check(effect)


def _outside(sets: list[Pieces], effects: np.ndarray) -> np.ndarray:
    """Mark for each set the effects that are not in its interior."""
    inside = [[(low < effects) & (effects < high) for low, high in pieces] for pieces in sets]
    return ~np.array([np.reshape(own, (-1, len(effects))).any(axis=0) for own in inside])
