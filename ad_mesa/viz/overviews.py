"""Several panels in one figure, as the command line writes them."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ad_mesa.analysis import BranchTree, sources
from ad_mesa.checks import Floats
from ad_mesa.ecology import Ecology
from ad_mesa.runs import Run
from ad_mesa.tables import trait_columns
from ad_mesa.viz import runs, style, sweeps, theory

_POINTS = 4000  # along a curve; a run may have far more steps


def _stride(run: Run) -> int:
    return 1 + (run.log.last_row or {"step": 0})["step"] // _POINTS


def shows_every_step(run: Run) -> bool:
    """Whether a run is short enough for its overview to draw the paths of its branches."""
    return _stride(run) == 1


def run_overview(run: Run, tree: BranchTree | None, trait: int = 0) -> Figure:
    """A run's traits through time, its tree, its size, and with several traits their path."""
    stride = _stride(run)
    summary = pd.concat(piece[piece["step"] % stride == 0] for piece in run.log.summary_pieces())
    d = summary.columns.str.fullmatch(r"mean_\d+").sum()
    clock = sources.clock_of(run, None)
    style.chosen([trait], d)
    figure = style.new_figure(12.5 if d > 1 else 9, 4.6)
    traits, sizes, *path = figure.subplots(1, 2 + (d > 1), width_ratios=[3, 1.3, 3][: 2 + (d > 1)])
    if run.has_individuals:
        runs.trait_density(run, trait=trait, ax=traits)
        if tree is not None and stride == 1:
            runs.branch_tree(tree, trait=trait, clock=clock, ax=traits)
    else:
        mean = summary[f"mean_{trait}"]
        spread = np.sqrt(summary[f"var_{trait}"])
        style.axes(traits).fill_betweenx(
            summary[clock], mean - spread, mean + spread, color=theory.INVADES
        )
        traits.plot(mean, summary[clock], color=style.BLUE)
        traits.set_xlabel(f"trait {trait}: mean ± standard deviation")
        style.label_clock(traits.yaxis, clock)
    style.axes(sizes).plot(summary["N"], summary[clock], color=style.INK, linewidth=0.8)
    sizes.sharey(traits)
    sizes.set(xlabel="individuals", xlim=(0, None))
    for ax in path:
        pair = [trait, (trait + 1) % d]
        style.axes(ax).plot(
            *(summary[f"mean_{k}"] for k in pair),
            color=style.GREY,
            lw=0.8,
            label="path of the mean",
        )
        if run.has_individuals:
            last = sources.thinned(run, 1)[-1].traits[:, pair]
            ax.plot(*last.T, ".", color=style.BLUE, markersize=4, label="the last population")
        style.label_traits(ax, pair)
        ax.legend(fontsize="small", frameon=False)
    record = run.record
    name = record["model"].replace("\\", "/").rpartition("/")[2]
    figure.suptitle(style.literal(f"{name}, {record['algorithm']}, seed {record['seed']}"))
    return figure


def theory_overview(
    ecology: Ecology, box: Floats, points: pd.DataFrame, orbit: pd.DataFrame, title: str
) -> Figure:
    """Invasibility, the gradient and the landscape; for several traits, the flow and the orbit."""
    figure = style.new_figure(9.5, 8)
    bounds = box.T
    first, second, third, fourth = figure.subplots(2, 2).flat
    last = orbit[orbit["time"] == orbit["time"].iloc[-1]]
    end = last[trait_columns(orbit)].to_numpy()
    orbit = orbit[orbit["morph"] == last["morph"].iloc[0]]  # of several, one that survives
    path = orbit[trait_columns(orbit)].to_numpy()
    if len(bounds) == 1:
        theory.pairwise_invasibility(ecology, bounds, ax=first).set_title("Pairwise invasibility")
        theory.mark_points(first, points, [0, 0])
        theory.mutual_invasibility(ecology, bounds, ax=second).set_title("Mutual invasibility")
        theory.phase_portrait(ecology, bounds, ax=third).set_title("Direction of evolution")
        theory.mark_points(third, points, [0, None])
    else:
        middle = path[len(path) // 2 :].mean(axis=0)
        theory.phase_portrait(ecology, bounds, at=middle, ax=first).plot(
            *path[:, :2].T, color=style.RED, lw=1
        )
        first.set_title("Orbit and flow" + " (other traits at their mean)" * (len(bounds) > 2))
        theory.mark_points(first, points, [0, 1])
        for k in range(min(len(bounds), 3)):
            style.axes(second).plot(
                orbit["time"], path[:, k], color=style.CYCLE[k], lw=1, label=f"trait {k}"
            )
        second.set(xlabel="time of the canonical equation", ylabel="trait", title="Along the orbit")
        second.legend(fontsize="small")
        theory.pairwise_invasibility(ecology, bounds, at=path[-1], ax=third)
        third.set_title("Invasibility along trait 0, at the orbit's end")
    theory.fitness_landscape(ecology, end, bounds, ax=fourth)
    fourth.set_title("Fitness landscape at the orbit's end")
    figure.suptitle(style.literal(title))
    return figure


def sweep_overview(results: Any, x: str | None, clock: str) -> Figure:
    """How often and how soon runs branched, and how far their first trait spread."""
    figure = style.new_figure(12.5, 4)
    for ax, y in zip(
        figure.subplots(1, 3), ["branched", f"first_branching_{clock}", "var_0"], strict=True
    ):
        sweeps.sweep_summary(results, x, y, ax=ax)
    figure.axes[0].set_ylim(-0.03, 1.03)
    figure.axes[1].sharex(figure.axes[0])
    figure.suptitle(
        "Bars are 95% confidence intervals. A median needs half the runs to have branched.",
        fontsize="medium",
    )
    return figure
