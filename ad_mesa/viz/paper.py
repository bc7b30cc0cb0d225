"""The two figures of Madhok's paper, simulated afresh."""

import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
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
_MIN_TIMED_SECONDS = 0.02  # seconds, over all of them


class PaperFigure(NamedTuple):
    """A figure, its data, and what to print."""

    figure: Figure
    table: pd.DataFrame
    words: str
    individuals: pd.DataFrame | None = None


def seconds_for(events: int, **settings: Any) -> float:
    """The engine's time for the first events of `Branching`: the best of enough runs to time."""
    times: list[float] = []
    while len(times) < _MIN_TIMINGS or sum(times) < _MIN_TIMED_SECONDS:
        scheduler = Branching(record_individuals=False, **settings).scheduler
        began = time.perf_counter()
        scheduler.run(events=events)
        times.append(time.perf_counter() - began)
        if len(times) == _MAX_TIMINGS:
            break
    return min(times)


def first_branching(model: Branching, seed: int) -> dict:
    """When a finished run first branched, and how long the engine alone takes to get that far."""
    first = analysis.branch_tree(model).first_branching
    row = {"algorithm": model.algorithm, "seed": seed, "branched": first is not None}
    events = model.scheduler.events if first is None else first["events"]
    seconds = seconds_for(events, algorithm=model.algorithm, rng=seed)
    return {**row, "events": events, "seconds": seconds}


def figure_1(seeds: Sequence[int], show: ShowProgress) -> PaperFigure:
    """Branching under Gillespie and under max-death, and the wait for it under each algorithm."""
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
    """A run that never branched counts as longer than any other."""
    waits = np.where(rows["branched"], rows[column], np.inf)
    median, least, most = (
        f"{value:{form}}" if value < np.inf else f"over {rows[column].max():{form}}"
        for value in (np.median(waits), waits.min(), waits.max())
    )
    return f"{median} ({least} to {most})"


def mean_path(model: EvolutionModel) -> Floats:
    """The mean traits at each step."""
    return model.datacollector.get_model_vars_dataframe().filter(regex=r"^mean_\d").to_numpy()


def figure_2(seed: int, show: ShowProgress) -> PaperFigure:
    """Two runs from the same founders over the canonical orbit, for a cycle and for chaos."""
    figure = style.new_figure(13, 7)
    tables = []
    lines = [
        f"The distance between the mean traits of two runs (seeds {seed} and {seed + 1})\n",
        f"{'':<14}{'events':>12}{'median in the first tenth':>28}{'greatest':>11}",
    ]
    grid = figure.subplots(2, 3, height_ratios=[2.2, 1], sharey=False).T
    for index, ((title, cls, axes), (above, below)) in enumerate(
        zip(_FIGURE_2_PANELS, grid, strict=True)
    ):
        paths = []
        for replicate in range(2):
            model = cls(rng=seed + replicate, record_individuals=False)
            for tenth in range(10):
                model.run(events=(model.default_events or 0) // 10)
                show((index * 20 + replicate * 10 + tenth + 1) / 60, title)
            paths.append(mean_path(model))
        orbit = predictions.orbit_as_long_as(
            model.ecology, paths[0][0], 1.5 * predictions.arc_lengths(paths[0])[-1]
        )
        style.axes(above).plot(
            *orbit[:, axes].T, color=style.RED, lw=0.6, alpha=0.7, label="canonical equation"
        )
        events = model.datacollector.get_model_vars_dataframe()["events"]
        for replicate, (path, colour) in enumerate(
            zip(paths, (style.INK, style.BLUE), strict=True)
        ):
            above.plot(*path[:, axes].T, color=colour, lw=0.9, label=f"seed {seed + replicate}")
            above.plot(
                *path[-1, axes], "o", color=colour, markeredgecolor="white", markersize=9, zorder=4
            )
            means = {f"mean_{k}": column for k, column in enumerate(path.T)}
            tables.append(
                pd.DataFrame({"model": title, "seed": seed + replicate, "events": events, **means})
            )
        above.plot(
            *paths[0][0, axes],
            "o",
            color=style.GREEN,
            markeredgecolor="white",
            markersize=9,
            zorder=4,
            label="start",
        )
        above.set_title(f"{title} ({paths[0].shape[1]} traits)")
        style.label_traits(above, axes)
        apart = np.linalg.norm(paths[0] - paths[1], axis=1)
        style.axes(below).semilogy(events[1:], apart[1:], color=style.INK, lw=0.8)
        below.set(ylabel="distance between the runs", ylim=(1e-3, 3))
        style.label_clock(below.xaxis, "events")
        lines.append(
            f"{title:<14}{events.iloc[-1]:>12,}"
            f"{np.median(apart[: len(apart) // 10]):>28.3f}{apart.max():>11.3f}"
        )
    figure.legend(
        *above.get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False
    )
    return PaperFigure(figure, pd.concat(tables), "\n".join(lines))
