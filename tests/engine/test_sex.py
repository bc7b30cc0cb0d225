"""Sex in the engine: Mendel's laws, the infinitesimal model, and the choice of a father."""

import math

import numpy as np
import pytest
from scipy import stats

import ad_mesa as ad
from ad_mesa import analysis
from ad_mesa.models.speciation import choice, competitors
from ad_mesa.simulation.registry import registry_of
from tests.support.community_oracle import NaiveCommunity, assert_follows, pairs
from tests.support.oracle import P, Z
from tests.support.sexual import neutral, scheduler_of

METHODS = ["thinning", "direct"]


def assert_mean(values, expected):
    values = np.asarray(values, float)
    assert abs(values.mean() - expected) < Z * stats.sem(values), (values.mean(), expected)


def brood(sex, parents, count, **more):
    """A scheduler in which two parents have had this many offspring, who do not breed."""
    community = ad.Community(
        {"adult": ad.Ecology(reproduction=sex, offspring="egg", **more), "egg": ad.Ecology(birth=0)}
    )
    scheduler = scheduler_of(community, {"adult": parents})
    if count:
        scheduler.run(count)
    return scheduler


# Inheritance


def test_founders_have_their_traits_on_average_and_traits_follow_from_alleles():
    ecology = neutral(ad.Sexual([3, 70]), 100, bounds=[(-1, 2), (0, 10)])
    scheduler = scheduler_of(ecology, [[0.5, 1.0]] * 20_000)
    assert_mean(scheduler.traits[:, 0], 0.5)
    assert_mean(scheduler.traits[:, 1], 1.0)
    assert_mean((scheduler.traits[:, 0] - 0.5) ** 2, 9 * 0.25 / 6)
    for events in (0, 30_000):
        scheduler.run(events)
        shares = [each.mean(axis=(1, 2)) for each in np.split(scheduler.genotypes, [3], axis=1)]
        expected = np.transpose([3 * shares[0] - 1, 10 * shares[1]])
        np.testing.assert_allclose(scheduler.traits, expected, atol=1e-14)


@pytest.mark.parametrize("loci", [1, 32, 33, 64, 100])
def test_each_locus_segregates_fairly_and_apart_from_the_others(loci):
    scheduler = brood(ad.Sexual(loci), [0.0, 0.0], 0, bounds=(0, 1))
    double_heterozygote, _ = scheduler.agents
    double_heterozygote.genotype = [[1, 0]] * loci
    scheduler.run(8000)
    eggs = scheduler["egg"]
    from_it = np.array([each.mother_id == double_heterozygote.unique_id for each in eggs.agents])
    alleles = eggs.genotypes
    assert not alleles[from_it, :, 1].any() and not alleles[~from_it, :, 0].any()
    signs = 2.0 * alleles.sum(axis=2) - 1
    assert stats.chi2.sf((signs.sum(axis=0) ** 2).sum() / 8000, loci) > P
    products = (signs.T @ signs)[np.triu_indices(loci, 1)]
    assert loci == 1 or stats.chi2.sf((products**2).sum() / 8000, len(products)) > P


@pytest.mark.parametrize("rate", [0.002, 0.3, 1.0])
def test_each_transmitted_allele_flips_at_its_own_traits_rate(rate):
    sex = ad.Sexual([40, 2], [rate, 0])
    alleles = brood(sex, [[0, 1], [0, 1]], 20_000, bounds=(0, 1))["egg"].genotypes
    assert alleles[:, 40:].all()
    flips = alleles[:, :40].reshape(-1, 80)
    if rate == 1:
        assert flips.all()
        return
    squares = (flips.sum(axis=0) - 20_000 * rate) ** 2 / (20_000 * rate * (1 - rate))
    assert stats.chi2.sf(squares.sum(), 80) > P
    assert_mean((flips.sum(axis=1) - 80 * rate) ** 2, 80 * rate * (1 - rate))


@pytest.mark.parametrize("method", METHODS)
def test_two_pure_lines_reach_hardy_weinberg_and_lose_their_linkage(method):
    """With overlapping generations, F = exp(−t). Linkage D obeys D' = (D + C)/2 − D, where C is
    the covariance between the strands at two loci, and C' = −C. So D = D₀·(2·exp(−t/2) − exp(−t)).
    """
    n = 1000
    ecology = neutral(ad.Sexual(4), n, bounds=(0, 1))
    found = {time: [] for time in (1, 3, 10)}
    for seed in range(20):
        scheduler = scheduler_of(ecology, [0.0] * 700 + [1.0] * 300, seed, method=method)
        for time, rows in found.items():
            scheduler.run(until=time)
            alleles = scheduler.genotypes
            gametes = np.vstack([alleles[:, :, 0], alleles[:, :, 1]])
            p = gametes.mean(axis=0)
            f = 1 - (alleles.sum(axis=2) == 1).mean() / (2 * p * (1 - p)).mean()
            rows.append((f, np.cov(gametes.T)[np.triu_indices(4, 1)].mean()))
    for time, rows in found.items():
        inbreeding, linkage = np.transpose(rows)
        assert_mean(inbreeding, math.exp(-time))
        assert_mean(linkage, 0.21 * (2 * math.exp(-time / 2) - math.exp(-time)))


