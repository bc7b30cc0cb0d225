"""Runs one browser tab's exploration on a thread of its own, and publishes what to show."""

import contextlib
import queue
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from ad_mesa.explorer.exploration import Choices, Exploration
from ad_mesa.inputs import ModelSpec

_SHORTEST_FRAME = 1 / 10
_PREPARING = (
    "Preparing the model. Its code is compiled the first time, which can take half a minute."
)


@dataclass(frozen=True)
class Display:
    """All that the page shows of a run. `applied` holds the choices that it was built from."""

    applied: Choices | None = None
    picture: bytes = b""
    status: str = ""
    command: str = ""
    playing: bool = False
    busy: str = ""
    error: str = ""
    notes: tuple[str, ...] = ()
    dimension: int = 1
    traits: tuple[int, ...] = (0,)
    repeat: bool = False  # the same as the last one, sent again


class Player:
    """Takes orders from the page, and does them in turn between frames."""

    def __init__(self, publish: Callable[[Display], None]):
        self.steps_per_frame = 1
        self._publish = publish
        self._display = Display()
        self._orders: queue.SimpleQueue[Callable[[], None]] = queue.SimpleQueue()
        self._closed = threading.Event()
        self._lock = threading.RLock()
        self._exploration: Any = None

    @property
    def applied(self) -> Choices | None:
        """The choices that the present run was built from."""
        return self._display.applied

    def open(self) -> Callable[[], None]:
        """Start the thread. Returns the function that ends it."""
        threading.Thread(target=self._serve, daemon=True).start()
        return self._closed.set

    def reset(self, choices: Choices, base: ModelSpec, play: bool = False) -> None:
        """Build these choices. If they are invalid, the present run stays."""

        def order() -> None:
            self._show(busy=_PREPARING, playing=False, error="")
            exploration = Exploration(choices, base)
            for side in exploration.sides:  # compile now, while the page says so
                for scheduler in side.driver.schedulers:
                    scheduler.run(events=0)
            self._exploration = exploration
            self._draw(applied=choices, playing=play)

        self._orders.put(order)

    def play(self, playing: bool) -> None:
        """Play or pause."""
        self._orders.put(lambda: self._show(playing=playing and self._exploration is not None))

    def step(self) -> None:
        """Take one step."""
        self._orders.put(lambda: self._advance(1))

    def show(self, traits: tuple[int, ...]) -> None:
        """Draw other traits."""

        def order() -> None:
            self._exploration.show(traits)
            self._draw()

        self._orders.put(order)

    def archive(self) -> bytes:
        """The data, as a zip file."""
        with self._lock:
            return self._exploration.archive()

    def figure(self, kind: str) -> bytes:
        """The figure, as a file."""
        with self._lock:
            return self._exploration.live_figure.export(kind)

    def _serve(self) -> None:
        due = 0.0
        while not self._closed.is_set():
            playing = self._display.playing
            order = None
            with contextlib.suppress(queue.Empty):
                wait = max(0.005, due - time.monotonic()) if playing else 0.5
                order = self._orders.get(timeout=wait)
            if order is None and not playing:
                # An update can go unseen if it comes just as the page's own thread ends a render.
                if not self._display.repeat:
                    self._show(repeat=True)
                continue
            due = time.monotonic() + _SHORTEST_FRAME
            try:
                with self._lock:
                    if order:
                        order()
                    else:
                        self._advance(self.steps_per_frame)
            except Exception as error:  # a user's model can raise anything
                self._show(playing=False, busy="", error=str(error) or type(error).__name__)

    def _advance(self, steps: int) -> None:
        began = time.monotonic()
        moved = False
        for _ in range(steps):
            moved = self._exploration.step()
            if not moved or time.monotonic() - began > 0.5:  # so that Pause is soon heard
                break
        self._draw(playing=self._display.playing and moved)

    def _draw(self, **changes: Any) -> None:
        run = self._exploration
        self._show(
            picture=run.live_figure.jpeg(),
            status=run.status(),
            command=run.commands(),
            notes=(*run.cautions, *run.stops()),
            dimension=run.dimension,
            traits=run.traits,
            busy="",
            **changes,
        )

    def _show(self, **changes: Any) -> None:
        self._display = replace(self._display, **{"repeat": False, **changes})
        if not self._closed.is_set():
            self._publish(self._display)
