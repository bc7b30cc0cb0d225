"""The Solara page, and its live views as components.

Nothing is imported here, since only `page`, `controls` and `components` need Solara.
"""

__all__ = ["components", "page", "serving"]
