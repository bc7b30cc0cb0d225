"""Equilibria, invasion fitness and its derivatives, as users ask for them."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ad_mesa.ecology import resolve
from ad_mesa.support import checks
from ad_mesa.support.types import Floats
from ad_mesa.theory.attractors.ages import AgedEquilibrium
from ad_mesa.theory.attractors.dispatch import attractor_of
from ad_mesa.theory.attractors.periodicity import check_period
from ad_mesa.theory.cautions import warn_of
from ad_mesa.theory.invasion.assumptions import broken_assumptions
from ad_mesa.theory.invasion.landscape import CORNER_RULE, checked_landscape, checked_steps
from ad_mesa.theory.residents import (
    EcologyOrCommunity,
    Residents,
    by_species,
    residents_of,
    trait_table_of,
    warn_if_flat,
)


def _is_single(given: Any, count: int) -> bool:
    return np.ndim(given) < 2 and count == 1


def _for_each(residents: Residents, traits: Any, answer: Callable[[np.ndarray, Any], Any]) -> Any:
    """`answer(rows, given)` for each species: a dictionary, if the traits were one."""
    answers = {
        name: answer(np.flatnonzero(residents.species == species), given)
        for species, (name, given) in by_species(residents.ecology, traits, "the traits").items()
    }
    return answers if isinstance(traits, Mapping) else answers[None]


def equilibrium(ecology: EcologyOrCommunity, residents: Any) -> Any:
    """The number of each resident at the ecological equilibrium: 0 for one that cannot persist.

    For a `Community` it is a dictionary, of every population and every resource. In a season, each
    is its mean over a period. It warns where there are two stable states, and refuses who
    that cycle by themselves.

    A lone resident's equilibrium is the stable one; where the only one is unstable, as after
    `time_reversed`, it is that; and where nothing regulates numbers it is K.
    """
    who, table = residents_of(ecology, residents)
    warn_if_flat(who, residents)
    check_period(who, table)
    found = attractor_of(who, table)
    if instability := found.instability():
        warnings.warn(instability, stacklevel=2)
    warn_of(broken_assumptions(found))
    resolved = who.resolved
    levels: dict[Any, Any] = dict.fromkeys(resolved.names, 0.0)
    for species, (_, given) in by_species(ecology, residents, "the traits").items():
        cells = found.mean.cells[who.species == species]
        for index, numbers in zip(resolved.species[species], cells.T, strict=False):
            levels[resolved.names[index]] = (
                float(numbers[0]) if _is_single(given, len(cells)) else numbers
            )
    if not resolved.is_community:
        return levels[None]
    for key, level in zip(resolved.resources, found.mean.resources.tolist(), strict=True):
        levels[f"resource {key}" if key in levels else key] = level
    return levels


def age_distribution(
    ecology: EcologyOrCommunity, residents: Any, *, samples: int = 201
) -> pd.DataFrame:
    """The stable age distribution of who at their equilibrium.

    Returns:
        A row for each `age` and living `morph`, with its residents and its `density`: the number of
        individuals in a unit of age. Ages run to the greatest, or to where hardly any are left.
    """
    who, table = residents_of(ecology, residents)
    warn_if_flat(who, residents)
    found = checked_landscape(who, table).attractor
    if not isinstance(found, AgedEquilibrium):
        raise ValueError("This ecology has no ages: no function reads one, and there is no max_age")
    rows = []
    for species, morph, _, *traits in who.rows(table, found.numbers, range(len(who))):
        mesh, logs = found.tables[morph].mesh, found.tables[morph].log_density[0]
        few = mesh.ages[logs < logs.max() - np.log(1e6)]
        ages = np.linspace(
            0, few.min(initial=mesh.edges[-1]), checks.count("samples", samples, low=2)
        )
        pairs = zip(ages, found.density(morph, ages), strict=True)
        rows += [(age, species, morph, density, *traits) for age, density in pairs]
    return who.path_table(rows).rename(columns={"time": "age", "N": "density"})


def _implied_dimension(*given: Any) -> int | None:
    """The number of traits that a table or a lone number shows, where a flat list would not."""
    shapes = [np.shape(each) for each in given]
    implied = [s[1] if len(s) == 2 else 1 for s in shapes if s[1:] or s in ((), (1,))]
    return implied[0] if implied else None


def invasion_fitness(ecology: EcologyOrCommunity, resident: Any, mutant: Any) -> Any:
    """A rare mutant's birth rate minus its death rate, among residents at their equilibrium.

    Over stages or patches it is the leading eigenvalue of the mutant's matrix, in a season the
    Floquet exponent, and with ages the root of the Euler–Lotka equation.

    Args:
        resident: One resident, or several as the rows of a table.
        mutant: One mutant, which gives a float, or several, which give an array. Mutants of more
            than one species give a dictionary of such.
    """
    resolved = resolve(ecology)
    mutants = by_species(ecology, mutant, "the mutant")
    traits = by_species(ecology, resident, "the traits")
    ecologies = {each: resolved.ecology_of(each) for each in mutants}
    dimensions = {
        species: ecologies[species].dimension
        or _implied_dimension(*(each[species][1] for each in (traits, mutants) if species in each))
        for species in mutants
    }
    residents, table = residents_of(ecology, resident, dimensions)
    tables = {
        species: trait_table_of(ecologies[species], given, dimensions[species])
        for species, (_, given) in mutants.items()
    }
    for species, each in tables.items():
        if (d := residents.dimensions.get(species, each.shape[1])) != each.shape[1]:
            raise ValueError(
                f"The resident has {d} traits and the mutant {each.shape[1]}. Write several "
                "residents with one trait each as rows: [[-0.4], [0.4]]"
            )
    found = checked_landscape(residents, table).attractor
    answers = {}
    for species, (name, given) in mutants.items():
        own = tables[species]
        check_period(Residents(ecology, [species] * len(own), {species: own.shape[1]}, {}), own)
        fitness = found.growth(species, own)
        answers[name] = float(fitness[0]) if _is_single(given, len(fitness)) else fitness
    return answers if len(answers) > 1 else answers.popitem()[1]


def selection_gradient(ecology: EcologyOrCommunity, traits: Any) -> Any:
    """∂fitness/∂mutant at a resident, or at several that live together; shaped as `traits`.

    Where fitness has a corner, it warns with both slopes, and gives max(slope above, 0) +
    min(slope below, 0): the net pull of those mutants that can invade.
    """
    landscape = checked_landscape(*residents_of(ecology, traits))
    residents = landscape.residents
    warn_if_flat(residents, traits)
    gradient = landscape.gradient(checked_steps(landscape, CORNER_RULE))

    def shaped(rows: np.ndarray, given: Any) -> Any:
        return gradient[rows][residents.trait_mask[rows]].reshape(np.shape(given))[()]

    return _for_each(residents, traits, shaped)


def hessian(ecology: EcologyOrCommunity, traits: Any) -> Any:
    """∂²fitness/∂mutant², (d, d); or (k, d, d) for several residents; by population if they are.

    At a singular point, a positive eigenvalue means that selection is disruptive.
    """
    landscape = checked_landscape(*residents_of(ecology, traits))
    steps = checked_steps(landscape, "It has no second derivative there, so that is NaN.")

    def matrices(rows: np.ndarray, given: Any) -> Floats:
        found = np.array([landscape.hessian(steps, row) for row in rows])
        return found[0] if _is_single(given, len(rows)) else found

    return _for_each(landscape.residents, traits, matrices)


def jacobian(ecology: EcologyOrCommunity, traits: Any) -> Floats:
    """∂gradient_i/∂resident_j, with all the residents' traits end to end, in the order given.

    At a singular point, eigenvalues with negative real parts mean that evolution converges on it,
    if all traits evolve equally fast.
    """
    landscape = checked_landscape(*residents_of(ecology, traits))
    return landscape.jacobian(checked_steps(landscape, CORNER_RULE), landscape.residents.trait_mask)
