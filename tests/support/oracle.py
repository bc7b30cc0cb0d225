"""The process again, slowly and obviously, sharing no formula with the library."""

from dataclasses import dataclass

import mesa
import numpy as np

import ad_mesa as ad
from ad_mesa.simulation.registry import registry_of

# Statistical tests fail beyond this many standard errors, or below this p-value.
Z, P = 4.5, 1e-5

PATHS = [
    {"algorithm": "gillespie", "method": "thinning"},
    {"algorithm": "gillespie", "method": "direct"},
    {"algorithm": "max-death"},
    {"algorithm": "paired"},
]
PATH_IDS = ["thinning", "direct", "max-death", "paired"]


@dataclass
class Naive:
    """Kernels take (competitors, one focal); the other functions take one trait vector."""

    alpha: object
    capacity: object
    birth: object = lambda x: 1.0
    mortality: object = lambda x: 0.0
    alpha_birth: object = None
    exponent: float = 1

    def rates(self, traits):
        births, deaths = np.zeros((2, len(traits)))
        for i, x in enumerate(traits):
            others, k = np.delete(traits, i, axis=0), self.capacity(x)
            gain = self.alpha_birth(others, x).sum() / k if self.alpha_birth else 0.0
            births[i] = self.birth(x) + gain
            deaths[i] = self.mortality(x) + (self.alpha(others, x).sum() / k) ** self.exponent
        return births, deaths

    def check(self, scheduler):
        births, deaths = self.rates(scheduler.traits)
        np.testing.assert_allclose(scheduler.birth_rates, births, rtol=1e-9)
        np.testing.assert_allclose(scheduler.death_rates, deaths, rtol=1e-9)


def bell(sigma):
    return lambda others, x: np.exp(-(((others - x) / sigma) ** 2).sum(axis=-1) / 2)


def gaussian(sigma_alpha=0.75, k0=200, width=0.1, sigma_k=2.0, **more):
    """Figure 1's ecology."""
    return ad.Ecology(
        ad.GaussianKernel(sigma_alpha),
        ad.GaussianCapacity(k0, sigma_k),
        ad.UniformMutation(width),
        **more,
    )


def naive_gaussian(sigma_alpha=0.75, k0=200, sigma_k=2.0, **more):
    return Naive(bell(sigma_alpha), lambda x: k0 * bell(sigma_k)(x, 0.0), **more)


def lopsided(competitor, focal):
    """A bounded, asymmetric kernel in two dimensions."""
    lead = competitor[0] - focal[0]
    return 1.5 / (1 + np.exp(-3 * lead)) * np.exp(-((competitor[1] - focal[1] - 0.2) ** 2))


def naive_lopsided(others, x):
    return lopsided(others.T, x)


def scheduler(ecology, traits, seed=0, **options):
    return ad.EventScheduler(mesa.Model(rng=seed), ecology, traits, **options)


def bare(ecology, traits, seed=0, **options):
    """A scheduler that makes no agents unless asked."""
    return ad.EvolutionModel(ecology, traits, rng=seed, **options).scheduler


def founders(n=200, seed=0, mean=1.0):
    return np.random.default_rng(seed).normal(mean, 0.05, n)


def parent_ids(s):
    """Without making agents."""
    return registry_of(s).living.parent_ids


def history(s):
    return s.time, s.events, s.ids.tolist(), s.traits.tolist()


def assert_near(samples, expected, expected_error=0.0):
    """The mean of independent samples lies within Z standard errors of what is expected."""
    samples = np.asarray(samples, float)
    error = np.hypot(samples.std(axis=0, ddof=1) / np.sqrt(len(samples)), expected_error)
    z = (samples.mean(axis=0) - expected) / error
    assert np.all(np.abs(z) < Z), f"mean {samples.mean(axis=0)}, expected {expected}, z {z}"
