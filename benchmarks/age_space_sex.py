"""Ages against workload V, and space and sex against workload W."""

from typing import Any

from report import Report
from timing import costs, rate
from workloads import ours, workload_a, workload_v

import ad_mesa as ad
from ad_mesa import models


def _settled(model: Any, until: float) -> Any:
    model.scheduler.run(until=until)
    return model.scheduler


def ages(report: Report) -> None:
    for k in (300, 30_000):
        cost = costs({"V": workload_v(k), "A": workload_a(k)}, 100_000)
        what = f"`growing`, K = {k:,}: cost of an event against workload V"
        report.add(what, cost["A"] / cost["V"], most=1.65, note=rate(cost["A"]))


def space(report: Report) -> None:
    small, large = (
        _settled(models.SpatialLogistic(area=area, record_individuals=False, rng=1), 100)
        for area in (1.07, 357)
    )
    cost = costs({"W": ours(200), "small": small.run, "large": large.run}, 50_000)
    what = "`spatial-logistic`, N = 150: cost of an event against W"
    report.add(what, cost["small"] / cost["W"], most=4, note=rate(cost["small"]))
    what = "  and at N = 50,000, against itself"
    report.add(what, cost["large"] / cost["small"], most=3, note=rate(cost["large"]))


def sex(report: Report) -> None:
    """Choosiness is at first mixed and later high, and each stage has its own cost."""

    def choosy(k0: int, start: list[list[float]], until: float) -> Any:
        ecology = models.speciation.competitors(0.4, k0, 5, models.speciation.choice)
        model = ad.EvolutionModel(ecology, start * (k0 // len(start)), rng=1)
        return _settled(model, until)

    stages: dict[str, Any] = {
        "`speciation`": lambda k0: _settled(models.Speciation(k0=k0, rng=1), 20),
        "Its choosy population alone, at the start": lambda k0: choosy(k0, [[0, 0]], 3),
        "The same as two species": lambda k0: choosy(k0, [[-0.45, 0.8], [0.45, 0.8]], 20),
    }
    for title, settled in stages.items():
        runs = {"W": ours(200), "small": settled(500).run, "large": settled(50_000).run}
        cost = costs(runs, 50_000)
        what = f"{title}: cost of an event against W"
        report.add(what, cost["small"] / cost["W"], most=5, note=rate(cost["small"]))
        what = "  and at 100 times the population, against itself"
        report.add(what, cost["large"] / cost["small"], most=3, note=rate(cost["large"]))


def measure(report: Report) -> None:
    ages(report)
    space(report)
    sex(report)


if __name__ == "__main__":
    table = Report()
    measure(table)
    table.finish()
