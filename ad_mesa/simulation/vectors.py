"""The read-only arrays that an individual gives for its traits and its position."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ad_mesa.ecology.space import Space
from ad_mesa.support.types import Floats


class Vector(np.ndarray):
    """A read-only array, on which `+=` and the like make a new array.

    So `agent.position += step` assigns a whole position, which is checked. But
    `agent.position[0] = 1`, which would change only a copy, raises an error.
    """

    def __array_wrap__(self, result: np.ndarray, _: object = None, is_scalar: bool = False) -> Any:
        return result[()] if is_scalar else result.view(np.ndarray)

    def __repr__(self) -> str:
        return repr(self.view(np.ndarray))

    def __reduce_ex__(self, protocol: object) -> tuple:
        return np.array, (self.view(np.ndarray),)


def _in_place_if_writeable(name: str) -> Callable[[Vector, object], object]:
    def operate(self: Vector, other: object) -> object:
        return getattr(np.ndarray, name)(self, other) if self.flags.writeable else NotImplemented

    return operate


for _operator in ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow"):
    setattr(Vector, f"__i{_operator}__", _in_place_if_writeable(f"__i{_operator}__"))


def read_only(values: Floats) -> Floats:
    """A view of some values as a `Vector`."""
    values.setflags(write=False)
    return values.view(Vector)


def plain_floats(given: object, count: int) -> list[float] | None:
    """The numbers in an array, a list or a tuple of so many; or None if it is anything else."""
    if isinstance(given, np.ndarray):
        return given.tolist() if given.shape == (count,) and given.dtype == float else None
    numbers: Any = given if isinstance(given, list | tuple) else [given]
    is_plain = len(numbers) == count and all(type(k) in (float, int, np.float64) for k in numbers)
    return list(map(float, numbers)) if is_plain else None


def wrapped_position(position: list[float], space: Space) -> list[float]:
    """One position, taken round each axis of the space that wraps."""
    if len(position) != len(space.size):
        return position
    pairs = zip(position, space.periods, strict=True)
    return [x % period % period if period and math.isfinite(x) else x for x, period in pairs]


def is_within(position: list[float], space: Space) -> bool:
    """Whether one position lies within the space."""
    pairs = zip(position, space.size, strict=False)
    return len(position) == len(space.size) and all(0 <= x <= length for x, length in pairs)
