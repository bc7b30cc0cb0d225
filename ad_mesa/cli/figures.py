"""`ad-mesa figure`."""

from typing import Annotated

from typer import Argument

from ad_mesa.cli import options as opt


def figure(
    number: Annotated[int, Argument(min=1, max=2, metavar="1|2", show_default=False)],
    seed: Annotated[int, opt.count_option("The first seed.")] = 1,
    seeds: Annotated[int, opt.count_option("How many seeds Figure 1 tries.")] = 12,
    out: opt.Out = None,
    picture: opt.Format = "png",
) -> None:
    """Redraw a figure of Madhok's paper: 1, branching under each algorithm; 2, cycles and chaos."""
    from ad_mesa.runs import files
    from ad_mesa.support import checks
    from ad_mesa.support.progress import progress_bar
    from ad_mesa.viz import paper, style

    name = f"figure-{number}"
    checks.count("--seeds", seeds, low=1)
    checks.choice("format", picture, style.FORMATS)
    out = out or files.unused_folder(name)
    files.refuse_to_overwrite(out, [f"{name}.{picture}", f"{name}.csv"])
    with opt.telling_of_ctrl_c(), progress_bar(f"Figure {number}") as show:
        if number == 1:
            result = paper.figure_1(range(seed, seed + seeds), show)
        else:
            result = paper.figure_2(seed, show)
    style.save(result.figure, out / f"{name}.{picture}")
    files.write_csv(out / f"{name}.csv", [result.table])
    if result.individuals is not None:
        files.write_parquet(out / f"{name}-individuals.parquet", result.individuals)
    print(f"{result.words}\n\nPicture: {out / f'{name}.{picture}'}\nData: {out}")
