"""`ad-mesa sweep`."""

from typing import Annotated

import typer
from typer import Option

from ad_mesa.cli import options as opt


def _values(name: str, text: str) -> list[object]:
    """Parse a,b,c as a list, or low:high:count as evenly spaced numbers."""
    import numpy as np

    from ad_mesa.support import checks

    if ":" not in text or "," in text:
        return [value.strip() for value in text.split(",")]
    try:
        low, high, count = map(float, text.split(":"))
    except ValueError:
        raise ValueError(f"--vary {name} takes a,b,c or low:high:count, not {text!r}") from None
    checks.number("count", count, high=10_000)
    # Rounded, so that 0.3 is the same value, with the same seeds, however it was reached.
    return [float(f"{v:.12g}") for v in np.linspace(low, high, checks.count("count", count, low=1))]


def _in_brief(value: float) -> str:
    return f"{value:.0f}" if 1e4 <= abs(value) < 1e9 else f"{value:.4g}"


def sweep(
    model: opt.Model = None,
    vary: Annotated[
        list[str] | None,
        Option(metavar="NAME=A,B,C", help="Values to try; or NAME=LOW:HIGH:COUNT."),
    ] = None,
    replicates: Annotated[int, opt.count_option("Runs of each combination.")] = 10,
    algorithm: opt.Algorithm = None,
    events: opt.Events = None,
    until: opt.Until = None,
    seed: opt.Seed = None,
    settings: opt.Set = None,
    config: opt.Config = None,
    initial: opt.Initial = None,
    columns: opt.Columns = None,
    decimal: opt.Decimal = None,
    workers: Annotated[int | None, opt.count_option("Processes; by default one a core.")] = None,
    scheduler: Annotated[str | None, Option(metavar="ADDRESS", help="A Dask scheduler.")] = None,
    drop_missing: opt.DropMissing = False,
    out: opt.Out = None,
    trajectories: Annotated[bool, Option("--trajectories", help="Keep every step's row.")] = False,
    retry_failed: Annotated[bool, Option("--retry-failed", help="Make failed runs again.")] = False,
    csv: opt.Csv = False,
) -> None:
    """Run replicates over a grid of parameters. With the same --out, do only what is missing."""
    import numpy as np

    from ad_mesa import sweeps
    from ad_mesa.cli.requests import request
    from ad_mesa.inputs import assignments, settings_of
    from ad_mesa.recording.tables import can_be_averaged
    from ad_mesa.runs import files
    from ad_mesa.support import checks
    from ad_mesa.viz import overviews, style

    grid = {name: _values(name, text) for name, text in assignments(vary, "--vary").items()}
    spec, goal, out = request(
        settings, config, algorithm, 0, grid, model=model, events=events, until=until, seed=seed,
        initial=initial, columns=columns, decimal=decimal, drop_missing=drop_missing, out=out,
    )  # fmt: skip
    sweeps.checked_grid(spec, grid)  # so that a bad grid leaves no folder behind
    checks.count("--replicates", replicates, low=1)
    checks.count("--workers", 1 if workers is None else workers, low=1)
    out = out or files.unused_folder("sweep")
    with opt.telling_of_ctrl_c():
        results = sweeps.sweep(
            spec.name,
            grid,
            replicates=replicates,
            parameters=spec.parameters,
            seed=spec.seed,
            initial=spec.initial,
            out=out,
            trajectories=trajectories,
            retry_failed=retry_failed,
            workers=workers,
            scheduler=scheduler,
            **goal._asdict(),
        )
    if csv:
        files.write_csv(out / "results.csv", [results])
    succeeded = results[results["error"].isna()]
    print(f"{len(results):,} runs, of which {len(results) - len(succeeded):,} failed")
    if doubtful := results["doubts"].notna().sum():
        print(f"In {doubtful:,} the branches are in some doubt: see the column `doubts`")
    print(f"Table: {out / 'results.parquet'}")
    if succeeded.empty:
        raise typer.Exit(1)
    default = getattr(settings_of(spec.model_class).get("algorithm"), "default", "gillespie")
    exact = np.all(succeeded.get("algorithm", default) == "gillespie") and goal.events is None
    clock = "time" if exact else "events"
    first_varied = next(iter(grid), None)
    style.save(overviews.sweep_overview(results, first_varied, clock), out / "results.png")
    print(f"Picture: {out / 'results.png'}")
    if grid:
        shown = ["N", "mean_0", "var_0"]
        if "var_0" not in succeeded:  # each species has its own
            shown = [name for name in succeeded if name.startswith(("N_", "mean_0_", "var_0_"))]
        means = {name: (name, "mean") for name in shown if can_be_averaged(succeeded, name)}
        groups = succeeded.groupby(list(grid))
        table = groups.agg(runs=("seed", "size"), branched=("branched", "sum"), **means)
        print("\nN, and the mean and variance of trait 0, at the end of a run, averaged over runs:")
        print(table.reset_index().to_string(index=False, max_rows=40, float_format=_in_brief))
