"""The `Recorder`, the summary statistics that it computes, and the layout of its tables."""

import ad_mesa


def __getattr__(name: str) -> type:
    """Import the `Recorder` on first use, since it needs the simulation, which needs `tables`."""
    if name != "Recorder":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return ad_mesa.Recorder
