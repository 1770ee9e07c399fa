"""Which free variables belong to which shock, so that all shocks can take a step at once.

The answers come from trying a model's formulas at a few scattered points.
"""

from collections.abc import Sequence

import numpy as np

from pmsvar.gibbs.recipe import LOG_PRIOR
from pmsvar.kernels.formulas import Formulas
from pmsvar.likelihoods.base import FREE

_POINTS, _SCATTER, _ROUND_OFF = 6, 1.5, 1e-9


def _close(first: np.ndarray, second: np.ndarray) -> bool:
    return np.allclose(first, second, _ROUND_OFF, _ROUND_OFF, equal_nan=True)


class Rounds:
    """Sorts the ``coordinates`` behind some arrays, whose last axis counts the ``shocks``.

    ``table`` lists by (rank, shock) those that change only one shock's entries, as far as all
    shocks have equally many. ``together`` is the same if the shocks' columns are independent under
    the prior, given the rest, and is empty if not. All other coordinates are in ``alone``.
    """

    def __init__(
        self, formulas: Formulas, names: Sequence[str], coordinates: np.ndarray, shocks: int
    ) -> None:
        self._formulas, self._names, self._shocks = formulas, names, shocks
        shape = 2, _POINTS, formulas.inputs[FREE][0]
        self._here, self._there = _SCATTER * np.random.default_rng(0).standard_normal(shape)
        self._base = self._at([])
        owned: list[list[int]] = [[] for _ in range(shocks)]
        for k in coordinates:
            if len(changed := self._changed_by(k)) == 1:
                owned[changed[0]].append(k)
        self.table = np.array(list(zip(*owned, strict=False)), int).reshape(-1, shocks)
        self.together = self.table if self._independent() else self.table[:0]
        self.alone = np.setdiff1d(coordinates, self.together).astype(int)

    def _at(self, moved: Sequence[int] | np.ndarray) -> dict[str, np.ndarray]:
        free = self._here.copy()
        free[:, moved] = self._there[:, moved]
        return self._formulas({FREE: free}, LOG_PRIOR, *self._names)

    def _changed_by(self, k: int) -> np.ndarray:
        moved = self._at([k])
        differs = [(moved[name] != self._base[name]) for name in self._names]
        return np.flatnonzero(np.vstack([x.reshape(-1, self._shocks) for x in differs]).any(axis=0))

    def _independent(self) -> bool:
        with np.errstate(invalid="ignore"):
            singly = sum(self._at(k)[LOG_PRIOR] - self._base[LOG_PRIOR] for k in self.table.T)
            jointly = self._at(self.table.ravel())[LOG_PRIOR] - self._base[LOG_PRIOR]
        return bool(np.isfinite(jointly).all()) and _close(np.asarray(singly), jointly)

    @property
    def exchangeable(self) -> bool:
        """Whether the model is the same for any order of the shocks."""
        every = np.arange(self._shocks)
        for order in np.roll(every, 1), np.r_[every[:2][::-1], every[2:]]:
            free = self._here.copy()
            free[:, self.table] = free[:, self.table[:, order]]
            found = self._formulas({FREE: free}, LOG_PRIOR, *self._names)
            wanted = self._base | {name: self._base[name][..., order] for name in self._names}
            if not all(_close(found[name], wanted[name]) for name in found):
                return False
        return True
