"""Communities as users meet them: agents, edits, mistakes, records, trees, figures and folders."""

import io
import json
import math
from pathlib import Path

import mesa
import numpy as np
import pandas as pd
import pytest
from Bio import Phylo

import ad_mesa as ad
from ad_mesa import analysis, models, viz
from ad_mesa.ecology import resolve
from tests.support.communities import hunters, life_cycle, weather
from tests.support.oracle import bare


class Larva(ad.Individual):
    inherited = ("family",)

    def __init__(self, model):
        super().__init__(model)
        self.family = None
        self.moults = 0


class Imago(ad.Individual):
    inherited = ("family", "wings")

    def __init__(self, model):
        super().__init__(model)
        self.family = None
        self.wings = 2


def test_a_transition_keeps_the_agent_and_gives_it_its_new_populations_class():
    community, founders, _ = life_cycle()
    kinds = {"young": Larva, "old": Imago}
    model = ad.EvolutionModel(community, founders, agent_type=kinds, events_per_step=9, rng=1)
    scheduler = model.scheduler
    for agent in scheduler.agents:
        agent.family = agent.unique_id
    moved = 0
    for _ in range(60):
        before = {
            agent: (agent.population, agent.unique_id, agent.family) for agent in model.agents
        }
        model.step()
        for name, kind in kinds.items():
            own = scheduler[name]
            assert set(own.agents) == set(model.agents_by_type.get(kind, ()))
            assert own.agents.get("unique_id") == own.ids.tolist()
            assert np.array_equal(np.reshape(own.agents.get("traits"), (-1, 1)), own.traits)
        for agent in filter(before.__contains__, model.agents):
            assert (agent.unique_id, agent.family) == before[agent][1:]
            moved += agent.population != before[agent][0]
    assert moved > 50 and None not in model.agents.get("family")
    assert set(scheduler["old"].agents.get("wings")) == {2}
    assert set(scheduler["young"].agents.get("moults")) == {0}


def test_a_community_can_be_edited_between_runs():
    community, founders, _ = hunters()
    model = mesa.Model(rng=1)
    scheduler = ad.EventScheduler(model, community, {"prey": founders["prey"]})
    scheduler.run(until=1.0)
    assert scheduler["hunter"].traits.shape == (0, 2) and scheduler.extinctions == {}
    (added,) = scheduler["hunter"].add([0.1, 0.2])
    scheduler.add({"hunter": founders["hunter"], "prey": [0.5]})
    added.traits = [0.3, 0.4]
    assert added.population == "hunter" and scheduler["hunter"].traits[0].tolist() == [0.3, 0.4]
    assert scheduler.environment == {"everyone": len(model.agents), "hunters": 21}
    scheduler["hunter"].ecology = community["hunter"].replace(birth=0)
    scheduler.run(until=60.0)
    assert 1 < scheduler.extinctions["hunter"] == scheduler["hunter"].stop_time < 60
    assert "extinct" in scheduler["hunter"].stop_reason
    assert scheduler.stop_reason is None and scheduler["prey"].stop_reason is None
    assert (
        scheduler.time == 60 and scheduler["prey"].size == scheduler.size == len(model.agents) > 0
    )
    with pytest.raises(ValueError, match=r"scheduler\['prey'\].traits"):
        _ = scheduler.traits
    with pytest.raises(ValueError, match="must stay as they are"):
        scheduler.ecology = life_cycle()[0]
    with pytest.raises(TypeError, match="dictionary with traits for each population"):
        scheduler.add([0.5])


def test_an_agent_is_moved_by_assigning_its_population():
    scheduler = bare(*life_cycle()[:2])
    first, second = list(scheduler.agents)[:2]
    first.population = "young"
    scheduler["young"].adopt(second)
    assert scheduler["young"].ids.tolist() == [first.unique_id, second.unique_id]
    assert scheduler["old"].size == 38 and first.birth_rate == 0
    with pytest.raises(ValueError, match="Did you mean 'young'"):
        first.population = "yong"


