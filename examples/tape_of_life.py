"""Replay the tape of life: how fast replicates from the same founders part, cycle against Lorenz.

python examples/tape_of_life.py writes to results/tape-of-life, and goes on where it left off.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import ad_mesa as ad

TRAITS = ["mean_0", "mean_1", "mean_2"]


def distances(model: str, out: Path, pairs: int, events: int | None) -> pd.DataFrame:
    """The distance within each independent pair of runs, in units of the attractor's radius."""
    ad.sweep(model, replicates=2 * pairs, events=events, trajectories=True, out=out / model)
    rows = pd.read_parquet(out / model / "trajectories.parquet").query("replicate < 2 * @pairs")
    paths = rows[TRAITS].to_numpy().reshape(pairs, 2, -1, len(TRAITS))
    radius = np.sqrt(rows[TRAITS].var().sum())
    apart = np.linalg.norm(paths[:, 0] - paths[:, 1], axis=-1) / radius
    travelled = np.linalg.norm(np.diff(paths, axis=2), axis=-1).mean(axis=(0, 1)).cumsum() / radius
    # Max-death keeps no true time, so the models are compared by how far they have travelled.
    return pd.DataFrame(apart.T[1:], index=travelled)


def study(out: Path, pairs: int = 10, events: int | None = None) -> dict[str, float]:
    """Run both sweeps and draw them. Returns the median distance over the last fifth."""
    figure, ax = plt.subplots(figsize=(6.5, 4), layout="constrained")
    late = {}
    for model in ("limit-cycle", "lorenz"):
        table = distances(model, out, pairs, events)
        low, median, high = table.quantile([0.25, 0.5, 0.75], axis=1).to_numpy()
        ax.semilogy(table.index, median, label=model)
        ax.fill_between(table.index, low, high, alpha=0.25)
        late[model] = float(np.median(median[-len(median) // 5 :]))
    ax.set(
        xlabel="distance travelled, in radii of the attractor",
        ylabel="distance between two runs, in radii",
        title=f"Median and quartiles of {pairs} independent pairs",
    )
    ax.legend()
    figure.savefig(out / "tape-of-life.png", dpi=110)
    return late


if __name__ == "__main__":
    for name, distance in study(Path("results/tape-of-life")).items():
        print(f"{name}: runs end {distance:.2f} radii apart")
