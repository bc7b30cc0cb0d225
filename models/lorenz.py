"""Evolution on the Lorenz attractor."""

from typing import Annotated, Unpack

import numpy as np

import ad_mesa as ad
from ad_mesa import Parameter

UNIT = 20  # Lorenz's variables are this many times the traits


class Lorenz(ad.EvolutionModel):
    """The butterfly effect: runs from the same founders end on different wings.

    Question: would a replay of evolution end in the same place?
    Source: Madhok's Figure 2b; Lorenz 1963.
    Known result: the gradient is the Lorenz system, whose largest Lyapunov exponent is 0.906.
    With a mutation width of 0.005 or more, the cloud spirals into a fixed point: an artefact.

    Examples:
        >>> import ad_mesa as ad
        >>> ecology = ad.models.Lorenz().ecology
        >>> ad.theory.selection_gradient(ecology, [0.1, 0.2, 0.3]).round(3).tolist()
        [1.0, 2.0, -0.4]
    """

    algorithm = "max-death"
    events_per_step = 10_000
    default_events = 10_000_000
    trait_range = ((-1.2, 1.2), (-1.5, 1.5), (0, 2.6))
    shown_traits = (0, 2)
    orbit_time = 25.0

    def __init__(
        self,
        sigma: Annotated[float, Parameter("σ", 1, 20, "How fast trait 0 follows trait 1")] = 10.0,
        rho: Annotated[float, Parameter("ρ", 1, 40, "The drive; chaos above 24.74")] = 28.0,
        beta: Annotated[float, Parameter("β", 0.5, 5, "How fast trait 2 decays")] = 8 / 3,
        k0: Annotated[float, Parameter("Capacity", 50, 500, "The population's size")] = 100.0,
        mutation_width: Annotated[
            float, Parameter("Mutation width", 0.0005, 0.01, "Offspring differ by up to half this")
        ] = 0.001,
        **kwargs: Unpack[ad.EvolutionModel.Options],
    ):
        a = np.zeros((3, 3, 3))
        a[1, 0, 2] = -UNIT
        a[2, 0, 1] = UNIT
        b = [[-sigma, sigma, 0], [rho, -1, 0], [0, 0, -beta]]
        ecology = ad.Ecology(
            competition=ad.CanonicalKernel(a=a, b=b),
            capacity=k0,
            mutation=ad.UniformMutation(width=mutation_width),
        )
        super().__init__(ecology, np.tile([-10, -15, 21], (100, 1)) / UNIT, **kwargs)
