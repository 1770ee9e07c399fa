"""Coefficients from the noise that `accept_reject` keeps for each survivor."""

import numpy as np

from pmsvar.kernels.compiling import kernel

_BLOCK_NUMBERS = 2**16  # half a megabyte, so that a block's product stays in the cache


def coefficients_in_place(noise: np.ndarray, mean: np.ndarray, factor: np.ndarray) -> np.ndarray:
    """Overwrite each transposed ``noise`` (draws, n, m) with ``mean + factor @ noise``.

    A block of draws shares one matrix product. New memory would cost more than the product does.
    """
    draws, n, m = noise.shape
    B, step = noise.reshape(draws, m, n), max(_BLOCK_NUMBERS // (m * n), 1)
    for first in range(0, draws, step):
        product = noise[first : first + step].reshape(-1, m) @ factor.T
        _add_transposed(mean, product.reshape(-1, n, m), B[first : first + step])
    return B


@kernel()
def _add_transposed(mean: np.ndarray, deviations: np.ndarray, out: np.ndarray) -> None:
    for d in range(len(out)):
        for i in range(out.shape[2]):
            for k in range(out.shape[1]):
                out[d, k, i] = mean[k, i] + deviations[d, i, k]
