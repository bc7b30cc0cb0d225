"""Ages and positions as users meet them: agents, Mesa, files, figures, the theory and mistakes."""

import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from mesa.experimental.continuous_space import ContinuousSpace, ContinuousSpaceAgent
from mesa.visualization import SpaceRenderer
from mesa.visualization.components import AgentPortrayalStyle
from mesa.visualization.mpl_space_drawing import draw_space
from scipy import optimize

import ad_mesa as ad
from ad_mesa import models, theory, viz
from tests.support.ages_and_space import meadow
from tests.support.closed_forms import close, only
from tests.support.oracle import assert_near

FIELD = ad.Ecology(
    lambda other, x: 1.0, 50, max_age=4, space=ad.Space((2, 1), interaction=0.1, dispersal=0.1)
)


def test_an_agent_has_an_age_and_a_position_that_can_be_set():
    model = ad.EvolutionModel(
        FIELD, [0.0] * 2, ages=[1, 3], positions=[[0.5, 0.5], [1.5, 0.5]], rng=0
    )
    first, second = model.scheduler.agents
    assert (first.age, second.age, second.pos) == (1, 3, (1.5, 0.5)) and first.death_rate == 0
    second.position = [0.5, 0.6]
    assert second.position.tolist() == model.scheduler.positions[1].tolist() == [0.5, 0.6]
    close(first.death_rate, math.exp(-0.5) / (2 * math.pi * 0.01) / 50, 1e-3)
    with pytest.raises(ValueError, match="finite"):
        first.position = [0.5, math.inf]
    with pytest.raises(AttributeError, match="cannot be set"):
        first.age = 0
    (third,) = model.scheduler.add([1.0], ages=3.75, positions=(2, 0.25))
    first.traits = [2.0]
    assert model.scheduler.positions.tolist() == [[0.5, 0.5], [0.5, 0.6], [0, 0.25]]
    model.run(until=0.26)
    assert not third.alive and math.isnan(third.age)
    close([agent.age for agent in model.scheduler.agents], model.scheduler.ages)


def test_a_subclass_keeps_an_age_and_a_position_of_its_own_where_the_ecology_has_none():
    class Counted(ad.Individual):
        def __init__(self, model):
            super().__init__(model)
            self.age = 7
            self.position = "here"

    class Walker(ad.Individual, ContinuousSpaceAgent):
        def __init__(self, model):
            if not hasattr(model, "ground"):
                model.ground = ContinuousSpace([[0, 1], [0, 1]], random=model.random)
            super().__init__(model.ground, model)
            self.position = [0.2, 0.3]

    (agent,) = ad.EvolutionModel(ad.Ecology(), [0.0], agent_type=Counted).agents
    agent.age += 1
    assert (agent.age, agent.position, agent.pos) == (8, "here", None)
    model = ad.EvolutionModel(ad.Ecology(), [0.0], agent_type=Walker)
    assert model.ground.agent_positions.tolist() == [[0.2, 0.3]]
    assert not hasattr(next(iter(ad.EvolutionModel(ad.Ecology(), [0.0]).agents)), "position")


def test_mesas_continuous_space_holds_the_living_and_draws_them():
    model = ad.EvolutionModel(FIELD, [0.0] * 80, rng=0)
    model.run(until=3)
    space, positions = model.space, model.scheduler.positions
    assert isinstance(space, ContinuousSpace) and list(space.agents) == list(model.scheduler.agents)
    near, _ = space.get_agents_in_radius(np.zeros(2), 0.3)
    assert (
        len(near)
        == (np.linalg.norm(np.minimum(positions, [2, 1] - positions), axis=1) < 0.3).sum()
        > 0
    )
    ax = draw_space(
        space, lambda agent: AgentPortrayalStyle(color="red"), ax=Figure().add_subplot()
    )
    close(ax.collections[0].get_offsets(), positions)


def test_mesa_draws_a_line_along_y_equal_to_zero():
    model = ad.EvolutionModel(ad.Ecology(space=ad.Space(8)), [0.0] * 2, positions=[1, 6.5])
    ax = draw_space(model.space, lambda agent: AgentPortrayalStyle(), ax=Figure().add_subplot())
    close(ax.collections[0].get_offsets(), [[1, 0], [6.5, 0]])
    assert ax.get_ylim()[0] < 0 < ax.get_ylim()[1] and ax.get_xlim()[1] > 8
    renderer = SpaceRenderer(model, backend="matplotlib")
    renderer.draw_structure()
    ax = renderer.draw_agents(lambda agent: AgentPortrayalStyle())
    close(ax.collections[0].get_offsets(), [[1, 0], [6.5, 0]])
    assert [agent.pos for agent in model.agents] == [(1,), (6.5,)]


