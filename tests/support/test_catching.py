"""Warnings that one thread ignores or records are not lost to the others."""

import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np

import ad_mesa as ad
from ad_mesa.support.catching import ignoring_warnings, recording_warnings


def warn_in_another_thread(message):
    thread = threading.Thread(target=warnings.warn, args=(message,))
    thread.start()
    thread.join()


def test_only_this_threads_warnings_are_ignored_and_only_within_the_block(recwarn):
    with ignoring_warnings(UserWarning):
        warnings.warn("dropped", stacklevel=1)
        warnings.warn("another category", RuntimeWarning, stacklevel=1)
        warn_in_another_thread("another thread")
    warnings.warn("afterwards", stacklevel=1)
    heard = [str(each.message) for each in recwarn]
    assert heard == ["another category", "another thread", "afterwards"]


def test_only_this_threads_warnings_are_recorded(recwarn):
    warnings.simplefilter("ignore", ad.AlgorithmWarning)
    with recording_warnings(always=ad.AlgorithmWarning) as messages:
        warnings.warn("recorded", ad.AlgorithmWarning, stacklevel=1)
        warn_in_another_thread("another thread")
    assert messages == ["recorded"]
    assert [str(each.message) for each in recwarn] == ["another thread"]


def test_models_that_are_built_in_two_threads_leave_the_filters_as_they_were():
    def build(cost):
        ecology = ad.Ecology(mortality=lambda traits: sum(cost * x if x > 0 else 0 for x in traits))
        return ad.EvolutionModel(ecology, np.ones((50, 6)), rng=1)

    build(0.01)
    before = list(warnings.filters)
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(build, np.linspace(0.01, 0.02, 30)))
    assert warnings.filters == before
