"""The progress bar of a run, and the summary that is printed when it ends."""

import contextlib
from collections.abc import Iterator

from ad_mesa.analysis import BranchTree, isolation
from ad_mesa.analysis.branches import tree_under
from ad_mesa.analysis.lineages.trees import BranchRule, by_species
from ad_mesa.cli import options as opt
from ad_mesa.runs import Driver, Goal, OnProgress, Run
from ad_mesa.support import checks
from ad_mesa.support.progress import progress_bar
from ad_mesa.viz import overviews, style


@contextlib.contextmanager
def showing_progress(title: str, goal: Goal) -> Iterator[OnProgress]:
    """Show a progress bar for one run, and yield the callback that updates it."""
    with opt.telling_of_ctrl_c(), progress_bar(title) as show:

        def watch(driver: Driver) -> None:
            events, time = driver.progress
            show(goal.share(events, time), f"{events:,} events, time {time:.4g}")

        yield watch


def _print_community(result: Run) -> None:
    log = result.log
    last = log.last_row or {}
    for species in log.species:
        for name in species.populations:
            traits = range(len(species.traits))
            means = [f"mean {species.label(k)} = {last[f'mean_{k}_{name}']:.4g}" for k in traits]
            number = last[f"N_{name}"]
            facts = [f"{number:,}", *(means[:4] if number else ())]
            print(f"  {name}: {', '.join(facts)}")
    for name, time in result.record.get("extinctions", {}).items():
        print(f"Extinct: {name}, at time {time:.6g}")
    if values := [f"{key} {last[column]:.4g}" for key, column in log.environment.items()]:
        print(f"Environment: {', '.join(values)}")


def _print_branches(tree: BranchTree) -> None:
    for name, own in by_species(tree).items():
        alive = (own.branches["fate"] == "alive").sum()
        branching = "no branching"
        if (first := own.first_branching) is not None:
            branching = f"first branching at {first['events']:,} events (time {first['time']:.4g})"
        print(f"Branches alive{f' of {name}' if name else ''}: {alive}; {branching}")
    for doubt in tree.doubts:
        print(f"In doubt: {doubt}")


def _print_isolation(result: Run) -> None:
    sexual = [each.name for each in result.log.species if each.is_sexual]
    if not sexual:
        return
    last = result.log.last_piece()
    last = last[last["step"] == last["step"].max()]
    if last.empty or (sexual[0] and not last["species"].isin(sexual).any()):
        return
    for row in isolation(result.log.describe(last)).dropna().to_dict("records"):
        whose = f" of {row['species']}" if "species" in row else ""
        print(
            f"Matings between the clusters{whose}: {row['between']:.1%} of {row['matings']:,}, "
            f"where random mating would give {row['expected']:.1%}"
        )


def report_run(result: Run, csv: bool, trait: int = 0, picture: str = "png") -> None:
    """Print a summary of a run, and save its overview figure."""
    path = result.path / f"overview.{checks.choice('format', picture, style.FORMATS)}"
    tree = None
    if result.has_individuals:
        tree = tree_under(BranchRule(), result, paths=overviews.shows_every_step(result))
    figure = overviews.run_overview(result, tree, trait)
    record = result.record
    last = result.log.last_row or {}
    print(f"{record['model']}, {record['algorithm']}, seed {record['seed']}: {record['status']}")
    if record["message"]:
        print(f"Why: {record['message']}")
    print(f"After {last['events']:,} events (time {last['time']:.6g}): {last['N']:,} individuals")
    _print_community(result)
    for seam in result.log.seams:
        afresh = ", and the model's other state began afresh" * seam["other_state_afresh"]
        print(f"Seam at step {seam['step']:,}: it went on with new random numbers{afresh}")
    if tree is not None:
        _print_branches(tree)
        _print_isolation(result)
    if record["algorithm"] != "gillespie":
        print("Times and numbers of branches are this algorithm's; --algorithm gillespie is exact.")
    if csv:
        result.to_csv()
    style.save(figure, path)
    print(f"Data: {result.path}\nPicture: {path}")
