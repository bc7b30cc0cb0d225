"""Run a generated model beside the plain oracle.

A copy of the model is run ahead one event at a time, which tells what each event is and when it
comes. The model itself is then stopped at chosen times between those, and compared with the oracle.
"""

import copy
import math
import pickle
import warnings
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import stats

import ad_mesa as ad
from ad_mesa.engine.state import schema
from ad_mesa.simulation.registry import registry_of
from tests.support.oracle import P
from tests.support.random_models.building import ecology_of, model_of, newcomers
from tests.support.random_models.plain import Group, Moment

EVENTS = 800  # that are followed one by one
STRATA = 25  # of time, for integrating the rates. A small population has more.
FOCAL = 40  # members of a population, whose rates stand for those of all
CHOICES = 8  # events for which it is checked who was chosen
MOST_PAIRS = 400_000
# A thousand models have about ten thousand counts. With this limit, the chance that any of them
# fails by accident is below one in a thousand.
Z_OF_ONE_COUNT = 5.5
Z_OF_A_POOL = 4.9  # likewise, for the 900 pools that they make


class Event(NamedTuple):
    time: float
    population: str | None
    kind: object  # as in `Moment.rates`; or "old age"
    who: int
    father: int


class Count(NamedTuple):
    """`error` is the variance with which the expected count has been estimated."""

    seen: float
    expected: float
    error: float

    @property
    def z(self):
        """After Anscombe's transformation, which makes a small Poisson count nearly normal."""
        gap = 2 * (math.sqrt(self.seen + 3 / 8) - math.sqrt(self.expected + 3 / 8))
        return gap / math.sqrt(1 + self.error / (self.expected + 3 / 8))


@dataclass
class Findings:
    """What is judged over many models together, and the paths of the engine that were taken."""

    counts: dict = field(default_factory=dict)
    quantiles: dict = field(default_factory=lambda: defaultdict(list))
    paths: set = field(default_factory=set)


def engine_of(model):
    return registry_of(model.scheduler).current()


def moment_of(recipe, model):
    living = registry_of(model.scheduler).living
    time = model.scheduler.time
    axes = len(recipe.space[0]) if recipe.space else 0
    everyone = Group(
        living.ids, living.traits, time - living.birth_times, living.positions[:, :axes]
    )
    groups = {}
    for population_index, (name, population) in enumerate(recipe.populations.items()):
        own = everyone.take(living.population_indices == population_index)
        # Whoever joins a population beyond its greatest age is read at that age, and dies at once.
        ages = np.minimum(own.ages, (population.max_age or math.inf) * (1 - 1e-12))
        groups[name] = own._replace(traits=own.traits[:, : population.d], ages=ages)
    return Moment(recipe, groups, time, model.scheduler.environment)


def history_of(model):
    """All that a user can see of the present state, but for the notes kept for making agents."""
    living = registry_of(model.scheduler).living
    metadata = np.delete(living.metadata, [schema.ANCHOR, schema.NODE], axis=1)
    scheduler = model.scheduler
    levels = dict(scheduler.environment)
    return scheduler.time, scheduler.events, levels, living.traits.tobytes(), metadata.tobytes()


def paths_of(model):
    engine = engine_of(model)
    snapshot = engine.snapshot()
    is_listed = engine.packed.populations["listed"].any()
    paths = {
        "thinning": engine.thinning,
        "bins": engine.thinning and engine.packed.channels["varies"].any(),
        "cells": engine.thinning and is_listed,
        "partition": engine.thinning and len(snapshot["partition"]) > 1,
        "bracketed sums": engine.thinning and snapshot["sum_cells"] > 0,
        "own bounds": engine.thinning and engine.packed.own_bounds,
        "prefetching": engine.thinning and engine["n"] > 20_000,
        "cache": not (engine.thinning or engine.meshed),
        "mesh": engine.meshed,
        "order of age": engine.packed.resolved.state_layout.has_age,
        engine.options.algorithm: True,
    }
    return {name for name, is_taken in paths.items() if is_taken}


