"""The live views, each as a Solara component of its own. Users have them in `viz.components`."""

import warnings
from collections.abc import Sequence

import mesa
import solara

from ad_mesa.explorer import views
from ad_mesa.explorer.history import History
from ad_mesa.explorer.live_figure import LiveFigure
from ad_mesa.viz import style

with warnings.catch_warnings():  # Solara finds fault with a component of Mesa's own
    warnings.filterwarnings("ignore", message=".*use_state.*")
    from mesa.visualization.utils import update_counter


def _show(kind: type[views.View], model: mesa.Model, traits: Sequence[int] | None) -> None:
    update_counter.get()  # SolaraViz changes this after each step

    def make() -> LiveFigure:
        figure = style.new_figure(5.2, 3.9)
        return LiveFigure(figure, [kind(figure.add_subplot(), History(model), traits)], dpi=110)

    live = solara.use_memo(make, [model, traits])
    live.panels[0].history.look()
    solara.Image(live.jpeg(), format="jpeg", classes=["ad-view"])


@solara.component
def TraitTree(model: mesa.Model, traits: Sequence[int] | None = None) -> None:
    """One trait's density through time."""
    _show(views.Tree, model, traits)


@solara.component
def TraitCloud(model: mesa.Model, traits: Sequence[int] | None = None) -> None:
    """The population under its fitness landscape."""
    _show(views.Cloud, model, traits)


@solara.component
def PopulationSize(model: mesa.Model) -> None:
    """The number of individuals and of branches through time."""
    _show(views.Size, model, None)


@solara.component
def Invasibility(model: mesa.Model, traits: Sequence[int] | None = None) -> None:
    """The pairwise invasibility plot, with the population on it."""
    _show(views.Invasibility, model, traits)


@solara.component
def CanonicalOrbit(model: mesa.Model, traits: Sequence[int] | None = None) -> None:
    """The path of the mean over the canonical equation's orbit."""
    _show(views.Orbit, model, traits)
