"""A table of founders is read by the names of its columns, as a DataFrame and as a file alike."""

import doctest
import json
from pathlib import Path

import cloudpickle
import numpy as np
import pandas as pd
import pytest

import ad_mesa as ad
from ad_mesa.cli.requests import request
from ad_mesa.ecology import resolve
from ad_mesa.inputs import read_founders
from ad_mesa.simulation.founders import Schema, frames
from ad_mesa.sweeps.replicates import run_one

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

UNNAMED = ad.Ecology()
NAMED = ad.Ecology(traits=["wing span", "mass"])
MEADOW = ad.Ecology(traits=["wing span"], max_age=9, space=ad.Space((40, 20)))
MOTHS = ad.Community({"pale": MEADOW, "dark": MEADOW})
SURVEY = pd.DataFrame(
    {
        "Tag": ["m1", "m2", "m3"],
        "Y (m)": [2.0, 4.0, 6.0],
        "X (m)": [31.0, 32.0, 33.0],
        "Age [days]": [0.5, 1.5, 2.5],
        "wing_span_mm": [21.0, 22.0, 23.0],
        "Species": ["Dark", "pale", "dark"],
    }
)
# Wing span, age, x and y, with the pale moth first.
SURVEYED = [[22, 1.5, 32, 4], [21, 0.5, 31, 2], [23, 2.5, 33, 6]]
ODD_NAMES = {"wing span": "W", "age": "Days, as told", "x": "E", "y": "N", "population": "Morph"}
ODD = SURVEY.set_axis(["Tag", "N", "E", "Days, as told", "W", "Morph"], axis=1)
MODEL = """import ad_mesa as ad
class Moths(ad.EvolutionModel):
    def __init__(self, extent: float = 40, **kwargs):
        space = ad.Space((extent, 20)) if extent else None
        moth = ad.Ecology(traits=["wing span"], max_age=9, space=space)
        super().__init__(ad.Community({"pale": moth, "dark": moth}), {"pale": [20]}, **kwargs)
"""


def bodies(scheduler):
    return np.column_stack([scheduler.traits, scheduler.ages, scheduler.positions]).tolist()


def traits(ecology, table):
    return ad.EvolutionModel(ecology, table).scheduler.traits.tolist()


def row(**cells):
    return pd.DataFrame([cells])


@pytest.fixture(params=["DataFrame", "file"])
def found(request, tmp_path):
    """Starts a scheduler from a table, which goes in as a DataFrame or through a file."""

    def start(ecology, table, columns=None):
        if request.param == "file":
            table.to_csv(path := tmp_path / "table.csv", index=False)
            table = read_founders(path, columns, schema=Schema.of(resolve(ecology))).traits
        elif columns:
            table = ad.FounderTable(table, columns)
        return ad.EvolutionModel(ecology, table, rng=0).scheduler

    return start


@pytest.mark.parametrize(
    ("ecology", "cells", "expected"),
    [
        (NAMED, {"mass": 3, "wing span": 20}, [20, 3]),
        (NAMED, {"year": 1998, "Mass, g": 3, "WingSpan (mm)": 20, "mass (SD)": 1}, [20, 3]),
        (NAMED, {"mass": 3, "Wing.span..mm.": 20}, [20, 3]),
        (NAMED, {"mass": 3, "trait_0": 20}, [20, 3]),
        (UNNAMED, {"trait_1": 3, "trait_0": 20}, [20, 3]),
        (UNNAMED, {"year": 1998, "Trait 0 (mm)": 20, "x": 1, "y": 2, "Age": "adult"}, [20]),
        (ad.Ecology(traits=["K", "k"]), {"k": 3, "K": 20}, [20, 3]),
    ],
)
def test_traits_are_found_by_name(found, ecology, cells, expected):
    assert found(ecology, row(**cells)).traits.tolist() == [expected]


def test_field_data_are_read_as_they_are(found):
    scheduler = found(MOTHS, SURVEY)
    assert bodies(scheduler) == SURVEYED and scheduler["dark"].size == 2


def test_any_column_can_have_any_role(found):
    assert bodies(found(MOTHS, ODD, ODD_NAMES)) == SURVEYED
    entries = ["W", "age=Days", " as told", "position_0=E", "position_1=N", "species=Morph"]
    assert bodies(found(MOTHS, ODD, entries)) == SURVEYED
    assert found(UNNAMED, row(**{"a=b": 2, "b": 5}), ["a=b"]).traits.tolist() == [[2]]
    diploid = ad.Ecology(bounds=(0, 4), reproduction=ad.Sexual(loci=2))
    scheduler = found(diploid, row(trait_0=2, B=2, A=0), {"locus_0_0": "A", "locus_0_1": "B"})
    assert scheduler.genotypes.tolist() == [[[0, 0], [1, 1]]]


