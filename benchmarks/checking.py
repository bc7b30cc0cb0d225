"""What it costs to compare machine code with plain Python while a run goes on."""

import math
import time
from collections.abc import Callable

import numpy as np
from report import Report

import ad_mesa as ad
from ad_mesa.engine import Engine
from ad_mesa.models import Chemostat, RedQueen, Seasons
from ad_mesa.support.types import Floats

ROUNDS = 5
LENGTHS = (10**5, 10**6, 3 * 10**6, 10**7)


def own_kernel(rng: int) -> ad.EvolutionModel:
    def kernel(competitor: Floats, focal: Floats) -> float:
        return math.exp(-((competitor[0] - focal[0]) ** 2))

    ecology = ad.Ecology(kernel, ad.GaussianCapacity(200, 2.0), ad.UniformMutation(0.1))
    return ad.EvolutionModel(ecology, np.ones(200), rng=rng)


def share_of_comparing(model: ad.EvolutionModel, events: int) -> float:
    """Of the time in the bare engine. The comparisons that precede the first event are left out."""
    spent = []
    compare = Engine._compare  # noqa: SLF001

    def timed(engine: Engine, until: float) -> None:
        began = time.perf_counter()
        compare(engine, until)
        spent.append(time.perf_counter() - began)

    model.scheduler.run(events=1)
    Engine._compare = timed  # type: ignore[method-assign,assignment]  # noqa: SLF001
    try:
        began = time.perf_counter()
        model.scheduler.run(events)
        return sum(spent) / (time.perf_counter() - began)
    finally:
        Engine._compare = compare  # type: ignore[method-assign]  # noqa: SLF001


def measure(report: Report) -> None:
    models: dict[str, Callable[..., ad.EvolutionModel]] = {"a kernel of your own": own_kernel}
    models.update({"`chemostat`": Chemostat, "`red-queen`": RedQueen, "`seasons`": Seasons})
    for name, make in models.items():
        rounds = [[share_of_comparing(make(rng=k), n) for n in LENGTHS] for k in range(ROUNDS)]
        worst = np.median(rounds, axis=0).argmax()
        what = f"comparing with Python during a run, {name}: percent of the time"
        note = f"in a run of {LENGTHS[worst]:,} events, the worst of four lengths"
        report.add(what, 100 * np.array(rounds)[:, worst], most=1, note=note)


if __name__ == "__main__":
    table = Report()
    measure(table)
    table.finish()
