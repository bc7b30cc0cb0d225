"""Evolving populations inside other people's Mesa models."""

import copy
import functools
import gc
import inspect
import math
import operator
import pickle
import subprocess
import sys
import tracemalloc
import warnings
import weakref
from pathlib import Path

import mesa
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from mesa.discrete_space import CellAgent, FixedAgent, OrthogonalMooreGrid
from mesa.experimental.continuous_space import ContinuousSpace, ContinuousSpaceAgent
from mesa.space import MultiGrid, NetworkGrid
from numba.core import event

import ad_mesa as ad
from ad_mesa.engine.engine import Engine
from ad_mesa.engine.reading import Reading
from ad_mesa.inputs import ModelSpec
from ad_mesa.models import Branching, Islands
from tests.support.oracle import (
    PATH_IDS,
    PATHS,
    Z,
    founders,
    gaussian,
    history,
    naive_gaussian,
    scheduler,
)

every_path = pytest.mark.parametrize("path", PATHS, ids=PATH_IDS)
mesa_3_5 = pytest.mark.skipif(not hasattr(mesa.Model, "run_for"), reason="needs Mesa 3.5")
copiers = pytest.mark.parametrize(
    "copier", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))], ids=["deepcopy", "pickle"]
)


def evolving(**options):
    return ad.EvolutionModel(gaussian(k0=40), founders(30), **{"rng": 0, **options})


class Host(mesa.Model):
    def __init__(self, rng=0, **options):
        super().__init__(rng=rng)
        self.bystander = mesa.Agent(self)
        self.scheduler = ad.EventScheduler(self, gaussian(k0=40), founders(30), **options)

    def step(self):
        self.scheduler.run(events=300)


class Tagged(ad.Individual):
    inherited = ("family", "notes")

    def __init__(self, model):
        super().__init__(model)
        self.family, self.notes, self.own = self.unique_id, [], self.traits[0]


both_hosts = pytest.mark.parametrize("make", [evolving, Host])


@both_hosts
def test_individuals_are_registered_agents_that_keep_their_identity(make):
    model = make()
    s, before = model.scheduler, {agent.unique_id: agent for agent in model.agents}
    s.run(events=25)
    individuals = list(model.agents_by_type[ad.Individual])
    assert individuals == list(s.agents) == list(model.agents.select(agent_type=ad.Individual))
    assert [agent.unique_id for agent in individuals] == s.ids.tolist()
    np.testing.assert_array_equal([agent.traits for agent in individuals], s.traits)
    np.testing.assert_allclose(s.agents.get("death_rate"), s.death_rates, rtol=1e-12)
    for agent in individuals:
        if agent.unique_id in before:
            assert before[agent.unique_id] is agent
            assert (agent.parent_id, agent.birth_time) == (None, 0)
        else:
            assert 0 < agent.birth_time <= s.time
            assert 0 < agent.parent_id < agent.unique_id


@pytest.mark.parametrize(
    "hold",
    [lambda m: m.agents, lambda m: m.agents_by_type, lambda m: m.agents_by_type[ad.Individual]],
)
def test_a_held_agent_set_stays_up_to_date(hold):
    model = evolving()
    held = hold(model)
    model.run(events=2000)
    agents = held[ad.Individual] if isinstance(held, dict) else held
    assert [agent.unique_id for agent in agents] == model.scheduler.ids.tolist()


@copiers
def test_a_held_agent_set_stays_up_to_date_in_a_copy(copier):
    model = evolving()
    model.everyone = model.agents
    model.step()
    twin = copier(model)
    twin.step()
    assert twin.everyone.get("unique_id") == twin.scheduler.ids.tolist()
    assert model.everyone.get("unique_id") == model.scheduler.ids.tolist()


def test_a_held_agent_set_costs_nothing_and_a_selection_from_it_is_fixed(monkeypatch):
    model = evolving()
    held = model.agents
    selections = held.select(), held.select(at_most=1.0), copy.copy(held)
    with monkeypatch.context() as patch:
        patch.setattr(ad.Individual, "__init__", None)
        model.run(events=900)
    assert held.sort("unique_id", inplace=True) is model.agents
    assert held.get("unique_id") == model.scheduler.ids.tolist()[::-1]
    assert all(agent.parent_id is None for each in selections for agent in each)


