"""Allocate the engine's arrays in either layout, and view them as plain tables."""

import numpy as np

from ad_mesa.checks import Floats
from ad_mesa.engine import layout as lay
from ad_mesa.engine.layout import Packed, State
from ad_mesa.engine.thinning import SLACK


def new_state(
    packed: Packed, people: Floats, thin: bool, tally: np.ndarray, rng: np.ndarray
) -> State:
    """Arrays that hold `people` with an eighth to spare, and a copy of the tally; no life yet.

    For thinning, each individual's fields lie together. Otherwise each field is one row.
    """
    n, width = people.shape
    # An odd number of vectors keeps the rows from competing for the same cache sets.
    capacity = lay.padded(n + n // 8 + 256) | lay.WIDTH
    rules = packed.rules.copy()
    rules["capacity"] = capacity
    rules["slot_stride"], rules["field_stride"] = (width, 1) if thin else (1, capacity)
    state = State(
        rules=rules,
        parts=packed.parts.copy(),
        numbers=packed.numbers,
        tally=tally.copy(),
        rng=rng,
        fields=lay.aligned((capacity + SLACK) * width)[: capacity * width],
        life=np.zeros((0, lay.LIFE)),
        nodes=np.zeros((0, 1)),
        people=np.zeros((lay.FAULTY_FOCAL + 1, width)),
        box=np.zeros((2, width)),
    )
    state.tally["n"] = n
    people_in(state)[:] = people
    return state


def people_in(state: State) -> Floats:
    """The fields of the living as a table with a row for each slot, whichever way they lie."""
    rules = state.rules[0]
    n = state.tally[0]["n"]
    if rules["field_stride"] == 1:
        return state.fields.reshape(rules["capacity"], rules["fields"])[:n]
    return state.fields.reshape(rules["fields"], rules["capacity"]).T[:n]
