"""Progress reports on standard error, and the cancellation of long computations."""

import contextlib
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextvars import ContextVar

_SILENCE = 15.0  # seconds between reports
_cancellation: ContextVar[threading.Event | None] = ContextVar("signal", default=None)


class Cancelled(BaseException):
    """A computation was cancelled, because its result is no longer needed."""


@contextlib.contextmanager
def cancelled_by(signal: threading.Event) -> Iterator[None]:
    """Within the block, a `Heartbeat` prints nothing, and raises `Cancelled` if `signal` is set."""
    token = _cancellation.set(signal)
    try:
        yield
    finally:
        _cancellation.reset(token)


class Heartbeat:
    """Reports the progress of a computation that is usually quick, if it turns out to be slow.

    The computation calls it regularly with the amount done, and the total amount if that is known.
    """

    def __init__(self, task: str):
        self._task = task
        self._due = time.monotonic() + _SILENCE

    def __call__(self, done: float, whole: float | None = None) -> None:
        signal = _cancellation.get()
        if signal is not None and signal.is_set():
            raise Cancelled
        if signal is None and time.monotonic() >= self._due:
            end = "" if whole is None else f" of {whole:.4g}"
            print(f"Still working on {self._task}: at {done:.4g}{end}", file=sys.stderr)
            self._due = time.monotonic() + _SILENCE


@contextlib.contextmanager
def progress_bar(title: str, enabled: bool = True) -> Iterator[Callable[[float, str], None]]:
    """Yield a function `show(share, detail)` that updates a bar in a terminal or a notebook."""
    from rich.console import Console
    from rich.progress import Progress, TextColumn

    console = Console(stderr=True)
    _, *bar_columns = Progress.get_default_columns()  # the first would read the title as markup
    with Progress(
        TextColumn("{task.description}", markup=False),
        *bar_columns,
        TextColumn("{task.fields[detail]}", markup=False),
        console=console,
        transient=True,
        disable=not (enabled and (console.is_terminal or console.is_jupyter)),
    ) as bar:
        task = bar.add_task(title, total=1.0, detail="starting")
        yield lambda share, detail: bar.update(task, completed=share, detail=detail)
