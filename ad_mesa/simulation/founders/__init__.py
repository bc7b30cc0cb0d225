"""Turn the founders that users give, as arrays or tables, into the rows that the engine needs.

A table passes through four stages. `query` describes what the model needs and which columns the
user named. `roles` decides what each column holds, comparing names as `headers` does. `rows` splits
the numbers by population. `founding` checks the result, and joins it into one set of arrays.
DataFrames enter through `frames`, and files through `ad_mesa.inputs`.
"""

from ad_mesa.simulation.founders.frames import (
    FounderTable,
    GivenFounders,
    GivenValues,
    has_names,
    read_frames,
)
from ad_mesa.simulation.founders.query import Schema

SHARED_MODULES = ("founding", "headers", "query", "roles", "rows", "statistics")
