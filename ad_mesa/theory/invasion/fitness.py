"""The public functions for equilibria, invasion fitness and the derivatives of fitness."""

from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias, TypeVar, overload

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ad_mesa.ecology import Community, Ecology, resolve
from ad_mesa.support import checks
from ad_mesa.support.types import Floats, Integers
from ad_mesa.theory.arguments import TraitsLike, by_species, residents_of, trait_table_of
from ad_mesa.theory.attractors import Stability, attractor_of, check_period
from ad_mesa.theory.cautions import warn_of, warn_user
from ad_mesa.theory.invasion.assumptions import broken_assumptions
from ad_mesa.theory.invasion.landscape import checked_landscape
from ad_mesa.theory.residents import AnyEcology, PathRow, Residents

_Table: TypeAlias = Sequence[Sequence[float]]
_Values: TypeAlias = float | Floats  # a number for one phenotype, and an array for several
_Answer = TypeVar("_Answer")


def _is_single(given: ArrayLike, count: int) -> bool:
    return np.ndim(given) < 2 and count == 1


def _warn_if_flat(ecology: AnyEcology, traits: TraitsLike) -> None:
    """Warn of a flat list that could mean either one resident or several."""
    for species, (_, given) in by_species(ecology, traits).items():
        is_open = resolve(ecology).ecology_of(species).dimension is None
        if is_open and np.ndim(given) == 1 and (size := np.size(given)) > 1:
            warn_user(
                f"A flat list is taken as one resident with {size} traits. Write [[a, b]] for "
                "that, or [[a], [b]] for residents with one trait each that live together"
            )


def _for_each_species(
    residents: Residents, traits: TraitsLike, answer: Callable[[Integers, ArrayLike], _Answer]
) -> _Answer | dict[str, _Answer]:
    """Call `answer(rows, given)` for each species. Return a dictionary if the traits were one."""
    answers = {
        str(name): answer(np.flatnonzero(residents.species == species), given)
        for species, (name, given) in by_species(residents.ecology, traits).items()
    }
    return answers if isinstance(traits, Mapping) else answers.popitem()[1]


@overload
def equilibrium(ecology: Ecology, residents: float) -> float: ...
@overload
def equilibrium(ecology: Ecology, residents: _Table) -> Floats: ...
@overload
def equilibrium(ecology: Ecology, residents: ArrayLike) -> _Values: ...
@overload
def equilibrium(ecology: Community, residents: TraitsLike) -> dict[str, _Values]: ...
def equilibrium(ecology: AnyEcology, residents: TraitsLike) -> _Values | dict[str, _Values]:
    """The number of each resident at the ecological equilibrium; 0 for one that cannot persist.

    A lone resident's equilibrium is the stable one. If its only equilibrium is unstable, as after
    `time_reversed`, it is that one; and if nothing regulates its numbers, it is the capacity. The
    function warns if there are two stable states, and refuses residents that cycle by themselves.

    Args:
        ecology: An `Ecology` or a `Community`.
        residents: One resident's traits, or several residents as the rows of a table. For a
            community, a dictionary of such by population.

    Returns:
        A number for one resident, and an array for several. For a `Community`, a dictionary with
        every population and every resource. In a season, each value is a mean over one period.

    Examples:
        >>> from ad_mesa import Ecology, GaussianCapacity, GaussianKernel, theory
        >>> ecology = Ecology(GaussianKernel(0.5), GaussianCapacity(1000, 1.0))
        >>> theory.equilibrium(ecology, 0.0)
        1000.0
        >>> theory.equilibrium(ecology, [[-0.5], [0.5]]).round().tolist()
        [777.0, 777.0]
    """
    who, traits = residents_of(ecology, residents)
    _warn_if_flat(ecology, residents)
    check_period(who, traits)
    attractor = attractor_of(who, traits)
    if attractor.numbers.any() and attractor.stability() is Stability.UNSTABLE:
        warn_user("This equilibrium is unstable: numbers move away from it")
    warn_user(attractor.caveat())
    warn_of(broken_assumptions(attractor))
    resolved = who.resolved
    levels: dict[str, _Values] = dict.fromkeys(resolved.names, 0.0)
    for species, (_, given) in by_species(ecology, residents).items():
        abundances = attractor.mean.abundances[who.species == species]
        is_single = _is_single(given, len(abundances))
        for population, numbers in zip(resolved.species[species], abundances.T, strict=False):
            levels[resolved.names[population]] = float(numbers[0]) if is_single else numbers
    if not resolved.is_community:
        return levels.popitem()[1]
    for key, level in zip(resolved.resources, attractor.mean.resources.tolist(), strict=True):
        levels[f"resource {key}" if key in levels else key] = level
    return levels


