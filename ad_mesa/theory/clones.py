"""What the theory makes of sex: it answers for clones, and says so."""

import inspect
import warnings
from typing import Any

from ad_mesa.ecology import GaussianMutation, Web
from ad_mesa.errors import ClonalWarning

CAVEAT = (
    "The theory is that of clones, and this ecology has sex. It shows where selection leads and "
    "where it is disruptive; but a sexual population splits there only if mating is assortative, "
    "and it moves at another speed. Selection through mating is left out. Simulate it"
)


def warn_of_sex(web: Web) -> None:
    """The warning is laid at the first line outside this package, and so is shown only once."""
    if not web.has_sex:
        return
    level = 1
    frame: Any = inspect.currentframe()
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("ad_mesa."):
        frame = frame.f_back
        level += 1
    warnings.warn(CAVEAT, ClonalWarning, stacklevel=level)


def as_clones(packed: Any) -> Any:
    """A packed ecology without its sex. A trait that matters only to mating is held fixed."""
    web = packed.web
    if not web.has_sex:
        return packed.ecology
    populations = dict(packed.ecology.populations) if web.is_community else {None: packed.ecology}
    for member in web.members:
        if member.sex:
            sigma = member.ecology.mutation.sigma * packed.traits_in_rates(member.species)
            clonal = {"reproduction": None, "mutation": GaussianMutation(sigma)}
            populations[member.name] = populations[member.name].replace(**clonal)
    return (
        packed.ecology.replace(populations=populations) if web.is_community else populations[None]
    )
