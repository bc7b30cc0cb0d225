"""The general numerical code against closed forms."""

import math

import numpy as np
import pytest
from scipy import integrate, optimize

import ad_mesa as ad
from ad_mesa import theory
from ad_mesa.models import Kisdi, LimitCycle, Lorenz, Snowdrift, TwoKernel
from ad_mesa.theory.arguments import residents_of
from ad_mesa.theory.evolution.forecast import forecast
from ad_mesa.theory.invasion.gradient_field import GradientField
from tests.support.closed_forms import close, only
from tests.support.oracle import assert_near, bare, gaussian


def by_hand(sigma_alpha, sigma_k, k0=500, optimum=0.0):
    """The Gaussian model as a user's functions, so that no closed form can be in play."""
    return ad.Ecology(
        lambda x, y: math.exp(-((x[0] - y[0]) ** 2) / (2 * sigma_alpha**2)),
        lambda x: k0 * math.exp(-((x[0] - optimum) ** 2) / (2 * sigma_k**2)),
    )


@pytest.mark.parametrize("unit", [1e-4, 1, 1e4])
@pytest.mark.parametrize(("sigma", "kind"), [(1.95, "branching"), (2, "degenerate"), (2.05, "css")])
def test_gaussian_singular_point_in_any_unit(unit, sigma, kind):
    ecology = by_hand(sigma * unit, 2 * unit, optimum=0.3 * unit)
    point = only(theory.singular_points(ecology, bounds=[(-3 * unit, 3 * unit)]))
    assert point.kind == kind
    found = [point.trait_0 / unit, point.curvature * unit**2, point.slope * unit**2, point.N]
    close(found, [0.3, 1 / sigma**2 - 1 / 4, -1 / 4, 500])


def test_invasion_fitness_and_its_shapes():
    ecology, y = gaussian(), np.linspace(-1, 1, 5)
    expected = 1 - np.exp(-((0.5 - y) ** 2) / (2 * 0.75**2) + (y**2 - 0.25) / 8)
    close(theory.invasion_fitness(ecology, 0.5, y), expected, 1e-12)
    assert theory.invasion_fitness(ecology, [0.5], [1.0]) == pytest.approx(expected[-1])
    assert theory.invasion_fitness(ecology, [0.5, 0], [1.0, 0]) == pytest.approx(expected[-1])
    assert theory.invasion_fitness(ecology, [-0.5, 0.5], 0.5) == pytest.approx(0, abs=1e-12)
    with pytest.raises(ValueError, match="as rows"):
        theory.invasion_fitness(ecology, [-0.5, 0.5], y)


@pytest.mark.parametrize("m", [0.5, 1, 4, 1000])
def test_the_exponent_multiplies_the_gradient(m):
    ecology = by_hand(0.75, 2).replace(exponent=m)
    close(theory.selection_gradient(ecology, 1.0) / m, -1 / 4)
    close(theory.equilibrium(ecology.replace(birth=3), 0.0), 500 * 3 ** (1 / m))
    close(theory.equilibrium(ecology, [[-1], [1]]), 500 / np.exp(1 / 8) / (1 + np.exp(-32 / 9)))


def test_dieckmann_and_doebeli_dimorphism():
    ecology = by_hand(0.4, 1)
    path = theory.canonical_equation(ecology, [[-0.1], [0.2]], until=60, samples=3).tail(2)
    close(path["trait_0"], [-0.44203, 0.44203], 1e-5)
    close(path["N"] / 500, 0.83437, 1e-5)
    pair = np.sqrt(0.08 * np.log(11.5)) * np.array([[-1], [1]])
    close(theory.selection_gradient(ecology, pair), 0)
    assert np.linalg.eigvals(theory.jacobian(ecology, pair)).real.max() < 0
    assert (theory.hessian(ecology, pair) > 0).all()


