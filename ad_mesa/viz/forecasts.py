"""The figures of `ad-mesa analyze`."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ad_mesa.support.types import Floats
from ad_mesa.theory.evolution.forecast import Forecast
from ad_mesa.theory.residents import Residents
from ad_mesa.theory.singularities.bifurcations import Bifurcation
from ad_mesa.viz import predictions, style, theory
from ad_mesa.viz.slices import Slice

_RESOLUTION = 121
_MAX_SPECIES = 3  # only this many species get panels of their own
_MAX_TRAITS = 3


class _Panels:
    """The panels of a forecast's figure. Each drawing method returns its panel's title."""

    def __init__(self, forecast: Forecast):
        self._forecast = forecast
        self._region = region = forecast.region
        self._is_slow = forecast.end.attractor.is_costly
        self._tables: dict[int, tuple[Slice, Floats, Floats]] = {}
        # One resident of each species: the commonest at the end, or the last that was seen.
        self._base = region.corners.mean(axis=0)
        path = forecast.path
        self._paths = {}
        for row, species in enumerate(region.residents.species):
            name = region.residents.name_of(species)
            own = path[path["population"] == name] if "population" in path else path
            if len(own):
                self._paths[row] = own
                last = own[own["time"] == own["time"].iloc[-1]].sort_values("N").iloc[-1]
                d = region.residents.dimension_of(row)
                self._base[row, :d] = last[[f"trait_{k}" for k in range(d)]]

    def _slice(self, row: int, residents: Residents, traits: Floats) -> Slice:
        """The slice along the first free trait of the species in this row of the region."""
        region = self._region
        species = int(region.residents.species[row])
        return Slice(region, residents, traits, species, int(region.free[row].argmax()))

    def _table(self, row: int) -> tuple[Slice, Floats, Floats]:
        if row not in self._tables:
            line = self._slice(row, self._region.residents, self._base)
            values = line.values(_RESOLUTION // 3 + 1 if self._is_slow else _RESOLUTION)
            self._tables[row] = line, values, line.invasion_table(values)
        return self._tables[row]

    def invasibility(self, row: int, ax: Axes) -> str:
        theory.draw_pairwise(ax, *self._table(row))
        if len(self._region.width) > 1:
            return "Pairwise invasibility, all else as at the end"
        theory.mark_points(ax, self._forecast.points, self._region.free_columns * 2)
        return "Pairwise invasibility"

    def pairs(self, row: int, ax: Axes) -> str:
        if self._is_slow or not self._forecast.has_gradient:
            style.add_to_key(ax, theory.shade_mutual(ax, *self._table(row)))
            return "Mutual invasibility"
        theory.draw_trait_evolution(ax, *self._table(row))
        return "How two morphs evolve together"

    def flow(self, ax: Axes) -> str:
        region = self._region
        axes = np.argwhere(region.free)[:2]
        base = self._base.copy()
        for row, own in self._paths.items():  # on an orbit, its middle shows more than its end
            late = own[own["time"] >= own["time"].iloc[-1] / 2].filter(like="trait_").mean()
            is_averaged = region.free[row] & (region.residents.periods[row] == 0)
            base[row] = np.where(is_averaged, late, base[row])
        theory.draw_flow(ax, region, region.residents, base, axes)
        if len(axes) == 1:
            theory.mark_points(ax, self._forecast.points, [*self._region.free_columns, None])
            return "Direction of evolution"
        firsts = [self._paths.get(row, self._forecast.path[:0]) for row, _ in axes]
        firsts = [own[own["morph"] == own["morph"].min()] for own in firsts]
        count = min(map(len, firsts))
        columns = [f"trait_{k}" for k in axes[:, 1]]
        x, y = (own[k].to_numpy()[:count] for own, k in zip(firsts, columns, strict=True))
        style.add_to_key(ax, ax.plot(x, y, color=style.RED, lw=1, label="from the start"))
        theory.mark_points(ax, self._forecast.points, self._region.free_columns[:2])
        return "Orbit and flow" + " (other traits at their mean)" * (len(region.width) > 2)

    def tree(self, row: int, trait: int, ax: Axes) -> str:
        residents = self._region.residents
        name = residents.name_of(residents.species[row])
        predictions.predicted_tree(self._forecast.path, trait=trait, species=name, ax=ax)
        if not self._forecast.has_gradient:
            return "One sequence of invasions"
        if not self._forecast.path.attrs["is_timed"]:
            ax.set_ylabel("time of dx/dt = gradient")
        elif (self._forecast.path["parent"] >= 0).any():
            ax.set_ylabel("time, less the waits at branchings")
        return "Predicted tree"

    def landscape(self, row: int, ax: Axes) -> str:
        end = self._forecast.end
        theory.draw_landscape(ax, end, self._slice(row, end.residents, end.traits))
        return "Fitness at the end"

    def all(self) -> list[Callable[[Axes], str]]:
        """The drawing functions of the panels that suit the forecast."""
        region = self._region
        forecast = self._forecast
        rows = [k for k in self._paths if region.free[k].any()][:_MAX_SPECIES]
        living = [k for k in rows if region.residents.species[k] in forecast.end.residents.species]
        traits = [(k, trait) for k in rows for trait in np.flatnonzero(region.free[k]).tolist()]
        panels: list[Callable[[Axes], str]] = []
        if len(region.width) == 1:
            panels += [partial(draw, k) for k in rows for draw in (self.invasibility, self.pairs)]
        panels += [self.flow] * forecast.has_gradient
        panels += [partial(self.tree, *each) for each in traits[:_MAX_TRAITS]]
        if len(region.width) > 1:
            panels += [partial(self.invasibility, k) for k in rows[:1]]
        return panels + [partial(self.landscape, k) for k in living]


def _grid(count: int, title: str) -> tuple[Figure, list[Axes]]:
    columns = count if count <= 3 else 2 if count == 4 else 3
    rows = math.ceil(count / columns)
    figure = style.new_figure(max(4.4 * columns, 6.5), 0.3 + 4.4 * rows)
    figure.suptitle(style.literal(title))
    axes = [style.axes(figure.add_subplot(rows, columns, k + 1)) for k in range(count)]
    for ax in axes:
        ax.locator_params(axis="x", nbins=6)
    return figure, axes


def forecast_overview(forecast: Forecast, title: str) -> Figure:
    """A figure of invasibility, the direction of evolution, the predicted tree and last fitness."""
    panels = _Panels(forecast).all()
    figure, axes = _grid(len(panels), title)
    titles = [draw(ax) for draw, ax in zip(panels, axes, strict=True)]
    style.title_above_keys(axes, titles)
    return figure


def bifurcation_overview(result: Bifurcation, parameter: str, title: str) -> Figure:
    """A diagram for each of the first few traits that are not held."""
    traits = list(result.points.attrs["labels"])[:_MAX_TRAITS]
    figure, axes = _grid(len(traits), title)
    for trait, ax in zip(traits, axes, strict=True):
        predictions.bifurcation_diagram(result, trait=trait, ax=ax)
        ax.set_xlabel(style.literal(parameter))
    return figure
