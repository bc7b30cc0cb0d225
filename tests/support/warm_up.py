"""Compile each of the engine's loops once, in parallel, before the tests need them.

Otherwise every test process would compile every loop for itself, at about the same moment.
"""

import os
import warnings
from concurrent.futures import ProcessPoolExecutor

import ad_mesa as ad
from ad_mesa import models


def saturating(rng, **parts):
    crowd = ad.Sum(kernel=ad.GaussianKernel(1))
    ecology = ad.Ecology(
        mortality=lambda x, crowd: (crowd / 300) ** 0.5, environment={"crowd": crowd}, **parts
    )
    return ad.EvolutionModel(ecology, [0.0] * 300, rng=rng)


# The slowest come first, so that the processes finish together.
CASES = [
    (models.Speciation, {"method": "thinning"}),
    (models.Speciation, {"method": "direct"}),
    (saturating, {"max_age": 3}),
    (saturating, {}),
    (models.Growing, {"method": "thinning"}),
    (models.Growing, {"method": "direct"}),
    (models.Chemostat, {"method": "thinning"}),
    (models.Chemostat, {"method": "direct"}),
    (models.Branching, {"algorithm": "max-death", "k0": 3000}),
    (models.BranchingND, {"algorithm": "gillespie"}),
    (models.BranchingND, {"algorithm": "max-death"}),
    (models.Branching, {"algorithm": "gillespie"}),
]


def run(case):
    model, options = case
    with warnings.catch_warnings(action="ignore"):
        model(rng=1, **options).scheduler.run(9000)


if __name__ == "__main__":
    with ProcessPoolExecutor(min(4, os.cpu_count() or 1)) as pool:
        list(pool.map(run, CASES))
