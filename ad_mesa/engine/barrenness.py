"""Whether a population in which births keep failing for want of a father can ever change."""

from typing import Any

import numpy as np

from ad_mesa.ecology.bodies import senses_of
from ad_mesa.ecology.functions import AGE
from ad_mesa.engine import layout as lay
from ad_mesa.engine.layout import Packed, State
from ad_mesa.engine.mating import can_any_mate
from ad_mesa.engine.reading import Reading


def is_frozen(packed: Packed, state: State, reading: Reading, cells: Any) -> bool:
    """Whether it is certain that nobody will ever be born, die or move."""
    populations = state.populations[state.populations["n"] > 0]
    if packed.web.kernels_age or np.isfinite(populations["max_age"]).any():
        return False
    trial = state._replace(rng=state.rng.copy(), tally=state.tally.copy())
    births_last = np.argsort(state.rates["event"] == lay.A_BIRTH, kind="stable")
    for index in births_last.tolist():
        rate = state.rates[index]
        member = packed.web.members[rate["home"]]
        n = state.populations[rate["home"]]["n"]
        may_change = rate["program_end"] != 0
        places = np.arange(n) if may_change else np.flatnonzero(reading.rates_of(index))
        if not len(places):
            continue
        if rate["event"] != lay.A_BIRTH or member.sex is None:
            return False
        if n > 1 and AGE in senses_of(member.sex.preference):
            return False
        with packed.guard():
            if can_any_mate(trial, cells, rate["home"], places):
                return False
    return True
