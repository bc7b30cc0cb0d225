"""A few numbers that reveal a changed ecology.

Saved runs hold these numbers, so neither their values nor their order may change.
"""

import contextlib

import numpy as np

from ad_mesa.ecology import TIME, ResolvedModel, capacity_at, probes, rates, step_sds, value_of
from ad_mesa.ecology.functions.individual_state import state_read_by
from ad_mesa.ecology.functions.trait_functions import reads_of
from ad_mesa.ecology.rates import MutantEnvironment, Phenotypes
from ad_mesa.ecology.resolution import BIRTH, MORTALITY, TRANSITION
from ad_mesa.support.types import Floats

_BASIC_RATES = (BIRTH, MORTALITY, TRANSITION)  # which `MutantEnvironment` can evaluate


def fingerprint_of(resolved: ResolvedModel, populations: list[Floats]) -> list[float]:
    """Each population's size, mutation and rates at a few traits, given its individuals' traits."""
    residents = []
    numbers: list[float] = []
    for member, own in zip(resolved.members, populations, strict=True):
        kin = np.vstack([populations[k] for k in resolved.species[member.species]])
        points = probes(member.ecology, kin) if len(kin) else kin
        residents.append(Phenotypes(points, np.full(len(points), len(own) / 4)))
        if len(kin):
            chance = value_of(member.ecology.mutation.probability, points[0])
            numbers += [len(own), float(chance), *points[2:, 0]]
    with contextlib.suppress(Exception), np.errstate(all="ignore"):  # the run reports any fault
        has_basic_events = all(rate.kind in _BASIC_RATES for rate in resolved.rates)
        if resolved.state_layout.extra or not has_basic_events:
            numbers += _of_each_function(resolved, [each.traits for each in residents])
        elif not resolved.is_plain or resolved.resources or resolved.sums:
            numbers += _with_environment(resolved, residents)
        elif numbers:
            environment = MutantEnvironment(resolved, residents, {})
            numbers += list(np.ravel(environment.rates(0, residents[0].traits)))
        numbers += _of_sex(resolved, residents)
    return np.nan_to_num(numbers).tolist()


def _sample_states(resolved: ResolvedModel, traits: Floats) -> Floats:
    """Individual states with these traits, and with arbitrary but fixed ages and positions."""
    extras = np.linspace(0.1, 0.9, len(traits))[:, None] * np.ones(resolved.state_layout.extra)
    return np.hstack([traits, extras])


def _of_sex(resolved: ResolvedModel, residents: list[Phenotypes]) -> list[float]:
    numbers: list[float] = []
    for population, member in enumerate(resolved.members):
        points = residents[population].traits
        if member.sex:
            numbers += [*np.ravel(member.sex.mutation_rate)]
            numbers += [*step_sds(member.ecology.mutation, points)]
        if preference := resolved.preference_of(population):
            states = _sample_states(resolved, points)
            numbers += [*np.ravel(preference(states[:, None], states[None]))]
    return numbers


def _of_each_function(resolved: ResolvedModel, traits: list[Floats]) -> list[float]:
    """Each function alone, at sample ages and positions, and with 1.3 for all else it reads."""
    numbers: list[float] = []
    states = [_sample_states(resolved, each) for each in traits]
    vectors = states if resolved.state_layout.in_kernels else traits
    for population, member in enumerate(resolved.members):
        ecology = member.ecology
        numbers.append(ecology.max_age or 0.0)
        if space := ecology.space:
            numbers += [*space.size, space.interaction or 0, space.dispersal, space.move]
        for function in (ecology.capacity, *(rate.function for rate in member.rates)):
            points = states[population] if state_read_by(function) else traits[population]
            numbers += list(value_of(function, points, **dict.fromkeys(reads_of(function), 1.3)))
        kernels = [(population, k) for k in (ecology.competition, ecology.birth_kernel) if k]
        for key in resolved.kernel_sums:
            if any(key in rate.keys for rate in member.rates):
                kernels += rates.kernel_terms(resolved, key, population).items()
        for source, kernel in kernels:
            numbers += list(np.ravel(kernel(vectors[source][:, None], vectors[population][None])))
    return numbers


def _with_environment(resolved: ResolvedModel, residents: list[Phenotypes]) -> list[float]:
    """The environment's values, and the rates and resource derivatives in a shifted one."""
    initial = {key: each.declaration.initial for key, each in resolved.resources.items()}
    values = {TIME: 0.37, **initial, **rates.sum_values(resolved, list(enumerate(residents)))}
    numbers = list(values.values())
    values.update({key: 0.83 * level + 0.11 for key, level in initial.items()})
    numbers += rates.resource_rates(resolved, values).tolist()
    environment = MutantEnvironment(resolved, residents, values)
    for population, (points, _) in enumerate(residents):
        if len(points):
            own = np.array(environment.rates(population, points))
            # In stored fingerprints, a NaN capacity spoils birth and death even with no kernel.
            own[:2, np.isnan(capacity_at(resolved.members[population].ecology, points))] = np.nan
            numbers += own.ravel().tolist()
    return numbers
