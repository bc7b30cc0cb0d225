"""Jumps and oblique corners in fitness, which a gradient does not show until it is too late."""

from collections.abc import Callable

import numpy as np
import scipy

from ad_mesa.compiler import is_smooth
from ad_mesa.ecology.functions.individual_state import senses_of
from ad_mesa.support.types import Floats
from ad_mesa.theory.invasion.landscape import Landscape
from ad_mesa.theory.residents import Residents

_SHARES = np.linspace(0, 1, 9)
_LEAST_JUMP = 1e-6  # as a share of birth plus death
_HALVINGS = 30
_DIRECTIONS = 256


def may_be_nonsmooth(residents: Residents) -> bool:
    """Whether any of the user's functions of the residents' traits is made of pieces."""
    resolved = residents.resolved
    extra = resolved.body.extra
    sizes = {p: d for species, d in residents.dimensions.items() for p in resolved.species[species]}
    parts: list[tuple] = []
    for p, d in sizes.items():
        ecology = resolved.members[p].ecology
        parts += [
            (rate.function, d + extra * bool(senses_of(rate.function)))
            for rate in resolved.members[p].rates
        ] + [(ecology.capacity, d)]
        parts += [
            (resolved.weight_of(key, p), d) for key, each in resolved.sums.items() if p in each.over
        ]
        kernels = [(ecology.competition, d), (ecology.birth_kernel, d)]
        for key in {key for rate in resolved.members[p].rates for key in rate.keys} & {
            *resolved.kernel_sums
        }:
            others = sizes.keys() & resolved.kernel_sums[key].over
            kernels += [(resolved.kernel_of(key, k, p), sizes[k]) for k in others]
        for kernel, other in kernels:
            pair = [each + extra * resolved.body.in_kernels for each in (other, d)]
            parts += [(getattr(kernel, name, None), *pair) for name in ("function", "field")]
    return not all(is_smooth(*part) for part in parts)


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
    start = landscape.traits

    def growth_at(shares: Floats) -> Floats:
        places = start + shares[:, None, None] * (end - start)
        return np.array([landscape.attractor.growth_if_moved(x) for x in places])

    with np.errstate(all="ignore"):
        found = _jump_in(growth_at, _LEAST_JUMP * landscape.rate_scale)
    if found is None:
        return None
    low, high = found
    return start + low * (end - start), start + high * (end - start)


def barrier_between(landscape: Landscape, end: Floats) -> Floats | None:
    """The residents at the first jump on the way to `end` that is downward for one of them."""
    while (jump := jump_between(landscape, end)) is not None:
        before, after = jump
        here = landscape.at(before)
        # Further, so that one morph alone crosses what two were closing between them.
        mutants = np.clip(before + 1e3 * (after - before), *here.residents.bounds)
        for row, real in enumerate(here.residents.trait_mask):
            if (
                here.local_fitness(row).fitness(mutants[[row]][:, real])[0]
                < -_LEAST_JUMP * here.rate_scale
            ):
                return before
        landscape = landscape.at(after)
    return None


def _can_be_invaded(landscape: Landscape, row: int, steps: Floats) -> bool:
    """Whether a mutant a step from a resident invades, in any direction. A step of 0 is no step."""
    fitness, x, bounds = landscape.local_fitness(row)
    free = steps > 0

    def toward(directions: Floats) -> Floats:
        mutants = np.tile(x, (len(directions), 1))
        mutants[:, free] += steps[free] * directions / np.linalg.norm(directions, axis=1)[:, None]
        return fitness(np.clip(mutants, *bounds))

    directions = np.random.default_rng(0).normal(size=(_DIRECTIONS, free.sum()))
    best = directions[toward(directions).argmax()]
    options = {"fatol": 0.0, "xatol": 1e-9}
    found = scipy.optimize.minimize(
        lambda each: -toward(each[None])[0], best, method="Nelder-Mead", options=options
    )
    return bool(-found.fun > 1e-11 * landscape.rate_scale)


def is_on_a_ridge(landscape: Landscape, steps: Floats, correlated: bool) -> bool:
    """Whether a resident is on a corner that it can leave, but not one trait at a time.

    Args:
        steps: (k, d), how far to look.
    """
    for row in range(len(steps)):
        fitness, x, bounds = landscape.local_fitness(row)
        d = len(x)
        own = steps[row, :d]
        mutants = x + np.multiply.outer([1, -1, 1 / 8, -1 / 8], np.diag(own)).reshape(-1, d)
        inside = (np.clip(mutants, *bounds) == mutants).all(axis=1).reshape(4, d).all(axis=0)
        values = fitness(np.clip(mutants, *bounds)).reshape(4, d)
        far, near = values[:2].sum(axis=0), values[2:].sum(axis=0)
        # At an eighth of the step, a smooth bend is 64 times smaller, and a corner 8 times.
        cornered = inside & (abs(near) > np.maximum(abs(far) / 24, 1e-10 * landscape.rate_scale))
        held = cornered & (values[:2] < 0).all(axis=0)
        oblique = held.any() and (correlated or cornered.sum() > 1)
        if oblique and _can_be_invaded(landscape, row, own * (correlated | cornered)):
            return True
    return False
