"""Several panels in one figure, as the command line writes them."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ad_mesa.analysis import BranchTree, sources
from ad_mesa.models import GALLERY
from ad_mesa.recording.tables import Species, can_be_averaged
from ad_mesa.runs import Run
from ad_mesa.viz import age_and_space, predictions, runs, style, sweeps

_MAX_CURVE_POINTS = 4000  # along a curve; a run may have far more steps
_MAX_LEGEND_ENTRIES = 6


def _stride(run: Run) -> int:
    return 1 + (run.log.last_row or {"step": 0})["step"] // _MAX_CURVE_POINTS


def shows_every_step(run: Run) -> bool:
    """Whether a run is short enough for its overview to draw the paths of its branches."""
    return _stride(run) == 1


def _varies(summary: pd.DataFrame, species: Species, trait: int) -> bool:
    """Whether two of a species' individuals ever differed in a trait, beyond rounding."""
    suffixes = species.suffixes
    means = summary[[f"mean_{trait}{each}" for each in suffixes]].to_numpy()
    spreads = np.sqrt(summary[[f"var_{trait}{each}" for each in suffixes]].to_numpy())
    rounding = 1e-7 * np.nanmax(abs(means))
    return max(np.nanmax(spreads), np.nanmax(means) - np.nanmin(means)) > rounding


def _draw_moments(ax: Any, summary: pd.DataFrame, species: Species, trait: int, clock: str) -> None:
    for suffix, colour in zip(species.suffixes, style.colours(), strict=False):
        mean = summary[f"mean_{trait}{suffix}"]
        spread = np.sqrt(summary[f"var_{trait}{suffix}"])
        style.axes(ax).fill_betweenx(
            summary[clock], mean - spread, mean + spread, color=colour, alpha=0.25, lw=0
        )
        form = {"marker": ".", "markersize": 2, "ls": ""} if species.circles[trait] else {}
        ax.plot(mean, summary[clock], color=colour, **form)
    ax.set_xlabel(f"{style.trait_label(trait, species)}: mean ± standard deviation")
    style.label_clock(ax.yaxis, clock)


def _draw_series(ax: Any, summary: pd.DataFrame, columns: dict[str, str], clock: str) -> None:
    """Columns of the summary by their labels, against the clock."""
    colours = style.colours() if len(columns) > 1 else [style.INK]
    lines = [
        style.axes(ax).plot(
            summary[column], summary[clock], color=colour, lw=0.8, label=style.literal(label)
        )[0]
        for (label, column), colour in zip(columns.items(), colours, strict=False)
    ]
    if 1 < len(lines) <= _MAX_LEGEND_ENTRIES:
        style.legend(ax, lines, **{**style.ABOVE, "ncols": 1 + (len(lines) > 2)})
    ax.set_xlim(min(0, summary[list(columns.values())].min().min()), None)
    ax.tick_params(labelleft=False)


def _canonical_orbit(run: Run) -> Any:
    """For a gallery model that has an `orbit_time`. A folder's own code is not run to draw it."""
    record = run.record
    until = getattr(GALLERY.get(record["model"]), "orbit_time", None)
    if not until or record["own_file"]:
        return None
    scheduler = run.log.spec().build().scheduler
    try:
        return predictions.orbit_until(scheduler.ecology, scheduler.traits.mean(axis=0), until)
    except (ArithmeticError, ValueError):  # the run is worth drawing without it
        return None


def _draw_path(ax: Any, run: Run, summary: pd.DataFrame, pair: list[int]) -> None:
    (species,) = run.log.species
    wraps = any(species.circles[k] for k in pair)
    form = {"marker": ".", "markersize": 2, "ls": ""} if wraps else {"lw": 0.8}
    means = (summary[f"mean_{k}"] for k in pair)
    orbit = _canonical_orbit(run)
    if orbit is not None:
        pale = {"color": style.ORANGE, "lw": 0.6, "alpha": 0.7}
        ax.plot(*orbit[:, pair].T, label="canonical equation", **pale)
    style.axes(ax).plot(*means, color=style.INK, label="path of the mean", **form)
    if run.has_individuals:
        last = sources.thinned(run, 1)[-1].traits[:, pair]
        ax.plot(*last.T, ".", color=style.BLUE, markersize=4, label="the last population")
    style.label_traits(ax, pair, species)
    style.add_to_key(ax, list(ax.lines))


