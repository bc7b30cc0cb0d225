"""The `Recorder`, the summary statistics that it takes, and the shape of its tables."""

import ad_mesa


def __getattr__(name: str) -> type:
    """Give the `Recorder` on first use. It needs the simulation, which itself needs `tables`."""
    if name != "Recorder":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return ad_mesa.Recorder
