"""The report of progress while an entry compiles."""

# ruff: noqa: SLF001

import re

import numpy as np
import pytest
from numba import typeof

from ad_mesa import models
from ad_mesa.engine import thinning
from ad_mesa.engine.events import inheritance, mutation
from ad_mesa.engine.thinning import Thinning
from ad_mesa.simulation.registry import registry_of
from ad_mesa.support import compile_progress
from ad_mesa.support.compiling import compile_entry, compile_inner


def work_for(model, monkeypatch):
    monkeypatch.setattr(compile_progress, "_is_compiled", lambda *_: False)
    engine = registry_of(model.scheduler).engine
    arguments = typeof(engine._state), typeof(engine._sampler)
    return compile_progress.CompileProgress(thinning.run.py_func, arguments)._work


def test_the_work_is_that_of_the_features_and_the_sampler_in_use(monkeypatch):
    plain = work_for(models.Branching(algorithm="gillespie"), monkeypatch)
    sexual = work_for(models.Speciation(), monkeypatch)
    assert {mutation.mutate.py_func, Thinning.on_insert.py_func} <= plain.keys()
    assert inheritance.cross.py_func in sexual.keys() - plain.keys()
    assert sum(sexual.values()) > 2 * sum(plain.values())


def first(x):
    return x + 1


def second(x):
    return x * 2


def both(x):
    return FIRST(x) + SECOND(x)  # noqa: F821 - the test defines them


def test_the_estimate_follows_the_speed_so_far(monkeypatch, capsys):
    """On this clock each function takes 30 s, and linking is yet to come."""
    clock = iter(np.repeat([0, 30, 60], [1, 2, 9]).tolist())
    monkeypatch.setattr(compile_progress, "time", type("Clock", (), {"monotonic": clock.__next__}))
    monkeypatch.setattr("ad_mesa.support.compiling.keep_on_disk", lambda *_: None)
    monkeypatch.setitem(globals(), "FIRST", compile_inner(first))
    monkeypatch.setitem(globals(), "SECOND", compile_inner(second))
    assert compile_entry(both)(3) == 10
    opening, later = capsys.readouterr().err.splitlines()
    assert opening.startswith("Compiling the") and "% done" in later
    left = [int(re.search(r"about (\d+) s left", each)[1]) for each in (opening, later)]
    assert left == pytest.approx([68, 58], abs=8)
