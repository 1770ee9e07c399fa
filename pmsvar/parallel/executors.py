"""Numbered tasks on threads, processes or a Dask cluster, delivered in order."""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

from pmsvar.checks.arguments import number, whole_number
from pmsvar.parallel.checkpoint import Checkpoint
from pmsvar.parallel.threads import available_cores, serial_blas

Outcome = TypeVar("Outcome")

# A signal does not always wake a thread that waits, so the reader looks up this often (seconds).
_POLL = 0.1
# How long a reader that leaves waits for its tasks to notice. One that is inside a compiled kernel
# for longer ends in the background.
_GRACE = 0.5
LONGEST_CALL = 2e5  # microseconds in compiled code, which Ctrl-C cannot leave

_current = threading.local()


def check_interrupt() -> None:
    """End a task of `in_order` whose outcome nobody will read. Long tasks call this often."""
    if (stop := getattr(_current, "stop", None)) is not None and stop.is_set():
        raise CancelledError


@dataclass(frozen=True)
class Execution:
    """How long and where a sampler runs."""

    max_tries: float | None = None
    cores: int | None = None
    executor: Any = None
    progressbar: bool = False
    checkpoint: Checkpoint | None = None

    def __post_init__(self) -> None:
        if self.cores is not None:
            whole_number(self.cores, "cores")
        if self.max_tries is not None:
            number(self.max_tries, "max_tries", 0)
        if self.executor is not None and not hasattr(self.executor, "submit"):
            raise TypeError(
                "executor must be a concurrent.futures executor or a dask.distributed Client, got "
                f"{self.executor!r}."
            )

    @property
    def workers(self) -> int:
        """How many tasks to keep going at once."""
        if self.cores is None and hasattr(self.executor, "nthreads"):
            return max(sum(self.executor.nthreads().values()), 1)
        return self.cores or getattr(self.executor, "_max_workers", None) or available_cores()


@contextmanager
def in_order(
    task: Callable[[Any], Outcome], jobs: Iterable[Any], execution: Execution, stage: str = ""
) -> Iterator[Iterator[Outcome]]:
    """Run a few tasks ahead of the reader, and cancel those left over on the way out.

    Where jobs are numbers and outcomes are dicts of arrays, a ``stage`` files them in the
    checkpoint, which then answers for the task.
    """
    workers, journal = execution.workers, execution.checkpoint if stage else None
    pool = execution.executor or ThreadPoolExecutor(workers)
    if hasattr(pool, "get_executor"):
        pool = pool.get_executor(pure=False)
    stop, threads = threading.Event(), isinstance(pool, ThreadPoolExecutor)
    call = partial(_in_thread, task, stop) if threads else partial(_in_other_process, task)
    pending: deque[tuple[Any, Future[Any] | None]] = deque()

    def finish() -> Any:
        job, future = pending[0]
        while future is not None and not future.done():
            wait([future], _POLL)
        pending.popleft()
        if future is None:
            assert journal is not None
            return journal.read(stage, job)
        outcome = future.result()
        if journal is not None:
            journal.write(stage, job, outcome)
        return outcome

    def outcomes() -> Iterator[Outcome]:
        for job in jobs:
            done = journal is not None and journal.has(stage, job)
            pending.append((job, None if done else pool.submit(call, job)))
            while pending and (len(pending) >= 2 * workers or pending[0][1] is None):
                yield finish()
        while pending:
            yield finish()

    with serial_blas():
        try:
            yield outcomes()
        finally:
            stop.set()
            running = [future for _, future in pending if future and not future.cancel()]
            if execution.executor is None:
                pool.shutdown(wait=False)
            if threads:
                wait(running, _GRACE)


def _in_thread(task: Callable[[Any], Outcome], stop: threading.Event, job: Any) -> Outcome:
    _current.stop = stop
    try:
        return task(job)
    finally:
        _current.stop = None


def _in_other_process(task: Callable[[Any], Outcome], job: Any) -> Outcome:
    with serial_blas():
        return task(job)
