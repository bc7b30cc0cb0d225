"""Reproduce the two figures of Madhok's paper by simulation."""

import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ad_mesa import analysis
from ad_mesa.models import Branching, LimitCycle, Lorenz, RandomChaos
from ad_mesa.simulation.model import EvolutionModel
from ad_mesa.support.types import Floats
from ad_mesa.viz import predictions, runs, style

ShowProgress = Callable[[float, str], None]

_FIGURE_1_EVENTS = {"gillespie": 150_000, "max-death": 25_000, "paired": 25_000}
_FIGURE_2_PANELS = [
    ("Limit cycle", LimitCycle, [0, 1]),
    ("Lorenz", Lorenz, [0, 2]),
    ("Random chaos", RandomChaos, [0, 1]),
]
_MIN_TIMINGS = 3
_MAX_TIMINGS = 20
_MIN_TIMED_SECONDS = 0.02  # summed over the timings


class PaperFigure(NamedTuple):
    """A figure, with its data as `table` and `individuals`, and a summary to print as `words`."""

    figure: Figure
    table: pd.DataFrame
    words: str
    individuals: pd.DataFrame | None = None


def seconds_for(events: int, *, algorithm: str, rng: int, k0: float = 200.0) -> float:
    """Time the first events of `Branching` in the engine alone, as the best of several runs."""
    times: list[float] = []
    for count in range(1, _MAX_TIMINGS + 1):
        model = Branching(k0=k0, algorithm=algorithm, record_individuals=False, rng=rng)
        began = time.perf_counter()
        model.scheduler.run(events=events)
        times.append(time.perf_counter() - began)
        if count >= _MIN_TIMINGS and sum(times) >= _MIN_TIMED_SECONDS:
            break
    return min(times)


def first_branching(model: Branching, seed: int) -> dict[str, object]:
    """Return when a finished run first branched, and the engine's time to simulate that far."""
    first = analysis.branch_tree(model).first_branching
    row = {"algorithm": model.algorithm, "seed": seed, "branched": first is not None}
    events = model.scheduler.events if first is None else first["events"]
    seconds = seconds_for(events, algorithm=model.algorithm, rng=seed)
    return {**row, "events": events, "seconds": seconds}


def figure_1(seeds: Sequence[int], show: ShowProgress) -> PaperFigure:
    """Draw branching under "gillespie" and "max-death", and time it under all three algorithms."""
    figure = style.new_figure(10, 4.8)
    rows = []
    drawn = []
    panels = dict(zip(_FIGURE_1_EVENTS, figure.subplots(1, 2, sharex=True), strict=False))
    for algorithm, events in _FIGURE_1_EVENTS.items():
        for seed in seeds:
            model = Branching(algorithm=algorithm, rng=seed)
            model.run(events=events)
            rows.append(first_branching(model, seed))
            show(len(rows) / len(seeds) / len(_FIGURE_1_EVENTS), f"{algorithm}, seed {seed}")
            if seed == seeds[0] and algorithm in panels:
                ax = runs.trait_density(model, clock="events", ax=panels[algorithm])
                runs.branch_tree(model, clock="events", ax=ax).set_xlim(-2, 3)
                drawn.append(analysis.individuals(model).assign(algorithm=algorithm))
    style.title_above_keys(list(panels.values()), list(panels))
    figure.suptitle(
        f"Branching at $\\sigma_\\alpha$ = 0.75, $\\sigma_K$ = 2, $K_0$ = 200 (seed {seeds[0]}). "
        "Note the two scales of events."
    )
    table = pd.DataFrame(rows)
    lines = [
        f"The wait for the first branching, over {len(seeds)} seed(s): median (least to most)\n",
        f"{'algorithm':<12}{'branched':<11}{'events':<31}milliseconds in the engine",
    ]
    for algorithm, each in table.groupby("algorithm", sort=False):
        milliseconds = _median_and_range(each.assign(ms=1e3 * each["seconds"]), "ms", ".2f")
        lines.append(
            f"{algorithm:<12}{f'{each.branched.sum()} of {len(each)}':<11}"
            f"{_median_and_range(each, 'events', ',.0f'):<31}{milliseconds}"
        )
    return PaperFigure(figure, table, "\n".join(lines), pd.concat(drawn))