@pytest.mark.parametrize("method", METHODS)
def test_the_infinitesimal_variance_settles_at_twice_the_square_of_segregation(method):
    ecology = neutral(ad.Sexual(segregation=[0.1, 0.3]), 1000)
    scheduler = scheduler_of(ecology, np.zeros((1000, 2)), method=method)
    variances = []
    for time in range(20, 320, 10):
        scheduler.run(until=time)
        variances.append(scheduler.traits.var(axis=0, ddof=1))
    assert_mean(np.array(variances)[:, 0], 0.02)
    assert_mean(np.array(variances)[:, 1], 0.18)


def test_an_infinitesimal_offspring_is_normal_about_its_parents_mean_also_on_a_circle():
    traits = ["size", ad.Trait("date", (0, 1), "wrap"), ad.Trait("share", (0, 1), "reflect")]
    sex = ad.Sexual(segregation=0.05)
    eggs = brood(sex, [[1, 0.9, 0], [2, 0.2, 0]], 5000, traits=traits)["egg"].traits
    assert stats.kstest(eggs[:, 0], stats.norm(1.5, 0.05).cdf).pvalue > P
    assert stats.kstest((eggs[:, 1] + 0.5) % 1, stats.norm(0.55, 0.05).cdf).pvalue > P
    assert stats.kstest(eggs[:, 2], "halfnorm", (0, 0.05)).pvalue > P


def test_a_clonal_stage_of_a_species_with_loci_copies_its_genotype():
    community = ad.Community(
        {
            "summer": ad.Ecology(bounds=(0, 1)),
            "autumn": ad.Ecology(reproduction=ad.Sexual(20), offspring="summer"),
        }
    )
    scheduler = scheduler_of(community, {"summer": [0.5]})
    scheduler.run(20)
    assert scheduler.size == 21 and len(np.unique(scheduler.genotypes, axis=0)) == 1
    assert {each.father_id for each in scheduler.agents} == {None}


# The choice of a father


def untraceable(mother, father):
    return float(f"{math.exp(-abs(mother[0] - father[0])):.17g}")


def gauss(distance, sd):
    return np.exp(-(distance**2) / (2 * sd**2)) * (distance <= 4 * sd)


def on_a_mixed_torus(mother, fathers):
    offsets = abs(fathers - mother)
    images = (offsets[:, 1], 1 - offsets[:, 1])
    return sum(gauss(np.hypot(offsets[:, 0], each), 0.07) for each in images)


# Each has a preference; the same from the traits, ages and positions of a mother and of all; and
# more arguments for the ecology.
CHOICES = {
    "random": (None, lambda m, f: np.ones(len(f[0])), {}),
    "ornament": (lambda mother, father: 5 * father[0] ** 2, lambda m, f: f[0] ** 2, {}),
    "narrow": (ad.GaussianKernel(0.01), lambda m, f: np.exp(-((f[0] - m[0]) ** 2) / 2e-4), {}),
    "faint": (lambda m, f: 1e-30 * (f[0] - m[0]) ** 2, lambda m, f: (f[0] - m[0]) ** 2, {}),
    "larger": (lambda mother, father: father[0] > mother[0], lambda m, f: 1.0 * (f[0] > m[0]), {}),
    "no bound": (untraceable, lambda m, f: np.exp(-abs(f[0] - m[0])), {}),
    "declared": (
        ad.Kernel(lambda mother, father: father[0], bound=1),
        lambda m, f: f[0],
        {},
    ),
    "circle": (
        ad.GaussianKernel(0.1),
        lambda m, f: np.exp(-(((f[0] - m[0] + 0.5) % 1 - 0.5) ** 2) / 0.02),
        {"traits": [ad.Trait("date", (0, 1), "wrap")]},
    ),
    "older": (
        lambda mother, father, age, other_age: max(other_age - age + 0.3, 0),
        lambda m, f: np.maximum(f[1] - m[1] + 0.3, 0),
        {},
    ),
    "near": (
        None,
        lambda m, f: on_a_mixed_torus(m[2], f[2]),
        {"space": ad.Space((1, 1), ("reflect", "wrap"), interaction=0.07)},
    ),
    "near and alike": (
        lambda m, f, other_position: other_position[0] * math.exp(-30 * abs(m[0] - f[0])),
        lambda m, f: on_a_mixed_torus(m[2], f[2]) * f[2][:, 0] * np.exp(-30 * abs(f[0] - m[0])),
        {"space": ad.Space((1, 1), ("reflect", "wrap"), interaction=0.07)},
    ),
}


