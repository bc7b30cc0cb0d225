"""The theory at bounds, at corners, on flat landscapes and among many residents."""

import math

import numpy as np
import pytest
from scipy import integrate, optimize

import ad_mesa as ad
from ad_mesa import theory
from ad_mesa.analysis.branches import morphs_of
from ad_mesa.support import progress
from ad_mesa.theory.attractors.solvers import lotka_volterra
from ad_mesa.theory.errors import NoEquilibrium
from ad_mesa.theory.evolution.forecast import forecast
from tests.support.closed_forms import close, only

BELL = ad.GaussianCapacity(500, 1)
PECKING = ad.Ecology(lambda other, own: 1 + max(other[0] - own[0], 0.0), BELL)
LAPLACE = ad.Ecology(lambda other, own: math.exp(-abs(other[0] - own[0]) / 2), BELL)


def words_of(ecology, start, low, high):
    return " ".join(forecast(ecology, start, (low, high)).words)


# Bounds


@pytest.mark.parametrize("correlation", [0.8, -0.8])
@pytest.mark.parametrize("side", [1, -1])
def test_a_blocked_gradient_does_not_push_a_correlated_trait(correlation, side):
    mutation = ad.GaussianMutation(covariance=4e-4 * np.array([[1, correlation], [correlation, 1]]))
    capacity = ad.GaussianCapacity(3000, 1, optimum=[2 * side, 0])
    ecology = ad.Ecology(ad.GaussianKernel(5), capacity, mutation, bounds=[(-1, 1), (-3, 3)])
    path = theory.canonical_equation(ecology, [side / 2, 0], 2000, form="dieckmann-law")
    close(path.iloc[-1][["trait_0", "trait_1"]].astype(float), [side, 0])
    assert abs(path["trait_1"]).max() > 0.05  # it is dragged while the first trait is free


# Corners


def test_at_a_corner_the_gradient_is_the_pull_of_those_that_can_invade():
    for ecology, x, below, above, pull in [
        (PECKING, 0.1, 0.9, -0.1, 0.0),
        (PECKING, -0.5, 1.5, 0.5, 0.5),
        (LAPLACE, 0.3, -0.8, 0.2, -0.6),
        (LAPLACE, 2.0, -2.5, -1.5, -2.5),
    ]:
        with pytest.warns(
            UserWarning, match=f"corner.* {below} just below, and {above} just above"
        ):
            close(theory.selection_gradient(ecology, x), pull)
    with pytest.warns(UserWarning, match="no second derivative"):
        assert np.isnan(theory.hessian(LAPLACE, 0.0)).all()


def test_an_orbit_runs_along_a_corner():
    """dx/dt = −(x + ½) down to ½, and −2x from there."""
    with pytest.warns(UserWarning, match="corner"):
        path = theory.canonical_equation(LAPLACE, 1.0, until=2, samples=3)
    close(path["trait_0"], [1, *(0.5 * np.exp(-2 * (np.array([1, 2]) - math.log(1.5))))])


def test_singular_points_on_corners():
    point = only(theory.singular_points(LAPLACE, [(-2, 2)], starts=30))
    assert (point.kind, point.convergence, point.selection) == ("kink", "stable", "disruptive")
    close([point.trait_0, point.slope], [0, -2])
    with pytest.warns(UserWarning, match="every trait from 0 to 1 is singular"):
        stretch = only(theory.singular_points(PECKING, [(-2, 2)], starts=30))
    assert (stretch.kind, stretch.selection) == ("kink", "stabilising")
    assert "comes to rest at 1, where" in words_of(PECKING, [1.5], -2, 2)


def test_a_corner_in_one_of_two_traits():
    ecology = ad.Ecology(lambda a, b: math.exp(-abs(a[0] - b[0]) - (a[1] - b[1]) ** 2 / 8), BELL)
    with pytest.warns(UserWarning, match="corner"):
        close(theory.hessian(ecology, [[0.0, 0.0]]), [[[np.nan, np.nan], [np.nan, -0.75]]])
    point = only(theory.singular_points(ecology, [(-1, 2), (-1, 2)], starts=4))
    assert (point.kind, point.selection) == ("kink", "disruptive")


def test_a_jump_has_no_slope():
    contest = ad.Ecology(lambda other, own: 1.5 if other[0] > own[0] else 1.0, BELL)
    for ask in (theory.selection_gradient, lambda e, x: theory.singular_points(e, [(-x, x)])):
        with pytest.raises(ValueError, match="Fitness jumps"):
            ask(contest, 0.5)


# Flat landscapes, and runaways


