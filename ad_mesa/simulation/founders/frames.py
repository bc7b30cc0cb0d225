"""Read founders from DataFrames: one for all populations, or one for each."""

import contextlib
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pandas.api.types import is_numeric_dtype

from ad_mesa.recording.tables import AGE, POSITIONS, trait_columns
from ad_mesa.simulation.founders.headers import matches, normalised
from ad_mesa.simulation.founders.query import HEADINGS, POPULATION, Columns, Query, Schema
from ad_mesa.simulation.founders.roles import Roles, errors_located_in, names_traits, roles_in_frame
from ad_mesa.simulation.founders.rows import (
    FounderGroup,
    TableSource,
    split_by_population,
    warn_of_ambiguities,
)
from ad_mesa.simulation.founders.statistics import LabelledRows, labelled_statistic
from ad_mesa.support.types import Booleans, Floats, PopulationName


@dataclass(frozen=True, eq=False)
class FounderTable:
    """A DataFrame of individuals, together with a statement of what its columns hold.

    It can be given wherever founders can. You do not need it if the columns already have the
    traits' names, and usual names such as `age`, `x`, `y` and `species` for the rest.

    Args:
        table: A DataFrame with one row for each individual.
        columns: A dictionary that gives the column for each role. A role is a trait's name,
            `trait_0`, `trait_1`, …, `age`, `position_0`, `position_1`, `population` or `locus_0_0`,
            …. A role that is left out is still found by name, and one that is given None is not
            read. A list instead names only the trait columns, in order.

    Examples:
        >>> import ad_mesa as ad, pandas as pd
        >>> birds = pd.DataFrame({"Ring": ["a", "b"], "Bill": [9.5, 8.0], "Winters": [1, 3]})
        >>> founders = ad.FounderTable(birds, {"depth": "Bill", "age": "Winters"})
        >>> model = ad.EvolutionModel(ad.Ecology(traits=["depth"], max_age=10), founders)
        >>> model.scheduler.ages.tolist()
        [1.0, 3.0]
    """

    table: pd.DataFrame
    columns: Columns

    def __post_init__(self) -> None:
        if not isinstance(self.table, pd.DataFrame):
            raise TypeError(f"table must be a DataFrame, not a {type(self.table).__name__}")
        if isinstance(self.columns, Mapping):
            return
        if np.ndim(self.columns) > 1 or not all(map(np.isscalar, np.ravel(self.columns))):
            raise TypeError(f"columns must be a list or a dictionary, not {self.columns!r}")
        object.__setattr__(self, "columns", np.ravel(self.columns).tolist())


_Positions = TypeVar("_Positions")
_Table = ArrayLike | FounderTable
GivenFounders = _Table | Mapping[str, _Table]
GivenValues = ArrayLike | Mapping[str, ArrayLike] | None  # ages or positions
# Founders after reading: arrays, or DataFrames that have only standard column names.
StandardFounders = ArrayLike | Mapping[str, ArrayLike]


class FounderArguments(NamedTuple):
    """Founders, ages and positions, after every table among them has been read."""

    founders: StandardFounders
    ages: GivenValues
    positions: GivenValues


@dataclass
class _FrameSource(TableSource):
    """A DataFrame of founders."""

    title: str
    frame: pd.DataFrame
    roles: Roles
    populations: Sequence[str]

    def place(self, row: int) -> str:
        return f"{self.title}, row {self.frame.index[row : row + 1].tolist()[0]!r}"

    def text(self, row: int, column: int) -> str:
        return str(self.frame.iloc[row, self.roles.numeric[column]])

    def gap_error(self, row: int, column: int, incomplete: Booleans) -> ValueError:
        advice = f"Fill it in, or leave out the {incomplete.sum():,} such row(s) with dropna"
        return self.cell_error(row, column, f"is missing, but must be finite. {advice}")

    def numbers(self) -> Floats:
        """Return the numeric columns, with NaN for missing values."""
        numbers = np.empty((len(self.frame), len(self.roles.numeric)))
        for place, k in enumerate(self.roles.numeric):
            cells = self.frame.iloc[:, k]
            if cells.dtype.kind in "mMc" and len(cells):  # dates, durations and complex numbers
                raise self.cell_error(0, place, "is not a plain number. Convert the column")
            numbers[:, place] = _as_floats(cells)
            if (wrong := ~np.isfinite(numbers[:, place]) & cells.notna().to_numpy()).any():
                raise self.cell_error(int(wrong.argmax()), place, "is not a finite number")
        return numbers


