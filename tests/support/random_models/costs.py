"""List the generated models whose events cost the most, with what each one warns of.

python -m tests.support.random_models.costs FIRST_SEED STOP_SEED

Each model is left to choose its method under Gillespie's algorithm. Its cost is a multiple of that
of the paper's model, which is timed in the same process. A move counts as an event.
"""

import sys
import warnings

import ad_mesa as ad
from ad_mesa.engine.diagnostics import slowness
from ad_mesa.support.compiling import cpu_seconds
from tests.support.random_models.building import model_of
from tests.support.random_models.drawing import draw

SECONDS = 0.15
SHOWN = 25


def cost_of(scheduler, limit, move_rate=0.0):
    """CPU seconds for each event, in the second of two stretches."""
    for _ in range(2):
        began, events, moves, count = cpu_seconds(), 0, 0.0, 20
        while cpu_seconds() - began < SECONDS and scheduler.time < limit:
            start = scheduler.time
            events += scheduler.run(count, until=limit)
            moves += move_rate * scheduler.size * (scheduler.time - start)
            count = min(2 * count, 50_000)
    return (cpu_seconds() - began) / (events + moves) if events > 100 else 0.0


def report_on(seed, plain):
    recipe = draw(seed)
    recipe.options = {}
    move_rate = max(each.move_rate for each in recipe.populations.values())
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always", ad.SpeedWarning)
        scheduler = model_of(recipe).scheduler
        cost = cost_of(scheduler, 1e5 * recipe.unit, move_rate) / plain
    last = str(said[-1].message)[:230] if said else "no warning"
    return cost, f"seed {seed}, N = {scheduler.size}, {scheduler.method}: {last}"


if __name__ == "__main__":
    slowness.WASTED = SECONDS / 5
    paper = ad.models.Branching(algorithm="gillespie", rng=1).scheduler
    paper.run(until=300)
    plain_cost = cost_of(paper, 1e9)
    reports = [report_on(seed, plain_cost) for seed in range(*map(int, sys.argv[1:3]))]
    print(f"{sum(cost > 30 for cost, _ in reports)} of {len(reports)} cost over 30 times as much.")
    for cost, words in sorted(reports, reverse=True)[:SHOWN]:
        print(f"{cost:8.1f}  {words}")
