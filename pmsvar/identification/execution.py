"""Numbered tasks on any executor, delivered in order."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeVar

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

from pmsvar.kernels.threads import serial_blas

Outcome = TypeVar("Outcome")


@contextmanager
def in_order(
    task: Callable[[int], Outcome], numbers: Iterable[int], cores: int, executor: Executor | None
) -> Iterator[Iterator[Outcome]]:
    """Run a few tasks ahead of the reader, and cancel those left over on the way out."""
    if executor is not None and not hasattr(executor, "submit"):
        raise TypeError(f"executor must be a concurrent.futures executor, got {executor!r}.")
    pool = executor or ThreadPoolExecutor(cores)
    call = task if isinstance(pool, ThreadPoolExecutor) else partial(_in_other_process, task)
    pending: deque[Future[Outcome]] = deque()

    def outcomes() -> Iterator[Outcome]:
        for number in numbers:
            pending.append(pool.submit(call, number))
            if len(pending) >= 2 * cores:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()

    with serial_blas():
        try:
            yield outcomes()
        finally:
            for future in pending:
                future.cancel()
            if executor is None:
                pool.shutdown()


def _in_other_process(task: Callable[[int], Outcome], number: int) -> Outcome:
    with serial_blas():
        return task(number)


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
