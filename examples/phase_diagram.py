"""Where Gillespie runs branch, over competition width and capacity, against the theory's line.

python examples/phase_diagram.py writes to results/phase-diagram, and goes on where it left off.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import optimize

import ad_mesa as ad
from ad_mesa.models import Branching

# Every offspring mutates, so in the largest populations no empty gap ever parts the branches.
WIDTHS = np.arange(5, 14) / 5
CAPACITIES = [25, 100, 400, 1600, 6400]
# The default rule asks whether selection is disruptive, which would build the theory's answer
# into the result. This one goes by shape alone, and asks a split to outlast most drift.
BY_SHAPE = {"disruptive": False, "generations": 400}


def theory_line() -> float:
    """The width at which selection at the singular point stops being disruptive."""
    return optimize.brentq(lambda s: ad.theory.hessian(Branching(s).ecology, 0.0).item(), 1, 3)


def study(out: Path, replicates: int = 12, until: float = 1500) -> pd.DataFrame:
    """Run the sweep and draw it."""
    results = ad.sweep(
        Branching,
        {"sigma_alpha": WIDTHS, "k0": CAPACITIES},
        parameters={
            "algorithm": "gillespie",
            "start": 0.0,
            "time_per_step": 10.0,
        },
        replicates=replicates,
        until=until,
        rule=BY_SHAPE,
        out=out,
    )
    share = results.pivot_table("branched", "k0", "sigma_alpha").astype(float)
    figure, (grid, lines) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
    mesh = grid.pcolormesh(share.columns, range(len(share)), share, cmap="Blues", vmin=0, vmax=1)
    figure.colorbar(mesh, label=f"share that branched by time {until:g}")
    grid.set(xlabel="sigma_alpha", ylabel="k0", yticks=range(len(share)), yticklabels=CAPACITIES)
    ad.viz.sweep_summary(results.query("k0 in (100, 1600)"), "sigma_alpha", ax=lines)
    for ax in (grid, lines):
        ax.axvline(theory_line(), color="#D55E00")
        ax.set_title("The theory branches left of the line")
    figure.savefig(out / "phase-diagram.png", dpi=110)
    return share


if __name__ == "__main__":
    print(study(Path("results/phase-diagram")).round(2).to_string())