def test_steps_make_no_agents_and_ask_for_no_rates(monkeypatch):
    model = evolving()
    assert len(model.agents) == 30
    monkeypatch.setattr(ad.Individual, "__init__", None)
    monkeypatch.setattr(Reading, "_densities", None)
    model.run(events=3000)
    assert model.datacollector.get_agent_vars_dataframe().loc[10].shape[0] == model.scheduler.size


def test_looking_does_not_change_the_order_of_agents():
    orders = []
    for look in (False, True):
        model = evolving()
        model.step()
        assert not look or len(model.agents)
        mesa.Agent(model)
        orders.append(model.agents.shuffle().get("unique_id"))
    assert orders[0] == orders[1]


@both_hosts
@every_path
def test_edits_take_effect_with_one_rebuild_and_no_compiling(make, path, monkeypatch):
    s = make(**path).scheduler
    s.run(events=500)
    naive_gaussian(k0=40).check(s)
    rebuilds, reset = [], Engine.reset
    monkeypatch.setattr(Engine, "reset", lambda *args: rebuilds.append(reset(*args)))
    with event.install_recorder("numba:compile") as compilations:
        agents, size = list(s.agents), s.size
        for agent in agents[:5]:
            agent.remove()
        for agent in agents[5:10]:
            agent.traits = agent.traits - 1
        added = [*s.add([-1.0, -2.0]), *s.add(0.25)]
        assert s.size == size - 2
        assert len(rebuilds) == 1
        assert list(s.agents) == agents[5:] + added
        np.testing.assert_array_equal(s.traits, s.agents.get("traits"))
        naive_gaussian(k0=40).check(s)
        s.ecology = gaussian(0.3, 60)
        s.run(events=500)
        naive_gaussian(0.3, 60).check(s)
    assert not compilations.buffer


@both_hosts
def test_refused_edits_lose_nothing(make):
    s, untouched = make().scheduler, make().scheduler
    agent = next(iter(s.agents))
    for edit in [
        lambda: operator.setitem(agent.traits, 0, 1.0),
        lambda: operator.iadd(s.traits, 1.0),
        lambda: setattr(agent, "traits", [1.0, 2.0]),
        lambda: setattr(agent, "traits", math.nan),
        lambda: s.add([0.0, 1e4]),
        lambda: setattr(s, "ecology", gaussian(bounds=(5, 6))),
        lambda: setattr(s, "ecology", gaussian(mortality=lambda x: -1.0)),
    ]:
        with pytest.raises(ValueError):
            edit()
    s.run(events=300)
    untouched.run(events=300)
    assert history(s) == history(untouched)


@both_hosts
def test_a_dead_agent_keeps_its_traits(make):
    model = make()
    held = {agent: agent.traits.copy() for agent in model.scheduler.agents}
    model.scheduler.run(events=5000)
    for agent, traits in held.items():
        assert not agent.alive and agent not in model.agents
        assert agent.traits == traits and math.isnan(agent.death_rate)
        agent.remove()  # a second time is harmless
    with pytest.raises(ValueError, match="is dead"):
        agent.traits = 0.0


@both_hosts
def test_removing_everyone_and_starting_again(make):
    model = make()
    model.step()
    model.remove_all_agents()
    assert model.scheduler.run(events=10) == 0
    assert "extinct" in model.scheduler.stop_reason
    model.scheduler.add([0.0])
    assert model.scheduler.run(events=10) == 10
    assert model.scheduler.stop_reason is None


@every_path
def test_attributes_are_inherited_through_ancestors_that_were_never_agents(path):
    # Without mutation, a trait marks its founder's family.
    s = scheduler(gaussian(k0=40).replace(mutation=None), founders(30), agent_type=Tagged, **path)
    family_of = {agent.traits[0]: agent.family for agent in s.agents}
    for _ in range(3):
        seen = set(s.ids)
        s.run(events=400)
        assert any(agent.parent_id not in {*seen, *s.ids, None} for agent in s.agents)
        assert all(agent.family == family_of[agent.own] for agent in s.agents)
    assert len({id(agent.notes) for agent in s.agents}) == s.size
    assert list(s.model.agents_by_type[Tagged]) == list(s.agents)


def test_offspring_are_of_their_parents_class():
    model = evolving()
    model.scheduler.add([-1.5] * 20, agent_type=Tagged)
    model.step()
    assert all((agent.traits[0] < 0) == (type(agent) is Tagged) for agent in model.agents)


