"""Seams: continue a run from its saved population, if its history cannot be reproduced.

The process is Markovian, so its future from a population and a clock is as valid with new random
numbers as with the old. Only the promise that one seed gives the whole history is lost.
"""

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ad_mesa.analysis.genealogy import tree_in
from ad_mesa.engine import living_in
from ad_mesa.recording.tables import MOMENT, POSITIONS, sex_names, trait_columns, trait_names
from ad_mesa.runs import checkpoints, files
from ad_mesa.runs.driver import Driver, Goal
from ad_mesa.runs.folder import INDIVIDUALS, RunFolder, provenance, read_table
from ad_mesa.simulation.columns import metadata_in, sex_columns
from ad_mesa.simulation.model import EvolutionModel, stepper_of
from ad_mesa.simulation.scheduler import Limit
from ad_mesa.support import mesa_versions
from ad_mesa.support.errors import SimulationError
from ad_mesa.support.mesa_versions import steps_of
from ad_mesa.support.types import Floats

_METADATA_COLUMNS = ["id", "parent_id", "birth_time"]
# For each key of a seam's entry, the sentence that the warning gains if its value is true.
_CAVEATS = {
    "other_state_afresh": "The model's other state (its own attributes and agents, those of "
    "individuals, and any change that it made to its ecology) was not saved, and starts afresh.",
    "warmed_up": "It could not take a step like that, so it was first run from its seed to this "
    "step: whatever in that state depends on chance comes from another history.",
    "new_roots": "{:,} individuals were born after the family tree was last saved, and count as "
    "founders in it.",
}


def by_scheduler(individuals: pd.DataFrame, count: int) -> list[pd.DataFrame]:
    """Split a table of individuals among a model's `count` schedulers."""
    if count == 1:
        return [individuals]
    return [individuals[individuals["population"] == number] for number in range(count)]


@dataclass(frozen=True)
class Seam:
    """The point from which a run continues with new random numbers.

    Attributes:
        number: Its index among the run's seams.
        entry: Its entry in run.json.
        individuals: The population from which the run continues.
        ancestry: The last saved genealogy, if the run keeps one.
    """

    folder: RunFolder
    number: int
    entry: files.JsonRecord
    individuals: pd.DataFrame
    ancestry: pd.DataFrame | None

    @classmethod
    def at_end_of(cls, folder: RunFolder, driver: Driver) -> "Seam":
        """A new seam after the folder's last row. `driver` holds the model, newly built."""
        last = folder.last_row or {}
        source = _from_rows if folder.has_individuals else _from_checkpoint
        individuals, saved_at, next_id = source(folder)
        clock = max(saved_at, Limit(last["events"], last["time"]))  # time must not go back
        ancestry = folder.ancestry()
        new_roots = 0
        if ancestry is not None:
            survivors = ancestry.loc[ancestry["kind"] == "survivor", "id"]
            new_roots = int((~individuals["id"].isin(survivors)).sum())
        levels = {key: last[column] for key, column in folder.environment.items()}
        entry = {
            "step": last["step"],
            "time": clock.time,
            "events": clock.events,
            "population_events": saved_at.events,
            "next_id": next_id,
            "other_state_afresh": not driver.restorable,
            "warmed_up": False,
            "new_roots": new_roots,
            "environment": {key: level for key, level in levels.items() if np.isfinite(level)},
            "fingerprint": driver.fingerprint(),
            **provenance(),
        }
        return cls(folder, len(folder.seams), entry, individuals, ancestry)

    @classmethod
    def latest_in(cls, folder: RunFolder) -> "Seam":
        """The last seam that the folder records."""
        number = len(folder.seams) - 1
        individuals, ancestry = (folder.path / name for name in _file_names(number))
        genealogy = read_table(ancestry) if ancestry.exists() else None
        return cls(folder, number, folder.seams[number], read_table(individuals), genealogy)

    def save(self) -> None:
        """Write what a later replay needs, and add the entry to the folder's record in memory."""
        tables = self.individuals, self.ancestry
        for name, table in zip(_file_names(self.number), tables, strict=True):
            if table is not None:
                files.write_parquet(self.folder.path / name, table)
        self.folder.record["seams"] = [*self.folder.seams, self.entry]

    def cross(self, driver: Driver) -> None:
        """Give a newly built model the seam's population and clock, and new random numbers."""
        model = driver.model
        entry = self.entry
        while entry["warmed_up"] and steps_of(model) < entry["step"] and driver.step(Goal()):
            driver.take_rows()
        # Only the latest scheduler's time was saved, but a warm-up may reproduce them all.
        own = [scheduler.time for scheduler in driver.schedulers]
        clocks = own if max(own) == entry["time"] else [entry["time"]] * len(own)
        mesa_versions.set_steps(model, entry["step"])
        model.agent_id_counter = max(model.agent_id_counter, entry["next_id"])
        # The run's own seed would only repeat the numbers that its first events used.
        seeds = np.random.SeedSequence([self.folder.record["seed"], 1 + self.number])
        model.rng.bit_generator.state = np.random.default_rng(seeds).bit_generator.state
        model.random.seed(int(model.rng.integers(2**63)))
        tables = by_scheduler(self.individuals, len(driver.registries))
        shares = _events_of_each(driver, tables, entry["events"])
        for number, (registry, table) in enumerate(zip(driver.registries, tables, strict=True)):
            names = registry.engine.packed.resolved.names
            registry.engine.reseed(model.rng.integers(2**63, size=4).tolist())
            tree = None if self.ancestry is None else tree_in(self.ancestry, names)
            table = table.sort_values("id")
            traits = table[trait_columns(table)].to_numpy()
            metadata = metadata_in(registry.engine, table)
            suffix = f"_{number}" if len(tables) > 1 else ""
            saved = entry.get("environment", {})
            levels = {key.removesuffix(suffix): saved[key] for key in saved if key.endswith(suffix)}
            registry.resume_from(traits, metadata, tree, (clocks[number], shares[number]), levels)
        if isinstance(model, EvolutionModel):
            stepper_of(model).rejoin_grid()
        has_later_rows = (self.folder.last_row or {})["step"] > entry["step"]
        model.running = self.folder.record["status"] != "stopped" or has_later_rows
        driver.recorder.log.measure(steps_of(model))
        driver.take_rows()

    def warn(self) -> None:
        """Warn that the run has a seam, and say what is lost there."""
        entry = self.entry
        made_by = [self.folder.record, *self.folder.seams][self.number]["versions"]
        sentences = [
            f"The history in {self.folder.path}, which ad-mesa {made_by['ad-mesa']} made with Mesa "
            f"{made_by['mesa']} and NumPy {made_by['numpy']}, cannot be made again here. Its rows "
            f"are kept, and it goes on from the last saved population and clock (step "
            f"{entry['step']:,}, time {entry['time']:g}) with new random numbers."
        ]
        if entry["population_events"] != entry["events"]:
            sentences.append(
                f"Individuals were not recorded, so that population is the checkpoint's, from "
                f"event {entry['population_events']:,} and not {entry['events']:,}."
            )
        sentences += [text.format(entry[key]) for key, text in _CAVEATS.items() if entry[key]]
        warnings.warn(" ".join(sentences), stacklevel=3)


