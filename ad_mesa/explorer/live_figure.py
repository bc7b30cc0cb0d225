"""Render a live view quickly by blitting: only its animated artists are drawn again."""

import io
import threading

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from ad_mesa.explorer.views import LiveView

DRAWING = threading.RLock()  # Matplotlib's caches of fonts and text are shared by all figures


class LiveFigure:
    """The figure of one view, with a cached background."""

    def __init__(self, view: LiveView, dpi: int):
        self.view = view
        assert isinstance(view.ax.figure, Figure)  # and not a subfigure, which has no canvas
        self._figure = view.ax.figure
        self._figure.set_dpi(dpi)
        self._canvas = FigureCanvasAgg(self._figure)
        self._frame = None
        for ax in self._figure.axes:
            ax.set_autoscale_on(False)

    def jpeg(self) -> bytes:
        """Render the view as it was last updated."""
        with DRAWING:
            if self.view.needs_redraw:
                self._draw_frame()
            self._canvas.restore_region(self._frame)
            for artist in self.view.animated:
                self._figure.draw_artist(artist)
            picture = Image.fromarray(np.asarray(self._canvas.buffer_rgba())).convert("RGB")
        file = io.BytesIO()
        picture.save(file, "jpeg", quality=93, subsampling=0)  # PNG would double a frame's cost
        return file.getvalue()

    def _draw_frame(self) -> None:
        for artist in self.view.animated:
            artist.set_visible(False)
        self._canvas.draw()
        self._frame = self._canvas.copy_from_bbox(self._figure.bbox)
        for artist in self.view.animated:
            artist.set_visible(True)
        self.view.needs_redraw = False
