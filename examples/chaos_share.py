"""The share of random systems that are chaotic, against the number of traits.

python examples/chaos_share.py [PICTURE] takes a few minutes on one core.
"""

import sys

import numpy as np
import pandas as pd
from scipy import stats

import ad_mesa as ad
from ad_mesa.models import RandomChaos


def is_chaotic(d: int, system: int) -> bool:
    """Whether neighbouring paths part, over an orbit of some hundreds of turns.

    A transient that outlasts the orbit counts as chaos.
    """
    model = RandomChaos(d=d, system=system)
    until = 600 * np.sqrt(d)
    start = model.scheduler.traits[0]
    exponent, error = ad.theory.lyapunov_exponent(model.ecology, start, until, transient=until / 2)
    # On a cycle, a finite orbit gives an estimate of order 1/until, and not 0.
    return exponent > max(2 * error, 5 / until)


def shares(
    dimensions: tuple[int, ...] = (3, 5, 10, 15, 20, 30, 40, 50), systems: int = 30
) -> pd.DataFrame:
    """For each d, the number that are chaotic and Wilson's 95% interval for their share."""
    rows = []
    for d in dimensions:
        chaotic = sum(is_chaotic(d, system) for system in range(systems))
        low, high = stats.binomtest(chaotic, systems).proportion_ci(method="wilson")
        rows.append((d, chaotic, systems, chaotic / systems, low, high))
    return pd.DataFrame(rows, columns=["d", "chaotic", "systems", "share", "low", "high"])


def draw(table: pd.DataFrame, path: str) -> None:
    """Plot the shares with their intervals."""
    bars = np.maximum([table["share"] - table["low"], table["high"] - table["share"]], 0)
    ax = table.plot(
        "d", "share", yerr=bars, marker="o", capsize=3, legend=False, figsize=(5.5, 3.6)
    )
    ax.set(
        xlabel="number of traits",
        ylabel="share of systems that are chaotic",
        ylim=(-0.03, 1.03),
        xlim=(0, 52),
    )
    ax.figure.savefig(path, dpi=120, bbox_inches="tight")


if __name__ == "__main__":
    result = shares()
    print(result.round(2).to_string(index=False))
    draw(result, sys.argv[1] if len(sys.argv) > 1 else "chaos-share.png")
