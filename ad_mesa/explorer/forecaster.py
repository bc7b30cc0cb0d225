"""Puts questions to the theory on a thread of its own, so that a run need not wait for it."""

import queue
import threading
import time
from collections.abc import Callable
from typing import Any

from ad_mesa.support.progress import Abandoned, abandoned_at

_REST = 4.0  # a question is put again only after this many times as long as it took


class Answer:
    """The `value` once it `is_done`; or None, and then the `refusal` says why.

    Attributes:
        subject: Whatever its asker wants to remember of the question.
    """

    def __init__(self, context: Any):
        self.context = context
        self.is_done = False
        self.value: Any = None
        self.refusal = ""
        self._repeat_at = float("inf")

    @property
    def may_repeat(self) -> bool:
        """Whether asking again would leave most of the time to the run."""
        return time.monotonic() > self._repeat_at

    def compute(self, question: Callable[[], Any]) -> None:
        """Put the question."""
        began = time.monotonic()
        try:
            self.value = question()
        except Exception as error:  # the theory calls a user's functions at any traits
            self.refusal = f"{str(error).partition('. ')[0].rstrip('.')}."
        self._repeat_at = time.monotonic() + _REST * (time.monotonic() - began)
        self.is_done = True


class Forecaster:
    """Answers questions in turn: in the background, or else at once.

    Attributes:
        is_in_background: Whether `ask` returns before there is an answer.
        answered: How many it has answered.
    """

    def __init__(self, in_background: bool = False):
        self.is_in_background = in_background
        self.answered = 0
        self._questions: queue.SimpleQueue = queue.SimpleQueue()
        self._closed = threading.Event()
        self._thread = threading.Thread(target=self._serve, daemon=True)

    def ask(self, question: Callable[[], Any], context: Any = None) -> Answer:
        """The question must read nothing that a run changes."""
        answer = Answer(context)
        if not self.is_in_background:
            answer.compute(question)
            return answer
        self._questions.put((answer, question))
        if self._thread.ident is None:
            self._thread.start()
        return answer

    def close(self) -> None:
        """Give up whatever is unanswered."""
        self._closed.set()
        self._questions.put(None)

    def _serve(self) -> None:
        with abandoned_at(self._closed):
            for answer, question in iter(self._questions.get, None):
                try:
                    if not self._closed.is_set():
                        answer.compute(question)
                except Abandoned:
                    return
                self.answered += 1
