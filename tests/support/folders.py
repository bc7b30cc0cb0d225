"""What the tests of run folders share."""

from pathlib import Path

import pandas as pd

OWN_MODEL = """
import numpy as np
import ad_mesa as ad

class Tagged(ad.Individual):
    inherited = ("tag",)
    tag = "=SUM(A1)"

class Mine(ad.EvolutionModel):
    def __init__(self, width=1.0, **options):
        kernel = ad.Kernel(lambda c, f: np.exp(-(c[0] - f[0]) ** 2 / width))
        options.update(agent_type=Tagged, agent_reporters={"@tag": "tag"})
        super().__init__(ad.Ecology(kernel, 30, ad.UniformMutation(0.1)), [0.0] * 9, **options)

    def step(self):
        self.random.choice(list(self.agents)).traits = self.rng.normal()
        super().step()

open("ran", "w").close()
"""


def assert_same_rows(one, other):
    for table in ("summary.parquet", "individuals.parquet"):
        ours, theirs = (pd.read_parquet(Path(folder) / table) for folder in (one, other))
        pd.testing.assert_frame_equal(ours, theirs, check_exact=True)