def events_of(recipe, model, count, rng, findings):
    """Run one event at a time, and tell each from the change that it makes."""
    names = list(recipe.populations)
    registry = registry_of(model.scheduler)
    limit = model.scheduler.time + 200 * recipe.unit
    events = []
    while len(events) < count:
        before = registry.living
        if not model.scheduler.run(1, until=limit):
            break
        time = model.scheduler.stop_time or model.scheduler.time  # a stop moves the clock on
        events.append(_event_between(recipe, names, before, registry.living, time))
        if events[-1].father and recipe.size < 5000:
            check_father(
                moment_of(recipe, model), events[-1], registry.living.ids[-1], rng, findings
            )
    return events


def _event_between(recipe, names, before, after, time):
    change = len(after.ids) - len(before.ids)
    if change == 1:
        assert np.array_equal(after.ids[:-1], before.ids)
        parent = after.parent_ids[-1]
        name = names[before.population_indices[before.ids == parent].item()]
        assert names[after.population_indices[-1]] == (recipe.populations[name].offspring or name)
        father = after.metadata[-1, schema.FATHER] if recipe.populations[name].sex else 0
        return Event(time, name, "birth", parent, father)
    if change == -1:
        (row,) = np.flatnonzero(~np.isin(before.ids, after.ids))
        name = names[before.population_indices[row]]
        end = before.birth_times[row] + (recipe.populations[name].max_age or math.inf)
        return Event(time, name, "old age" if time >= end else "death", before.ids[row], 0)
    assert np.array_equal(after.ids, before.ids)
    (row,) = np.flatnonzero(after.population_indices != before.population_indices)
    return Event(
        time,
        names[before.population_indices[row]],
        ("to", names[after.population_indices[row]]),
        after.ids[row],
        0,
    )


def _some_rows(rng, n, most):
    return np.arange(n) if n <= most else rng.choice(n, most, replace=False)


def assert_rates_agree(recipe, model, rng):
    """The rates and the sums that the engine reads are those of the oracle."""
    engine = engine_of(model)
    moment = moment_of(recipe, model)
    for key, value in moment.sums.items():
        np.testing.assert_allclose(model.scheduler.environment[key], value, 1e-12, err_msg=key)
    living = engine.reading.living
    for population_index, name in enumerate(recipe.populations):
        rows = _some_rows(rng, len(moment.groups[name].ids), FOCAL)
        places = living.places[living.population_indices == population_index][rows] - sum(
            engine.sizes[:population_index]
        )
        first = engine.packed.populations[population_index]["rates"]["start"]
        for index, (kind, plain) in enumerate(moment.rates(name, rows).items(), first):
            actual = engine.reading.rates_of(index, places)
            floor = 1e-12 / recipe.unit
            np.testing.assert_allclose(actual, plain, 1e-8, floor, err_msg=f"{kind} of {name}")


def _quantile(weights, chosen, rng):
    """Uniform, if `chosen` was drawn in proportion to the weights. Ties go in order of id."""
    assert weights[chosen] > 0
    before = weights[weights < weights[chosen]].sum()
    before += weights[chosen] * np.count_nonzero(weights[:chosen] == weights[chosen])
    return (before + rng.random() * weights[chosen]) / weights.sum()