def _age_and_space_panels(run: Run, species: Species, trait: int) -> list[Any]:
    """Functions that draw a species' ages and positions at the end, if it has them."""
    if not (species.space or species.has_ages):
        return []
    last = run.log.last_piece()
    if species.name:
        last = last[last["species"] == species.name]
    if last.empty:
        return []
    last = run.log.describe(last)
    pictures = [partial(age_and_space.age_pyramid, last, species=species.name)] * species.has_ages
    if species.space:
        pictures.append(partial(age_and_space.trait_map, last, trait=trait, species=species.name))
        if len(species.space) > 1 and last[f"trait_{trait}"].nunique() > 1:
            pictures.append(
                partial(age_and_space.trait_by_position, last, trait=trait, species=species.name)
            )
    return pictures


def run_overview(run: Run, tree: BranchTree | None, trait: int = 0) -> Figure:
    """Each species' traits through time and its tree; numbers; resources; and a path of traits."""
    log = run.log
    stride = _stride(run)
    summary = pd.concat(piece[piece["step"] % stride == 0] for piece in log.summary_pieces())
    d = max(len(each.traits) for each in log.species)
    clock = sources.clock_of(run, None)
    style.chosen([trait], d)
    shown = [
        k
        for k in log.species
        if trait < len(k.traits) and summary.filter([f"N{s}" for s in k.suffixes]).any(axis=None)
    ]
    varying = [each for each in shown if _varies(summary, each, trait)]
    extras = _age_and_space_panels(run, shown[0], trait) if shown and run.has_individuals else []
    shown = (varying or shown)[:_MAX_LEGEND_ENTRIES]
    resources = {key: log.environment[key] for key in run.record.get("resources", ())}
    has_path = d > 1 and len(log.species) == 1
    widths = (
        [3 if len(shown) < 3 else 2] * len(shown) + [1.3] * (1 + bool(resources)) + [3] * has_path
    )
    widths += [3] * len(extras)
    figure = style.new_figure(4 + 1.17 * sum(widths), 4.8)
    axes = list(figure.subplots(1, len(widths), width_ratios=widths, squeeze=False).flat)
    for ax in axes[1 : len(axes) - has_path - len(extras)]:
        ax.sharey(axes[0])
    for species, ax in zip(shown, axes, strict=False):
        if run.has_individuals:
            runs.trait_density(run, trait=trait, species=species.name, ax=ax)
            if tree is not None and stride == 1:
                runs.branch_tree(tree, trait=trait, clock=clock, species=species.name, ax=ax)
        else:
            _draw_moments(ax, summary, species, trait, clock)
        if len(log.species) > 1:
            ax.set_xlabel(f"{style.literal(species.name)}: {ax.get_xlabel()}")
    sizes = {name: f"N_{name}" for each in log.species for name in each.populations} or {"N": "N"}
    _draw_series(axes[len(shown)], summary, sizes, clock)
    axes[len(shown)].set_xlabel("individuals")
    if resources:
        _draw_series(axes[len(shown) + 1], summary, resources, clock)
        axes[len(shown) + 1].set_xlabel(
            style.literal(*resources) if len(resources) == 1 else "resources"
        )
    if has_path:
        pair = run.record.get("shown_traits", [])
        pair = pair if len(pair) == 2 and pair[0] == trait else [trait, (trait + 1) % d]
        _draw_path(axes[-1 - len(extras)], run, summary, pair)
    for draw, ax in zip(extras, axes[len(axes) - len(extras) :], strict=True):
        draw(ax=ax)
    record = run.record
    name = record["model"].replace("\\", "/").rpartition("/")[2]
    figure.suptitle(style.literal(f"{name}, {record['algorithm']}, seed {record['seed']}"))
    return figure


def sweep_overview(results: Any, x: str | None, clock: str) -> Figure:
    """How often and how soon runs branched, and the first trait's last mean and variance."""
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
