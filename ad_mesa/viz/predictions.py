"""Pictures of where the theory leads: alone, along a parameter, and over a simulation."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from ad_mesa import theory
from ad_mesa.analysis import sources
from ad_mesa.analysis.branches import residents_among
from ad_mesa.analysis.clustering.circles import moments_of
from ad_mesa.analysis.sources import RecordSource, SpeciesSource
from ad_mesa.ecology import resolve
from ad_mesa.recording.tables import Circles, trait_columns
from ad_mesa.support import checks
from ad_mesa.support.types import Floats, PopulationName
from ad_mesa.theory.arguments import TraitsLike, residents_of
from ad_mesa.theory.evolution.assembly import Assembly
from ad_mesa.theory.evolution.velocity import natural_form
from ad_mesa.theory.residents import AnyEcology
from ad_mesa.theory.singularities.bifurcations import Bifurcation
from ad_mesa.viz import runs, style
from ad_mesa.viz.theory import MARKS

_AFTERWARDS = 0.15  # a path at rest is drawn on for this share of its duration
_CANONICAL_LABEL = "canonical equation"
_MAX_BRANCHES = 12
_ORBIT_SAMPLES = 4001
_STRETCHES = np.geomspace(1e-3, 300, 500)  # trial ratios of predicted to simulated tree height


def _rows_of(path: pd.DataFrame, species: str | None) -> pd.DataFrame:
    """The rows of one species, given its name or that of its population; by default the first."""
    if "species" not in path:
        return path
    names = dict(zip(path["population"], path["species"], strict=True))
    names.update((name, name) for name in path["species"])
    first = path["species"].iloc[0]
    name = first if species is None else names[checks.choice("species", species, names)]
    return path[path["species"] == name].dropna(axis=1, how="all")


def _lines_of(rows: pd.DataFrame, trait: int, until: float | None) -> list[Floats]:
    """Each morph's line of (trait, time), from its parent's last point. Survivors reach `until`."""
    columns = [f"trait_{trait}", "time"]
    lines = {morph: own[columns].to_numpy(float) for morph, own in rows.groupby("morph")}
    parents = dict(zip(rows["morph"], rows.get("parent", rows["morph"] * 0 - 1), strict=True))
    end = rows["time"].max()
    drawn = []
    for morph, points in lines.items():
        before = lines.get(parents[morph], points[:0])
        before = before[before[:, 1] <= points[0, 1]][-1:]
        goes_on = until is not None and points[-1, 1] == end and morph not in parents.values()
        after = np.array([[points[-1, 0], until]]) if goes_on else points[:0]
        if rows.attrs.get("jumps"):  # a morph lives until the next row that it is missing from
            before = np.array([[x, points[0, 1]] for x, _ in before]).reshape(-1, 2)
            later = rows["time"][rows["time"] > points[-1, 1]]
            after = np.array([[points[-1, 0], later.min() if len(later) else end]])
        drawn.append(np.vstack([before, points, after]))
    return drawn


def _split_at_wraps(points: Floats, period: float) -> Floats:
    """Insert a gap wherever the first column passes from one end of its circle to the other."""
    jumps = np.flatnonzero(abs(np.diff(points[:, 0])) > (period or np.inf) / 2)
    return np.insert(points, jumps + 1, np.nan, axis=0)


def _label_and_period(rows: pd.DataFrame, trait: int) -> tuple[str, float]:
    """A trait's label, and the length of its circle."""
    name = rows["species"].iloc[0] if "species" in rows else ""
    known = rows.attrs.get("traits", {}).get(name)
    return known[trait] if known else (f"trait {trait}", 0.0)


