"""`Engine.verify` notices damage to each derived structure, and changes nothing itself."""

import numpy as np
import pytest

import ad_mesa as ad
from ad_mesa.engine import InvariantError
from ad_mesa.engine.direct.mesh import layout
from ad_mesa.engine.state import arrays, schema
from ad_mesa.simulation.registry import registry_of
from tests.support.oracle import bare, gaussian, history

SPREAD = np.linspace(-1, 1, 2400)
SPATIAL = gaussian(
    k0=500,
    mortality=lambda x, age, mass: age * mass / 1e4,
    environment={"mass": ad.Sum(lambda x: 2 + x[0])},
    space=ad.Space(interaction=0.05, dispersal=0.1),
)
SATURATING = ad.Ecology(
    mortality=lambda x, crowd: 2 * crowd / (300 + crowd),
    environment={"crowd": ad.Sum(kernel=ad.GaussianKernel(0.5))},
)
MODELS = {
    "spatial": lambda: bare(SPATIAL, SPREAD[::4], ancestry=True),
    "saturating": lambda: bare(SATURATING, SPREAD[::4]),
    "cache": lambda: bare(gaussian(), SPREAD[::20], method="direct"),
    "mesh": lambda: bare(gaussian(k0=2000), SPREAD, algorithm="paired"),
}


def swap(array, one, other):
    array[[one, other]] = array[[other, one]]


def bump(array, place, amount=1):
    array[place] += amount


def first_root(attributes):
    mesh = attributes["_sampler"].numbers
    root = int(layout.row_in(mesh, layout.ROOT).max())
    return mesh[layout.size_of(int(mesh[layout.CELLS]), root) :]


DAMAGE = {
    "fields": ("cache", lambda a: bump(a["_state"].fields, 3), "The fields"),
    "sum": (
        "spatial",
        lambda a: bump(a["_state"].environment[arrays.VALUE], 1, 1e-6),
        "The sum in column 1",
    ),
    "order of age": ("spatial", lambda a: swap(a["_state"].age_order, 0, 9), "order of age"),
    "kernel sums": ("saturating", lambda a: bump(a["_state"].sum_totals, -1), "kernel sums"),
    "tree": (
        "spatial",
        lambda a: bump(a["_state"].metadata[:, schema.NODE], 0, 1e6),
        "family tree",
    ),
    "bins": ("spatial", lambda a: bump(a["_sampler"].bins.place[0], 5), "the bins"),
    "cells": ("spatial", lambda a: bump(a["_state"].listings[1], 5), "cells"),
    "fullest": (
        "spatial",
        lambda a: bump(a["_state"].populations["fullest_cell"], 0),
        "fullest cell",
    ),
    "cache": (
        "cache",
        lambda a: bump(a["_sampler"].per_slot[4], 7, 1e-5),
        "cached sums of competition",
    ),
    "load": (
        "mesh",
        lambda a: bump(layout.row_in(a["_sampler"].numbers, layout.LOAD), 9, 1e-6),
        "loads",
    ),
    "count": ("mesh", lambda a: bump(first_root(a), layout.COUNT), "ends and count"),
}


@pytest.mark.parametrize(("model", "damage", "words"), DAMAGE.values(), ids=DAMAGE)
def test_damage_is_noticed_and_named(model, damage, words):
    scheduler = MODELS[model]()
    scheduler.run(300)
    engine = registry_of(scheduler).engine
    engine.verify()
    damage(vars(engine))
    with pytest.raises(InvariantError, match=words):
        engine.verify()


@pytest.mark.parametrize("model", MODELS)
def test_verifying_changes_no_history(model):
    watched, left_alone = MODELS[model](), MODELS[model]()
    for _ in range(4):
        watched.run(150)
        registry_of(watched).engine.verify()
    left_alone.run(600)
    assert history(watched) == history(left_alone)
