"""Each claim of the paper, and each check of our own, as a measurement with a verdict."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from scipy.spatial import KDTree

import ad_mesa as ad
from ad_mesa import theory
from ad_mesa.models import Branching, Kisdi, LimitCycle, Lorenz, TwoKernel
from ad_mesa.support.types import Floats
from ad_mesa.viz import paper
from validation import branches as known
from validation import communities, pace, quickness
from validation.findings import Finding, Z, in_parallel, listed, plus_minus


def ran(cls: Any, seed: int, events: int | None = None, **settings: Any) -> Any:
    model = cls(rng=seed, **settings)
    model.run(events=events or cls.default_events)
    return model


def living_branches(model: Any) -> int:
    return int((ad.analysis.branch_tree(model).branches["fate"] == "alive").sum())


def first_branchings() -> list[Finding]:
    table = paper.figure_1(range(1, 41), lambda *_: None).table
    events = table.groupby("algorithm")["events"].median()
    slow = table.query("algorithm == 'gillespie'")["events"]
    counts = [
        ran(Branching, seed, 20_000).datacollector.model_vars["clusters"][-1] for seed in range(20)
    ]
    return [
        Finding(
            "Max-death branches in far fewer events than Gillespie (Figure 1).",
            f"Median events to the first branching, 40 seeds: {events['max-death']:,.0f} against "
            f"{events['gillespie']:,.0f}.",
            events["gillespie"] > 2 * events["max-death"],
        ),
        Finding(
            "Gillespie takes about 80,000 events to branch.",
            f"The 40 runs took from {slow.min():,} to {slow.max():,}. The paper shows one run, "
            "and gives no rule for dating a branching.",
            slow.quantile(0.05) <= 80_000 <= slow.quantile(0.95),
        ),
        Finding(
            "Max-death branches several times within 20,000 events.",
            f"{min(counts)} to {max(counts)} clusters by then, in 20 seeds.",
            min(counts) >= 3,
        ),
    ]


def threshold() -> list[Finding]:
    def branched(algorithm: str, sigma: float) -> int:
        runs = (
            ran(
                Branching,
                seed,
                100_000,
                sigma_alpha=sigma,
                algorithm=algorithm,
                events_per_step=1000,
            )
            for seed in range(10)
        )
        return sum(
            ad.analysis.branch_tree(m, disruptive=False).first_branching is not None for m in runs
        )

    counts = [branched(name, sigma) for name in ("max-death", "paired") for sigma in (1.95, 2.05)]
    return [
        Finding(
            "The fast algorithms branch under the same condition, σ_α < σ_K = 2.",
            "Of 10 seeds, judged by shape alone, max-death branches in {} at σ_α = 1.95 "
            "and {} at 2.05; paired in {} and {}.".format(*counts),
            counts == [10, 0, 10, 0],
        )
    ]


def branches() -> list[Finding]:
    findings = []
    for sigma, k0 in ((1.8, 200), (1.95, 200), (1.95, 1000)):
        pair = np.sqrt(sigma**2 / 2 * np.log(8 / sigma**2 - 1))
        ends = []
        for seed in range(10):
            x = ran(
                Branching, seed, 1000 * k0, sigma_alpha=sigma, k0=k0, events_per_step=100 * k0
            ).scheduler.traits
            ends.append(sorted([-x[x < 0].mean(), x[x > 0].mean()]))
        near, far = np.transpose(ends)
        findings.append(
            Finding(
                f"Max-death settles on the theory's pair, ±{pair:.3f}, to within half a mutation "
                f"width (σ_α = {sigma}, K0 = {k0:,}).",
                f"The branches end {plus_minus(near)} and {plus_minus(far)} from 0, in 10 seeds.",
                max(abs(near.mean() - pair), abs(far.mean() - pair)) < 0.05,
            )
        )
    counts = {
        name: [
            living_branches(ran(Branching, seed, 200_000, sigma_alpha=1.5, algorithm=name))
            for seed in range(12)
        ]
        for name in ("max-death", "paired")
    }
    spans = "; ".join(f"{name} {min(each)} to {max(each)}" for name, each in counts.items())
    same = stats.mannwhitneyu(*counts.values()).pvalue > 0.01
    return [
        *findings,
        Finding(
            "Paired gives the same branches as max-death.",
            f"Branches at σ_α = 1.5 after 200,000 events, 12 seeds: {spans}.",
            same,
        ),
    ]


def exponent() -> list[Finding]:
    def moved(**settings: Any) -> Floats:
        runs = (
            ran(Branching, seed, 5000, sigma_alpha=3, events_per_step=5000, **settings)
            for seed in range(200)
        )
        return np.array([1 - model.scheduler.traits.mean() for model in runs])

    powers = [1, 4, 16, 64, 256, 4096]
    steps = [moved(algorithm="gillespie", exponent=m) for m in powers]
    limit = moved()
    means = [each.mean() for each in steps]
    slopes = [theory.selection_gradient(Branching(exponent=m).ecology, 1.0) for m in (1, 16)]
    weak = moved(sigma_k=4)
    return [
        Finding(
            "The exponent m multiplies the selection gradient by m.",
            f"Gradients at x = 1 for m = 1 and 16: {listed(slopes, '.4f')}. (The paper's "
            "simplified formula has a sign wrong.)",
            bool(np.isclose(slopes[1], 16 * slopes[0])),
        ),
        Finding(
            "Max-death is Gillespie in the limit of large m.",
            f"Movement in 5,000 events for m = {listed(powers, 'd')}: {listed(means)}. At the "
            f"last, {plus_minus(steps[-1])}; max-death {plus_minus(limit)} (200 seeds).",
            abs(stats.ttest_ind(steps[-1], limit).statistic) < Z,
        ),
        Finding(
            "Evolution runs m times as fast.",
            f"Against m = 1, the same runs are {listed(np.divide(means, means[0])[1:], '.1f')} "
            "times as fast: the speed saturates.",
            means[4] > 128 * means[0],
        ),
        Finding(
            "Max-death follows the canonical equation, so its speed is in proportion to the "
            "gradient.",
            "With a gradient a quarter the size (σ_K = 4), it moves "
            f"{weak.mean() / limit.mean():.2f} times as far.",
            abs(weak.mean() / limit.mean() - 0.25) < 0.1,
        ),
    ]


def _kisdis_size(v: float, seed: int) -> float:
    model = ran(Kisdi, seed, 400_000, v=v, k0=500, mutation_width=0.01, algorithm="max-death")
    return model.scheduler.traits.mean()


def varying_birth() -> list[Finding]:
    def ends(rank: str) -> list[float]:
        with warnings.catch_warnings(action="ignore", category=ad.AlgorithmWarning):
            return [
                ran(TwoKernel, 0, start=x, rank=rank).scheduler.traits.mean()
                for x in (-0.5, 0.5, 1.5)
            ]

    rate = ends("rate")
    growth = ends("growth")
    sizes = [in_parallel(partial(_kisdis_size, v), range(20)) for v in (0.6, 0.9)]
    return [
        Finding(
            "Pairing the largest birth rate with the largest death rate finds the singular point "
            "of a two-kernel model.",
            f"That point is 1. From −0.5, 0.5 and 1.5, runs end at {listed(rate)}.",
            bool(np.allclose(rate, 1, atol=0.01)),
        ),
        Finding(
            '(Ours) `rank="growth"` finds it, and Kisdi\'s.',
            f"The same runs end at {listed(growth, '.3f')}. In Kisdi's model, 20 seeds end at "
            f"{' and '.join(map(plus_minus, sizes))}, for 0.6 and 0.525.",
            bool(np.allclose([*growth, *np.mean(sizes, axis=1)], [1, 1, 1, 0.6, 0.525], atol=0.01)),
        ),
    ]


def reversal() -> list[Finding]:
    ecology = LimitCycle().ecology
    start = np.array([0.3, 0, 0.1])
    there = theory.canonical_equation(ecology, start, 1).iloc[-1, 3:]
    back = theory.canonical_equation(theory.time_reversed(ecology), there, 1).iloc[-1, 3:]
    error = np.linalg.norm(back - start)
    return [
        Finding(
            "Exchanging birth and death reverses the canonical equation.",
            f"A path followed out and back misses its start by {error:.0e}.",
            bool(error < 1e-6),
        )
    ]


def orbits() -> list[Finding]:
    cycle = theory.canonical_equation(LimitCycle().ecology, [0.3, 0, 0], 30, samples=9001)
    tree = KDTree(cycle.query("time > 20").filter(like="trait"))
    paths = [paper.mean_path(ran(LimitCycle, seed, record_individuals=False)) for seed in range(8)]
    off = np.concatenate([tree.query(path[len(path) // 3 :])[0] for path in paths])
    wings = np.array(
        [paper.mean_path(ran(Lorenz, seed, record_individuals=False)) for seed in range(8)]
    )
    both = int(((wings[:, :, 0].min(axis=1) < -0.42) & (wings[:, :, 0].max(axis=1) > 0.42)).sum())
    apart = np.linalg.norm(wings[::2] - wings[1::2], axis=-1)
    coarse = [
        paper.mean_path(ran(Lorenz, seed, 3_000_000, mutation_width=0.01, record_individuals=False))
        for seed in range(4)
    ]
    rested = sum(np.ptp(path[-50:], axis=0).max() < 0.05 for path in coarse)
    rate, error = theory.lyapunov_exponent(Lorenz().ecology, [-0.5, -0.75, 1.05], 1000)
    return [
        Finding(
            "Runs follow a limit cycle (Figure 2a).",
            f"Over 8 seeds the mean lies a median {np.median(off):.3f}, and at most "
            f"{off.max():.3f}, from a cycle 2.3 across.",
            off.max() < 0.15,
        ),
        Finding(
            "On the Lorenz attractor, runs from the same founders part (Figure 2b).",
            f"{both} of 8 runs visit both wings. Four pairs stay within "
            f"{apart[:, :100].max():.2f} for the first 10⁶ events, and later lie "
            f"{listed(apart.max(axis=1), '.1f')} apart. The Lyapunov exponent is {rate:.3f} ± "
            f"{error:.3f} (published: 0.906).",
            both == 8 and apart.max(axis=1).min() > 1.2,
        ),
        Finding(
            "Runs follow a chaotic orbit whatever the size of mutations.",
            f"With a mutation width of 0.01, and not 0.001, {rested} of 4 runs come to rest at a "
            "fixed point that the theory says is unstable.",
            rested == 0,
        ),
    ]


def _exact_path(cls: Any, k0: int, width: float, until: float, seed: int) -> Floats:
    """The mean traits of a Gillespie run of a gallery model, at 400 evenly spaced times."""
    start = cls().scheduler.traits[0]
    founders = np.tile(start, (k0, 1))
    model = cls(k0=k0, mutation_width=width, algorithm="gillespie", initial=founders, rng=seed)
    means = []
    for time in np.linspace(0, until, 401)[1:]:
        model.scheduler.run(until=time)
        means.append(model.scheduler.traits.mean(axis=0))
    return np.array(means)


def exact_orbits() -> list[Finding]:
    cycle = theory.canonical_equation(LimitCycle().ecology, [0.3, 0, 0], 30, samples=9001)
    tree = KDTree(cycle.query("time > 20").filter(like="trait"))
    paths = [_exact_path(LimitCycle, 5000, 0.005, 30_000, seed)[140:] for seed in range(3)]
    off = np.concatenate([tree.query(path)[0] for path in paths])
    turns = [np.ptp(np.unwrap(np.arctan2(path[:, 1], path[:, 0]))) / (2 * np.pi) for path in paths]
    orbit = theory.canonical_equation(Lorenz().ecology, [-0.5, -0.75, 1.05], 300, samples=60_001)
    attractor = KDTree(orbit.filter(like="trait"))
    chaotic = np.array([_exact_path(Lorenz, 2000, 0.003, 120_000, seed) for seed in range(4)])
    away = attractor.query(chaotic)[0]
    both = int(
        ((chaotic[:, :, 0].min(axis=1) < -0.42) & (chaotic[:, :, 0].max(axis=1) > 0.42)).sum()
    )
    heights = np.ptp(chaotic[:, -100:, 2], axis=1)
    return [
        Finding(
            "(Ours) A large Gillespie population follows the limit cycle too.",
            f"With K0 = 5,000 and a mutation width of 0.005, 3 runs go {listed(turns, '.1f')} "
            f"times round. The mean lies a median {np.median(off):.3f}, and at most "
            f"{off.max():.3f}, from a cycle 2.3 across.",
            off.max() < 0.15 and min(turns) > 1,
        ),
        Finding(
            "(Ours) A large Gillespie population follows the Lorenz attractor too.",
            f"With K0 = 2,000 and a mutation width of 0.003, to time 120,000, the mean lies a "
            f"median {np.median(away):.3f}, and at most {away.max():.3f}, from an attractor 1.8 "
            f"across. {both} of 4 runs visit both wings. In their last quarter they span "
            f"{listed(heights)} in trait 2; a small span is rest near a point that the theory says "
            "is unstable.",
            away.max() < 0.15 and both == 4 and heights.min() > 0.4,
        ),
    ]


def peer() -> list[Finding]:
    """IBMPopSim 1.1.0 on workload W: means and standard deviations of 200 replicates."""
    means = np.array([[212.1, 0.836, 0.1095], [450.1, 0.237, 1.773]])
    errors = np.array([[18.4, 0.096, 0.048], [31.7, 0.144, 0.253]]) / np.sqrt(200)
    rows = np.zeros((1000, 2, 3))
    for seed, row in enumerate(rows):
        scheduler = Branching(mutation_width=0.2, algorithm="gillespie", rng=seed).scheduler
        for index, time in enumerate((20.0, 100.0)):
            scheduler.run(until=time)
            row[index] = scheduler.size, scheduler.traits.mean(), scheduler.traits.var()
    z = abs(rows.mean(axis=0) - means) / np.hypot(stats.sem(rows), errors)
    ours = rows.mean(axis=0)[1]
    return [
        Finding(
            "(Ours) Gillespie agrees with IBMPopSim 1.1.0 on workload W.",
            f"N, trait mean and variance at time 100, over 1,000 runs: {listed(ours, '.4g')}, "
            f"against {listed(means[1], '.4g')}. With time 20, the largest of six differences is "
            f"{z.max():.1f} standard errors.",
            z.max() < Z,
        )
    ]


def drift() -> list[Finding]:
    counts = np.zeros(2, int)
    for seed in range(20):
        model = ran(
            Branching, seed, 400_000, sigma_alpha=2.2, algorithm="gillespie", events_per_step=2000
        )
        counts += [
            not ad.analysis.branch_tree(model, disruptive=flag).events.empty
            for flag in (False, True)
        ]
    return [
        Finding(
            "Under Gillespie, a cloud that splits has branched.",
            f"At σ_α = 2.2, where selection is stabilising, drift splits the cloud in {counts[0]} "
            "of 20 runs of 400,000 events. The default rule, which also asks for disruptive "
            f"selection, reports {counts[1]}.",
            counts[0] == 0,
        )
    ]


def counts_of_branches() -> list[Finding]:
    runs = known.study()
    right = runs["branches"] == runs["expected"]
    branching = runs["expected"] > 1
    controls = runs[~branching]
    unflagged = (~right & runs["doubts"].isna()).sum()
    return [
        Finding(
            "(Ours) Branches are counted right, from K0 = 200 to 20,000, with rare or constant "
            "mutation, in one to three traits.",
            f"In {right[branching].sum()} of {branching.sum()} runs of ecologies that end in two, "
            f"four or eight branches (`validation/branches.py`). Wrong with no doubt raised: "
            f"{unflagged}.",
            right[branching].mean() >= 0.95,
        ),
        Finding(
            "(Ours) No stable control branches, over the same range.",
            f"{controls['branched'].sum()} of {len(controls)} runs did.",
            not controls["branched"].any() and (controls["branches"] == 1).all(),
        ),
    ]


def dates_of_branching() -> list[Finding]:
    def date(k0: int, seed: int) -> float:
        ecology = ad.Ecology(
            ad.GaussianKernel(1.0), ad.QuarticCapacity(k0), ad.UniformMutation(0.1)
        )
        model = ad.EvolutionModel(ecology, np.zeros(k0), time_per_step=2, rng=seed)
        model.run(until=300)
        first = ad.analysis.branch_tree(model).first_branching
        return np.nan if first is None else first["time"]

    capacities = [500, 2000, 20_000]
    dates = [[date(k0, seed) for seed in range(12)] for k0 in capacities]
    return [
        Finding(
            "(Ours) A split is dated no later in a larger population.",
            f"For the pair at ±0.722, with K0 = {listed(capacities, ',')}, the mean date over 12 "
            f"seeds is {'; '.join(plus_minus(each, 0) for each in dates)}.",
            stats.ttest_ind(dates[-1], dates[0]).statistic < Z,
        )
    ]


def chaos(table: pd.DataFrame) -> list[Finding]:
    shares = "; ".join(f"{row.chaotic} at d = {row.d}" for row in table.itertuples())
    return [
        Finding(
            "Random systems are almost surely chaotic by d = 50.",
            f"Of {table['systems'].iloc[0]} systems each: {shares}.",
            table["high"].iloc[-1] >= 0.95,
        )
    ]


MEASUREMENTS: list[Callable[[], list[Finding]]] = [
    first_branchings,
    quickness.to_a_branching,
    threshold,
    branches,
    exponent,
    varying_birth,
    reversal,
    orbits,
    exact_orbits,
    pace.real_time,
    communities.ends_of_large_runs,
    peer,
    drift,
    counts_of_branches,
    dates_of_branching,
]
