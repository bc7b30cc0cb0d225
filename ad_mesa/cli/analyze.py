"""`ad-mesa analyze`."""

import textwrap
from typing import Annotated

from typer import Option

from ad_mesa.cli import options as opt


def analyze(
    model: opt.Model = None,
    settings: opt.Set = None,
    config: opt.Config = None,
    trait_range: Annotated[
        str | None, Option("--range", metavar="LOW,HIGH", help="The traits to look at.")
    ] = None,
    out: opt.Out = None,
    picture: opt.Format = "png",
) -> None:
    """Say in plain words what the theory expects of a model, and draw it."""
    import numpy as np

    from ad_mesa import checks
    from ad_mesa.analysis.branches import morphs_of
    from ad_mesa.cli.requests import request
    from ad_mesa.runs import Driver, files
    from ad_mesa.theory.forecast import forecast, viewing_box
    from ad_mesa.viz import overviews, style

    checks.choice("format", picture, style.FORMATS)
    spec = request(settings, config, default_seed=0, model=model).spec
    driver = Driver(spec.build())
    scheduler = driver.schedulers[0]
    given = getattr(driver.model, "trait_range", None)
    if trait_range is not None:
        given = checks.array("--range", trait_range.split(","), ndim=(1,))
    box = viewing_box(scheduler.ecology, scheduler.traits, given)
    with opt.telling_of_ctrl_c():
        result = forecast(
            scheduler.ecology, np.clip(morphs_of(scheduler.ecology, scheduler.traits), *box), box
        )
    if not driver.restorable:
        print(
            "This is about the first population's ecology as it starts, and not about what "
            "the\nmodel's own agents and steps do to it.\n"
        )
    for paragraph in result.words:
        print(textwrap.fill(paragraph, 88, subsequent_indent="  " * paragraph.startswith("- ")))
    out = out or files.unused_folder(f"{spec.stem}-theory")
    files.refuse_to_overwrite(out, [f"theory.{picture}", "singular-points.csv"])
    style.save(
        overviews.theory_overview(scheduler.ecology, box, result.points, result.orbit, spec.stem),
        out / f"theory.{picture}",
    )
    files.write_csv(out / "singular-points.csv", [result.points])
    print(f"\nPicture: {out / f'theory.{picture}'}\nTable: {out / 'singular-points.csv'}")
