"""Ignore or record the warnings of one thread, and leave those of other threads alone.

`warnings.catch_warnings` swaps the filters of the whole process. If two threads overlap in it, the
one that leaves last restores the other's temporary filters, and warnings stay off permanently.
"""

import contextlib
import threading
import warnings
from collections.abc import Iterator
from typing import Any

_FILTER_LOCK = threading.RLock()


class _ThreadLocalCategory(type):
    """The metaclass of a warning category that matches only the warnings of one thread."""

    thread: int | None
    category: type[Warning]

    def __subclasscheck__(cls, other: type) -> bool:
        return cls.thread == threading.get_ident() and issubclass(other, cls.category)


@contextlib.contextmanager
def ignoring_warnings(category: type[Warning] = Warning) -> Iterator[None]:
    """Ignore the warnings of this category that the current thread issues within the block."""
    attributes = {"thread": threading.get_ident(), "category": category}
    matcher: Any = _ThreadLocalCategory("IgnoredWarning", (Warning,), attributes)
    warnings.simplefilter("ignore", matcher)
    try:
        yield
    finally:
        matcher.thread = None  # other code may have copied the filters, and will restore them
        with contextlib.suppress(ValueError):
            warnings.filters.remove(("ignore", None, matcher, None, 0))  # type: ignore[attr-defined]


@contextlib.contextmanager
def recording_warnings(always: type[Warning]) -> Iterator[list[str]]:
    """Collect the messages of the current thread's warnings in a list, instead of showing them.

    Warnings of the category `always` are collected even if the user has switched them off.
    """
    messages: list[str] = []
    thread = threading.get_ident()
    with _FILTER_LOCK, warnings.catch_warnings():
        show = warnings.showwarning

        def record(message: Warning | str, *details: Any, **more: Any) -> None:
            if threading.get_ident() == thread:
                messages.append(str(message))
            else:
                show(message, *details, **more)

        warnings.showwarning = record
        warnings.simplefilter("always", always)
        yield messages
