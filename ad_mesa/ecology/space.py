"""A continuous habitat, in which individuals disperse, move and interact locally."""

import math

import numpy as np
from numpy.typing import ArrayLike

from ad_mesa.ecology.parts import Part
from ad_mesa.support import checks
from ad_mesa.support.types import Floats

CUT = 4.0  # Individuals that are more than this many standard deviations apart do not interact.


class Space(Part):
    """A continuous habitat: a line or a rectangle that runs from 0 to `size` along each axis.

    Args:
        size: One length for a line, or two for a rectangle.
        edge: "wrap" joins opposite edges, and "reflect" mirrors a step at them. Give one word for
            all axes, or one for each.
        interaction: The range of interactions. Every kernel is multiplied by a Gaussian of distance
            with this standard deviation, which is cut off at four standard deviations and scaled to
            unit integral. A capacity is then a density. With None, kernels reach everyone alike.
        dispersal: The standard deviation, along each axis, of a newborn's step from its parent.
        move_rate: The rate at which each individual takes steps during its life.
        move: The standard deviation, along each axis, of such a step.

    Examples:
        >>> import ad_mesa as ad
        >>> line = ad.Space(10, interaction=0.5, dispersal=0.1)
        >>> ecology = ad.Ecology(ad.GaussianKernel(1), capacity=20, space=line)
        >>> model = ad.EvolutionModel(ecology, [0.0] * 3, positions=[1.0, 1.0, 6.0], rng=0)
        >>> model.scheduler.death_rates.round(2).tolist()  # the third has no neighbour
        [0.04, 0.04, 0.0]
    """

    size: tuple[float, ...]
    edge: tuple[str, ...]
    interaction: float | None
    dispersal: float
    move_rate: float
    move: float

    def __init__(
        self,
        size: ArrayLike = (1.0, 1.0),
        edge: str | tuple[str, ...] | list[str] = "wrap",
        *,
        interaction: float | None = None,
        dispersal: float = 0.0,
        move_rate: float = 0.0,
        move: float = 0.0,
    ):
        lengths = np.atleast_1d(checks.array("size", size, ndim=(0, 1))).tolist()
        if len(lengths) not in (1, 2):
            raise ValueError(f"A Space has one or two dimensions, but its size is {size!r}")
        edges = [edge] * len(lengths) if isinstance(edge, str) else list(edge)
        if len(edges) != len(lengths):
            raise ValueError(f"edge must be one word, or one for each of {len(lengths)}: {edge!r}")
        reach = None if interaction is None else checks.positive("interaction", interaction)
        self._set(
            size=tuple(checks.positive("size", each) for each in lengths),
            edge=tuple(checks.choice("edge", each, ("wrap", "reflect")) for each in edges),
            interaction=reach,
            dispersal=checks.number("dispersal", dispersal, low=0),
            move_rate=checks.number("move_rate", move_rate, low=0),
            move=checks.number("move", move, low=0),
        )
        if self.move and not self.move_rate:
            raise ValueError("move is the size of a step. Give move_rate too, or nobody takes one")
        shortest = min(filter(None, self.periods), default=math.inf)
        if CUT * (self.interaction or 0) > shortest:
            raise ValueError(
                f"interaction={interaction} is too wide for a torus of size {shortest:g}: it "
                f"reaches {CUT:g} times as far, and so all the way round. Use at most "
                f"{shortest / CUT:g}, or interaction=None for a well-mixed population"
            )

    @property
    def periods(self) -> tuple[float, ...]:
        """For each axis, its length if it wraps, and otherwise 0."""
        return tuple(k * (edge == "wrap") for k, edge in zip(self.size, self.edge, strict=True))

    @property
    def peak(self) -> float:
        """The factor by which `interaction` multiplies a kernel at distance zero."""
        sd = self.interaction or math.inf
        if len(self.size) == 1:
            return 1 / (sd * math.sqrt(math.tau) * math.erf(CUT / math.sqrt(2)))
        return 1 / (math.tau * sd**2 * -math.expm1(-(CUT**2) / 2))

    def checked_positions(self, name: str, given: ArrayLike, count: int) -> Floats:
        """Check that positions lie within the space, and return them with shape (count, axes).

        Args:
            name: What error messages call the positions.
            given: A position for each individual, or one position for all.
            count: The number of individuals.
        """
        axes = len(self.size)
        table = checks.array(name, given, ndim=(0, 1, 2))
        if table.shape not in ((count, axes), (axes,), *[(), (count,)] * (axes == 1)):
            raise ValueError(
                f"{name} has shape {table.shape}, but needs {axes} number(s) for each of {count} "
                "individual(s), or for all at once"
            )
        table = np.broadcast_to(table.reshape(-1, axes), (count, axes))
        if (outside := ((table < 0) | (table > self.size)).any(axis=1)).any():
            raise ValueError(
                f"The position {table[outside][0].tolist()} lies outside the space, which runs "
                f"from 0 to {' by '.join(f'{each:g}' for each in self.size)}"
            )
        return np.where(table == self.periods, 0.0, table)
