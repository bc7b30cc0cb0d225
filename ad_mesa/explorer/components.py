"""The live views as Solara components. Users import them from `viz.components`."""

from collections.abc import Sequence

import mesa
import solara

from ad_mesa.explorer import views
from ad_mesa.explorer.history import History
from ad_mesa.explorer.live_figure import DRAWING, LiveFigure
from ad_mesa.support.catching import ignoring_warnings
from ad_mesa.viz import style

with ignoring_warnings(UserWarning):  # Solara warns about one of Mesa's own components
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
    """A live picture of one trait's density through time.

    Args:
        model: A model with one or more `EventScheduler`s.
        traits: The indices of the traits to show, of which the first is drawn. By default, trait 0.
        species: In a community, the name of a species or a population. By default, the first.

    Examples:
        >>> import solara
        >>> from ad_mesa.models import Branching
        >>> from ad_mesa.viz.components import TraitTree
        >>> isinstance(TraitTree(Branching(rng=1)), solara.Element)  # display it in Jupyter
        True
    """
    _show(views.TreeView, model, traits, species)


@solara.component
def TraitCloud(
    model: mesa.Model, traits: Sequence[int] | None = None, species: str | None = None
) -> None:
    """A live picture of the population under its fitness landscape.

    Args:
        model: A model with one or more `EventScheduler`s.
        traits: The indices of the one or two traits to draw. By default, the first two.
        species: In a community, the name of a species or a population. By default, the first.

    Examples:
        >>> import solara
        >>> from ad_mesa.models import LimitCycle
        >>> from ad_mesa.viz.components import TraitCloud
        >>> isinstance(TraitCloud(LimitCycle(rng=1), traits=(0, 2)), solara.Element)
        True
    """
    _show(views.CloudView, model, traits, species)


@solara.component
def PopulationSize(model: mesa.Model) -> None:
    """A live plot of the number of individuals and of branches through time.

    Args:
        model: A model with one or more `EventScheduler`s.

    Examples:
        >>> import solara
        >>> from ad_mesa.models import Branching
        >>> from ad_mesa.viz.components import PopulationSize
        >>> isinstance(PopulationSize(Branching(rng=1)), solara.Element)  # display it in Jupyter
        True
    """
    _show(views.SizeView, model, None, None)


@solara.component
def Invasibility(
    model: mesa.Model, traits: Sequence[int] | None = None, species: str | None = None
) -> None:
    """A pairwise invasibility plot, with the living individuals along its diagonal.

    Args:
        model: A model with one `EventScheduler`.
        traits: The indices of the traits to show, of which the first is drawn. By default, trait 0.
        species: In a community, the name of a species or a population. By default, the first.

    Examples:
        >>> import solara
        >>> from ad_mesa.models import Branching
        >>> from ad_mesa.viz.components import Invasibility
        >>> isinstance(Invasibility(Branching(rng=1)), solara.Element)  # display it in Jupyter
        True
    """
    _show(views.InvasibilityView, model, traits, species)


@solara.component
def CanonicalOrbit(
    model: mesa.Model, traits: Sequence[int] | None = None, species: str | None = None
) -> None:
    """A live plot of the path of the mean traits, over the canonical equation's orbit.

    Args:
        model: A model with two or more traits.
        traits: The indices of the two traits to draw. By default, the first two.
        species: In a community, the name of a species or a population. By default, the first.

    Examples:
        >>> import solara
        >>> from ad_mesa.models import LimitCycle
        >>> from ad_mesa.viz.components import CanonicalOrbit
        >>> isinstance(CanonicalOrbit(LimitCycle(rng=1), traits=(0, 2)), solara.Element)
        True
    """
    _show(views.OrbitView, model, traits, species)
