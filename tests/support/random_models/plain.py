"""The plain oracle: a recipe's rates from its individuals, sharing no formula with the library."""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy.integrate import solve_ivp

from tests.support.random_models.recipes import BOUNDS, Bell, function_of

REACH = 4  # standard deviations, within which individuals interact


class Group(NamedTuple):
    """The members of one population, in order of id."""

    ids: np.ndarray
    traits: np.ndarray
    ages: np.ndarray
    positions: np.ndarray

    def take(self, rows):
        return Group(*(each[rows] for each in self))


class Moment:
    """A recipe's community at one time. `rows` always picks some members of one population."""

    def __init__(self, recipe, groups, time, levels):
        self.recipe = recipe
        self.groups = groups
        self.time = time
        self.levels = {key: levels[key] for key in recipe.resources}

    @functools.cached_property
    def sums(self):
        return {
            key: sum(self._weights(each, name).sum() for name in each.over)
            for key, each in self.recipe.sums.items()
            if each.kernel is None
        }

    def _weights(self, total, name):
        traits = self.groups[name].traits
        if total.weight is None:
            return np.ones(len(traits))
        function, _ = function_of(total.weight, "x")
        values, places = np.unique(traits, axis=0, return_inverse=True)
        return np.array([function(each) for each in values])[places.ravel()]

    def _values(self, given, focal, inputs):
        """A rate or a capacity, for each focal individual."""
        if isinstance(given, Bell):
            distances = ((focal.traits / given.width) ** given.power).sum(axis=1)
            return given.height * np.exp(-distances / given.power)
        if not isinstance(given, str):
            return np.full(len(focal.ids), given)
        function, names = function_of(given, "x")
        known = {"t": np.float64(self.time), **self.levels, **self.sums}
        own = {"age": focal.ages, "position": focal.positions, **inputs}
        return np.array(
            [
                function(
                    traits, *(own[name][row] if name in own else known[name] for name in names)
                )
                for row, traits in enumerate(focal.traits)
            ]
        )

    def pairs(self, kernel, over, name, rows):
        """A kernel, with a row for each focal individual and a column for each of `over`."""
        others, focal = self.groups[over], self.groups[name].take(rows)
        other, x = others.traits.T[:, None, :], focal.traits.T[:, :, None]
        if self.recipe.edge == "wrap":
            shared = min(len(other), len(x))
            period = BOUNDS[1] - BOUNDS[0]
            turns = np.round((x[:shared] - other[:shared]) / period)
            other = [*(other[:shared] + period * turns), *other[shared:]]
        if kernel is None:
            values = 1.0
        elif kernel.text:
            function, names = function_of(kernel.text, "other", "x")
            senses = {"age": focal.ages[:, None], "other_age": others.ages[None]}
            senses["other_position"] = others.positions.T[:, None, :]
            values = function(other, x, *map(senses.get, names))
        else:
            gaps = np.asarray(other) - x
            power = (
                -np.einsum("i...,ij,j...->...", gaps, np.linalg.inv(kernel.covariance), gaps) / 2
            )
            if kernel.flow:
                power += (np.tensordot(kernel.flow, other, 1) * gaps).sum(axis=0)
            values = np.exp(power)
        is_other = focal.ids[:, None] != others.ids
        return values * is_other * self._closeness(name, others, focal)

    def _closeness(self, name, others, focal):
        sd = self.recipe.populations[name].interaction
        if sd is None:
            return 1.0
        gaps = others.positions.T[:, None, :] - focal.positions.T[:, :, None]
        images = [
            [abs(gap), length - abs(gap)] if edge == "wrap" else [gap]
            for gap, length, edge in zip(gaps, *self.recipe.space, strict=True)
        ]
        squares = [sum(each**2 for each in image) / sd**2 for image in itertools.product(*images)]
        within = math.erf(REACH / 2**0.5) if len(gaps) == 1 else 1 - math.exp(-(REACH**2) / 2)
        density = sum(np.exp(-each / 2) * (each <= REACH**2) for each in squares)
        return density / (sd * math.sqrt(2 * math.pi)) ** len(gaps) / within

    def rates(self, name, rows):
        """By kind of event: "birth", "death", and ("to", target) for a transition."""
        population = self.recipe.populations[name]
        focal = self.groups[name].take(rows)
        inputs = {
            key: sum(
                self.pairs(total.kernel, k, name, rows) @ self._weights(total, k)
                for k in total.over
            )
            for key, total in self.recipe.sums.items()
            if total.kernel
        }
        capacity = self._values(population.capacity, focal, {})
        gain, load = (
            self.pairs(kernel, name, name, rows).sum(axis=1) / capacity if kernel else 0.0
            for kernel in (population.birth_kernel, population.competition)
        )
        rates = {
            "birth": self._values(population.birth, focal, inputs) + gain,
            "death": self._values(population.mortality, focal, inputs) + load**population.exponent,
        }
        for source, target, rate in self.recipe.transitions:
            if source == name:
                rates["to", target] = self._values(rate, focal, inputs)
        return rates

    def fathers(self, name, rows):
        """Each mother's weight for every member of her population."""
        return self.pairs(self.recipe.populations[name].sex.preference, name, name, rows)

    def event_rates(self, name, rows):
        """The same as `rates`, but a mother with no possible father gives no birth."""
        rates = self.rates(name, rows)
        if self.recipe.populations[name].sex:
            rates["birth"] = rates["birth"] * self.fathers(name, rows).any(axis=1)
        return rates

    def levels_at(self, time):
        """The resources at a later time, if no event comes before it."""
        equations = [function_of(text) for text in self.recipe.resources.values()]
        span = time - self.time

        def derivatives(share, levels):
            known = dict(zip(self.levels, levels, strict=True))
            known.update(self.sums, t=self.time + share * span)
            return [span * function(*map(known.get, names)) for function, names in equations]

        start = list(self.levels.values())
        solution = solve_ivp(derivatives, (0, 1), start, "LSODA", rtol=1e-10, atol=1e-12)
        return dict(zip(self.levels, solution.y[:, -1], strict=True))
