"""Matplotlib figures. Each function draws on the axes `ax`, or on new ones, and returns them.

A *source* is a live model, a DataCollector, a run from `ad.load`, or a table of individuals.
The Solara views are in `ad_mesa.viz.components`.
"""

from ad_mesa.viz.age_and_space import age_pyramid, map_animation, trait_by_position, trait_map
from ad_mesa.viz.predictions import bifurcation_diagram, over_theory, predicted_tree
from ad_mesa.viz.runs import animation, branch_tree, cloud, trait_density
from ad_mesa.viz.sweeps import sweep_summary
from ad_mesa.viz.theory import (
    fitness_landscape,
    mutual_invasibility,
    pairwise_invasibility,
    phase_portrait,
    trait_evolution,
)

# The modules that the rest of the package may import. Only `__all__` is public.
SHARED_MODULES = (
    "forecasts",
    "overviews",
    "paper",
    "predictions",
    "runs",
    "slices",
    "style",
    "theory",
)

__all__ = [
    "age_pyramid",
    "animation",
    "bifurcation_diagram",
    "branch_tree",
    "cloud",
    "fitness_landscape",
    "map_animation",
    "mutual_invasibility",
    "over_theory",
    "pairwise_invasibility",
    "phase_portrait",
    "predicted_tree",
    "sweep_summary",
    "trait_by_position",
    "trait_density",
    "trait_evolution",
    "trait_map",
]