def test_agent_set_operations():
    model = evolving()
    model.step()
    x = model.scheduler.traits[:, 0]
    assert model.agents.agg("traits", np.mean) == pytest.approx(x.mean())
    assert (
        model.agents.groupby(lambda a: a.traits[0] > x.mean()).count()[True] == (x > x.mean()).sum()
    )
    model.agents.select(lambda a: a.traits[0] > x.mean()).shuffle_do("remove")
    np.testing.assert_array_equal(model.scheduler.traits[:, 0], x[x <= x.mean()])


def test_recorded_rows():
    model = evolving(
        events_per_step=50,
        model_reporters={"top": lambda m: m.scheduler.traits.max()},
        agent_reporters={"rate": "death_rate", "view": lambda a: a.traits},
    )
    model.run(events=120)
    assert isinstance(model.datacollector, mesa.DataCollector)
    rows, agents = model.datacollector.get_model_vars_dataframe(), ad.analysis.individuals(model)
    assert rows["events"].tolist() == [0, 50, 100, 120]
    by_step = agents.groupby("step")["trait_0"]
    expected = [by_step.size(), by_step.mean(), by_step.var(ddof=0), by_step.max()]
    np.testing.assert_allclose(rows[["N", "mean_0", "var_0", "top"]].T, expected)
    np.testing.assert_array_equal(np.concatenate(agents["view"].tolist()), agents["trait_0"])
    np.testing.assert_allclose(agents.query("step == 3")["rate"], model.scheduler.death_rates)
    assert agents["step"].dtype == np.int64
    model.step()
    assert model.scheduler.events == 150  # the short step is completed, so rows keep their grid


def test_collecting_twice_in_a_step_keeps_both():
    model = evolving()
    model.scheduler.run(events=100)
    model.datacollector.collect(model)
    assert ad.analysis.individuals(model)["events"].unique().tolist() == [0, 100]


@both_hosts
def test_a_stock_data_collector_keeps_its_history(make):
    model = make()
    collector = mesa.DataCollector(
        {"traits": lambda m: m.scheduler.traits},
        agenttype_reporters={ad.Individual: {"view": "traits", "wrapped": lambda a: (a.traits,)}},
        tables={"table": ["traits"]},
    )
    expected = []
    for _ in range(3):
        collector.collect(model)
        collector.add_table_row("table", {"traits": model.scheduler.traits})
        expected.append(model.scheduler.traits.copy())
        model.scheduler.agents.set("traits", 0.5)
        model.step()
    agents = collector.get_agenttype_vars_dataframe(ad.Individual)
    for kept in [
        collector.model_vars["traits"],
        collector.tables["table"]["traits"],
        agents["view"].tolist(),
        [each[0] for each in agents["wrapped"]],
    ]:
        np.testing.assert_array_equal(np.vstack(kept), np.vstack(expected))


@both_hosts
@copiers
def test_a_copy_has_the_same_future_and_fresh_ids(make, copier):
    model = make(agent_type=Tagged)
    model.step()
    next(iter(model.scheduler.agents)).traits = 0.0  # an edit that is still waiting
    twin = copier(model)
    for each in (model, twin):
        mesa.Agent(each)
        each.step()
        mesa.Agent(each)
    assert history(twin.scheduler) == history(model.scheduler)
    assert twin.steps == 2
    ids = twin.agents.get("unique_id")
    assert ids == model.agents.get("unique_id") and len(set(ids)) == len(ids)
    with pytest.raises(ValueError, match="read-only"):
        next(iter(twin.scheduler.agents)).traits[0] = 1


def test_a_pickle_with_lambdas_and_named_reporters_opens_in_another_process():
    cost = 0.1
    ecology = gaussian(k0=40, mortality=lambda x: cost * x[0] ** 2)
    model = ad.EvolutionModel(ecology, founders(30), rng=0, agent_reporters={"rate": "birth_rate"})
    model.step()
    code = (
        "import mesa, pickle, sys; m = pickle.load(sys.stdin.buffer); m.step(); "
        "print(m.scheduler.time, mesa.Agent(m).unique_id)"
    )
    result = subprocess.run(
        [sys.executable, "-c", code], input=pickle.dumps(model), capture_output=True
    )
    model.step()
    assert (
        result.stdout.split()
        == f"{model.scheduler.time} {mesa.Agent(model).unique_id}".encode().split()
    )


