"""The explorer: a Solara page, and its live views as separate components.

Nothing is imported here, since only `page`, `controls` and `components` need Solara.
"""

SHARED_MODULES = ("components", "page", "serving")
