"""Individuals move, change and look about as Mesa's own agents do."""

import pickle

import mesa
import numpy as np
import pytest
from mesa.experimental.continuous_space import ContinuousSpace, ContinuousSpaceAgent

import ad_mesa as ad
from ad_mesa.simulation.registry import registry_of

POSITIONS = np.random.default_rng(0).random((40, 2))


def model_in(edge, **parts):
    space = ad.Space((1, 1), edge, interaction=0.1)
    ecology = ad.Ecology(ad.GaussianKernel(1), **{"capacity": 40, **parts}, space=space)
    return ad.EvolutionModel(ecology, np.zeros(40), positions=POSITIONS, rng=1)


@pytest.mark.parametrize("edge", ["wrap", "reflect"])
def test_moves_and_neighbours_are_those_of_mesas_agents(edge, monkeypatch):
    stock = mesa.Model(rng=1)
    space = ContinuousSpace([[0, 1], [0, 1]], torus=edge == "wrap", random=stock.random)
    for position in POSITIONS:
        ContinuousSpaceAgent(space, stock).position = position
    model = model_in(edge)
    pairs = list(zip(model.agents, stock.agents, strict=True))
    with monkeypatch.context() as patch:  # moving and looking in turn rebuilds nothing
        patch.setattr(registry_of(model.scheduler).engine, "reset", None)
        for ours, theirs in pairs:
            step = np.array([0.7, -1.2]) if edge == "wrap" else (0.5 - theirs.position) / 3
            ours.position += step
            theirs.position = theirs.position + step
            for name, size in (("get_neighbors_in_radius", 0.25), ("get_nearest_neighbors", 3)):
                found = [getattr(each, name)(size) for each in (ours, theirs)]
                mine, expected = (
                    {k.unique_id: d for k, d in zip(*each, strict=True)} for each in found
                )
                assert mine == pytest.approx(expected)
    np.testing.assert_allclose(model.scheduler.positions, space.agent_positions)


def test_neighbours_follow_deaths_and_newcomers_at_once():
    model = model_in("wrap")
    agent = next(iter(model.agents))
    (nearest,), _ = agent.get_nearest_neighbors()
    nearest.remove()
    (newcomer,) = model.scheduler.add([0.0], positions=agent.position)
    others, distances = agent.get_nearest_neighbors(100)
    assert (others[0], distances[0], len(others)) == (newcomer, 0.0, 39)
    assert nearest not in others and (np.diff(distances) >= 0).all()


def test_without_a_space_there_are_no_neighbours_unless_a_base_class_has_them():
    class Social(ad.Individual, type("Base", (), {"get_nearest_neighbors": lambda self, k: k})):
        pass

    (agent,) = ad.EvolutionModel(ad.Ecology(), [0.0], agent_type=Social).agents
    assert agent.get_nearest_neighbors(3) == 3
    with pytest.raises(ValueError, match="does not live in a Space"):
        agent.get_neighbors_in_radius(1)


def test_traits_take_augmented_assignment_but_no_element_can_be_written():
    model = model_in("wrap")
    agent = next(iter(model.agents))
    before = agent.traits
    agent.traits += 0.5
    agent.traits *= 3
    assert (before[0], agent.traits[0], model.scheduler.traits[0, 0]) == (0, 1.5, 1.5)
    for vector in (agent.traits, agent.position):
        with pytest.raises(ValueError, match="read-only"):
            vector[0] = 0.1
        assert type(vector + 1) is type(pickle.loads(pickle.dumps(vector))) is np.ndarray
        assert type(vector.sum()) is np.float64
    own = agent.traits.copy()
    view = own[:]
    own += 1
    assert view[0] == 2.5


@pytest.mark.parametrize(
    ("name", "value", "words"),
    [
        ("position", [1.5, 0.5], "outside the space"),
        ("position", [0.5, np.nan], "finite"),
        ("position", [0.5], "needs 2 number"),
        ("position", [0.95, 0.5], "capacity"),
        ("traits", [3.0], "outside the ecology's bounds"),
        ("traits", [np.inf], "finite"),
        ("traits", [-1.5], "birth"),
    ],
)
def test_a_bad_value_is_refused_at_once_and_changes_nothing(name, value, words):
    def capacity(x, position):
        return 0.0 if 0.949 < position[0] < 0.951 else 40.0

    model = model_in("reflect", capacity=capacity, birth=lambda x: 1 + x[0], bounds=(-2, 2))
    agent = next(iter(model.agents))
    with pytest.raises(ValueError, match=words):
        setattr(agent, name, np.array(value))
    model = pickle.loads(pickle.dumps(model))
    np.testing.assert_array_equal(model.scheduler.positions, POSITIONS)
    assert not model.scheduler.traits.any()
