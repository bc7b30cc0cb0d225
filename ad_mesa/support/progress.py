"""Signs of life on standard error."""

import contextlib
import functools
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextvars import ContextVar

_SILENCE = 15.0  # seconds
_cancellation: ContextVar[threading.Event | None] = ContextVar("signal", default=None)


@functools.cache
def tell_of_compiling() -> None:
    """Once in a process, whether or not a person is watching."""
    print("Compiling: the first run takes up to a minute longer.", file=sys.stderr, flush=True)


class Abandoned(BaseException):
    """Nobody waits for this work any more."""


@contextlib.contextmanager
def abandoned_at(signal: threading.Event) -> Iterator[None]:
    """Within this, long work is silent, and raises `Abandoned` once the signal is set."""
    token = _cancellation.set(signal)
    try:
        yield
    finally:
        _cancellation.reset(token)


class Heartbeat:
    """For work that is usually quick: if it is not, say now and then how far it has got."""

    def __init__(self, what: str):
        self._task = what
        self._due = time.monotonic() + _SILENCE

    def __call__(self, done: float, whole: float | None = None) -> None:
        signal = _cancellation.get()
        if signal is not None and signal.is_set():
            raise Abandoned
        if signal is None and time.monotonic() >= self._due:
            end = "" if whole is None else f" of {whole:.4g}"
            print(f"Still working on {self._task}: at {done:.4g}{end}", file=sys.stderr)
            self._due = time.monotonic() + _SILENCE


@contextlib.contextmanager
def progress_bar(title: str, enabled: bool = True) -> Iterator[Callable[[float, str], None]]:
    """Gives a function `show(share, detail)`. Nothing is drawn unless a person is watching."""
    from rich.console import Console
    from rich.progress import (
        BarColumn,
        Progress,
        TaskProgressColumn,
        TextColumn,
        TimeRemainingColumn,
    )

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
        task = bar.add_task(title, total=1.0, detail="starting")
        yield lambda share, detail: bar.update(task, completed=share, detail=detail)
