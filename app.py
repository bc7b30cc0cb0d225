"""The explorer, for `solara run app.py`."""

import solara.server.settings

from ad_mesa.explorer.page import Layout, Page

__all__ = ["Layout", "Page"]

solara.server.settings.telemetry.mixpanel_enable = False
solara.server.settings.theme.show_banner = False  # it would cover the download buttons
