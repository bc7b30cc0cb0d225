"""The family tree of the survivors."""

import io

import pytest
import tskit
from Bio import Phylo

from ad_mesa import analysis
from ad_mesa.simulation.registry import registry_of
from tests.support.oracle import PATH_IDS, PATHS, bare, founders, gaussian


@pytest.mark.parametrize("path", PATHS, ids=PATH_IDS)
def test_ancestry_agrees_with_the_full_pedigree(path):
    s, births = bare(gaussian(k0=12), founders(12), ancestry=True, **path), {}
    for _ in range(400):
        s.run(events=1)
        births.update({a.unique_id: (a.parent_id, a.birth_time) for a in s.agents})

    def line(identity):
        """Each ancestor, and when this line left it."""
        left, result = s.time, {}
        while identity is not None:
            result[identity] = left
            identity, left = births[identity]
        return result

    table, ts = analysis.ancestry(s), analysis.to_tskit(s)
    reloaded = Phylo.read(io.StringIO(analysis.to_newick(table)), "newick")
    tips = dict(zip(table["id"][ts.samples()], ts.samples(), strict=True))
    assert sorted(int(tip.name) for tip in reloaded.get_terminals()) == list(tips) == s.ids.tolist()
    for a in tips:
        for b in (b for b in tips if b > a):
            shared = line(a).keys() & line(b).keys()
            parted = min(line(a)[max(shared)], line(b)[max(shared)]) if shared else 0.0
            assert reloaded.distance(str(a), str(b)) == pytest.approx(2 * (s.time - parted))
            if shared:
                assert ts.first().tmrca(tips[a], tips[b]) == pytest.approx(s.time - parted)
                assert table["id"][ts.first().mrca(tips[a], tips[b])] == max(shared)


def test_ancestry_is_pruned_as_the_run_goes_and_survives_a_file(tmp_path):
    s = bare(gaussian(), founders(), ancestry=True)
    s.run(events=2_000_000)
    assert len(registry_of(s).engine.snapshot()["nodes"]) < 30_000
    table = analysis.ancestry(s)
    assert (table["kind"] == "fork").sum() == s.size - (table["kind"] == "founder").sum()
    analysis.to_tskit(table).dump(tmp_path / "tree.trees")
    ts = tskit.load(tmp_path / "tree.trees")
    assert [ts.node(node).metadata["traits"] for node in ts.samples()] == s.traits.tolist()
    with pytest.raises(ValueError, match="ancestry=True"):
        analysis.ancestry(bare(gaussian(), [0.0]))


@pytest.mark.filterwarnings("ignore::UserWarning:msprime")
def test_msprime_can_finish_the_tree():
    import msprime

    s = bare(gaussian(), founders(), ancestry=True)
    s.run(until=10)
    ours = analysis.to_tskit(s)
    whole = msprime.sim_ancestry(initial_state=ours, population_size=50, ploidy=1, random_seed=1)
    assert ours.first().num_roots > 1 == whole.first().num_roots
