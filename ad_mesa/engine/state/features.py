"""The variants of the compiled engine. A model compiles only the first that has all it needs.

Compiled code tests a feature as `state.features.sex`, which is settled before Numba infers types.
So the test costs nothing, and a variant without the feature never compiles the code behind it. A
variant may have more features than a model uses, so the tables still say what the model does.
"""

from typing import NamedTuple

from ad_mesa.engine.simd.specialisation import OFF, ON, Flag


class Features(NamedTuple):
    """What a variant of the engine can do.

    Attributes:
        several_traits: Without it, every individual has one trait.
        cells: A grid of cells, in physical space or in trait space.
        community: Several populations, rates that read the environment, and events of any kind.
            Without it, a model has one population whose two rates are birth and death.
        bracketed_sums: Thinning for a rate that is not linear in a kernel sum. A model takes up
            such a variant only while it is being thinned.
    """

    several_traits: Flag = OFF
    cells: Flag = OFF
    community: Flag = OFF
    age: Flag = OFF
    space: Flag = OFF
    sex: Flag = OFF
    bracketed_sums: Flag = OFF


# Each variant takes some seconds to compile and is kept on disk, so there are only a few.
VARIANTS = (
    Features(),
    Features(several_traits=ON, cells=ON),
    Features(several_traits=ON, cells=ON, community=ON),
    Features(several_traits=ON, cells=ON, community=ON, age=ON, space=ON),
    Features(several_traits=ON, cells=ON, community=ON, age=ON, space=ON, sex=ON),
    Features(several_traits=ON, cells=ON, community=ON, bracketed_sums=ON),
    Features(*[ON] * len(Features._fields)),
)


def variant_with(**needs: object) -> Features:
    """The smallest variant that has each feature whose value is true."""
    needed = [name for name, is_needed in needs.items() if is_needed]
    return next(each for each in VARIANTS if all(getattr(each, name) for name in needed))
