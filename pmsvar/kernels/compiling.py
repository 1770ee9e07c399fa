"""How kernels are compiled."""

from collections.abc import Callable
from typing import Any

from numba import njit


def kernel(**options: Any) -> Callable[[Any], Any]:
    """Compile a function that releases the interpreter lock, and cache it where that is possible.

    numba refuses ``cache=True`` if neither the installation nor the user's home is writable. The
    function is then compiled anew in each process.
    """

    def decorate(function: Any) -> Any:
        try:
            return njit(cache=True, nogil=True, **options)(function)
        except RuntimeError:
            return njit(nogil=True, **options)(function)

    return decorate
