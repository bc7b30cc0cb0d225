"""The figures of several panels that the command line writes for a run or a sweep."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ad_mesa.analysis import BranchTree, sources
from ad_mesa.models import GALLERY
from ad_mesa.recording.tables import Species, can_be_averaged
from ad_mesa.runs import Run
from ad_mesa.support.types import Floats
from ad_mesa.viz import age_and_space, predictions, runs, style, sweeps

_MAX_CURVE_POINTS = 4000  # a run may have far more steps than a figure can show
_DOTS = {"marker": ".", "markersize": 2, "ls": ""}  # a line would jump where a trait wraps
_MAX_LEGEND_ENTRIES = 6


def _stride(run: Run) -> int:
    return 1 + (run.log.last_row or {"step": 0})["step"] // _MAX_CURVE_POINTS


def shows_every_step(run: Run) -> bool:
    """Return whether a run is short enough for its overview to draw the paths of its branches."""
    return _stride(run) == 1


def _lived(summary: pd.DataFrame, species: Species) -> bool:
    """Return whether a species had individuals at any recorded step."""
    return summary.filter([f"N{suffix}" for suffix in species.suffixes]).any(axis=None)


def _varies(summary: pd.DataFrame, species: Species, trait: int) -> bool:
    """Return whether a species' individuals ever differed in a trait by more than rounding."""
    suffixes = species.suffixes
    means = summary[[f"mean_{trait}{each}" for each in suffixes]].to_numpy()
    spreads = np.sqrt(summary[[f"var_{trait}{each}" for each in suffixes]].to_numpy())
    rounding = 1e-7 * np.nanmax(abs(means))
    return max(np.nanmax(spreads), np.nanmax(means) - np.nanmin(means)) > rounding


def _draw_moments(
    ax: Axes, summary: pd.DataFrame, species: Species, trait: int, clock: str
) -> None:
    """Draw each population's mean and standard deviation, for a run without individuals' rows."""
    style.axes(ax)
    for suffix, colour in zip(species.suffixes, style.colours(), strict=False):
        mean = summary[f"mean_{trait}{suffix}"]
        sd = np.sqrt(summary[f"var_{trait}{suffix}"])
        ax.fill_betweenx(summary[clock], mean - sd, mean + sd, color=colour, alpha=0.25, lw=0)
        (line,) = ax.plot(mean, summary[clock], color=colour)
        line.update(_DOTS if species.circles[trait] else {})
    ax.set_xlabel(f"{style.trait_label(trait, species)}: mean ± standard deviation")
    style.label_clock(ax.yaxis, clock)


def _draw_series(
    ax: Axes, summary: pd.DataFrame, columns: dict[str, str], clock: str, title: str
) -> None:
    """Draw columns of the summary against the clock. The keys of `columns` are their labels."""
    style.axes(ax)
    colours = style.colours() if len(columns) > 1 else [style.INK]
    for (label, column), colour in zip(columns.items(), colours, strict=False):
        ax.plot(summary[column], summary[clock], color=colour, lw=0.8, label=style.literal(label))
    if 1 < len(columns) <= _MAX_LEGEND_ENTRIES:
        style.legend(ax, list(ax.lines), **{**style.ABOVE, "ncols": 1 + (len(columns) > 2)})
    ax.set(xlim=(min(0, summary[list(columns.values())].min().min()), None), xlabel=title)
    ax.tick_params(labelleft=False)


def _canonical_orbit(run: Run) -> Floats | None:
    """Return the orbit of a gallery model with an `orbit_time`. A user's code is never run."""
    record = run.record
    until = getattr(GALLERY.get(record["model"]), "orbit_time", None)
    if not until or record["own_file"]:
        return None
    scheduler = run.log.spec().build().scheduler
    try:
        return predictions.orbit_until(scheduler.ecology, scheduler.traits.mean(axis=0), until)
    except (ArithmeticError, ValueError):  # the run is worth drawing without it
        return None


def _draw_path(ax: Axes, run: Run, summary: pd.DataFrame, trait: int) -> None:
    """Draw the path of the mean in the plane of `trait` and one other trait."""
    (species,) = run.log.species
    pair = run.record.get("shown_traits", [])
    if len(pair) != 2 or pair[0] != trait:
        pair = [trait, (trait + 1) % len(species.traits)]
    style.axes(ax)
    if (orbit := _canonical_orbit(run)) is not None:
        ax.plot(*orbit[:, pair].T, c=style.ORANGE, lw=0.6, alpha=0.7, label="canonical equation")
    means = (summary[f"mean_{k}"] for k in pair)
    (line,) = ax.plot(*means, color=style.INK, label="path of the mean")
    line.update(_DOTS if any(species.circles[k] for k in pair) else {"lw": 0.8})
    if run.has_individuals:
        last = sources.subsampled(run, 1)[-1].traits[:, pair]
        ax.plot(*last.T, ".", color=style.BLUE, markersize=4, label="the last population")
    style.label_traits(ax, pair, species)
    style.add_to_key(ax, list(ax.lines))


