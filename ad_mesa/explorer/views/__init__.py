"""Live panels. Each draws its frame once, and afterwards moves only a few artists."""

from ad_mesa.explorer.views.base import View
from ad_mesa.explorer.views.cloud import Cloud
from ad_mesa.explorer.views.individuals import Ages, Map
from ad_mesa.explorer.views.invasibility import Invasibility
from ad_mesa.explorer.views.paths import Orbit, Tree
from ad_mesa.explorer.views.series import Distance, Resources, Season, Size

__all__ = [
    "Ages",
    "Cloud",
    "Distance",
    "Invasibility",
    "Map",
    "Orbit",
    "Resources",
    "Season",
    "Size",
    "Tree",
    "View",
]