def test_models_with_no_scheduler_number_their_agents_as_ever():
    model = mesa.Model()
    assert [mesa.Agent(model).unique_id for _ in range(3)] == [1, 2, 3]
    assert ad.EventScheduler(model, gaussian(), [0, 0]).ids.tolist() == [4, 5]
    assert mesa.Agent(model).unique_id == 6


def batch_run(cls, parameters, seeds, **options):
    """As docs/composition.md gives it."""
    if "rng" in inspect.signature(mesa.batch_run).parameters:
        options["rng"] = seeds
    else:
        parameters = {**parameters, "rng": seeds}
    return pd.DataFrame(mesa.batch_run(cls, parameters, display_progress=False, **options))


class Doomed(ad.EvolutionModel):
    def __init__(self, **options):
        ecology = ad.Ecology(None, 1, birth=0.5, mortality=1.0)
        super().__init__(ecology, [0.0] * 20, time_per_step=5, **options)


@pytest.mark.parametrize("period", [-1, 1])
def test_batch_run_reports_the_row_of_an_extinction(period):
    rows = batch_run(Doomed, {}, list(range(20)), max_steps=100, data_collection_period=period)
    assert rows.groupby("rng")["N"].last().tolist() == [0] * 20


@pytest.mark.skipif(mesa.__version__ < "3.4", reason="Mesa 3.3 keeps the seed")
def test_batch_run_does_not_drop_a_seed_in_silence():
    with pytest.warns(UserWarning, match="do not have the seeds"):
        mesa.batch_run(Doomed, {"rng": [1]}, display_progress=False)


class Halfway(Doomed):
    def __init__(self, **options):
        super().__init__(**options)
        self.schedule_event(self.cull, at=1.5)

    def cull(self):
        self.scheduler.add([7.0] * 1000)
        self.datacollector.collect(self)


@mesa_3_5
def test_a_collection_between_steps_is_filed_under_its_own_time():
    rows = batch_run(Halfway, {}, [1], max_steps=2, data_collection_period=1)
    added = rows.query("trait_0 == 7").groupby("Step").size()
    assert added[1.5] == 1000 and 1 not in added.index


def test_a_partial_as_a_model_reporter():
    model = evolving(model_reporters={"twice": functools.partial(lambda k, m: k * m.steps, 2)})
    model.step()
    assert model.datacollector.model_vars["twice"] == [0, 2]


def test_what_was_recorded_does_not_change_afterwards():
    model = mesa.Model(rng=0)
    (fish,) = ad.EventScheduler(
        model, ad.Ecology(None, 1, birth=0), [0.0], agent_type=Tagged
    ).agents
    reporters = {"notes": "notes", "wrapped": lambda agent: (agent.notes,), "self": lambda a: a}
    recorder = ad.Recorder(
        model,
        agent_reporters=reporters,
        agenttype_reporters={Tagged: reporters},
        tables={"table": list(reporters)},
    )
    for k in range(2):
        model.step()
        fish.notes.append(k)
        recorder.collect(model)
        recorder.add_table_row(
            "table", {"notes": fish.notes, "wrapped": (fish.notes,), "self": fish}
        )
    fish.notes.clear()
    for table in (
        recorder.get_agent_vars_dataframe(),
        recorder.get_table_dataframe("table"),
        recorder.get_agenttype_vars_dataframe(Tagged),
    ):
        assert table["notes"].tolist() == [[0], [0, 1]]
        assert table["wrapped"].tolist() == [([0],), ([0, 1],)]
    assert recorder.get_table_dataframe("table")["self"].tolist() == [fish, fish]


SPRING = """
import mesa
import ad_mesa as ad

class Spring(ad.EvolutionModel):
    def __init__(self, **options):
        winter = ad.Ecology(None, 1, birth=0.0)
        super().__init__(winter, [0.0] * 1000, time_per_step=0.01, **options)

    def step(self):
        self.ecology = self.ecology.replace(birth=max(self.scheduler.time - 1, 0) / 2)
        super().step()

class Host(mesa.Model):
    def __init__(self, rng=None):
        super().__init__(rng=rng)
        self.plants = ad.EventScheduler(self, ad.Ecology(None, 1, birth=0.0), [0.0] * 1000)

    def step(self):
        self.plants.ecology = self.plants.ecology.replace(birth=max(self.plants.time - 1, 0) / 2)
        self.plants.run(until=self.steps / 100)
"""