def age_distribution(
    ecology: AnyEcology, residents: TraitsLike, *, samples: int = 201
) -> pd.DataFrame:
    """The stable age distribution of residents at their equilibrium.

    Args:
        ecology: An `Ecology` or a `Community` that has a `max_age`, or a function that reads `age`.
        residents: One resident's traits, or several residents as the rows of a table. For a
            community, a dictionary of such by population.
        samples: The number of evenly spaced ages to report.

    Returns:
        A row for each `age` and living `morph`, with its traits and its `density`: the number of
        individuals per unit of age. Ages run to `max_age`, or to where hardly any are left.

    Examples:
        With births at the rate 1, each individual dies at about that rate, so the density falls by
        a factor of e in each unit of age.

        >>> from ad_mesa import Ecology, GaussianKernel, theory
        >>> ecology = Ecology(GaussianKernel(0.5), 1000, max_age=10)
        >>> theory.age_distribution(ecology, 0.0, samples=11)["density"].round().tolist()[:3]
        [1000.0, 368.0, 135.0]
    """
    who, traits = residents_of(ecology, residents)
    _warn_if_flat(ecology, residents)
    attractor = checked_landscape(who, traits).attractor
    count = checks.count("samples", samples, low=2)
    rows: list[PathRow] = []
    for _, species, morph, _, *x in who.rows(0, traits, attractor.numbers, np.arange(len(who))):
        pairs = zip(*attractor.age_distribution(int(morph), count), strict=True)
        rows += [(age, species, morph, density, *x) for age, density in pairs]
    return who.path_table(rows).rename(columns={"time": "age", "N": "density"})


def _implied_dimension(given: list[ArrayLike]) -> int | None:
    """The number of traits that a table or a lone number shows. A flat list shows none."""
    shapes = map(np.shape, given)
    implied = [s[1] if len(s) == 2 else 1 for s in shapes if s[1:] or s in ((), (1,))]
    return implied[0] if implied else None


@overload
def invasion_fitness(ecology: AnyEcology, resident: TraitsLike, mutant: float) -> float: ...
@overload
def invasion_fitness(ecology: AnyEcology, resident: TraitsLike, mutant: _Table) -> Floats: ...
@overload
def invasion_fitness(ecology: AnyEcology, resident: TraitsLike, mutant: ArrayLike) -> _Values: ...
@overload
def invasion_fitness(
    ecology: Community, resident: TraitsLike, mutant: Mapping[str, ArrayLike]
) -> _Values | dict[str, _Values]: ...
def invasion_fitness(
    ecology: AnyEcology, resident: TraitsLike, mutant: TraitsLike
) -> _Values | dict[str, _Values]:
    """A rare mutant's birth rate minus its death rate, among residents at their equilibrium.

    Over stages or patches it is the leading eigenvalue of the mutant's projection matrix. In a
    season it is the Floquet exponent, and with ages the root of the Euler–Lotka equation.

    Args:
        ecology: An `Ecology` or a `Community`.
        resident: One resident's traits, or several residents as the rows of a table. For a
            community, a dictionary of such by population.
        mutant: The mutants, in the same form.

    Returns:
        A number for one mutant, and an array for several. Mutants of more than one species give a
        dictionary of such.

    Examples:
        A mutant invades if it is nearer to the optimum than the resident is.

        >>> from ad_mesa import Ecology, GaussianCapacity, GaussianKernel, theory
        >>> ecology = Ecology(GaussianKernel(0.5), GaussianCapacity(1000, 1.0))
        >>> theory.invasion_fitness(ecology, 0.5, [[0.4], [0.6]]).round(3).tolist()
        [0.063, -0.036]
    """
    resolved = resolve(ecology)
    mutants = by_species(ecology, mutant, "the mutant")
    arguments = by_species(ecology, resident), mutants
    dimensions = {}
    for species in mutants:
        values = [each[species][1] for each in arguments if species in each]
        dimensions[species] = resolved.ecology_of(species).dimension or _implied_dimension(values)
    residents, traits = residents_of(ecology, resident, dimensions)
    tables = {}
    for species, (_, given) in mutants.items():
        table = trait_table_of(resolved.ecology_of(species), given, dimensions[species])
        if (d := residents.dimensions.get(species, table.shape[1])) != table.shape[1]:
            raise ValueError(
                f"The resident has {d} traits and the mutant {table.shape[1]}. Write several "
                "residents with one trait each as rows: [[-0.4], [0.4]]"
            )
        tables[species] = table
    attractor = checked_landscape(residents, traits).attractor
    answers: dict[str, _Values] = {}
    for species, (name, given) in mutants.items():
        own = tables[species]
        check_period(Residents(ecology, [species] * len(own), {species: own.shape[1]}, {}), own)
        fitness = attractor.growth(species, own)
        answers[str(name)] = float(fitness[0]) if _is_single(given, len(fitness)) else fitness
    return answers if len(answers) > 1 else answers.popitem()[1]


