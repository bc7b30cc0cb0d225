"""Check individuals before they enter the engine, and work out their fields."""

import numpy as np

from ad_mesa.ecology import require_fit
from ad_mesa.engine.diagnostics import faults
from ad_mesa.engine.events.fields import describe_all
from ad_mesa.engine.state import layout as lay
from ad_mesa.engine.state import storage
from ad_mesa.engine.state.layout import Packed
from ad_mesa.support.types import Floats

_AT_A_TIME = 4096  # so that Ctrl-C is heard


def described(packed: Packed, traits: Floats, metadata: Floats, now: float) -> Floats:
    """The fields of these individuals. Raises ValueError if any is unusable."""
    dimensions = packed.dimensions
    population_indices = metadata[:, lay.POPULATION_INDEX].astype(np.int64)
    individuals = np.zeros((len(traits), packed.rules[0]["width"]))
    for home in np.flatnonzero(np.bincount(population_indices)):
        d = dimensions[home]
        rows = population_indices == home if len(dimensions) > 1 else slice(None)
        require_fit(packed.resolved.members[home].ecology, traits[rows, :d])
        individuals[rows, lay.TRAITS : lay.TRAITS + d] = traits[rows, :d]
    storage.embody(packed, individuals, metadata, now)
    tally = np.zeros(1, lay.TALLY)
    carried = storage.Carried(tally, packed.populations, packed.world, np.zeros(4, np.uint64))
    state = storage.new_state(packed, [individuals[:0]] * len(dimensions), True, carried)
    for start in range(0, len(individuals), _AT_A_TIME):
        piece = slice(start, start + _AT_A_TIME)
        with packed.guard():
            row = describe_all(state, population_indices[piece].copy(), individuals[piece])
        if row >= 0:
            raise ValueError(
                faults.unusable(packed, population_indices[start + row], individuals[start + row])
            )
    return individuals


def require_fit_for(packed: Packed, traits: Floats, metadata: Floats) -> None:
    """Raise unless each individual's traits suit every population of its species."""
    for member, d in zip(packed.resolved.members, packed.dimensions, strict=True):
        is_kin = np.isin(metadata[:, lay.POPULATION_INDEX], packed.resolved.species[member.species])
        require_fit(member.ecology, traits[is_kin, :d])
