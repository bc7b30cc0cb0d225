"""Population genetics of sexual species: allele frequencies, heterozygosity and isolation."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ad_mesa.analysis import sources
from ad_mesa.analysis.clustering import circles, niches
from ad_mesa.analysis.clustering.resolution import resolution_of
from ad_mesa.analysis.sources import RecordSource, SpeciesSource
from ad_mesa.recording.tables import MOMENT, Sample, loci_in, mate_names, rows_by_moment, samples_in
from ad_mesa.support.types import Floats

_ISOLATION_COLUMNS = ["clusters", "matings", "between", "expected", "isolation"]


def _sexual_species(source: RecordSource, name: str | None, with_loci: bool) -> list[SpeciesSource]:
    found = sources.each_species(source, name)
    found = [k for k in found if (k.species.loci if with_loci else k.species.is_sexual)]
    if not found:
        wanted = "Sexual(loci=...)" if with_loci else "Sexual(...)"
        raise ValueError(f"These rows are not those of a species with reproduction={wanted}")
    return found


def _loci_table(one: SpeciesSource) -> Iterator[pd.DataFrame]:
    """Yield the allele frequency and the share of heterozygotes at each moment and locus."""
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


def allele_frequencies(source: RecordSource, *, species: str | None = None) -> pd.DataFrame:
    """The allele frequency at each locus, at each recorded moment.

    Args:
        source: A model, a DataCollector, a run from `ad.load`, or a table of individuals.
        species: In a community, the name of a species. By default, all that have loci are included.

    Returns:
        A row for each locus at each moment, and in each population if there are several. It gives
        the `trait` and the `locus` by number, the `frequency` of the allele that raises the trait,
        and the share of individuals that are `heterozygotes`.

    Examples:
        A column `locus_0_0` counts each individual's alleles that raise trait 0 at its locus 0.

        >>> import pandas as pd
        >>> from ad_mesa import analysis
        >>> table = pd.DataFrame({"step": 0, "trait_0": [0, 1, 2, 2], "locus_0_0": [0, 1, 2, 2]})
        >>> analysis.allele_frequencies(table)[["frequency", "heterozygotes"]].to_dict("records")
        [{'frequency': 0.625, 'heterozygotes': 0.25}]
    """
    found = _sexual_species(source, species, with_loci=True)
    return pd.concat([rows for one in found for rows in _loci_table(one)], ignore_index=True)


def heterozygosity(source: RecordSource, *, species: str | None = None) -> pd.DataFrame:
    """The observed and the expected heterozygosity of each trait, at each recorded moment.

    Args:
        source: A model, a DataCollector, a run from `ad.load`, or a table of individuals.
        species: In a community, the name of a species. By default, all that have loci are included.

    Returns:
        A row for each trait at each moment, and in each population if there are several. It gives
        two means over the trait's loci: the `observed` share of heterozygotes, and that `expected`
        in Hardy–Weinberg proportions, 2p(1 − p). `inbreeding` is the coefficient of Wright (1951),
        F = 1 − observed/expected.

    Examples:
        A population of homozygotes alone has F = 1.

        >>> import pandas as pd
        >>> from ad_mesa import analysis
        >>> table = pd.DataFrame({"step": 0, "trait_0": [0, 0, 2, 2], "locus_0_0": [0, 0, 2, 2]})
        >>> result = analysis.heterozygosity(table)
        >>> result[["observed", "expected", "inbreeding"]].to_dict("records")
        [{'observed': 0.0, 'expected': 0.5, 'inbreeding': 1.0}]
    """
    loci = allele_frequencies(source, species=species)
    p = loci.pop("frequency")
    loci = loci.assign(observed=loci.pop("heterozygotes"), expected=2 * p * (1 - p))
    keys = [name for name in loci.columns if name not in ("locus", "observed", "expected")]
    groups = loci.groupby(keys, observed=True, sort=False, as_index=False)
    table = groups[["observed", "expected"]].mean()
    return table.assign(inbreeding=1 - table["observed"] / table["expected"])


def _isolation_in(
    one: SpeciesSource, sample: Sample, mates: Floats
) -> tuple[int, int, float, float, float]:
    """The values of `_ISOLATION_COLUMNS` for one sample."""
    from scipy.spatial import KDTree

    n = len(sample.traits)
    mothers = np.flatnonzero(~np.isnan(mates[:, 0]))
    unwrapped = circles.Unwrapper(one.species.circles)(np.vstack([sample.traits, mates[mothers]]))
    traits = unwrapped[:n]
    resolution = resolution_of(traits, one.species.gap)
    labels = niches.labels_of(sample._replace(traits=traits), resolution)
    clusters = niches.clusters_in(traits, resolution, labels)
    count = clusters.max() + 1
    if count == 1 or not len(mothers):
        share = 0.0 if len(mothers) else np.nan
        return count, len(mothers), share, share, np.nan
    phenotypes, first = np.unique(traits, axis=0, return_index=True)
    _, nearest = KDTree(phenotypes / resolution).query(unwrapped[n:] / resolution)
    of_mothers = clusters[mothers]
    of_fathers = clusters[first[nearest]]
    between = np.mean(of_mothers != of_fathers)
    expected = 1 - np.mean(np.bincount(of_fathers, minlength=count)[of_mothers]) / len(mothers)
    return count, len(mothers), between, expected, 1 - between / expected if expected else np.nan


def isolation(source: RecordSource, *, species: str | None = None) -> pd.DataFrame:
    """Measure the reproductive isolation between clusters, at each recorded moment.

    It counts each living mother's latest mating, whether or not its offspring or its father still
    lives. So selection against hybrids is not mistaken for mate choice. A father counts in the
    cluster of the living individual most like him. All populations of a species are pooled, so
    distance in a space or between patches also counts as isolation.

    Args:
        source: A model, a DataCollector, a run from `ad.load`, or a table of individuals.
        species: In a community, the name of a species. By default, all sexual ones are included.

    Returns:
        A row for each moment, with the number of `clusters` and of `matings`; the share of matings
        that were `between` clusters; the share `expected` if the same parents had paired at random;
        and `isolation`, which is 1 − between/expected. That is 1 for two species, 0 for random
        mating, and NaN for one cluster.

    Examples:
        Each individual's latest mate, whose trait is in `mate_0`, was of its own cluster.

        >>> import pandas as pd
        >>> from ad_mesa import analysis
        >>> traits = [-1.0] * 50 + [1.0] * 50
        >>> table = pd.DataFrame({"trait_0": traits, "mate_0": traits, "father_id": 0})
        >>> analysis.isolation(table)[["between", "expected", "isolation"]].to_dict("records")
        [{'between': 0.0, 'expected': 0.5, 'isolation': 1.0}]
    """
    rows = []
    found = _sexual_species(source, species, with_loci=False)
    for one in found:
        d = len(one.species.traits)
        for table in sources.tables_of(one):
            mates = table[mate_names(d)].to_numpy(float)
            for sample, moment in zip(samples_in(table, d), rows_by_moment(table), strict=True):
                measures = _isolation_in(one, sample, mates[moment])
                rows.append((*sample[:3], one.species.name, *measures))
    table = pd.DataFrame(rows, columns=[*MOMENT, "species", *_ISOLATION_COLUMNS])
    return table if found[0].species.name else table.drop(columns="species")
