"""Sympatric speciation by assortative mating."""

import math
from collections.abc import Callable
from typing import Annotated, Unpack

import numpy as np

import ad_mesa as ad
from ad_mesa import Parameter


def choice(mother: np.ndarray, father: np.ndarray) -> float:
    """A mother with choosiness m > 0 prefers fathers of her size. With m < 0 she avoids them."""
    m = mother[1]
    offset = father[0] - mother[0]
    if m > 0:
        return math.exp(-((20 * m**2 * offset) ** 2) / 2)
    if m < 0:
        return 1 - math.exp(-((m**2 * offset) ** 2) / 2)
    return 1.0


def competitors(
    sigma_alpha: float, k0: float, loci: int, preference: Callable | None
) -> ad.Ecology:
    """Individuals compete by size alone, so choosiness is selected only through mate choice."""
    return ad.Ecology(
        competition=lambda other, x: math.exp(-((other[0] - x[0]) ** 2) / (2 * sigma_alpha**2)),
        capacity=lambda x: k0 * math.exp(-(x[0] ** 2) / 2),
        traits=[ad.Trait("size", bounds=(-0.5, 0.5)), ad.Trait("choosiness", bounds=(-1, 1))],
        reproduction=ad.Sexual(loci, mutation_rate=0.001, preference=preference),
    )


class Speciation(ad.EvolutionModel):
    """Random mating prevents the split that competition favours. Evolving choosiness allows it.

    The two populations never meet: in one of them, choosiness has no effect.

    Question: does branching survive sex?
    Source: after Dieckmann and Doebeli 1999.
    Known result: under random mating the variance in size stays near 0.03. Where choosiness counts,
    it rises to about 0.75, and two species form with a variance of about 0.2. The wait for
    them varies widely.

    Examples:
        >>> import ad_mesa as ad
        >>> model = ad.models.Speciation(k0=100, loci=5, rng=1)
        >>> model.scheduler["choosy"].genotypes.shape  # five loci for each of two traits
        (100, 10, 2)
    """

    time_per_step = 1.0
    default_until = 300.0

    def __init__(
        self,
        sigma_alpha: Annotated[
            float, Parameter("Competition width", 0.2, 1.5, "How alike two must be to compete")
        ] = 0.4,
        k0: Annotated[
            float, Parameter("Capacity", 100, 5000, "For the best size", limit=5e5)
        ] = 500.0,
        loci: Annotated[int, Parameter("Loci", 1, 20, "For each trait")] = 5,
        **kwargs: Unpack[ad.EvolutionModel.Options],
    ):
        populations = {
            "random": competitors(sigma_alpha, k0, loci, None),
            "choosy": competitors(sigma_alpha, k0, loci, choice),
        }
        founders = {name: [[0.0, 0.0]] * math.ceil(k0) for name in populations}
        super().__init__(ad.Community(populations), founders, **kwargs)
