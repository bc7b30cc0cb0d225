"""Communities again, slowly and obviously, sharing no formula with the library.

A run is followed one event at a time. If it has the law that the plain rates say, the integrated
total rate between events is exponential, and each event falls uniformly among those possible.
"""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np
from scipy import stats

from ad_mesa.simulation.registry import registry_of
from tests.support.oracle import P, Z

NODES, WEIGHTS = np.polynomial.legendre.leggauss(6)


@dataclass
class NaiveCommunity:
    """`rates(traits, t, levels)` gives a row of rates for each (population, "birth", target),
    (population, "death") and (population, "move", target). `traits` is by population.
    `flow(traits, start, levels, t)` gives the resources at time t, if there is no event before.
    """

    rates: object
    flow: object = lambda traits, start, levels, t: levels
    levels: dict = field(default_factory=dict)
    timed: bool = False


def look(scheduler):
    """The ids and the traits in each population, with no agent made."""
    registry = registry_of(scheduler)
    names = registry.engine.packed.resolved.names
    living = registry.living
    ids = {name: living.ids[living.population_indices == k] for k, name in enumerate(names)}
    return ids, dict(zip(names, registry.traits_by_population(), strict=True))


def event_between(before, scheduler):
    """Which kind of event it was, and whose."""
    after, _ = look(scheduler)
    lost = [(name, k) for name in before for k in set(before[name]) - set(after[name])]
    gained = [(name, k) for name in before for k in set(after[name]) - set(before[name])]
    assert len(lost) <= 1 and len(gained) <= 1
    if lost and gained:
        assert lost[0][1] == gained[0][1]
        return (lost[0][0], "move", gained[0][0]), lost[0][1]
    if lost:
        return (lost[0][0], "death"), lost[0][1]
    living = registry_of(scheduler).living
    parent = living.parent_ids[living.ids == gained[0][1]].item()
    return (next(name for name in before if parent in before[name]), "birth", gained[0][0]), parent


def assert_follows(scheduler, naive, events):
    """The waits, the kinds of event and who has them all agree with the plain rates."""
    rng = np.random.default_rng(0)
    levels = naive.levels
    waits, ranks = [], {}
    seen, expected, variance = Counter(), Counter(), Counter()
    for _ in range(events):
        ids, traits = look(scheduler)
        start = scheduler.time
        assert scheduler.run(1) == 1
        end = scheduler.time

        def rates_at(t, traits=traits, start=start, levels=levels):
            return naive.rates(traits, t, naive.flow(traits, start, levels, t))

        rates = rates_at(end)
        total = sum(row.sum() for row in rates.values())
        mean = total
        if naive.timed:
            times = start + (NODES + 1) / 2 * (end - start)
            mean = WEIGHTS @ [sum(k.sum() for k in rates_at(t).values()) for t in times] / 2
        waits.append(mean * (end - start))
        levels = naive.flow(traits, start, levels, end)
        for name, level in levels.items():
            np.testing.assert_allclose(scheduler.environment[name], level, rtol=2e-6)
        kind, who = event_between(ids, scheduler)
        seen[kind] += 1
        for each, row in rates.items():
            share = row.sum() / total
            expected[each] += share
            variance[each] += share * (1 - share)
        row = rates[kind]
        own = row[ids[kind[0]] == who].item()
        assert own > 0
        below = row[row < own].sum() + rng.random() * row[row == own].sum()
        ranks.setdefault(kind, []).append(below / row.sum())
    assert stats.kstest(waits, "expon").pvalue > P
    assert abs(np.mean(waits) - 1) < Z / np.sqrt(events)
    for kind, count in expected.items():
        assert count > 100, f"too few of {kind} to judge"
        assert abs(seen[kind] - count) < Z * np.sqrt(variance[kind]), kind
        assert stats.kstest(ranks[kind], "uniform").pvalue > P, kind


def pairs(kernel, others, focal, same=False):
    """Σ kernel(other, focal) for each focal row, leaving out itself if they are the `same`."""
    table = kernel(others[:, None], focal[None]) + np.zeros((len(others), len(focal)))
    return table.sum(axis=0) - (np.diag(table) if same else 0)
