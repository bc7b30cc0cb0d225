"""Sex as users meet it: agents, records, files, analysis, and what assumes clones."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ad_mesa as ad
from ad_mesa import analysis, models, theory
from ad_mesa.models.speciation import choice, competitors
from tests.support.sexual import meadow, neutral, scheduler_of

MEADOW = f"""
import sys
sys.path.insert(0, {str(Path(__file__).parents[2])!r})
import ad_mesa as ad
from tests.support.sexual import meadow

class Meadow(ad.EvolutionModel):
    time_per_step = 0.5
    def __init__(self, **kwargs):
        super().__init__(*meadow(), **kwargs)
"""


@pytest.mark.parametrize("method", ["thinning", "direct"])
def test_a_seed_gives_one_history_however_it_is_cut_watched_or_pickled(method):
    whole, cut = (ad.EvolutionModel(*meadow(), method=method, rng=3) for _ in range(2))
    whole.scheduler.run(until=12)
    for time in np.linspace(0.1, 12, 9):
        cut.scheduler.run(until=time)
        assert len(cut.agents) == cut.scheduler.size
        cut = pickle.loads(pickle.dumps(cut))
    assert np.array_equal(whole.scheduler["plant"].genotypes, cut.scheduler["plant"].genotypes)
    assert [k.father_id for k in whole.agents] == [k.father_id for k in cut.agents]


def test_an_agent_has_one_allele_from_each_of_its_parents_at_every_locus():
    model = ad.EvolutionModel(neutral(ad.Sexual(50), 30, bounds=(0, 1)), [0.5] * 30, rng=0)
    known = {each.unique_id: each for each in model.agents}
    assert {(each.mother_id, each.father_id) for each in known.values()} == {(None, None)}
    for _ in range(200):
        model.scheduler.run(1)
        known.update({each.unique_id: each for each in model.agents})
    children = [each for each in known.values() if each.father_id]
    assert len(children) > 50
    for child in children:  # the dead keep their genotypes
        for side, parent in enumerate((child.mother_id, child.father_id)):
            assert (child.genotype[:, [side]] == known[parent].genotype).any(axis=1).all()
        assert child.traits[0] == pytest.approx(child.genotype.mean())


def test_edits_keep_genotypes_and_parents():
    model = ad.EvolutionModel(*meadow(), rng=0)
    scheduler = model.scheduler
    scheduler.run(until=3)
    first, second, third = list(scheduler["plant"].agents)[-3:]
    kept = second.genotype, second.father_id
    first.genotype = np.ones((43, 2), int)
    first.position = second.position = [0.5, 0.5]
    second.population = "seed"
    third.remove()
    (added,) = scheduler["plant"].add([[1.0, 0.0]])
    assert first.traits.tolist() == [1, 1] and scheduler["plant"].genotypes[-2].all()
    assert scheduler["plant"].genotypes[-1].sum(axis=1).tolist() == [2] * 3 + [0] * 40
    row = scheduler["seed"].ids == second.unique_id
    assert np.array_equal(scheduler["seed"].genotypes[row][0], kept[0])
    model.datacollector.collect(model)
    last = analysis.individuals(model).drop_duplicates("id", keep="last").set_index("id")
    assert last["father_id"][[second.unique_id, added.unique_id]].tolist() == [kept[1], -1]
    with pytest.raises(ValueError, match="follow from loci"):
        first.traits = [0.5, 0.5]
    with pytest.raises(ValueError, match=r"shape \(43, 2\)"):
        first.genotype = [[2, 0]] * 43
    with pytest.raises(ValueError, match="differ in their loci"):
        _ = scheduler.genotypes


def test_a_migrant_brings_its_genotype_to_another_scheduler():
    ecology = neutral(ad.Sexual(8), 20, bounds=(0, 1))
    here = scheduler_of(ecology, [0.5] * 20)
    there = ad.EventScheduler(here.model, ecology, [0.0] * 20)
    here.run(200)
    migrant = list(here.agents)[-1]
    before = migrant.genotype, migrant.father_id
    there.adopt(migrant)
    assert np.array_equal(there.genotypes[-1], before[0]) and migrant.father_id == before[1]
    other = ad.EventScheduler(here.model, ecology.replace(reproduction=ad.Sexual(3)), [0.0])
    with pytest.raises(ValueError, match="does not have the loci"):
        other.adopt(migrant)
    assert migrant.scheduler is there


def test_a_clonal_subclass_keeps_its_own_genotype():
    class Tagged(ad.Individual):
        inherited = ("genotype",)

        def __init__(self, model):
            super().__init__(model)
            self.genotype = "Aa"

    scheduler = scheduler_of(ad.Ecology(), [0.0], agent_type=Tagged)
    next(iter(scheduler.agents)).genotype = "AA"
    scheduler.run(5)
    assert {each.genotype for each in scheduler.agents} == {"AA"}


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: ad.Sexual(), "either loci"),
        (lambda: ad.Sexual(5, segregation=0.1), "not both"),
        (lambda: ad.Sexual(2.5), "whole number"),
        (lambda: ad.Sexual(5, 2), "from 0 to 1"),
        (lambda: ad.Sexual(segregation=0.1, mutation_rate=0.1), "is for loci"),
        (lambda: ad.Sexual([5, 5], [0.1] * 3), "number of traits"),
        (lambda: ad.Sexual(5, preference=lambda m, f, t: 1), "may not read 't'"),
        (lambda: ad.Ecology(reproduction=5), "must be Sexual"),
        (lambda: neutral(ad.Sexual(5), 9, mutation=ad.GaussianMutation(1)), "is for clones"),
        (lambda: scheduler_of(neutral(ad.Sexual(5), 9), [0.0]), "finite ones"),
        (lambda: scheduler_of(neutral(ad.Sexual(5), 9, bounds=(0, 1)), [2.0]), "outside"),
        (
            lambda: scheduler_of(
                neutral(ad.Sexual(5), 9, traits=ad.Trait("a", (0, 1), "wrap")), [0]
            ),
            "cannot span a circle",
        ),
    ],
)
def test_bad_descriptions(make, words):
    with pytest.raises((ValueError, TypeError), match=words):
        make()


def test_the_preference_may_change_between_runs_and_the_loci_may_not():
    scheduler = scheduler_of(competitors(0.4, 50, 5, None), [[0, 0]] * 50)
    before = scheduler.genotypes
    scheduler.ecology = competitors(0.4, 50, 5, choice)
    assert np.array_equal(scheduler.genotypes, before) and scheduler.run(100) == 100
    for other in (competitors(0.4, 50, 6, None), scheduler.ecology.replace(reproduction=None)):
        with pytest.raises(ValueError, match="must stay sexual"):
            scheduler.ecology = other


# Files


def test_genotypes_survive_a_checkpoint_and_a_founders_file(cli):
    Path("meadow.py").write_text(MEADOW)
    cli("run meadow.py --until 6 --seed 1 --out whole")
    cli("run meadow.py --until 3 --seed 1 --out cut")
    cli("resume cut --until 6")
    whole, cut = (ad.load(name).individuals for name in ("whole", "cut"))
    pd.testing.assert_frame_equal(whole, cut)
    last = whole.query("time == 6")
    last.to_csv("last.csv", index=False)
    cli("run meadow.py --initial last.csv --until 1 --out again")
    first = ad.load("again").individuals.query("step == 0")
    assert len(last.filter(like="locus").columns) == 43
    rows = (sorted(each.filter(like="locus").to_numpy().tolist()) for each in (first, last))
    assert next(rows) == next(rows)
    cli("resume again --until 2")
    last.assign(locus_0_1=0).to_csv("wrong.csv", index=False)
    assert "its loci give" in cli("run meadow.py --initial wrong.csv", status=1)


@pytest.mark.parametrize("recorded", ["true", "false"])
def test_genotypes_and_fathers_cross_a_seam(cli, upgrade, recorded):
    Path("meadow.py").write_text(MEADOW)
    cli(f"run meadow.py --until 3 --seed 1 --set record_individuals={recorded} --out r")
    before = ad.load("r").model().scheduler["plant"]
    upgrade()
    with pytest.warns(UserWarning, match="new random numbers"):
        after = ad.load("r").model().scheduler["plant"]
    assert np.array_equal(before.genotypes.sum(axis=2), after.genotypes.sum(axis=2))
    assert [k.father_id for k in before.agents] == [k.father_id for k in after.agents]


# Analysis


def test_allele_frequencies_and_heterozygosity_are_those_of_the_genotypes():
    model = ad.EvolutionModel(*meadow(), rng=0)
    model.run(until=4)
    counts = model.scheduler["plant"].genotypes.sum(axis=2)
    last = f"step == {analysis.individuals(model)['step'].max()} and population == 'plant'"
    plain = pd.DataFrame(analysis.individuals(model).to_dict("list"))
    for source in (model, analysis.individuals(model), plain):
        loci = analysis.allele_frequencies(source).query(last)
        assert loci[["trait", "locus"]].to_numpy()[2:4].tolist() == [[0, 2], [1, 0]]
        p = counts.mean(axis=0) / 2
        np.testing.assert_allclose(loci["frequency"], p)
        row = analysis.heterozygosity(source, species="plant").query(last).iloc[1]
        assert row["observed"] == pytest.approx((counts[:, 3:] == 1).mean())
        assert row["expected"] == pytest.approx((2 * p * (1 - p))[3:].mean())
    with pytest.raises(ValueError, match="Sexual"):
        analysis.heterozygosity(model, species="weed")


@pytest.mark.parametrize("across", [0.0, 0.25, 1.0])
def test_isolation_counts_matings_though_every_hybrid_dies(across):
    def preference(mother, father):
        return 0.0 if father[0] == 0 else 1.0 if mother[0] == father[0] else across

    ecology = ad.Ecology(
        lambda other, x: 1.0 * (other[0] == x[0]),
        2000,
        birth=2,
        mortality=lambda x: 1000.0 * (x[0] == 0),
        bounds=(-1, 1),
        reproduction=ad.Sexual(1, preference=preference),
    )
    model = ad.EvolutionModel(ecology, [-1.0, 1.0] * 2000, time_per_step=3, rng=0)
    model.run(until=60)
    table = analysis.isolation(model)
    assert table["matings"][0] == 0 and (table["clusters"] == 2).all()
    p = (model.datacollector.get_model_vars_dataframe()["mean_0"] + 1) / 2  # which drifts
    q = 1 - p
    share = across * p * q * (1 / (p + across * q) + 1 / (q + across * p))
    for name, expected in {"between": share, "isolation": 1 - share / (2 * p * q)}.items():
        errors = (table[name] - expected)[1:]
        assert abs(errors.mean()) <= 4.5 * errors.sem()


@pytest.mark.parametrize(
    ("loci", "d", "n"), [(1, 1, 20_000), (2, 2, 3000), (5, 1, 300), (5, 3, 9000)]
)
def test_the_values_of_a_few_loci_are_one_cluster_and_no_branches(loci, d, n):
    sex = ad.Sexual(loci, 0.001)
    ecology = ad.Ecology(ad.GaussianKernel(0.6), n, bounds=(-0.5, 0.5), reproduction=sex)
    model = ad.EvolutionModel(ecology, np.zeros((n, d)), time_per_step=1, rng=0)
    model.run(until=25)
    assert (model.datacollector.get_model_vars_dataframe()["clusters"] == 1).all()
    plain = pd.DataFrame(analysis.individuals(model).to_dict("list"))
    assert analysis.branch_tree(model).events.empty and analysis.branch_tree(plain).events.empty


def test_speciation_needs_choosiness():
    model = models.Speciation(rng=0)
    while model.scheduler["choosy"].traits[:, 0].var() < 0.18:  # the wait varies widely
        assert model.scheduler.time < 2000
        model.run(until=model.scheduler.time + 20)
    model.run(until=model.scheduler.time + 100)
    species = analysis.branch_tree(model).branches.query("fate == 'alive'")["species"].tolist()
    assert species.count("random") == 1 and species.count("choosy") > 1
    late = analysis.isolation(model, species="choosy").tail(50)
    assert (late["clusters"] > 1).all() and late["isolation"].mean() > 0.5


# What assumes clones


@pytest.mark.slow
def test_the_theory_says_that_it_is_that_of_clones(cli):
    sex = ad.Sexual(segregation=0.1)
    ecology = ad.Ecology(ad.GaussianKernel(0.4), ad.GaussianCapacity(500, 1), reproduction=sex)
    questions = [
        lambda: theory.equilibrium(ecology, 0.3),
        lambda: theory.invasion_fitness(ecology, 0.3, 0.2),
        lambda: theory.singular_points(ecology, (-1, 1)),
        lambda: theory.canonical_equation(ecology, 0.3, 1),
        lambda: theory.substitution_sequence(ecology, 0.3, 0.1, rng=0),
        lambda: theory.assemble(ecology, 0.3, (-0.1, 0.4)),
        lambda: theory.bifurcation(lambda value: ecology, (0, 1), (-1, 1)),
    ]
    for question in questions:
        with pytest.warns(ad.ClonalWarning, match="that of clones"):
            question()
    words = " ".join(cli("analyze speciation --set loci=3").split())
    assert words.startswith("The theory is that of clones") and "a branching point" in words


def test_the_family_tree_follows_mothers_and_says_so(cli):
    model = ad.EvolutionModel(*meadow(), ancestry=True, rng=0)
    model.run(until=3)
    assert "lineage" not in analysis.ancestry(model, species="weed").attrs
    with pytest.warns(ad.ClonalWarning, match="mothers only"):
        assert analysis.to_tskit(model).metadata == {"lineage": "maternal"}
    assert "mothers" not in cli("run speciation --until 2 --ancestry --out r")
    with pytest.warns(ad.ClonalWarning, match="mothers only"):
        analysis.to_newick(ad.load("r"))
