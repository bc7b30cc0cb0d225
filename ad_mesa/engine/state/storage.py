"""Allocate the engine's arrays in either layout, and view them as plain tables."""

from typing import Any, NamedTuple

import numpy as np

from ad_mesa.engine.environment.resources import work_size
from ad_mesa.engine.state import layout as lay
from ad_mesa.engine.state.layout import Packed, State
from ad_mesa.engine.thinning import SLACK, everywhere
from ad_mesa.support.types import Floats, Integers


class Contents(NamedTuple):
    """All the individuals, population by population, and the nodes of their family tree."""

    individuals: Floats
    metadata: Floats
    nodes: Floats

    @property
    def population_indices(self) -> Integers:
        """Each individual's population."""
        return self.metadata[:, lay.POPULATION_INDEX].astype(np.int64)

    def groups(self, populations: int) -> list[Floats]:
        """The people of each population."""
        return np.split(
            self.individuals,
            np.searchsorted(self.metadata[:, lay.POPULATION_INDEX], range(1, populations)),
        )


class Carried(NamedTuple):
    """What passes from one set of arrays to the next, beside the individuals."""

    tally: np.ndarray
    populations: np.ndarray
    world: Floats
    rng: np.ndarray


def carried_by(state: State) -> Carried:
    """A state's own, not copied."""
    return Carried(state.tally, state.populations, state.world, state.rng)


def new_state(packed: Packed, groups: list[Floats], thin: bool, carried: Carried) -> State:
    """Arrays that hold each population's people with an eighth to spare; no life yet.

    For thinning, each individual's fields lie together. Otherwise each field is one row.
    """
    sizes = np.array(list(map(len, groups)))
    populations = packed.populations.copy()
    populations["n"] = sizes
    populations["capacity"] = [lay.padded(n + n // 8 + 256) for n in sizes]
    populations["first"] = np.cumsum(populations["capacity"]) - populations["capacity"]
    for name in lay.POPULATION_COUNTERS:
        populations[name] = carried.populations[name]
    # An odd number of vectors keeps the rows from competing for the same cache sets.
    capacity = int(populations["capacity"].sum()) | lay.WIDTH
    rules = packed.rules.copy()
    width = int(rules[0]["width"])
    rules["capacity"] = capacity
    rules["node_room"] = 1
    rules["slot_stride"], rules["field_stride"] = (width, 1) if thin else (1, capacity)
    box = everywhere(packed).edges
    has_sex = rules[0]["metadata"] > lay.LIFE
    state = State(
        rules=rules,
        tally=carried.tally.copy(),
        monitor=np.zeros(1, lay.MONITOR),
        populations=populations,
        parts=packed.parts,
        kernels=packed.kernels.copy(),
        rates=packed.rates.copy(),
        channels=packed.channels,
        shares=packed.shares,
        steps=packed.steps,
        numbers=packed.numbers,
        rng=carried.rng,
        fields=lay.aligned((capacity + SLACK) * width)[: capacity * width],
        metadata=np.zeros((0, rules[0]["metadata"])),
        nodes=np.zeros((0, 1)),
        individuals=np.zeros((lay.PEOPLE, width)),
        world=carried.world.copy(),
        box=box,
        hull=np.tile(box, (1 + has_sex, 1, 1)),
        spans=np.zeros(2 * len(packed.steps) + 2),
        work=np.zeros(work_size(rules[0]["values"]) if rules[0]["resources"] else 1),
        heaps=np.zeros(1, np.int32),
    )
    state.tally["n"] = sizes.sum()
    for own, individuals in zip(groups_in(state), groups, strict=True):
        own[:] = individuals
    return state


def _table(state: State) -> Floats:
    """The fields with a row for each slot, whichever way they lie."""
    rules = state.rules[0]
    if rules["field_stride"] == 1:
        return state.fields.reshape(rules["capacity"], rules["width"])
    return state.fields.reshape(rules["width"], rules["capacity"]).T


def groups_in(state: State) -> list[Floats]:
    """Views of each population's people."""
    table = _table(state)
    return [table[first : first + n] for first, n in state.populations[["first", "n"]].tolist()]


def set_ages(state: State) -> None:
    """Bring each individual's age up to the clock."""
    for population, individuals in zip(state.populations, groups_in(state), strict=True):
        if population["age"]:
            ages = state.tally[0]["time"] - individuals[:, population["born"]]
            individuals[:, population["age"]] = np.minimum(ages, population["last_age"])


def embody(packed: Packed, individuals: Floats, metadata: Floats, now: float) -> None:
    """Write the fields that follow the traits, from the same individuals' rows of life."""
    axes = packed.rules[0]["axes"]
    for home, population in enumerate(packed.populations if packed.resolved.body.extra else ()):
        rows = metadata[:, lay.POPULATION_INDEX] == home
        age, born, position = population[["age", "born", "position"]].tolist()
        individuals[rows, position : position + axes] = metadata[rows, lay.PLACE : lay.PLACE + axes]
        if age:
            individuals[rows, born] = metadata[rows, lay.BORN]
            individuals[rows, age] = np.minimum(
                now - metadata[rows, lay.BORN], population["last_age"]
            )


def slots_in(state: State) -> Any:
    """An index for the slots of the living."""
    spans = state.populations[["first", "n"]].tolist()
    if len(spans) == 1:
        return slice(0, spans[0][1])
    return np.concatenate([np.arange(first, first + n) for first, n in spans])


def contents_of(state: State) -> Contents:
    """Views for one population, and copies for several."""
    slots = slots_in(state)
    return Contents(
        _table(state)[slots], state.metadata[slots], state.nodes[: state.tally[0]["node_count"]]
    )


def traits_in(individuals: Floats, population_indices: Any, dimensions: tuple[int, ...]) -> Floats:
    """A column for each trait of whichever population has most, and NaN where another has fewer."""
    return with_gaps(
        individuals[:, lay.TRAITS : lay.TRAITS + max(dimensions)], population_indices, dimensions
    )


def with_gaps(traits: Floats, population_indices: Any, dimensions: tuple[int, ...]) -> Floats:
    """NaN in place of the traits that a row's population does not have."""
    if len(set(dimensions)) == 1:
        return traits
    own = np.array(dimensions)[np.asarray(population_indices, np.int64)]
    return np.where(np.arange(traits.shape[1]) < own[:, None], traits, np.nan)
