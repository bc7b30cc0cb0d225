"""The genealogy of the survivors, as a table, as Newick text and as a tskit tree sequence."""

import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ad_mesa.analysis.sources import RecordSource, each_species, log_of, schedulers_in
from ad_mesa.engine import FamilyTree
from ad_mesa.recording.tables import population_indices_in, trait_columns, trait_names
from ad_mesa.simulation.registry import registry_of
from ad_mesa.support import checks
from ad_mesa.support.errors import ClonalWarning
from ad_mesa.support.types import PopulationName

if TYPE_CHECKING:
    import tskit

_REMEDY = "Run with ancestry=True, or with --ancestry on the command line"
_MATERNAL = (
    "The species is sexual, and this tree follows mothers only, as a mitochondrial gene would. It "
    "is not the pedigree, nor the genealogy of any locus. Both parents are in the records"
)


def ancestry(source: RecordSource, *, species: str | None = None) -> pd.DataFrame:
    """The genealogy of the living individuals, as a table.

    For a sexual species it is the tree of mothers, and a `ClonalWarning` says so.

    Args:
        source: A scheduler, a model or a saved run that was made with `ancestry=True`.
        species: In a community, the name of a species or of one of its populations. By default all
            species are included, with columns `population` and `species`.

    Returns:
        A row for each `node`, parents before children. `kind` is "founder" (where a line enters
        the population), "fork" (a birth after which both parent and offspring have living
        descendants) or "survivor". `parent` is the node above, or −1. `id` and the traits are
        those of the founder, the parent or the survivor, and `time` is when it happened.

    Examples:
        >>> from ad_mesa import analysis
        >>> from ad_mesa.models import Branching
        >>> model = Branching(k0=20, ancestry=True, rng=1)
        >>> _ = model.run(events=200)
        >>> table = analysis.ancestry(model)
        >>> len(table[table["kind"] == "survivor"]) == model.scheduler.size
        True
    """
    table = whole_tree(source)
    table = table if species is None else _tree_of(table, species)
    if _has_sex(source, table):
        table.attrs["lineage"] = "maternal"
        warnings.warn(_MATERNAL, ClonalWarning, stacklevel=2)
    return table


def _has_sex(source: RecordSource, table: pd.DataFrame) -> bool:
    if schedulers := schedulers_in(source):
        resolved = registry_of(schedulers[0]).engine.packed.resolved
        sexual = [name for k, name in enumerate(resolved.species_names) if resolved.is_sexual(k)]
    else:
        sexual = [one.species.name for one in each_species(source) if one.species.is_sexual]
    return bool(table["species"].isin(sexual).any() if "species" in table else sexual)


def _tree_of(table: pd.DataFrame, species: str) -> pd.DataFrame:
    """Select one species from a community's genealogy, and renumber its nodes."""
    if "species" not in table:
        raise ValueError(f"There is no species {species!r}: this tree is not a Community's")
    named = dict(zip(table["population"], table["species"], strict=True))
    named.update({name: name for name in table["species"].cat.categories})
    named.update({part: name for name in list(named.values()) for part in name.split("+")} | named)
    own = table[table["species"] == named[checks.choice("species", species, named)]]
    numbers = np.append(np.cumsum(table.index.isin(own.index)) - 1, -1)
    own = own.assign(node=numbers[own["node"]], parent=numbers[own["parent"]])
    lacking = [name for name in trait_columns(own)[1:] if own[name].isna().all()]
    return own.drop(columns=lacking).reset_index(drop=True)


def whole_tree(source: RecordSource) -> pd.DataFrame:
    """The genealogy of all the species, without the warning about sex."""
    schedulers = schedulers_in(source)
    if not schedulers and (log := log_of(source)) is not None:
        saved = log.ancestry()
        if saved is None:
            raise ValueError(f"This run kept no ancestry. {_REMEDY}")
        return saved
    if len(schedulers) != 1:
        raise TypeError(f"Expected a scheduler, a model with one, or a saved run, not {source!r}")
    scheduler = schedulers[0]
    engine = registry_of(scheduler).current()
    if not engine.options.ancestry:
        raise ValueError(f"This population keeps no ancestry. {_REMEDY}")
    tree = engine.family_tree()
    kinds = np.where(tree.parents < 0, "founder", "fork")
    living = engine.reading.living
    traits = np.vstack([tree.traits, living.traits])
    columns = {
        "node": np.arange(len(traits)),
        "parent": np.concatenate([tree.parents, tree.survivor_nodes]),
        "kind": np.concatenate([kinds, np.full(scheduler.size, "survivor")]),
        "id": np.concatenate([tree.ids, tree.survivor_ids]),
        "time": np.concatenate([tree.times, np.full(scheduler.size, scheduler.time)]),
    }
    table = pd.DataFrame(columns | dict(zip(trait_names(traits.shape[1]), traits.T, strict=True)))
    resolved = engine.packed.resolved
    if resolved.is_community:
        population_indices = np.concatenate([tree.population_indices, living.population_indices])
        species = np.array([member.species for member in resolved.members])[population_indices]
        table["population"] = pd.Categorical.from_codes(population_indices, resolved.names)
        table["species"] = pd.Categorical.from_codes(species, resolved.species_names)
    return table