def test_residents_that_cannot_coexist():
    ecology = gaussian(3.0)
    close(theory.equilibrium(ecology, [[0.1], [0.5], [2.0]]), [200 * np.exp(-0.01 / 8), 0, 0])
    close(theory.equilibrium(ecology, [[0.1], [0.1001]]), [200 * np.exp(-0.01 / 8), 0])
    close(theory.equilibrium(ecology, [[0.0], [0.0]]).sum(), 200)
    with pytest.warns(UserWarning, match=r"\[1\] cannot persist"):
        path = theory.canonical_equation(ecology, [[-2.0], [2.2]], until=80)
    assert 0 < path.query("morph == 1")["time"].max() < 80
    close(path["trait_0"].iloc[-1], 0)


def test_the_hessian_in_several_dimensions_is_a_minus_q():
    roots = np.random.default_rng(0).normal(size=(2, 4, 4))
    a, q = roots @ roots.transpose(0, 2, 1) + np.eye(4)
    ecology = ad.Ecology(
        ad.GaussianKernel(covariance=np.linalg.inv(a)),
        ad.GaussianCapacity(100, covariance=np.linalg.inv(q)),
    )
    close(theory.hessian(ecology, np.zeros(4)), a - q)
    close(theory.jacobian(ecology, np.zeros(4)), -q)
    point = only(theory.singular_points(ecology, (-1, 2)))
    close(point.filter(like="trait").astype(float), 0)
    close(point.curvature, np.linalg.eigvalsh(a - q).max())


def test_kisdi():
    ecology = Kisdi(k0=100).ecology
    point = only(theory.singular_points(ecology))
    close([point.trait_0, point.slope, point.curvature], [0.45, -20 / 11, 4 / 11])
    close(point.N, 100 * 0.55 / (2 * 1.2 / 2.2))
    kinds = [only(theory.singular_points(Kisdi(v=v, k0=9).ecology)).kind for v in (0.6, 1, 1.2)]
    assert kinds == ["css", "degenerate", "branching"]
    assert theory.equilibrium(ecology, 1.0) == 0
    with pytest.raises(ValueError, match="not viable"):
        theory.selection_gradient(ecology, 1.0)
    with pytest.raises(ValueError, match="outside the ecology's bounds"):
        theory.selection_gradient(ecology, 1.5)
    # Where the traits are unbounded, the search passes over the unviable ones.
    close(only(theory.singular_points(ecology.replace(bounds=None), [(-1, 3)])).trait_0, 0.45)


@pytest.mark.parametrize(
    ("game", "kind", "ends"),
    [
        ((-1.4, 6, -1.6, 4.56), "branching", []),
        ((-1.5, 7, -1, 4.6), "css", []),
        ((-0.5, 3.4, -1.5, 4), "repellor", [0, 1]),
    ],
)
def test_snowdrift(game, kind, ends):
    ecology = Snowdrift(*game).ecology
    point = only(theory.singular_points(ecology))
    assert point.kind == kind
    close(point.trait_0, 0.6)
    everything = theory.singular_points(ecology, include_bounds=True)
    assert everything.query("kind == 'boundary'")["trait_0"].tolist() == ends
    end = theory.canonical_equation(ecology, 0.7, until=20, samples=2)["trait_0"].iloc[-1]
    close(end, 1 if ends else 0.6)


def test_two_kernels():
    ecology = TwoKernel().ecology
    close(theory.selection_gradient(ecology, -0.5), 1.5)
    point = only(theory.singular_points(ecology, [(-1, 3)]))
    assert (point.kind, point.convergence, point.N) == ("degenerate", "stable", 100)
    close(point.trait_0, 1)


def with_flow(field, **more):
    return ad.Ecology(ad.CanonicalKernel(field=field, sigma=more.pop("sigma", None)), 100, **more)


def test_further_kinds():
    def eden(competitor, focal):
        z = competitor[0] - focal[0]
        return math.exp(competitor[0] * z + z * z)

    assert only(theory.singular_points(ad.Ecology(eden, 9), [(-1, 1)])).kind == "garden-of-eden"
    for field, convergence in [
        (lambda x: (x[0], -x[1]), "saddle"),
        (lambda x: (x[1], -x[0]), "neutral"),
        (lambda x: (-(x[0] ** 3), -x[1]), "neutral"),
    ]:
        point = only(theory.singular_points(with_flow(field, sigma=1), [(-1, 2), (-1, 2)]))
        assert point.convergence == convergence
        assert point.kind == ("saddle" if convergence == "saddle" else "degenerate")


