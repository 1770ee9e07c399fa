"""The directions in which values can move while some weighted sums of them stay as they are."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

Sums = Sequence[tuple[np.ndarray, np.ndarray]]
"""Groups of sums: the positions (sum, term) that they read, and the weights that they share."""


def matrix_of(sums: Sums, size: int) -> Any:
    """Write the sums as the rows of a sparse matrix."""
    blocks = [
        sparse.csr_array(
            (np.tile(weights, len(at)), at.ravel(), len(weights) * np.arange(len(at) + 1)),
            (len(at), size),
        )
        for at, weights in sums
    ]
    return sparse.vstack(blocks, format="csr")


def nearest_solution(values: np.ndarray, sums: Sums, totals: np.ndarray) -> np.ndarray:
    """Move values as little as gives the sums their totals."""
    matrix = matrix_of(sums, len(values))
    return np.asarray(values + spsolve(matrix @ matrix.T, totals - matrix @ values) @ matrix)


@dataclass(frozen=True, eq=False)
class NullSpace:
    """A basis of short vectors, so that a banded precision stays banded in its coordinates.

    Vector j has the ``weights[j]`` at the positions ``places[j]``. Its first entry is a 1 at a
    position that no other vector uses, and those positions increase.
    """

    size: int
    places: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, sums: Sums, size: int) -> "NullSpace":
        """Solve each sum for its middle term, which must belong to no other."""
        if not sums:
            return cls(size, np.arange(size)[:, None], np.ones((size, 1)))
        pivots = np.concatenate([at[:, at.shape[1] // 2] for at, _ in sums])
        matrix, free = matrix_of(sums, size), np.delete(np.arange(size), pivots)
        own = matrix[np.arange(len(pivots)), pivots]
        others = sparse.csc_array(matrix[:, free])
        vectors = np.repeat(np.arange(len(free)), np.diff(others.indptr))
        slots = 1 + np.arange(others.nnz) - others.indptr[vectors]
        places = np.repeat(free[:, None], 1 + slots.max(), axis=1)
        weights = np.eye(1, places.shape[1]).repeat(len(free), axis=0)
        places[vectors, slots] = pivots[others.indices]
        weights[vectors, slots] = -others.data / own[others.indices]
        return cls(size, places, weights)

    def __len__(self) -> int:
        return len(self.places)

    @property
    def is_whole(self) -> bool:
        """Whether nothing is constrained."""
        return len(self) == self.size

    @cached_property
    def matrix(self) -> Any:
        """The vectors as the columns of a sparse matrix."""
        starts = self.places.shape[1] * np.arange(len(self) + 1)
        entries = self.weights.flatten(), self.places.flatten(), starts
        return sparse.csc_array(entries, (self.size, len(self))).tocsr()

    def expand(self, coordinates: np.ndarray) -> np.ndarray:
        """Turn a batch of coordinates into moves of the values."""
        return (
            coordinates if self.is_whole else np.ascontiguousarray((self.matrix @ coordinates.T).T)
        )

    def since(self, first: int) -> "NullSpace":
        """Keep the moves of the values from a position on, and count from there."""
        kept = self.places.min(axis=1) >= first
        return NullSpace(self.size - first, self.places[kept] - first, self.weights[kept])

    def firsts(self, reach: np.ndarray) -> np.ndarray:
        """Find each vector's first neighbour, where ``reach`` holds that of each value."""
        latest = np.maximum.accumulate(self.places.max(axis=1))
        return np.searchsorted(latest, reach[self.places.min(axis=1)])
