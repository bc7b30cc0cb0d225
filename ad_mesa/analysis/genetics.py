"""Population genetics of sexual species: allele frequencies, heterozygosity and isolation."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from ad_mesa.analysis import sources
from ad_mesa.analysis.clustering import circles, niches
from ad_mesa.analysis.clustering.resolution import resolution_of, sd_behind
from ad_mesa.analysis.sources import One
from ad_mesa.recording.tables import MOMENT, Sample, loci_in, mate_names, rows_by_moment, samples_in
from ad_mesa.support.types import Floats

_ISOLATION = ["clusters", "matings", "between", "expected", "isolation"]


def _sexual_species(source: Any, species: str | None, needs_loci: bool) -> list[One]:
    found = sources.each_species(source, species)
    found = [k for k in found if (k.species.loci if needs_loci else k.species.is_sexual)]
    if not found:
        wanted = "Sexual(loci=...)" if needs_loci else "Sexual(...)"
        raise ValueError(f"These rows are not those of a species with reproduction={wanted}")
    return found


def _loci_table(one: One) -> Iterator[pd.DataFrame]:
    """For each moment, population and locus: its frequency of 1, and its share of heterozygotes."""
    for table in sources.tables_of(one):
        names = loci_in(table, one.species.loci)
        keys = [name for name in (*MOMENT, "population") if name in table]
        groups = [table[name] for name in keys] or np.zeros(len(table))
        counts = table[list(names)]
        frequencies = (counts / 2).groupby(groups, observed=True).mean()
        heterozygotes = (counts == 1).groupby(groups, observed=True).mean()
        moments = frequencies.index.to_frame(index=False)[keys]
        rows = moments.loc[moments.index.repeat(len(names))].reset_index(drop=True)
        if one.species.name:
            rows["species"] = one.species.name
        rows[["trait", "locus"]] = np.tile(list(names.values()), (len(moments), 1))
        rows["frequency"] = frequencies.to_numpy().ravel()
        rows["heterozygotes"] = heterozygotes.to_numpy().ravel()
        yield rows


def allele_frequencies(source: Any, *, species: str | None = None) -> pd.DataFrame:
    """A row for each locus at each recorded moment; with several populations, in each of them.

    Args:
        source: A model, a DataCollector, a run from `ad.load`, or a table of individuals.
        species: In a community, the name of one. By default, all that have loci.

    Returns:
        The `trait` and the `locus` by number, the `frequency` of the allele that raises the trait,
        and the share of individuals that are `heterozygotes`.
    """
    found = _sexual_species(source, species, needs_loci=True)
    return pd.concat([rows for one in found for rows in _loci_table(one)], ignore_index=True)


def heterozygosity(source: Any, *, species: str | None = None) -> pd.DataFrame:
    """A row for each trait at each recorded moment; with several populations, in each of them.

    Args:
        source, species: As for `allele_frequencies`.

    Returns:
        Means over the trait's loci: the `observed` share of heterozygotes, and that `expected` in
        Hardy–Weinberg proportions, 2p(1 − p). `inbreeding` is Wright's F = 1 − observed/expected.
    """
    loci = allele_frequencies(source, species=species)
    p = loci.pop("frequency")
    loci = loci.assign(observed=loci.pop("heterozygotes"), expected=2 * p * (1 - p))
    keys = [name for name in loci.columns if name not in ("locus", "observed", "expected")]
    groups = loci.groupby(keys, observed=True, sort=False, as_index=False)
    table = groups[["observed", "expected"]].mean()
    return table.assign(inbreeding=1 - table["observed"] / table["expected"])


def _isolation_in(one: One, sample: Sample, mates: Floats) -> tuple:
    from scipy.spatial import KDTree

    n = len(sample.traits)
    mothers = np.flatnonzero(~np.isnan(mates[:, 0]))
    everyone = circles.Unwrapper(one.species.circles)(np.vstack([sample.traits, mates[mothers]]))
    traits = everyone[:n]
    resolution = resolution_of(traits, sd_behind(np.array(one.species.gap, float)))
    labels = niches.labels_of(sample._replace(traits=traits), resolution)
    clusters = niches.clusters_in(traits, resolution, labels)
    count = clusters.max() + 1
    if count == 1 or not len(mothers):
        share = 0.0 if len(mothers) else np.nan
        return count, len(mothers), share, share, np.nan
    kinds, first = np.unique(traits, axis=0, return_index=True)
    _, nearest = KDTree(kinds / resolution).query(everyone[n:] / resolution)
    ours = clusters[mothers]
    theirs = clusters[first[nearest]]
    between = np.mean(ours != theirs)
    expected = 1 - np.mean(np.bincount(theirs, minlength=count)[ours]) / len(mothers)
    return count, len(mothers), between, expected, 1 - between / expected if expected else np.nan


def isolation(source: Any, *, species: str | None = None) -> pd.DataFrame:
    """How far the clusters keep to themselves in mating, at each recorded moment.

    It counts each living mother's latest mating, whether or not its offspring or its father still
    lives. So selection against hybrids does not pass for choosiness. A father counts in the cluster
    of the living individual most like him. A species is taken whole, so distance in a space or
    between patches isolates as choosiness does.

    Args:
        source: A model, a DataCollector, a run from `ad.load`, or a table of individuals.
        species: In a community, the name of one. By default, all that are sexual.

    Returns:
        The number of `clusters` and of `matings`; the share of those that were `between` clusters;
        the share `expected` if the same parents had paired at random; and `isolation`, which is
        1 − between/expected. That is 1 for two species and 0 for random mating. For one cluster
        it is NaN.
    """
    rows = []
    found = _sexual_species(source, species, needs_loci=False)
    for one in found:
        d = len(one.species.traits)
        for table in sources.tables_of(one):
            mates = table[mate_names(d)].to_numpy(float)
            own = sources.own_traits(table, d)
            for sample, moment in zip(samples_in(own), rows_by_moment(own), strict=True):
                measures = _isolation_in(one, sample, mates[moment])
                rows.append((*sample[:3], one.species.name, *measures))
    table = pd.DataFrame(rows, columns=[*MOMENT, "species", *_ISOLATION])
    return table if found[0].species.name else table.drop(columns="species")
