"""The code in the README, the docs and the examples runs."""

import linecache
import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import ad_mesa as ad

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(python|sh|toml|csv)\n(.*?)^```", re.MULTILINE | re.DOTALL)


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [p for p in PAGES if BLOCK.search(p.read_text("utf-8"))], ids=lambda p: p.name
)
def test_the_code_on_a_page_runs_from_top_to_bottom(page, cli, monkeypatch):
    """A block that begins with a comment naming a file is that file."""
    monkeypatch.syspath_prepend(Path.cwd())
    scope, printed = {"__name__": "__docs__"}, ""
    for number, (language, text) in enumerate(BLOCK.findall(page.read_text("utf-8"))):
        if named := re.match(r"# (\w+\.\w+)\n", text):
            Path(named[1]).write_text(text, "utf-8")
        elif language == "python":
            name = f"{page.name}, block {number}"
            linecache.cache[name] = (len(text), None, text.splitlines(keepends=True), name)
            exec(compile(text, name, "exec"), scope)
        else:
            for command in re.findall(r"^ad-mesa ([^#\n]*)", text, re.MULTILINE):
                printed += cli(command)
    plt.close("all")
    assert printed or len(scope) > 2
    assert "Warning" not in printed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_gallery_page_is_current_and_the_reference_has_every_name(monkeypatch):
    monkeypatch.syspath_prepend(ROOT)
    from manual import gallery

    page = (ROOT / "docs/gallery.md").read_text("utf-8")
    assert page == gallery.page(), "Run make pictures"
    assert sorted(re.findall(r"^### `(.*)`", page, re.MULTILINE)) == sorted(ad.models.GALLERY)
    assert f"has {len(ad.models.GALLERY)} published" in (ROOT / "README.md").read_text("utf-8")
    reference = (ROOT / "docs/reference.md").read_text("utf-8")
    assert set(ad.__all__) <= set(re.findall(r"^::: ad_mesa\.(\w+)$", reference, re.MULTILINE))


@pytest.mark.slow
def test_the_examples(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(ROOT)
    from examples import chaos_share, phase_diagram, tape_of_life

    assert chaos_share.is_chaotic(15, 26)
    chaos_share.draw(table := chaos_share.shares((3,), systems=4), tmp_path / "share.png")
    assert table["chaotic"].tolist() == [0]

    assert phase_diagram.theory_line() == pytest.approx(2)
    monkeypatch.setattr(phase_diagram, "WIDTHS", [0.6, 4.0])
    monkeypatch.setattr(phase_diagram, "CAPACITIES", [200])
    assert phase_diagram.study(tmp_path / "phase", replicates=2).to_numpy().tolist() == [[1, 0]]

    late = tape_of_life.study(tmp_path / "tape", pairs=1, events=200_000)
    assert all(0 < distance < 1 for distance in late.values())
    plt.close("all")
