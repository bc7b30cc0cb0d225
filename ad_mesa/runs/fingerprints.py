"""A few numbers that a changed ecology would change. Saved runs hold them, so they must stay."""

import contextlib

import numpy as np

from ad_mesa.ecology import (
    Phenotypes,
    ResolvedModel,
    Surroundings,
    probes,
    rates_among,
    step_sds,
    value_of,
)
from ad_mesa.ecology.functions.individual_state import senses_of
from ad_mesa.support.types import Floats


def fingerprint_of(resolved: ResolvedModel, populations: list[Floats]) -> list[float]:
    """For each population's traits: its size, its mutation, and its rates at a few traits."""
    residents = []
    numbers: list[float] = []
    for member, own in zip(resolved.members, populations, strict=True):
        kin = np.vstack(
            [populations[population_index] for population_index in resolved.species[member.species]]
        )
        points = probes(member.ecology, kin) if len(kin) else kin
        residents.append(Phenotypes(points, np.full(len(points), len(own) / 4)))
        if len(kin):
            chance = value_of(member.ecology.mutation.probability, points[0])
            numbers += [len(own), float(chance), *points[2:, 0]]
    with contextlib.suppress(Exception), np.errstate(all="ignore"):  # the run will say why
        if resolved.body.extra:
            numbers += _with_bodies(resolved, residents)
        elif not resolved.is_plain or resolved.resources or resolved.sums:
            numbers += _with_environment(resolved, residents)
        elif numbers:
            numbers += list(
                np.ravel(
                    rates_among(resolved.members[0].ecology, *residents[0], residents[0].traits)
                )
            )
        numbers += _of_sex(resolved, residents)
    return np.nan_to_num(numbers).tolist()


def _made_up_bodies(resolved: ResolvedModel, traits: Floats) -> Floats:
    extras = np.linspace(0.1, 0.9, len(traits))[:, None] * np.ones(resolved.body.extra)
    return np.hstack([traits, extras])


def _of_sex(resolved: ResolvedModel, residents: list[Phenotypes]) -> list[float]:
    numbers: list[float] = []
    for population_index, (member, (points, _)) in enumerate(
        zip(resolved.members, residents, strict=True)
    ):
        if member.sex:
            numbers += [*np.ravel(member.sex.mutation_rate)]
            numbers += [*step_sds(member.ecology.mutation, points)]
        if preference := resolved.preference_of(population_index):
            bodies = _made_up_bodies(resolved, points)
            numbers += [*np.ravel(preference(bodies[:, None], bodies[None]))]
    return numbers


def _with_bodies(resolved: ResolvedModel, residents: list[Phenotypes]) -> list[float]:
    """Each function alone, at made-up ages and positions, and with 1.3 for all else it reads."""
    numbers: list[float] = []
    bodies = [_made_up_bodies(resolved, traits) for traits, _ in residents]
    for population_index, (member, (points, _)) in enumerate(
        zip(resolved.members, residents, strict=True)
    ):
        ecology = member.ecology
        space = ecology.space
        numbers.append(ecology.max_age or 0.0)
        numbers += (
            [*space.size, space.interaction or 0, space.dispersal, space.move] if space else []
        )
        for function in (ecology.capacity, *(rate.function for rate in member.rates)):
            named = dict.fromkeys(getattr(function, "reads", ()), 1.3)
            numbers += list(
                value_of(
                    function, bodies[population_index] if senses_of(function) else points, **named
                )
            )
        pairs = [
            (kernel, population_index)
            for kernel in (ecology.competition, ecology.birth_kernel)
            if kernel
        ]
        pairs += [
            (resolved.kernel_of(key, k, population_index), k)
            for key, each in resolved.kernel_sums.items()
            for k in each.over
            if key in {k for rate in member.rates for k in rate.keys}
        ]
        vectors = bodies if resolved.body.in_kernels else [each.traits for each in residents]
        for kernel, over in pairs:
            numbers += list(
                np.ravel(kernel(vectors[over][:, None], vectors[population_index][None]))
            )
    return numbers


def _with_environment(resolved: ResolvedModel, residents: list[Phenotypes]) -> list[float]:
    environment = {
        "t": 0.37,
        **{key: each.described.initial for key, each in resolved.resources.items()},
    }
    for key, total in resolved.sums.items():
        weights = (
            residents[k].numbers @ value_of(resolved.weight_of(key, k), residents[k].traits)
            for k in total.over
        )
        environment[key] = float(sum(weights))
    numbers = list(environment.values())
    environment.update({key: 0.83 * environment[key] + 0.11 for key in resolved.resources})
    for resource, keys in resolved.resources.values():
        named = dict(zip(resource.rate.reads, map(environment.get, keys), strict=True))
        numbers.append(float(resource.rate(**named)))
    surroundings = Surroundings(resolved, residents, environment)
    for population_index, (points, _) in enumerate(residents):
        numbers += (
            surroundings.rates(population_index, points).ravel().tolist() if len(points) else []
        )
    return numbers
