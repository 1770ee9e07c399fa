"""Threads for kernels that release the interpreter lock."""

import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

_CHUNK_BYTES = 2**22  # about what a core's cache holds
_lock = threading.Lock()
_limits: list[Any] = []


def available_cores() -> int:
    """Count the cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@cache
def _controller() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (the controller sees only the libraries loaded so far)

    return ThreadpoolController()


@contextmanager
def serial_blas() -> Iterator[None]:
    """Limit BLAS to one thread: on small matrices more threads only slow it down.

    The limit holds for the whole process, so it lasts until the last thread has left.
    """
    with _lock:
        _limits.append(None if _limits else _controller().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _lock:
            if (first := _limits.pop()) is not None:
                first.restore_original_limits()


def over_chunks(
    work: Callable[[slice], None], size: int, item_bytes: int, cores: int | None = None
) -> None:
    """Call ``work`` on slices of ``range(size)``, each small enough to keep temporaries cheap."""
    step = max(1, _CHUNK_BYTES // max(item_bytes, 1))
    chunks = [slice(start, min(start + step, size)) for start in range(0, size, step)]
    with serial_blas(), ThreadPoolExecutor(cores or available_cores()) as pool:
        list(pool.map(work, chunks))
