"""Batches of triangular systems."""

import numpy as np

from pmsvar.kernels.compiling import kernel


@kernel(error_model="numpy", fastmath={"contract"})
def substitute(upper: np.ndarray, x: np.ndarray) -> None:
    """Solve a batch in place, by the top left corners of ``upper``.

    NumPy has no triangular solver, and SciPy's loops in Python.
    """
    for d in range(len(x)):
        for i in range(x.shape[1] - 1, -1, -1):
            for k in range(i + 1, x.shape[1]):
                factor = upper[d, i, k]
                for j in range(x.shape[2]):
                    x[d, i, j] -= factor * x[d, np.uint64(k), j]
            for j in range(x.shape[2]):
                x[d, i, j] /= upper[d, i, i]