@pytest.mark.filterwarnings("ignore::ad_mesa.SpeedWarning")
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", CHOICES)
@pytest.mark.slow
def test_a_father_is_drawn_in_proportion_to_his_weight_and_being_rare_costs_nothing(name, method):
    preference, naive, more = CHOICES[name]
    rng = np.random.default_rng(1)
    n = 60
    x, ages, positions = rng.random(n), rng.random(n), rng.random((n, 2))
    sex = ad.Sexual(segregation=0, preference=preference)
    adult = ad.Ecology(reproduction=sex, offspring="egg", **more)
    community = ad.Community({"adult": adult, "egg": ad.Ecology(birth=0)})
    places = {"positions": positions} if "space" in more else {}
    model = ad.EvolutionModel(community, {"adult": x}, ages=ages, method=method, rng=0, **places)
    model.scheduler.run(until=300)
    model.datacollector.collect(model)
    eggs = analysis.individuals(model).query("population == 'egg'")
    seen = np.zeros((n, n))
    np.add.at(seen, (eggs["parent_id"] - 1, eggs["father_id"] - 1), 1)
    weights = np.array(
        [naive((x[i], ages[i], positions[i]), (x, ages, positions)) for i in range(n)]
    )
    np.fill_diagonal(weights, 0)
    expected = 300 * weights / np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
    assert not seen[expected == 0].any()
    common = expected > 3
    cells = [(seen[common], expected[common]), (seen.sum(axis=1), expected.sum(axis=1))]
    cells.append((seen[~common].sum(keepdims=True), expected[~common].sum(keepdims=True)))
    for counts, means in cells:
        squares = (counts - means)[means > 0] ** 2 / means[means > 0]
        spread = np.sqrt((2 + 1 / means[means > 0]).sum())  # the counts are Poisson
        assert squares.sum() <= len(squares) + Z * spread


@pytest.mark.parametrize("method", METHODS)
def test_a_sexual_prey_and_its_clonal_predator_follow_the_plain_rates(method):
    def attack(prey, predator):
        return np.exp(-((prey[..., 0] - predator[..., 0]) ** 2)) / 30

    community = ad.Community(
        {
            "prey": ad.Ecology(
                ad.GaussianKernel(0.7),
                40,
                birth=lambda x: 2 + x[0],
                mortality=lambda x, risk: risk,
                bounds=(-1, 1),
                reproduction=ad.Sexual(3, 0.05, preference=lambda m, f: 1.0 * (f[0] > m[0])),
            ),
            "predator": ad.Ecology(ad.GaussianKernel(1), 20, ad.GaussianMutation(0.05)),
        },
        {"risk": ad.Sum(over="predator", kernel=lambda y, x: math.exp(-((x[0] - y[0]) ** 2)) / 30)},
    )

    def rates(traits, t, levels):
        x, y = traits["prey"], traits["predator"]

        def bell(sd):
            return lambda a, b: np.exp(-((a[..., 0] - b[..., 0]) ** 2) / (2 * sd**2))

        return {
            ("prey", "birth", "prey"): (2 + x[:, 0]) * (x[:, 0] < x.max()),
            ("prey", "death"): pairs(bell(0.7), x, x, same=True) / 40 + pairs(attack, y, x),
            ("predator", "birth", "predator"): np.ones(len(y)),
            ("predator", "death"): pairs(bell(1), y, y, same=True) / 20,
        }

    founders = {"prey": [-0.6] * 60, "predator": [0.0] * 20}
    assert_follows(scheduler_of(community, founders, method=method), NaiveCommunity(rates), 2500)


@pytest.mark.parametrize("method", METHODS)
def test_in_an_evolving_population_fathers_are_those_that_the_plain_weights_say(method):
    """The rank of each father's weight among those of all the others is uniform."""
    rng = np.random.default_rng(0)
    scheduler = scheduler_of(competitors(0.4, 60, 3, choice), [[0, 0]] * 60, method=method)
    ranks = []
    for _ in range(4000):
        before = registry_of(scheduler).living
        scheduler.run(1)
        if scheduler.size > len(before.ids):
            child = registry_of(scheduler).complete()[scheduler.ids[-1]]
            mother = before.traits[before.ids == child.mother_id][0]
            weights = np.array([choice(mother, each) for each in before.traits])
            weights[before.ids == child.mother_id] = 0
            own = weights[before.ids == child.father_id].item()
            below = weights[weights < own].sum() + rng.random() * weights[weights == own].sum()
            assert own > 0
            ranks.append(below / weights.sum())
    assert stats.kstest(ranks, "uniform").pvalue > P


