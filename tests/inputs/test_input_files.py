"""Files as people save them give the same numbers as clean ones, or a message with the place."""

import io
import re
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from scipy.io import savemat

import ad_mesa as ad
from ad_mesa.inputs import read_config, read_founders
from ad_mesa.simulation.founders import Schema

CLEAN = "trait_0,trait_1\n0.5,-1.25\n1.125,2\n"
TRAITS = [[0.5, -1.25], [1.125, 2]]


def read(tmp_path, content, *options):
    path = tmp_path / "founders.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_founders(path, *options).traits.tolist()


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
        ("0,5\n0,6\n", "may be one number or two"),
        ("trait_0\n", "no individuals"),
        ("trait_0,trait_2\n1,2\n", "row 1: the column trait_1 is missing"),
        ("trait_0,Trait_0\n1,2\n", "row 1: the column trait_0 appears twice"),
        ("Title\n\n" + CLEAN + "3,\n", "row 6, column trait_1: '' is empty"),
        (CLEAN + "3\n", "row 4, column trait_1: '' is empty"),
        (CLEAN + "nan,1\n", "row 4, column trait_0: 'nan' is not a number"),
        (CLEAN + "1e999,1\n", "row 4, column trait_0: '1e999' is too large"),
        (CLEAN + "#N/A,1\n", "row 4, column trait_0: '#N/A' is not a number"),
        ('trait_0\n1\n""\n', "row 3, column trait_0: 'NaN' is not a number"),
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


def saved(write):
    write(file := io.BytesIO())
    return file.getvalue()


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    return saved(book.save)


@pytest.mark.parametrize(
    "content",
    [
        '"trait_0" "trait_1"\n"1" 0.5 -1.25\n"2" 1.125 2\n',  # R's write.table
        "trait_0 trait_1\n1 0.5 -1.25\n2 1.125 2\n",
        '"trait_0","trait_1"\n"a",0.5,-1.25\n"b",1.125,2\n',
        '"trait_0"\t"trait_1"\t"note"\n"1"\t0.5\t-1.25\t\n"2"\t1.125\t2\t\n',
        '"","trait_0","trait_1"\n"1",0.5,-1.25\n"2",1.125,2\n',  # write.csv
        '"";"trait_0";"trait_1"\n"1";0,5;-1,25\n"2";1,125;2\n',  # write.csv2
        "trait_0,trait_1\n0.5,-1.25,\n1.125,2,\n",
        "bird island trait_0 trait_1\nx Wolf 0.5 -1.25\ny Darwin 1.125 2\n",
        saved(lambda file: np.savetxt(file, TRAITS)),
        saved(lambda file: np.savetxt(file, TRAITS, header="trait_0 trait_1")),
        saved(lambda file: np.savetxt(file, TRAITS, "%g", ",", header="trait_0,trait_1")),
        saved(lambda file: np.savetxt(file, TRAITS, header="my founders")),
        saved(lambda file: np.save(file, TRAITS)),
        saved(lambda file: np.savez(file, founders=TRAITS)),
        saved(lambda file: np.savez(file, trait_1=[-1.25, 2], trait_0=[0.5, 1.125], n=2)),
        "0.5,-1.25\n1.125,2\n",  # MATLAB's writematrix
        "   5.0000000e-01  -1.2500000e+00\n   1.1250000e+00   2.0000000e+00\n",  # save -ascii
        saved(lambda file: savemat(file, {"X": TRAITS})),
        workbook(notes=[["Finches"]], data=[["2026"], [], ["Trait 0", "Trait 1"], *TRAITS]),
        workbook(data=TRAITS),
    ],
    ids=range(20),
)
def test_files_from_r_numpy_matlab_and_excel(tmp_path, content):
    assert read(tmp_path, content) == TRAITS


@pytest.mark.parametrize(
    ("content", "columns"),
    [
        ('"x"\n"1" 0.25\n"2" 0.75\n', ["x"]),
        ("0.25,0.75\n", None),
        ("7 0.25\n8 0.75\n", ["2"]),
        (saved(lambda file: savemat(file, {"size": [0.25, 0.75], "other": 1})), ["size"]),
        ('id,"Size, in mm"\n1,0.25\n2,0.75\n', ["Size", " in mm"]),
        ("id,method,size\nx,mean,0.25\ny,single,0.75\n", ["size"]),
        ("id,method,size\nx,single,0.25\ny,mean,0.75\n", ["size"]),
        ("name,size\nMin,0.25\nMax,0.75\n", ["size"]),
    ],
    ids=range(8),
)
def test_one_trait(tmp_path, content, columns):
    assert read(tmp_path, content, columns) == [[0.25], [0.75]]


