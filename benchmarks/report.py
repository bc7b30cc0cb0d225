"""A Markdown table of measurements beside their targets."""

import math

import numpy as np
from numpy.typing import ArrayLike

from ad_mesa.support.portability import print_in_any_encoding


class Report:
    """Prints each row as it comes. `finish` exits with status 1 if a target was missed."""

    def __init__(self) -> None:
        print_in_any_encoding()
        self._missed = False
        print("| What | Measured | Target | Note |\n|---|---|---|---|")

    def add(
        self,
        what: str,
        values: ArrayLike,
        least: float | None = None,
        most: float | None = None,
        note: str = "",
    ) -> None:
        value = float(np.median(np.asarray(values)))
        missed = not (least or -math.inf) <= value <= (most or math.inf)
        target = f"≥ {least:g}" if least else f"≤ {most:g}" if most else ""
        print(f"| {what} | {value:.3g} | {target}{' **missed**' * missed} | {note} |", flush=True)
        self._missed |= missed

    def finish(self) -> None:
        raise SystemExit(int(self._missed))
