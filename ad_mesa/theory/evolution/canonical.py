"""The canonical equation of adaptive dynamics."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ad_mesa.support import checks
from ad_mesa.support.types import Floats
from ad_mesa.theory.cautions import Caution, warn_of
from ad_mesa.theory.evolution.orbits import CanonicalOrbit, solver_steps
from ad_mesa.theory.evolution.velocity import Velocity
from ad_mesa.theory.invasion.assumptions import Visit, broken_on_the_way
from ad_mesa.theory.invasion.landscape import (
    CORNER_RULE,
    DifferenceSteps,
    Landscape,
    checked_landscape,
    checked_steps,
)
from ad_mesa.theory.residents import EcologyOrCommunity, residents_of


def canonical_equation(
    ecology: EcologyOrCommunity,
    start: Any,
    until: float,
    *,
    form: str = "identity",
    samples: int = 501,
) -> pd.DataFrame:
    """The path of one resident, or of several that live together.

    Args:
        start: One resident, or several as the rows of a table.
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
    """
    residents, x = residents_of(ecology, start)
    times = np.linspace(0, checks.positive("until", until), checks.count("samples", samples, low=2))
    landscape = checked_landscape(residents, x)  # which refuses an unviable start
    orbit = CanonicalOrbit(landscape, checked_steps(landscape, CORNER_RULE), form)
    rows: list[tuple] = []
    visits: list[Visit] = []
    done = 0

    def report(time: float, traits: Floats) -> None:
        living = orbit.residents.rows(traits, orbit.velocity.numbers(traits), orbit.morphs)
        rows.extend((time, *each) for each in living)

    for path in orbit.advance(until):
        visits.append(Visit(orbit.residents, orbit.traits, orbit.numbers))
        while done < len(times) and times[done] <= orbit.now:
            report(times[done], path(times[done]))
            done += 1
    if len(orbit.morphs):
        visits.append(Visit(orbit.residents, orbit.traits, orbit.numbers))
        warn_of(broken_on_the_way(landscape.attractor, visits))
    for loss in orbit.losses:
        warnings.warn(
            f"Morph(s) {loss.morphs.tolist()} cannot persist from time {loss.time:g} on, at "
            f"{loss.residents.in_words(loss.traits)}",
            stacklevel=2,
        )
    if orbit.obstacle:
        outcome = "It stays there" if orbit.stays else "The path ends there; simulate to see more"
        place = orbit.residents.in_words(orbit.traits)
        warnings.warn(
            f"At time {orbit.now:g}, at {place}, {orbit.obstacle}. {outcome}", stacklevel=2
        )
        for time in times[done:] if orbit.stays else {orbit.now} - set(times[:done]):
            report(time, orbit.traits)
    table = residents.path_table(rows)
    table.attrs["obstacle"] = orbit.obstacle
    return table


class Lyapunov(NamedTuple):
    """A Lyapunov exponent, and its standard error among ten equal parts of the orbit."""

    exponent: float
    error: float


def lyapunov_exponent(
    ecology: EcologyOrCommunity,
    start: Any,
    until: float,
    *,
    transient: float | None = None,
    form: str = "identity",
) -> Lyapunov:
    """The mean rate at which neighbouring paths part. Above 0 is chaos.

    Args:
        start: One resident, or one of each species.
        until: The length of the orbit. It should span many turns.
        transient: The first part of it, which is not counted; by default a fifth.
        form: As for `canonical_equation`.
    """
    residents, x = residents_of(ecology, start)
    until = checks.positive("until", until)
    transient = until / 5 if transient is None else checks.number("transient", transient, low=0)
    if len(x) > len(residents.dimensions) or transient >= until:
        raise ValueError("lyapunov_exponent needs one resident, and transient below until")
    landscape = checked_landscape(residents, x)
    steps = checked_steps(landscape, CORNER_RULE)
    result, cautions = lyapunov_of(landscape, steps, until, transient, form)
    warn_of(cautions)
    return result


def lyapunov_of(
    landscape: Landscape, steps: DifferenceSteps, until: float, transient: float, form: str
) -> tuple[Lyapunov, list[Caution]]:
    """`lyapunov_exponent` from the residents of a landscape, and the cautions on the orbit."""
    x = landscape.traits
    d = x.size
    evolving = landscape.residents.evolving(x).ravel()
    velocity = Velocity(landscape, steps, form)
    nudge = velocity.scales.ravel()[evolving].min() / 100

    def flow_at(flat: Floats) -> Floats:
        flow, numbers = velocity.evaluate(flat.reshape(x.shape))
        if not numbers.all():
            raise ArithmeticError(f"The resident cannot persist at {flat.tolist()}")
        return flow.ravel()

    def change(state: Floats) -> Floats:
        """The residents, a direction that the flow turns, and the logarithm of its stretch."""
        direction = state[d:-1] / np.linalg.norm(state[d:-1])
        flow = flow_at(state[:d])
        turned = (flow_at(state[:d] + nudge * direction) - flow) / nudge
        stretch = turned @ direction
        return np.concatenate([flow, turned - stretch * direction, [stretch]])

    direction = np.sin(np.arange(1.0, d + 1)) * evolving  # along no axis or diagonal
    state = np.concatenate([x.ravel(), direction / np.linalg.norm(direction), [0.0]])
    marks = np.linspace(transient, until, 11)
    logs: list[float] = []
    visits: list[Visit] = []
    tolerance = np.concatenate([np.full(d, nudge / 100), np.full(d + 1, 1e-5)])
    for solver in solver_steps(landscape.residents, change, state, (0.0, until), 1e-7, tolerance):
        while len(logs) < len(marks) and marks[len(logs)] <= solver.t:
            logs.append(solver.dense_output()(marks[len(logs)])[-1])
            flat = solver.y[:d].copy()
            visits.append(
                Visit(landscape.residents, velocity.traits_at(flat), velocity.numbers(flat))
            )
    rates = np.diff(logs) / np.diff(marks)
    result = Lyapunov(float(rates.mean()), float(rates.std(ddof=1) / np.sqrt(len(rates))))
    return result, broken_on_the_way(landscape.attractor, visits)
