"""The explorer's logic, without its page: build, step, draw and export one or two runs."""

import io
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import pandas as pd

from ad_mesa.ecology import resolve
from ad_mesa.engine import ALGORITHMS, refusal_of
from ad_mesa.explorer import wording
from ad_mesa.explorer.dashboard import MOST_GROUPS, Dashboard
from ad_mesa.explorer.forecaster import Forecaster
from ad_mesa.explorer.history import History
from ad_mesa.inputs import REQUIRED, ModelSetting, ModelSpec, founders_in, settings_of
from ad_mesa.recording.records import LiveLog
from ad_mesa.runs import Driver, Goal, files
from ad_mesa.simulation.model import EvolutionModel
from ad_mesa.simulation.registry import registry_of
from ad_mesa.simulation.scheduler import EventScheduler, caution_about
from ad_mesa.support import checks
from ad_mesa.support.catching import ignoring_warnings
from ad_mesa.support.errors import AlgorithmWarning
from ad_mesa.support.mesa_versions import steps_of
from ad_mesa.support.portability import command_line

ALONE = "nothing"
SEEDS = "the next seed"


@dataclass(frozen=True)
class Choices:
    """The values of the controls. `versus` is ALONE, SEEDS or the name of another algorithm."""

    model: str
    values: dict[str, object] = field(default_factory=dict)
    seed: int | str = 1
    versus: str = ALONE

    def changed(self, values: dict[str, object] | None = None, **others: Any) -> "Choices":
        """A copy with some choices changed. Parameters that `values` omits are kept."""
        return replace(self, values={**self.values, **(values or {})}, **others)


def value_of(choices: Choices, name: str, setting: ModelSetting) -> object:
    """A setting's value under these choices."""
    value = choices.values.get(name, setting.default)
    return "" if value is REQUIRED else value


def shown(value: object) -> str:
    """A value as the page displays it."""
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def differences(choices: Choices, applied: Choices | None, spec: ModelSpec) -> dict[str, str]:
    """For each control that was changed since the run was built, "old → new"."""
    if applied is None:
        return {}
    controls = "model", "seed", "versus"
    pairs = {name: (getattr(applied, name), getattr(choices, name)) for name in controls}
    if applied.model == choices.model:
        for name, setting in settings_of(spec.model_class).items():
            pairs[name] = value_of(applied, name, setting), value_of(choices, name, setting)
    texts = {name: (shown(old), shown(new)) for name, (old, new) in pairs.items()}
    return {name: f"{old} → {new}" for name, (old, new) in texts.items() if old != new}


def _cautions(scheduler: EventScheduler) -> Iterator[str]:
    if scheduler.algorithm != "gillespie":
        yield wording.NOT_EXACT.format(scheduler.algorithm)
    if caution := caution_about(scheduler.ecology, registry_of(scheduler).engine.options):
        yield wording.on_screen(caution)
    for member in resolve(scheduler.ecology).members:
        ecology = member.ecology
        is_even = ecology.exponent == 1 and ecology.birth == ecology.mortality
        if ecology.birth_kernel and is_even and scheduler.algorithm != "paired":
            yield "Births and deaths both grow with N here, so N will wander. Only paired holds it."


class _LiveRun:
    """One running model, with its model rows so far. The `Exploration` gives it a `history`."""

    history: History

    def __init__(self, spec: ModelSpec):
        self.spec = spec
        self.driver = Driver(spec.build())
        self.driver.recorder.agent_reporters = {}  # a page left playing must not fill the memory
        self.rows = self.driver.take_rows()[0]
        self.founders = self.individuals()
        self.title = f"{self.driver.schedulers[0].algorithm}, seed {spec.seed}"

    def individuals(self) -> pd.DataFrame:
        """The living individuals, as a table that can found another run."""
        log = LiveLog(self.driver.model)
        log.measure(steps_of(self.driver.model))
        table = log.table_of([log.individual_records({})], skipped="niche")
        in_community = "|population" * bool(self.driver.schedulers[0].populations)
        table = table.filter(regex=f"^(trait_|age$|position_|locus_{in_community})")
        return table.astype({"population": str} if in_community else {})

    def step(self) -> bool:
        if not self.driver.step(Goal()):
            return False
        self.rows += self.driver.take_rows()[0]
        self.history.add_step(self.driver.recorder.log)
        return True

    def command(self) -> str:
        """The command line that reproduces this run up to the present."""
        spec = self.spec
        events, time = self.driver.progress
        settings = settings_of(spec.model_class)
        words = ["ad-mesa", "run", spec.name, "--seed", str(spec.seed)]
        for name, value in spec.parameters.items():
            if value != settings[name].default:
                is_flag = name == "algorithm"
                words += ["--algorithm", value] if is_flag else ["--set", f"{name}={value}"]
        words += ["--initial", "founders.csv"] * (spec.initial is not None)
        by_time = getattr(self.driver.model, "time_per_step", None) is not None
        words += ["--until", repr(time)] if by_time else ["--events", str(events)]
        return command_line(words)


def _spec_of(choices: Choices, base: ModelSpec) -> ModelSpec:
    """The model as the controls describe it."""
    settings = settings_of(base.model_class)
    labels = {name: wording.label_of(name, settings) for name in choices.values}
    typed = int(choices.seed) if str(choices.seed).strip().isdecimal() else choices.seed
    try:
        seed = checks.count(wording.LABELS["seed"], typed)
        values = {name: wording.as_typed(name, k, settings) for name, k in choices.values.items()}
        return replace(base.with_settings(values, labels), seed=seed)
    except (TypeError, ValueError) as error:
        raise wording.ControlError(str(error)) from error


