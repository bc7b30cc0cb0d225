"""Is max-death the quicker way to a branching, in seconds as well as in events?"""

import warnings
from functools import partial

import numpy as np

import ad_mesa as ad
from ad_mesa.models import Branching
from ad_mesa.viz import paper
from validation.findings import Finding, in_parallel

_SEEDS = range(1, 13)
_STEPS_AT_A_TIME = 100


def _events_to_branch(k0: int, algorithm: str, seed: int) -> int:
    per_step = k0 if algorithm == "max-death" else 4 * k0
    model = Branching(k0=k0, algorithm=algorithm, events_per_step=per_step, rng=seed)
    while True:
        with warnings.catch_warnings(action="ignore"):  # of branches that are not yet confirmed
            model.run(events=_STEPS_AT_A_TIME * per_step)
            first = ad.analysis.branch_tree(model).first_branching
        if first is not None and not first["marginal"]:
            return int(first["events"])


def _at(k0: int) -> Finding:
    events = {}
    seconds = {}
    for algorithm in ("max-death", "gillespie"):
        events[algorithm] = in_parallel(partial(_events_to_branch, k0, algorithm), _SEEDS)
        pairs = zip(_SEEDS, events[algorithm], strict=True)
        seconds[algorithm] = [
            paper.seconds_for(count, k0=k0, algorithm=algorithm, rng=seed) for seed, count in pairs
        ]

    def in_words(algorithm: str) -> str:
        low, middle, high = 1e3 * np.quantile(seconds[algorithm], [0, 0.5, 1])
        return (
            f"{np.median(events[algorithm]):,.0f} events in {middle:,.1f} ms ({low:,.1f} to "
            f"{high:,.1f})"
        )

    return Finding(
        f"Max-death is the quicker way to a branching, at K0 = {k0:,}.",
        f"Medians of {len(_SEEDS)} seeds, in the engine: {in_words('max-death')}. Gillespie by "
        f"thinning, which the paper does not use: {in_words('gillespie')}.",
        bool(np.median(seconds["max-death"]) < np.median(seconds["gillespie"])),
    )


def to_a_branching() -> list[Finding]:
    return [_at(k0) for k0 in (200, 2000, 20_000)]
