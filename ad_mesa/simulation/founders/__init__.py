"""The one reader of tables of individuals, whether they come as DataFrames or from files.

`roles` says what each column is for, by the names that `headers` compares. `rows` then makes
each population's founders. `frames` brings DataFrames to those two, as `inputs` brings files.
"""

from ad_mesa.simulation.founders.frames import (
    FounderArguments,
    FounderTable,
    GivenFounders,
    GivenValues,
    has_names,
    read_frames,
)
from ad_mesa.simulation.founders.headers import is_locus, normalised
from ad_mesa.simulation.founders.query import Columns, PopulationName, Query, Schema
from ad_mesa.simulation.founders.roles import (
    MAX_TRAITS,
    Roles,
    assign_roles,
    find_traits,
    is_any_found,
)
from ad_mesa.simulation.founders.rows import (
    FounderGroup,
    Mask,
    split_by_population,
    warn_of_ambiguities,
)
from ad_mesa.simulation.founders.statistics import is_statistic_of, labelled_statistic

SHARED_MODULES = ("founding",)

__all__ = [
    "MAX_TRAITS",
    "Columns",
    "FounderArguments",
    "FounderGroup",
    "FounderTable",
    "GivenFounders",
    "GivenValues",
    "Mask",
    "PopulationName",
    "Query",
    "Roles",
    "Schema",
    "assign_roles",
    "find_traits",
    "has_names",
    "is_any_found",
    "is_locus",
    "is_statistic_of",
    "labelled_statistic",
    "normalised",
    "read_frames",
    "split_by_population",
    "warn_of_ambiguities",
]
