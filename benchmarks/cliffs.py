"""Ordinary ways to write a rate, each against a twin that is written a little differently."""

import math
import time
from collections.abc import Callable
from typing import Any

import mesa
import numpy as np
from mesa.experimental.continuous_space import ContinuousSpace, ContinuousSpaceAgent
from report import Report
from scipy import stats
from timing import Run, costs, rate
from workloads import ours

import ad_mesa as ad
from ad_mesa.support.types import Floats

N = 5000
FECUNDITY = [0.0, 1.0, 2.0, 2.0, 1.0, 0.0]
WEATHER = np.random.default_rng(0).uniform(0.5, 1.5, 10**6)
DAYS = np.arange(len(WEATHER)) / 365
BY_YEAR_AND_AGE = WEATHER.reshape(1000, 1000)
Rate = Callable[..., Any]

# Each birth rate, and then its twin.
TWINS: dict[str, tuple[Rate, Rate]] = {
    "a life table": (
        lambda x, age: FECUNDITY[int(age)],
        lambda x, age: 1.0 * (age > 1) + (2 < age < 4),
    ),
    "a life table of traits": (
        lambda x, age: x[min(int(age), 9)],
        lambda x, age: x[0] if age < 1 else x[1] if age < 2 else x[2],
    ),
    "a weather record of 10⁶ days": (
        lambda x, t: WEATHER[int(365 * t) % len(WEATHER)],
        lambda x, t: 1 + 0.5 * math.sin(365 * t),
    ),
    "the same through `numpy.interp`": (
        lambda x, t: np.interp(t, DAYS, WEATHER),
        lambda x, t: 1 + 0.5 * math.sin(365 * t),
    ),
    "a table of 1,000 years by 1,000 ages": (
        lambda x, t, age: BY_YEAR_AND_AGE[int(t) % 1000, int(200 * age)],
        lambda x, t, age: 1 + 0.5 * math.sin(t + 200 * age),
    ),
    "a guarded root": (
        lambda x, age: 2 * math.sqrt(age - 1) if age > 1 else 0,
        lambda x, age: 2 * math.sqrt(max(age - 1, 0)),
    ),
    "a guarded quotient": (
        lambda x, age: 3 / age if age > 1 else 0,
        lambda x, age: 3 / max(age, 1) * (age > 1),
    ),
    "a high power": (
        lambda x, t: 1 + math.cos(t + 3) ** 20,
        lambda x, t: 1 + math.cos(t + 3) ** 16,
    ),
}
LIFETIMES = [
    stats.gamma(3, scale=0.4),
    stats.lognorm(0.5),
    stats.weibull_min(3),
    stats.beta(2, 3, 0, 4),
]


def with_birth(birth: Rate) -> Run:
    crowding = {"mortality": lambda x, n: n / N, "environment": {"n": ad.Sum()}}
    ecology = ad.Ecology(birth=birth, max_age=5, **crowding)  # type: ignore[arg-type]
    return ad.EvolutionModel(
        ecology, np.ones((N, 10)), ages=np.linspace(0, 3, N), rng=2
    ).scheduler.run


def with_mortality(mortality: Rate, traits: Floats, max_age: float | None = None) -> Run:
    births = {"birth": lambda x, n: N / n, "environment": {"n": ad.Sum()}}
    ecology = ad.Ecology(mortality=mortality, max_age=max_age, **births)  # type: ignore[arg-type]
    return ad.EvolutionModel(ecology, traits, ages=np.linspace(0, 1, N), rng=2).scheduler.run


def twins(report: Report) -> None:
    for name, (birth, twin) in TWINS.items():
        cost = costs({"own": with_birth(birth), "twin": with_birth(twin)}, 20_000)
        report.add(
            f"{name}: cost against a twin",
            cost["own"] / cost["twin"],
            most=3,
            note=rate(cost["own"]),
        )

    def seconds_to_build(table: Floats) -> float:
        began = time.perf_counter()
        with_birth(lambda x, t, age: table[int(t) % len(table), int(2 * age)])
        return time.perf_counter() - began

    ratios = []
    for scale in (2, 3, 4):  # a table that has been seen before would be built faster
        large, small = (seconds_to_build(scale * BY_YEAR_AND_AGE[:k, :k]) for k in (1000, 10))
        ratios.append(large / small)
    what = "building a model with a table of 10⁶ numbers, against one of 100"
    report.add(what, ratios, most=5, note=f"{large:.2g} s")


