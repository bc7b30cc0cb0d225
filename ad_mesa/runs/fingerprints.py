"""A few numbers that a changed ecology would change. Saved runs hold them, so they must stay."""

import contextlib

import numpy as np

from ad_mesa.checks import Floats
from ad_mesa.ecology import Residents, Surroundings, Web, probes, rates_among, value_of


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
        if not web.is_plain or web.resources or web.sums:
            numbers += _with_environment(web, residents)
        elif numbers:
            numbers += list(
                np.ravel(rates_among(web.members[0].ecology, *residents[0], residents[0].traits))
            )
    return np.nan_to_num(numbers).tolist()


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
