"""The explorer's views as Solara components, for `mesa.visualization.SolaraViz` and for Jupyter.

Each takes a model that holds one or more schedulers. Those that draw traits also take `traits`,
the one or two to draw: pass `functools.partial(TraitCloud, traits=(0, 2))`.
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