def test_a_run_keeps_ages_and_positions_from_a_file_through_a_checkpoint(cli):
    Path("field.py").write_text(
        "import ad_mesa as ad\n"
        "class Field(ad.EvolutionModel):\n"
        "    time_per_step = 0.5\n"
        "    def __init__(self, **kwargs):\n"
        "        space = ad.Space(interaction=0.1, dispersal=0.1, move_rate=1, move=0.1)\n"
        "        ecology = ad.Ecology(ad.GaussianKernel(1), 60, birth=3, max_age=2, space=space)\n"
        "        super().__init__(ecology, [0.0], **kwargs)\n"
    )
    rows = "".join(f"0.{k};{k}.5;0.25;0.{9 - k}\n" for k in range(10))
    Path("f.csv").write_text(f"Age;trait_0;position_0;Position 1\n{rows}")
    cli("run field.py --initial f.csv --until 8 --seed 1 --out whole")
    cli("run field.py --initial f.csv --until 4 --seed 1 --out cut")
    cli("resume cut --until 8")
    whole, cut = (ad.load(name).individuals for name in ("whole", "cut"))
    pd.testing.assert_frame_equal(whole, cut)
    close(
        whole.iloc[3][["age", "trait_0", "position_0", "position_1"]].astype(float),
        [0.3, 3.5, 0.25, 0.6],
    )
    assert whole["age"].max() <= 2 and whole["position_0"].nunique() > 100
    Path("g.csv").write_text("trait_0,position_0,position_1\n1,0.5,7\n")
    assert "outside the space" in cli("run field.py --initial g.csv --until 1", status=1)


def test_a_seam_carries_ages_and_positions(cli):
    cli("run spatial-logistic --until 4 --seed 1 --out r")
    for path in Path("r").glob("checkpoint*"):
        path.unlink()
    record = Path("r/run.json")
    record.write_text(record.read_text().replace('"draw_order": 1', '"draw_order": 0'))
    cli("resume r --until 8")
    run = ad.load("r")
    assert run.record["seams"]
    assert run.individuals.groupby("id")[["position_0", "position_1"]].nunique().max(axis=None) == 1


def test_figures_of_ages_and_positions(tmp_path):
    community, founders, _ = meadow()
    model = ad.EvolutionModel(community, founders, rng=0)
    model.run(until=5)
    scheduler = model.scheduler
    bars = viz.age_pyramid(model, ax=Figure().add_subplot()).containers
    assert [sum(each.datavalues) for each in bars] == [scheduler[k].size for k in ("seed", "plant")]
    close(
        viz.trait_map(model, ax=Figure().add_subplot()).collections[0].get_offsets(),
        scheduler.positions,
    )
    line = viz.trait_by_position(model, axis=1, ax=Figure().add_subplot()).lines[0]
    close(line.get_xdata(), scheduler.positions[:, 1])
    viz.map_animation(model, ax=Figure().add_subplot()).save(tmp_path / "a.gif", writer="pillow")
    assert (tmp_path / "a.gif").stat().st_size > 5000
    with pytest.raises(ValueError, match="not recorded with a Space"):
        viz.trait_map(models.Growing())


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: ad.Space(interaction=0.3), "too wide for a torus of size 1"),
        (lambda: ad.Space((1, 1, 1)), "one or two dimensions"),
        (lambda: ad.Space(edge="wrapped"), "Did you mean 'wrap'"),
        (lambda: ad.Space(move=0.1), "move_rate"),
        (lambda: ad.EvolutionModel(FIELD, [0.0], positions=[3, 0]), "outside the space"),
        (lambda: ad.EvolutionModel(FIELD, [0.0] * 3, positions=[0.1] * 3), "needs 2 number"),
        (lambda: ad.EvolutionModel(FIELD, [0.0], ages=5), "max_age=4"),
        (lambda: ad.EvolutionModel(ad.Ecology(), [0.0], positions=0.5), "no Space"),
        (
            lambda: ad.EvolutionModel(FIELD, [0.0], algorithm="max-death"),
            "'max-death' has no meaning",
        ),
        (lambda: models.SpatialLogistic(algorithm="paired"), "no meaning with a space"),
        (
            lambda: ad.EvolutionModel(ad.Ecology(birth=lambda x, position: 1), [0.0]),
            "there is no space",
        ),
        (lambda: ad.Ecology(environment={"n": ad.Sum(lambda x, age: age)}), "Write it as a kernel"),
        (
            lambda: ad.Community({"a": FIELD, "b": ad.Ecology(space=ad.Space())}),
            "one size and edge",
        ),
        (
            lambda: setattr(ad.EvolutionModel(FIELD, [0.0]), "ecology", ad.Ecology()),
            "keep its size",
        ),
        (lambda: theory.equilibrium(models.Gradient().ecology, 0.5), "well-mixed"),
        (lambda: theory.age_distribution(models.Branching().ecology, 0.5), "no ages"),
    ],
)
def test_a_mistake_is_named(make, words):
    with pytest.raises(ValueError, match=words):
        make()