def test_a_trait_keeps_a_name_that_another_role_would_take(found):
    ecology = ad.Ecology(traits=["x"], space=ad.Space(9))
    assert bodies(found(ecology, row(position_0=7, x=2))) == [[2, 0, 7]]


def test_species_with_the_same_traits_in_another_order(found):
    community = ad.Community({"a": NAMED, "b": ad.Ecology(traits=["mass", "wing span"])})
    table = pd.DataFrame({"species": ["a", "b"], "Wing span": [20, 30], "Mass": [3, 4]})
    for columns in (None, ["Wing span", "Mass"]):
        assert found(community, table, columns).traits.tolist() == [[20, 3], [4, 30]]


def test_made_up_ages_and_positions_are_told_if_columns_went_unused(found):
    table = ODD[["W", "E", "N"]]
    with pytest.warns(UserWarning) as caught:
        assert found(MEADOW, table, ["W"]).ages.tolist() == [0, 0, 0]
    ages, positions = (str(each.message) for each in caught)
    assert "newborn" in ages and "at random" in positions and "'E', 'N'" in positions
    found(MEADOW, table[["W"]], ["W"])
    declined = found(MEADOW, SURVEY, {"age": None, "position_0": None})
    assert declined.ages.max() == 0 and 31 not in declined.positions
    with pytest.warns(UserWarning, match=r"at random.*'X \(m\)'"):
        found(MEADOW, SURVEY.drop(columns="Y (m)"))


def test_listed_columns_that_cross_the_traits_names_are_told(found):
    with pytest.warns(UserWarning, match="'mass' is read as the trait 'wing span'"):
        found(NAMED, row(**{"mass": 3, "wing span": 20}), ["mass", "wing span"])


@pytest.mark.parametrize(
    ("table", "columns", "message"),
    [
        (SURVEY.assign(Species="grey"), None, "Unknown population 'grey'.*column Species"),
        (SURVEY.drop(columns="Species"), None, "add a column named population or species"),
        (SURVEY.assign(**{"Age [days]": [1, np.nan, 2]}), None, r"Age \[days\].*unread"),
        (SURVEY.assign(**{"X (m)": "north"}), None, r"X \(m\): 'north' is not.*unread"),
        (SURVEY.assign(**{"Age (weeks)": 1}), None, "age appears twice"),
        (SURVEY.assign(step=[0, 0, 1]), None, "several steps"),
        (SURVEY, {"age": "Years"}, "Years, for age, is missing"),
        (SURVEY, {"Tag": "age"}, "no role 'Tag'.*wing span"),
        (SURVEY, ["wing span (cm)"], r"wing span \(cm\)"),
        (SURVEY.drop(columns="Y (m)"), {"x": "X (m)"}, "needs both"),
    ],
    ids=range(10),
)
def test_a_refusal_names_its_cause(found, table, columns, message):
    with pytest.raises(ValueError, match=message):
        found(MOTHS, table, columns)


def test_a_runs_own_rows_start_another(found):
    community = ad.Community({"moth": UNNAMED, "bat": UNNAMED})
    first = ad.EvolutionModel(community, {"moth": [1, 2], "bat": [[3, 4]]})
    scheduler = found(community, ad.analysis.individuals(first))
    assert [each.traits.tolist() for each in scheduler.populations.values()] == [
        [[1], [2]],
        [[3, 4]],
    ]


def test_every_place_that_takes_founders_reads_names():
    replaced = ad.EvolutionModel(MOTHS, {"pale": [1]}, initial=ad.FounderTable(ODD, ODD_NAMES))
    assert bodies(replaced.scheduler) == SURVEYED
    by_name = dict(iter(SURVEY.groupby(SURVEY["Species"].str.lower())))
    for given in (by_name, SURVEY.set_index("Species"), SURVEY.to_records(index=False)):
        assert bodies(ad.EvolutionModel(MOTHS, given).scheduler) == SURVEYED
    scheduler = replaced.scheduler
    scheduler.add(SURVEY)
    scheduler["pale"].add(SURVEY.iloc[1])
    assert bodies(scheduler)[3:] == [*SURVEYED, SURVEYED[0]]
    with pytest.warns(UserWarning, match="all become 'pale'"):
        scheduler["pale"].add(SURVEY.assign(Species=["pale", "dark", "dark"]))


def test_arguments_take_the_place_of_columns_row_by_row():
    table = SURVEY[["Tag", "Species", "wing_span_mm"]]
    given = {"ages": SURVEY["Age [days]"], "positions": SURVEY[["Y (m)", "X (m)"]]}
    assert bodies(ad.EvolutionModel(MOTHS, table, **given).scheduler) == SURVEYED
    model = ad.EvolutionModel(MOTHS, SURVEY, ages=3, positions=[5, 6])
    assert bodies(model.scheduler) == [[22, 3, 5, 6], [21, 3, 5, 6], [23, 3, 5, 6]]