def _median_and_range(rows: pd.DataFrame, column: str, form: str) -> str:
    """Format a column's median and range. A run that never branched ranks above all others."""
    waits = np.where(rows["branched"], rows[column], np.inf)
    median, least, most = (
        f"{value:{form}}" if value < np.inf else f"over {rows[column].max():{form}}"
        for value in (np.median(waits), waits.min(), waits.max())
    )
    return f"{median} ({least} to {most})"


def mean_path(model: EvolutionModel) -> Floats:
    """Return the mean traits at each step."""
    return model.datacollector.get_model_vars_dataframe().filter(regex=r"^mean_\d").to_numpy()


def _draw_replicates(ax: Axes, paths: dict[int, Floats], orbit: Floats, traits: list[int]) -> None:
    """Draw the mean path of each seed's run over the canonical orbit, in two traits."""

    def mark(point: Floats, colour: str, label: str | None = None) -> None:
        ax.plot(*point[traits], "o", color=colour, mec="white", markersize=9, zorder=4, label=label)

    ax.plot(*orbit[:, traits].T, color=style.RED, lw=0.6, alpha=0.7, label="canonical equation")
    for (seed, path), colour in zip(paths.items(), (style.INK, style.BLUE), strict=True):
        ax.plot(*path[:, traits].T, color=colour, lw=0.9, label=f"seed {seed}")
        mark(path[-1], colour)
    mark(paths[min(paths)][0], style.GREEN, "start")
    style.label_traits(ax, traits)


def figure_2(seed: int, show: ShowProgress) -> PaperFigure:
    """Draw two runs from the same founders over the canonical orbit, for a cycle and for chaos."""
    figure = style.new_figure(13, 7)
    tables: list[pd.DataFrame] = []
    lines = [
        f"The distance between the mean traits of two runs (seeds {seed} and {seed + 1})\n",
        f"{'':<14}{'events':>12}{'median in the first tenth':>28}{'greatest':>11}",
    ]
    grid = figure.subplots(2, 3, height_ratios=[2.2, 1]).T
    for (title, cls, traits), (above, below) in zip(_FIGURE_2_PANELS, grid, strict=True):
        paths = {}
        for rng in (seed, seed + 1):
            model = cls(rng=rng, record_individuals=False)
            for tenth in range(1, 11):
                model.run(events=(model.default_events or 0) // 10)
                show((10 * len(tables) + tenth) / 60, title)
            paths[rng] = mean_path(model)
            events = model.datacollector.get_model_vars_dataframe()["events"]
            means = {f"mean_{k}": column for k, column in enumerate(paths[rng].T)}
            tables.append(pd.DataFrame({"model": title, "seed": rng, "events": events, **means}))
        first, second = paths.values()
        length = 1.5 * predictions.arc_lengths(first)[-1]
        orbit = predictions.orbit_as_long_as(model.ecology, first[0], length)
        _draw_replicates(style.axes(above), paths, orbit, traits)
        above.set_title(f"{title} ({first.shape[1]} traits)")
        distance = np.linalg.norm(first - second, axis=1)
        style.axes(below).semilogy(events[1:], distance[1:], color=style.INK, lw=0.8)
        below.set(ylabel="distance between the runs", ylim=(1e-3, 3))
        style.label_clock(below.xaxis, "events")
        early = np.median(distance[: len(distance) // 10])
        lines.append(f"{title:<14}{events.iloc[-1]:>12,}{early:>28.3f}{distance.max():>11.3f}")
    handles, labels = above.get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside upper center", ncols=4, frameon=False)
    return PaperFigure(figure, pd.concat(tables), "\n".join(lines))
