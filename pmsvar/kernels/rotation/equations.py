"""Structural equations whose shocks weigh the dates differently.

The rows a_j of the unmixing matrix have the density |det|^power · exp(-Σ |U_j a_j|² / 2), for upper
triangles U_j. Each row is drawn given the others as in Waggoner and Zha (2003). That turns a pair
of rows only by steps of 1 / sqrt(T), even where the data say nothing of their angle. So each pair's
angle is drawn too.
"""

import math

import numpy as np

from pmsvar.kernels.compiling import kernel


@kernel(error_model="numpy")
def _draw_row(
    rng: np.random.Generator,
    root: np.ndarray,
    power: float,
    j: int,
    unmixing: np.ndarray,
    impact: np.ndarray,
) -> None:
    """Draw one row. Its part along ``normal`` sets the determinant, whose sign is kept."""
    n, row = len(root), unmixing[j]
    normal, squares, along = np.empty(n), 0.0, 0.0
    for i in range(n):
        total = impact[i, j]
        for c in range(i):
            total -= root[c, i] * normal[c]
        normal[i], row[i] = total / root[i, i], rng.standard_normal()
        squares, along = squares + normal[i] ** 2, along + normal[i] * row[i]
    growth = math.sqrt(2 * rng.standard_gamma((power + 1) / 2) * squares)
    for i in range(n - 1, -1, -1):
        total = row[i] + normal[i] * (growth - along) / squares
        for c in range(i + 1, n):
            total -= root[i, c] * row[c]
        row[i] = total / root[i, i]
    for i in range(n):
        impact[i, j] /= growth
    for other in range(n):
        if other != j:
            overlap = 0.0
            for i in range(n):
                overlap += row[i] * impact[i, other]
            for i in range(n):
                impact[i, other] -= overlap * impact[i, j]


@kernel(error_model="numpy", fastmath={"reassoc", "contract"})
def _turn_pair(
    rng: np.random.Generator,
    roots: np.ndarray,
    i: int,
    j: int,
    unmixing: np.ndarray,
    impact: np.ndarray,
) -> None:
    """Turn two rows. Twice their angle has a von Mises density, whose slices are arcs."""
    n, x, y = len(impact), 0.0, 0.0
    for own, other, sign in ((i, j, 1), (j, i, -1)):
        for r in range(n):
            kept = crossed = 0.0
            for c in range(r, n):
                kept += roots[own, r, c] * unmixing[own, c]
                crossed += roots[own, r, c] * unmixing[other, c]
            x, y = x + (crossed**2 - kept**2) / 4, y - sign * kept * crossed / 2
    arc = math.acos(max((x - rng.standard_exponential()) / math.hypot(x, y), -1.0))
    twice = math.atan2(y, x) + arc * (2 * rng.random() - 1)
    angle = ((twice + np.pi) % (2 * np.pi) - np.pi) / 2
    cosine, sine = math.cos(angle), math.sin(angle)
    for c in range(n):
        a, b = unmixing[i, c], unmixing[j, c]
        unmixing[i, c], unmixing[j, c] = cosine * a + sine * b, cosine * b - sine * a
        a, b = impact[c, i], impact[c, j]
        impact[c, i], impact[c, j] = cosine * a + sine * b, cosine * b - sine * a


@kernel()
def _sweep(
    rng: np.random.Generator,
    roots: np.ndarray,
    powers: np.ndarray,
    pairs: np.ndarray,
    unmixing: np.ndarray,
    impact: np.ndarray,
) -> None:
    for k in range(len(impact)):
        for i, j in pairs:
            if i == j:
                _draw_row(rng, roots[k, j], powers[k], j, unmixing[k], impact[k])
            else:
                _turn_pair(rng, roots[k], i, j, unmixing[k], impact[k])


def draw_impact(
    rng: np.random.Generator, roots: np.ndarray, powers: np.ndarray, impact: np.ndarray
) -> np.ndarray:
    """Move a batch of impact matrices reversibly. ``roots`` has the axes (chain, shock, n, n)."""
    n, impact = impact.shape[1], impact.copy()
    pairs = np.argwhere(np.tri(n, dtype=bool))[rng.permutation(n * (n + 1) // 2)]
    powers = np.full(len(impact), powers, float)
    _sweep(rng, np.ascontiguousarray(roots), powers, pairs, np.linalg.inv(impact), impact)
    return impact
