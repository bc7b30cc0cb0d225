"""Local competition along an environmental gradient."""

import math
from typing import Annotated, Unpack

import numpy as np

import ad_mesa as ad
from ad_mesa import Parameter


def slope(steepness: float, move: float, k0: float) -> ad.Ecology:
    """The optimal trait rises along the first axis, whose ends reflect. The second axis wraps."""

    def capacity(x: np.ndarray, position: np.ndarray) -> float:
        best = 0.5 + steepness * (position[0] - 0.5)
        return k0 * math.exp(-((x[0] - best) ** 2) / (2 * 0.3**2))

    return ad.Ecology(
        competition=ad.GaussianKernel(0.9),
        capacity=capacity,
        mutation=ad.GaussianMutation(0.05, probability=0.005),
        space=ad.Space((1, 1), ("reflect", "wrap"), interaction=0.19, move_rate=5, move=move),
    )


class Gradient(ad.EvolutionModel):
    """A gradient splits a population whose competition is too broad to split it anywhere else.

    Question: can a smooth gradient make separate species?
    Source: after Doebeli and Dieckmann 2003.
    Known result: it splits in two if steps are 0.16 or less, and in three at 0.03. At 0.2 a split
    seldom lasts. With steps of 0.3, or with no gradient, it stays one.

    Examples:
        >>> import ad_mesa as ad
        >>> model = ad.models.Gradient(k0=200, rng=1)
        >>> model.scheduler.positions.shape
        (200, 2)
    """

    time_per_step = 10.0
    default_until = 3000.0
    trait_range = (0, 1)

    def __init__(
        self,
        steepness: Annotated[float, Parameter("Gradient", 0, 2, "Of the best trait")] = 0.95,
        move: Annotated[
            float, Parameter("Step", 0.01, 0.3, "Taken five times in unit time")
        ] = 0.12,
        k0: Annotated[float, Parameter("Capacity", 200, 5000, "In unit area", limit=1e6)] = 500.0,
        **kwargs: Unpack[ad.EvolutionModel.Options],
    ):
        super().__init__(slope(steepness, move, k0), [0.5] * math.ceil(k0), **kwargs)
