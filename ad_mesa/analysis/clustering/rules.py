"""The criteria for counting a cluster as a branch."""

from dataclasses import dataclass

from numpy.typing import ArrayLike

from ad_mesa.support import checks


@dataclass(frozen=True)
class BranchRule:
    """The criteria that `branch_tree` takes and explains. A `gap` selects the gap rule."""

    gap: ArrayLike | None = None
    min_share: float | None = None
    samples: int = 5
    generations: float = 3.0
    disruptive: bool = True

    def __post_init__(self) -> None:
        if self.min_share is not None:
            checks.number("min_share", self.min_share, low=0, high=1, strict=True)
        checks.count("samples", self.samples, low=1)
        checks.number("generations", self.generations, low=0)