def test_each_population_may_have_its_own_sum_of_the_same_name():
    patch = ad.Ecology(mortality=lambda x, crowd: crowd / 50, environment={"crowd": ad.Sum()})
    scheduler = bare(
        ad.Community({"east": patch, "west": patch}), {"east": [0] * 3, "west": [0] * 5}
    )
    assert scheduler.environment == {"east.crowd": 3, "west.crowd": 5}
    assert scheduler["west"].environment == {"crowd": 5}
    assert scheduler.death_rates.tolist() == [0.06] * 3 + [0.1] * 5


def lone(environment=None, **rates):
    return bare(ad.Ecology(environment=environment, **rates), np.ones(10))


def two(environment=None, transitions=(), founders=None, options=None, **rates):
    populations = {"prey": ad.Ecology(**rates), "predator": ad.Ecology()}
    community = ad.Community(populations, environment, transitions=transitions)
    return bare(community, founders or {"prey": [0.0]}, **(options or {}))


SUGAR = {"sugar": ad.Resource(lambda sugar: -sugar, 1)}
NEAR = ad.Sum(kernel=ad.GaussianKernel(1))
PASSAGE = [ad.Transition("prey", "predator", 1)]


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (
            lambda: lone(SUGAR, birth=lambda x, suger: suger),
            "birth asks for 'suger'.*Did you mean 'sugar'",
        ),
        (lambda: lone(birth=lambda x, time: time), "Did you mean 't'"),
        (lambda: lone({"R": ad.Resource(lambda r: r, 1)}), "resource 'R' asks for 'r'"),
        (lambda: lone(SUGAR, birth=lambda sugar: sugar), "must take the traits first"),
        (lambda: lone(SUGAR, birth=lambda x, sugar=1: sugar), "gives 'sugar' a default"),
        (lambda: lone(SUGAR, capacity=lambda x, sugar: sugar), "capacity.*may not read 'sugar'"),
        (lambda: lone(competition=lambda a, b, t: t), "kernel.*may not read 't'"),
        (lambda: lone({**SUGAR, "S": ad.Sum(lambda x, sugar: sugar)}), "may read only the traits"),
        (
            lambda: lone({"a": ad.Sum(lambda x, b: b), "b": ad.Sum(lambda x, a: a)}),
            "circular: a → b → a",
        ),
        (
            lambda: lone({"near": NEAR, "R": ad.Resource(lambda near: near, 1)}),
            "'R' may not read 'near'",
        ),
        (lambda: lone({"t": ad.Sum()}), "meaning of its own"),
        (lambda: lone({"my sum": ad.Sum()}), "name that a parameter can have"),
        (lambda: lone({"K": 5}), "must be a Sum or a Resource"),
        (
            lambda: lone({"S": ad.Sum(lambda x: math.log(x[0] - 1))}),
            "weight in 'S' raises ValueError",
        ),
        (lambda: lone(offspring="young"), "Put it in a Community"),
        (lambda: two({"S": ad.Sum(over="pray")}), "Did you mean 'prey'"),
        (lambda: two(offspring="predater"), "Did you mean 'predator'"),
        (
            lambda: two(transitions=[ad.Transition("prey", "predators", 1)]),
            "Did you mean 'predator'",
        ),
        (lambda: two(founders={"preys": [0]}), "Did you mean 'prey'"),
        (lambda: two(founders=[0.0]), "must be a dictionary"),
        (lambda: two(founders={"prey": []}), "at least one founder"),
        (
            lambda: two(None, PASSAGE, {"prey": [0], "predator": [[0, 0]]}),
            "number of traits must be the same",
        ),
        (lambda: two(options={"algorithm": "paired"}), "'paired' has no meaning for a Community"),
        (
            lambda: two(None, PASSAGE, options={"algorithm": "max-death", "rank": "growth"}),
            "no meaning where offspring",
        ),
        (lambda: two()["pray"], "Did you mean 'prey'"),
        (lambda: ad.Transition("a", "a", 1), "two populations"),
        (lambda: ad.Transition("a", "b", -1), "at least 0"),
        (lambda: ad.Sum("prey"), r"Sum\(over='prey'\)"),
    ],
)
def test_a_mistake_is_named(make, words):
    with pytest.raises((TypeError, ValueError), match=words):
        make()