@overload
def selection_gradient(ecology: AnyEcology, traits: float) -> float: ...
@overload
def selection_gradient(ecology: AnyEcology, traits: ArrayLike) -> Floats: ...
@overload
def selection_gradient(
    ecology: AnyEcology, traits: Mapping[str, ArrayLike]
) -> dict[str, Floats]: ...
def selection_gradient(ecology: AnyEcology, traits: TraitsLike) -> _Values | dict[str, Floats]:
    """The slope of invasion fitness in the mutant's traits, at each resident's own traits.

    Where fitness has a corner, the function warns with both slopes. It then gives max(slope above,
    0) + min(slope below, 0), which is the net pull of those mutants that can invade.

    Args:
        ecology: An `Ecology` or a `Community`.
        traits: One resident's traits, or several residents that live together as the rows of a
            table. For a community, a dictionary of such by population.

    Returns:
        The gradient, in the same shape as `traits`.

    Examples:
        >>> from ad_mesa import Ecology, GaussianCapacity, GaussianKernel, theory
        >>> ecology = Ecology(GaussianKernel(0.5), GaussianCapacity(1000, 1.0))
        >>> float(round(theory.selection_gradient(ecology, 0.4), 6))
        -0.4
    """
    landscape = checked_landscape(*residents_of(ecology, traits))
    _warn_if_flat(ecology, traits)
    warn_user(landscape.corner_note())
    gradient = landscape.gradient(landscape.steps)

    def shaped(rows: Integers, given: ArrayLike) -> Floats:
        return gradient[rows][landscape.residents.trait_mask[rows]].reshape(np.shape(given))[()]

    return _for_each_species(landscape.residents, traits, shaped)


@overload
def hessian(ecology: AnyEcology, traits: ArrayLike) -> Floats: ...
@overload
def hessian(ecology: AnyEcology, traits: Mapping[str, ArrayLike]) -> dict[str, Floats]: ...
def hessian(ecology: AnyEcology, traits: TraitsLike) -> Floats | dict[str, Floats]:
    """The second derivatives of invasion fitness in the mutant's traits, at each resident.

    At a singular point, a positive eigenvalue means that selection is disruptive.

    Args:
        ecology: An `Ecology` or a `Community`.
        traits: One resident's traits, or several residents that live together as the rows of a
            table. For a community, a dictionary of such by population.

    Returns:
        A (d, d) matrix for one resident, or (k, d, d) for several; for a dictionary, one of such.

    Examples:
        Here the curvature is 1/0.5² − 1/1², so selection is disruptive.

        >>> from ad_mesa import Ecology, GaussianCapacity, GaussianKernel, theory
        >>> ecology = Ecology(GaussianKernel(0.5), GaussianCapacity(1000, 1.0))
        >>> theory.hessian(ecology, 0.0).round(4).tolist()
        [[3.0]]
    """
    landscape = checked_landscape(*residents_of(ecology, traits))
    warn_user(landscape.corner_note("It has no second derivative there, so that is NaN."))

    def matrices(rows: Integers, given: ArrayLike) -> Floats:
        found = np.array([landscape.hessian(row) for row in rows])
        return found[0] if _is_single(given, len(rows)) else found

    return _for_each_species(landscape.residents, traits, matrices)


def jacobian(ecology: AnyEcology, traits: TraitsLike) -> Floats:
    """The derivatives of the selection gradient in the residents' traits.

    At a singular point, eigenvalues with negative real parts mean that evolution converges on it,
    if all traits evolve equally fast.

    Args:
        ecology: An `Ecology` or a `Community`.
        traits: One resident's traits, or several residents that live together as the rows of a
            table. For a community, a dictionary of such by population.

    Returns:
        The matrix ∂gradient_i/∂trait_j, with all residents' traits end to end in the order given.

    Examples:
        >>> from ad_mesa import Ecology, GaussianCapacity, GaussianKernel, theory
        >>> ecology = Ecology(GaussianKernel(0.5), GaussianCapacity(1000, 1.0))
        >>> theory.jacobian(ecology, 0.0).round(4).tolist()
        [[-1.0]]
    """
    landscape = checked_landscape(*residents_of(ecology, traits))
    warn_user(landscape.corner_note())
    return landscape.jacobian(landscape.residents.trait_mask)