def predicted_tree(
    prediction: Assembly | pd.DataFrame,
    *,
    trait: int = 0,
    species: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw each predicted morph's trait through time.

    Args:
        prediction: The result of `assemble`, `substitution_sequence` or `canonical_equation`.
        trait: The number of the trait to draw.
        species: In a community, the species to draw; by default the first.
        ax: The Matplotlib axes to draw on; by default new ones.

    Returns:
        The axes.

    Examples:
        >>> from ad_mesa import Ecology, GaussianCapacity, GaussianKernel, theory, viz
        >>> ecology = Ecology(GaussianKernel(0.5), GaussianCapacity(1000, 1.0))
        >>> ax = viz.predicted_tree(theory.assemble(ecology, 0.5, max_species=2))
        >>> len(ax.lines)  # the ancestor and its two branches
        3
    """
    path: pd.DataFrame = getattr(prediction, "path", prediction)
    rows = _rows_of(path, species)
    style.chosen([trait], len(trait_columns(rows)))
    label, period = _label_and_period(rows, trait)
    end = path["time"].max()
    rests = path.attrs.get("rests") and rows["time"].max() == end
    ax = style.axes(ax)
    for points in _lines_of(rows, trait, (1 + _AFTERWARDS) * end or 1.0 if rests else None):
        ax.plot(*_split_at_wraps(points, period).T, color=style.RED, lw=1.2)
    ax.set_xlabel(style.literal(label))
    ax.set_ylim(0, None)
    style.label_clock(ax.yaxis, "time")
    return ax


def bifurcation_diagram(
    result: Bifurcation, *, trait: int | str = 0, ax: Axes | None = None
) -> Axes:
    """Draw the singular points against the parameter, by kind, with a line at each transition.

    Args:
        result: The result of `theory.bifurcation`.
        trait: A column of its tables, such as "predator_0", or the number of such a trait column.
        ax: The Matplotlib axes to draw on; by default new ones.

    Returns:
        The axes.

    Examples:
        >>> from ad_mesa import Ecology, GaussianCapacity, GaussianKernel, theory, viz
        >>> def ecology_at(width):
        ...     return Ecology(GaussianKernel(width), GaussianCapacity(1000, 1.0))
        >>> result = theory.bifurcation(ecology_at, (0.5, 2), (-1, 1), samples=3)
        >>> ax = viz.bifurcation_diagram(result)
        >>> [text.get_text() for text in ax.get_legend().get_texts()]
        ['branching', 'css', 'transition']
    """
    columns = list(result.transitions.columns[3:])
    column = checks.choice("trait", trait, columns) if isinstance(trait, str) else None
    column = column or columns[style.chosen([int(trait)], len(columns))[0]]
    ax = style.axes(ax)
    key = []
    for kind, points in result.points.groupby("kind"):
        key += ax.plot(points["value"], points[column], ls="", ms=4.5, label=kind, **MARKS[kind])
    for value in result.transitions["value"].unique():
        line = ax.axvline(value, color=style.GREY, lw=0.8, ls="--", zorder=0, label="transition")
    style.add_to_key(ax, key + ([line] if len(result.transitions) else []))
    labels = result.points.attrs.get("labels", {})
    ax.set(xlabel="value", ylabel=f"singular {style.literal(labels.get(column, column))}")
    return ax


def _unwrapped(traits: Floats, circles: Circles) -> Floats:
    """Successive rows of traits, without the jumps where a trait passes the end of its circle."""
    traits = traits.copy()
    for column, circle in zip(traits.T, circles, strict=False):
        if circle:
            column[:] = np.unwrap(column, period=circle[1] - circle[0])
    return traits


def _mean_path(path: pd.DataFrame, circles: Circles) -> pd.DataFrame:
    """The mean traits at each time of a path of one species, over all its morphs."""
    columns = trait_columns(path)
    traits = pd.DataFrame(_unwrapped(path[columns].to_numpy(), circles), path.index, columns)
    weighted = traits.mul(path["N"], axis=0).groupby(path["time"]).sum()
    return weighted.div(path.groupby("time")["N"].sum(), axis=0)


def orbit_until(ecology: AnyEcology, start: Floats, until: float) -> Floats:
    """The canonical orbit of one resident up to a time, as rows of traits."""
    path = theory.canonical_equation(ecology, start[None], until, samples=_ORBIT_SAMPLES)
    return path[trait_columns(path)].to_numpy()


def orbit_as_long_as(
    ecology: AnyEcology, start: TraitsLike, length: float, one: SpeciesSource | None = None
) -> Floats:
    """The canonical orbit of one species' mean, to a given arc length or until it comes to rest.

    Args:
        start: One resident, or several as rows; for a community, a dictionary of such.
    """
    start = start if isinstance(start, Mapping) else np.atleast_2d(start)
    form = natural_form(*residents_of(ecology, start))
    gradient = theory.selection_gradient(ecology, start)
    gradients = gradient.values() if isinstance(gradient, dict) else [gradient]
    until = length / (max(map(np.linalg.norm, gradients)) or 1.0) / 8
    name, circles = (one.species.name, one.species.circles) if one else (None, ())
    previous = 0.0
    while True:
        span = until or 1.0
        path = theory.canonical_equation(ecology, start, span, form=form, samples=_ORBIT_SAMPLES)
        points = _mean_path(_rows_of(path, name), circles).to_numpy()
        arc = arc_lengths(points)
        if arc[-1] >= length or arc[-1] <= 1.001 * previous:
            return points[: np.searchsorted(arc, length) + 1]
        until *= min(4, 1.3 * length / arc[-1])
        previous = arc[-1]


def arc_lengths(points: Floats) -> Floats:
    """The distance along a path to each of its points."""
    return np.append(0, np.linalg.norm(np.diff(points, axis=0), axis=1).cumsum())


def _best_stretch(rows: pd.DataFrame, samples: list[Floats], clocks: Floats, trait: int) -> float:
    """The factor on the predicted times that best matches the simulated mean and spread."""
    values, weights, times = rows[f"trait_{trait}"], rows["N"], rows["time"]
    totals = weights.groupby(times).sum()
    mean = (values * weights).groupby(times).sum() / totals
    spread = np.sqrt(((values**2 * weights).groupby(times).sum() / totals - mean**2).clip(0))
    seen = np.array([(each[:, trait].mean(), each[:, trait].std()) for each in samples])
    knots = mean.index.to_numpy()
    curves = mean.to_numpy(), spread.to_numpy()
    stretches = _STRETCHES * clocks[-1] / (times.max() or 1.0)

    def misfit(stretch: float) -> float:
        expected = [np.interp(clocks, knots * stretch, each) for each in curves]
        return np.square(seen - np.transpose(expected)).sum()

    return min(stretches, key=misfit)


def _at_a_steady_speed(path: pd.DataFrame) -> pd.DataFrame:
    """The path, with the distance that the fastest morph has gone in place of the time."""
    moves = path[trait_columns(path)].groupby(path["morph"]).diff().fillna(0)
    lengths = pd.Series(np.linalg.norm(moves, axis=1), path.index)
    distances = lengths.groupby(path["time"]).max().cumsum()
    return path.assign(time=path["time"].map(distances))


def fitted_tree(
    path: pd.DataFrame,
    species: str | None,
    trait: int,
    samples: list[tuple[float, Floats]],
    keeps_time: bool,
) -> tuple[list[Floats], float]:
    """A path from `assemble`, at the pace that best matches these (clock, traits) of a run.

    Args:
        keeps_time: Whether the run has true time. Under a fast algorithm it has not, and its traits
            move at a steady speed.

    Returns:
        Each predicted morph as rows of (trait, clock), and the factor on the theory's times.
    """
    path = path if keeps_time else _at_a_steady_speed(path)
    if "species" in path and species not in set(path["species"]):
        return [], 1.0
    rows = _rows_of(path, species)
    clocks = np.array([clock for clock, _ in samples], float)
    stretch = _best_stretch(rows, [each for _, each in samples], clocks - clocks[0], trait)
    period = _label_and_period(rows, trait)[1]
    until = max(2 * (clocks[-1] - clocks[0]) / stretch, rows["time"].max())
    lines = _lines_of(rows, trait, until if rows.attrs["rests"] else None)
    fitted = [_split_at_wraps(line, period) * [1, stretch] + [0, clocks[0]] for line in lines]
    return fitted, stretch


def _tree_over(ax: Axes, one: SpeciesSource, rows: pd.DataFrame, trait: int, clock: str) -> None:
    samples = [(getattr(k, clock), k.traits) for k in sources.subsampled(one) if len(k.traits)]
    lines, stretch = fitted_tree(rows, one.species.name, trait, samples, clock == "time")
    runs.trait_density(one, trait=trait, clock=clock, ax=ax)
    for points in lines:
        ax.plot(*points.T, color=style.RED, lw=1.2)
    ax.set_ylim(samples[0][0], samples[-1][0])
    pace = f"its times multiplied by {stretch:.2g}" if clock == "time" else "its pace fitted"
    key = Line2D([], [], color=style.RED, label=f"predicted tree, {pace} to match")
    style.add_to_key(ax, [key])


def over_theory(
    source: RecordSource,
    ecology: AnyEcology | None = None,
    *,
    traits: Sequence[int] | None = None,
    species: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a simulation over what the theory predicts from the same start.

    Two or three mean traits are drawn against each other. One is drawn against time under
    Gillespie. The other algorithms keep no true time, so there the theory's end point is drawn.
    If the founders are several clusters, the equation follows them all, and its mean is drawn.

    Where one trait has branched, in the simulation and in theory, the predicted tree is drawn over
    its density. The theory does not say how long a branching takes, so that tree's times are
    multiplied by one fitted factor, which the legend gives. Its traits are not fitted.

    Args:
        source: A live model, a DataCollector, a run from `ad.load`, or a table of individuals.
        ecology: The `Ecology` or `Community` of the run. It is needed unless the source is live.
        traits: The numbers of the one to three traits to draw; by default the first two.
        species: In a community of several species, the one to draw.
        ax: The Matplotlib axes to draw on; by default new ones.

    Returns:
        The axes.

    Examples:
        >>> import ad_mesa as ad
        >>> capacity = ad.GaussianCapacity(300, 1.0)
        >>> ecology = ad.Ecology(ad.GaussianKernel(2.0), capacity, ad.GaussianMutation(0.01))
        >>> model = ad.EvolutionModel(ecology, [[1.0]] * 180, rng=1)
        >>> for _ in range(5):
        ...     model.step()
        >>> ad.viz.over_theory(model).lines[-1].get_label()
        'population mean'
    """
    live = sources.schedulers_in(source)
    if ecology is None and not live:
        raise ValueError("over_theory needs the ecology: for a saved run, run.model().ecology")
    ecology = ecology or live[0].ecology
    one = sources.one_species(source, species)
    clock = sources.clock_of(source, None)
    names = resolve(ecology).species_names
    firsts = {k.species.name: next(sources.samples(k)) for k in sources.each_species(source)}
    begin = min(each.step for each in firsts.values())
    founders = {name: each.traits for name, each in firsts.items() if each.step == begin}

    def morphs_among(individuals: Mapping[PopulationName, Floats]) -> TraitsLike:
        return residents_among(ecology, [individuals.get(k, np.zeros((0, 0))) for k in names])

    start = morphs_among(founders)
    samples = [each for each in sources.subsampled(one, 1500, 500) if len(each.traits)]
    circles = one.species.circles
    means = _unwrapped(np.array([moments_of(each.traits, circles)[0] for each in samples]), circles)
    picked = style.chosen(traits, means.shape[1])
    ax = style.axes(ax, max(len(picked), 2))
    if len(picked) > 1:
        orbit = orbit_as_long_as(ecology, start, arc_lengths(means)[-1], one)
        ax.plot(*orbit[:, picked].T, lw=1, color=style.RED, label=_CANONICAL_LABEL)
        ax.plot(*means[:, picked].T, color=style.BLUE, lw=1, label="population mean")
        style.label_traits(ax, picked, one.species)
        style.add_to_key(ax, list(ax.lines[-2:]))
        return ax
    (trait,) = picked
    name = one.species.name
    ends = founders.get(name, np.zeros((0, 0))), samples[-1].traits
    counts = [len(residents_of(ecology, morphs_among({name: each}))[0]) for each in ends]
    if counts[1] > counts[0]:
        limit = len(residents_of(ecology, start)[0]) + min(counts[1] - counts[0], _MAX_BRANCHES)
        rows = _rows_of(theory.assemble(ecology, start, max_species=limit).path, name)
        if (rows["parent"] >= 0).any():
            _tree_over(ax, one, rows, trait, clock)
            return ax
    clocks = [getattr(each, clock) for each in samples]
    if clock == "time":
        span = clocks[-1] - clocks[0]
        path = theory.canonical_equation(ecology, start, span, form="dieckmann-law")
        predicted = _mean_path(_rows_of(path, name), circles)[f"trait_{trait}"]
        ax.plot(predicted.index + clocks[0], predicted, color=style.RED, label=_CANONICAL_LABEL)
    else:
        end = orbit_as_long_as(ecology, start, 3 * arc_lengths(means)[-1], one)[-1, trait]
        ax.axhline(end, ls="--", color=style.RED, label="where the canonical equation leads")
    ax.plot(clocks, means[:, trait], color=style.BLUE, label="population mean")
    ax.set_ylabel(style.trait_label(trait, one.species))
    style.label_clock(ax.xaxis, clock)
    style.add_to_key(ax, list(ax.lines[-2:]))
    return ax
