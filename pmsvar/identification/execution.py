"""Numbered tasks on threads, processes or a Dask cluster, delivered in order."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

from pmsvar.identification.checkpoint import Checkpoint
from pmsvar.kernels.threads import available_cores, serial_blas
from pmsvar.tables.arguments import number, whole_number

Outcome = TypeVar("Outcome")


@dataclass(frozen=True)
class Effort:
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
    task: Callable[[Any], Outcome], jobs: Iterable[Any], effort: Effort, stage: str = ""
) -> Iterator[Iterator[Outcome]]:
    """Run a few tasks ahead of the reader, and cancel those left over on the way out.

    Where jobs are numbers and outcomes are dicts of arrays, a ``stage`` files them in the
    checkpoint, which then answers for the task.
    """
    workers, journal = effort.workers, effort.checkpoint if stage else None
    pool = effort.executor or ThreadPoolExecutor(workers)
    if hasattr(pool, "get_executor"):
        pool = pool.get_executor(pure=False)
    call = task if isinstance(pool, ThreadPoolExecutor) else partial(_in_other_process, task)
    pending: deque[tuple[Any, Future[Any] | None]] = deque()

    def finish(job: Any, future: Future[Any] | None) -> Any:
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
                yield finish(*pending.popleft())
        while pending:
            yield finish(*pending.popleft())

    with serial_blas():
        try:
            yield outcomes()
        finally:
            for _, future in pending:
                if future is not None:
                    future.cancel()
            if effort.executor is None:
                pool.shutdown()


def _in_other_process(task: Callable[[Any], Outcome], job: Any) -> Outcome:
    with serial_blas():
        return task(job)


@contextmanager
def progress(title: str, total: int, show: bool) -> Iterator[Callable[[float, str], Any]]:
    """Show a progress bar, and give the function that moves it."""
    if not show:
        yield lambda done, note: None
        return
    columns = (
        TextColumn(title),
        BarColumn(bar_width=20),
        TextColumn("{task.completed:,.0f}/{task.total:,} {task.description}"),
        TimeElapsedColumn(),
    )
    with Progress(*columns, console=Console(stderr=True), redirect_stdout=False) as bar:
        row = bar.add_task("", total=total)
        yield lambda done, note: bar.update(row, completed=min(done, total), description=note)
