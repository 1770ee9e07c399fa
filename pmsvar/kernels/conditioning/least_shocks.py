"""The smallest change to standard normal shocks that meets linear conditions.

These are equations (10) to (16) of Antolín-Díaz, Petrella and Rubio-Ramírez (2021) after block
elimination. Their stacked system has a row for each condition and each non-driving shock. Here the
latter are solved by substitution, which leaves matrices with a row for each of the k conditions.
"""

from functools import cached_property

import numpy as np

NEGLIGIBLE = 1e-11
"""An effect below this, against that of all shocks together, counts as none."""

_ROUND_OFF = 1e-14  # of the largest eigenvalue; the root would magnify a smaller one's noise
# The rows' inner products square the condition number. They are used only if their least eigenvalue
# is above this share of the largest, and above this size, so that enough digits remain.
_WELL_CONDITIONED, _LEAST_EIGENVALUE = 1e-5, 1e-12
_LEAST_PIVOT = 100 * NEGLIGIBLE  # near the limit, singular values judge the rank more reliably
_LARGEST_SOLUTION = 1e100  # an explosive solution is kept while its squares stay far from overflow


def apply(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Multiply each vector by its matrix."""
    return (matrices @ vectors[..., None])[..., 0]


def covariance_root(covariance: np.ndarray) -> np.ndarray:
    """Find the symmetric square root of positive semi-definite matrices."""
    values, vectors = np.linalg.eigh(covariance)
    values = np.where(values > _ROUND_OFF * values[..., -1:], values, 0)
    return vectors * np.sqrt(values)[..., None, :] @ vectors.mT


def _decompose(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Split the rows' pseudo-inverse into ``basis' @ coordinates``, and find what is beyond them.

    All three have a row for each condition, which is zero where the rank does not call for it.
    """
    size, k, width = rows.shape
    if width > k:  # the cheapest way, where it loses no digits
        squares, U = np.linalg.eigh(rows @ rows.mT)
        conditioned = (squares[:, 0] > _WELL_CONDITIONED * squares[:, -1]).all()
        if conditioned and squares.min() > _LEAST_EIGENVALUE:
            coordinates = U.mT / np.sqrt(squares)[..., None]
            return coordinates @ rows, coordinates, np.zeros_like(U)
    basis, coordinates, beyond = np.zeros_like(rows), np.zeros((size, k, k)), np.zeros((size, k, k))
    solved = np.zeros(size, bool)
    if width >= k:
        # Taken step by step, a shock with a small impact has an explosive but exact solution, which
        # singular values would mistake for a lack of rank.
        order = np.argsort((np.arange(width) * rows.any(axis=0)).max(axis=1), kind="stable")
        Q, R = np.linalg.qr(rows[:, order].mT)
        solved = np.abs(np.diagonal(R, axis1=1, axis2=2)).min(axis=1) > _LEAST_PIVOT
        basis, coordinates[solved] = Q.mT, np.linalg.inv(R[solved]).mT[..., np.argsort(order)]
        solved &= np.abs(coordinates).max(axis=(1, 2)) < _LARGEST_SOLUTION
    if not solved.all():
        padded = np.pad(rows[~solved], [(0, 0), (0, 0), (0, max(k - width, 0))])
        U, S, Vt = np.linalg.svd(padded, full_matrices=False)
        reached = (S > NEGLIGIBLE)[..., None]
        basis[~solved], beyond[~solved] = Vt[..., :width] * reached, U.mT * ~reached
        coordinates[~solved] = U.mT * reached / np.maximum(S, NEGLIGIBLE)[..., None]
    return basis, coordinates, beyond


class LeastShocks:
    """Solves ``effects @ shocks = targets`` for a batch of draws.

    ``effects`` is (draws, k, shocks) and ``driving`` marks the shocks that may move. Where those
    cannot meet all conditions, the weighted squares of the misses and of the moves of the other
    shocks are least in sum.
    """

    def __init__(self, effects: np.ndarray, driving: np.ndarray, weights: np.ndarray) -> None:
        self.driving, self.norms = driving, np.linalg.norm(effects, axis=2)
        self.rows = effects / self.norms[..., None]
        self._fixed = self.rows[..., ~driving]
        self._basis, self._coordinates, beyond = _decompose(
            self.rows if driving.all() else self.rows[..., driving]
        )
        self._reached, beyond = np.asarray(~beyond.any(axis=2)), beyond.mT
        self._slack = 1 / (weights * self.norms**2)
        self._multipliers = None
        if not self._reached.all():
            identity = np.eye(len(weights))
            give = self._fixed_covariance + self._slack[..., None] * identity
            inner = beyond.mT @ give @ beyond + self._reached[..., None] * identity
            self._multipliers = beyond @ np.linalg.solve(inner, beyond.mT)
            self._coordinates = self._coordinates @ (identity - give @ self._multipliers)

    @cached_property
    def _fixed_covariance(self) -> np.ndarray:
        return self._fixed @ self._fixed.mT

    def adjust(self, shocks: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """Move ``shocks`` (draws, shocks) so that they meet ``targets`` (draws, k)."""
        gaps, moved = targets / self.norms - apply(self.rows, shocks), shocks.copy()
        moved[:, self.driving] += apply(self._basis.mT, apply(self._coordinates, gaps))
        if self._multipliers is not None:
            moved[:, ~self.driving] += apply(self._fixed.mT, apply(self._multipliers, gaps))
        return moved

    def moves(self, changes: np.ndarray) -> np.ndarray:
        """Give the shocks' responses (draws, r, shocks) to changes (draws, r, k) in the targets."""
        gaps = changes / self.norms[:, None]
        moved = np.zeros((*gaps.shape[:2], len(self.driving)))
        moved[..., self.driving] = gaps @ self._coordinates.mT @ self._basis
        if self._multipliers is not None:
            moved[..., ~self.driving] = gaps @ self._multipliers.mT @ self._fixed
        return moved

    @property
    def basis(self) -> np.ndarray:
        """The directions (draws, k, shocks) in which the targets fix the driving shocks."""
        basis = np.zeros_like(self.rows)
        basis[..., self.driving] = self._basis
        return basis

    def log_volume(self, units: np.ndarray) -> np.ndarray:
        """Give the log volume that all shocks span of the targets, each in its ``units``."""
        sizes = np.linalg.svd(self.rows * (self.norms / units)[..., None], compute_uv=False)
        spanned = np.arange(sizes.shape[1]) < self._reached.sum(axis=1, keepdims=True)
        return np.log(np.where(spanned, sizes, 1)).sum(axis=1)

    def misses(self, targets: np.ndarray) -> np.ndarray:
        """Give what the mean of the solution achieves, less the targets."""
        if self._multipliers is None:
            return np.zeros_like(targets)
        return -self._slack * self.norms * apply(self._multipliers, targets / self.norms)

    def unused(self, effects: np.ndarray) -> np.ndarray:
        """Keep the part of ``effects`` that comes from driving shocks which no target pins down."""
        free, own = np.zeros_like(effects), effects[..., self.driving]
        free[..., self.driving] = own - own @ self._basis.mT @ self._basis
        return free

    def spread_divergence(self, root: np.ndarray) -> np.ndarray:
        """Compute the part of the KL divergence that the shocks' covariance contributes.

        ``root`` is a square root of the targets' covariance, and non-driving shocks start out
        standard normal. Only 2k directions of the shocks are then anything but standard normal.
        """
        size, k = self.norms.shape
        root, fixed = root / self.norms[..., None], covariance_root(self._fixed_covariance)
        pull = np.zeros((size, k, k)) if self._multipliers is None else fixed @ self._multipliers
        untouched = ~self._reached[..., None] * np.eye(k)
        loadings = np.block(
            [
                [self._coordinates @ root, -self._coordinates @ fixed, untouched],
                [pull @ root, np.eye(k) - pull @ fixed, 0 * untouched],
            ]
        )
        sizes = np.abs(np.diagonal(np.linalg.qr(loadings.mT, mode="r"), axis1=1, axis2=2))
        log_determinant = 2 * np.log(np.maximum(sizes, NEGLIGIBLE)).sum(axis=1)
        divergence = ((loadings**2).sum(axis=(1, 2)) - 2 * k - log_determinant) / 2
        return np.where((sizes > NEGLIGIBLE).all(axis=1), np.maximum(divergence, 0), np.inf)
