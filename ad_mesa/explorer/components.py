"""The live views, each as a Solara component of its own. Users have them in `viz.components`."""

from collections.abc import Sequence

import mesa
import solara

from ad_mesa.explorer import views
from ad_mesa.explorer.history import History
from ad_mesa.explorer.live_figure import DRAWING, LiveFigure
from ad_mesa.support.catching import ignoring_warnings
from ad_mesa.viz import style

with ignoring_warnings(UserWarning):  # Solara finds fault with a component of Mesa's own
    from mesa.visualization.utils import update_counter


def _show(
    kind: type[views.LiveView], model: mesa.Model, traits: Sequence[int] | None, species: str | None
) -> None:
    update_counter.get()  # SolaraViz changes this after each step

    def make() -> LiveFigure:
        history = History(model)
        ax = style.new_figure(5.2, 3.9).add_subplot()
        return LiveFigure(kind(ax, history, history.group_of(species), traits), dpi=110)

    live = solara.use_memo(make, [model, traits, species])
    live.view.history.catch_up()
    with DRAWING:
        live.view.update()
        picture = live.jpeg()
    with solara.Column(gap="0"):
        solara.Image(picture, format="jpeg", classes=["ad-view"])
        solara.Text(live.view.note, style={"font-size": "12px", "color": "#555"})


@solara.component
def TraitTree(
    model: mesa.Model, traits: Sequence[int] | None = None, species: str | None = None
) -> None:
    """One trait's density through time."""
    _show(views.TreeView, model, traits, species)


@solara.component
def TraitCloud(
    model: mesa.Model, traits: Sequence[int] | None = None, species: str | None = None
) -> None:
    """The population under its fitness landscape."""
    _show(views.CloudView, model, traits, species)


@solara.component
def PopulationSize(model: mesa.Model) -> None:
    """The number of individuals and of branches through time."""
    _show(views.SizeView, model, None, None)


@solara.component
def Invasibility(
    model: mesa.Model, traits: Sequence[int] | None = None, species: str | None = None
) -> None:
    """The pairwise invasibility plot, with the population on it."""
    _show(views.InvasibilityView, model, traits, species)


@solara.component
def CanonicalOrbit(
    model: mesa.Model, traits: Sequence[int] | None = None, species: str | None = None
) -> None:
    """The path of the mean over the canonical equation's orbit."""
    _show(views.OrbitView, model, traits, species)