def test_a_function_of_t_alone_is_given_traits_and_says_so():
    with pytest.warns(UserWarning, match=r"If you meant the time, write f\(x, t\)"):
        lone(birth=lambda t: np.exp(-t))
    assert lone(birth=lambda t: 2 * t[0]).birth_rates[0] == 2


@pytest.mark.parametrize("method", ["thinning", "direct"])
@pytest.mark.parametrize(
    ("rates", "words"),
    [
        (
            {"birth": lambda x, t: 1.5 - t},
            r"birth rate at traits \[1.0\] is negative, -\S+, where t = 1.[5-9]",
        ),
        ({"mortality": lambda x, t: math.sqrt(1.5 - t)}, "death rate .* raises ValueError"),
        (
            {"environment": {"R": ad.Resource(lambda R: R**2, 2 / 3)}},
            "resource 'R' blows up by time 1.5",
        ),
        (
            {"environment": {"R": ad.Resource(lambda R: 230 * R, 1)}},
            "resource 'R' blows up by time 1.5",
        ),
        (
            {"environment": {"R": ad.Resource(lambda t: math.log(1.5 - t), 1)}},
            "resource 'R'.* time 1.5",
        ),
        (
            {"environment": {"R": ad.Resource(lambda R: -1 if R > 0 else 1, 1.5)}},
            "jumps back and forth",
        ),
    ],
)
def test_a_run_that_goes_wrong_stops_with_its_data(rates, words, method):
    ecology = ad.Ecology(**{"birth": 0.5, "mortality": 0.5, **rates})
    model = ad.EvolutionModel(ecology, np.ones(200), time_per_step=1, method=method, rng=1)
    with pytest.raises(ad.SimulationError, match=words):
        model.run(until=3)
    assert len(model.datacollector.get_model_vars_dataframe()) == 2
    assert 1.2 < model.scheduler.time < 2 and len(model.agents) == model.scheduler.size > 100
    model.ecology = ad.Ecology(birth=0.5, mortality=0.5)
    model.scheduler.run(until=3)
    assert model.scheduler.time == 3


def test_founders_with_a_negative_rate_are_found_at_once():
    model = models.Virulence(hosts=100, initial=np.ones(101))
    with pytest.raises(
        ad.SimulationError, match=r"time 0, event 0.*virulence = 1.0.*infected = 101"
    ):
        model.step()


@pytest.fixture(scope="module")
def hunted():
    community, founders, _ = hunters()
    reporters = {"kind": "population"}
    model = ad.EvolutionModel(
        community, founders, time_per_step=1, ancestry=True, agent_reporters=reporters, rng=1
    )
    model.run(until=12)
    return model


def test_rows_are_recorded_by_population(hunted):
    summary = hunted.datacollector.get_model_vars_dataframe()
    table = analysis.individuals(hunted)
    assert "mean_0" not in summary and "mean_1_prey" not in summary
    assert table["kind"].tolist() == table["population"].tolist() == table["species"].tolist()
    assert table["trait_1"].isna().equals(table["population"] == "prey")
    for name, trait in (("prey", 0), ("hunter", 1)):
        values = table[table["population"] == name].groupby("step")[f"trait_{trait}"]
        assert summary[f"N_{name}"].tolist() == values.size().tolist()
        np.testing.assert_allclose(summary[f"mean_{trait}_{name}"], values.mean())
        np.testing.assert_allclose(summary[f"var_{trait}_{name}"], values.var(ddof=0))
    assert summary["everyone"].tolist() == summary["N"].tolist()
    last = table.query("step == 12").groupby("species", observed=True)["species_events"].first()
    assert last.sum() == hunted.scheduler.events


def test_a_sum_may_be_called_n():
    model = ad.EvolutionModel(ad.Ecology(environment={"N": ad.Sum(2)}), [0] * 4)
    assert model.datacollector.get_model_vars_dataframe()[
        ["N", "N_environment"]
    ].to_numpy().tolist() == [[4, 8]]


