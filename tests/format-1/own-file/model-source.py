"""Plants that shade their shorter neighbours."""

import math

import ad_mesa as ad

MUTATION = ad.GaussianMutation(sigma=[0.05, 0.02])


class Plants(ad.EvolutionModel):
    def __init__(self, shade=2.0, **options):
        def shading(competitor, focal):
            return 1 / (1 + math.exp(-shade * (competitor[0] - focal[0])))

        ecology = ad.Ecology(
            competition=ad.Kernel(shading, bound=1),
            capacity=15,
            mortality=lambda traits: 0.1 * (traits[0] ** 2 + traits[1] ** 2),
            mutation=MUTATION,
        )
        super().__init__(ecology, [[0.5, 0.0]] * 20, **options)
