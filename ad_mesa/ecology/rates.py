"""The rates of any community in NumPy, among given residents at a given moment."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ad_mesa.ecology.ecology import capacity_at
from ad_mesa.ecology.environment import TIME
from ad_mesa.ecology.functions.trait_functions import reads_of, value_of
from ad_mesa.ecology.resolution import BIRTH, MORTALITY, ResolvedModel
from ad_mesa.support.types import Floats

_PHASES = 24  # of a season, over which rates are averaged


class Phenotypes(NamedTuple):
    """The (k, d) phenotypes of one population, and how many there are of each."""

    traits: Floats
    numbers: Floats


class Surroundings(NamedTuple):
    """What a rare mutant meets.

    Attributes:
        residents: For each population.
        environment: The value of each resource and each sum without a kernel, and of the time.
    """

    resolved: ResolvedModel
    residents: list[Phenotypes]
    environment: Mapping[str, float]

    def _load(self, kernel: object, over: int, focal: Floats) -> Floats:
        traits, numbers = self.residents[over]
        if not callable(kernel) or not len(traits):
            return np.zeros(len(focal))
        return numbers @ kernel(traits[:, None], focal[None])

    def readings(self, index: int, keys: tuple[str, ...], focal: Floats) -> dict[str, Floats]:
        """The values of these keys for (M, d) focal traits of one population."""
        resolved = self.resolved
        found = {}
        for key in keys:
            if key not in resolved.kernel_sums:
                found[key] = np.full(len(focal), self.environment[key])
                continue
            populations = resolved.kernel_sums[key].over
            loads = [self._load(resolved.kernel_of(key, k, index), k, focal) for k in populations]
            found[key] = np.sum(loads, axis=0)
        return found

    def rates(self, index: int, focal: Floats) -> Floats:
        """A row for each of a population's rates. In a declared season, each is its mean."""
        if self.resolved.body.extra:
            raise ValueError("Rates that depend on ages or positions do not follow from traits")
        member = self.resolved.members[index]
        ecology = member.ecology
        keys = {key: None for rate in member.rates for key in rate.keys}
        readings = self.readings(index, tuple(keys), focal)
        if TIME in readings and self.resolved.period:
            readings[TIME] = readings[TIME] + np.c_[:_PHASES] * self.resolved.period / _PHASES
        capacity = capacity_at(ecology, focal)
        rows = []
        for rate in member.rates:
            named = dict(zip(reads_of(rate.function), map(readings.get, rate.keys), strict=True))
            row = np.atleast_2d(value_of(rate.function, focal, **named)).mean(axis=0)
            if rate.kind == BIRTH:
                row += self._load(ecology.birth_kernel, index, focal) / capacity
            if rate.kind == MORTALITY:
                load = self._load(ecology.competition, index, focal) / capacity
                row += np.power(load, ecology.exponent)
            rows.append(row)
        return np.array(rows)

    def matrices(self, species: int, focal: Floats) -> tuple[Floats, Floats, Floats]:
        """For (M, d) mutants: dn/dt as (M, q, q) matrices, (M, q) births, and the rates' size."""
        populations = self.resolved.species[species]
        matrices = np.zeros((len(focal), len(populations), len(populations)))
        births = np.zeros(matrices.shape[:2])
        size = np.zeros(len(focal))
        for place, index in enumerate(populations):
            rows = self.rates(index, focal)
            births[:, place] = rows[0]
            size += rows.sum(axis=0) / len(populations)
            for rate, row in zip(self.resolved.members[index].rates, rows, strict=True):
                if rate.kind != MORTALITY:
                    matrices[:, populations.index(rate.target), place] += row
                if rate.kind != BIRTH:
                    matrices[:, place, place] -= row
        return matrices, births, size

    def growth(self, species: int, focal: Floats) -> tuple[Floats, Floats]:
        """The growth rate of (M, d) mutants, and the size of the rates that make it up.

        Over several stages or patches, it is the leading eigenvalue of the mutant's matrix.
        """
        matrices, _, size = self.matrices(species, focal)
        return leading_eigenvalues(matrices), size


def leading_eigenvalues(matrices: Floats) -> Floats:
    """The largest real part among the eigenvalues of each of (M, q, q) matrices; NaN for NaN."""
    if matrices.shape[1] == 1:
        return matrices[:, 0, 0]
    finite = np.isfinite(matrices).all(axis=(1, 2))
    values = np.full(len(matrices), np.nan)
    values[finite] = np.linalg.eigvals(matrices[finite]).real.max(axis=1)
    return values
