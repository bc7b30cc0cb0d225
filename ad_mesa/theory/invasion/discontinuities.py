"""Find jumps and oblique corners in fitness, which a gradient gives no warning of."""

import numpy as np
import scipy

from ad_mesa.compiler import is_smooth
from ad_mesa.ecology.functions.individual_state import state_read_by
from ad_mesa.ecology.rates import kernels_felt_by
from ad_mesa.support.types import Floats
from ad_mesa.theory.invasion.landscape import Landscape
from ad_mesa.theory.residents import Residents

_SHARES = np.linspace(0, 1, 9)
_LEAST_JUMP = 1e-6  # as a share of birth plus death
_HALVINGS = 30
_DIRECTIONS = 256


def may_be_nonsmooth(residents: Residents) -> bool:
    """Whether any of the user's functions of the residents' traits may have a jump or a corner."""
    resolved = residents.resolved
    extra = resolved.state_layout.extra
    extra_in_kernels = extra * resolved.state_layout.in_kernels
    sizes = {k: d for species, d in residents.dimensions.items() for k in resolved.species[species]}
    parts: list[tuple[object, list[int]]] = []  # each function, and the sizes of its arguments
    for population, d in sizes.items():
        member = resolved.members[population]
        parts += [(k.function, [d + extra * bool(state_read_by(k.function))]) for k in member.rates]
        parts.append((member.ecology.capacity, [d]))
        summed = [key for key, total in resolved.sums.items() if population in total.over]
        parts += [(resolved.weight_of(key, population), [d]) for key in summed]
        for kernels in kernels_felt_by(resolved, population):
            for source in kernels.keys() & sizes.keys():
                pair = [sizes[source] + extra_in_kernels, d + extra_in_kernels]
                parts += [(getattr(kernels[source], k, None), pair) for k in ("function", "field")]
    return not all(is_smooth(part, *arguments) for part, arguments in parts)


@np.errstate(all="ignore")
def jump_between(landscape: Landscape, end: Floats) -> tuple[Floats, Floats] | None:
    """The traits just before and just after the first jump in the rates, on the way to `end`.

    Parts of the way are halved while the sixth differences of growth are large, which for a smooth
    function ends soon.
    """
    start = landscape.traits
    least = _LEAST_JUMP * landscape.rate_scale
    parts = [(0.0, 1.0)]
    while parts:
        low, high = parts.pop()
        shares = low + _SHARES * (high - low)
        places = start + shares[:, None, None] * (end - start)
        values = np.array([landscape.attractor.growth_if_moved(x) for x in places])
        if not abs(np.diff(values, 6, axis=0)).max() > least:
            continue
        if high - low >= 2.0**-_HALVINGS:
            parts += [((low + high) / 2, high), (low, (low + high) / 2)]
        elif abs(values[-1] - values[0]).max() > least:
            return start + low * (end - start), start + high * (end - start)
    return None


def barrier_between(landscape: Landscape, end: Floats) -> Floats | None:
    """The traits at the first jump on the way to `end` at which a resident's mutants lose."""
    while (jump := jump_between(landscape, end)) is not None:
        before, after = jump
        here = landscape.at(before)
        # The jump may depend on the distance between two morphs, so one alone must go further.
        mutants = np.clip(before + 1e3 * (after - before), *here.residents.bounds)
        for row, mutant in enumerate(mutants):
            fitness, x, _ = here.local_fitness(row)
            if fitness(mutant[None, : len(x)])[0] < -_LEAST_JUMP * here.rate_scale:
                return before
        landscape = landscape.at(after)
    return None


def _can_be_invaded(landscape: Landscape, row: int, steps: Floats) -> bool:
    """Whether a mutant one step away invades, in any direction. Traits with step 0 are held."""
    fitness, x, bounds = landscape.local_fitness(row)
    free = steps > 0

    def losses(directions: Floats) -> Floats:
        mutants = np.tile(x, (len(directions), 1))
        mutants[:, free] += steps[free] * directions / np.linalg.norm(directions, axis=1)[:, None]
        return -fitness(np.clip(mutants, *bounds))

    directions = np.random.default_rng(0).normal(size=(_DIRECTIONS, free.sum()))
    best = directions[losses(directions).argmin()]
    settings = {"method": "Nelder-Mead", "options": {"fatol": 0.0, "xatol": 1e-9}}
    found = scipy.optimize.minimize(lambda each: losses(each[None])[0], best, **settings)
    return bool(-found.fun > 1e-11 * landscape.rate_scale)


def is_on_a_ridge(landscape: Landscape, steps: Floats, correlated: bool) -> bool:
    """Whether a resident is on a corner that it can leave, but not one trait at a time.

    Args:
        steps: How far to look along each of the (k, d) traits.
        correlated: Whether mutation ties one trait to another.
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