def _build_runs(choices: Choices, base: ModelSpec) -> list[_LiveRun]:
    """Build the chosen run, and the run to compare it with if there is one."""
    spec = _spec_of(choices, base)
    first = _LiveRun(spec)
    if choices.versus == ALONE:
        return [first]
    if choices.versus != SEEDS:
        return [first, _LiveRun(spec.with_settings({"algorithm": choices.versus}))]
    second = _LiveRun(replace(spec, seed=spec.seed + 1))
    takes_founders = isinstance(first.driver.model, EvolutionModel)
    if takes_founders and not first.founders.equals(second.founders):
        second = _LiveRun(replace(spec, seed=spec.seed + 1, initial=founders_in(first.founders)))
    return [first, second]


class AvailableControls(NamedTuple):
    """The controls that have an effect on a model.

    Attributes:
        algorithms: The algorithms that can run it.
        has_rank: Whether its birth rates vary, so that the fast algorithms have two ways to rank.
        traits: The name of each trait that can be drawn.
    """

    algorithms: tuple[str, ...] = ()
    has_rank: bool = False
    traits: tuple[str, ...] = ()


def _available_controls(history: History) -> AvailableControls:
    resolved = history.groups[0].resolved
    ecologies = [member.ecology for member in resolved.members]
    varies = any(each.birth_kernel or not isinstance(each.birth, float) for each in ecologies)
    species = [group.species for group in history.groups]
    names = []
    for k in range(max(len(each.traits) for each in species)):
        own = dict.fromkeys(each.label(k) for each in species if k < len(each.traits))
        names.append(" or ".join(own))
    algorithms = tuple(each for each in ALGORITHMS if not refusal_of(resolved, each, "rate"))
    has_rank = varies and not refusal_of(resolved, "max-death", "growth")
    return AvailableControls(algorithms, has_rank, tuple(names))


class Exploration:
    """The one or two runs that some `Choices` describe, with their dashboard.

    Attributes:
        cautions: Sentences about the algorithm's limits, and about anything that is not drawn.
    """

    def __init__(self, choices: Choices, base: ModelSpec, forecaster: Forecaster | None = None):
        with ignoring_warnings(AlgorithmWarning):  # the page shows these as `cautions`
            self.runs = _build_runs(choices, base)
        self.forecaster = forecaster or Forecaster()
        schedulers = [run.driver.schedulers[0] for run in self.runs]
        is_exact = all(each.algorithm == "gillespie" for each in schedulers)
        clock = "time" if is_exact else "events"
        for run in self.runs:
            run.history = History(run.driver.model, clock, True, self.forecaster)
        self.cautions = list(dict.fromkeys(text for s in schedulers for text in _cautions(s)))
        first = self.runs[0].history
        if len(first.groups) > MOST_GROUPS:
            self.cautions.append(f"Only the first {MOST_GROUPS} of {len(first.groups)} are drawn.")
        self.available = _available_controls(first)
        self.show(None)

    def show(self, traits: tuple[int, ...] | None) -> None:
        """Draw these traits from now on."""
        usual = range(min(len(self.available.traits), 2))
        self.traits = traits or tuple(getattr(self.runs[0].driver.model, "shown_traits", usual))
        titles = [run.title for run in self.runs]
        self.dashboard = Dashboard([run.history for run in self.runs], titles, self.traits)

    def step(self) -> bool:
        """Step each run. Returns False if none can go on."""
        with ignoring_warnings(AlgorithmWarning):  # the page shows these through `stops`
            moved = [run.step() for run in self.runs]
        return any(moved)

    def stops(self) -> list[str]:
        """A sentence for each run that has stopped, with the reason."""
        stopped = [run for run in self.runs if run.driver.stop_reason]
        return [f"Stopped ({run.title}): {run.driver.stop_reason}." for run in stopped]

    def status(self) -> str:
        """One line on the progress of the runs."""
        histories = [run.history for run in self.runs]
        sizes = [f"{sum(len(group.traits) for group in each.groups):,}" for each in histories]
        counts = []
        for each in histories:
            is_marginal = any(tracker.doubts() for tracker in each.trackers)
            by_species = " + ".join(str(tracker.alive) for tracker in each.trackers)
            counts.append(by_species + " (marginal)" * is_marginal)
        facts = [f"step {histories[0].latest.step:,}", f"{histories[0].latest.events:,} events"]
        if histories[0].clock == "time":
            facts.append(f"time {histories[0].now:,.6g}")
        facts += [f"individuals {' and '.join(sizes)}", f"branches {' and '.join(counts)}"]
        return " · ".join(facts)

    def commands(self) -> str:
        """The command lines that reproduce the runs."""
        return "\n".join(run.command() for run in self.runs)

    def archive(self) -> bytes:
        """A zip file of each run's model rows and present population, and the commands."""
        buffer = io.BytesIO()
        tables = {"founders": self.runs[0].founders}
        for suffix, run in zip(("", "-2"), self.runs, strict=False):
            tables[f"summary{suffix}"] = pd.DataFrame(run.rows)
            tables[f"population{suffix}"] = run.individuals()
        with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("command.txt", self.commands() + "\n")
            for name, table in tables.items():
                archive.writestr(f"{name}.csv", files.escape_formulas(table).to_csv(index=False))
        return buffer.getvalue()
