"""How often, how far and in which directions each block of a walker's position is moved."""

from collections.abc import Sequence

import numpy as np

from pmsvar.identification.mcmc.traced_forms import Columns

Block = tuple[str, int, int]
"""A kind of move, and the columns of Q or the range of rows that it moves.

A "column" move turns one column of Q, and a "pair" move rotates two into each other. "bounce",
"flip" and "mirror" are the moves of those names in `proposals`. A block's *length* is its step
size, and its *turns* are how often it is moved in one round of moves.
"""

_ACCEPTANCE = 0.3  # near the best for a random walk that meets hard walls
# Acceptance falls by about 0.4 for each unit of a log step size, so this is a Newton step.
_GAIN = 2.5
# A length is twice the tangent of half an angle, and varies about its setting. Two gives a fresh
# draw, and four does so nearly always.
_SHORTEST, _LONGEST = 1e-7, 4.0
_SHORT = 0.1  # shorter steps earn no more turns, so that one narrow block cannot take them all
_MIRRORS = 0.5  # turns of a mirror move in a round; it seldom succeeds, and once is enough
_MEMORY = 0.8  # the weight of the earlier populations in a column's shape
_FLOOR = 0.02  # of the mean spread, in every direction, so that a narrow population can spread out
_TINY = 1e-30  # keeps a population whose walkers all agree from dividing by zero
# A block's turns rise as its steps shorten, and fall with its price, by these powers. They are a
# compromise that was measured on the models of the benchmarks.
_LENGTH_POWER, _PRICE_POWER = 0.75, 0.25
_MOST_BOUNCE_TURNS = 3  # a bounce crosses even a narrow cone, so it needs few


def step_size_columns(blocks: int, shaped: int, n: int) -> Columns:
    """Lay out the settings: a length for each block, and axes with their shares of it for some."""
    square = (shaped, n, n)
    return Columns({"length": (blocks,), "shape": (shaped, n), "axes": square, "back": square})


class StepSizes:
    """Tunes the ``settings`` in place. They are among the numbers of a tape.

    The last two lengths are for moves of the missing values, which are not on the tape.
    """

    def __init__(self, blocks: Sequence[Block], columns: Columns, settings: np.ndarray) -> None:
        kinds = np.array([kind for kind, _, _ in blocks])
        self._pair, self._column, self._bounce = (kinds == k for k in ("pair", "column", "bounce"))
        self._jumps = np.isin(kinds, ("flip", "mirror"))
        # In a round, the pairs together get no more turns than the columns.
        pairs = min(self._column.sum() / max(self._pair.sum(), 1), 1)
        self._turns = np.select([self._pair, kinds == "mirror"], [pairs, _MIRRORS], 1.0)
        # For each block, the bounces of the columns that it moves; without one, the block itself.
        own = {j: b for b, (kind, j, _) in enumerate(blocks) if kind == "bounce"}
        self._relief = np.array(
            [
                (own.get(j, b), own.get(k if kind == "pair" else j, b))
                for b, (kind, j, k) in enumerate(blocks)
            ]
        )
        self.settings, self._parts = settings, columns.parts(settings)
        shaped, n = columns.shapes["shape"]
        self._named = shaped / n  # the share of a column's directions that only pairs can move in
        self._spread = np.tile(np.eye(n) / n, (shaped, 1, 1))
        for name, values in self._parts.items():
            values[:] = np.eye(n) if name in ("axes", "back") else 1

    def turns(self, prices: np.ndarray, inside: bool) -> np.ndarray:
        """Share out the moves of a round: more to blocks with short steps, and to cheap ones.

        Once the walkers are ``inside`` the restrictions, a column's bounces do the work of its
        other moves, and part of that of its pairs, so those get fewer turns. Before that, bounces
        cannot help, since they never cross the boundary of a restriction.
        """
        lengths = np.where(self._jumps, 1, np.maximum(self._parts["length"][:-2], _SHORT))
        if inside:
            relief = np.maximum(lengths[self._relief].min(axis=1), lengths)
            shared = lengths**self._named * relief ** (1 - self._named)
            lengths = np.select([self._column, self._pair], [relief, shared], lengths)
        of_bounces = np.minimum(_LONGEST / lengths**2, _MOST_BOUNCE_TURNS)
        needs = np.where(self._bounce, of_bounces, lengths**-_LENGTH_POWER)
        needs *= self._turns / prices**_PRICE_POWER
        return needs * (self._turns[~self._bounce].sum() / needs.sum())

    def length(self, block: int) -> float:
        """Give one block's length."""
        return float(self._parts["length"][block])

    def tune(self, blocks: np.ndarray | Sequence[int], rates: np.ndarray | float) -> None:
        """Adapt some blocks to the shares of their moves that were accepted."""
        lengths = self._parts["length"]
        change = np.exp(_GAIN * (rates - _ACCEPTANCE))
        lengths[blocks] = np.clip(lengths[blocks] * change, _SHORTEST, _LONGEST)

    def learn(self, directions: np.ndarray) -> None:
        """Stretch the columns' steps along the spread of ``directions`` (column, walker, entry)."""
        size, n = directions.shape[1:]
        centre = directions.mean(axis=1, keepdims=True)
        spread = (directions - centre).mT @ (directions - centre) / size
        typical = np.trace(spread, axis1=1, axis2=2)[:, None, None] / n + _TINY
        spread += typical * (centre.mT * centre + _FLOOR * np.eye(n))
        spread /= np.trace(spread, axis1=1, axis2=2)[:, None, None]
        self._spread = _MEMORY * self._spread + (1 - _MEMORY) * spread
        values, axes = np.linalg.eigh(self._spread)
        self._parts["shape"][:] = np.sqrt(values / values.mean(axis=1, keepdims=True))
        self._parts["axes"][:], self._parts["back"][:] = axes.mT, axes
