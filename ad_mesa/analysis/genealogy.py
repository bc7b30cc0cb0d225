"""The true family tree of the survivors, as a table, as Newick and as a tree sequence."""

from typing import Any

import numpy as np
import pandas as pd

from ad_mesa.analysis.sources import schedulers_in
from ad_mesa.engine import layout as lay
from ad_mesa.tables import trait_columns, trait_names

_MEND = "Run with ancestry=True, or with --ancestry on the command line"


def ancestry(source: Any) -> pd.DataFrame:
    """The family tree of the living, from a scheduler, a model or a saved run.

    Returns:
        A row for each `node`, parents before children. `kind` is "founder" (where a line enters
        the population), "fork" (a birth after which both parent and offspring have living
        descendants) or "survivor". `parent` is the node above, or −1; `id` and the traits are
        those of the founder, the parent or the survivor; `time` is when it happened.
    """
    if hasattr(source, "_individual_parts"):
        if not (source.path / "ancestry.parquet").exists():
            raise ValueError(f"This run kept no ancestry. {_MEND}")
        return pd.read_parquet(source.path / "ancestry.parquet")
    schedulers = schedulers_in(source) or [source]
    if len(schedulers) != 1 or not hasattr(schedulers[0], "_engine"):
        raise TypeError(f"Expected a scheduler, a model with one, or a saved run, not {source!r}")
    scheduler = schedulers[0]
    engine = scheduler._current()
    if not engine.options.ancestry:
        raise ValueError(f"This population keeps no ancestry. {_MEND}")
    nodes, tips = engine.family_tree()
    parents = np.concatenate([nodes[:, lay.NODE_PARENT], tips]).astype(np.int64)
    inner = np.where(parents[: len(nodes)] < 0, "founder", "fork")
    traits = np.vstack([nodes[:, lay.NODE_TRAITS :], scheduler.traits])
    return pd.DataFrame(
        {
            "node": np.arange(len(parents)),
            "parent": parents,
            "kind": np.concatenate([inner, np.full(len(tips), "survivor")]),
            "id": np.concatenate([nodes[:, lay.NODE_ID].astype(np.int64), scheduler.ids]),
            "time": np.concatenate([nodes[:, lay.NODE_TIME], np.full(len(tips), scheduler.time)]),
            **dict(zip(trait_names(engine.d), traits.T, strict=True)),
        }
    )


def _table(source: Any) -> pd.DataFrame:
    table = source if isinstance(source, pd.DataFrame) else ancestry(source)
    if table.empty:
        raise ValueError("There are no survivors, and so there is no tree")
    if not np.array_equal(table["node"], np.arange(len(table))):
        raise ValueError("The ancestry table must be whole and in order, as `ancestry` gives it")
    return table


def to_newick(source: Any) -> str:
    """The family tree as Newick text, with survivors' ids as tips and lengths in time.

    If the lines of several founders survive, they meet in a root at the earliest founder's time.
    """
    table = _table(source)
    parents, times, ids = (table[name].tolist() for name in ("parent", "time", "id"))
    children: list[list[int]] = [[] for _ in range(len(table) + 1)]  # the last is the root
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


def to_tskit(source: Any) -> Any:
    """The family tree as a `tskit.TreeSequence` of one tree, with the survivors as samples.

    Node k is row k of the ancestry table, its time is the time before the present, and its
    metadata holds `id` and `traits`.
    """
    try:
        import tskit
    except ImportError:
        raise ImportError("to_tskit needs the tskit extra: pip install 'ad-mesa[tskit]'") from None
    table = _table(source)
    parents, ages = table["parent"].to_numpy(), np.array(table["time"].max() - table["time"])
    for node in range(len(table) - 1, -1, -1):  # tskit wants every parent strictly older
        if parents[node] >= 0:
            ages[parents[node]] = max(ages[parents[node]], np.nextafter(ages[node], np.inf))
    tables = tskit.TableCollection(sequence_length=1)
    tables.time_units = "model time"
    tables.nodes.metadata_schema = tskit.MetadataSchema.permissive_json()
    traits = table[trait_columns(table)].to_numpy().tolist()
    for node, (kind, identity) in enumerate(zip(table["kind"], table["id"].tolist(), strict=True)):
        flags = tskit.NODE_IS_SAMPLE if kind == "survivor" else 0
        tables.nodes.add_row(flags, ages[node], metadata={"id": identity, "traits": traits[node]})
        if parents[node] >= 0:
            tables.edges.add_row(0, 1, parents[node], node)
    tables.sort()
    return tables.tree_sequence()
