"""Compile each of the engine's loops once, in parallel, before the tests need them.

Otherwise every test process would compile every loop for itself, at about the same moment.
"""

import os
import warnings
from concurrent.futures import ProcessPoolExecutor

from ad_mesa import models

# The slowest come first, so that the processes finish together.
CASES = [
    (models.Speciation, {"method": "thinning"}),
    (models.Speciation, {"method": "direct"}),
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
