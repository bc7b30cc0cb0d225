"""Events whose effects no description yet asks for, which are written into the resolved model."""

import math

import mesa
import numpy as np
import pytest

import ad_mesa as ad
from ad_mesa import theory
from ad_mesa.ecology import resolve
from ad_mesa.ecology.effects import Effect, EffectKind
from ad_mesa.ecology.resolution import Rate, ResolvedModel
from ad_mesa.runs.fingerprints import fingerprint_of
from ad_mesa.simulation.registry import registry_of

each_method = pytest.mark.parametrize("method", ["thinning", "direct"])
GIVE_BIRTH, DIE = Effect(EffectKind.GIVE_BIRTH, 0), Effect(EffectKind.DIE, 0)


@pytest.fixture
def add_event(monkeypatch):
    """Gives a function that adds an event, of a rate and effects, to every later model."""
    rates_of = ResolvedModel._rates_of  # noqa: SLF001

    def add(rate, *effects):
        event = Rate("trial", effects, rate, (), "the trial event")
        monkeypatch.setattr(ResolvedModel, "_rates_of", lambda *args: [*rates_of(*args), event])

    return add


def logistic():
    return ad.Ecology(ad.GaussianKernel(0.5), ad.GaussianCapacity(200, 1), ad.UniformMutation(0.1))


@each_method
def test_the_effects_of_an_event_are_applied_in_order(add_event, method):
    add_event(0.7, GIVE_BIRTH, DIE)  # an offspring replaces its parent
    n = 4000
    scheduler = ad.EventScheduler(mesa.Model(rng=1), ad.Ecology(birth=0), [0.0] * n, method=method)
    founders = set(scheduler.ids)
    scheduler.run(until=1)
    registry_of(scheduler).current().verify()
    assert scheduler.size == n
    assert abs(scheduler.events - 0.7 * n) < 4.5 * math.sqrt(0.7 * n)
    p = math.exp(-0.7)
    assert abs(len(founders & set(scheduler.ids)) - n * p) < 4.5 * math.sqrt(n * p * (1 - p))


@each_method
def test_an_effect_with_no_code_stops_the_run(add_event, method):
    add_event(1.0, Effect(len(EffectKind), 0))
    scheduler = ad.EventScheduler(mesa.Model(rng=1), ad.Ecology(birth=0), [0.0] * 9, method=method)
    with pytest.raises(ad.SimulationError, match="no code for an effect of the trial event"):
        scheduler.run(1)
    assert (scheduler.size, scheduler.events) == (9, 0)


def test_the_theory_and_the_paired_algorithm_refuse_an_event_that_they_do_not_know(add_event):
    add_event(1.0, GIVE_BIRTH, DIE)
    with pytest.raises(ValueError, match="cannot account for the effects of the trial event"):
        theory.equilibrium(logistic(), 0.4)
    with pytest.raises(ValueError, match="no meaning with the trial event"):
        ad.EventScheduler(mesa.Model(), logistic(), [0.0] * 9, algorithm="paired")


def test_the_fingerprint_of_a_saved_run_covers_the_rates_beside_such_an_event(add_event):
    add_event(1.0, GIVE_BIRTH, DIE)
    slow, fast = (resolve(logistic().replace(birth=birth)) for birth in (1.0, 2.0))
    founders = [np.zeros((9, 1))]
    assert fingerprint_of(slow, founders) != fingerprint_of(fast, founders)
