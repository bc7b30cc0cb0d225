"""`ad-mesa run`, `resume` and `plot`."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from ad_mesa import checks, runs
from ad_mesa.analysis import BranchTree
from ad_mesa.analysis.branches import tree_under
from ad_mesa.analysis.rules import Rule
from ad_mesa.cli import options as opt
from ad_mesa.progress import progress_bar
from ad_mesa.runs import Driver, Goal, Run, Watcher

Folder = Annotated[
    Path, Argument(metavar="DIR", callback=opt.at_home, help="A run's folder.", show_default=False)
]


@contextlib.contextmanager
def watching(title: str, goal: Goal) -> Iterator[Watcher]:
    """A progress bar for one run."""
    with opt.telling_of_ctrl_c(), progress_bar(title) as show:

        def watch(driver: Driver) -> None:
            events, time = driver.progress
            show(goal.share(events, time), f"{events:,} events, time {time:.4g}")

        yield watch


def run(
    model: opt.Model = None,
    algorithm: opt.Algorithm = None,
    events: opt.Events = None,
    until: opt.Until = None,
    seed: opt.Seed = None,
    settings: opt.Set = None,
    config: opt.Config = None,
    initial: opt.Initial = None,
    columns: opt.Columns = None,
    decimal: opt.Decimal = None,
    drop_missing: opt.DropMissing = False,
    out: opt.Out = None,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace a result in --out.")] = False,
    ancestry: Annotated[
        bool, Option("--ancestry", help="Keep the survivors' family tree.")
    ] = False,
    csv: opt.Csv = False,
) -> None:
    """Simulate a model, and write its data and a picture to a folder."""
    spec, goal, out = opt.request(
        settings, config, algorithm, model=model, events=events, until=until, seed=seed,
        initial=initial, columns=columns, decimal=decimal, drop_missing=drop_missing, out=out,
    )  # fmt: skip
    spec = spec.with_settings({"ancestry": True} if ancestry else {})
    with watching("Running", goal) as watch:
        result = runs.start(spec, goal, out, watch, overwrite)
    _conclude(result, csv)


def resume(
    folder: Folder,
    events: opt.Events = None,
    until: opt.Until = None,
    max_population: Annotated[
        int | None, opt.count_option("A new limit on the population.")
    ] = None,
    csv: opt.Csv = False,
) -> None:
    """Continue a run, to its original goal or to a new one counted from its start."""
    goal = None if events is None and until is None else Goal.of(None, events, until)
    with watching("Resuming", goal or Run(folder).log.goals[-1]) as watch:
        result = runs.resume(folder, goal, watch, max_population)
    _conclude(result, csv or (folder / "summary.csv").exists())


def plot(
    folder: Folder,
    trait: Annotated[int, Option(min=0, help="The trait to draw.")] = 0,
    picture: opt.Format = "png",
    animate: Annotated[bool, Option("--animate", help="Also write overview.gif.")] = False,
    csv: opt.Csv = False,
) -> None:
    """Draw a saved run, finished or not, and say what happened in it."""
    result = Run(folder)
    _conclude(result, csv, trait, picture)
    if animate:
        from ad_mesa.viz import animation, style

        movie = animation(result, ax=style.new_figure(5.5, 4.2).add_subplot())
        movie.save(folder / "overview.gif", writer="pillow")
        print(f"Animation: {folder / 'overview.gif'}")


def _tell_of_branches(tree: BranchTree) -> None:
    alive = (tree.branches["fate"] == "alive").sum()
    first = tree.first_branching
    when = "no branching"
    if first is not None:
        when = f"first branching at {first['events']:,} events (time {first['time']:.4g})"
    print(f"Branches alive: {alive}; {when}")
    for doubt in tree.doubts:
        print(f"In doubt: {doubt}")


def _conclude(result: Run, csv: bool, trait: int = 0, picture: str = "png") -> None:
    from ad_mesa.viz import (  # Matplotlib is slow to load, so not before it is needed
        overviews,
        style,
    )

    path = result.path / f"overview.{checks.choice('format', picture, style.FORMATS)}"
    tree = None
    if result.has_individuals:
        tree = tree_under(Rule(), result, paths=overviews.shows_every_step(result))
    figure = overviews.run_overview(result, tree, trait)
    record = result.record
    last = result.log.last_row or {}
    print(f"{record['model']}, {record['algorithm']}, seed {record['seed']}: {record['status']}")
    if record["message"]:
        print(f"Why: {record['message']}")
    print(f"After {last['events']:,} events (time {last['time']:.6g}): {last['N']:,} individuals")
    for seam in result.log.seams:
        afresh = ", and the model's other state began afresh" * seam["other_state_afresh"]
        print(f"Seam at step {seam['step']:,}: it went on with new random numbers{afresh}")
    if tree is not None:
        _tell_of_branches(tree)
    if record["algorithm"] != "gillespie":
        print("Times and numbers of branches are this algorithm's; --algorithm gillespie is exact.")
    if csv:
        result.to_csv()
    style.save(figure, path)
    print(f"Data: {result.path}\nPicture: {path}")
