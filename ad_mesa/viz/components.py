"""The explorer's views as Solara components, for `mesa.visualization.SolaraViz` and for Jupyter.

Each view takes a model that holds one or more schedulers. `SolaraViz` passes only the model, so
bind any other argument first, as in `functools.partial(TraitCloud, traits=(0, 2))`.
"""

from ad_mesa.explorer.components import (
    CanonicalOrbit,
    Invasibility,
    PopulationSize,
    TraitCloud,
    TraitTree,
)
from ad_mesa.explorer.page import Explorer

__all__ = [
    "CanonicalOrbit",
    "Explorer",
    "Invasibility",
    "PopulationSize",
    "TraitCloud",
    "TraitTree",
]
