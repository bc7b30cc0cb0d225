"""Turn live views into pictures quickly, by redrawing only what moves."""

import io
import threading
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from ad_mesa.explorer import views
from ad_mesa.explorer.history import History
from ad_mesa.viz import style

_DRAWING = threading.RLock()  # Matplotlib's caches of fonts and text are shared by all figures


class LiveFigure:
    """A figure of views."""

    def __init__(self, figure: Figure, panels: list[views.View], dpi: int):
        self.figure = figure
        self.panels = panels
        figure.set_dpi(dpi)
        self._canvas = FigureCanvasAgg(figure)
        self._frame = None
        for ax in figure.axes:
            ax.set_autoscale_on(False)

    def jpeg(self) -> bytes:
        """The views at their latest sample."""
        with _DRAWING:
            for panel in self.panels:
                panel.update()
            moving = [artist for panel in self.panels for artist in panel.moving]
            if any(panel.reframed for panel in self.panels):
                self._draw_frame(moving)
            self._canvas.restore_region(self._frame)
            for artist in moving:
                self.figure.draw_artist(artist)
            picture = Image.fromarray(np.asarray(self._canvas.buffer_rgba())).convert("RGB")
        file = io.BytesIO()
        picture.save(
            file, "jpeg", quality=93, subsampling=0
        )  # PNG would double the cost of a frame
        return file.getvalue()

    def _draw_frame(self, moving: list[Any]) -> None:
        for artist in moving:
            artist.set_visible(False)
        self._canvas.draw()
        self._frame = self._canvas.copy_from_bbox(self.figure.bbox)
        for artist in moving:
            artist.set_visible(True)
        for panel in self.panels:
            panel.reframed = False

    def export(self, kind: str) -> bytes:
        """The figure as it was last drawn, at a quality for print."""
        file = io.BytesIO()
        with _DRAWING:
            self.figure.savefig(file, format=kind, dpi=250)
            self.panels[0].reframed = True
        return file.getvalue()


def dashboard(
    histories: list[History], titles: list[str], traits: Sequence[int] | None
) -> LiveFigure:
    """The explorer's panels, for one run or for two side by side."""
    figure = style.new_figure(10.2, 6.2)
    first = histories[0]
    orbits = getattr(first.model, "orbit_time", None) is not None and first.box.shape[1] > 1
    main = views.Orbit if orbits else views.Tree
    panels: list[views.View]
    if len(histories) == 1:
        ax = figure.subplot_mosaic("ABB;ACD", width_ratios=[2.3, 1, 1])
        kinds = [main, views.Cloud, views.Size, views.Tree if orbits else views.Invasibility]
        panels = [kind(ax[key], first, traits) for key, kind in zip("ABCD", kinds, strict=True)]
    else:
        top, bottom = figure.subfigures(2, 1, squeeze=False, height_ratios=[2.3, 1]).flat
        left, middle, right = bottom.subplots(1, 3)
        panels = [views.Distance(middle, *histories)]
        for history, title, above, below in zip(
            histories, titles, top.subplots(1, 2, sharex=True), (left, right), strict=True
        ):
            panels += [main(above, history, traits, title), views.Size(below, history, title=title)]
    return LiveFigure(figure, panels, dpi=150)
