"""Compute the theory's predictions on a background thread, so that a run need not wait."""

import contextlib
import queue
import threading
import time
from collections.abc import Callable
from functools import partial
from typing import Generic, TypeVar

from ad_mesa.support.progress import Cancelled, cancelled_by

_PAUSE = 4.0  # a computation is repeated only after this many times as long as it took

_Value = TypeVar("_Value")


class Answer(Generic[_Value]):
    """The result of a computation that may not have finished.

    Attributes:
        value: The result, or None if the computation is unfinished or has failed.
        error: The first sentence of the error, if it has failed.
    """

    def __init__(self) -> None:
        self.is_done = False
        self.value: _Value | None = None
        self.error = ""
        self._repeat_at = float("inf")

    @property
    def may_repeat(self) -> bool:
        """Whether repeating the computation now would leave most of the time to the run."""
        return time.monotonic() > self._repeat_at

    def compute(self, function: Callable[[], _Value]) -> None:
        """Call the function, and store its result or its error."""
        began = time.monotonic()
        try:
            self.value = function()
        except Exception as error:  # the theory calls a user's functions at any traits
            self.error = f"{str(error).partition('. ')[0].rstrip('.')}."
        self._repeat_at = time.monotonic() + _PAUSE * (time.monotonic() - began)
        self.is_done = True


class Forecaster:
    """Runs computations one after another, either in the background or immediately.

    Attributes:
        is_in_background: Whether `ask` returns before the result is ready.
        answered: The number of background computations that have finished.
    """

    def __init__(self, in_background: bool = False):
        self.is_in_background = in_background
        self.answered = 0
        self._queue: queue.SimpleQueue[Callable[[], None] | None] = queue.SimpleQueue()
        self._closed = threading.Event()
        self._thread = threading.Thread(target=self._serve, daemon=True)

    def ask(self, function: Callable[[], _Value]) -> Answer[_Value]:
        """Schedule a call of `function`, which must read nothing that a run changes."""
        answer = Answer[_Value]()
        if not self.is_in_background:
            answer.compute(function)
            return answer
        self._queue.put(partial(answer.compute, function))
        if self._thread.ident is None:
            self._thread.start()
        return answer

    def close(self) -> None:
        """Abandon all unfinished computations, and end the thread."""
        self._closed.set()
        self._queue.put(None)

    def _serve(self) -> None:
        with cancelled_by(self._closed), contextlib.suppress(Cancelled):
            while (compute := self._queue.get()) and not self._closed.is_set():
                compute()
                self.answered += 1
