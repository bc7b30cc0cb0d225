"""A progress bar on standard error."""

import contextlib
from collections.abc import Callable, Iterator

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

_WAITING = "starting (the first run ever compiles for about half a minute)"


@contextlib.contextmanager
def progress_bar(title: str, enabled: bool = True) -> Iterator[Callable[[float, str], None]]:
    """Gives a function `show(share, detail)`. Nothing is drawn unless a person is watching."""
    console = Console(stderr=True)
    with Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TaskProgressColumn(),
        TimeRemainingColumn(),
        TextColumn("{task.fields[detail]}", markup=False),
        console=console,
        transient=True,
        disable=not (enabled and (console.is_terminal or console.is_jupyter)),
    ) as bar:
        task = bar.add_task(title, total=1.0, detail=_WAITING)
        yield lambda share, detail: bar.update(task, completed=share, detail=detail)