@pytest.mark.parametrize("d", [1, 2])
@pytest.mark.parametrize(
    "kernel", [ad.GaussianKernel(1), lambda a, b: 1 / (1 + np.sum((a - b) ** 2))]
)
def test_on_a_flat_landscape_one_row_says_that_every_trait_is_singular(kernel, d):
    with pytest.warns(UserWarning, match="every trait from .* is singular") as caught:
        point = only(theory.singular_points(ad.Ecology(kernel, 100), [(-1, 1)] * d, starts=20))
    assert (len(caught), point.kind, point.selection) == (1, "degenerate", "disruptive")
    if d == 1:
        assert "Every trait from -1 to 1 is singular" in words_of(
            ad.Ecology(kernel, 100), [0.3], -1, 1
        )


@pytest.mark.parametrize("cost", [0.5, 0.05])
def test_a_runaway_that_ends_in_extinction_says_so(cost):
    def contest(other, own):
        return 2 / (1 + math.exp(-4 * (other[0] - own[0])))

    doomed = ad.Ecology(contest, lambda x: 1000 * math.exp(-cost * x[0]))
    assert "numbers fall toward zero on the way" in words_of(doomed, [0], -1, 1)
    assert "numbers" not in words_of(doomed.replace(capacity=1000), [0], -1, 1)


# Many residents


@pytest.mark.parametrize(("k", "seed"), [(40, 40), (40, 1), (100, 2), (200, 3)])
@pytest.mark.parametrize("exponent", [1, 3])
def test_many_residents_under_a_gaussian_kernel(k, seed, exponent):
    """The equilibrium minimises nᵀAn/2 − Kᵀn over n ≥ 0."""
    x = np.random.default_rng(seed).uniform(-2, 2, k)
    alpha, capacity = np.exp(-((x[:, None] - x) ** 2) / 0.32), BELL(x[:, None])
    root = np.linalg.cholesky(alpha + 1e-12 * np.eye(k))
    expected = optimize.nnls(root.T, np.linalg.solve(root, capacity), maxiter=10**5)[0]
    ecology = ad.Ecology(ad.GaussianKernel(0.4), BELL, exponent=exponent)
    numbers = theory.equilibrium(ecology, x[:, None])
    close(alpha @ numbers / capacity, alpha @ expected / capacity)
    assert numbers.min() >= 0 and numbers.sum() == pytest.approx(expected.sum(), rel=1e-6)
    if seed == 40:
        assert ((numbers > 0).sum(), round(numbers.sum(), 2)) == (13, 1231.57)


def ring(other, own):
    distance = abs(other[0] - own[0]) % 1
    return math.exp(-((min(distance, 1 - distance) / 0.1) ** 4))


def lopsided(other, own):
    return math.exp(-((other[0] - own[0] - 0.03) ** 2) / 0.02)


@pytest.mark.parametrize(
    ("kernel", "k"), [(ring, 50), (ring, 200), (lopsided, 50), (lopsided, 200)]
)
@pytest.mark.long
def test_many_residents_end_where_their_dynamics_do(kernel, k):
    x = np.sort(np.random.default_rng(0).uniform(size=k))
    alpha = np.array([[kernel([other], [own]) for other in x] for own in x]) / 100
    numbers = theory.equilibrium(ad.Ecology(kernel, 100), x[:, None])
    growth = 1 - alpha @ numbers
    assert growth.max() < 1e-9 and abs(growth[numbers > 0]).max() < 1e-9
    if k == 50:
        path = integrate.solve_ivp(
            lambda _, logs: 1 - alpha @ np.exp(logs), (0, 1e9), np.zeros(k), "LSODA", rtol=1e-9
        )
        close(numbers, np.exp(path.y[:, -1]), 1e-3)


def test_a_cycle_is_told_from_a_failure_of_the_solver(monkeypatch):
    def beats(other, own):
        return (1.0, 1.8, 0.6)[round(other[0] - own[0]) % 3]

    rock_paper_scissors = ad.Ecology(beats, lambda x: 100 + x[0])
    with pytest.raises(ValueError, match="they cycle"):
        theory.equilibrium(rock_paper_scissors, [[0], [1], [2]])
    monkeypatch.setattr(lotka_volterra, "_MAX_STEPS", 1)
    with pytest.raises(ValueError, match="may or may not") as caught:
        theory.equilibrium(rock_paper_scissors, [[0], [1], [2]])
    assert not isinstance(caught.value, NoEquilibrium)


