"""Where residents break the theory's assumptions: large populations, and selection by rates."""

import contextlib
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ad_mesa.support.types import Floats
from ad_mesa.theory.attractors.base import Attractor
from ad_mesa.theory.attractors.dispatch import attractor_of
from ad_mesa.theory.attractors.small_groups import SMALL_POPULATION
from ad_mesa.theory.cautions import Caution, Topic, one_of_each_topic
from ad_mesa.theory.region import Region, viewing_box
from ad_mesa.theory.residents import Residents, listed

_TRIED = 17  # values of a trait, at which its effects on mutation and on fitness are compared
_ROUNDING = 1e-11  # in fitness, as a share of birth plus death
SPREAD = (0.5, 0.25, 0.75, 0.125, 0.375, 0.625, 0.875, 0.0, 1.0)  # of the way across a region


class Visit(NamedTuple):
    """Residents that a path passes through, and their numbers."""

    residents: Residents
    traits: Floats
    numbers: Floats


def broken_assumptions(found: Attractor) -> list[Caution]:
    """A caution on each assumption that fails at this equilibrium."""
    return one_of_each_topic([*_small_populations(found), *_mutator_traits(found)])


def broken_at_each(samples: Iterable[tuple[Residents, Floats]]) -> Iterator[list[Caution]]:
    """The same for each set of residents, but for those that have no equilibrium."""
    for residents, traits in samples:
        cautions = None
        with contextlib.suppress(ArithmeticError, ValueError), np.errstate(all="ignore"):
            found = attractor_of(residents, traits)
            cautions = broken_assumptions(found) if found.numbers.any() else None
        if cautions is not None:
            yield cautions


def broken_throughout(samples: Iterable[tuple[Residents, Floats]]) -> list[Caution]:
    """The cautions that hold for every viable set of residents. Numbers are small at any edge."""
    each = broken_at_each(samples)
    common = next(each, [])
    while common and (cautions := next(each, None)) is not None:
        topics = {caution.topic for caution in cautions}
        common = [caution for caution in common if caution.topic in topics]
    return common


def broken_on_the_way(start: Attractor, path: Sequence[Visit]) -> list[Caution]:
    """The cautions that a path adds to those of its start: at its end, and where it is fewest.

    A species that dies out on the way is not counted, since the path itself shows that.
    """
    if not path:
        return []
    survivors = set(path[-1].residents.species.tolist())

    def least_number(visit: Visit) -> float:
        return min(visit.numbers[visit.residents.species == each].sum() for each in survivors)

    known = {caution.topic for caution in broken_assumptions(start)}
    fewest = min(path, key=least_number)
    visits = [path[-1], fewest] if least_number(fewest) < SMALL_POPULATION else [path[-1]]
    cautions = broken_at_each((each.residents, each.traits) for each in visits)
    return one_of_each_topic(k for each in cautions for k in each if k.topic not in known)


def across(region: Region) -> Iterator[tuple[Residents, Floats]]:
    """Some residents along the diagonal of a region, from its centre on."""
    for share in SPREAD:
        yield region.residents, region.traits_at(region.box[0] + share * region.width)


def _small_populations(found: Attractor) -> Iterator[Caution]:
    residents = found.residents
    for populations, size in found.small_groups():
        names = [repr(residents.resolved.names[each]) for each in populations]
        names = [*names[:3], "others"] if len(names) > 4 else names
        who = listed(names) if residents.resolved.is_community else "the population"
        yield Caution(
            Topic.SMALL_POPULATION,
            f"At {residents.in_words(found.traits)}, {who} {'hold' if names[1:] else 'holds'} in "
            f"effect only {size:.3g} individuals, and the theory is for large populations. Among "
            "so few, chance and competition between kin change the numbers, and can reverse "
            "selection. Simulate it",
        )
        return


def _mutator_traits(found: Attractor) -> Iterator[Caution]:
    residents = found.residents
    if not residents.has_evolving_mutation:
        return
    evolving = residents.evolving(found.traits) & (found.numbers > 0)[:, None]
    for row, trait in np.argwhere(evolving).tolist():
        if _only_mutation_reads(found, row, trait):
            yield Caution(
                Topic.MUTATOR_TRAIT,
                f"At {residents.in_words(found.traits)}, {residents.label(row, trait)} changes the "
                "mutation but not the fitness, so the theory takes it as neutral. Selection "
                "through mutation is left out: such a trait evolves by the success of the mutants "
                "that it causes. Simulate it",
            )
            return


def _only_mutation_reads(found: Attractor, row: int, trait: int) -> bool:
    """Whether the mutation varies along one trait of a resident, while fitness stays the same."""
    alone = found.residents.subset([row])
    species = int(alone.species[0])
    d = alone.dimension_of(0)
    resident = found.traits[[row]]
    low, high = viewing_box(alone.resolved.ecology_of(species), resident[:, :d], None)[:, trait]
    shares = np.concatenate([np.linspace(0, 1, _TRIED), np.geomspace(1e-4, 0.03, 4)])
    own = alone.variation(resident)
    varies = False
    for value in resident[0, trait] + np.outer(shares[1:], [low, high] - resident[0, trait]).flat:
        mutant = resident.copy()
        mutant[0, trait] = value
        # Where the user's functions fail, nothing can live.
        with contextlib.suppress(ArithmeticError, ValueError), np.errstate(all="ignore"):
            fitness = found.growth(species, np.vstack([resident, mutant])[:, :d])
            if np.ptp(fitness) > _ROUNDING * found.rate_scale():
                return False
            varies |= bool((abs(alone.variation(mutant) - own) > 0).any())
    return varies
