"""The fast algorithms at large N, narrow kernels, and workload V."""

import math
from typing import Any

import numpy as np
from report import Report
from timing import Run, costs, rate
from workloads import ours, workload, workload_v

import ad_mesa as ad


def fast_algorithms(report: Report) -> None:
    runs = {f"{k0}": ours(k0, algorithm="max-death") for k0 in (200, 20_000)}
    cost = costs(runs, 50_000)
    what = "max-death: cost of an event, K0 = 20,000 against 200"
    report.add(what, cost["20000"] / cost["200"], most=4, note=rate(cost["20000"]))


def _at_time_300(ecology: ad.Ecology, start: list[float]) -> Run:
    founders = np.random.default_rng(1).normal(start, 0.05, (200, len(start)))
    scheduler = ad.EvolutionModel(ecology, founders, rng=1).scheduler
    scheduler.run(until=300)
    return scheduler.run


def narrow_kernels(report: Report) -> None:
    def by_hand(competitor: Any, focal: Any) -> float:
        return math.exp(-((competitor[0] - focal[0]) ** 2) / (2 * 0.05**2))

    in_three = workload(200, ad.GaussianKernel(0.3)).replace(capacity=ad.QuarticCapacity(200))
    cases = {
        "W with σ_α = 0.05": (workload(200, ad.GaussianKernel(0.05)), [1.0], 3),
        "The same with a user's kernel": (workload(200, by_hand), [1.0], None),
        "`GaussianKernel(0.3)`, `QuarticCapacity(200)`, three traits": (in_three, [0.0] * 3, 3),
    }
    for title, (ecology, start, most) in cases.items():
        cost = costs({"W": ours(200), "narrow": _at_time_300(ecology, start)}, 50_000)
        what = f"{title}: cost of an event against W"
        report.add(what, cost["narrow"] / cost["W"], most=most, note=rate(cost["narrow"]))


def contests(report: Report) -> None:
    cost = costs({"W": ours(200), "V": workload_v()}, 100_000)
    what = "workload V, with no declared bound: cost of an event against W"
    report.add(what, cost["V"] / cost["W"], most=1, note=rate(cost["V"]))


def measure(report: Report) -> None:
    fast_algorithms(report)
    narrow_kernels(report)
    contests(report)


if __name__ == "__main__":
    table = Report()
    measure(table)
    table.finish()
