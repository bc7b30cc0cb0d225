"""Where residents break the theory's assumptions: large populations, and selection by rates."""

import contextlib
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from ad_mesa.support.types import Floats
from ad_mesa.theory.attractors import SMALL_POPULATION, Attractor, attractor_of
from ad_mesa.theory.cautions import Caution, Topic, caution_on, one_of_each_topic
from ad_mesa.theory.region import Region, viewing_box
from ad_mesa.theory.residents import Residents, Waypoint, listed

_TRIED = 17  # the number of values at which a trait's effects on mutation and fitness are compared
_ROUNDING = 1e-11  # the rounding error in fitness, as a share of birth plus death
SPREAD = (0.5, 0.25, 0.75, 0.125, 0.375, 0.625, 0.875, 0.0, 1.0)  # sample points across a region


def broken_assumptions(attractor: Attractor) -> list[Caution]:
    """A caution for each assumption that fails on this attractor."""
    return [*_small_population(attractor), *_mutator_trait(attractor)]


def broken_at_each(samples: Iterable[tuple[Residents, Floats]]) -> Iterator[list[Caution]]:
    """The broken assumptions of each sample of residents, skipping those that are not viable."""
    for residents, traits in samples:
        cautions = None
        with contextlib.suppress(ArithmeticError, ValueError), np.errstate(all="ignore"):
            attractor = attractor_of(residents, traits)
            cautions = broken_assumptions(attractor) if attractor.numbers.any() else None
        if cautions is not None:
            yield cautions


def broken_throughout(samples: Iterable[tuple[Residents, Floats]]) -> list[Caution]:
    """The cautions that hold for every viable sample. Near extinction, N is small in any model."""
    each = broken_at_each(samples)
    common = next(each, [])
    while common and (cautions := next(each, None)) is not None:
        topics = {caution.topic for caution in cautions}
        common = [caution for caution in common if caution.topic in topics]
    return common


def broken_on_the_way(start: Attractor, path: Sequence[Waypoint]) -> list[Caution]:
    """The cautions that a path adds to those of its start: at its end, and where N is lowest.

    A species that dies out on the way is not counted, since the path itself shows that.
    """
    if not path:
        return []
    survivors = set(path[-1].residents.species.tolist())

    def least_number(visit: Waypoint) -> float:
        return min(visit.numbers[visit.residents.species == each].sum() for each in survivors)

    known = {caution.topic for caution in broken_assumptions(start)}
    fewest = min(path, key=least_number)
    visits = [path[-1], fewest] if least_number(fewest) < SMALL_POPULATION else [path[-1]]
    cautions = broken_at_each((each.residents, each.traits) for each in visits)
    return one_of_each_topic(k for each in cautions for k in each if k.topic not in known)


def across(region: Region) -> Iterator[tuple[Residents, Floats]]:
    """Samples of residents along the diagonal of a region, starting with its centre."""
    for share in SPREAD:
        yield region.residents, region.traits_at(region.box[0] + share * region.width)


def _small_population(attractor: Attractor) -> list[Caution]:
    """A caution on the first small group, if there is one."""
    residents = attractor.residents
    for populations, size in attractor.small_groups():
        names = [repr(residents.resolved.names[each]) for each in populations]
        names = [*names[:3], "others"] if len(names) > 4 else names
        who = listed(names) if residents.resolved.is_community else "the population"
        hold = "hold" if names[1:] else "holds"
        place = residents.in_words(attractor.traits)
        return [caution_on(Topic.SMALL_POPULATION, place=place, who=who, hold=hold, size=size)]
    return []


def _mutator_trait(attractor: Attractor) -> list[Caution]:
    """A caution on the first trait that changes only the mutation, if there is one."""
    residents = attractor.residents
    if not residents.has_evolving_mutation:
        return []
    evolving = residents.evolving(attractor.traits) & (attractor.numbers > 0)[:, None]
    for row, trait in np.argwhere(evolving).tolist():
        if _only_mutation_reads(attractor, row, trait):
            place = residents.in_words(attractor.traits)
            return [caution_on(Topic.MUTATOR_TRAIT, place=place, trait=residents.label(row, trait))]
    return []


def _only_mutation_reads(attractor: Attractor, row: int, trait: int) -> bool:
    """Whether the mutation varies along one trait of a resident, while fitness stays the same."""
    alone = attractor.residents.subset([row])
    species = int(alone.species[0])
    d = alone.dimension_of(0)
    resident = attractor.traits[[row]]
    low, high = viewing_box(alone.resolved.ecology_of(species), resident[:, :d], None)[:, trait]
    shares = np.concatenate([np.linspace(0, 1, _TRIED), np.geomspace(1e-4, 0.03, 4)])
    own = alone.variation(resident)
    varies = False
    for value in resident[0, trait] + np.outer(shares[1:], [low, high] - resident[0, trait]).flat:
        mutant = resident.copy()
        mutant[0, trait] = value
        # Where the user's functions fail, nothing can live.
        with contextlib.suppress(ArithmeticError, ValueError), np.errstate(all="ignore"):
            fitness = attractor.growth(species, np.vstack([resident, mutant])[:, :d])
            if np.ptp(fitness) > _ROUNDING * attractor.rate_scale():
                return False
            varies |= bool((abs(alone.variation(mutant) - own) > 0).any())
    return varies
