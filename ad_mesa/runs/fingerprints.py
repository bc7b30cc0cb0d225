"""A few numbers that a changed ecology would change. Saved runs hold them, so they must stay."""

import contextlib

import numpy as np

from ad_mesa.ecology import Residents, Surroundings, Web, probes, rates_among, step_sds, value_of
from ad_mesa.ecology.functions.individual_state import senses_of
from ad_mesa.support.checks import Floats


def fingerprint_of(web: Web, populations: list[Floats]) -> list[float]:
    """For each population's traits: its size, its mutation, and its rates at a few traits."""
    residents = []
    numbers: list[float] = []
    for member, own in zip(web.members, populations, strict=True):
        kin = np.vstack([populations[home] for home in web.species[member.species]])
        points = probes(member.ecology, kin) if len(kin) else kin
        residents.append(Residents(points, np.full(len(points), len(own) / 4)))
        if len(kin):
            chance = value_of(member.ecology.mutation.probability, points[0])
            numbers += [len(own), float(chance), *points[2:, 0]]
    with contextlib.suppress(Exception), np.errstate(all="ignore"):  # the run will say why
        if web.body.extra:
            numbers += _with_bodies(web, residents)
        elif not web.is_plain or web.resources or web.sums:
            numbers += _with_environment(web, residents)
        elif numbers:
            numbers += list(
                np.ravel(rates_among(web.members[0].ecology, *residents[0], residents[0].traits))
            )
        numbers += _of_sex(web, residents)
    return np.nan_to_num(numbers).tolist()


def _made_up_bodies(web: Web, traits: Floats) -> Floats:
    extras = np.linspace(0.1, 0.9, len(traits))[:, None] * np.ones(web.body.extra)
    return np.hstack([traits, extras])


def _of_sex(web: Web, residents: list[Residents]) -> list[float]:
    numbers: list[float] = []
    for home, (member, (points, _)) in enumerate(zip(web.members, residents, strict=True)):
        if member.sex:
            numbers += [*np.ravel(member.sex.mutation_rate)]
            numbers += [*step_sds(member.ecology.mutation, points)]
        if preference := web.preference_of(home):
            bodies = _made_up_bodies(web, points)
            numbers += [*np.ravel(preference(bodies[:, None], bodies[None]))]
    return numbers


def _with_bodies(web: Web, residents: list[Residents]) -> list[float]:
    """Each function alone, at made-up ages and positions, and with 1.3 for all else it reads."""
    numbers: list[float] = []
    bodies = [_made_up_bodies(web, traits) for traits, _ in residents]
    for home, (member, (points, _)) in enumerate(zip(web.members, residents, strict=True)):
        ecology = member.ecology
        space = ecology.space
        numbers.append(ecology.max_age or 0.0)
        numbers += (
            [*space.size, space.interaction or 0, space.dispersal, space.move] if space else []
        )
        for function in (ecology.capacity, *(rate.function for rate in member.rates)):
            named = dict.fromkeys(getattr(function, "reads", ()), 1.3)
            numbers += list(
                value_of(function, bodies[home] if senses_of(function) else points, **named)
            )
        pairs = [(kernel, home) for kernel in (ecology.competition, ecology.birth_kernel) if kernel]
        pairs += [
            (web.kernel_of(key, k, home), k)
            for key, each in web.kernel_sums.items()
            for k in each.over
            if key in {k for rate in member.rates for k in rate.keys}
        ]
        vectors = bodies if web.body.in_kernels else [each.traits for each in residents]
        for kernel, over in pairs:
            numbers += list(np.ravel(kernel(vectors[over][:, None], vectors[home][None])))
    return numbers


def _with_environment(web: Web, residents: list[Residents]) -> list[float]:
    environment = {
        "t": 0.37,
        **{key: each.described.initial for key, each in web.resources.items()},
    }
    for key, total in web.sums.items():
        weights = (
            residents[k].numbers @ value_of(web.weight_of(key, k), residents[k].traits)
            for k in total.over
        )
        environment[key] = float(sum(weights))
    numbers = list(environment.values())
    environment.update({key: 0.83 * environment[key] + 0.11 for key in web.resources})
    for resource, keys in web.resources.values():
        named = dict(zip(resource.rate.reads, map(environment.get, keys), strict=True))
        numbers.append(float(resource.rate(**named)))
    surroundings = Surroundings(web, residents, environment)
    for home, (points, _) in enumerate(residents):
        numbers += surroundings.rates(home, points).ravel().tolist() if len(points) else []
    return numbers