def distributions(report: Report) -> None:
    """The yardstick is W, since a hazard has no simpler twin."""
    for life in LIFETIMES:
        runs = {
            "W": ours(200),
            "density": with_birth(lambda x, age, life=life: 3 * life.pdf(age)),
            "hazard": with_mortality(
                lambda x, age, life=life: life.pdf(age) / life.sf(age), np.ones(N), 3.5
            ),
        }
        cost = costs(runs, 20_000)
        for use in ("density", "hazard"):
            what = f"the {use} of `stats.{life.dist.name}`: cost against W"
            report.add(what, cost[use] / cost["W"], most=30, note=rate(cost[use]))
    steep = with_mortality(lambda x, age: 0.01 * math.exp(x[0] * age), np.linspace(1, 8, N))
    cost = costs({"W": ours(200), "steep": steep}, 20_000)
    what = "Gompertz mortality whose slope is a trait: cost against W"
    report.add(what, cost["steep"] / cost["W"], most=30, note=rate(cost["steep"]))


def saturation(report: Report) -> None:
    """Births follow the food that similar individuals share, and deaths the whole population."""

    def likeness(other: Floats, x: Floats) -> float:
        return math.exp(-((other[0] - x[0]) ** 2))

    def settled(response: Rate, n: int) -> Run:
        ecology = ad.Ecology(
            birth=lambda x, food: response(food / (0.6 * n)),
            mortality=lambda x, everyone: everyone / n * (1 + x[0] ** 2 / 8),
            mutation=ad.UniformMutation(0.2),
            environment={"food": ad.Sum(kernel=likeness), "everyone": ad.Sum()},
        )
        founders = np.random.default_rng(0).normal(0, 0.4, n)
        scheduler = ad.EvolutionModel(ecology, founders, record_individuals=False, rng=1).scheduler
        scheduler.run(until=2)
        return scheduler.run

    def type_two(food: float) -> float:
        return 2 * food / (1 + food)

    runs = {"linear": settled(lambda food: 0.7 + 0.3 * food, 3000)}
    runs |= {"small": settled(type_two, 3000), "large": settled(type_two, 300_000)}
    cost = costs(runs, 20_000)
    what = "a type II response to a kernel sum, N = 3,000: cost against a linear one"
    report.add(what, cost["small"] / cost["linear"], most=10, note=rate(cost["small"]))
    what = "  and at 100 times the population, against itself"
    report.add(what, cost["large"] / cost["small"], most=10, note=rate(cost["large"]))


def setters(report: Report) -> None:
    stock = mesa.Model(rng=1)
    torus = ContinuousSpace([[0, 1], [0, 1]], torus=True, random=stock.random)
    for _ in range(500):
        ContinuousSpaceAgent(torus, stock).position = np.array([0.5, 0.5])
    ecology = ad.Ecology(ad.GaussianKernel(1), 500, space=ad.Space((1, 1), interaction=0.05))
    model = ad.EvolutionModel(ecology, [0.0] * 500, rng=1)

    def setting(agents: list[Any], name: str, value: Floats) -> Run:
        def run(count: int) -> None:
            for agent in agents * (count // len(agents)):
                setattr(agent, name, value)
            model.scheduler.run(0)  # which puts our edits into effect

        return run

    runs = {
        "Mesa": setting(list(stock.agents), "position", np.array([0.6, 0.6])),
        "position": setting(list(model.agents), "position", np.array([0.6, 0.6])),
        "traits": setting(list(model.agents), "traits", np.array([0.1])),
    }
    cost = costs(runs, 500)
    for name in ("position", "traits"):
        what = f"setting an agent's {name}: cost against moving one of Mesa's"
        report.add(
            what, cost[name] / cost["Mesa"], most=5, note=f"{1e6 * np.median(cost[name]):.2g} µs"
        )


def measure(report: Report) -> None:
    twins(report)
    distributions(report)
    saturation(report)
    setters(report)


if __name__ == "__main__":
    table = Report()
    measure(table)
    table.finish()
