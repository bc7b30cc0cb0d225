"""Names for the types that several packages share."""

import os
from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Integers: TypeAlias = NDArray[np.int64]
Booleans: TypeAlias = NDArray[np.bool_]

# One individual's trait vector, of shape (d,), or a row of traits for each of N individuals.
Traits: TypeAlias = Floats
# An `Ecology` that is simulated alone is one population, whose name is None.
PopulationName: TypeAlias = str | None
# All that `numpy.random.default_rng` takes.
Seed: TypeAlias = (
    int | Sequence[int] | np.random.SeedSequence | np.random.BitGenerator | np.random.Generator
)
FilePath: TypeAlias = str | os.PathLike[str]
Json: TypeAlias = "bool | int | float | str | Sequence[Json] | Mapping[str, Json] | None"
