"""What the engine is measured against: workload W as a careful person would write it alone."""

import math

import mesa
import numpy as np
from numba import njit

from ad_mesa.support.types import Floats

SIGMA_ALPHA = 0.75
SIGMA_K = 2.0
WIDTH = 0.2
_A = -0.5 / SIGMA_ALPHA**2
_K = 0.5 / SIGMA_K**2


@njit(cache=True, error_model="numpy")
def _events(
    x: Floats,
    density: Floats,
    scarcity: Floats,
    n: int,
    k0: float,
    events: int,
    rng: np.random.Generator,
) -> tuple[int, float]:
    time = 0.0
    deaths = 0.0
    for i in range(n):
        deaths += density[i] * scarcity[i]
    for _ in range(events):
        total = n + deaths
        time += rng.standard_exponential() / total
        target = rng.random() * total
        deaths = 0.0
        if target < n:
            child = x[int(target)] + WIDTH * (rng.random() - 0.5)
            own = 0.0
            for i in range(n):
                alpha = math.exp(_A * (x[i] - child) ** 2)
                density[i] += alpha
                own += alpha
                deaths += density[i] * scarcity[i]
            x[n] = child
            density[n] = own
            scarcity[n] = math.exp(_K * child**2) / k0
            deaths += own * scarcity[n]
            n += 1
        else:
            target = target - n
            victim = 0
            while victim < n - 1:
                target -= density[victim] * scarcity[victim]
                if target < 0:
                    break
                victim += 1
            dead = x[victim]
            n = n - 1
            x[victim] = x[n]
            density[victim] = density[n]
            scarcity[victim] = scarcity[n]
            for i in range(n):
                density[i] -= math.exp(_A * (x[i] - dead) ** 2)
                deaths += density[i] * scarcity[i]
    return n, time


class ScalarDirect:
    """Gillespie's direct method in scalar numba: cached densities, one pass, no allocation."""

    def __init__(self, traits: Floats, k0: float, seed: int):
        self.n = len(traits)
        self.k0 = float(k0)
        self.time = 0.0
        self.rng = np.random.default_rng(seed)
        self.x, self.density, self.scarcity = np.zeros((3, 10 * int(k0) + 2 * self.n))
        self.x[: self.n] = traits
        self.density[: self.n] = [np.exp(_A * (traits - x) ** 2).sum() - 1 for x in traits]
        self.scarcity[: self.n] = np.exp(_K * traits**2) / k0

    def run(self, events: int) -> None:
        self.n, elapsed = _events(
            self.x, self.density, self.scarcity, self.n, self.k0, events, self.rng
        )
        self.time += elapsed


class _Organism(mesa.Agent):
    def __init__(self, model: mesa.Model, trait: float):
        super().__init__(model)
        self.trait = trait


class PlainMesa(mesa.Model):
    """One Python agent per individual, with densities cached in NumPy arrays."""

    def __init__(self, traits: Floats, k0: float, seed: int):
        super().__init__(rng=seed)
        self.k0 = k0
        self.clock = 0.0
        self.organisms = [_Organism(self, trait) for trait in traits]
        self.x = np.array(traits)
        self.density = np.array([np.exp(_A * (self.x - x) ** 2).sum() - 1 for x in self.x])

    def run(self, events: int) -> None:
        for _ in range(events):
            n = len(self.x)
            deaths = np.cumsum(self.density * np.exp(_K * self.x**2) / self.k0)
            self.clock += self.rng.exponential(1 / (n + deaths[-1]))
            target = self.rng.random() * (n + deaths[-1])
            if target < n:
                child = self.organisms[int(target)].trait + WIDTH * (self.rng.random() - 0.5)
                alpha = np.exp(_A * (self.x - child) ** 2)
                self.organisms.append(_Organism(self, child))
                self.x = np.append(self.x, child)
                self.density = np.append(self.density + alpha, alpha.sum())
            else:
                victim = min(int(np.searchsorted(deaths, target - n)), n - 1)
                dead = self.organisms.pop(victim)
                dead.remove()
                self.x = np.delete(self.x, victim)
                self.density = np.delete(self.density, victim)
                self.density -= np.exp(_A * (self.x - dead.trait) ** 2)