def check_choice(recipe, moment, event, rng, findings):
    """Whoever had an event was chosen as the algorithm says."""
    name = event.population
    ids = moment.groups[name].ids
    (own,) = np.flatnonzero(ids == event.who)
    rows = np.union1d(_some_rows(rng, len(ids), max(MOST_PAIRS // recipe.size, 100)), [own])
    chosen = np.searchsorted(rows, own)
    rates = moment.event_rates(name, rows)
    rank = recipe.options.get("rank")
    if rank == "growth" and event.kind == "death":
        declines = rates["death"] - moment.rates(name, rows)["birth"]
        assert declines[chosen] >= declines.max() - 1e-9 / recipe.unit
    elif rank == "rate" and event.kind in ("birth", "death"):
        assert rates[event.kind][chosen] >= rates[event.kind].max() * (1 - 1e-9)
    elif rates[event.kind].any() or not rank:  # "paired" takes a victim even if no rate is above 0
        findings.quantiles["focal"].append(_quantile(rates[event.kind], chosen, rng))


def check_father(moment, event, newborn, rng, findings):
    """The father was drawn by the mother's weights. `moment` is that just after the birth."""
    ids = moment.groups[event.population].ids
    weights = moment.fathers(event.population, np.flatnonzero(ids == event.who))[0]
    (father,) = np.flatnonzero(ids == event.father)
    findings.quantiles["father"].append(_quantile(weights * (ids != newborn), father, rng))


def _totals(recipe, moment, rng):
    """An unbiased estimate of each total rate."""
    totals = {}
    for name, group in moment.groups.items():
        rows = _some_rows(rng, len(group.ids), FOCAL)
        for kind, rates in moment.event_rates(name, rows).items():
            totals[name, kind] = rates.sum() * len(group.ids) / max(len(rows), 1)
    return totals


def _moves(recipe, earlier, later):
    """How many of those who lived through a stretch have moved in it, and how many should have."""
    seen = expected = 0.0
    for name, population in recipe.populations.items():
        first, second = earlier.groups[name], later.groups[name]
        _, old, new = np.intersect1d(first.ids, second.ids, return_indices=True)
        seen += (first.positions[old] != second.positions[new]).any(axis=1).sum()
        expected -= len(old) * math.expm1(-population.move_rate * (later.time - earlier.time))
    return np.array([seen, expected])


def _strata(times, count, rng):
    """Two random moments in each stratum, and weights that make each an unbiased integral.

    A short wait hints at a high rate, so it is sampled more often than its length alone would say.
    """
    draws, weights = [], []
    waits = np.diff(times)
    for own in np.array_split(np.flatnonzero(waits), min(count, max(np.count_nonzero(waits), 1))):
        if len(own):
            shares = np.maximum(waits[own], waits[own].mean() / 2)
            chosen = rng.choice(len(own), 2, p=shares / shares.sum())
            draws.append(times[own[chosen]] + waits[own[chosen]] * rng.random(2))
            weights.append(waits[own[chosen]] * shares.sum() / shares[chosen])
    return np.reshape(draws, (-1, 2)), np.reshape(weights, (-1, 2))


def follow(recipe, model, events, rng, findings):
    """Take the model through events that are known, stopping to compare it with the oracle."""
    scheduler = model.scheduler
    start = scheduler.events
    times = np.array([scheduler.time, *(each.time for each in events)])
    draws, weights = _strata(times, 4 * STRATA if recipe.size < 200 else STRATA, rng)
    stops = [(time, "sample", place) for place, time in np.ndenumerate(draws)]
    for k in _some_rows(rng, len(events), CHOICES):
        if events[k].kind != "old age" and times[k] < times[k + 1]:
            stops += [(times[k], "after", k), (np.nextafter(times[k + 1], 0), "before", k)]
    samples = defaultdict(lambda: np.zeros(draws.shape))
    moves = np.zeros(2)
    moment = moment_of(recipe, model)
    for time, purpose, place in sorted(stops):
        scheduler.run(until=time)
        assert scheduler.events - start == np.searchsorted(times[1:], time, "right")
        earlier, moment = moment, moment_of(recipe, model)
        moves += _moves(recipe, earlier, moment)
        if purpose == "sample":
            for key, total in _totals(recipe, moment, rng).items():
                samples[key][place] = total
        if purpose == "before":
            engine_of(model).verify()
            assert_rates_agree(recipe, model, rng)
            check_choice(recipe, moment, events[place], rng, findings)
        if purpose == "before" and recipe.resources:
            for key, level in earlier.levels_at(time).items():
                np.testing.assert_allclose(moment.levels[key], level, 1e-5, err_msg=key)
    scheduler.run(start + len(events) - scheduler.events)
    seen = Counter((each.population, each.kind) for each in events)
    if recipe.options.get("algorithm") == "paired":  # which keeps the total rate alone
        assert abs(sum(1 if each.kind == "birth" else -1 for each in events)) <= 1
        seen, samples = {(None, "any"): len(events)}, {(None, "any"): sum(samples.values())}
    for key, totals in samples.items():
        areas = totals * weights
        error = (np.diff(areas) ** 2).sum() / 4
        findings.counts[key] = Count(seen.get(key, 0), areas.sum() / 2, error)
    if recipe.space:
        findings.counts[None, "move"] = Count(*moves, 0.0)


def edit(recipe, model):
    """Change the population in every way that a user can. It does the same to equal models."""
    rng = np.random.default_rng(recipe.seed)
    scheduler = model.scheduler
    traits, keywords = newcomers(recipe, dict.fromkeys(recipe.populations, 3), rng)
    scheduler.add(traits, **keywords)
    agents = list(scheduler.agents)
    first, second, third = (agents[k] for k in rng.choice(len(agents), 3, replace=False))
    first.remove()
    if any(each.sex and each.sex.loci for each in recipe.populations.values()):
        second.genotype = 1 - second.genotype
    else:
        second.traits = rng.uniform(-1.9, 1.9, len(second.traits))
    if recipe.space:
        third.position = rng.random(len(recipe.space[0])) * recipe.space[0]
    if recipe.transitions and third.population == "b":
        third.population = "a"
    for key in recipe.resources:
        scheduler.environment[key] *= 1.5
    if rng.random() < 0.3:
        scheduler.ecology = ecology_of(recipe)


def run_in_pieces(recipe, model, events, rng, findings):
    """Run for so many events or two hundred lifetimes, and verify at random cuts."""
    scheduler = model.scheduler
    goal = scheduler.events + events
    limit = scheduler.time + 200 * recipe.unit
    for cut in [*sorted(rng.integers(scheduler.events, goal, 5)), goal]:
        scheduler.run(max(cut - scheduler.events, 0), until=limit)
        engine_of(model).verify()
        findings.paths |= paths_of(model)


def check(recipe):
    """Raise an AssertionError unless the model passes all that can be judged from one model."""
    with warnings.catch_warnings(action="error"), np.errstate(invalid="ignore"):
        for expected in (ad.SpeedWarning, ad.AlgorithmWarning):
            warnings.simplefilter("ignore", expected)
        findings = _check(recipe)
    wrong = {key: count for key, count in findings.counts.items() if abs(count.z) > Z_OF_ONE_COUNT}
    assert not wrong, f"The counts of events do not fit their integrated rates: {wrong}"
    return findings


def _check(recipe):
    rng = np.random.default_rng([recipe.seed, 1])
    findings = Findings()
    model = model_of(recipe)
    engine_of(model).verify()
    assert_rates_agree(recipe, model, rng)
    # A population of hundreds goes past the first review of its method. A small one may die out.
    run_in_pieces(recipe, model, 5000 if recipe.size > 300 else 3 * recipe.size, rng, findings)
    assert_rates_agree(recipe, model, rng)

    scout, unbroken = pickle.loads(pickle.dumps(model)), copy.deepcopy(model)
    events = events_of(recipe, scout, EVENTS, rng, findings)
    if events:
        follow(recipe, model, events, rng, findings)
        unbroken.scheduler.run(len(events))
    for each in (model, unbroken):
        each.scheduler.run(until=scout.scheduler.time)
    assert history_of(model) == history_of(scout) == history_of(unbroken)

    for each in (model, unbroken):
        edit(recipe, each)
    engine_of(model).verify()
    assert_rates_agree(recipe, model, rng)
    unbroken.scheduler.run(300, until=unbroken.scheduler.time + 200 * recipe.unit)
    run_in_pieces(recipe, model, 300, rng, findings)
    assert_rates_agree(recipe, model, rng)
    assert history_of(model) == history_of(unbroken)
    return findings


def assert_pooled(findings):
    """Judge many models together, which shows a bias that is too small to see in one."""
    totals = defaultdict(lambda: np.zeros(3))
    quantiles = defaultdict(list)
    for each in findings:
        for (_, kind), count in each.counts.items():
            for path in ("any", *each.paths):  # a fault in one path is not diluted by the others
                totals["transition" if isinstance(kind, tuple) else kind, path] += count
        for key, values in each.quantiles.items():
            quantiles[key] += values
    for kind, total in totals.items():
        assert abs(Count(*total).z) < Z_OF_A_POOL, f"{kind}: {Count(*total)}"
    for key, values in quantiles.items():
        assert stats.kstest(values, "uniform").pvalue > P, f"who was the {key}"
