"""Contestants take turns within each round, so that a busy machine slows them alike."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

from ad_mesa.support.types import Floats

ROUNDS = 11
SECONDS = 0.08
Run = Callable[[int], Any]


def costs(contestants: dict[str, Run], least: int = 200) -> dict[str, Floats]:
    """Seconds per event of each contestant, in each round."""

    def timed(run: Run, events: int) -> float:
        began = time.perf_counter()
        run(events)
        return (time.perf_counter() - began) / events

    sizes = {}
    for name, run in contestants.items():
        run(least)  # compiles, and builds the cache
        sizes[name] = max(1, round(SECONDS / timed(run, 4 * least) / least)) * least
    rounds = [[timed(run, sizes[name]) for name, run in contestants.items()] for _ in range(ROUNDS)]
    return dict(zip(contestants, np.transpose(rounds), strict=True))


def rate(seconds: Floats) -> str:
    return f"{float(f'{1 / np.median(seconds):.2g}'):,.0f} events/s"
