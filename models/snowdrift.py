"""The continuous snowdrift game."""

from typing import Annotated, Unpack

import numpy as np

import ad_mesa as ad
from ad_mesa import Parameter


class Snowdrift(ad.EvolutionModel):
    """A population of middling investors splits into cooperators and defectors.

    Question: can cooperators and defectors arise from one ancestor?
    Source: Doebeli, Hauert and Killingback 2004. The payoff is B(x + y) − C(x), with
    B(z) = b2·z² + b1·z and C(x) = c2·x² + c1·x; births are in proportion to baseline + payoff.
    Known result: the defaults branch at 0.6. (b2, b1, c2, c1) = (−1.5, 7, −1, 4.6) is stable
    there, and (−0.5, 3.4, −1.5, 4) repels from it.

    Examples:
        >>> import ad_mesa as ad
        >>> ecology = ad.models.Snowdrift().ecology
        >>> points = ad.theory.singular_points(ecology)
        >>> points.query("kind == 'branching'")["trait_0"].round(2).tolist()
        [0.6]
    """

    rank = "growth"
    events_per_step = 50_000
    default_events = 15_000_000
    trait_range = (0, 1)

    def __init__(
        self,
        b2: Annotated[float, Parameter("b2", -2, 0, "How the benefit levels off")] = -1.4,
        b1: Annotated[float, Parameter("b1", 3, 8, "The benefit of the first investment")] = 6.0,
        c2: Annotated[float, Parameter("c2", -2, 0, "How the cost levels off")] = -1.6,
        c1: Annotated[float, Parameter("c1", 3, 6, "The cost of the first investment")] = 4.56,
        k0: Annotated[
            float, Parameter("Capacity", 50, 2000, "Scales the population", limit=1e7)
        ] = 400.0,
        mutation_width: Annotated[
            float, Parameter("Mutation width", 0.002, 0.05, "Offspring differ by up to half this")
        ] = 0.02,
        start: Annotated[float, Parameter("Start", 0, 1, "The founders' investment")] = 0.2,
        **kwargs: Unpack[ad.EvolutionModel.Options],
    ):
        def payoff(partner: np.ndarray, own: np.ndarray) -> np.ndarray:
            return b2 * (partner + own) ** 2 + b1 * (partner + own) - c2 * own**2 - c1 * own

        grid = np.linspace(0, 1, 101)
        payoffs = payoff(grid[:, None], grid)
        baseline = 1 - payoffs.min()  # keeps every birth rate positive
        ecology = ad.Ecology(
            competition=ad.Kernel(lambda competitor, focal: 1.0, bound=1),
            birth_kernel=ad.Kernel(
                lambda partner, focal: baseline + payoff(partner[0], focal[0]),
                bound=1.01 * (baseline + payoffs.max()),
            ),
            birth=0,
            capacity=k0,
            exponent=2,  # so that deaths outgrow births, and N is regulated
            mutation=ad.UniformMutation(width=mutation_width),
            bounds=[(0, 1)],
        )
        super().__init__(ecology, np.full(max(2, round(k0)), start), **kwargs)
