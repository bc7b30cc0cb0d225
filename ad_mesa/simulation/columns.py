"""Rows of metadata: made for newcomers, and turned into and out of columns of tables."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ad_mesa.engine import Engine, Genome, alleles_from
from ad_mesa.engine.state import layout as lay
from ad_mesa.recording.tables import (
    FATHER,
    POSITIONS,
    Species,
    locus_names,
    mate_names,
    population_indices_in,
    sex_names,
    trait_columns,
)
from ad_mesa.simulation.founders.founding import Newcomers
from ad_mesa.support.types import Floats


def new_metadata(
    engine: Engine,
    ids: ArrayLike,
    parent_ids: ArrayLike,
    birth_times: ArrayLike,
    population_indices: ArrayLike,
) -> Floats:
    """For individuals that have no place in a family tree yet. From PLACE on it is zero."""
    metadata = np.zeros((np.size(ids), engine.packed.rules[0]["metadata"]))
    metadata[:, lay.ID] = metadata[:, lay.ANCHOR] = ids
    metadata[:, lay.PARENT] = parent_ids
    metadata[:, lay.BORN] = birth_times
    metadata[:, lay.NODE] = -1
    metadata[:, lay.POPULATION_INDEX] = population_indices
    return metadata


def arrivals(
    engine: Engine, found: Newcomers, first_id: int, seed: list[int]
) -> tuple[Floats, Floats]:
    """Newcomers' traits and life. What was not given of positions and genotypes is drawn."""
    ids = first_id + np.arange(len(found.traits))
    metadata = new_metadata(engine, ids, -1, engine["time"] - found.ages, found.population_indices)
    space = engine.packed.resolved.body.space
    if not (space or any(engine.packed.genomes)):
        return found.traits, metadata
    rng = np.random.default_rng([*seed, first_id, engine["events"]])
    if space:
        given = found.positions[:, : len(space.size)]
        drawn = rng.random(given.shape) * space.size
        metadata[:, lay.PLACE : lay.PLACE + given.shape[1]] = np.where(
            np.isnan(given), drawn, given
        )
    traits = found.traits.copy()
    for population_index, genome in enumerate(engine.packed.genomes):
        rows = found.population_indices == population_index
        if genome and rows.any():
            own = traits[rows, : len(genome.loci)]
            alleles = _alleles_for(genome, own, found.genotypes.get(population_index), rng)
            metadata[rows, genome.columns] = genome.packed(alleles)
            traits[rows, : len(genome.loci)] = genome.traits_of(alleles)
    return traits, metadata


def _alleles_for(genome: Genome, traits: Floats, counts: Any, rng: Any) -> np.ndarray:
    if counts is None:
        return genome.drawn(traits, rng)
    alleles = alleles_from(counts)
    implied = genome.traits_of(alleles)
    allele_effect = np.ptp(genome.bounds, axis=0) / (2 * np.array(genome.loci))
    if (wrong := (abs(implied - traits) > allele_effect / 4).any(axis=1)).any():
        raise ValueError(
            f"A founder has the traits {traits[wrong][0].tolist()}, but its loci give "
            f"{implied[wrong][0].tolist()}. To have genotypes drawn, leave out the locus columns"
        )
    return alleles


def father_of(metadata: Any) -> int | None:
    """From one individual's row, in a community with sex."""
    return int(metadata[lay.FATHER]) or None


def _sex_columns_of(species: Species, metadata: Floats, start: int) -> dict[str, Any]:
    d = len(species.traits)
    fathers = metadata[:, lay.FATHER].astype(np.int64)
    fathers[fathers == 0] = -1
    mates = np.where(metadata[:, [lay.MATINGS]] > 0, metadata[:, lay.MATE : lay.MATE + d], np.nan)
    columns = {FATHER: fathers, **dict(zip(mate_names(d), mates.T, strict=True))}
    if species.loci:
        alleles = Genome(tuple(species.loci), start).alleles_in(metadata)
        counts = alleles[:, :, 0] + alleles[:, :, 1]
        columns.update(zip(locus_names(species.loci), counts.T, strict=True))
    return columns


def sex_columns(species: list[Species], lives: list[Floats]) -> dict[str, np.ndarray]:
    """The columns that sex adds to a table, from each species' rows of life in turn.

    Where a species lacks one, a mate's trait is NaN and a locus is −1.
    """
    start = lay.MATE + max(len(each.traits) for each in species)
    found = [_sex_columns_of(*pair, start) for pair in zip(species, lives, strict=True)]
    columns = {}
    for name in sex_names(species):
        blank = np.nan if name.startswith("mate") else np.int8(-1)
        pieces = [own[name] if name in own else np.full(len(own[FATHER]), blank) for own in found]
        columns[name] = np.concatenate(pieces)
    return columns


def metadata_in(engine: Engine, table: pd.DataFrame) -> Floats:
    """The reverse, from a table of recorded individuals."""
    resolved = engine.packed.resolved
    population_indices = population_indices_in(table, resolved.names)
    metadata = new_metadata(
        engine, table["id"], table["parent_id"], table["birth_time"], population_indices
    )
    metadata[:, lay.PLACE : lay.PLACE + resolved.body.axes] = table[POSITIONS[: resolved.body.axes]]
    if not resolved.has_sex:
        return metadata
    mates = table.reindex(columns=mate_names(len(trait_columns(table)))).to_numpy(float)
    metadata[:, lay.FATHER] = table[FATHER].clip(lower=0)
    metadata[:, lay.MATINGS] = ~np.isnan(mates[:, 0])
    metadata[:, lay.MATE : lay.MATE + mates.shape[1]] = np.nan_to_num(mates)
    for population_index, genome in enumerate(engine.packed.genomes):
        if genome:
            counts = table.loc[
                population_indices == population_index, locus_names(genome.loci)
            ].to_numpy()
            metadata[population_indices == population_index, genome.columns] = genome.packed(
                alleles_from(counts)
            )
    return metadata
