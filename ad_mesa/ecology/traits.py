"""Traits: their names, their bounds, and what happens to a mutant at a bound."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from ad_mesa.ecology.parts import Part
from ad_mesa.support import checks
from ad_mesa.support.types import Floats

EDGES = ("clip", "reflect", "redraw", "wrap")


class Trait(Part):
    """One trait of an `Ecology`, with a name, optional bounds, and a rule for mutants beyond them.

    Args:
        name: The name that figures and messages use. Recorded columns stay `trait_0`, `trait_1`, ….
        bounds: `(low, high)`. An infinity leaves a side open.
        edge: What becomes of a mutant beyond a bound. "clip" places it on the bound, "reflect"
            mirrors it there, and "redraw" draws the mutation again. "wrap" joins the bounds into a
            circle, as for a date or an angle: kernels then measure the shorter way round.

    Examples:
        >>> import ad_mesa as ad
        >>> date = ad.Trait("date", bounds=(0, 365), edge="wrap")
        >>> model = ad.EvolutionModel(ad.Ecology(traits=[date]), [10.0, 370.0], rng=0)
        >>> model.scheduler.traits.tolist()  # day 370 is day 5
        [[10.0], [5.0]]
    """

    name: str
    bounds: tuple[float, float] | None
    edge: str

    def __init__(self, name: str, bounds: ArrayLike | None = None, edge: str = "clip"):
        if not isinstance(name, str) or not name:
            raise TypeError(f"A trait's name must be text, not {name!r}")
        pair = checked_bounds(bounds)
        if pair is not None and isinstance(pair[0], tuple):
            raise ValueError(f"The trait {name!r} takes one pair of bounds, not {bounds!r}")
        checks.choice("edge", edge, EDGES)
        if edge != "clip" and pair is None:
            raise ValueError(f"The trait {name!r} has edge={edge!r}, and so needs bounds")
        if edge == "wrap" and not np.isfinite(pair or ()).all():
            raise ValueError(f"The trait {name!r} wraps, so both its bounds must be finite")
        self._set(name=name, bounds=pair, edge=edge)

    @property
    def period(self) -> float:
        """The distance between the bounds if the trait wraps, and otherwise 0."""
        return self.bounds[1] - self.bounds[0] if self.bounds and self.edge == "wrap" else 0.0


def checked_traits(value: Trait | str | Sequence[Trait | str]) -> tuple[Trait, ...]:
    """Check a list of traits, in which a bare name stands for a trait with no bounds."""
    given = [value] if isinstance(value, Trait | str) else value
    is_list = isinstance(given, list | tuple) and len(given) > 0
    if not is_list or not all(isinstance(each, Trait | str) for each in given):
        raise TypeError(
            f"traits must be a list such as [Trait('size', bounds=(0, 4))], not {value!r}. "
            "The founders' values go to the model"
        )
    traits = tuple(Trait(each) if isinstance(each, str) else each for each in given)
    names = [trait.name for trait in traits]
    if len(set(names)) < len(names):
        raise ValueError(f"Each trait needs a name of its own, but they are {names}")
    return traits


def checked_bounds(value: ArrayLike | None) -> tuple | None:
    """Check one pair (low, high), or one pair for each trait, and convert them to tuples."""
    if value is None:
        return None
    message = f"bounds must be (low, high), or one such pair for each trait, not {value!r}"
    try:
        pairs = np.array(value, dtype=np.float64)
    except (TypeError, ValueError):
        raise ValueError(message) from None
    if pairs.ndim not in (1, 2) or pairs.shape[-1] != 2 or not pairs.size:
        raise ValueError(message)
    if not np.all(pairs[..., 0] < pairs[..., 1]):
        raise ValueError(f"{message}. Low must be below high; use an infinity for an open side")
    return tuple(pairs.tolist()) if pairs.ndim == 1 else tuple(map(tuple, pairs.tolist()))


def nearest_image(value: float, around: float, period: float) -> float:
    """Shift `value` by whole periods to lie nearest `around` (the minimum-image convention)."""
    return around + ((value - around + period / 2) % period - period / 2)


def wrap_traits(traits: Floats, declared: tuple[Trait, ...] | None) -> Floats:
    """Bring each wrapped trait within its bounds. Trait vectors lie along the last axis."""
    for k, trait in enumerate(declared or ()):
        if trait.bounds and trait.period and k < traits.shape[-1]:
            low, high = trait.bounds
            values = traits[..., k]
            wrapped = low + (values - low) % trait.period
            wrapped = np.where(wrapped < high, wrapped, low)  # rounding can reach the upper bound
            traits = traits.copy()
            traits[..., k] = np.where((low <= values) & (values < high), values, wrapped)
    return traits
