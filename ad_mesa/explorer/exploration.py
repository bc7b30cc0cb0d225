"""What the explorer does, apart from its page: build, step, draw and export one or two runs."""

import io
import warnings
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ad_mesa import checks
from ad_mesa.ecology import web_of
from ad_mesa.errors import AlgorithmWarning
from ad_mesa.explorer.history import History
from ad_mesa.explorer.live_figure import dashboard
from ad_mesa.inputs import ModelSpec, settings_of, table_of_founders
from ad_mesa.portability import command_line
from ad_mesa.roster import roster_of
from ad_mesa.runs import Driver, Goal, files
from ad_mesa.scheduler import EventScheduler, caution_about

ALONE = "nothing"
SEEDS = "the next seed"


@dataclass(frozen=True)
class Choices:
    """What the controls say. `versus` is ALONE, SEEDS or another algorithm."""

    model: str
    values: dict[str, Any] = field(default_factory=dict)
    seed: Any = 1
    versus: str = ALONE

    def changed(self, values: dict[str, Any] | None = None, **others: Any) -> "Choices":
        """These choices with some changed. Values that are not named stay."""
        return replace(self, values={**self.values, **(values or {})}, **others)


def _cautions(scheduler: EventScheduler) -> Iterator[str]:
    if caution := caution_about(scheduler.ecology, roster_of(scheduler).engine.options):
        yield caution
    for member in web_of(scheduler.ecology).members:
        ecology = member.ecology
        is_even = ecology.exponent == 1 and ecology.birth == ecology.mortality
        if ecology.birth_kernel and is_even and scheduler.algorithm != "paired":
            yield "Births and deaths both grow with N here, so N will wander. Only paired holds it."


class _Side:
    """One run."""

    def __init__(self, spec: ModelSpec):
        self.spec = spec
        self.driver = Driver(spec.build())
        self.driver.recorder.agent_reporters = {}  # a page left playing must not fill the memory
        self.rows = self.driver.take_rows()[0]
        self.history = History(self.driver.model)
        self.founders = self.individuals()

    def individuals(self) -> Any:
        """The traits of those alive; in a community, a dictionary by population."""
        schedulers = self.driver.schedulers
        web = web_of(schedulers[0].ecology)
        if not web.is_community:
            return self.history.latest.traits
        return {name: np.vstack([each[name].traits for each in schedulers]) for name in web.names}

    def step(self) -> bool:
        if not self.driver.step(Goal()):
            return False
        self.rows += self.driver.take_rows()[0]
        self.history.add(self.driver.recorder.log.surveys[0].sample)
        return True

    def command(self) -> str:
        spec = self.spec
        events, time = self.driver.progress
        settings = settings_of(spec.model_class)
        words = ["ad-mesa", "run", spec.name, "--seed", str(spec.seed)]
        for name, value in spec.parameters.items():
            if value != settings[name].default:
                if name == "algorithm":
                    words += ["--algorithm", value]
                else:
                    words += ["--set", f"{name}={value}"]
        words += ["--initial", "founders.csv"] * (spec.initial is not None)
        by_time = getattr(self.driver.model, "time_per_step", None) is not None
        words += ["--until", repr(time)] if by_time else ["--events", str(events)]
        return command_line(words)


class Exploration:
    """The runs that some `Choices` describe.

    Attributes:
        cautions: Warnings that an algorithm does not suit the model.
    """

    def __init__(self, choices: Choices, base: ModelSpec):
        typed = int(choices.seed) if str(choices.seed).strip().isdecimal() else choices.seed
        seed = checks.count("The seed", typed)
        spec = replace(base.with_settings(choices.values), seed=seed)
        with warnings.catch_warnings(action="ignore", category=AlgorithmWarning):  # see `cautions`
            self.sides = [_Side(spec)]
            if choices.versus == SEEDS:
                self.sides.append(_Side(replace(spec, seed=seed + 1)))
                if not table_of_founders(self.sides[0].founders).equals(
                    table_of_founders(self.sides[1].founders)
                ):
                    self.sides[1] = _Side(
                        replace(spec, seed=seed + 1, initial=self.sides[0].founders)
                    )
            elif choices.versus != ALONE:
                self.sides.append(_Side(spec.with_settings({"algorithm": choices.versus})))
        schedulers = [side.driver.schedulers[0] for side in self.sides]
        self.titles = [
            f"{s.algorithm}, seed {side.spec.seed}"
            for s, side in zip(schedulers, self.sides, strict=True)
        ]
        self.cautions = list(dict.fromkeys(text for s in schedulers for text in _cautions(s)))
        self.dimension = self.sides[0].history.box.shape[1]
        if len({side.history.clock for side in self.sides}) > 1:  # events are all that they share
            for side in self.sides:
                side.history = History(side.driver.model, "events")
        self.show(None)

    def show(self, traits: tuple[int, ...] | None) -> None:
        """Draw these traits from now on."""
        self.traits = traits or tuple(
            getattr(self.sides[0].driver.model, "shown_traits", range(min(self.dimension, 2)))
        )
        self.live_figure = dashboard(
            [side.history for side in self.sides], self.titles, self.traits
        )

    def step(self) -> bool:
        """Step each run. False once none can go on."""
        with warnings.catch_warnings(action="ignore", category=AlgorithmWarning):  # see `stops`
            moved = [side.step() for side in self.sides]
        return any(moved)

    def stops(self) -> list[str]:
        """Why each stopped run has stopped."""
        pairs = zip(self.titles, self.sides, strict=True)
        return [
            f"Stopped ({title}): {side.driver.stop_reason}."
            for title, side in pairs
            if side.driver.stop_reason
        ]

    def status(self) -> str:
        """One line on how far the runs are."""
        histories = [side.history for side in self.sides]
        sizes = " and ".join(f"{len(each.latest.traits):,}" for each in histories)
        counts = [f"{h.tracker.alive}{' (marginal)' * bool(h.tracker.doubts())}" for h in histories]
        branches = " and ".join(counts)
        latest = histories[0].latest
        return f"step {latest.step:,} · {latest.events:,} events · N {sizes} · branches {branches}"

    def commands(self) -> str:
        """The command that makes each run again."""
        return "\n".join(side.command() for side in self.sides)

    def archive(self) -> bytes:
        """A zip file of each run's model rows and present population, and the commands."""
        buffer = io.BytesIO()
        tables = {"founders": table_of_founders(self.sides[0].founders)}
        for suffix, side in zip(("", "-2"), self.sides, strict=False):
            tables[f"summary{suffix}"] = pd.DataFrame(side.rows)
            tables[f"population{suffix}"] = table_of_founders(side.individuals())
        with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("command.txt", self.commands() + "\n")
            for name, table in tables.items():
                archive.writestr(f"{name}.csv", files.text_kept(table).to_csv(index=False))
        return buffer.getvalue()
