"""The ways in which named shocks can be found among shocks that the data identify.

A *naming* gives each name one column of the impact matrix, and a sign. The posterior is the same
for every order and sign of the columns, so restricting it leaves each draw once for each of its
namings that meets the restrictions.
"""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np

from pmsvar.core.structure import Structure
from pmsvar.identification.rejection.sampler import EXPLOSIVE
from pmsvar.kernels.regression.dynamics import is_stable
from pmsvar.parallel.executors import check_interrupt
from pmsvar.restrictions.inequalities import Inequality
from pmsvar.restrictions.plan import Plan
from pmsvar.results.alignment import rearranged

DISTINCT = "a different shock for each name"

# A draw that has more namings than this goes on with a random choice of them, which weigh more. All
# namings of three shocks among seven, or four among five, fit under it.
_MOST = 2000
_BYTES = 2**25  # of the draws that are judged at once


@dataclass(frozen=True, eq=False)
class Namings:
    """For each one, its draw, the named shocks' columns and signs, and how many it stands for."""

    draws: np.ndarray
    columns: np.ndarray
    signs: np.ndarray
    weights: np.ndarray

    def __getitem__(self, picks: Any) -> "Namings":
        return Namings(*(values[picks] for values in vars(self).values()))

    def __len__(self) -> int:
        return len(self.draws)

    @classmethod
    def joined(cls, parts: list["Namings"]) -> "Namings":
        """Lay several lists end to end."""
        return cls(*map(np.concatenate, zip(*(vars(each).values() for each in parts), strict=True)))

    def totals(self) -> np.ndarray:
        """Give each the sum of the weights of its draw."""
        return np.asarray(np.bincount(self.draws, self.weights)[self.draws])

    def thinned(self, most: int, rng: np.random.Generator) -> "Namings":
        """Keep so many for each draw, at random. They must weigh the same within a draw."""
        mixed = self[np.lexsort([rng.uniform(size=len(self)), self.draws])]
        counts = np.bincount(mixed.draws)[mixed.draws]
        mixed = dataclasses.replace(mixed, weights=mixed.weights * np.maximum(counts / most, 1))
        return mixed[np.arange(len(self)) - np.searchsorted(mixed.draws, mixed.draws) < most]

    def whole(self, n: int) -> tuple[np.ndarray, np.ndarray]:
        """Give the order and signs of all n columns. Those without a name follow as they were."""
        keys = np.tile(np.arange(n), (len(self), 1))
        np.put_along_axis(keys, self.columns, np.arange(self.columns.shape[1]) - n, axis=1)
        rest = np.ones((len(self), n - self.signs.shape[1]))
        return np.argsort(keys, axis=1), np.hstack([self.signs, rest])

    def of(self, draws: Structure) -> Structure:
        """Give the named draws."""
        return rearranged(draws[self.draws], *self.whole(draws.design.n))


def batches(size: int, draws: Structure) -> list[slice]:
    """Cut so many draws, or namings, into runs that fit in memory together."""
    step = max(_BYTES // (draws.B[0].nbytes + 4 * draws.design.Y.nbytes), 1)
    return [slice(first, min(first + step, size)) for first in range(0, size, step)]


class NamingSearch:
    """Finds the namings that meet a plan.

    ``rejected`` counts, for each of the ``stages``, the draws that lost their last naming there.
    ``exhaustive`` stays true unless a draw may have lost it only to the limit on their number.
    """

    def __init__(self, plan: Plan, stable: bool) -> None:
        self._plan, self._stable = plan, stable
        self._single = [each for each in plan.inequalities if _reads_one_shock(each)]
        self._joint = [each for each in plan.inequalities if not _reads_one_shock(each)]
        self.stages = [EXPLOSIVE] * stable + [each.source for each in self._single]
        self.stages += [DISTINCT] * (len(plan.shocks) > 1) + [each.source for each in self._joint]
        self.rejected, self.exhaustive = np.zeros(len(self.stages), np.int64), True

    def __call__(self, draws: Structure, most: int, rng: np.random.Generator) -> Namings:
        """Give at most so many for each draw."""
        found = []
        for rows in batches(len(draws), draws):
            check_interrupt()
            own = self._search(draws[rows], rng).thinned(most, rng)
            found.append(dataclasses.replace(own, draws=own.draws + rows.start))
        return Namings.joined(found)

    def _search(self, draws: Structure, rng: np.random.Generator) -> Namings:
        (size, n, _), named = draws.impact.shape, len(self._plan.shocks)
        alive = is_stable(draws.B, draws.design.lags) if self._stable else np.ones(size, bool)
        counts = [size, *[alive.sum()] * self._stable]
        allowed, sides = (
            np.ones((size, named, n, 2), bool),
            (draws, draws.with_impact(-draws.impact)),
        )
        for each in self._single:
            own = allowed[:, vars(each)["shock"]]
            for column, side in np.argwhere(own[alive].any(axis=0)):
                moved: dict[str, Any] = {"shock": column}
                own[:, column, side] &= dataclasses.replace(each, **moved).margin(sides[side]) > 0
            alive &= own.any(axis=(1, 2))
            counts.append(alive.sum())
        found, thinned = self._combined(allowed, np.flatnonzero(alive), rng)
        counts += [len(np.unique(found.draws))] * (named > 1)
        for each in self._joint:
            holds = [each.margin(found[k].of(draws)) > 0 for k in batches(len(found), draws)]
            found = found[np.concatenate([np.empty(0, bool), *holds])]
            counts.append(len(np.unique(found.draws)))
        self.rejected -= np.diff(counts)
        self.exhaustive &= bool(np.isin(thinned, found.draws).all())
        return found

    @staticmethod
    def _combined(
        allowed: np.ndarray, draws: np.ndarray, rng: np.random.Generator
    ) -> tuple[Namings, np.ndarray]:
        """Give the names different columns, among those ``allowed`` (draw, name, column, sign)."""
        none = np.empty((len(draws), 0), np.int16)
        found = Namings(draws, none, none, np.ones(len(draws)))
        for name in range(allowed.shape[1]):
            open_ = allowed[found.draws, name]
            open_[np.arange(len(found))[:, None], found.columns] = False
            parents, columns, sides = np.nonzero(open_)
            found = found[parents]
            chosen = np.c_[found.columns, columns], np.c_[found.signs, 1 - 2 * sides]
            found = Namings(found.draws, *chosen, found.weights).thinned(_MOST, rng)
        return found, np.unique(found.draws[found.weights > 1])


def _reads_one_shock(inequality: Inequality) -> bool:
    """Tell whether the other shocks' order and signs are nothing to it."""
    return "shock" in vars(inequality) and "other" not in vars(inequality)
