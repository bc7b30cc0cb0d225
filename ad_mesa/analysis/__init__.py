"""Analyse recorded individuals: clusters, branches, ancestry and population genetics."""

from ad_mesa.analysis.branches import branch_tree, clusters
from ad_mesa.analysis.genealogy import ancestry, to_newick, to_tskit
from ad_mesa.analysis.genetics import allele_frequencies, heterozygosity, isolation
from ad_mesa.analysis.lineages.trees import BranchTree
from ad_mesa.analysis.sources import individuals

# Other parts of the package may import these modules. The public names are in `__all__`.
SHARED_MODULES = ("branches", "clustering", "genealogy", "lineages", "sources")

__all__ = [
    "BranchTree",
    "allele_frequencies",
    "ancestry",
    "branch_tree",
    "clusters",
    "heterozygosity",
    "individuals",
    "isolation",
    "to_newick",
    "to_tskit",
]
