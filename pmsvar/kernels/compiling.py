"""How kernels are compiled."""

from collections.abc import Callable
from typing import Any

from numba import njit


def kernel(**options: Any) -> Callable[[Any], Any]:
    """Compile a function that releases the interpreter lock, and cache it."""
    return njit(cache=True, nogil=True, **options)