@pytest.mark.parametrize("method", ["auto", "direct"])
def test_a_rate_that_turns_negative_with_age_says_so(method):
    model = ad.EvolutionModel(
        ad.Ecology(birth=lambda x, age: 1 - age), [0.0] * 200, method=method, rng=0
    )
    with pytest.raises(
        ad.SimulationError, match=r"birth rate at traits \[0.0\], age 1.* is negative"
    ):
        model.run(until=3)


# The theory


def test_the_growing_models_singular_point():
    point = only(theory.singular_points(models.Growing().ecology, (2, 3), starts=4))
    assert (round(point.trait_0, 2), round(point.N), point.kind) == (2.63, 322, "css")


def maturing(**more):
    return ad.Ecology(
        birth=lambda x, age: 3 * x[0] if age > x[0] else 0.0,
        mortality=lambda x, n: 0.2 + n / 1000,
        mutation=ad.GaussianMutation(0.01),
        environment={"n": ad.Sum()},
        **more,
    )


def death_rate_at(x):
    return optimize.brentq(lambda m: 3 * x * math.exp(-m * x) - m, 0, 9)


def test_an_age_at_maturity_against_the_euler_lotka_equation():
    death = death_rate_at(1.5)
    close(theory.equilibrium(maturing(), 1.5), 1000 * (death - 0.2))
    mutants = [0.1, 0.7, 3.0]
    close(
        theory.invasion_fitness(maturing(), 1.5, mutants),
        [death_rate_at(y) - death for y in mutants],
        1e-8,
    )
    close(theory.selection_gradient(maturing(), math.sqrt(math.e / 3)), 0)
    table = theory.age_distribution(maturing(), 1.5)
    np.testing.assert_allclose(
        table["density"], 1000 * (death - 0.2) * death * np.exp(-death * table["age"]), rtol=1e-6
    )


def test_an_age_that_changes_nothing_gives_the_theory_without_ages():
    vessel = models.Chemostat().ecology
    aged = vessel.replace(mortality=lambda x, age: 1 + 0 * age)
    for ask in (theory.equilibrium, theory.selection_gradient):
        close(ask(aged, [[-1.0], [0.8]]), ask(vessel, [[-1.0], [0.8]]), 1e-5)
    paths = (
        theory.canonical_equation(k, 0.3, 20, form="dieckmann-law", samples=2)
        for k in (aged, vessel)
    )
    close(*(each["trait_0"] for each in paths))


def test_a_simulation_has_the_stable_age_distribution():
    ecology = models.growing.contests(1.0, 3000).replace(mutation=None)
    table = theory.age_distribution(ecology, 2.0, samples=2001)
    scheduler = ad.EvolutionModel(ecology, [2.0] * 5000, rng=0).scheduler
    counts = []
    for until in range(20, 220, 5):
        scheduler.run(until=until)
        counts.append(np.histogram(scheduler.ages, [0, 0.5, 1, 2])[0])
    for seen, (low, high) in zip(np.transpose(counts), [(0, 0.5), (0.5, 1), (1, 2)], strict=True):
        part = table[table["age"].between(low, high)]
        assert_near(seen, np.trapezoid(part["density"], part["age"]))


def test_waves_of_cohorts_are_told():
    """Nicholson's blowflies: adults lay fewer eggs as they crowd, and the effect comes late."""

    def flies(eggs):
        return ad.Ecology(
            birth=lambda x, age, adults: eggs * math.exp(-adults / 100) * (age > 2),
            mortality=lambda x, age: 2.0 * (age > 2),
            environment={"adults": ad.Sum(kernel=lambda other, x, other_age: other_age > 2)},
        )

    close(theory.equilibrium(flies(8), 0), 100 * math.log(4) * 5, 1e-4)
    with pytest.warns(UserWarning, match="waves of cohorts"):
        theory.equilibrium(flies(40), 0)


def window(age):
    return 5.0 if 4 < age < 6 else 0.0


def yearly(age):
    return 9.0 if 0.3 < age % 1 < 0.4 else 0.0


def pulse(age):
    return 0.3 + 100 * math.exp(-((age - 3.37) ** 2) / 0.005)


@pytest.mark.parametrize(
    ("schedule", "max_age", "year"),
    [(window, None, 365), (window, None, 1e-5), (window, 1000, 1), (yearly, 40, 1), (pulse, 80, 1)],
)
def test_a_short_breeding_season_is_found_in_any_unit(schedule, max_age, year):
    ecology = ad.Ecology(
        birth=lambda x, age: schedule(age / year) / year,
        mortality=lambda x, n: (0.1 + n / 1e4) / year,
        environment={"n": ad.Sum()},
        max_age=max_age,
    )
    ages = np.arange(0.0005, 80 if schedule is pulse else 40, 0.001)
    births = np.array(list(map(schedule, ages)))
    death = optimize.brentq(lambda m: births @ np.exp(-m * ages) / 1000 - 1, 0, 9)
    assert theory.equilibrium(ecology, 0.0) == pytest.approx(1e4 * (death - 0.1), rel=1e-6)