BIRDS = "bird,size\nx,4.1\ny,4.6\nz,3.9\n"


@pytest.mark.parametrize(
    ("content", "row"),
    [
        (BIRDS + "Avg.,4.2\n", 5),
        (BIRDS + "Mean (mm):,4.2\n", 5),
        (BIRDS + ",\nMedian,4.1\nSD,0.36\nn,3\n", 6),
        (BIRDS + "SD,0.36\n", 5),
        (BIRDS + "n,3\n", 5),
        (BIRDS + ",\n,12.6\n", 6),
        (BIRDS + ",4.2\n", 5),
        (BIRDS + "Wolf total,12.6\nu,5\nv,6\n", 5),
        ("bird,size\nmean,4.2\nx,4.1\ny,4.6\nz,3.9\n", 2),
        ("size\n4.1\n4.6\n3.9\n12.6\n", 5),
        ("size\n4.1\n4.6\n3.9\n\n4.2\n", 6),
        ("island,bird,size\nW,x,4.1\nW,y,4.6\nW,z,3.9\nW,Average,4.2\n", 5),
        (pd.DataFrame({"size": [4.1, 4.6, 3.9]}).describe().to_csv(), 3),
        (workbook(data=[["bird", "size"], ["x", 4.1], ["y", 4.6], ["Total", 8.7]]), 4),
        (pd.DataFrame({"bird": ["x", "y", "Sum"], "size": [1, 2, 3]}).to_parquet(), 3),
    ],
    ids=range(15),
)
def test_a_row_of_statistics_never_becomes_an_individual(tmp_path, content, row):
    with pytest.raises(ValueError, match=f"row {row}: this looks like a total"):
        read(tmp_path, content, ["size"], None, True)


def test_ordinary_tables_are_not_taken_for_statistics(tmp_path):
    rng = np.random.default_rng(0)
    for n in [*range(1, 27)] * 4:
        sizes = rng.normal(9, 1, n).round(rng.integers(1, 4))
        table = pd.DataFrame({"bird": list("abcdefghijklmopqrstuvwxyzA")[:n], "size": sizes})
        for columns in (["bird", "size"], ["size"]):
            assert len(read(tmp_path, table[columns].to_csv(index=False), ["size"], ".")) == n


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("bird,size,note\nx,4,1,\ny,4,6,\n", "row 2: .* decimal commas"),
        ("bird,Size (SD)\nx,4.1\n", r"Its columns are 'bird', 'Size \(SD\)'"),
        ("id,size\n1,4.1\n2,NA\n", "row 3, column size: 'NA' .* 1 such row.* --drop-missing"),
        ("bird size\nold Tom 4.1\nyoung Tom 4.6\n", "row 2: 3 cells under a header of 2"),
        (workbook(one=[["size"], [1]], two=[["size"], [2]]), "several sheets"),
        (b"\xd0\xcf\x11\xe0", "Save it as .xlsx"),
        (saved(lambda file: np.save(file, np.array([{}]))), "plain array"),
    ],
    ids=range(7),
)
def test_a_refusal_gives_the_true_reason_and_a_way_on(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content, ["size"])


@pytest.mark.parametrize("command", ["run", "sweep --replicates 1 --workers 1"])
def test_a_run_says_what_it_read(cli, command):
    Path("birds.csv").write_text("id,Size\n1,0.25\n2,NA\n3,0.75\n4,\n")
    printed = cli(
        f"{command} branching --events 0 --initial birds.csv --columns size --drop-missing"
    )
    assert "Read 2 founder(s) from birds.csv: column Size (0.25 to 0.75). Dropped 2 row" in printed


def test_a_tilde_is_the_home_folder_in_every_path(cli, tmp_path, monkeypatch):
    (home := tmp_path / "home").mkdir()
    monkeypatch.setenv("HOME", str(home))
    (home / "birds.csv").write_text("trait_0\n0.25\n")
    (home / "mine.py").write_text("import ad_mesa as ad\nclass Mine(ad.models.Branching): pass\n")
    (home / "a.toml").write_text('model = "~/mine.py"\ninitial = "~/birds.csv"\nout = "~/runs/a"\n')
    cli("run --config ~/a.toml --events 0")
    cli("run branching --initial=~/birds.csv --out=~/b --events 0")
    cli("resume ~/b --events 1")
    ad.sweep("branching", events=1, workers=1, out="~/c")
    assert ad.load("~/runs/a").summary["N"].tolist() == [1]
    assert (home / "c" / "results.parquet").exists() and not list(tmp_path.rglob("~"))


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (r'initial = "C:\Users\you\birds.csv"', "line 2: between double quotes a backslash"),
        (r'out = "D:\temp\new"', r"single quotes, or use forward slashes: out = 'D:\temp\new'"),
        ("[parameters]\nk0 = 10\nseed = 3\nuntil = 5", "seed, until belong(s) to the run"),
    ],
)
def test_a_configuration_file_says_what_to_change(cli, lines, message):
    Path("a.toml").write_text(f'model = "branching"\n{lines}\n')
    assert message in cli("run --config a.toml", status=1)


