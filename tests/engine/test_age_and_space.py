"""Ages and positions against exact laws, published tables and plain NumPy."""

import math
import pickle
from collections import Counter

import numpy as np
import pytest
from scipy import stats

import ad_mesa as ad
from ad_mesa import models
from ad_mesa.simulation.registry import registry_of
from tests.support.ages_and_space import closeness, meadow
from tests.support.community_oracle import NODES, WEIGHTS
from tests.support.oracle import P, Z, assert_near

METHODS = ["thinning", "direct"]
STEP = ad.GaussianMutation(0.1, probability=0.3)


def scheduler_of(ecology, founders, rng=0, **options):
    return ad.EvolutionModel(
        ecology, founders, rng=rng, record_individuals=False, **options
    ).scheduler


# One event at a time, against rates that share no code with the library


def contest():
    ecology = models.growing.contests(1.0, 15).replace(birth=lambda x, age: (4 - x[0]) * age)

    def rates(x, ages, positions, homes):
        sizes = x + ages
        alpha = 2 * (1 - 1 / (1 + 1.2 * np.exp(-4 * (sizes - sizes[:, None]))))
        return {"birth": (4 - x) * ages, "death": (alpha.sum(axis=0) - np.diag(alpha)) / 15}

    return ecology, [1.0] * 20, rates


def senescence():
    """No greatest age, and both the kernel's bound and the hazard's must keep growing."""
    ecology = ad.Ecology(
        lambda other, x, other_age: 1 + other_age,
        lambda x, age: 60 * (1 + age / 3),
        STEP,
        birth=1.5,
        mortality=lambda x, age: 0.1 * math.exp(age + math.sin(x[0])),
    )

    def rates(x, ages, positions, homes):
        crowd = ((1 + ages).sum() - (1 + ages)) / (60 * (1 + ages / 3))
        return {"birth": 1.5 + 0 * x, "death": 0.1 * np.exp(ages + np.sin(x)) + crowd}

    return ecology, [0.0] * 40, rates


def strip():
    """Walls at both ends, and a ring so narrow that a neighbour is met both ways round."""
    space = ad.Space((3, 0.7), ("reflect", "wrap"), interaction=0.17, dispersal=0.2)
    ecology = ad.Ecology(
        ad.GaussianKernel(0.5),
        lambda x, position: 10 + 10 * position[0],
        STEP,
        birth=lambda x, position: 1 + position[1],
        space=space,
    )

    def rates(x, ages, positions, homes):
        alpha = np.exp(-((x - x[:, None]) ** 2) / 0.5) * closeness(
            positions, 0.17, (3, 0.7), (0, 1)
        )
        return {
            "birth": 1 + positions[:, 1],
            "death": alpha.sum(axis=0) / (10 + 10 * positions[:, 0]),
        }

    return ecology, [0.0] * 60, rates


def ring():
    """A line, in which pairs of neighbours compete, and those to the right do more harm."""
    ecology = ad.Ecology(
        lambda other, x, other_position, position: (
            1 + math.tanh(9 * (other_position[0] - position[0]))
        ),
        15,
        exponent=2,
        space=ad.Space(4, interaction=0.1, dispersal=0.3),
    )

    def rates(x, ages, positions, homes):
        lead = (positions - positions.T + 2) % 4 - 2
        alpha = (1 + np.tanh(9 * lead)) * closeness(positions, 0.1, (4,), (1,))
        return {"birth": 1 + 0 * x, "death": (alpha.sum(axis=0) / 15) ** 2}

    return ecology, [0.0] * 60, rates


CASES = [contest, senescence, strip, ring, meadow]


def happened(before, after):
    """The kind of event, and the row of whoever had it."""
    ids = before.ids
    if len(after.ids) > len(ids):
        return "birth", np.searchsorted(ids, after.parent_ids[-1])
    if len(after.ids) < len(ids):
        return "death", np.flatnonzero(~np.isin(ids, after.ids)).item()
    return "passage", np.flatnonzero(before.population_indices != after.population_indices).item()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("case", CASES)
