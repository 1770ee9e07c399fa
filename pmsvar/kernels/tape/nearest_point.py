"""The point of a polyhedron that is nearest to a given one.

This is the dual method of Goldfarb and Idnani (1983). It starts at the given point, and takes in
one violated constraint after another. SciPy's solvers would hold the interpreter lock.

`ascent` compiles it into its cache: after editing it, delete ``__pycache__``.
"""

import numpy as np
from numba import njit

_MET = 1e-14  # a violation below this is round-off, as the rows have about unit length
_DEPENDENT = 1e-14  # the squared sine of a row's angle with the active rows, if it adds nothing
_STEPS = 30  # for each dimension; more can only be cycling by round-off

_helper = njit(_nrt=False, error_model="numpy", fastmath={"reassoc", "contract"})


@_helper
def _dot(rows: np.ndarray, k: int, vector: np.ndarray) -> float:
    total = 0.0
    for i in range(len(vector)):
        total += rows[k, i] * vector[i]
    return total


@_helper
def _drop(k: int, count: int, basis: np.ndarray, triangle: np.ndarray, prices: np.ndarray) -> None:
    """Remove an active row, and restore the triangle by Givens rotations."""
    for j in range(k, count - 1):
        prices[j] = prices[j + 1]
        for i in range(j + 2):
            triangle[j, i] = triangle[j + 1, i]
    for j in range(k, count - 1):
        inverse = 1 / np.sqrt(triangle[j, j] ** 2 + triangle[j, j + 1] ** 2)
        cosine, sine = triangle[j, j] * inverse, triangle[j, j + 1] * inverse
        for i in range(j, count - 1):
            a, b = triangle[i, j], triangle[i, j + 1]
            triangle[i, j], triangle[i, j + 1] = cosine * a + sine * b, cosine * b - sine * a
        for i in range(basis.shape[1]):
            a, b = basis[j, i], basis[j + 1, i]
            basis[j, i], basis[j + 1, i] = cosine * a + sine * b, cosine * b - sine * a


@_helper
def nearest_point(
    rows: np.ndarray,
    values: np.ndarray,
    equalities: int,
    x: np.ndarray,
    basis: np.ndarray,
    triangle: np.ndarray,
    vectors: np.ndarray,
) -> float:
    """Move ``x`` as little as makes ``values + rows @ x`` positive, and the first few zero.

    Returns the sum of the multipliers' sizes, or NaN if no point will do. The last three arguments
    are working memory: two squares with a row more than ``x`` has entries, and three such rows.
    The active rows are ``triangle @ basis``, and ``prices`` are their multipliers.
    """
    prices, rest, shift = vectors[0], vectors[1, : len(x)], vectors[2]
    count = fixed = 0
    for step in range(_STEPS * len(x)):
        row = step
        gap = -_MET
        if step < equalities:
            gap = values[row] + _dot(rows, row, x)
        else:
            row = -1
            for k in range(equalities, len(values)):
                own = values[k] + _dot(rows, k, x)
                if own < gap:
                    row = k
                    gap = own
            if row < 0:
                total = 0.0
                for k in range(count):
                    total += abs(prices[k])
                return total
        price = 0.0
        while True:
            # Split the row into a combination of the active ones and the rest.
            for i in range(len(x)):
                rest[i] = rows[row, i]
            size = _dot(rows, row, rest)
            for k in range(count):
                triangle[count, k] = shift[k] = overlap = _dot(basis, k, rest)
                for i in range(len(x)):
                    rest[i] -= overlap * basis[k, i]
            square = _dot(vectors, 1, rest)
            for k in range(count - 1, -1, -1):
                shift[k] /= triangle[k, k]
                for j in range(k):
                    shift[j] -= shift[k] * triangle[k, j]
            free = square > _DEPENDENT * size and count < len(x)
            length, leaving = -gap / square if free else np.inf, -1
            for k in range(fixed, count):
                if shift[k] > 0 and prices[k] < length * shift[k]:
                    length, leaving = prices[k] / shift[k], k
            if not free and leaving < 0:
                if step < equalities:
                    break
                return np.nan
            price += length
            for k in range(count):
                prices[k] -= length * shift[k]
            if free:
                gap += length * square
                for i in range(len(x)):
                    x[i] += length * rest[i]
            if leaving < 0:
                triangle[count, count], prices[count] = np.sqrt(square), price
                for i in range(len(x)):
                    basis[count, i] = rest[i] * (1 / triangle[count, count])
                count, fixed = count + 1, fixed + (step < equalities)
                break
            _drop(leaving, count, basis, triangle, prices)
            count -= 1
    return np.nan