def test_a_dataframe_with_other_names_is_read_by_position():
    assert traits(NAMED, row(b=20, a=3)) == traits(UNNAMED, row(x=20, y=3)) == [[20, 3]]
    assert traits(UNNAMED, row(trait_2=3, trait_1=20)) == [[20, 3]]
    assert traits(UNNAMED, pd.Series({"m1": 20, "m2": 3})) == [[20], [3]]
    assert ad.EvolutionModel(UNNAMED, row(trait_0=1, age=4)).scheduler.ages.tolist() == [4]
    for ecology, table, expected in [
        (NAMED, row(w=20, mass=3), [20, 3]),
        (MEADOW, row(age=1, w=20, x=2, y=3), [20]),
        (UNNAMED, row(**{"Unnamed: 0": 0, "w": 20}), [20]),
        (ad.Ecology(space=ad.Space((30, 30))), row(x=20, y=3), [20, 3]),
    ]:
        with pytest.warns(UserWarning, match="read in order from"):
            assert traits(ecology, table) == [expected]
    for table in (row(mass=3, w=20), row(w=20, mass=3, year=1998)):
        with pytest.raises(ValueError, match="the column wing span is missing"):
            traits(NAMED, table)


def test_rows_of_several_steps_are_told_from_the_index_too():
    index = pd.MultiIndex.from_tuples([(0, 1), (1, 1)], names=["Step", "AgentID"])
    with pytest.warns(UserWarning, match="several steps"):
        traits(UNNAMED, pd.DataFrame({"trait_0": [1, 1]}, index))


def test_a_row_of_means_in_a_dataframe_is_told():
    table = pd.DataFrame({"tag": ["m1", "m2", "m3", "Mean"], "trait_0": [20, 21, 25, 22]})
    for given in (table, table.set_index("tag")):
        with pytest.warns(UserWarning, match="looks like a total or another statistic .'Mean'"):
            traits(UNNAMED, given)


def test_the_example_in_the_docstring():
    assert doctest.testmod(frames) == (0, 5)


def test_the_command_line_and_a_configuration_file_give_roles(cli):
    Path("moths.py").write_text(MODEL)
    ODD.to_csv("odd.csv", index=False)
    flag = ",".join(f"{role}={column}" for role, column in ODD_NAMES.items())
    cli(f"run moths.py --initial odd.csv --columns '{flag}' --events 0 --out run")
    Path("odd.csv").rename("moved.csv")
    assert bodies(ad.load("run").model().scheduler) == SURVEYED
    lines = [f'"{role}" = "{column}"' for role, column in ODD_NAMES.items()]
    Path("a.toml").write_text(
        'model = "moths.py"\ninitial = "moved.csv"\n[columns]\n' + "\n".join(lines)
    )
    assert bodies(request(None, Path("a.toml")).spec.build().scheduler) == SURVEYED


@pytest.fixture
def swept(monkeypatch):
    """Makes a sweep's runs in this process, and collects the schedulers that they would start."""
    schedulers = []

    def locally(job, tasks, workers):
        for task in tasks:
            spec = cloudpickle.loads(job.spec).with_settings(task[0])
            schedulers.append(spec.build().scheduler)
            yield task, run_one(job, task[0], task[2])

    monkeypatch.setattr("ad_mesa.sweeps.workers.locally", locally)
    return schedulers


def test_a_sweep_reads_positions_that_only_some_of_its_runs_have(swept, tmp_path):
    (file := tmp_path / "moths.py").write_text(MODEL)
    ad.sweep(file, {"extent": [0, 40]}, initial=ad.FounderTable(ODD, ODD_NAMES), events=0)
    assert swept[0].ages.tolist() == [1.5, 0.5, 2.5] and bodies(swept[1]) == SURVEYED


class Diploids(ad.EvolutionModel):
    """It cannot be built without founders, nor without a value for its parameter."""

    def __init__(self, loci: int, initial, rng=None):
        ecology = ad.Ecology(bounds=(0, 4), reproduction=ad.Sexual(loci=loci))
        super().__init__(ecology, initial, rng=rng)


def test_a_sweep_keeps_genotypes(swept):
    table = pd.DataFrame({"trait_0": [2] * 9, "locus_0_0": 0, "locus_0_1": 2})
    ad.sweep(Diploids, {"loci": [2]}, initial=table, events=0)
    assert swept[0].genotypes.tolist() == [[[0, 0], [1, 1]]] * 9


def test_a_sweep_knows_its_founders_by_the_digest_of_earlier_releases(swept, tmp_path):
    table = pd.DataFrame({"age": [1, 2], "trait_0": [0.5, 0.25], "note": "a"})
    ad.sweep("growing", initial=table, events=0, out=tmp_path)
    assert json.loads((tmp_path / "sweep.json").read_text())["initial_table"] == "3669098cc2ecd116"
