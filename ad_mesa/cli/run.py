"""`ad-mesa run`, `resume` and `plot`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from ad_mesa.cli import options as opt

Folder = Annotated[
    Path,
    Argument(metavar="DIR", callback=opt.expand_home, help="A run's folder.", show_default=False),
]


def run(
    model: opt.Model = None,
    algorithm: opt.Algorithm = None,
    events: opt.Events = None,
    until: opt.Until = None,
    samples: Annotated[
        int | None, opt.count_option("Record this many evenly spaced steps.")
    ] = None,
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
    from ad_mesa import runs
    from ad_mesa.cli.reports import report_run, showing_progress
    from ad_mesa.cli.requests import request

    spec, goal, out = request(
        settings, config, algorithm, model=model, events=events, until=until, seed=seed,
        initial=initial, columns=columns, decimal=decimal, drop_missing=drop_missing, out=out,
        samples=samples,
    )  # fmt: skip
    spec = spec.with_settings({"ancestry": True} if ancestry else {})
    with showing_progress("Running", goal) as watch:
        result = runs.start(spec, goal, out, watch, overwrite)
    report_run(result, csv)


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
    from ad_mesa import runs
    from ad_mesa.cli.reports import report_run, showing_progress

    goal = None if events is None and until is None else runs.Goal.of(None, events, until)
    with showing_progress("Resuming", goal or runs.Run(folder).log.goals[-1]) as watch:
        result = runs.resume(folder, goal, watch, max_population)
    report_run(result, csv or (folder / "summary.csv").exists())


def plot(
    folder: Folder,
    trait: Annotated[int, Option(min=0, help="The trait to draw.")] = 0,
    picture: opt.Format = "png",
    animate: Annotated[bool, Option("--animate", help="Also write overview.gif.")] = False,
    csv: opt.Csv = False,
) -> None:
    """Draw a saved run, finished or not, and say what happened in it."""
    from ad_mesa import runs
    from ad_mesa.cli.reports import report_run

    result = runs.Run(folder)
    report_run(result, csv, trait, picture)
    if animate:
        from ad_mesa.viz import animation, style

        movie = animation(result, ax=style.new_figure(5.5, 4.2).add_subplot())
        movie.save(folder / "overview.gif", writer="pillow")
        print(f"Animation: {folder / 'overview.gif'}")
