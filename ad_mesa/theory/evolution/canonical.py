"""The canonical equation of adaptive dynamics (Dieckmann and Law 1996)."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ad_mesa.support import checks
from ad_mesa.support.types import Floats
from ad_mesa.theory.arguments import TraitsLike, residents_of
from ad_mesa.theory.cautions import Caution, warn_of, warn_user
from ad_mesa.theory.evolution.orbits import CanonicalOrbit, solver_steps
from ad_mesa.theory.evolution.velocity import Velocity
from ad_mesa.theory.invasion.assumptions import broken_on_the_way
from ad_mesa.theory.invasion.landscape import Landscape, checked_landscape
from ad_mesa.theory.residents import AnyEcology, PathRow, Waypoint


def canonical_equation(
    ecology: AnyEcology,
    start: TraitsLike,
    until: float,
    *,
    form: str = "identity",
    samples: int = 501,
) -> pd.DataFrame:
    """The evolutionary path of one resident, or of several that live together.

    Args:
        ecology: An `Ecology` or a `Community`.
        start: One resident's traits, or several residents as the rows of a table. For a community,
            a dictionary of such by population.
        until: The time at which to end.
        form: "identity" is dx/dt = gradient, in a time of its own. "dieckmann-law" is
            dx/dt = ½·μ·N·covariance·gradient, in the time of a Gillespie run; only that gives
            several species their own speeds. In both, a trait that cannot mutate stays.
        samples: The number of evenly spaced times to report.

    Returns:
        A row for each time and living `morph`, with its number `N` and its traits; in a community,
        with its `population` and `species` too. A morph that dies out has no later rows, and a
        warning says so. Paths do not branch: see `assemble`.

        Where fitness drops by a jump, a lone trait stays. Other paths end there, as they do on a
        corner that lies across the traits, and where the residents' numbers begin to cycle. A
        warning and the table's `attrs["obstacle"]` say so.

    Examples:
        Here the gradient is −x, so the trait decays as exp(−t).

        >>> from ad_mesa import Ecology, GaussianCapacity, GaussianKernel, theory
        >>> ecology = Ecology(GaussianKernel(0.5), GaussianCapacity(1000, 1.0))
        >>> path = theory.canonical_equation(ecology, 1.0, until=2, samples=3)
        >>> path["trait_0"].round(3).tolist()
        [1.0, 0.368, 0.135]
    """
    residents, x = residents_of(ecology, start)
    times = np.linspace(0, checks.positive("until", until), checks.count("samples", samples, low=2))
    landscape = checked_landscape(residents, x)  # which refuses an unviable start
    warn_user(landscape.corner_note())
    orbit = CanonicalOrbit(landscape, form)
    rows: list[PathRow] = []
    waypoints = []
    done = 0

    def report(time: float, traits: Floats) -> None:
        numbers = orbit.velocity.numbers(traits)
        rows.extend(orbit.residents.rows(time, traits, numbers, orbit.morphs))

    for path in orbit.advance(until):
        waypoints.append(orbit.waypoint())
        while done < len(times) and times[done] <= orbit.now:
            report(times[done], orbit.velocity.traits_at(path(times[done])))
            done += 1
    if len(orbit.morphs):
        warn_of(broken_on_the_way(landscape.attractor, [*waypoints, orbit.waypoint()]))
    for loss in orbit.losses:
        warn_user(
            f"Morph(s) {loss.morphs.tolist()} cannot persist from time {loss.time:g} on, at "
            f"{loss.residents.in_words(loss.traits)}"
        )
    if orbit.obstacle:
        outcome = "It stays there" if orbit.stays else "The path ends there; simulate to see more"
        place = orbit.residents.in_words(orbit.traits)
        warn_user(f"At time {orbit.now:g}, at {place}, {orbit.obstacle}. {outcome}")
        for time in times[done:] if orbit.stays else {orbit.now} - set(times[:done]):
            report(time, orbit.traits)
    table = residents.path_table(rows)
    table.attrs["obstacle"] = orbit.obstacle
    return table


class Lyapunov(NamedTuple):
    """The result of `lyapunov_exponent`.

    Attributes:
        exponent: The estimate of the largest Lyapunov exponent.
        error: Its standard error, from ten equal parts of the orbit.

    Examples:
        >>> from ad_mesa import Ecology, GaussianCapacity, GaussianKernel, theory
        >>> ecology = Ecology(GaussianKernel(0.5), GaussianCapacity(1000, 1.0))
        >>> exponent, error = theory.lyapunov_exponent(ecology, 0.5, until=10)
        >>> exponent > 3 * error  # is there evidence of chaos?
        False
    """

    exponent: float
    error: float


def lyapunov_exponent(
    ecology: AnyEcology,
    start: TraitsLike,
    until: float,
    *,
    transient: float | None = None,
    form: str = "identity",
) -> Lyapunov:
    """The mean rate at which neighbouring paths of the canonical equation part. Above 0 is chaos.

    Args:
        ecology: An `Ecology` or a `Community`.
        start: One resident's traits; for a community, a dictionary with one for each species.
        until: The duration of the orbit. It should span many turns.
        transient: The time at the start that is not counted; by default a fifth of `until`.
        form: "identity" or "dieckmann-law", as for `canonical_equation`.

    Returns:
        The `exponent`, and its standard `error`.

    Examples:
        Here the gradient is −x, so paths converge at the rate 1.

        >>> from ad_mesa import Ecology, GaussianCapacity, GaussianKernel, theory
        >>> ecology = Ecology(GaussianKernel(0.5), GaussianCapacity(1000, 1.0))
        >>> round(theory.lyapunov_exponent(ecology, 0.5, until=10).exponent, 2)
        -1.0
    """
    residents, x = residents_of(ecology, start)
    until = checks.positive("until", until)
    transient = until / 5 if transient is None else checks.number("transient", transient, low=0)
    if len(x) > len(residents.dimensions) or transient >= until:
        raise ValueError("lyapunov_exponent needs one resident, and transient below until")
    landscape = checked_landscape(residents, x)
    warn_user(landscape.corner_note())
    result, cautions = lyapunov_of(landscape, until, transient, form)
    warn_of(cautions)
    return result


def lyapunov_of(
    landscape: Landscape, until: float, transient: float, form: str
) -> tuple[Lyapunov, list[Caution]]:
    """The Lyapunov exponent from a landscape's residents, and the cautions on their orbit.

    A tangent vector is carried along the orbit and kept at unit length, and its logarithmic growth
    is integrated. This is a continuous form of the method of Benettin et al. (1980).
    """
    x = landscape.traits
    d = x.size
    evolving = landscape.residents.evolving(x).ravel()
    velocity = Velocity(landscape, landscape.steps.sizes, form)
    delta = velocity.scales.ravel()[evolving].min() / 100

    def flow_at(flat: Floats) -> Floats:
        flow, numbers = velocity.evaluate(flat.reshape(x.shape))
        if not numbers.all():
            raise ArithmeticError(f"The resident cannot persist at {flat.tolist()}")
        return flow.ravel()

    def change(state: Floats) -> Floats:
        """The derivative of the traits, the tangent vector, and the logarithm of its growth."""
        direction = state[d:-1] / np.linalg.norm(state[d:-1])
        flow = flow_at(state[:d])
        turned = (flow_at(state[:d] + delta * direction) - flow) / delta
        stretch = turned @ direction
        return np.concatenate([flow, turned - stretch * direction, [stretch]])

    direction = np.sin(np.arange(1.0, d + 1)) * evolving  # along no axis or diagonal
    state = np.concatenate([x.ravel(), direction / np.linalg.norm(direction), [0.0]])
    edges = np.linspace(transient, until, 11)
    logs: list[float] = []
    waypoints = []
    morphs = np.arange(len(x))
    tolerance = np.concatenate([np.full(d, delta / 100), np.full(d + 1, 1e-5)])
    for solver in solver_steps(landscape.residents, change, state, (0.0, until), 1e-7, tolerance):
        while len(logs) < len(edges) and edges[len(logs)] <= solver.t:
            logs.append(solver.dense_output()(edges[len(logs)])[-1])
            traits = velocity.traits_at(solver.y[:d].copy())
            numbers = velocity.numbers(traits)
            waypoints.append(Waypoint(solver.t, landscape.residents, morphs, traits, numbers))
    rates = np.diff(logs) / np.diff(edges)
    result = Lyapunov(float(rates.mean()), float(rates.std(ddof=1) / np.sqrt(len(rates))))
    return result, broken_on_the_way(landscape.attractor, waypoints)
