"""Run one browser tab's exploration on its own thread, and publish what the page should show."""

import contextlib
import queue
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from ad_mesa.explorer import wording
from ad_mesa.explorer.dashboard import Picture
from ad_mesa.explorer.exploration import AvailableControls, Choices, Exploration, differences
from ad_mesa.explorer.forecaster import Forecaster
from ad_mesa.inputs import ModelSpec, settings_of

_SHORTEST_FRAME = 1 / 10
BUILDING = "Building the model."
_COMPILING = "Compiling. The first time on this computer, that can take half a minute."


@dataclass(frozen=True)
class Display:
    """All that the page shows of a run. `applied` holds the choices that the run was built from."""

    applied: Choices | None = None
    pictures: tuple[Picture, ...] = ()
    columns: int = 2
    help: tuple[tuple[str, str], ...] = ()  # each kind of panel, and what it shows
    status: str = ""
    command: str = ""
    playing: bool = False
    busy: str = ""
    error: str = ""
    notes: tuple[str, ...] = ()
    available: AvailableControls = field(default_factory=AvailableControls)
    traits: tuple[int, ...] = (0,)
    repeat: bool = False  # whether this is the previous display, sent again


def _text_of(error: Exception) -> str:
    return wording.on_screen(str(error) or type(error).__name__)


def _explain(error: Exception, choices: Choices, applied: Choices | None, base: ModelSpec) -> str:
    """The message for a failed build. A model's own error is told which controls changed."""
    settings = settings_of(base.model_class)
    message = _text_of(error)
    changes = differences(choices, applied, base)
    labels = [wording.label_of(name, settings) for name in changes if name != "model"]
    if not labels or isinstance(error, wording.ControlError):
        return message
    return f"The model refuses the change in {' or '.join(labels)}: {message}"


class Player:
    """Queues tasks from the page, and carries them out in turn between frames."""

    def __init__(self, publish: Callable[[Display], None]):
        self.steps_per_frame = 1
        self._publish = publish
        self._display = Display()
        self._tasks: queue.SimpleQueue[Callable[[], None]] = queue.SimpleQueue()
        self._closed = threading.Event()
        self._lock = threading.RLock()
        self._showing = threading.Lock()
        self._exploration: Exploration | None = None
        self._wanted: Choices | None = None
        self._answers_drawn = 0

    @property
    def applied(self) -> Choices | None:
        """The choices that the present run was built from."""
        return self._display.applied

    @property
    def _current(self) -> Exploration:
        if self._exploration is None:
            raise ValueError("No model has been built yet")
        return self._exploration

    def open(self) -> Callable[[], None]:
        """Start the thread. Returns the function that ends it."""
        threading.Thread(target=self._serve, daemon=True).start()
        return self._closed.set

    def reset(self, choices: Choices, base: ModelSpec, play: bool = False) -> None:
        """Build a new run, unless a later request overtakes it. On failure the old run stays."""
        self._wanted = choices
        self._show(busy=BUILDING, playing=False, error="")
        self._tasks.put(partial(self._build, choices, base, play))

    def _build(self, choices: Choices, base: ModelSpec, play: bool) -> None:
        if self._wanted is not choices:
            return
        self._show(busy=BUILDING, playing=False, error="")
        try:
            exploration = Exploration(choices, base, Forecaster(in_background=True))
        except Exception as error:  # a user's model can raise anything
            raise ValueError(_explain(error, choices, self.applied, base)) from error
        if self._exploration is not None:
            self._exploration.forecaster.close()
        self._show(busy=_COMPILING)
        for run in exploration.runs:  # compile now, while the page shows the notice
            for registry in run.driver.registries:
                registry.engine.twin().advance(registry.engine["events"])
        self._exploration = exploration
        if self._wanted is choices:
            self._draw(applied=choices, playing=play, busy="")

    def play(self, playing: bool) -> None:
        """Play or pause."""
        self._tasks.put(lambda: self._show(playing=playing and self._exploration is not None))

    def step(self) -> None:
        """Take one step."""
        self._tasks.put(lambda: self._advance(1))

    def show(self, traits: tuple[int, ...]) -> None:
        """Draw other traits."""

        def task() -> None:
            self._current.show(traits)
            self._draw()

        self._tasks.put(task)

    def archive(self) -> bytes:
        """The runs' data, as the contents of a zip file."""
        with self._lock:
            return self._current.archive()

    def figure(self, kind: str) -> bytes:
        """The dashboard, as the contents of a file in format `kind`."""
        with self._lock:
            return self._current.dashboard.export(kind)

    def _serve(self) -> None:
        due = 0.0
        while not self._closed.is_set():
            playing = self._display.playing
            task = None
            with contextlib.suppress(queue.Empty):
                wait = max(0.005, due - time.monotonic()) if playing else 0.5
                task = self._tasks.get(timeout=wait)
            if task is None and playing:
                task = partial(self._advance, self.steps_per_frame)
            elif task is None and self._has_new_answers():
                task = self._draw
            elif task is None:
                # An update can go unseen if it comes just as the page's own thread ends a render.
                if not self._display.repeat:
                    self._show(repeat=True)
                continue
            due = time.monotonic() + _SHORTEST_FRAME
            try:
                with self._lock:
                    task()
            except Exception as error:  # a user's model can raise anything
                self._show(playing=False, busy="", error=_text_of(error))
        if self._exploration is not None:
            self._exploration.forecaster.close()

    def _has_new_answers(self) -> bool:
        """Whether the theory has answered since the last frame."""
        run = self._exploration
        return run is not None and run.forecaster.answered != self._answers_drawn

    def _advance(self, steps: int) -> None:
        began = time.monotonic()
        moved = False
        for _ in range(steps):
            moved = self._current.step()
            if not moved or time.monotonic() - began > 0.5:  # so that Pause takes effect soon
                break
        self._draw(**{} if moved else {"playing": False})

    def _draw(self, **changes: Any) -> None:
        run = self._current
        self._answers_drawn = run.forecaster.answered
        self._show(
            pictures=run.dashboard.pictures(),
            columns=run.dashboard.columns,
            help=tuple(dict.fromkeys((view.title, view.help) for view in run.dashboard.views)),
            status=run.status(),
            command=run.commands(),
            notes=(*run.cautions, *run.stops()),
            available=run.available,
            traits=run.traits,
            **changes,
        )

    def _show(self, **changes: Any) -> None:
        with self._showing:  # the page's own thread calls this too
            self._display = replace(self._display, **{"repeat": False, **changes})
        if not self._closed.is_set():
            self._publish(self._display)
