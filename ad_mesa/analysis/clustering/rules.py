"""The arguments that say what counts as a branch."""

from dataclasses import dataclass
from typing import Any

from ad_mesa.support import checks


@dataclass(frozen=True)
class BranchRule:
    """`branch_tree` explains each field. A `gap` chooses the gap rule over that of density."""

    gap: Any = None
    min_share: float | None = None
    samples: int = 5
    generations: float = 3.0
    disruptive: bool = True

    def __post_init__(self) -> None:
        if self.min_share is not None:
            checks.number("min_share", self.min_share, low=0, high=1, strict=True)
        checks.count("samples", self.samples, low=1)
        checks.number("generations", self.generations, low=0)