def test_rates_that_are_zero_for_a_while_do_not_end_the_run(cli):
    """Births begin at time 1, and rise so that N is a Yule process with a mean of 1000·e^0.995."""
    Path("spring.py").write_text(SPRING)
    model = ModelSpec.of("spring.py:Spring").build()
    model.run(until=3)
    rows = [model.datacollector.get_model_vars_dataframe()]
    for name in ("Spring", "Host"):
        assert "finished" in cli(f"run spring.py:{name} --until 3 --seed 1 --out {name}")
        rows.append(ad.load(name).summary)
    growth = math.exp(0.995)
    for table in rows:
        np.testing.assert_allclose(table["time"], np.arange(301) / 100)
        assert abs(table["N"].iloc[-1] - 1000 * growth) < Z * math.sqrt(
            1000 * growth * (growth - 1)
        )
    assert model.running


def test_rates_that_stay_zero_do_end_it(monkeypatch):
    class Winter(ad.EvolutionModel):
        def step(self):
            super().step()

    monkeypatch.setattr("ad_mesa.simulation.stepping.IDLE_STEPS", 50)
    for cls, steps in ((ad.EvolutionModel, 1), (Winter, 50)):
        model = cls(ad.Ecology(None, 1, birth=0.0), [0.0], time_per_step=1)
        model.run(events=10)
        assert (model.steps, model.running) == (steps, False)


def test_batch_run_in_two_processes_is_reproducible():
    parameters = {"sigma_alpha": [0.5, 3.0], "k0": 20}
    results = batch_run(
        Branching, parameters, [1, 2], number_processes=2, max_steps=3, data_collection_period=1
    )
    runs = pd.DataFrame(results).query("Step == 3").groupby(["sigma_alpha", "rng"])
    assert len(runs) == 4
    for (sigma_alpha, seed), rows in runs:
        model = Branching(sigma_alpha=sigma_alpha, k0=20, rng=seed)
        model.run(events=600)
        assert rows["trait_0"].tolist() == model.scheduler.traits[:, 0].tolist()
        assert rows["AgentID"].tolist() == model.scheduler.ids.tolist()
        assert set(rows["N"]) == {model.scheduler.size}


def test_no_warning_from_mesa_and_its_clock_is_left_alone():
    with warnings.catch_warnings(action="error"):
        model = evolving(time_per_step=0.1, rng=np.int64(3))
        for _ in range(10):
            model.step()
    assert (model.steps, getattr(model, "time", 10), model.scheduler.time) == (10, 10, 1.0)


@both_hosts
def test_steps_go_on_after_an_exception(make):
    model = make(max_population=31)
    with pytest.raises(ad.SimulationError):
        for _ in range(20):
            model.step()
    model.scheduler.max_population, steps = 1000, model.steps
    for more in (1, 2):
        events = model.scheduler.events
        model.step()
        assert model.steps == steps + more
        assert 0 < model.scheduler.events - events <= 300


@mesa_3_5
def test_run_for_and_schedule_event():
    model = evolving(time_per_step=1)

    def cull():
        model.agents.do("remove")

    model.schedule_event(cull, at=3.5)
    model.run_for(6)  # which goes on although `running` turns False
    sizes = model.datacollector.get_model_vars_dataframe()["N"]
    assert (sizes > 0).tolist() == [True] * 4 + [False] * 3
    assert (model.running, model.scheduler.time) == (False, 6)


@pytest.mark.parametrize(
    "bases",
    [
        (ad.Individual,),
        (ad.Individual, CellAgent),
        (CellAgent, ad.Individual),
        (FixedAgent, ad.Individual),
    ],
)
def test_the_dead_leave_their_cells(bases):
    s = Host(agent_type=type("Placed", bases, {"inherited": ("cell",)})).scheduler
    grid = OrthogonalMooreGrid((4, 4), random=s.model.random)
    for agent in s.agents:
        agent.cell = grid.all_cells.select_random_cell()
    s.run(events=500)
    next(iter(s.agents)).remove()
    assert set(grid.agents) == set(s.agents)


@pytest.mark.parametrize(
    ("space", "place"),
    [
        (MultiGrid(3, 3, True), (1, 1)),
        (mesa.space.ContinuousSpace(3, 3, True), (0.5, 1.5)),
        (NetworkGrid(nx.path_graph(3)), 0),
    ],
)
def test_the_dead_leave_coordinate_spaces(space, place):
    model = evolving()
    model.unused, model.space = MultiGrid(1, 1, False), space
    for agent in model.agents:
        space.place_agent(agent, place)
    model.scheduler.run(events=40)
    assert 0 < len(space.agents) < 30
    assert set(space.agents) == set(model.agents.select(lambda agent: agent.parent_id is None))