def _as_floats(cells: pd.Series) -> Floats:
    """Convert cells to floats, or NaN. Python parses text exactly, which pandas may not."""
    if is_numeric_dtype(cells):
        return cells.to_numpy(np.float64, na_value=np.nan)
    values = np.full(len(cells), np.nan)
    for row, cell in enumerate(cells):
        with contextlib.suppress(TypeError, ValueError):
            values[row] = float(cell)
    return values


def has_names(given: object) -> bool:
    """Return whether the founders, or those of any population, have column names to be read."""
    if isinstance(given, Mapping):
        return any(map(has_names, given.values()))
    if isinstance(given, np.ndarray):
        return given.dtype.names is not None
    if isinstance(given, pd.Series):
        return given.index.inferred_type == "string"
    return isinstance(given, pd.DataFrame | FounderTable)


def read_frames(
    schema: Schema,
    given: GivenFounders,
    title: str,
    ages: GivenValues = None,
    positions: GivenValues = None,
) -> FounderArguments:
    """Convert every table among the founders to standard columns, and leave arrays as they are.

    Args:
        title: The name of the argument that held the founders, for messages.
    """
    if isinstance(positions, Mapping):
        positions = {name: _in_order_of_axes(own, schema) for name, own in positions.items()}
    positions = _in_order_of_axes(positions, schema)
    if isinstance(given, Mapping):
        tables = {name: _unwrapped(table) for name, table in given.items()}
        for name in filter(schema.traits.__contains__, given):
            supplied = _supplied([name], ages, positions)
            if groups := _read(given[name], schema, f"{title}[{name!r}]", supplied, name):
                tables[name] = groups[name].founders
        return FounderArguments(tables, ages, positions)
    groups = _read(given, schema, title, _supplied(list(schema.traits), ages, positions))
    if groups is None:
        return FounderArguments(_unwrapped(given), ages, positions)
    if not schema.is_community:
        return FounderArguments(groups[None].founders, ages, positions)
    founders = {str(name): group.founders for name, group in groups.items()}
    rows = {str(name): group.rows for name, group in groups.items()}
    return FounderArguments(founders, _split(ages, rows), _split(positions, rows, schema.axes))


def _unwrapped(given: _Table) -> ArrayLike:
    return given.table if isinstance(given, FounderTable) else given


def _supplied(names: list[PopulationName], ages: GivenValues, positions: GivenValues) -> list[str]:
    """List the roles that an argument fills for these populations, so that no column is needed."""

    def covers(values: GivenValues) -> bool:
        if isinstance(values, Mapping):
            return all(values.get(str(name)) is not None for name in names)
        return values is not None

    return [AGE] * covers(ages) + POSITIONS * covers(positions)


def _split(values: GivenValues, rows: Mapping[str, Booleans], axes: int = 1) -> GivenValues:
    """Split ages or positions by population, unless a single value is given for all rows."""
    if values is None or isinstance(values, Mapping):
        return values
    array = np.asarray(values)
    if array.ndim <= (axes > 1) or array.shape == (1,):
        return dict.fromkeys(rows, values)
    for mask in rows.values():
        if len(array) != len(mask):
            raise ValueError(
                f"{len(array)} ages or positions are given for a table of {len(mask)} rows"
            )
    return {name: array[mask] for name, mask in rows.items()}


def _in_order_of_axes(positions: _Positions, schema: Schema) -> _Positions:
    """Sort the columns of a DataFrame of positions by axis, if their names show the axes."""
    if not isinstance(positions, pd.DataFrame) or not schema.axes:
        return positions
    header = _header_of(positions)
    found = [_first_match(axis, header) for axis in POSITIONS[: schema.axes]]
    return positions if None in found else positions.iloc[:, found]


def _header_of(frame: pd.DataFrame) -> list[str]:
    return [str(label) for label in frame.columns]


def _first_match(role: str, header: Sequence[str]) -> int | None:
    return next((k for name in HEADINGS[role] for k in matches(name, header)), None)


def _as_frame(given: _Table, query: Query) -> pd.DataFrame | None:
    """Return founders as a DataFrame, or None if they have no column names.

    A Series is one individual if its labels name traits, as those of a table's row do.
    """
    if not has_names(given) or isinstance(given, Mapping):
        return None
    if isinstance(given, np.ndarray):
        return pd.DataFrame(np.atleast_1d(given))
    if isinstance(given, pd.Series):
        is_row = names_traits(list(given.index), query)
        return given.to_frame().T.infer_objects() if is_row else None
    return _unwrapped(given)