def test_roots_that_touch_or_lie_between_grid_points():
    touching = only(theory.singular_points(with_flow(lambda x: (x - 0.3) ** 2), [(-1, 1)]))
    assert touching.convergence == "neutral"
    close(touching.trait_0, 0.3, 1e-5)
    twins = theory.singular_points(with_flow(lambda x: (x - 0.303) * (x - 0.304)), [(-1, 1)])
    close(twins["trait_0"], [0.303, 0.304])
    assert theory.singular_points(with_flow(lambda x: 1 + x**2), [(-1, 1)]).empty


def test_bounds_in_two_dimensions():
    ecology = ad.Ecology(
        ad.GaussianKernel(0.5),
        lambda x: 100 * math.exp(math.sqrt(x[0]) ** 2 - x[1] ** 2),  # undefined below the bound
        bounds=[(0, 1), (-1, 2)],
    )
    close(theory.selection_gradient(ecology, [0, 0.5]), [1, -1])
    assert theory.singular_points(ecology, starts=8).empty
    point = only(theory.singular_points(ecology, starts=8, include_bounds=True))
    assert (point.kind, point.on_bound) == ("branching", True)
    close([point.trait_0, point.trait_1], [1, 0])


def test_the_canonical_kernel_has_the_flow_f_minus_x_cubed():
    rng = np.random.default_rng(0)
    a, b, x = rng.normal(size=(5, 5, 5)), rng.normal(size=(5, 5)), rng.normal(size=5)
    expected = b @ x + np.einsum("ijk,j,k", a, x, x) - x**3
    for sigma in (None, 0.5):
        ecology = ad.Ecology(ad.CanonicalKernel(a=a, b=b, sigma=sigma), ad.QuarticCapacity(100))
        close(theory.selection_gradient(ecology, x), expected)


@pytest.mark.parametrize(
    "capacity",
    [
        9,
        ad.QuarticCapacity(9, [1, 2], optimum=0.2),
        ad.GaussianCapacity(9, [1, 2], optimum=[0.2, 0]),
        ad.GaussianCapacity(9, covariance=[[2, 1], [1, 3]]),
    ],
)
def test_the_closed_form_gradient_equals_the_numerical_one(capacity):
    kernel = ad.CanonicalKernel(b=[[1, 2], [3, 4]], sigma=1)
    ecology, x = (
        ad.Ecology(kernel, capacity, birth=3, mortality=1, exponent=3),
        np.array([[0.4, -0.7]]),
    )
    gradient, numbers = GradientField(residents_of(ecology, x)[0])(x)
    close(gradient, theory.selection_gradient(ecology, x))
    close(numbers, theory.equilibrium(ecology, x))


def test_lorenz_orbit_fixed_points_and_exponent():
    ecology, start = Lorenz().ecology, np.array([-10, -15, 21.0])

    def lorenz(_, p):
        return 10 * (p[1] - p[0]), p[0] * (28 - p[2]) - p[1], p[0] * p[1] - 8 / 3 * p[2]

    expected = integrate.solve_ivp(lorenz, (0, 2), start, rtol=1e-11, atol=1e-11).y[:, -1]
    close(theory.canonical_equation(ecology, start / 20, 2).iloc[-1, 3:], expected / 20)
    points = theory.singular_points(ecology, [(-1, 1), (-1, 1), (-0.5, 2)])
    close(20 * points["trait_0"], [-math.sqrt(72), 0, math.sqrt(72)])
    assert set(points["kind"]) == {"saddle"}
    exponent, error = theory.lyapunov_exponent(ecology, start / 20, 200)
    assert abs(exponent - 0.9056) < 4.5 * error < 0.3


def test_lyapunov_exponents_of_a_fixed_point_and_a_cycle():
    close(theory.lyapunov_exponent(by_hand(3, 2), 1.0, 50).exponent, -1 / 4, 1e-4)
    assert abs(theory.lyapunov_exponent(LimitCycle().ecology, [0.3, 0, 0], 200).exponent) < 0.01