def test_each_species_has_its_own_tree_and_one_that_dies_out_ends():
    splitting = ad.Ecology(
        ad.GaussianKernel(1), ad.QuarticCapacity(2000), ad.GaussianMutation(0.01)
    )
    doomed = splitting.replace(
        competition=ad.GaussianKernel(50), mortality=lambda x, t: 5.0 * (t > 200)
    )
    community = ad.Community({"splitting": splitting, "doomed": doomed})
    founders = {"splitting": np.zeros(2000), "doomed": np.zeros((300, 2))}
    model = ad.EvolutionModel(community, founders, time_per_step=5, rng=1)
    model.run(until=500)
    table = analysis.individuals(model)
    through_csv = pd.read_csv(io.StringIO(table.to_csv()))
    for source in (model, table, through_csv):
        tree = analysis.branch_tree(source)
        alive = tree.branches.query("species == 'splitting' and fate == 'alive'")
        assert (
            np.sign(sorted(alive["trait_0"])).tolist() == [-1, 1] and alive["trait_1"].isna().all()
        )
        assert tree.branches["branch"].is_unique
        ending = tree.branches.query("species == 'doomed'")[["fate", "end_time"]]
        assert ending.to_numpy().tolist() == [["extinct", 205.0]]
        own = analysis.branch_tree(source, species="splitting")
        assert own.first_branching["time"] == tree.first_branching["time"]
    assert analysis.clusters(model).query("step == 100")["species"].tolist() == ["splitting"] * 2


def test_stages_are_one_species_with_one_family_tree():
    model = ad.EvolutionModel(*life_cycle()[:2], ancestry=True, rng=1)
    model.run(until=100)
    assert set(analysis.branch_tree(model, species="old").paths["species"]) == {"young+old"}
    tree = analysis.ancestry(model)
    assert (tree["kind"] == "founder").sum() == 1 and set(
        tree.query("kind == 'fork'")["population"]
    ) == {"old"}
    survivors = tree.query("kind == 'survivor'")
    assert survivors["population"].tolist() == model.scheduler.agents.get("population")


def test_each_species_has_its_own_ancestry(hunted):
    for name in ("prey", "hunter"):
        own = analysis.ancestry(hunted, species=name)
        tips = Phylo.read(io.StringIO(analysis.to_newick(own)), "newick").get_terminals()
        assert sorted(int(tip.name) for tip in tips) == hunted.scheduler[name].ids.tolist()
    sequence = analysis.to_tskit(hunted)
    assert {len(node.metadata["traits"]) for node in sequence.nodes()} == {1, 2}


@pytest.mark.parametrize("draw", [viz.trait_density, viz.branch_tree, viz.cloud])
@pytest.mark.filterwarnings("ignore:The steps are too far")
def test_figures_show_every_species_or_the_one_named(hunted, draw):
    labels = [text.get_text() for text in draw(hunted).get_legend().get_texts()]
    assert labels[:2] == ["prey", "hunter"]
    assert draw(hunted, species="prey").get_xlabel() == "size"
    with pytest.raises(ValueError, match="Did you mean 'hunter'"):
        draw(hunted, species="hunters")


def test_an_animation_of_several_species(hunted, tmp_path):
    viz.animation(hunted, frames=4).save(tmp_path / "a.gif", writer="pillow")
    assert (tmp_path / "a.gif").stat().st_size > 10_000


OWN = """
import sys
sys.path.append({folder!r})
import ad_mesa as ad
from tests.support.communities import {case}

class Own(ad.EvolutionModel):
    time_per_step = 1.0

    def __init__(self, **kwargs):
        super().__init__(*{case}()[:2], **kwargs)
"""


def write_model(case):
    Path("own.py").write_text(OWN.format(folder=str(Path(__file__).parents[2]), case=case.__name__))