def test_size_limits(tmp_path, monkeypatch):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(50 * 2**30)
    with pytest.raises(ValueError, match="larger than the 100 MB"):
        read_founders(tmp_path / "huge.csv")
    monkeypatch.setattr("ad_mesa.inputs.columns.MAX_POPULATION", 1)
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


DEPTHS = [9.1, 10.4, 8.7, 11.2, 9.9, 10.6, 9.4, 10.1]
BIRDS = "bird,depth\n" + "".join(f"b{k},{depth}\n" for k, depth in enumerate(DEPTHS))


@pytest.mark.parametrize(
    "ending",
    ["All,9.925", "anything,9.925", ",9.925\n,0.82764727", "CV (%),8.3", "95% CI,0.6", "平均,9.9"],
)
def test_statistics_under_other_names_are_refused(tmp_path, ending):
    with pytest.raises(ValueError, match="row 10: this looks like a total"):
        read(tmp_path, f"{BIRDS}{ending}\n", ["depth"])


@pytest.mark.parametrize("labels", [["Q1", "Q2", "Q3", "Q4"], ["partial", "total"]])
def test_groups_may_be_named_like_statistics(tmp_path, labels):
    depths = np.random.default_rng(0).normal(10, 1, 100).round(1)
    table = pd.DataFrame({"group": np.repeat(labels, 100 // len(labels)), "depth": depths})
    assert read(tmp_path, table.to_csv(index=False), ["depth"]) == depths[:, None].tolist()


def test_ordinary_rows_are_seldom_taken_for_statistics(tmp_path):
    rng = np.random.default_rng(0)
    for places in (1, 2, 3):
        for _ in range(40):
            depths = rng.normal(10, 1, rng.integers(8, 40)).round(places)
            text = pd.DataFrame({"depth": depths}).rename_axis("bird").to_csv()
            assert len(read(tmp_path, text, ["depth"])) == len(depths)
    assert len(read(tmp_path, f"{BIRDS}Max,9.8\n", ["depth"])) == 9
    assert len(read(tmp_path, "".join(f"{x:.18e}\n" for x in (-1, 1, -0.5, 0.5, 0)))) == 5


def test_the_numbering_of_pandas_is_not_data(tmp_path):
    with pytest.raises(ValueError, match="header that pandas gives"):
        read(tmp_path, pd.Series(DEPTHS).to_csv(index=False))
    numbered = pd.Series(DEPTHS).to_csv(header=False)
    with pytest.raises(ValueError, match="only counts the rows"):
        read(tmp_path, numbered)
    assert np.ravel(read(tmp_path, numbered, ["2"])).tolist() == DEPTHS
    assert len(read(tmp_path, "0\n0.25\n0.5\n0.75\n1\n")) == 5


def test_a_quote_as_r_escapes_it(tmp_path):
    text = '"note" "depth"\n"1" "ok" 9.1\n"2" "2\\" ring" 10.4\n'
    assert read(tmp_path, text, ["depth"]) == [[9.1], [10.4]]
    assert read(tmp_path, 'path,depth\n"C:\\birds\\",9.1\n', ["depth"]) == [[9.1]]


@pytest.mark.parametrize(
    "content",
    [
        "  trait_0    trait_1\n  0.5  \t  -1.25\n  1.125  \t  2\n",
        "trait_0\ttrait_1\n0.5    -1.25\n1.125  2\n",
        "trait_0 (mm)  trait_1 [g]  note\n0.5           -1.25        shy\n1.125         2\n",
        "# name: x\n# type: matrix\n# rows: 2\n# columns: 2\n 0.5 -1.25\n 1.125 2\n\n\n",
        saved(lambda file: savemat(file, {"X": TRAITS}, format="4")),
    ],
    ids=range(5),
)
def test_blanks_with_tabs_octave_and_old_matlab(tmp_path, content):
    assert read(tmp_path, content) == TRAITS


def test_a_second_column_is_not_taken_for_the_unit_of_the_first(tmp_path):
    for delimiter in (",", ", ", " ", "\t"):
        assert read(tmp_path, "trait_0,days\n18,200\n".replace(",", delimiter)) == [[18]]
    assert read(tmp_path, "trait_0, mm\n1.5\n") == read(tmp_path, "trait_0 mm\n1,5\n") == [[1.5]]
    assert read(tmp_path, "Size, in mm\n1,5\n", ["Size", " in mm"]) == [[1.5]]
    with pytest.raises(ValueError, match="may head one column or two"):
        read(tmp_path, "trait_0, days\n18,5\n")


def with_cell_xml(formula):
    """A workbook whose second row is this XML, as some other program would write a formula."""
    plain = zipfile.ZipFile(io.BytesIO(workbook(data=[["trait_0"], ["=1-1"], [2]])))
    with zipfile.ZipFile(file := io.BytesIO(), "w") as changed:
        for name in plain.namelist():
            changed.writestr(name, re.sub(rb"<f>1-1</f><v ?/?>(</v>)?", formula, plain.read(name)))
    return file.getvalue()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("# name: n\n# type: scalar\n9\n\n# name: z\n# type: scalar\n0.5\n", "Octave's text"),
        ("# name: z\n# type: double_range\n# base, limit, increment\n1 9 2\n", "Octave's text"),
        ("# name: z\n# type: matrix\n# ndims: 3\n 1 1 2\n 4\n 5\n", "Octave's text"),
        (workbook(data=[["trait_0"], [1], ["=SQRT(2)"]]), r"row 3.*'=SQRT\(2\)' is a formula"),
        (with_cell_xml(b"<f>1-1</f><v>0</v>"), "row 2.* is a formula"),
        ("id   age   trait_0   mass\na    1     0.5       7\nb          0.6       8\n", "row 3"),
    ],
    ids=range(6),
)
def test_what_only_looks_like_a_table_of_numbers_is_refused(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content, None, None, True)


def test_calculated_formulas_and_those_in_other_columns_do_no_harm(tmp_path):
    assert read(tmp_path, with_cell_xml(b"<f>4-1</f><v>3</v>")) == [[3], [2]]
    assert read(tmp_path, workbook(data=[["trait_0", "twice"], [1, "=2*A2"]])) == [[1]]


FIELD = Schema({"a": ["size"], "b": ["size"]}, has_age=True)
COLUMNS = {"Species": ["b", "a"], "Age": [3, 4], "size": [0.25, 0.75]}


@pytest.mark.parametrize(
    "content",
    [
        "Size (2026)\n" + pd.DataFrame(COLUMNS).to_csv(),
        pd.DataFrame(COLUMNS).astype({"Species": "category"}).set_axis([5, 2]).to_parquet(),
        saved(lambda file: np.savez(file, **COLUMNS)),
        saved(lambda file: savemat(file, COLUMNS | {"Species": np.array(["b", "a"], object)})),
        workbook(key=[["size", "in mm"]], data=[[*COLUMNS], *zip(*COLUMNS.values(), strict=True)]),
    ],
    ids=range(5),
)
def test_every_format_has_every_role(tmp_path, content):
    path = tmp_path / "field"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    tables = read_founders(path, schema=FIELD).traits
    assert [tables[name].to_numpy().tolist() for name in "ab"] == [[[0.75, 4]], [[0.25, 3]]]


def test_numbers_with_no_header_can_have_roles(tmp_path):
    (path := tmp_path / "bare.txt").write_text("3 0.25\t7\n4 0.75\t8\n")
    table = read_founders(path, ["age=1"]).traits
    assert table.to_dict("list") == {"trait_0": [0.25, 0.75], "trait_1": [7, 8], "age": [3, 4]}


def test_a_populations_mean_is_no_individual(tmp_path):
    rows = "a,m1,1,4\na,m2,1,5\na,Mean,1,4.5\nb,m3,1,7\n"
    (path := tmp_path / "field.csv").write_text(f"species,tag,age,size\n{rows}")
    with pytest.raises(ValueError, match="row 4: this looks like a total"):
        read_founders(path, schema=FIELD)


def test_names_in_a_configuration_file_are_never_garbled_in_silence(tmp_path):
    path = tmp_path / "a.toml"
    for name, code in [("опыт_1", "cp1251"), ("結果", "cp932")]:
        path.write_text(f'out = "{name}"\n', code)
        with pytest.raises(ValueError, match="not in the encoding UTF-8"):
            read_config(path)
    path.write_text('out = "größe"\n', "cp1252")
    with pytest.warns(UserWarning, match="'größe'"):
        assert read_config(path)[0]["out"].name == "größe"