def _age_and_space_panels(run: Run, species: Species, trait: int) -> list[Callable[..., object]]:
    """Return functions of `ax` that draw a species' final ages and positions, if it has them."""
    if not (run.has_individuals and (species.space or species.has_ages)):
        return []
    last = run.log.last_piece()
    if species.name:
        last = last[last["species"] == species.name]
    if last.empty:
        return []
    last = run.log.describe(last)
    plots: list[Callable[..., object]] = [age_and_space.age_pyramid] if species.has_ages else []
    if species.space:
        plots.append(partial(age_and_space.trait_map, trait=trait))
        if len(species.space) > 1 and last[f"trait_{trait}"].nunique() > 1:
            plots.append(partial(age_and_space.trait_by_position, trait=trait))
    return [partial(plot, last, species=species.name) for plot in plots]


def run_overview(run: Run, tree: BranchTree | None, trait: int = 0) -> Figure:
    """Draw a run: each species' trait and branches through time, then sizes and resources.

    These panels share the clock. They are followed by any that the model calls for: the path of the
    mean if there are several traits, and the final ages and positions.
    """
    log, record = run.log, run.record
    stride = _stride(run)
    summary = pd.concat(piece[piece["step"] % stride == 0] for piece in log.summary_pieces())
    d = max(len(each.traits) for each in log.species)
    clock = sources.clock_of(run, None)
    style.chosen([trait], d)
    present = [each for each in log.species if trait < len(each.traits) and _lived(summary, each)]
    varying = [each for each in present if _varies(summary, each, trait)]
    shown = (varying or present)[:_MAX_LEGEND_ENTRIES]
    sizes = {name: f"N_{name}" for each in log.species for name in each.populations} or {"N": "N"}
    series = [("individuals", sizes)]
    if resources := {key: log.environment[key] for key in record.get("resources", ())}:
        title = style.literal(*resources) if len(resources) == 1 else "resources"
        series.append((title, resources))
    extras = _age_and_space_panels(run, present[0], trait) if present else []
    if d > 1 and len(log.species) == 1:
        extras.insert(0, partial(_draw_path, run=run, summary=summary, trait=trait))

    widths = [3 if len(shown) < 3 else 2] * len(shown) + [1.3] * len(series) + [3] * len(extras)
    figure = style.new_figure(4 + 1.17 * sum(widths), 4.8)
    axes = figure.subplots(1, len(widths), width_ratios=widths, squeeze=False)[0]
    for ax in axes[1 : len(shown) + len(series)]:
        ax.sharey(axes[0])
    free_axes = iter(axes)
    for species, ax in zip(shown, free_axes, strict=False):
        if run.has_individuals:
            runs.trait_density(run, trait=trait, species=species.name, ax=ax)
            if tree is not None and stride == 1:
                runs.branch_tree(tree, trait=trait, clock=clock, species=species.name, ax=ax)
        else:
            _draw_moments(ax, summary, species, trait, clock)
        if len(log.species) > 1:
            ax.set_xlabel(f"{style.literal(species.name)}: {ax.get_xlabel()}")
    for title, columns in series:
        _draw_series(next(free_axes), summary, columns, clock, title)
    for draw in extras:
        draw(ax=next(free_axes))
    name = record["model"].replace("\\", "/").rpartition("/")[2]
    figure.suptitle(style.literal(f"{name}, {record['algorithm']}, seed {record['seed']}"))
    return figure


def sweep_overview(results: pd.DataFrame, x: str | None, clock: str) -> Figure:
    """Draw how often and how soon runs branched, and the first trait's final mean and variance."""
    spreads = [name for name in results.columns if name.startswith("var_0")]
    spread = next((name for name in spreads if results[name].max() > 0), spreads[0])
    has_branched = bool(results["branched"].any())
    shown = ["branched", *[f"first_branching_{clock}"] * has_branched]
    mean = spread.replace("var", "mean", 1)
    shown += [mean, spread] if can_be_averaged(results, mean) else [spread]
    figure = style.new_figure(3.9 * len(shown), 4)
    for ax, y in zip(figure.subplots(1, len(shown), sharex=True), shown, strict=True):
        sweeps.sweep_summary(results, x, y, ax=ax)
    figure.axes[0].set_ylim(-0.03, 1.03)
    figure.axes[-1].set_ylim(0, None)
    title = "Bars are 95% confidence intervals."
    title += " A median needs half the runs to have branched." * has_branched
    figure.suptitle(title, fontsize="medium")
    return figure