def test_exchanging_birth_and_death_reverses_time():
    ecology = LimitCycle().ecology
    end = theory.canonical_equation(ecology, [0.3, 0, 0.1], 1).iloc[-1, 3:]
    back = theory.canonical_equation(theory.time_reversed(ecology), end, 1).iloc[-1, 3:]
    close(back, [0.3, 0, 0.1])


def test_an_equilibrium_with_a_birth_kernel_and_an_exponent():
    ecology = ad.Ecology(
        lambda c, f: 0.5, 10, birth_kernel=lambda c, f: 2.0, exponent=3, mortality=2
    )
    stable = optimize.brentq(lambda u: -1 + 2 * u - (u / 2) ** 3, 2, 9)
    with pytest.warns(UserWarning, match="two stable states.*extinction"):
        close(theory.equilibrium(ecology, 0.0), 10 * stable)
    with pytest.raises(ValueError, match="without limit"):
        theory.equilibrium(ecology.replace(exponent=1, mortality=0), 0.0)


def test_paths_along_bounds_and_into_kinks():
    boxed = ad.Ecology(ad.CanonicalKernel(b=[[1, -2], [2, 1]]), 100, bounds=(-1, 1))
    late = theory.canonical_equation(boxed, [0.3, 0], 30).query("time > 20").filter(like="trait")
    close([late.min(), late.max()], [[-1, -1], [1, 1]])
    peaked = ad.Ecology(ad.GaussianKernel(1), lambda x: 100 * math.exp(-abs(x[0] - 0.2) + x[0] / 3))
    close(theory.canonical_equation(peaked, 1.0, 5, samples=2)["trait_0"], [1, 0.2], 1e-5)
    point = only(theory.singular_points(peaked, [(-1, 1)], starts=20))
    assert (point.kind, point.convergence, point.selection) == ("kink", "stable", "stabilising")
    close(point.trait_0, 0.2)


def test_a_capacity_that_underflows_makes_no_singular_point():
    assert (
        only(theory.singular_points(by_hand(0.4, 1), [(-100, 100)], starts=50)).kind == "branching"
    )


def test_doubtful_answers_come_with_a_warning():
    with pytest.warns(UserWarning, match="one resident with 2 traits"):
        theory.selection_gradient(gaussian(), [-0.4, 0.4])
    allee = gaussian(birth=0.5, mortality=1, birth_kernel=lambda c, f: 2.0)
    with pytest.warns(UserWarning, match="unstable"):
        close(theory.equilibrium(allee, 0.0), 100)
    with pytest.raises(ValueError, match="without limit"):
        theory.equilibrium(allee.replace(birth=1), 0.0)


def test_the_forecast_follows_the_shape_of_mutation():
    ecology, box = gaussian(3, width=[0.1, 0]), np.array([[-2, -2], [2, 2.0]])
    assert "evolves to (0, 1)" in forecast(ecology, np.ones(2), box.T).words[0]


def test_a_path_that_explodes_says_so():
    with pytest.raises(ArithmeticError, match="fails at time"):
        theory.canonical_equation(with_flow(lambda x: x**2), 1.0, until=2)


@pytest.mark.long
def test_gillespie_follows_the_canonical_equation_in_real_time():
    """Rare, small mutations, no fitted constant, and birth and mortality that are not 1 and 0."""
    ecology = ad.Ecology(
        ad.GaussianKernel(3.0),
        ad.GaussianCapacity(100, 1.0),
        ad.GaussianMutation(0.03, probability=0.0003),
        birth=2.0,
        mortality=0.5,
    )
    path = theory.canonical_equation(ecology, 1.0, until=14_000, form="dieckmann-law", samples=3)
    means = np.zeros((100, 2))
    for seed, row in enumerate(means):
        s = bare(ecology, np.ones(91), seed)
        for index, time in enumerate(path["time"][1:]):
            s.run(until=time)
            row[index] = s.traits.mean()
    assert_near(means, path["trait_0"][1:])
    assert 4.5 * means[:, 1].std() / np.sqrt(100) < 0.25 * (1 - path["trait_0"].iloc[-1])
