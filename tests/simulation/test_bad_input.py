"""Bad input gets a clear error; bad dynamics end in one or in a stated stop, with data kept."""

import math
import signal
import subprocess
import sys

import numpy as np
import pytest

import ad_mesa as ad
from tests.support.oracle import PATH_IDS, PATHS, bare, founders, gaussian, history, naive_gaussian

KERNEL = ad.GaussianKernel(1)
every_path = pytest.mark.parametrize("path", PATHS, ids=PATH_IDS)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: ad.GaussianKernel(0), "sigma must be above 0"),
        (lambda: ad.GaussianKernel(math.nan), "sigma must be finite"),
        (lambda: ad.GaussianKernel(), "either sigma or covariance"),
        (lambda: ad.GaussianKernel(covariance=[[1, 2], [2, 1]]), "positive definite"),
        (lambda: ad.GaussianKernel(covariance=[[1, 0.5], [0, 1]]), "symmetric"),
        (lambda: ad.CanonicalKernel(b=np.ones((2, 3))), r"b must have shape \(d, d\)"),
        (lambda: ad.CanonicalKernel(b=np.eye(2), a=np.ones((3, 3, 3))), "a has 3, b has 2"),
        (lambda: ad.UniformMutation(0.1, probability=2), "probability must be at most 1"),
        (lambda: ad.UniformMutation(-1), "width must be at least 0"),
        (lambda: ad.Ecology(KERNEL, 0), "capacity must be above 0"),
        (lambda: ad.Ecology(KERNEL, "200"), "capacity must be a number"),
        (lambda: ad.Ecology(0.75, 200), "competition must be a kernel"),
        (lambda: ad.Ecology(KERNEL, 200, 0.1), "mutation must be a UniformMutation"),
        (lambda: ad.Ecology(KERNEL, 200, birth=-1), "birth must be at least 0"),
        (lambda: ad.Ecology(KERNEL, 200, bounds=(1, 0)), "Low must be below high"),
        (lambda: ad.Ecology(lambda x: 1.0, 200), r"f\(competitor, focal\)"),
        (lambda: gaussian([1, 2], width=[1, 1, 1]), "competition has 2, mutation has 3"),
        (lambda: gaussian().replace(mortalty=1), "Did you mean 'mortality'"),
        (lambda: bare(gaussian(), []), "at least one founder"),
        (lambda: bare(gaussian(), [0, math.nan]), r"holds nan at index \[1\]"),
        (lambda: bare(gaussian(), [[0, 1], [0]]), "regular array"),
        (lambda: bare(gaussian(), np.zeros((2, 2, 2))), "axes"),
        (lambda: bare(gaussian([1, 2]), [0.0, 1.0]), "ecology has 2, each individual has 1"),
        (lambda: bare(gaussian(bounds=(0, 1)), [2.0]), "outside the ecology's bounds"),
        (lambda: bare(gaussian(), [1e3]), "capacity is 0.0 at traits"),
        (lambda: bare(gaussian(), [0], algorithm="maxdeath"), "Did you mean 'max-death'"),
        (lambda: bare(gaussian(), [0], algorithm="paired", method="thinning"), "is for"),
        (lambda: bare(gaussian(), [0, 0], max_population=1), "exceed max_population"),
        (lambda: bare(gaussian(), [0], events_per_step=1, time_per_step=1), "not both"),
        (lambda: bare(gaussian(), [0]).run(), "needs events"),
        (lambda: bare(gaussian(), [0]).run(events=1.5), "whole number"),
        (lambda: bare(gaussian(), [0]).run(until=-1), "in the past"),
        (lambda: bare(gaussian(), [0]).run(until=math.nan), "until must be finite"),
        (lambda: ad.Individual(bare(gaussian(), [0]).model), r"scheduler.add\(traits\)"),
    ],
)
def test_bad_arguments_are_named(attempt, message):
    with pytest.raises((ValueError, TypeError), match=message):
        attempt()


def test_descriptions_cannot_be_changed_behind_the_engine():
    ecology = gaussian([1.0, 2.0])
    with pytest.raises(AttributeError, match="replace"):
        ecology.competition.sigma = 3
    with pytest.raises(ValueError, match="read-only"):
        ecology.competition.sigma[0] = 3


@every_path
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"mortality": lambda x: x[0]}, "for a mutant, mortality is -"),
        ({"capacity": lambda x: 50 * math.sqrt(x[0])}, "capacity raises ValueError"),
        ({"mortality": lambda x: 0.0 if x[0] > 0 else x[5]}, "mortality raises IndexError"),
        (
            {"competition": ad.Kernel(lambda c, f: 1.0 if c[0] > 0 else np.nan, 1)},
            "kernel .* is nan",
        ),
    ],
)
def test_a_bad_rate_stops_the_run_and_keeps_the_data(path, change, message):
    ecology = gaussian(k0=50, width=0.3).replace(
        **{"capacity": ad.GaussianCapacity(50, 0.3), **change}
    )
    if "capacity" in change:
        ecology = ecology.replace(mutation=ad.UniformMutation(3.0))
    model = ad.EvolutionModel(ecology, np.full(50, 0.5), events_per_step=1, rng=0, **path)
    with pytest.raises(ad.SimulationError, match=message):
        model.run(events=100_000)
    kept = history(model.scheduler)
    assert len(model.agents) == model.scheduler.size > 0
    assert model.datacollector.get_model_vars_dataframe()["events"].iloc[-1] >= kept[1] - 1
    with pytest.raises(ad.SimulationError, match=message):  # it is never skipped over
        model.step()
    assert history(model.scheduler) == kept
    model.scheduler.ecology = gaussian()
    assert model.scheduler.run(events=100) == 100
    naive_gaussian().check(model.scheduler)