def _read(
    given: _Table, schema: Schema, title: str, supplied: list[str], only: str | None = None
) -> dict[PopulationName, FounderGroup] | None:
    """Read one table, or return None for a plain array. `only` is the population of all rows."""
    own = schema if only is None else replace(schema, traits={only: schema.traits[only]})
    query = Query(own, given.columns if isinstance(given, FounderTable) else (), True)
    frame = _as_frame(given, query)
    if frame is None:
        return None
    if len(own.traits) > 1:
        frame = _with_population_from_index(frame)
    with errors_located_in(title):
        roles = roles_in_frame(_header_of(frame), query, title)
    _check_steps(frame, roles, title)
    if roles is None:  # every column is a trait
        whole = FounderGroup(frame, np.ones(len(frame), bool), [])
        return dict.fromkeys(own.traits, whole) if len(own.traits) == 1 else None
    roles = _with_recorded_age(frame, roles).without(supplied)
    cells = [] if roles.population is None else frame.iloc[:, roles.population]
    populations = [str(cell).strip() for cell in cells]
    if only is not None and len(pooled := sorted({*populations} & {*schema.traits})) > 1:
        warnings.warn(
            f"{title} has rows of {', '.join(map(repr, pooled))}, and all become {only!r}. To "
            "keep them apart, give the one table in place of the dictionary.",
            stacklevel=1,
        )
    source = _FrameSource(title, frame, roles, populations if only is None else [])
    groups = split_by_population(source, source.numbers())
    warn_of_ambiguities(source)
    for group in groups.values():
        _warn_of_statistics(source, group)
    return groups


def _warn_of_statistics(source: _FrameSource, group: FounderGroup) -> None:
    """Warn of a row of totals or means, which a DataFrame from a spreadsheet may still have."""
    frame = source.frame
    columns = [frame.index, *(frame.iloc[:, k] for k in source.roles.unused)]
    texts = [each[group.rows].tolist() for each in columns if each.dtype.kind == "O"]
    if not texts:
        return
    labels = [
        tuple(cell.strip() for cell in row if isinstance(cell, str) and cell.strip())
        for row in zip(*texts, strict=True)
    ]
    founders = group.founders
    traits = founders[trait_columns(founders)] if isinstance(founders, pd.DataFrame) else founders
    values = np.asarray(traits)
    table = LabelledRows(values, labels, lambda row: list(map(repr, values[row].tolist())))
    if (index := labelled_statistic(table)) is not None:
        warnings.warn(
            f"{source.place(int(np.flatnonzero(group.rows)[index]))} is taken as an individual, "
            f"but looks like a total or another statistic ({labels[index][0][:40]!r}). If it is "
            "one, remove it.",
            stacklevel=2,
        )


def _with_population_from_index(frame: pd.DataFrame) -> pd.DataFrame:
    """Copy the population into a column, if only the index holds it."""
    level = _first_match(POPULATION, [str(name) for name in frame.index.names])
    if level is None or _first_match(POPULATION, _header_of(frame)) is not None:
        return frame
    return frame.assign(**{POPULATION: frame.index.get_level_values(level)})


def _with_recorded_age(frame: pd.DataFrame, roles: Roles) -> Roles:
    """In a table with trait_0, read a numeric column called age even if no rate depends on age."""
    columns = [k for k in roles.unused if roles.header[k] == AGE]
    if not columns or "trait_0" not in roles.header or AGE in {*roles.others, *roles.declined}:
        return roles
    ages = frame.iloc[:, columns[0]]
    is_usable = is_numeric_dtype(ages) and ages.notna().all()
    return roles._replace(others={AGE: columns[0], **roles.others}) if is_usable else roles


def _check_steps(frame: pd.DataFrame, roles: Roles | None, title: str) -> None:
    """Refuse or warn of a run's rows from several steps, which would repeat individuals."""
    if roles is not None and roles.step is not None and frame.iloc[:, roles.step].nunique() > 1:
        raise ValueError(
            f"{title}, column {roles.header[roles.step]}: the table holds several steps. Keep one; "
            "or to pool them, drop that column"
        )
    for level, name in enumerate(frame.index.names):
        if normalised(str(name)) == "step" and frame.index.get_level_values(level).nunique() > 1:
            warnings.warn(
                f"{title} holds rows of several steps, and all are taken. For one step, use "
                "table.loc[step].",
                stacklevel=2,
            )