def test_each_event_follows_the_plain_rates(case, method):
    ecology, founders, plain = case()
    scheduler = scheduler_of(ecology, founders, method=method)
    registry = registry_of(scheduler)
    oldest = np.array(
        [each.ecology.max_age or np.inf for each in registry.engine.packed.resolved.members]
    )
    rng = np.random.default_rng(0)
    waits, ranks, hazard = [], {}, 0.0
    seen, expected = Counter(), Counter()
    for _ in range(3000):
        living, start = registry.living, scheduler.time
        assert scheduler.run(1) == 1

        def rates_at(t, k=living):
            return plain(
                k.traits[:, 0],
                t - k.birth_times,
                k.positions[:, : registry.state_layout.axes],
                k.population_indices,
            )

        end = scheduler.time
        times = start + (NODES + 1) / 2 * (end - start)
        hazard += WEIGHTS @ [np.sum(list(rates_at(t).values())) for t in times] * (end - start) / 2
        kind, row = happened(living, registry.living)
        time_left = oldest[living.population_indices] - (end - living.birth_times)
        assert time_left.min() > -1e-12
        if kind == "death" and time_left[row] < 1e-12:  # on time, which uses up no hazard
            continue
        waits.append(hazard)
        hazard = 0.0
        rates = rates_at(end)
        seen[kind] += 1
        expected.update(
            {name: each.sum() / np.sum(list(rates.values())) for name, each in rates.items()}
        )
        own = rates[kind]
        below = own[own < own[row]].sum() + rng.random() * own[own == own[row]].sum()
        ranks.setdefault(kind, []).append(below / own.sum())
    assert stats.kstest(waits, "expon").pvalue > P
    assert abs(np.mean(waits) - 1) < Z / math.sqrt(len(waits))
    for kind, count in expected.items():
        assert abs(seen[kind] - count) < Z * math.sqrt(count) and count > 100
        assert stats.kstest(ranks[kind], "uniform").pvalue > P
    np.testing.assert_allclose(
        scheduler.death_rates, rates_at(end, registry.living)["death"], rtol=1e-5
    )


def wanderers(rng, until=4.0):
    """Gillespie's method with moves, on a line with walls. Gives N and the mean position."""
    x, time = rng.random((20, 1)), 0.0
    while len(x):
        deaths = closeness(x, 0.05, (1,), (0,)).sum(axis=0) / (5 + 40 * x[:, 0])
        rates = np.concatenate([np.ones(len(x)), deaths, np.full(len(x), 2.0)])
        if (time := time + rng.exponential(1 / rates.sum())) > until:
            break
        kind, who = divmod(rng.choice(len(rates), p=rates / rates.sum()), len(x))
        if kind == 0:
            x = np.vstack([x, x[who]])
        elif kind == 1:
            x = np.delete(x, who, axis=0)
        else:
            x[who] = 1 - abs((x[who] + rng.normal(0, 0.1)) % 2 - 1)
    return len(x), x.mean()


@pytest.fixture(scope="module")
def plain_wanderers():
    rng = np.random.default_rng(0)
    return np.array([wanderers(rng) for _ in range(250)])


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.slow
def test_competition_among_movers_agrees_with_plain_numpy(plain_wanderers, method):
    space = ad.Space(1, "reflect", interaction=0.05, move_rate=2, move=0.1)
    ecology = ad.Ecology(
        lambda other, x: 1.0, lambda x, position: 5 + 40 * position[0], space=space
    )
    ends = []
    for seed in range(250):
        scheduler = scheduler_of(ecology, [0.0] * 20, seed, method=method)
        scheduler.run(until=4)
        ends.append((scheduler.size, scheduler.positions.mean()))
    assert (stats.ttest_ind(ends, plain_wanderers).pvalue > P).all()


# Exact laws


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("max_age", [None, 1.6])
def test_lifetimes_under_a_rising_hazard(method, max_age):
    ecology = ad.Ecology(birth=0, mortality=lambda x, age: 0.1 * math.exp(2 * age), max_age=max_age)
    scheduler = scheduler_of(ecology, [0.0] * 2000, method=method)
    deaths = []
    while scheduler.run(1):
        deaths.append(scheduler.time)
    deaths = np.array(deaths)

    def law(age):
        return -np.expm1(-0.05 * np.expm1(2 * age))

    early = deaths[deaths != max_age]
    share = law(max_age or 9)
    assert len(deaths) == 2000 and deaths.max() <= (max_age or 9)
    assert stats.binomtest(len(early), 2000, share).pvalue > P
    assert stats.kstest(law(early) / share, "uniform").pvalue > P


@pytest.mark.parametrize("method", METHODS)
def test_the_greatest_age_kills_on_time_when_nothing_else_happens(method):
    scheduler = scheduler_of(
        ad.Ecology(birth=0, max_age=5), [0.0] * 3, ages=[1, 4, 2.5], method=method
    )
    assert [(scheduler.run(1), scheduler.time)[1] for _ in range(3)] == [1, 2.5, 4]
    assert "extinct" in scheduler.stop_reason


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("edge", ["wrap", "reflect"])
def test_moves_are_a_compound_poisson_walk_and_no_events(edge, method):
    space = ad.Space((1, 50), edge, move_rate=3, move=0.2)
    scheduler = scheduler_of(
        ad.Ecology(birth=0, space=space), [0.0] * 4000, positions=(0.1, 25), method=method
    )
    assert scheduler.run(until=0.5) == 0
    rng = np.random.default_rng(1)
    free = rng.normal(size=(40_000, 2)) * 0.2 * np.sqrt(rng.poisson(1.5, (40_000, 1))) + [0.1, 25]
    free[:, 0] = free[:, 0] % 1 if edge == "wrap" else 1 - abs(free[:, 0] % 2 - 1)
    for seen, expected in zip(scheduler.positions.T, free.T, strict=True):
        assert stats.ks_2samp(seen.round(9), expected.round(9)).pvalue > P