@pytest.mark.parametrize(
    ("ecology", "message"),
    [
        (ad.Ecology(lambda c, f: -1.0, 5), "death rate .* is negative"),
        (ad.Ecology(lambda c, f: -1.0, 5, exponent=2), "negative sum"),
        (ad.Ecology(ad.CanonicalKernel(b=[[1e4]]), 5), "death rate .* overflows"),
        (ad.Ecology(None, 5, birth_kernel=lambda c, f: -9.0), "birth rate .* is negative"),
    ],
)
def test_negative_and_overflowing_sums_are_errors(ecology, message):
    with pytest.raises(ad.SimulationError, match=message):
        bare(ecology, [0.0, 1.0]).run(events=10)


@pytest.mark.parametrize("path", PATHS[:3], ids=PATH_IDS[:3])
def test_extinction_is_a_stated_stop(path):
    model = ad.EvolutionModel(gaussian(mortality=3.0), founders(), rng=0, time_per_step=1, **path)
    model.run_model()
    assert model.scheduler.stop_reason == "the population went extinct"
    assert model.scheduler.traits.shape == (0, 1)
    assert len(model.agents) == model.datacollector.get_model_vars_dataframe()["N"].iloc[-1] == 0
    last = model.datacollector.get_model_vars_dataframe()["time"].iloc[-1]
    assert model.steps - 1 < last == model.scheduler.stop_time < model.steps
    assert model.scheduler.run(until=100.0) == 0
    assert model.scheduler.time == 100


@pytest.mark.parametrize("path", PATHS[:3], ids=PATH_IDS[:3])
def test_the_population_limit_can_be_raised_without_a_trace(path):
    limited, free = (bare(gaussian(), [0.0], max_population=cap, **path) for cap in (50, 5000))
    with pytest.raises(ad.SimulationError, match="max_population=50"):
        limited.run(events=1000)
    assert limited.size == 50
    limited.max_population = 5000
    limited.run(events=1000 - limited.events)
    free.run(events=1000)
    assert history(limited) == history(free)


def test_max_death_stops_when_it_has_collapsed():
    s = bare(gaussian(), np.full(10, 8.0), algorithm="max-death")
    with pytest.warns(ad.AlgorithmWarning, match="capacity is below 1"):
        s.run(events=10**6)
    assert s.size == 1
    assert "collapsed" in s.stop_reason


@every_path
def test_bounds_hold(path):
    s = bare(gaussian(bounds=[(0.8, 2), (-np.inf, -0.5)]), np.tile([1.0, -0.6], (99, 1)), **path)
    s.run(events=20_000)
    assert s.traits[:, 0].min() == 0.8
    assert s.traits[:, 1].max() == -0.5


INTERRUPTED = """
import sys, time, numpy as np, ad_mesa as ad
ecology = ad.Ecology(ad.GaussianKernel(1), 1e5, ad.UniformMutation(0.1))
ad.EvolutionModel(ecology, [0.0], method=sys.argv[1]).step()
s = ad.EvolutionModel(ecology, np.zeros(100_000), method=sys.argv[1]).scheduler
def under_way():
    engine.between_slices = lambda: None
    print(flush=True)
engine = ad.simulation.registry.registry_of(s).engine
engine.between_slices = under_way
try:
    s.run(events=10**15)
except KeyboardInterrupt:
    print(s.size == len(s.traits) > 0, flush=True)
"""


@pytest.mark.parametrize("method", ["thinning", "direct"])
def test_ctrl_c_ends_an_endless_run(method):
    with subprocess.Popen(
        [sys.executable, "-c", INTERRUPTED, method],
        stdout=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        process.stdout.readline()
        process.send_signal(signal.SIGINT)
        try:
            assert process.communicate(timeout=600)[0] == "True\n"
        finally:
            process.kill()


def test_absurd_sizes_are_refused_by_their_limits():
    with pytest.raises(ValueError, match="up to 2,000 traits, not 5,000"):
        ad.EvolutionModel(ad.Ecology(), np.zeros((3, 5000)))
    with pytest.raises(ValueError, match="up to 2,000 populations, not 10,000"):
        ad.Community(dict.fromkeys(map(str, range(10_000)), ad.Ecology()))


def test_a_range_that_is_tiny_beside_the_space_is_named_as_the_cause_of_a_slow_run():
    space = ad.Space(interaction=1e-9, dispersal=0.05)
    model = ad.EvolutionModel(ad.Ecology(ad.GaussianKernel(1), 100, space=space), np.zeros(2000))
    with pytest.warns(ad.SpeedWarning, match="interaction=1e-09 is tiny beside the space"):
        model.scheduler.run(events=10)
