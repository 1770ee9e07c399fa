"""The distribution of missing values given the parameters: normal, with a banded precision.

Weighted sums of them may be known. Chan, Poon and Zhu (2023) draw without those and correct the
draw, at a cost that grows with the cube of their number. Coordinates in which they hold by
construction keep the cost linear in the dates.
"""

import dataclasses
from dataclasses import dataclass

import numpy as np

from pmsvar.kernels.compiling import kernel
from pmsvar.kernels.regression.null_space import NullSpace

_DEPENDENT = 1e-9  # among rows of unit length, a smaller singular value is round-off


@kernel(fastmath={"reassoc", "contract"})
def _normal_equations(
    cells: np.ndarray,
    times: np.ndarray,
    equations: np.ndarray,
    shocks: np.ndarray,
    weights: np.ndarray,
    band: np.ndarray,
    score: np.ndarray,
) -> None:
    """Add up what the equations at some ``times`` say of the cells that they involve.

    ``equations`` has a row for each variable at each lag, with its effect on each shock. Row b of
    the ``band`` ends with the precision's diagonal entry, after those to its left.
    """
    n, width = equations.shape[1], band.shape[1] - 1
    lags, first, stop = len(equations) // n - 1, 0, 0
    offsets, weighted = cells % n - cells // n * n, np.empty(n)
    shared = weights.shape[1] == 1
    products = equations @ equations.T if shared else equations
    for r in range(len(times)):
        t = times[r]
        while first < len(cells) and cells[first] < (t - lags) * n:
            first += 1
        while stop < len(cells) and cells[stop] < (t + 1) * n:
            stop += 1
        for b in range(first, stop):
            column, row = t * n + offsets[b], band[b, width + first - b :]
            for j in range(n):
                weighted[j] = weights[r, 0 if shared else j] * equations[column, j]
                score[b] -= weighted[j] * shocks[r, j]
            own, weight = products[column], weights[r, 0]
            for a in range(first, b + 1):
                other = np.uint64(t * n + offsets[a])
                if shared:
                    total = weight * own[other]
                else:
                    total = 0.0
                    for j in range(n):
                        total += weighted[j] * equations[other, j]
                row[np.uint64(a - first)] += total


@kernel()
def _project(
    band: np.ndarray, places: np.ndarray, weights: np.ndarray, firsts: np.ndarray, out: np.ndarray
) -> None:
    """Write a banded precision in the coordinates of a `NullSpace`."""
    width, new, pulled = band.shape[1] - 1, out.shape[1] - 1, np.zeros(len(band))
    for b in range(len(places)):
        for q in range(places.shape[1]):
            at, weight = places[b, q], weights[b, q]
            if weight:
                for c in range(max(at - width, 0), at):
                    pulled[c] += weight * band[at, width + c - at]
                for c in range(at, min(at + width + 1, len(band))):
                    pulled[c] += weight * band[c, width + at - c]
        for a in range(firsts[b], b + 1):
            for p in range(places.shape[1]):
                out[b, new + a - b] += weights[a, p] * pulled[places[a, p]]
        for at in places[b]:
            pulled[max(at - width, 0) : at + width + 1] = 0


@kernel(error_model="numpy", fastmath={"reassoc", "contract"})
def _factor(band: np.ndarray, firsts: np.ndarray) -> None:
    """Turn a banded precision into its lower factor. Row b has only zeros before ``firsts[b]``."""
    width = band.shape[1] - 1
    for b in range(len(band)):
        for a in range(firsts[b], b + 1):
            first = max(firsts[a], firsts[b])
            total, left, right = 0.0, band[a, width + first - a :], band[b, width + first - b :]
            for k in range(a - first):
                total += left[k] * right[k]
            total = band[b, width + a - b] - total
            band[b, width + a - b] = total / band[a, width] if a < b else np.sqrt(total)


@kernel(error_model="numpy", fastmath={"reassoc", "contract"})
def _solve(roots: np.ndarray, vectors: np.ndarray, transposed: bool) -> np.ndarray:
    """Divide vectors (draw, k, position) by each draw's lower factor, or by its transpose."""
    x, (size, width) = vectors.copy(), (roots.shape[1], roots.shape[2] - 1)
    for d in range(len(x)):
        for k in range(x.shape[1]):
            for step in range(size):
                b = size - 1 - step if transposed else step
                first = max(b - width, 0)
                row, own = roots[d, b, width + first - b :], x[d, k, first:]
                if transposed:
                    value = x[d, k, b] = x[d, k, b] / roots[d, b, width]
                    for a in range(b - first):
                        own[a] -= row[a] * value
                else:
                    total = 0.0
                    for a in range(b - first):
                        total += row[a] * own[a]
                    x[d, k, b] = (x[d, k, b] - total) / roots[d, b, width]
    return x


