"""Jumps and oblique corners in fitness, which a gradient does not show until it is too late."""

from collections.abc import Callable

import numpy as np
import scipy

from ad_mesa.checks import Floats
from ad_mesa.compiler import is_smooth
from ad_mesa.ecology import Ecology, rates_among
from ad_mesa.theory.fitness import Landscape

_SHARES = np.linspace(0, 1, 9)
_LEAST_JUMP = 1e-6  # as a share of birth plus death
_HALVINGS = 30
_DIRECTIONS = 256


def may_have_obstacles(ecology: Ecology, d: int) -> bool:
    """Whether any of the user's functions is made of pieces."""
    parts: list[object] = [ecology.birth, ecology.mortality, ecology.capacity]
    for kernel in (ecology.competition, ecology.birth_kernel):
        parts += [getattr(kernel, name, None) for name in ("function", "field")]
    return not all(is_smooth(part, d) for part in parts)


def _jump_in(values_at: Callable[[Floats], Floats], least: float) -> tuple[float, float] | None:
    """A tiny part of 0 … 1 across which a function jumps. Halving smooths out all else."""
    parts = [(0.0, 1.0)]
    while parts:
        low, high = parts.pop()
        values = values_at(low + _SHARES * (high - low))
        if not abs(np.diff(values, 6, axis=0)).max() > least:
            continue
        if high - low < 2.0**-_HALVINGS:
            if abs(values[-1] - values[0]).max() > least:
                return low, high
            continue
        parts += [((low + high) / 2, high), (low, (low + high) / 2)]
    return None


def jump_between(landscape: Landscape, end: Floats) -> tuple[Floats, Floats] | None:
    """The residents just before and after the first jump in their rates, on the way to `end`."""
    start = landscape.residents

    def growth_at(shares: Floats) -> Floats:
        places = start + shares[:, None, None] * (end - start)
        rates = [rates_among(landscape.ecology, x, landscape.numbers, x) for x in places]
        return np.array([births - deaths for births, deaths in rates])

    with np.errstate(all="ignore"):
        found = _jump_in(growth_at, _LEAST_JUMP * landscape.size())
    if found is None:
        return None
    low, high = found
    return start + low * (end - start), start + high * (end - start)


def wall_between(landscape: Landscape, end: Floats) -> Floats | None:
    """The residents at the first jump on the way to `end` that is downward for one of them."""
    ecology = landscape.ecology
    while (jump := jump_between(landscape, end)) is not None:
        before, after = jump
        here = Landscape(ecology, before, landscape.numbers)
        # Further, so that one morph alone crosses what two were closing between them.
        mutants = np.clip(before + 1e3 * (after - before), *here.box)
        if here(mutants).min() < -_LEAST_JUMP * here.size():
            return before
        landscape = Landscape(ecology, after, landscape.numbers)
    return None


def can_be_invaded(landscape: Landscape, index: int, steps: Floats) -> bool:
    """Whether a mutant a step from a resident invades, in any direction. A step of 0 is no step."""
    x = landscape.residents[index]
    free = steps > 0

    def fitness(directions: Floats) -> Floats:
        mutants = np.tile(x, (len(directions), 1))
        mutants[:, free] += steps[free] * directions / np.linalg.norm(directions, axis=1)[:, None]
        return landscape(np.clip(mutants, *landscape.box))

    directions = np.random.default_rng(0).normal(size=(_DIRECTIONS, free.sum()))
    best = directions[fitness(directions).argmax()]
    options = {"fatol": 0.0, "xatol": 1e-9}
    found = scipy.optimize.minimize(
        lambda each: -fitness(each[None])[0], best, method="Nelder-Mead", options=options
    )
    return bool(-found.fun > 1e-11 * landscape.size())


def is_on_a_ridge(landscape: Landscape, steps: Floats, correlated: bool) -> bool:
    """Whether a resident is on a corner that it can leave, but not one trait at a time."""
    d = len(steps)
    offsets = np.multiply.outer([1, -1, 1 / 8, -1 / 8], np.diag(steps)).reshape(-1, d)
    for index, x in enumerate(landscape.residents):
        mutants = x + offsets
        inside = (np.clip(mutants, *landscape.box) == mutants).all(axis=1).reshape(4, d).all(axis=0)
        values = landscape(np.clip(mutants, *landscape.box)).reshape(4, d)
        far, near = values[:2].sum(axis=0), values[2:].sum(axis=0)
        # At an eighth of the step, a smooth bend is 64 times smaller, and a corner 8 times.
        cornered = inside & (abs(near) > np.maximum(abs(far) / 24, 1e-10 * landscape.size()))
        held = cornered & (values[:2] < 0).all(axis=0)
        oblique = held.any() and (correlated or cornered.sum() > 1)
        if oblique and can_be_invaded(landscape, index, steps * (correlated | cornered)):
            return True
    return False