def test_the_dead_leave_the_new_continuous_space():
    class Swimmer(ad.Individual, ContinuousSpaceAgent):
        def __init__(self, model):
            super().__init__(model.sea, model)
            self.position = [0.5, 0.5]

    model = mesa.Model(rng=0)
    model.sea = ContinuousSpace([[0, 1], [0, 1]], random=model.random)
    s = ad.EventScheduler(model, gaussian(k0=40), founders(30), agent_type=Swimmer)
    s.run(events=300)
    assert set(model.sea.agents) == set(s.agents)


def test_schedulers_have_their_own_streams_and_exchange_individuals():
    def pair():
        model = mesa.Model(rng=0)
        return [
            ad.EventScheduler(model, gaussian(k0=40), founders(30), agent_type=Tagged) for _ in "ab"
        ]

    (first, second), (_, alone) = pair(), pair()
    for s in (first, second, alone):
        s.run(events=200)
        first.model.rng.random()
    assert first.time != second.time == alone.time
    migrant = next(iter(first.agents))
    migrant.family = "migrant"
    second.agents.do("remove")
    second.adopt(migrant)
    assert migrant.scheduler is second and migrant not in first.agents
    second.run(events=300)
    assert set(second.agents.get("family")) == {"migrant"}
    assert sorted([*first.ids, *second.ids]) == sorted(first.model.agents.get("unique_id"))
    naive_gaussian(k0=40).check(first)
    with pytest.raises(ValueError, match="in this scheduler's model"):
        alone.adopt(next(iter(first.agents)))


@copiers
def test_a_model_on_a_network_can_be_copied(copier):
    model = Islands(migration=0.2, rng=0)
    model.step()
    twin = copier(model)
    for each in (model, twin):
        each.step()
    pd.testing.assert_frame_equal(ad.analysis.individuals(twin), ad.analysis.individuals(model))


@both_hosts
@pytest.mark.long
def test_a_thousand_dropped_models_leave_memory_flat(make):
    def churn(count):
        for seed in range(count):
            model = make(rng=seed)
            model.scheduler.run(events=10)
            assert len(model.agents)
        last, model = weakref.ref(model), None
        gc.collect()
        assert last() is None
        return tracemalloc.get_traced_memory()[0]

    churn(5)
    tracemalloc.start()
    try:
        before = churn(50)
        assert churn(1000) - before < 500_000  # one model takes more than this
    finally:
        tracemalloc.stop()


def test_importing_loads_no_plotting_page_or_cluster_library():
    code = "import sys, ad_mesa; print({'matplotlib', 'solara', 'dask'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


def test_a_subclass_step_runs_once_for_each_step():
    class Counting(ad.EvolutionModel):
        def step(self):
            self.calls = getattr(self, "calls", 0) + 1
            super().step()

    model = Counting(gaussian(), founders(), time_per_step=0.3)
    model.run(until=0.45)
    model.run(until=0.9)
    assert (model.calls, model.scheduler.time) == (3, 0.9)


def test_a_repopulated_model_runs_on():
    model = evolving()
    model.agents.do("remove")
    model.step()
    model.scheduler.add([0.0])
    model.run(events=50)
    assert model.running and model.scheduler.events == 50


def test_a_second_collection_of_one_moment_replaces_the_first():
    model = evolving()
    model.agents.select(at_most=10).do("remove")
    model.datacollector.collect(model)
    assert ad.analysis.clusters(model, gap=9)["size"].tolist() == [20]


def test_offspring_that_inherit_pos_are_placed_on_the_grid():
    model = Host(agent_type=type("Placed", (ad.Individual,), {"inherited": ("pos",)}))
    model.grids = [MultiGrid(2, 2, False), MultiGrid(2, 2, False)]
    for agent in model.scheduler.agents:
        model.grids[1].place_agent(agent, (1, 1))
    model.step()
    assert set(model.grids[1].agents) == set(model.scheduler.agents)


def test_a_remove_that_raises_leaves_no_dead_agent_behind():
    class Stubborn(ad.Individual):
        def remove(self):
            raise KeyError("no")

    model = Host(agent_type=Stubborn)
    with pytest.raises(KeyError):
        model.step()
    assert list(model.agents_by_type[Stubborn]) == list(model.scheduler.agents)
