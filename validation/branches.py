"""How often the branches are counted right, in ecologies whose end state is known.

A Gaussian kernel of width 1 with a quartic capacity ends at ±0.722 in each trait that it acts on,
and nothing can invade that. So one such trait gives two branches, two give four and three give
eight, whatever neutral or stabilised traits lie beside them. The controls have one stable point.
"""

import math
import warnings
from typing import Any

import numpy as np
import pandas as pd

import ad_mesa as ad

CAPACITIES = (200, 2000, 20_000)
MUTATIONS = {
    "constant": ad.GaussianMutation(0.03),
    "rare": ad.GaussianMutation(0.05, probability=0.02),
}
# Long enough for the last split to have settled. Rare mutants take longer in a small population.
UNTIL = {"constant": (2000, 1000, 600), "rare": (20_000, 5000, 2000)}


def first_trait_kernel(competitor: np.ndarray, focal: np.ndarray) -> float:
    return math.exp(-((competitor[0] - focal[0]) ** 2) / 2)


def ecologies(k0: float) -> dict[str, tuple[int, int, ad.Ecology]]:
    """For each name, the number of traits, the number of branches at the end, and the ecology."""
    quartic = ad.Ecology(ad.GaussianKernel(1.0), ad.QuarticCapacity(k0))
    neutral = ad.Ecology(
        ad.Kernel(first_trait_kernel, bound=1), lambda x: k0 * math.exp(-(x[0] ** 4) / 4)
    )
    stabilised = neutral.replace(capacity=lambda x: k0 * math.exp(-(x[0] ** 4) / 4 - x[1] ** 2))
    stable = ad.Ecology(ad.GaussianKernel(2.2), ad.GaussianCapacity(k0, 2.0))
    bell = ad.GaussianCapacity(1.5, 0.5)  # convex on its flanks, which the founders must climb
    return {
        "one trait": (1, 2, quartic),
        "and a neutral one": (2, 2, neutral),
        "and a stabilised and a neutral one": (3, 2, stabilised),
        "two traits": (2, 4, quartic),
        "three traits": (3, 8, quartic),
        "control, near the threshold": (1, 1, stable),
        "control, three traits": (3, 1, stable),
        "control, convex flanks": (1, 1, ad.Ecology(ad.GaussianKernel(9.0), k0, birth=bell)),
    }


def reaches_its_end(ecology: str, k0: int, mutation: str) -> bool:
    """Small populations with rare mutants do not fill all the corners, so their end is unknown."""
    if ecology == "three traits":
        return k0 >= 2000 and mutation == "constant"
    return ecology != "two traits" or k0 >= 2000 or mutation == "constant"


class Known(ad.EvolutionModel):
    """One of `ecologies`, begun from a single trait value away from its singular point."""

    def __init__(self, ecology: str, k0: int, mutation: str, **options: Any):
        d, _, rules = ecologies(k0)[ecology]
        start = 0.8 if ecology.startswith("control") else 0.2
        rules = rules.replace(mutation=MUTATIONS[mutation])
        super().__init__(rules, np.full((k0, d), start), **options)


def study(replicates: int = 3) -> pd.DataFrame:
    """A row for each run, with the `expected` number of branches."""
    tables = []
    for mutation, lengths in UNTIL.items():
        for k0, until in zip(CAPACITIES, lengths, strict=True):
            settings = {"k0": k0, "mutation": mutation, "time_per_step": until / 200}
            names = [name for name in ecologies(k0) if reaches_its_end(name, k0, mutation)]
            with warnings.catch_warnings(action="ignore"):  # the doubts are in the table
                table = ad.sweep(
                    Known,
                    {"ecology": names},
                    parameters=settings,
                    until=until,
                    replicates=replicates,
                )
            tables.append(table)
    runs = pd.concat(tables, ignore_index=True)
    expected = {name: count for name, (_, count, _) in ecologies(1).items()}
    return runs.assign(expected=runs["ecology"].map(expected))
