"""What replicates of one ecology share changes none of their histories."""

import numpy as np
import pytest

import ad_mesa as ad
from ad_mesa.engine.simd.randomness import new_streams
from ad_mesa.simulation.registry import registry_of
from tests.support.oracle import bare, history


@pytest.mark.parametrize("seed", [0, 7, [1, 2], [0, 0, 0, 0], [2**63 - 1, 3, 2**40, 2**32, 5]])
def test_the_streams_are_those_that_numpy_would_spawn(seed):
    children = np.random.SeedSequence(seed).spawn(17)
    expected = [np.random.SFC64(child).state["state"]["state"] for child in children]
    np.testing.assert_array_equal(new_streams(seed).T, expected)


def ecology():
    return ad.Ecology(
        mortality=lambda x, n: (1 + x[0] ** 2) * n / 80,
        mutation=ad.GaussianMutation(0.1),
        environment={"n": ad.Sum()},
    )


def test_replicates_that_take_turns_have_the_histories_that_they_would_have_alone():
    options = [{}, {"algorithm": "max-death"}, {"method": "direct", "ancestry": True}, {}]
    shared = ecology()
    together = [bare(shared, np.zeros(50), **each) for each in options]
    first, *_, last = (registry_of(each).engine.packed for each in together)
    assert first is not last and first.numbers is last.numbers
    for scheduler in together * 3:
        scheduler.run(300)
    for scheduler, each in zip(together, options, strict=True):
        alone = bare(ecology(), np.zeros(50), **each)
        alone.run(900)
        assert history(scheduler) == history(alone)
