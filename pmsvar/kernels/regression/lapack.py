"""SciPy's BLAS and LAPACK for kernels, which call them on a batch without the interpreter lock."""

from typing import Any

import numpy as np
from llvmlite import binding
from numba import types
from numba.extending import get_cython_function_address


def _routine(library: str, name: str, arguments: int) -> Any:
    """Link a routine by name. numba could not cache code that held its address."""
    address = get_cython_function_address(f"scipy.linalg.cython_{library}", name)
    binding.add_symbol(f"pmsvar_{name}", address)
    return types.ExternalFunction(f"pmsvar_{name}", types.void(*[types.voidptr] * arguments))


dtrmm, dsyrk = _routine("blas", "dtrmm", 11), _routine("blas", "dsyrk", 10)
dpotrf, dtpqrt = _routine("lapack", "dpotrf", 5), _routine("lapack", "dtpqrt", 12)

# Fortran takes every argument by its address. The letter of LOWER also means "from the left".
LOWER, PLAIN = (np.array([ord(letter)], np.uint8) for letter in "LN")
ONE = np.ones(1)
