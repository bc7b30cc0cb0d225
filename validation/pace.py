"""Does a population move as fast as the equation of Dieckmann and Law says?

The equation takes three limits: small steps, rare mutations and a large population. Each is
approached in turn, over a time in which the equation always moves the same distance. The
substitution sequence has taken the last two, and only its steps are finite.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import stats

import ad_mesa as ad
from ad_mesa import theory
from ad_mesa.support.types import Floats
from validation.findings import Finding, Z, are_alike, in_parallel, plus_minus


class Case(NamedTuple):
    """One population, which starts at a trait of 1 and moves toward 0."""

    step: float
    chance: float
    k0: float = 100.0

    @property
    def ecology(self) -> ad.Ecology:
        mutation = ad.GaussianMutation(self.step, probability=self.chance)
        capacity = ad.GaussianCapacity(self.k0, 1)
        return ad.Ecology(ad.GaussianKernel(3), capacity, mutation, birth=2, mortality=0.5)

    @property
    def until(self) -> float:
        return 0.36 / (self.chance * self.step**2 * self.k0)


def _by_gillespie(case: Case, seed: int) -> float:
    founders = np.ones(round(theory.equilibrium(case.ecology, 1.0)))
    scheduler = ad.EvolutionModel(case.ecology, founders, rng=seed).scheduler
    scheduler.run(until=case.until)
    return 1 - scheduler.traits.mean()


def _by_substitutions(case: Case, seed: int) -> float:
    table = theory.substitution_sequence(case.ecology, 1.0, case.until, rng=seed)
    return 1 - table["trait_0"].iloc[-1]


def _moves(case: Case, runs: int, how: Callable[[Case, int], float] = _by_gillespie) -> Floats:
    return np.array(in_parallel(partial(how, case), range(runs)))


def real_time() -> list[Finding]:
    usual = Case(0.03, 0.0002)
    path = theory.canonical_equation(usual.ecology, 1.0, usual.until, form="dieckmann-law")
    expected = 1 - path["trait_0"].iloc[-1]

    def agrees(moves: Floats) -> bool:
        return abs(moves.mean() - expected) < Z * stats.sem(moves)

    rare = _moves(usual, 1000)
    common = _moves(Case(0.03, 0.03), 1000)
    steps = [0.06, 0.03, 0.015, 0.0075]
    sequences = [_moves(Case(step, 0.0002), 4000, _by_substitutions) for step in steps]
    shortfalls = np.array([expected - each.mean() for each in sequences]) / steps
    errors = np.array([stats.sem(each) for each in sequences]) / steps
    slope = np.average(shortfalls, weights=errors**-2)
    coarse = _moves(Case(0.06, 0.0008), 4000)
    rarer = _moves(Case(0.06, 0.0002), 1500)
    larger = _moves(Case(0.06, 0.0002, 400), 1500)
    finer = _moves(Case(0.015, 0.0008), 600)
    follows = "the mean of Gillespie runs follows the canonical equation in real time."
    equation = f"the equation, with nothing fitted, {expected:.3f}."
    return [
        Finding(
            f"(Dieckmann and Law) With steps of 0.03, N = 91 and μ·N = 0.018, {follows}",
            f"1,000 runs move {plus_minus(rare)}; {equation}",
            agrees(rare),
        ),
        Finding(
            f"(Dieckmann and Law) With common mutations (μ·N = 2.7), {follows}",
            f"1,000 runs move {plus_minus(common)}; {equation}",
            agrees(common),
        ),
        Finding(
            "(Ours) With rare mutations, any shortfall comes from the size of the step. So the "
            "substitution sequence shows it too, in proportion to the step.",
            f"At steps of {', '.join(map(str, steps))}, 4,000 sequences each move "
            f"{'; '.join(plus_minus(each, 4) for each in sequences)}. That is short of "
            f"{expected:.4f} by {slope:.2f} times the step.",
            bool(np.all(abs(shortfalls - slope) < Z * errors) and not agrees(sequences[0])),
        ),
        Finding(
            "(Ours) With μ·N = 0.018, Gillespie runs move as the substitution sequence does.",
            f"At steps of 0.06, {plus_minus(rarer)} against {plus_minus(sequences[0])}. At 0.03, "
            f"{plus_minus(rare)} against {plus_minus(sequences[1])}.",
            are_alike(rarer, sequences[0]) and are_alike(rare, sequences[1]),
        ),
        Finding(
            "(Ours) Under Gillespie too, a smaller step closes the gap. Rarer mutations and a "
            "larger population do not.",
            f"With steps of 0.06, N = 91 and μ·N = 0.07, runs move {plus_minus(coarse)}. With a "
            f"quarter of the mutation rate, {plus_minus(rarer)}; with that and four times N, "
            f"{plus_minus(larger)}; with a quarter of the step instead, {plus_minus(finer)}.",
            agrees(finer) and not any(map(agrees, (coarse, rarer, larger))),
        ),
    ]
