"""The live views. Each draws its background once, and afterwards updates only a few artists."""

from ad_mesa.explorer.views.base import LiveView
from ad_mesa.explorer.views.cloud import CloudView
from ad_mesa.explorer.views.individuals import AgeView, MapView
from ad_mesa.explorer.views.invasibility import InvasibilityView
from ad_mesa.explorer.views.paths import OrbitView, TreeView
from ad_mesa.explorer.views.series import DistanceView, ResourceView, SeasonView, SizeView