@kernel()
def _condition(
    cells: np.ndarray,
    times: np.ndarray,
    equations: np.ndarray,
    shocks: np.ndarray,
    weights: np.ndarray,
    prior: np.ndarray,
    space: tuple[np.ndarray, np.ndarray, np.ndarray],
    roots: np.ndarray,
    scores: np.ndarray,
) -> None:
    places, loadings, firsts = space
    for d in range(len(roots)):
        band, score, own = prior.copy(), np.zeros(len(cells)), weights[d % len(weights)]
        _normal_equations(cells, times, equations[d], shocks[d], own, band, score)
        if len(places) == len(cells):
            roots[d] = band
        else:
            _project(band, places, loadings, firsts, roots[d])
        for b in range(len(places)):
            for q in range(places.shape[1]):
                scores[d, 0, b] += loadings[b, q] * score[places[b, q]]
        _factor(roots[d], firsts)


@dataclass(frozen=True, eq=False)
class Conditional:
    """A batch of normal distributions, each within a ``space`` about its ``mean``.

    ``roots`` (draw, coordinate, band) are the lower factors of the precisions. *Scores* are the
    independent standard normals behind a draw, which have no part along the orthonormal ``held``.
    """

    mean: np.ndarray
    roots: np.ndarray
    space: NullSpace
    held: np.ndarray | None = None

    def moves(self, scores: np.ndarray) -> np.ndarray:
        """Turn scores into deviations from the mean."""
        return self.space.expand(_solve(self.roots, scores[:, None], True)[:, 0])

    def scores(self, rng: np.random.Generator) -> np.ndarray:
        """Draw some."""
        z = rng.standard_normal(self.roots.shape[:2])
        return z if self.held is None else z - (z[:, None] @ self.held.mT @ self.held)[:, 0]

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """Draw the values."""
        return np.asarray(self.mean + self.moves(self.scores(rng)))

    def loadings(self, rows: np.ndarray) -> np.ndarray:
        """Give the effects of the scores on linear functions (draw, function, value)."""
        flat = rows.reshape(-1, rows.shape[2]) @ self.space.matrix
        flat = np.ascontiguousarray(flat).reshape(*rows.shape[:2], -1)
        return _solve(self.roots, flat, False)

    def given(self, rows: np.ndarray, values: np.ndarray) -> "Conditional":
        """Condition on the values of linear functions, or on the nearest that they can all take."""
        loadings = self.loadings(rows)
        sizes = np.linalg.norm(loadings, axis=2)
        left, singular, right = np.linalg.svd(loadings / sizes[..., None], full_matrices=False)
        used = singular > _DEPENDENT
        gaps = (values - (rows @ self.mean[..., None])[..., 0]) / sizes
        along = (gaps[:, None] @ left) / np.where(used, singular, np.inf)[:, None]
        mean = self.mean + self.moves((along @ right)[:, 0])
        return dataclasses.replace(self, mean=mean, held=right * used[..., None])


def equations_of(B: np.ndarray, chol: np.ndarray, lags: int) -> np.ndarray:
    """Give the effect (draw, lag × variable, shock) of each value on a date's impulses."""
    whiten = np.linalg.inv(chol).mT
    lagged = -B[:, : chol.shape[1] * lags] @ whiten
    return np.ascontiguousarray(np.concatenate([whiten, lagged], axis=1))


def conditional(
    cells: np.ndarray,
    space: NullSpace,
    prior: tuple[np.ndarray, np.ndarray],
    rows: np.ndarray,
    residuals: np.ndarray,
    weights: np.ndarray,
    equations: np.ndarray,
) -> Conditional:
    """Find the distribution of the missing values, for a batch of parameters.

    ``cells`` are increasing positions in the flattened data, presample included. The ``prior``
    holds stand-ins, from which the values differ within the ``space``, and a precision about them.
    The stand-ins' residuals, and the inverse scales ``weights`` of the impulses, are those at some
    increasing ``rows`` of the regression, among them all that hold one of the cells.
    """
    (size, _, n), (centre, precision) = equations.shape, prior
    lags, times = equations.shape[1] // n - 1, cells // n
    reach = np.searchsorted(times, times - lags)
    band = np.zeros((len(cells), 1 + (np.arange(len(cells)) - reach).max()))
    band[:, -1], firsts = precision, space.firsts(reach)
    roots = np.zeros((size, len(space), 1 + (np.arange(len(space)) - firsts).max()))
    scores, squares = np.zeros((size, 1, len(space))), np.ascontiguousarray(weights**2)
    job = equations, residuals @ equations[:, :n], squares, band
    _condition(cells, rows + lags, *job, (space.places, space.weights, firsts), roots, scores)
    shift = _solve(roots, _solve(roots, scores, False), True)[:, 0]
    return Conditional(centre + space.expand(shift), roots, space)


def dense(root: np.ndarray) -> np.ndarray:
    """Expand a banded lower factor, and transpose it."""
    upper, (size, width) = np.zeros((len(root), len(root))), root.shape
    for k in range(min(width, size)):
        upper[np.arange(size - k), np.arange(k, size)] = root[k:, -1 - k]
    return upper
