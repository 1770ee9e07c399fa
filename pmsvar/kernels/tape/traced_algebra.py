"""Linear algebra without branches, on single recorded matrices."""

import numpy as np

from pmsvar.kernels.tape.tracing import Traced


def solve_lower(lower: Traced, right: Traced | np.ndarray) -> Traced:
    """Solve ``x @ lower = right``."""
    x, inverses = lower.like(right).copy(), 1 / np.diagonal(lower)
    for j in reversed(range(len(lower))):
        x[:, j] = (x[:, j] - x[:, j + 1 :] @ lower[j + 1 :, j]) * inverses[j]
    return x


def invert(matrix: Traced) -> tuple[Traced, Traced]:
    """Give the inverse and the determinant, by Householder reflections, which need no pivots.

    The inverse's rows do not depend on each other, so a tape computes only those that are read.
    """
    n, triangle, mirrors = len(matrix), matrix.copy(), []
    for j in range(n - 1):
        axis = triangle[j:, j].copy()
        length = np.sqrt(axis @ axis)
        length = np.where(axis[0] > 0, length, -length)
        axis[0] = axis[0] + length
        mirrors.append((axis, axis * (1 / (length * axis[0]))))
        rest = triangle[j:, j + 1 :]
        triangle[j:, j + 1 :] = rest - mirrors[-1][1][:, None] * (axis @ rest)
        triangle[j, j], triangle[j + 1 :, j] = -length, 0
    inverse = solve_lower(triangle[::-1, ::-1], np.eye(n)[:, ::-1])[:, ::-1]
    determinant = triangle[n - 1, n - 1]
    for j, (axis, scaled) in reversed(list(enumerate(mirrors))):
        inverse[:, j:] = inverse[:, j:] - (inverse[:, j:] @ axis)[:, None] * scaled
        determinant = determinant * -triangle[j, j]
    return inverse, determinant


def unit_remainder(vector: Traced, basis: Traced, passes: int) -> Traced:
    """Project a vector off orthonormal rows, and give it unit length.

    A second pass mends the digits that a vector close to their span loses.
    """
    for _ in range(passes if len(basis) else 0):
        vector = vector - (basis @ vector) @ basis
    return vector * (1 / np.sqrt(vector @ vector))


def orthonormal_rows(normals: Traced, constraints: Traced, edges: np.ndarray) -> Traced:
    """Do what `rotations.orthonormal_rows` does for one draw."""
    rows = normals.copy()
    for j in range(len(rows)):
        basis, own = rows[:j], constraints[edges[j] : edges[j + 1]]
        for k in range(len(own)):
            basis = np.vstack([basis, unit_remainder(own[k], basis, 2)])
        pinned = j == 0 and edges[0] == 1
        rows[j] = constraints[0] if pinned else unit_remainder(normals[j], basis, 1)
    return rows