@pytest.mark.parametrize("case", [hunters, life_cycle, weather])
@pytest.mark.parametrize("method", ["thinning", "direct"])
def test_a_run_is_resumed_from_its_checkpoint_and_not_by_replay(cli, monkeypatch, case, method):
    write_model(case)
    line = f"run own.py --seed 1 --ancestry --set method={method}"
    cli(f"{line} --until 30 --out whole")
    cli(f"{line} --until 20 --out cut")
    steps = []
    step = ad.EvolutionModel.step
    monkeypatch.setattr(ad.EvolutionModel, "step", lambda self: steps.append(step(self)))
    assert "Warning" not in cli("resume cut --until 30")
    assert len(steps) == 10
    whole, cut = ad.load("whole"), ad.load("cut")
    pd.testing.assert_frame_equal(cut.summary, whole.summary, check_exact=True)
    pd.testing.assert_frame_equal(cut.individuals, whole.individuals, check_exact=True)
    pd.testing.assert_frame_equal(analysis.ancestry(cut), analysis.ancestry(whole))


@pytest.mark.parametrize("case", [hunters, weather])
@pytest.mark.parametrize("individuals", ["true", "false"])
def test_a_seam_carries_populations_and_resources(cli, case, individuals):
    write_model(case)
    cli(
        f"run own.py --seed 1 --until 5 --ancestry --set record_individuals={individuals} --out run"
    )
    record = json.loads(Path("run/run.json").read_text("utf-8"))
    Path("run/run.json").write_text(json.dumps({**record, "draw_order": 0}))
    last = ad.load("run").summary.iloc[-1]
    with pytest.warns(UserWarning, match="new random numbers"):
        row = ad.load("run").model().datacollector.get_model_vars_dataframe().iloc[-1]
    pd.testing.assert_series_equal(row, last, check_names=False)
    assert "Seam at step 5" in cli("resume run --until 8")


def test_founders_files_name_their_populations(cli):
    write_model(hunters)
    rows = ["Population;trait_0;trait_1", *["prey;0,25;"] * 30, *["Hunter;-0,5;0,75"] * 10]
    Path("field.csv").write_text("\n".join(rows))
    printed = cli("run own.py --initial field.csv --until 1 --seed 1 --out run --csv")
    assert "30 prey, column trait_0 (0.25 to 0.25); 10 hunter" in printed
    first = ad.load("run").summary.iloc[0]
    assert first[["N_prey", "mean_0_prey", "N_hunter", "mean_1_hunter"]].tolist() == [
        30,
        0.25,
        10,
        0.75,
    ]
    cli("resume run --until 2")
    pd.read_csv("run/individuals.csv").query("step == 2").to_csv("last.csv", index=False)
    cli("run own.py --initial last.csv --until 1 --out next")
    columns = ["N_prey", "N_hunter", "mean_1_hunter"]
    np.testing.assert_allclose(
        ad.load("next").summary.loc[0, columns], ad.load("run").summary.loc[2, columns]
    )
    for line, words in [
        ("pray;0,5;", "row 42: Unknown population 'pray'. Did you mean 'prey'?"),
        ("prey;0,5;0,5", "row 42, column trait_1: '0,5' is one trait too many"),
        ("hunter;0,5;", "row 42, column trait_1: '' is empty"),
    ]:
        Path("bad.csv").write_text("\n".join([*rows, line]))
        assert words in cli("run own.py --initial bad.csv", 1)
    Path("bare.csv").write_text("trait_0\n0.5\n0.6\n")
    assert "add a column named population" in cli("run own.py --initial bare.csv", 1)


def test_an_extinction_is_reported_and_the_rest_go_on(cli):
    printed = cli("run red-queen --set harvest=0.01 --set area=1 --until 2000 --seed 1 --out run")
    run = ad.load("run")
    assert f"Extinct: predator, at time {run.record['extinctions']['predator']:.6g}" in printed
    assert run.record["status"] == "finished" and run.summary["N_prey"].iloc[-1] > 500


