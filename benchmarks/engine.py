"""The engine against its targets, through the public scheduler: python benchmarks/engine.py

A ratio is the median over rounds. With --plot FILE it also draws the cost of an event against N.
"""

import argparse
import math
import time
import tracemalloc
from pathlib import Path

import age_space_sex
import checking
import cliffs
import communities
import numpy as np
import releases
import tuning
import users
from baseline import SIGMA_ALPHA, PlainMesa, ScalarDirect
from report import Report
from timing import Run, costs, rate
from workloads import ours, spread_out, workload

import ad_mesa as ad
from ad_mesa.support.types import Floats
from ad_mesa.viz import style

TARGETS = {
    "gillespie": {200: 30, 2000: 250},
    "max-death": {200: 6, 2000: 40},
    "paired": {200: 6, 2000: 40},
}


def against_the_baseline(report: Report, curves: dict[str, list]) -> None:
    for k0 in (20, 200, 2000, 20_000):
        cost = costs(
            {
                "baseline": ScalarDirect(spread_out(k0), k0, 2).run,
                "gillespie": ours(k0),
                "gillespie, direct": ours(k0, method="direct"),
                "max-death": ours(k0, algorithm="max-death"),
                "paired": ours(k0, algorithm="paired"),
                "plain Mesa": PlainMesa(spread_out(k0), k0, 2).run,
            },
            least=200 if k0 > 2000 else 2000,
        )
        for name, seconds in cost.items():
            curves.setdefault(name, []).append((len(spread_out(k0)), np.median(seconds)))
            if k0 in (200, 2000):
                target = TARGETS.get(name, {}).get(k0)
                what = f"{name}: speed against the baseline, K0 = {k0:,}"
                report.add(what, cost["baseline"] / seconds, least=target, note=rate(seconds))


def large_populations(report: Report, curves: dict[str, list]) -> None:
    cost = costs({"small": ours(200), "large": ours(200_000)}, least=20_000)
    curves["gillespie"].append((len(spread_out(200_000)), np.median(cost["large"])))
    what = "gillespie: cost of an event, K0 = 200,000 against 200"
    report.add(what, cost["large"] / cost["small"], most=4, note=rate(cost["large"]))

    def whole_step(n: int) -> float:
        founders = np.resize(spread_out(20_000), n)
        began = time.perf_counter()
        ad.EvolutionModel(workload(n / 2.6), founders, events_per_step=2 * n, rng=1).step()
        return (time.perf_counter() - began) / n

    ratios = [whole_step(10**6) / whole_step(10**5) for _ in range(3)]
    what = "building, stepping and recording: cost per individual, N = 10⁶ against 10⁵"
    report.add(what, ratios, most=3, note="O(N²) would give 10")
    founders = np.resize(spread_out(20_000), 10**6)
    tracemalloc.start()
    model = ad.EvolutionModel(workload(10**6 / 2.6), founders, record_individuals=False, rng=1)
    model.scheduler.run(events=10**6)
    held, peak = np.array(tracemalloc.get_traced_memory()) / model.scheduler.size
    tracemalloc.stop()
    report.add("bytes held per individual, N = 10⁶", held, most=200, note=f"{peak:.0f} at the peak")


def many_traits(report: Report) -> None:
    def canonical(d: int) -> Run:
        rng = np.random.default_rng(d)
        unit = d**1.25
        kernel = ad.CanonicalKernel(
            a=rng.normal(size=(d, d, d)) / unit, b=rng.normal(size=(d, d)) / unit**2
        )
        ecology = ad.Ecology(kernel, ad.QuarticCapacity(1000), ad.UniformMutation(0.002))
        founders = rng.normal(0.1, 0.002, (1000, d))
        return ad.EvolutionModel(ecology, founders, algorithm="max-death", rng=1).scheduler.run

    cost = costs({"5": canonical(5), "50": canonical(50)})
    what = "canonical kernel: cost of an event, d = 50 against 5, N = 1,000"
    report.add(what, cost["50"] / cost["5"], most=10, note=rate(cost["50"]))


def users_kernels(report: Report) -> None:
    def with_math(competitor: Floats, focal: Floats) -> float:
        return math.exp(-((competitor[0] - focal[0]) ** 2) / (2 * SIGMA_ALPHA**2))

    def with_arrays(competitor: Floats, focal: Floats) -> float:
        return np.exp(-np.sum((competitor - focal) ** 2) / (2 * SIGMA_ALPHA**2))

    kernels = {
        "built-in": None,
        "math.exp": ad.Kernel(with_math, 1),
        "np.sum": ad.Kernel(with_arrays, 1),
    }
    for algorithm, target in (("gillespie", 2), ("max-death", None)):
        cost = costs(
            {name: ours(200, kernel, algorithm=algorithm) for name, kernel in kernels.items()}, 2000
        )
        for name in ("math.exp", "np.sum"):
            what = f"{algorithm}: cost of a user's kernel ({name}) against the built-in"
            report.add(what, cost[name] / cost["built-in"], most=target, note=rate(cost[name]))


def steps(report: Report) -> None:
    for k0 in (200, 2000):
        per_step = 20 * len(spread_out(k0))

        def stepping(look: bool, k0: int = k0, per_step: int = per_step) -> Run:
            model = ad.EvolutionModel(workload(k0), spread_out(k0), events_per_step=per_step, rng=2)

            def run(events: int) -> None:
                for _ in range(events // per_step):
                    model.step()
                    if look:
                        len(model.agents)

            return run

        cost = costs({"bare": ours(k0), "step": stepping(False), "look": stepping(True)}, per_step)
        what = f"model.step(), 20·N events: cost against the bare engine, K0 = {k0:,}"
        report.add(what, cost["step"] / cost["bare"], most=2)
        report.add("  and with every agent made after every step", cost["look"] / cost["bare"])


def draw(curves: dict[str, list], path: Path) -> None:
    figure = style.new_figure(7.5, 4)
    ax = style.axes(figure.add_subplot())
    for colour, (name, points) in zip(
        style.CYCLE, sorted(curves.items(), key=lambda c: -c[1][3][1]), strict=True
    ):
        n, seconds = np.transpose(points)
        ax.loglog(n, 1e6 * seconds, "o-", color=colour, label=name, markersize=4)
    ax.set(xlabel="individuals", ylabel="microseconds per event", title="Workload W")
    figure.legend(loc="outside right upper", frameon=False)
    style.save(figure, path)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", type=Path)
    plot = parser.parse_args().plot
    table = Report()
    lines: dict[str, list] = {}
    against_the_baseline(table, lines)
    large_populations(table, lines)
    tuning.measure(table)
    many_traits(table)
    users_kernels(table)
    steps(table)
    users.measure(table)
    checking.measure(table)
    communities.measure(table)
    age_space_sex.measure(table)
    cliffs.measure(table)
    releases.measure(table)
    if plot:
        draw(lines, plot)
    table.finish()