def test_a_pair_with_a_birth_kernel_does_not_run_its_ecology_at_every_step(monkeypatch):
    def shared(other, own):
        return np.mean(
            [math.exp(((other[0] - m) ** 2 - (own[0] - m) ** 2) / 2) for m in (-1.5, 0, 1.5)]
        )

    runs, solver = [], integrate.BDF
    monkeypatch.setattr(integrate, "BDF", lambda *a, **k: runs.append(1) or solver(*a, **k))
    ecology = ad.Ecology(lambda other, own: 1.0, 300, birth=0, birth_kernel=shared, exponent=2)
    end = theory.canonical_equation(ecology, [[-0.1], [0.1]], until=100, samples=2).tail(2)
    with pytest.warns(UserWarning, match="two stable states"):
        close(theory.selection_gradient(ecology, end[["trait_0"]]), 0)
    assert end["trait_0"].iloc[1] > 1 and len(runs) < 5


def test_long_work_is_not_silent(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_SILENCE", 0)
    ecology = ad.Ecology(ad.GaussianKernel(1), BELL)
    theory.canonical_equation(ecology, 1.0, until=1)
    theory.singular_points(ecology, [(-1, 1)] * 2, starts=2)
    printed = capsys.readouterr().err
    assert "Still working on the canonical equation" in printed and "singular points" in printed


# Jumps, ridges and paths without an end


def bell_with(factor):
    return lambda x: 500 * math.exp(-(x[0] ** 2) / 2) * (1.0 if x[0] > 0.5 else factor)


@pytest.mark.parametrize(
    "change",
    [
        {"capacity": bell_with(0.1)},
        {"capacity": bell_with(0.99)},
        {"mortality": lambda x: 0.5 * (x[0] < 0.5)},
    ],
)
def test_a_path_stops_at_a_cliff(change):
    ecology = ad.Ecology(ad.GaussianKernel(1.5), BELL).replace(**change)
    with pytest.warns(UserWarning, match="drops by a jump.*It stays there"):
        path = theory.canonical_equation(ecology, 1.0, 20)
    assert len(path) == 501
    assert path["trait_0"].iloc[-1] == pytest.approx(0.5, abs=1e-6)
    with pytest.warns(UserWarning, match=r"rates jump at 0\.5\."):
        theory.singular_points(ecology, [(-2, 2)])


def test_a_path_climbs_a_step():
    path = theory.canonical_equation(ad.Ecology(ad.GaussianKernel(1.5), bell_with(2.0)), 1.0, 30)
    assert path["trait_0"].iloc[-1] == pytest.approx(0, abs=1e-6)


def test_two_morphs_stop_at_the_edge_of_a_box_kernel():
    ecology = ad.Ecology(lambda other, own: float(abs(other[0] - own[0]) < 1), BELL)
    assert "evolves to -0.5 and 0.5, where fitness drops" in words_of(
        ecology, [[-0.7], [0.7]], -2, 2
    )


def test_a_ridge_across_the_traits_is_no_resting_place():
    def capacity(x):
        return 500 * math.exp(-abs(x[0] - x[1]) - (x[0] + x[1] - 1) ** 2 / 8)

    ecology = ad.Ecology(ad.GaussianKernel(2.0), capacity)
    with pytest.warns(UserWarning, match="only in several traits at once. The path ends"):
        assert theory.canonical_equation(ecology, [[-1, -0.5]], 100)["time"].iloc[-1] < 1
    with pytest.warns(UserWarning, match="corner near"):
        points = theory.singular_points(ecology, [(-2, 2)] * 2)
    assert np.allclose(points[["trait_0", "trait_1"]], 0.5)


def test_corners_along_the_traits_are_a_resting_place():
    ecology = ad.Ecology(ad.GaussianKernel(2.0), lambda x: 500 * math.exp(-np.abs(x).sum()))
    end = theory.canonical_equation(ecology, [[-1, -0.5]], 10).iloc[-1]
    assert end["time"] == 10
    assert np.allclose(end[["trait_0", "trait_1"]], 0, atol=1e-3)


def test_paths_that_creep_or_run_away_are_told_so():
    flat = ad.Ecology(ad.GaussianKernel(0.5), 500)
    assert "ever more slowly" in words_of(flat, [[-0.2], [0.3]], -1, 1)
    assert "runs away" in words_of(
        flat.replace(capacity=lambda x: 500 * math.exp(x[0] ** 2)), [0.1], -2, 2
    )


def test_a_rare_founder_morph_is_not_averaged_away():
    ecology = ad.Ecology(ad.GaussianKernel(0.8), BELL, ad.GaussianMutation(0.01))
    founders = np.array([[-0.9]] * 200 + [[0.8]] * 8)
    np.testing.assert_allclose(morphs_of(ecology, founders), [[-0.9], [0.8]])
