"""Threads for kernels that release the interpreter lock."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from functools import cache

from threadpoolctl import ThreadpoolController

_CHUNK_BYTES = 2**22


def available_cores() -> int:
    """Count the cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@cache
def _controller() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (the controller sees only the libraries loaded so far)

    return ThreadpoolController()


def serial_blas() -> AbstractContextManager[object]:
    """Limit BLAS to one thread: on small matrices more threads only slow it down."""
    return _controller().limit(limits=1, user_api="blas")


def over_chunks(
    work: Callable[[slice], None], size: int, item_bytes: int, cores: int | None = None
) -> None:
    """Call ``work`` on slices of ``range(size)``, each small enough to keep temporaries cheap."""
    step = max(1, _CHUNK_BYTES // max(item_bytes, 1))
    chunks = [slice(start, min(start + step, size)) for start in range(0, size, step)]
    with serial_blas(), ThreadPoolExecutor(cores or available_cores()) as pool:
        list(pool.map(work, chunks))
