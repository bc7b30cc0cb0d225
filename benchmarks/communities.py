"""Environments and communities against workload W, with no bound declared."""

import math
from collections.abc import Callable
from typing import Any

from baseline import SIGMA_ALPHA, SIGMA_K, WIDTH
from report import Report
from timing import costs, rate
from workloads import ours, spread_out

import ad_mesa as ad
from ad_mesa import models
from ad_mesa.support.types import Floats

# Each model, the parameter that scales its population, its default, and the target against W.
MODELS: dict[str, tuple[Callable[..., Any], str, float, float]] = {
    "red-queen": (models.RedQueen, "area", 4, 3),
    "virulence": (models.Virulence, "hosts", 4000, 3),
    "soft-selection": (models.SoftSelection, "k", 2000, 3),
    "seasons": (models.Seasons, "k", 2000, 3),
    "stages": (models.Stages, "k", 400, 3),
    "chemostat": (models.Chemostat, "volume", 200, 6),
}


def written_with_a_sum(report: Report) -> None:
    def kernel(competitor: Floats, focal: Floats) -> float:
        return math.exp(-((competitor[0] - focal[0]) ** 2) / (2 * SIGMA_ALPHA**2))

    ecology = ad.Ecology(
        mortality=lambda x, crowd: crowd / (200 * math.exp(-(x[0] ** 2) / (2 * SIGMA_K**2))),
        mutation=ad.UniformMutation(WIDTH),
        environment={"crowd": ad.Sum(kernel=kernel)},
    )
    with_a_sum = ad.EvolutionModel(ecology, spread_out(200), rng=2).scheduler.run
    cost = costs({"kernel": ours(200, kernel), "sum": with_a_sum}, 20_000)
    what = "W written with Sum(kernel=…): cost against W with a user's kernel"
    report.add(what, cost["sum"] / cost["kernel"], most=1.5, note=rate(cost["sum"]))


def logistic_growth(report: Report) -> None:
    """One clone, whose deaths are written through a kernel, and through a sum that has none."""
    clonal = ad.GaussianMutation(0.1, probability=0)
    for k in (500, 50_000):
        ecologies = {
            "kernel": ad.Ecology(ad.GaussianKernel(1), k, clonal),
            "sum": ad.Ecology(
                mortality=lambda x, n, k=k: n / k, mutation=clonal, environment={"n": ad.Sum()}
            ),
        }
        models = {
            name: ad.EvolutionModel(each, [0.0] * k, rng=1) for name, each in ecologies.items()
        }
        cost = costs({name: model.scheduler.run for name, model in models.items()}, 100_000)
        what = f"logistic growth through a `Sum`: cost against a kernel, K = {k:,}"
        report.add(what, cost["sum"] / cost["kernel"], most=1.8, note=rate(cost["sum"]))


def gallery(report: Report) -> None:
    """Each from where its default run is at half time, and from a hundred copies of everyone."""
    for name, (cls, scale, default, target) in MODELS.items():
        small = cls(record_individuals=False, rng=1).scheduler
        small.run(until=min(cls.default_until / 2, 5000))  # type: ignore[attr-defined]
        founders = {key: each.traits.repeat(100, axis=0) for key, each in small.populations.items()}
        initial = founders or small.traits.repeat(100, axis=0)
        large = cls(
            **{scale: 100 * default}, initial=initial, record_individuals=False, rng=1
        ).scheduler
        large.run(until=3.0)
        cost = costs({"W": ours(200), "small": small.run, "large": large.run}, 100_000)
        what = f"`{name}`, N = {small.size:,}: cost of an event against W"
        report.add(what, cost["small"] / cost["W"], most=target, note=rate(cost["small"]))
        what = "  and at 100 times the population, against itself"
        report.add(what, cost["large"] / cost["small"], most=3, note=rate(cost["large"]))


def measure(report: Report) -> None:
    logistic_growth(report)
    written_with_a_sum(report)
    gallery(report)


if __name__ == "__main__":
    table = Report()
    measure(table)
    table.finish()