def test_the_newborn_land_a_normal_step_away():
    space = ad.Space((9, 9), dispersal=0.3)
    scheduler = scheduler_of(ad.Ecology(space=space), [0.0] * 500_000, positions=(4, 5))
    scheduler.run(2000)
    steps = scheduler.positions[500_000:] - [4, 5]
    assert stats.kstest((steps**2).sum(axis=1) / 0.09, "chi2", (2,)).pvalue > P


# Published tables


def assert_agrees(values, mean, sd, replicates):
    error = np.sqrt(stats.sem(values) ** 2 + np.square(sd) / replicates)
    assert (abs(np.mean(values, axis=0) - mean) < Z * error).all()


@pytest.mark.slow
def test_growing_matches_ibmpopsim():
    rows = []
    for seed in range(200):
        scheduler = models.Growing(rng=seed, record_individuals=False).scheduler
        for until in (10, 60):
            scheduler.run(until=until)
            rows.append((scheduler.size, scheduler.traits.mean(), scheduler.ages.mean()))
    assert_agrees(rows[::2], [767.1, 1.1857, 0.4916], [32.8, 0.0649, 0.0167], 200)
    assert_agrees(rows[1::2], [471.3, 2.1736, 0.6225], [46.0, 0.1199, 0.0315], 200)


@pytest.mark.parametrize(
    ("dispersal", "interaction", "mean", "sd"),
    [
        (0.12, 0.12, 196.2, 3.3),
        (0.12, 0.02, 267.3, 3.5),
        (0.02, 0.12, 143.9, 8.4),
        (0.04, 0.04, 140.0, 8.0),
    ],
)
def test_the_spatial_logistic_table(dispersal, interaction, mean, sd):
    means = []
    for seed in range(60):
        scheduler = models.SpatialLogistic(dispersal, interaction, rng=seed).scheduler
        means.append(
            np.mean([(scheduler.run(until=t), scheduler.size)[1] for t in range(100, 401, 5)])
        )
    assert_agrees(means, mean, sd, 60)


@pytest.mark.long
def test_short_ranges_kill_and_a_large_area_holds_the_same_density():
    scheduler = models.SpatialLogistic(0.02, 0.02, rng=0).scheduler
    scheduler.run(until=400)
    assert scheduler.size == 0
    densities = []
    for seed in range(8):
        scheduler = models.SpatialLogistic(
            0.12, 0.02, area=150, rng=seed, record_individuals=False
        ).scheduler
        scheduler.run(until=60)
        densities.append(scheduler.size / 150)
    assert_agrees(densities, 267.3, 3.5, 60)


# One history, however it is cut


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "case", [*CASES, lambda: (models.gradient.slope(0.95, 0.1, 99), [0.5] * 9, 0)]
)
def test_a_history_does_not_depend_on_cuts_looks_or_copies(case, method):
    ecology, founders, _ = case()
    whole = scheduler_of(ecology, founders, method=method, ancestry=True)
    whole.run(until=12)
    model = ad.EvolutionModel(ecology, founders, rng=0, method=method, ancestry=True)
    for until in np.linspace(0.01, 12, 17):
        model.scheduler.run(until=until)
        assert np.isfinite(model.scheduler.death_rates).all()
        model = pickle.loads(pickle.dumps(model))
    assert whole.events > 300
    for name in ("traits", "metadata"):
        lives = (getattr(registry_of(each).living, name) for each in (whole, model.scheduler))
        np.testing.assert_array_equal(
            *(each[:, [0, 1, 2, 5, 6, 7]] if name == "metadata" else each for each in lives)
        )


def test_a_crowd_in_one_spot_spreads_over_a_huge_space():
    space = ad.Space((1e4, 1e4), interaction=1, dispersal=5)
    ecology = ad.Ecology(lambda other, x: 1.0, 0.5, space=space)
    sizes = []
    for seed in range(3):
        scheduler = scheduler_of(ecology, [0.0] * 3000, seed, positions=(0, 0))
        scheduler.run(until=6)
        sizes.append(scheduler.size)
    assert min(sizes) > 20 and scheduler.method == "thinning"
    assert_near((scheduler.positions < 5000).mean(axis=1)[::20], 0.5)


def test_a_kernel_whose_bound_is_far_too_high_gives_way_to_the_direct_method():
    ecology = ring()[0].replace(
        competition=lambda other, x, other_position, position: math.exp(
            3 * (other_position[0] - position[0])
        )
    )
    scheduler = scheduler_of(ecology, [0.0] * 60)
    assert scheduler.run(1000) == 1000 and scheduler.method == "direct"
