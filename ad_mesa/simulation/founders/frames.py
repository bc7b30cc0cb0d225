"""Read founders from DataFrames: one for all, or one for each population."""

import contextlib
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pandas.api.types import is_numeric_dtype

from ad_mesa.recording.tables import AGE, POSITIONS, trait_columns
from ad_mesa.simulation.founders.guessing import roles_in_frame
from ad_mesa.simulation.founders.headers import matches, normalised
from ad_mesa.simulation.founders.query import (
    HEADINGS,
    POPULATION,
    Columns,
    PopulationName,
    Query,
    Schema,
)
from ad_mesa.simulation.founders.roles import Roles, find_traits, is_any_found
from ad_mesa.simulation.founders.rows import (
    FounderGroup,
    Mask,
    split_by_population,
    warn_of_ambiguities,
)
from ad_mesa.simulation.founders.statistics import labelled_statistic
from ad_mesa.support.types import Floats


@dataclass(frozen=True, eq=False)
class FounderTable:
    """A DataFrame of individuals, together with what its columns are for.

    It can be given wherever founders can. A DataFrame alone will do if its columns have the
    traits' names, and otherwise usual ones such as `age`, `x`, `y` and `species`.

    Args:
        table: One row for each individual.
        columns: The column for each role, as a dictionary. A role is a trait's name, `trait_0`,
            `trait_1`, …, `age`, `position_0`, `position_1`, `population` or `locus_0_0`, …. A role
            that is left out is still found by name, and one that is given None is not read. A
            list names only the trait columns, in order.

    Example:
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


GivenFounders = ArrayLike | FounderTable | Mapping[str, ArrayLike | FounderTable]
GivenValues = ArrayLike | Mapping[str, ArrayLike] | None  # ages or positions


class FounderArguments(NamedTuple):
    """Founders, ages and positions, in which every table has only standard columns."""

    founders: Any
    ages: GivenValues
    positions: GivenValues


class _FrameSource(NamedTuple):
    """A DataFrame as the `TableSource` of founders."""

    title: str
    frame: pd.DataFrame
    roles: Roles
    populations: Sequence[str]

    def place(self, row: int) -> str:
        return f"{self.title}, row {self.frame.index[row : row + 1].tolist()[0]!r}"

    def cell_error(self, row: int, column: int, fault: str) -> ValueError:
        k = self.roles.numeric[column]
        cell = str(self.frame.iloc[row, k])[:40]
        place = f"{self.place(row)}, column {self.roles.header[k]}"
        return ValueError(f"{place}: {cell!r} {fault}{self.roles.hints.get(k, '')}")

    def gap_error(self, row: int, column: int, incomplete: Mask) -> ValueError:
        advice = f"Fill it in, or leave out the {incomplete.sum():,} such row(s) with dropna"
        return self.cell_error(row, column, f"is missing, but must be finite. {advice}")

    def numbers(self) -> Floats:
        """The numeric columns, with NaN for what is missing."""
        numbers = np.empty((len(self.frame), len(self.roles.numeric)))
        for place, k in enumerate(self.roles.numeric):
            cells = self.frame.iloc[:, k]
            if cells.dtype.kind in "mMc" and len(cells):  # dates, durations and complex numbers
                raise self.cell_error(0, place, "is not a plain number. Convert the column")
            numbers[:, place] = _as_floats(cells)
            if (wrong := ~np.isfinite(numbers[:, place]) & cells.notna().to_numpy()).any():
                raise self.cell_error(int(wrong.argmax()), place, "is not a finite number")
        return numbers


class _LabelledTraits(NamedTuple):
    """One population's part of a DataFrame, as `LabelledRows`."""

    traits: Floats
    labels: list[tuple[str, ...]]
    after_a_gap: tuple[int, ...] = ()

    def texts_in(self, row: int) -> list[str]:
        return [repr(value) for value in self.traits[row].tolist()]


def _as_floats(cells: pd.Series) -> Floats:
    """NaN for whatever is no number. Python reads text to the last digit, which pandas may not."""
    if is_numeric_dtype(cells):
        return cells.to_numpy(np.float64, na_value=np.nan)
    values = np.full(len(cells), np.nan)
    for row, cell in enumerate(cells):
        with contextlib.suppress(TypeError, ValueError):
            values[row] = float(cell)
    return values


def has_names(given: object) -> bool:
    """Whether founders, or those of any population, come with names that may need reading."""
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
    """Read every table among these founders. Whatever has no known names is left as it is."""
    positions = _in_order_of_axes(positions, schema)
    if not has_names(given):
        return FounderArguments(given, ages, positions)
    if isinstance(given, Mapping):
        tables = dict(given)
        for name in filter(schema.traits.__contains__, given):
            supplied = _supplied([name], ages, positions)
            groups = _read(given[name], schema, f"{title}[{name!r}]", supplied, name)
            tables[name] = given[name] if groups is None else groups[name].founders
        return FounderArguments(tables, ages, positions)
    groups = _read(given, schema, title, _supplied(list(schema.traits), ages, positions))
    if groups is None:
        return FounderArguments(given, ages, positions)
    if not schema.is_community:
        return FounderArguments(groups[None].founders, ages, positions)
    founders = {name: group.founders for name, group in groups.items()}
    return FounderArguments(
        founders, _split_values(ages, groups), _split_values(positions, groups, schema.axes)
    )


