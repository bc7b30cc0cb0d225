"""Individuals' metadata: made for newcomers, and turned into and out of the columns of tables."""

import numpy as np
import pandas as pd

from ad_mesa.engine import Engine, Genome, alleles_from
from ad_mesa.engine.state import schema
from ad_mesa.recording import tables
from ad_mesa.recording.tables import FATHER, Species, locus_names, mate_names, population_indices_in
from ad_mesa.simulation.founders.founding import Newcomers
from ad_mesa.support.types import Floats


def arrivals(
    engine: Engine, found: Newcomers, first_id: int, seed: list[int]
) -> tuple[Floats, Floats]:
    """Newcomers' traits and metadata. Any positions and genotypes that are missing are drawn."""
    born = engine["time"] - found.ages
    values = {schema.BORN: born, schema.POPULATION_INDEX: found.population_indices}
    metadata = engine.packed.schema.founded(first_id + np.arange(len(found.traits)), values)
    space = engine.packed.resolved.state_layout.space
    if not (space or any(engine.packed.genomes)):
        return found.traits, metadata
    rng = np.random.default_rng([*seed, first_id, engine["events"]])
    if space:
        given = found.positions[:, : len(space.size)]
        drawn = rng.random(given.shape) * space.size
        positions = metadata[:, schema.POSITION :][:, : len(space.size)]
        positions[:] = np.where(np.isnan(given), drawn, given)
    traits = found.traits.copy()
    for population_index, genome in enumerate(engine.packed.genomes):
        rows = found.population_indices == population_index
        if genome and rows.any():
            own = traits[rows, : len(genome.loci)]
            counts = found.genotypes.get(population_index)
            alleles = genome.drawn(own, rng) if counts is None else _given(genome, own, counts)
            metadata[rows, genome.columns] = genome.packed(alleles)
            traits[rows, : len(genome.loci)] = genome.traits_of(alleles)
    return traits, metadata


def _given(genome: Genome, traits: Floats, counts: np.ndarray) -> np.ndarray:
    """The alleles of founders whose loci were given. These must agree with their traits."""
    alleles = alleles_from(counts)
    implied = genome.traits_of(alleles)
    allele_effect = np.ptp(genome.bounds, axis=0) / (2 * np.array(genome.loci))
    if (wrong := (abs(implied - traits) > allele_effect / 4).any(axis=1)).any():
        raise ValueError(
            f"A founder has the traits {traits[wrong][0].tolist()}, but its loci give "
            f"{implied[wrong][0].tolist()}. To have genotypes drawn, leave out the locus columns"
        )
    return alleles


def _sex_columns_of(species: Species, metadata: Floats, start: int) -> dict[str, np.ndarray]:
    d = len(species.traits)
    fathers = metadata[:, schema.FATHER].astype(np.int64)
    fathers[fathers == 0] = -1
    has_mated = metadata[:, [schema.MATINGS]] > 0
    mates = np.where(has_mated, metadata[:, schema.MATE : schema.MATE + d], np.nan)
    columns = {FATHER: fathers, **dict(zip(mate_names(d), mates.T, strict=True))}
    if species.loci:
        alleles = Genome(tuple(species.loci), start).alleles_in(metadata)
        counts = alleles[:, :, 0] + alleles[:, :, 1]
        columns.update(zip(locus_names(species.loci), counts.T, strict=True))
    return columns


def sex_columns(species: list[Species], metadata: list[Floats]) -> dict[str, np.ndarray]:
    """The columns that sex adds to a table, from each species' metadata in turn.

    Where a species lacks a column, a mate's trait is NaN and a locus is −1.
    """
    d = max(len(each.traits) for each in species)
    found = [_sex_columns_of(*k, schema.MATE + d) for k in zip(species, metadata, strict=True)]
    columns = {}
    for name in tables.sex_names(species):
        blank = np.nan if name in mate_names(d) else np.int8(-1)
        pieces = [own[name] if name in own else np.full(len(own[FATHER]), blank) for own in found]
        columns[name] = np.concatenate(pieces)
    return columns


def metadata_in(engine: Engine, table: pd.DataFrame) -> Floats:
    """The metadata of the individuals in a recorded table."""
    packed = engine.packed
    population_indices = population_indices_in(table, packed.resolved.names)
    values = {index: table[name] for name, index in packed.schema.recorded.items() if name in table}
    values[schema.POPULATION_INDEX] = population_indices
    metadata = packed.schema.founded(table["id"], values)
    if not packed.resolved.has_sex:
        return metadata
    mates = table.reindex(columns=mate_names(len(tables.trait_columns(table)))).to_numpy(float)
    metadata[:, schema.FATHER] = table[FATHER].clip(lower=0)
    metadata[:, schema.MATINGS] = ~np.isnan(mates[:, 0])
    metadata[:, schema.MATE : schema.MATE + mates.shape[1]] = np.nan_to_num(mates)
    for population_index, genome in enumerate(packed.genomes):
        if genome:
            rows = population_indices == population_index
            counts = table.loc[rows, locus_names(genome.loci)].to_numpy()
            metadata[rows, genome.columns] = genome.packed(alleles_from(counts))
    return metadata
