"""Progress bars."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn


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