def _supplied(names: list[PopulationName], ages: GivenValues, positions: GivenValues) -> list[str]:
    """The roles that an argument fills for these populations, in place of any column."""

    def covers(values: GivenValues) -> bool:
        if isinstance(values, Mapping):
            return all(values.get(str(name)) is not None for name in names)
        return values is not None

    return [AGE] * covers(ages) + POSITIONS * covers(positions)


def _split_values(
    values: GivenValues, groups: Mapping[Any, FounderGroup], axes: int = 1
) -> GivenValues:
    """Ages or positions by population, from one for each row of the table or one for all."""
    if values is None or isinstance(values, Mapping):
        return values
    array = np.asarray(values)
    if array.ndim <= (axes > 1) or array.shape == (1,):
        return dict.fromkeys(groups, values)
    for group in groups.values():
        if len(array) != len(group.rows):
            raise ValueError(
                f"{len(array)} ages or positions are given for a table of {len(group.rows)} rows"
            )
    return {name: array[group.rows] for name, group in groups.items()}


def _in_order_of_axes(positions: Any, schema: Schema) -> GivenValues:
    """A table of positions alone may have its columns in either order too."""
    if isinstance(positions, Mapping):
        return {name: _in_order_of_axes(own, schema) for name, own in positions.items()}  # type: ignore[misc]
    if not isinstance(positions, pd.DataFrame) or not schema.axes:
        return positions
    header = _header_of(positions)
    found = [_first_match(axis, header) for axis in POSITIONS[: schema.axes]]
    return positions if None in found else positions.iloc[:, found]


def _header_of(frame: pd.DataFrame) -> list[str]:
    return [str(label) for label in frame.columns]


def _first_match(role: str, header: Sequence[str]) -> int | None:
    return next((k for name in HEADINGS[role] for k in matches(name, header)), None)


def _as_frame(given: object, query: Query) -> pd.DataFrame | None:
    """A Series is one individual if its labels name traits, as those of a table's row do."""
    if not has_names(given) or isinstance(given, Mapping):
        return None
    if isinstance(given, np.ndarray):
        return pd.DataFrame(np.atleast_1d(given))
    if isinstance(given, pd.Series):
        is_row = is_any_found(find_traits(list(given.index), query))
        return given.to_frame().T.infer_objects() if is_row else None
    return given.table if isinstance(given, FounderTable) else given


def _read(
    given: object, schema: Schema, title: str, supplied: list[str], only: str | None = None
) -> dict[PopulationName, FounderGroup] | None:
    """One table, all of whose rows are of the population `only` if that is given."""
    own = schema if only is None else replace(schema, traits={only: schema.traits[only]})
    query = Query(own, given.columns if isinstance(given, FounderTable) else (), True)
    frame = _as_frame(given, query)
    if frame is None:
        return None
    if len(own.traits) > 1:
        frame = _with_population_from_index(frame)
    try:
        roles = roles_in_frame(_header_of(frame), query, title)
    except ValueError as error:
        raise ValueError(f"{title}: {error}") from None
    _check_steps(frame, roles, title)
    if roles is None:  # every column is a trait
        whole = FounderGroup(frame, np.ones(len(frame), bool), [])
        return dict.fromkeys(own.traits, whole) if len(own.traits) == 1 else None
    roles = _with_recorded_age(frame, roles).without(supplied)
    cells = [] if roles.population is None else frame.iloc[:, roles.population]
    populations = [str(cell).strip() for cell in cells]
    if only is not None:
        _warn_of_pooling(title, sorted({*populations} & {*schema.traits}), only)
    source = _FrameSource(title, frame, roles, populations if only is None else [])
    groups = split_by_population(source, source.numbers(), roles, query)
    warn_of_ambiguities(title, roles, query)
    for group in groups.values():
        _warn_of_statistics(source, group)
    return groups


def _warn_of_pooling(title: str, populations: Sequence[object], only: str) -> None:
    if len(populations) > 1:
        warnings.warn(
            f"{title} has rows of {', '.join(map(repr, populations))}, and all become {only!r}. To "
            "keep them apart, give the one table in place of the dictionary.",
            stacklevel=2,
        )


def _warn_of_statistics(source: _FrameSource, group: FounderGroup) -> None:
    """A DataFrame that was read from a spreadsheet may still have its row of means."""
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
    rows = _LabelledTraits(np.asarray(traits), labels)
    if (index := labelled_statistic(rows, rows.traits)) is not None:
        warnings.warn(
            f"{source.place(int(np.flatnonzero(group.rows)[index]))} is taken as an individual, "
            f"but looks like a total or another statistic ({labels[index][0][:40]!r}). If it is "
            "one, remove it.",
            stacklevel=2,
        )


def _with_population_from_index(frame: pd.DataFrame) -> pd.DataFrame:
    level = _first_match(POPULATION, [str(name) for name in frame.index.names])
    if level is None or _first_match(POPULATION, _header_of(frame)) is not None:
        return frame
    return frame.assign(**{POPULATION: frame.index.get_level_values(level)})


def _with_recorded_age(frame: pd.DataFrame, roles: Roles) -> Roles:
    """Beside trait_0, a column of numbers called age is read even if no rate depends on age."""
    columns = [k for k in roles.unused if roles.header[k] == AGE]
    if not columns or "trait_0" not in roles.header or AGE in {*roles.others, *roles.declined}:
        return roles
    ages = frame.iloc[:, columns[0]]
    is_usable = is_numeric_dtype(ages) and ages.notna().all()
    return roles._replace(others={AGE: columns[0], **roles.others}) if is_usable else roles


def _check_steps(frame: pd.DataFrame, roles: Roles | None, title: str) -> None:
    """A run's rows hold each individual once for every step at which it lived."""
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