# Published results

TABLE = {  # the time and the replicates; then a mean and an sd for N, the variance and choosiness
    "random": (None, 100, 30, [(578, 28), (0.0293, 0.0024)]),
    "assortative": (
        lambda mother, father: math.exp(-((mother[0] - father[0]) ** 2) / (2 * 0.05**2)),
        *(100, 30, [(856, 26), (0.1954, 0.0075)]),
    ),
    "evolving": (choice, 300, 12, [(853, 31), (0.205, 0.013), (0.75, 0.07)]),
}


@pytest.mark.parametrize("row", TABLE)
@pytest.mark.slow
def test_the_reference_table_for_speciation(row):
    preference, until, theirs, reference = TABLE[row]
    ecology = competitors(0.4, 500, 5, preference)
    found = []
    for seed in range(30):
        scheduler = scheduler_of(ecology, [[0, 0]] * 500, seed)
        scheduler.run(until=until)
        x = scheduler.traits
        found.append((len(x), x[:, 0].var(), x[:, 1].mean()))
    for values, (mean, sd) in zip(np.transpose(found), reference, strict=False):
        assert abs(values.mean() - mean) < Z * math.hypot(stats.sem(values), sd / theirs**0.5)


# When nobody will do


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("traits", "more"),
    [
        ([0.0], {}),
        ([0.0, 1.0, 2.0], {}),
        ([0.0, 0.0], {"space": ad.Space(10, interaction=0.1)}),
    ],
)
def test_a_population_with_no_mates_and_no_deaths_stops_and_can_be_woken(method, traits, more):
    sex = ad.Sexual(segregation=0, preference=lambda mother, father: mother[0] == father[0])
    places = {"positions": [1, 5]} if more else {}
    scheduler = scheduler_of(ad.Ecology(reproduction=sex, **more), traits, method=method, **places)
    assert scheduler.run(10) == 0
    assert "possible mate" in scheduler.stop_reason and scheduler.stop_time == 0
    scheduler.add([0.0], **({"positions": 1} if more else {}))
    assert scheduler.run(10) == 10


def test_a_preference_that_reads_age_and_never_accepts_is_an_error_and_no_hang():
    sex = ad.Sexual(segregation=0, preference=lambda mother, father, other_age: other_age < 0)
    scheduler = scheduler_of(ad.Ecology(reproduction=sex), [0.0] * 3)
    with pytest.raises(ad.SimulationError, match="found no father"):
        scheduler.run(10)
    assert scheduler.size == 3


def test_a_slow_death_is_waited_for_among_the_mateless():
    sex = ad.Sexual(segregation=0, preference=lambda mother, father: 0.0)
    scheduler = scheduler_of(ad.Ecology(mortality=1e-5, reproduction=sex), [0.0] * 3)
    assert scheduler.run(10) == 3 and "extinct" in scheduler.stop_reason


@pytest.mark.parametrize("algorithm", ["max-death", "paired"])
def test_the_fast_algorithms_breed_sexually(algorithm):
    ecology = ad.Ecology(ad.GaussianKernel(1), 50, reproduction=ad.Sexual(segregation=0.1))
    scheduler = scheduler_of(ecology, [0.0] * 50, algorithm=algorithm)
    scheduler.run(2000)
    newest = list(scheduler.agents)[-1]
    assert newest.father_id not in (None, newest.mother_id)
    scheduler.ecology = ecology.replace(
        reproduction=ad.Sexual(segregation=0.1, preference=lambda mother, father: 0.0)
    )
    if algorithm == "paired":
        with pytest.raises(ad.SimulationError, match="no possible father"):
            scheduler.run(1000)
    else:
        assert scheduler.run(1000) < 1000 and scheduler.size == 1


@pytest.mark.parametrize(
    ("preference", "words"),
    [
        (lambda mother, father: father[0] - mother[0], "preference is -"),
        (lambda mother, father: math.log(abs(father[0] - mother[0])) ** 2, "raises ValueError"),
        (ad.Kernel(lambda mother, father: 2.0, bound=1), "from 0 to its bound"),
    ],
)
def test_an_unusable_preference_is_an_error_that_names_the_pair(preference, words):
    ecology = neutral(ad.Sexual(1, preference=preference), 50, bounds=(0, 1))
    scheduler = scheduler_of(ecology, [0.5] * 50)
    with pytest.raises(ad.SimulationError, match=f"{words}.* mother|mother .*{words}"):
        scheduler.run(1000)
    assert scheduler.size == len(scheduler.agents) > 0
