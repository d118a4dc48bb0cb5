"""The progress bar, on stderr."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn


@contextmanager
def progress_bar(title: str, total: int | None = None, *, shown: bool) -> Iterator[Callable[[float], None]]:
    """Gives the function to call with the work just done: a number of steps, or with no `total`, a share of 1."""
    done = TaskProgressColumn() if total is None else MofNCompleteColumn()
    columns = TextColumn("{task.description}", markup=False), BarColumn(), done, TimeElapsedColumn()
    whole = 1 if total is None else total
    with Progress(*columns, console=Console(stderr=True), disable=not shown, refresh_per_second=3) as bar:
        task = bar.add_task(title, total=whole)
        yield lambda work: bar.advance(task, work)
        bar.update(task, completed=whole)
