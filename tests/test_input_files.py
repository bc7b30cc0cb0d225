"""Files as people save them give the same numbers as clean ones, or a message with the place."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ad_mesa as ad
from ad_mesa.inputs.founders import read_initial

CLEAN = "trait_0,trait_1\n0.5,-1.25\n1.125,2\n"
TRAITS = [[0.5, -1.25], [1.125, 2]]


def read(tmp_path, content, *options):
    path = tmp_path / "founders.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_initial(path, *options).tolist()


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(
            CLEAN.encode(code)
            for code in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
        ),
        ("Größe der Käfer\n" + CLEAN).encode("cp1252"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", "   "),
        CLEAN.replace(",", ";"),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", "\t").replace(".", ","),
        CLEAN.replace("-", "−"),
        CLEAN.upper(),
        "sep=;\n" + CLEAN.replace(",", ";"),
        "Values of trait_0 and trait_1\n\n" + CLEAN,
        "Founders, 2026,\n,,\n" + CLEAN.replace("\n", ",\n,,\n\n"),
        ",trait_0,trait_1\n0,0.5,-1.25\n1,1.125,2\n",
        ' Trait 1 , name ,Trait 0\n"-1,25","a, b","0,5"\n2,c,"1,125"',
    ],
)
def test_every_way_of_saving_gives_the_same_traits(tmp_path, content):
    assert read(tmp_path, content) == TRAITS


def test_one_column_named_columns_and_parquet(tmp_path):
    assert read(tmp_path, "trait_0\n0,5\n\n1,25\n") == [[0.5], [1.25]]
    assert read(tmp_path, "trait_0\n1,234\n", None, ",") == [[1.234]]
    assert read(tmp_path, "trait_0;x\n1.234;a\n", None, ",") == [[1234]]
    assert read(tmp_path, "trait_0;x\n1.234,5;a\n") == [[1234.5]]
    for code, name in [("cp1252", "größe"), ("cp1251", "размер"), ("cp850", "größe")]:
        content = f"beak;{name}\n-1,25;0,5\n2;1,125\n".encode(code)
        assert read(tmp_path, content, [name.title(), "Beak"]) == TRAITS
    assert read(tmp_path, pd.DataFrame(TRAITS).add_prefix("trait_").to_parquet()) == TRAITS


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no header with trait_0"),
        ("0.5\n0.6\n", "no header with trait_0"),
        ("trait_0\n", "no individuals"),
        ("trait_0,trait_2\n1,2\n", "row 1: the column trait_1 is missing"),
        ("trait_0,Trait_0\n1,2\n", "row 1: the column trait_0 appears twice"),
        ("Title\n\n" + CLEAN + "3,\n", "row 6, column trait_1: '' is empty"),
        (CLEAN + "3\n", "row 4, column trait_1: '' is empty"),
        (CLEAN + "nan,1\n", "row 4, column trait_0: 'nan' is not a number"),
        (CLEAN + "1e999,1\n", "row 4, column trait_0: '1e999' is too large"),
        (CLEAN + "#N/A,1\n", "row 4, column trait_0: '#N/A' is not a number"),
        ('trait_0\n1\n""\n', "row 3, column trait_0: the cell is empty"),
        (CLEAN + "1_0,1\n", "row 4, column trait_0"),
        ("trait_0,trait_1\n0,5,1,25\n", "row 2: 4 cells under a header of 2"),
        ("trait_0\n2\n1,234\n", "row 3, column trait_0: '1,234' may have a decimal mark"),
        ("trait_0;x\n1.234;a\n", "row 2, column trait_0: '1.234' may have a decimal mark"),
        ("trait_0;trait_1\n0,5;0.5\n", "row 2, column trait_1"),
        ("name,trait_0\na,1\nTotal,1\n", "row 3: this looks like a total"),
        ("step,trait_0\n0,1\n1,1\n", "row 3, column step"),
        (b"PK\x03\x04\x14\x00", "save it as CSV"),
    ],
)
def test_what_is_missing_or_ambiguous_is_pointed_out(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)


def test_size_limits(tmp_path, monkeypatch):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(50 * 2**30)
    with pytest.raises(ValueError, match="larger than the 100 MB"):
        read_initial(tmp_path / "huge.csv")
    monkeypatch.setattr("ad_mesa.inputs.founders.MAX_POPULATION", 1)
    with pytest.raises(ValueError, match="rows allowed"):
        read(tmp_path, CLEAN)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_configuration_file_and_the_flags_that_override_it(cli, encoding):
    Path("study").mkdir()
    Path("study/founders.csv").write_text("size\n0.25\n0.5\n")
    text = (
        '# Größe\nmodel = "branching"\nuntil = 99\nseed = 5\ninitial = "founders.csv"\n'
        'columns = ["size"]\nalgorithm = "paired"\n[parameters]\nk0 = 20\nsigma_k = 3\n'
    )
    Path("study/run.toml").write_text(text, encoding)
    cli("run --config study/run.toml --set sigma_k=1.5 --events 400 --out out")
    run = ad.load("out")
    settings = run.record["parameters"]
    assert (settings["k0"], settings["sigma_k"], run.record["seed"]) == (20, 1.5, 5)
    assert (run.record["algorithm"], run.summary["events"].iloc[-1]) == ("paired", 400)
    np.testing.assert_array_equal(run.individuals.query("step == 0")["trait_0"], [0.25, 0.5])
    assert run.model().scheduler.size == 2
