"""`ad-mesa analyze`."""

import textwrap
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from ad_mesa.cli import options as opt

if TYPE_CHECKING:  # these are slow to import, and `--help` needs none of them
    import mesa
    import pandas as pd
    from matplotlib.figure import Figure

    from ad_mesa.inputs import ModelSpec
    from ad_mesa.theory.arguments import BoundsLike, TraitsLike
    from ad_mesa.theory.residents import AnyEcology


def _say(paragraphs: list[str]) -> None:
    for paragraph in paragraphs:
        print(textwrap.fill(paragraph, 88, subsequent_indent="  " * paragraph.startswith("- ")))


def _problem(
    model: "mesa.Model", trait_range: str | None
) -> "tuple[AnyEcology, TraitsLike, BoundsLike]":
    """The ecology of a model's first scheduler, its founders' morphs, and where to look."""
    from ad_mesa.analysis.branches import residents_among
    from ad_mesa.recording.statistics import traits_by_species
    from ad_mesa.simulation.registry import registries_of
    from ad_mesa.support import checks
    from ad_mesa.theory.clones import as_clones

    registry = registries_of(model)[0]
    ecology = as_clones(registry.engine.packed)
    start = residents_among(registry.scheduler.ecology, traits_by_species(registry))
    bounds = getattr(model, "trait_range", None)
    if trait_range is not None:
        bounds = checks.array("--range", trait_range.split(","), ndim=(1,))
    return ecology, start, bounds


def _write(
    out: Path | None, stem: str, figure: "Figure", picture: str, tables: "dict[str, pd.DataFrame]"
) -> None:
    from ad_mesa.runs import files
    from ad_mesa.viz import style

    out = out or files.unused_folder(f"{stem}-theory")
    files.refuse_to_overwrite(out, [picture, *tables])
    style.save(figure, out / picture)
    print(f"\nPicture: {out / picture}")
    for name, table in tables.items():
        floats = table.select_dtypes(float).map(lambda value: float(f"{value:.10g}"))
        files.write_csv(out / name, [table.assign(**floats)])
        print(f"Table: {out / name}")


def _span_of(vary: str) -> tuple[str, tuple[float, float]]:
    name, _, text = vary.partition("=")
    try:
        low, high = map(float, text.split(":"))
    except ValueError:
        raise ValueError(f"--vary takes NAME=LOW:HIGH, not {vary!r}") from None
    return name.strip(), (low, high)


def _vary(
    spec: "ModelSpec", vary: str, trait_range: str | None, out: Path | None, picture: str
) -> None:
    from ad_mesa.inputs import settings_of
    from ad_mesa.theory.arguments import residents_of
    from ad_mesa.theory.region import Region
    from ad_mesa.theory.singularities.bifurcations import BifurcationTracer, transitions_in_words
    from ad_mesa.viz import forecasts

    name, span = _span_of(vary)
    if getattr(settings_of(spec.model_class).get(name), "kind", float) in (int, bool, str):
        raise ValueError(f"--vary needs a parameter that takes any number, and {name} does not")

    def region_at(value: float) -> Region:
        ecology, start, bounds = _problem(spec.with_settings({name: value}).build(), trait_range)
        return Region.around(*residents_of(ecology, start), bounds)

    result, cautions = BifurcationTracer(region_at, span).result()
    _say(transitions_in_words(result, name, span))
    for caution in cautions:
        _say(["", f"{caution.words}."])
    figure = forecasts.bifurcation_overview(result, name, spec.stem)
    tables = {"bifurcation-points.csv": result.points, "transitions.csv": result.transitions}
    _write(out, spec.stem, figure, f"bifurcation.{picture}", tables)


def analyze(
    model: opt.Model = None,
    settings: opt.Set = None,
    config: opt.Config = None,
    trait_range: Annotated[
        str | None, Option("--range", metavar="LOW,HIGH", help="The traits to look at.")
    ] = None,
    vary: Annotated[
        str | None,
        Option(metavar="NAME=LOW:HIGH", help="Follow the singular points along a parameter."),
    ] = None,
    out: opt.Out = None,
    picture: opt.Format = "png",
) -> None:
    """Say in plain words what the theory expects of a model, and draw it."""
    from ad_mesa.cli.requests import request
    from ad_mesa.runs import Driver
    from ad_mesa.support import checks
    from ad_mesa.theory.clones import CAVEAT
    from ad_mesa.theory.evolution.forecast import forecast
    from ad_mesa.viz import forecasts, style

    checks.choice("format", picture, style.FORMATS)
    spec = request(settings, config, default_seed=0, model=model).spec
    driver = Driver(spec.build())
    if not driver.restorable:
        print(
            "This is about the first population's ecology as it starts, and not about what "
            "the\nmodel's own agents and steps do to it.\n"
        )
    if driver.registries[0].engine.packed.resolved.has_sex:
        _say([f"{CAVEAT}.", ""])
    with opt.telling_of_ctrl_c():
        if vary is not None:
            return _vary(spec, vary, trait_range, out, picture)
        result = forecast(*_problem(driver.model, trait_range))
        _say(result.words)
        figure = forecasts.forecast_overview(result, spec.stem)
    tables = {"singular-points.csv": result.points, "predicted-path.csv": result.path}
    return _write(out, spec.stem, figure, f"theory.{picture}", tables)