def tree_in(table: pd.DataFrame, names: Sequence[PopulationName]) -> FamilyTree:
    """Convert a table from `ancestry` back to the engine's form, given the populations' names."""
    survivors = table[table["kind"] == "survivor"]
    nodes = table[table["kind"] != "survivor"]
    return FamilyTree(
        parents=nodes["parent"].to_numpy(),
        times=nodes["time"].to_numpy(),
        ids=nodes["id"].to_numpy(),
        population_indices=population_indices_in(nodes, names),
        traits=nodes[trait_columns(table)].to_numpy(),
        survivor_ids=survivors["id"].to_numpy(),
        survivor_nodes=survivors["parent"].to_numpy(),
    )


def _table(source: RecordSource, species: str | None) -> pd.DataFrame:
    table = source if isinstance(source, pd.DataFrame) else ancestry(source)
    table = table if species is None else _tree_of(table, species)
    if table.empty:
        raise ValueError("There are no survivors, and so there is no tree")
    if not np.array_equal(table["node"], np.arange(len(table))):
        raise ValueError("The ancestry table must be whole and in order, as `ancestry` gives it")
    return table


def to_newick(source: RecordSource, *, species: str | None = None) -> str:
    """The genealogy as Newick text, with the survivors' ids as tips and lengths in time.

    If the lines of several founders survive, they meet in a root at the earliest founder's time.

    Args:
        source: A scheduler, a model or a saved run that was made with `ancestry=True`, or a table
            from `ancestry`.
        species: In a community, the name of a species or of one of its populations. By default all
            species are included.

    Examples:
        Before any event, the tree joins the founders.

        >>> from ad_mesa import analysis
        >>> from ad_mesa.models import Branching
        >>> analysis.to_newick(Branching(k0=3, ancestry=True, rng=1))
        '(1:0.0,2:0.0,3:0.0):0.0;'
    """
    table = _table(source, species)
    parents, times, ids = (table[name].tolist() for name in ("parent", "time", "id"))
    children: list[list[int]] = [[] for _ in range(len(table) + 1)]  # the last list is the root's
    for node, parent in enumerate(parents):
        children[parent].append(node)
    times.append(min(times))
    pieces: list[str] = []
    # A stack, not recursion: a tree can be thousands of forks deep.
    work: list[str | tuple[int, float]] = [(-1, times[-1])]
    while work:
        item = work.pop()
        if isinstance(item, str):
            pieces.append(item)
            continue
        node, since = item
        while len(children[node]) == 1:
            node = children[node][0]
        length = f":{times[node] - since!r}"
        if not children[node]:
            pieces.append(f"{ids[node]}{length}")
            continue
        pieces.append("(")
        work.append(f"){length}")
        for child in reversed(children[node]):
            work += [(child, times[node]), ","]
        work.pop()
    return "".join(pieces) + ";"


def to_tskit(source: RecordSource, *, species: str | None = None) -> "tskit.TreeSequence":
    """The genealogy as a `tskit.TreeSequence` of one tree, with the survivors as samples.

    Node k is row k of the ancestry table. Its time is the time before the present, and its metadata
    holds `id` and `traits`. This needs the extra `ad-mesa[tskit]`.

    Args:
        source: A scheduler, a model or a saved run that was made with `ancestry=True`, or a table
            from `ancestry`.
        species: In a community, the name of a species or of one of its populations. By default all
            species are included.

    Examples:
        >>> from ad_mesa import analysis
        >>> from ad_mesa.models import Branching
        >>> model = Branching(k0=20, ancestry=True, rng=1)
        >>> _ = model.run(events=200)
        >>> analysis.to_tskit(model).num_samples == model.scheduler.size
        True
    """
    try:
        import tskit
    except ImportError:
        raise ImportError("to_tskit needs the tskit extra: pip install 'ad-mesa[tskit]'") from None
    table = _table(source, species)
    parents = table["parent"].to_numpy()
    ages = np.array(table["time"].max() - table["time"])
    for node in range(len(table) - 1, -1, -1):  # tskit wants every parent strictly older
        if parents[node] >= 0:
            ages[parents[node]] = max(ages[parents[node]], np.nextafter(ages[node], np.inf))
    tables = tskit.TableCollection(sequence_length=1)
    tables.time_units = "model time"
    if table.attrs.get("lineage"):
        tables.metadata_schema = tskit.MetadataSchema.permissive_json()
        tables.metadata = {"lineage": table.attrs["lineage"]}
    tables.nodes.metadata_schema = tskit.MetadataSchema.permissive_json()
    population = tables.populations.add_row()  # msprime needs one to recapitate the tree
    traits = table[trait_columns(table)].to_numpy().tolist()
    for node, (kind, identity) in enumerate(zip(table["kind"], table["id"].tolist(), strict=True)):
        flags = tskit.NODE_IS_SAMPLE if kind == "survivor" else 0
        metadata = {"id": identity, "traits": [each for each in traits[node] if not np.isnan(each)]}
        tables.nodes.add_row(flags, ages[node], population, metadata=metadata)
        if parents[node] >= 0:
            tables.edges.add_row(0, 1, parents[node], node)
    tables.sort()
    return tables.tree_sequence()
