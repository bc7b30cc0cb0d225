"""Matplotlib figures. Each takes an `ax`, or makes one, and returns it.

A *source* is a live model, a DataCollector, a run from `ad.load`, or a table of individuals.
The Solara views are in `ad_mesa.viz.components`.
"""

from ad_mesa.viz.runs import animation, branch_tree, cloud, over_theory, trait_density
from ad_mesa.viz.sweeps import sweep_summary
from ad_mesa.viz.theory import (
    fitness_landscape,
    mutual_invasibility,
    pairwise_invasibility,
    phase_portrait,
)

# The modules that the rest of the package may use. Users have `__all__`.
SHARED_MODULES = ("overviews", "paper", "runs", "style", "theory")

__all__ = [
    "animation",
    "branch_tree",
    "cloud",
    "fitness_landscape",
    "mutual_invasibility",
    "over_theory",
    "pairwise_invasibility",
    "phase_portrait",
    "sweep_summary",
    "trait_density",
]
