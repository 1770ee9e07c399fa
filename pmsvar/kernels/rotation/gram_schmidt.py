"""Rotations from normal vectors, by Gram and Schmidt.

`accept_reject` compiles `orthonormalise` into its cache: after editing it, delete ``__pycache__``.
"""

import numpy as np
from numba import njit

from pmsvar.kernels.compiling import kernel

# Without numba's runtime these helpers count no references, which would cost more than their work.
inline = njit(_nrt=False, forceinline=True, error_model="numpy", fastmath={"contract"})

# A row whose squared length falls below this has lost digits to cancellation, and is projected
# again. Twice is nearly always enough, so the third pass is the last.
_CANCELLED, _MOST_PASSES = 1e-2, 3


@inline
def orthonormalise(n: int, q: np.ndarray, j: int, passes: int) -> None:
    """Make row j a unit vector orthogonal to the rows above it."""
    for attempt in range(_MOST_PASSES):
        for k in range(j):
            overlap = 0.0
            for i in range(n):
                overlap += q[j, i] * q[k, i]
            for i in range(n):
                q[j, i] -= overlap * q[k, i]
        square = 0.0
        for i in range(n):
            square += q[j, i] * q[j, i]
        inverse = 1.0 / np.sqrt(square)
        for i in range(n):
            q[j, i] *= inverse
        if square > _CANCELLED and attempt + 1 >= passes:
            break


@kernel(error_model="numpy", fastmath={"reassoc", "contract"})
def orthonormal_rows(normals: np.ndarray, constraints: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Project each row off the rows before it and off its constraints, and give it unit length.

    ``normals`` is (draws, rows, n), and the other two are as in `accept_reject.screen`. Standard
    normal rows give the columns of that function's rotations, continuously in all arguments.
    """
    size, count, n = normals.shape
    out, q = np.empty_like(normals), np.empty((n, n))
    for d in range(size):
        for j in range(count):
            last = j + edges[j + 1] - edges[j]
            for row in range(j, last + 1):
                for i in range(n):
                    if row < last:
                        q[row, i] = constraints[d, edges[j] + row - j, i]
                    elif j == 0 and edges[0] == 1:
                        q[row, i] = constraints[d, 0, i]
                    else:
                        q[row, i] = normals[d, j, i]
                orthonormalise(n, q, row, 1 if last == j else 2)
            for i in range(n):
                out[d, j, i] = q[j, i] = q[last, i]
    return out
