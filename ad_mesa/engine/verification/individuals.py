"""Checks that hold under every method: each individual's columns, the sums, and who is oldest."""

import math

import numpy as np

from ad_mesa.engine import admitting
from ad_mesa.engine.indexes import partition
from ad_mesa.engine.state import layout as lay
from ad_mesa.engine.state.invariants import require, require_equal
from ad_mesa.engine.state.layout import Packed, State
from ad_mesa.engine.state.storage import contents_of, groups_in, traits_in

_SUM_ERROR = 1e-12  # of the sum of the sizes of its terms


def verify_individuals(packed: Packed, state: State) -> None:
    """The counts agree, and every field is what the individual's traits and life give."""
    tally = state.tally[0]
    populations = state.populations
    require_equal(tally["n"], populations["n"].sum(), "The total number")
    require(populations["n"] <= populations["capacity"], "each population fits its slots")
    individuals, metadata, _ = contents_of(state)
    population_indices = np.repeat(np.arange(len(populations)), populations["n"])
    require_equal(
        metadata[:, lay.POPULATION_INDEX], population_indices, "The individuals' populations"
    )
    require(len(np.unique(metadata[:, lay.ID])) == len(metadata), "no two individuals share an id")
    require(metadata[:, lay.BORN] <= tally["time"], "nobody is born in the future")
    last_moments = metadata[:, lay.BORN] + populations["max_age"][population_indices]
    may_arrive_old = len(np.unique(populations["max_age"])) > 1  # and then dies at once
    require(may_arrive_old or last_moments >= tally["time"], "nobody has outlived max_age")
    traits = traits_in(individuals, population_indices, packed.dimensions)
    rebuilt = admitting.described(packed, traits, metadata, tally["time"])
    if state.rules[0]["partition"]:
        reaches = partition.cells_and_reaches(partition.partition_in(state), rebuilt)[1]
        rebuilt[:, lay.COMPETITION_WEIGHT] = rebuilt[:, lay.INVERSE_CAPACITY] * reaches
    for home, population in enumerate(populations):
        # An age and a kernel sum are written just before they are read.
        scratch = {population["age"], *state.kernels["column"][state.kernels["home"] == home]}
        fields = [k for k in range(population["fields"]) if k == lay.BIRTH or k not in scratch]
        own = np.ix_(population_indices == home, fields)
        subject = f"The fields{packed.resolved.of(home)}"
        require_equal(individuals[own], rebuilt[own], subject, 1e-14 * abs(rebuilt[own]))
        if genome := packed.genomes[home]:
            implied = genome.traits_of(genome.alleles_in(metadata[population_indices == home]))
            own_traits = traits[population_indices == home, : population["d"]]
            require_equal(
                own_traits, implied, f"The traits that follow from loci{packed.resolved.of(home)}"
            )


def verify_sums(packed: Packed, state: State) -> None:
    """Each sum without a kernel is that of its members' weights."""
    rules = state.rules[0]
    weights: dict[int, list[float]] = {
        k: [] for k in range(1 + rules["resources"], rules["values"])
    }
    for population, individuals in zip(state.populations, groups_in(state), strict=True):
        for field, column in state.shares[population["shares"] : population["shares_end"]].tolist():
            weights[column] += individuals[:, field].tolist()
    for column, terms in weights.items():
        # A sum that has fallen to next to nothing is due to be made afresh.
        is_due = state.tally[0]["recount"] <= state.tally[0]["events"]
        error = _SUM_ERROR * (math.fsum(map(abs, terms)) + is_due)
        subject = f"The sum {packed.keys[column]!r}"
        require_equal(state.world[lay.VALUE, column], math.fsum(terms), subject, error)


def verify_age_order(state: State) -> None:
    """Each population's heap holds its slots once, with every parent older than its children."""
    if not state.rules[0]["ageing"]:
        return
    orders, ranks = state.heaps.reshape(2, -1)
    for first, n in state.populations[["first", "n"]].tolist():
        order = orders[first : first + n]
        require_equal(np.sort(order), first + np.arange(n), "The slots in the order of age")
        require_equal(ranks[order], np.arange(n), "The ranks in the order of age")
        children = state.metadata[order[1:]]
        parents = state.metadata[order[(np.arange(1, n) - 1) // 2]]
        is_twin = parents[:, lay.BORN] == children[:, lay.BORN]
        is_older = np.where(
            is_twin,
            parents[:, lay.ID] < children[:, lay.ID],
            parents[:, lay.BORN] < children[:, lay.BORN],
        )
        require(is_older, "the order of age is a heap")


def verify_suitors(state: State) -> None:
    """All possible fathers lie within the ends over which a mother's preference is bounded."""
    for home, individuals in enumerate(groups_in(state)):
        population = state.populations[home]
        if population["choice_end"]:
            traits = slice(lay.TRAITS, lay.TRAITS + population["d"])
            low, high = state.hull[len(state.populations) + home, :, traits]
            is_within = (low <= individuals[:, traits]) & (individuals[:, traits] <= high)
            require(is_within, "every possible father lies within the suitors' ends")


def verify_ancestry(state: State) -> None:
    """Everyone hangs from a node of the family tree, and each node comes after its parent."""
    if not state.rules[0]["tracing"]:
        return
    _, metadata, nodes = contents_of(state)
    tips = metadata[:, lay.NODE]
    require((tips >= 0) & (tips < len(nodes)), "each individual has a node of the family tree")
    parents = nodes[:, lay.NODE_PARENT].astype(np.int64)
    require(parents < np.arange(len(nodes)), "each node comes after its parent")
    times = nodes[:, lay.NODE_TIME]
    require((parents < 0) | (times[parents] <= times), "no line forks before its parent does")