def _events_of_each(driver: Driver, tables: list[pd.DataFrame], total: int) -> list[int]:
    """Divide the saved total of events among the schedulers.

    Under "paired", a scheduler's count must be odd if it stopped between a birth and a death.
    """
    others = []
    for scheduler, table in zip(driver.schedulers[1:], tables[1:], strict=True):
        odd = (scheduler.events + len(table) - scheduler.size) % 2
        others.append(odd if scheduler.algorithm == "paired" else 0)
    return [total - sum(others), *others]


def _file_names(number: int) -> tuple[str, str]:
    return f"seam-{number:06}.parquet", f"seam-{number:06}-ancestry.parquet"


def _from_rows(folder: RunFolder) -> tuple[pd.DataFrame, Limit, int]:
    """The last recorded individuals, their events and time, and the next unused id."""
    last = folder.last_row or {}
    table = folder.last_piece()
    for name in MOMENT:
        table = table[table[name] == last[name]]
    if len(table) != last["N"]:
        fault = f"its last step has {len(table):,} individuals, and the summary says {last['N']:,}"
        raise ValueError(f"{folder.path / INDIVIDUALS} is damaged: {fault}")
    columns = _METADATA_COLUMNS + trait_columns(table)
    columns += list(table.columns.intersection(["population", *POSITIONS]))
    if any(each.is_sexual for each in folder.species):
        columns += sex_names(folder.species)
    ids = (piece["id"].to_numpy() for piece in folder.pieces(INDIVIDUALS, ["id"]))
    highest = max(each.max(initial=0) for each in ids)
    return table[columns], Limit(last["events"], last["time"]), int(highest) + 1


def _with_sex(folder: RunFolder, table: pd.DataFrame, metadata: Floats) -> pd.DataFrame:
    """Add the columns of sexual species to a table, from the individuals' metadata."""
    rows = [
        np.flatnonzero(table["population"].isin(each.populations)) if each.name else table.index
        for each in folder.species
    ]
    columns = sex_columns(folder.species, [metadata[each] for each in rows])
    return table.join(pd.DataFrame(columns, index=np.concatenate(rows)))


def _from_checkpoint(folder: RunFolder) -> tuple[pd.DataFrame, Limit, int]:
    """The newest readable checkpoint's individuals, events and time, and next id."""
    for _, snapshot in checkpoints.readable(folder):
        living = living_in(snapshot)
        metadata = living.ids, living.parent_ids, living.birth_times
        table = pd.DataFrame(dict(zip(_METADATA_COLUMNS, metadata, strict=True)))
        table[trait_names(living.traits.shape[1])] = living.traits
        axes = len(folder.species[0].space or ())
        table[POSITIONS[:axes]] = living.positions[:, :axes]
        if names := folder.record.get("populations"):
            table["population"] = np.array(names)[living.population_indices]
        if any(each.is_sexual for each in folder.species):
            table = _with_sex(folder, table, living.metadata)
        saved_at = Limit(int(snapshot["events"]), float(snapshot["time"]))
        return table, saved_at, int(snapshot["next_id"])
    raise SimulationError(
        f"The history in {folder.path} cannot be made again here, and the folder holds neither "
        "individuals nor a checkpoint to go on from. Its rows are intact; to continue it, install "
        f"the software that made it: {folder.segment['versions']}"
    )
