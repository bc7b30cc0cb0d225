"""One seed, one history."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ad_mesa as ad
from tests.support.oracle import PATH_IDS, PATHS, bare, founders, gaussian, history, scheduler

# Under "auto", this loose bound makes the engine change method along the way.
SWITCHING = ad.Ecology(
    ad.Kernel(lambda c, f: 1.0, bound=150), ad.GaussianCapacity(400, 1), ad.UniformMutation(0.3)
)
RICH = gaussian(k0=150, birth=ad.GaussianCapacity(1.5, 2.0), mortality=0.1, exponent=2)
CASES = [(RICH, founders(3), {**path, "rank": "growth"}) for path in PATHS]
CASES.append((SWITCHING, np.full(3, 2.9), {}))
ACTIONS = st.sampled_from(["events", "time", "look", "pickle", "deepcopy"])


@pytest.mark.parametrize(("ecology", "start", "options"), CASES, ids=[*PATH_IDS, "switching"])
@settings(max_examples=8)
@given(st.lists(st.tuples(ACTIONS, st.integers(0, 1500)), min_size=4, max_size=12))
def test_cutting_looking_and_copying_change_nothing(ecology, start, options, actions):
    whole, cut = (bare(ecology, start, 5, ancestry=True, **options) for _ in range(2))
    for action, amount in actions:
        if action == "events":
            cut.run(events=amount)
        elif action == "time":
            cut.run(events=2000, until=cut.time + amount / 300)
        elif action == "look":
            assert len(cut.death_rates) == len(cut.agents.get("death_rate"))
        else:
            cut = copy.deepcopy(cut) if action == "deepcopy" else pickle.loads(pickle.dumps(cut))
    cut.run(events=30_000 - cut.events)
    whole.run(events=30_000)
    assert history(cut) == history(whole)
    pd.testing.assert_frame_equal(*map(ad.analysis.ancestry, (cut, whole)), check_exact=True)


@pytest.mark.parametrize("path", PATHS, ids=PATH_IDS)
def test_until_applies_every_event_up_to_then_and_none_after(path):
    timed, counted = (scheduler(gaussian(), founders(), **path) for _ in range(2))
    events = timed.run(until=2.5)
    assert timed.time == 2.5
    counted.run(events=events)
    assert counted.time <= 2.5
    np.testing.assert_array_equal(counted.traits, timed.traits)
    counted.run(events=1)
    assert counted.time > 2.5


def test_the_length_of_a_step_changes_nothing():
    steps = [{"events_per_step": 7}, {"events_per_step": 900}, {"time_per_step": 0.3}]
    models = [ad.EvolutionModel(gaussian(), founders(), rng=3, **step) for step in steps]
    for model in models:
        model.run(events=2000)
    assert (
        history(models[0].scheduler) == history(models[1].scheduler) == history(models[2].scheduler)
    )


def test_seeds_differ_and_numpy_seeds_are_plain_seeds():
    runs = [bare(gaussian(), founders(), seed) for seed in (1, np.int64(1), 2)]
    for s in runs:
        s.run(events=500)
    assert history(runs[0]) == history(runs[1]) != history(runs[2])