def test_a_sweep_of_a_community(cli):
    printed = cli(
        "sweep red-queen --vary harvest=0.01,0.2 --set area=1 --until 1000 --replicates 1 "
        "--workers 1 --trajectories --out s"
    )
    assert "N_predator" in printed
    results = pd.read_parquet("s/results.parquet")
    assert results["extinct"].tolist() == ["predator", ""]
    assert results["branches_predator"].tolist() == [0, 1] and results["branches"].tolist() == [
        1,
        2,
    ]
    assert pd.read_parquet("s/trajectories.parquet")["crowd"].gt(0).all()


def test_names_stay_text_in_figures_and_csv(cli):
    Path("own.py").write_text(
        "import ad_mesa as ad\n"
        "class Own(ad.EvolutionModel):\n"
        "    def __init__(self, **kwargs):\n"
        "        one = ad.Ecology(ad.GaussianKernel(1), 30, traits=[r'$\\\\nosuch$'])\n"
        "        both = ad.Community({'=1+1': one, r'_$\\\\frac$': one})\n"
        "        super().__init__(both, dict.fromkeys(both.populations, [0] * 30), **kwargs)\n"
    )
    cli("run own.py --events 2000 --out run --csv")
    assert pd.read_csv("run/individuals.csv")["population"][0] == "'=1+1"


@pytest.mark.parametrize(
    ("ecology", "words"),
    [
        (
            lambda: ad.Ecology(ad.GaussianKernel(1), lambda t: 50 + np.sin(t[0])),
            "cannot read the time",
        ),
        (lambda: ad.Ecology(mortality=lambda x, t=0: 10 * t), "t is always 0"),
        (
            lambda: ad.Community(
                {
                    "egg": ad.Ecology(birth=0, mutation=ad.GaussianMutation(1)),
                    "hen": ad.Ecology(offspring="egg"),
                }
            ),
            "its mutation does nothing",
        ),
    ],
)
def test_what_would_silently_do_nothing_is_told(ecology, words):
    with pytest.warns(UserWarning, match=words):
        resolve(ecology())


def test_counts_are_not_founders():
    with pytest.raises(TypeError, match=r"write \[x\] \* 50"):
        ad.EvolutionModel(models.Stages().ecology, {"adult": 50})


def test_a_reporter_may_name_what_only_one_stage_has():
    community, founders, _ = life_cycle()
    model = ad.EvolutionModel(community, founders, agent_type={"young": Larva, "old": Imago}, rng=0)
    recorder = ad.Recorder(model, agent_reporters={"wings": "wings"})
    recorder.collect(model)
    table = recorder.get_agent_vars_dataframe()
    assert (table["wings"].isna() == (table["population"] == "young")).all()


def test_a_founders_file_may_use_the_traits_names(cli):
    Path("meadow.py").write_text(
        "import ad_mesa as ad\n"
        "class Meadow(ad.EvolutionModel):\n"
        "    def __init__(self, **kwargs):\n"
        "        plant, bug = ad.Ecology(traits=['date']), ad.Ecology(traits=['size', 'date'])\n"
        "        web = ad.Community({'plant': plant, 'bug': bug})\n"
        "        super().__init__(web, {'plant': [0.0]}, **kwargs)\n"
    )
    Path("f.csv").write_text("population,size,date\nplant,,0.25\nbug,7,0.5\n")
    cli("run meadow.py --initial f.csv --events 1 --out r")
    first = ad.load("r").individuals.query("step == 0")
    np.testing.assert_array_equal(first[["trait_0", "trait_1"]], [[0.25, np.nan], [7, 0.5]])


@pytest.mark.slow
def test_a_community_is_swept_on_dask():
    from distributed import Client

    options = {"vary": {"harvest": [0.2]}, "until": 400, "replicates": 2, "parameters": {"area": 1}}
    with Client(
        processes=False,
        n_workers=1,
        protocol="tcp://",
        host="127.0.0.1",
        dashboard_address=None,
        set_as_default=False,
    ) as client:
        remote = ad.sweep("red-queen", scheduler=client, **options)
    here = ad.sweep("red-queen", workers=1, **options)
    pd.testing.assert_frame_equal(remote.filter(like="prey"), here.filter(like="prey"))
