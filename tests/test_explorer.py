"""The explorer: its runs without a page, its components as in Jupyter, and the page in Chromium."""

import functools
import io
import re
import urllib.request
import zipfile
from pathlib import Path

import ipywidgets
import pandas as pd
import psutil
import pytest
import solara
from browsing import Tab, chromium, chromium_path, served

import ad_mesa as ad
from ad_mesa.explorer.exploration import SEEDS, Choices, Exploration
from ad_mesa.explorer.history import History
from ad_mesa.inputs.specification import ModelSpec
from ad_mesa.models import GALLERY, Branching, LimitCycle
from ad_mesa.viz import components

OWN_MODEL = '''
import pathlib, time
from typing import Annotated
import ad_mesa as ad

RISK = ad.Parameter("<b>Risk</b>", 0, 9, "{{ 7 * 8 }}")

class Mine(ad.EvolutionModel):
    """<img src=x onerror="alert(1)"> {{ 6 * 7 }} **mine**"""

    def __init__(self, risk: Annotated[float, RISK] = 0.0, **options):
        while not pathlib.Path(__file__).with_name("go").exists():
            time.sleep(0.02)
        ecology = ad.Ecology(ad.GaussianKernel(1), 50, birth=lambda x: 1.0, mortality=risk)
        super().__init__(ecology, [0.0] * 50, **options)
'''
STOCK_PAGE = """
from mesa.visualization import SolaraViz
from ad_mesa.models import Branching
from ad_mesa.viz.components import Invasibility, PopulationSize, TraitCloud, TraitTree

slider = {"type": "SliderFloat", "value": 0.75, "min": 0.2, "max": 3, "step": 0.05}
page = SolaraViz(
    Branching(rng=1),
    components=[TraitTree, TraitCloud, PopulationSize, Invasibility],
    model_params={"sigma_alpha": slider},
)
"""


@pytest.mark.parametrize("name", GALLERY)
def test_every_gallery_model_draws_and_moves(name):
    run = Exploration(Choices(name), ModelSpec(name))
    first = run.live_figure.jpeg()
    assert run.step() and run.step()
    assert first.startswith(b"\xff\xd8") and run.live_figure.jpeg() != first


@pytest.mark.parametrize(
    ("name", "versus"), [("branching", SEEDS), ("rescue", "max-death"), ("harvest", SEEDS)]
)
def test_the_commands_reproduce_the_downloaded_data(cli, name, versus):
    run = Exploration(
        Choices(name, {"k0": "50"} if name == "branching" else {}, "7", versus), ModelSpec(name)
    )
    for _ in range(3):
        run.step()
        run.live_figure.jpeg()
    zipfile.ZipFile(io.BytesIO(run.archive())).extractall()
    tables = [pd.read_csv(file, engine="pyarrow") for file in ("summary.csv", "summary-2.csv")]
    assert tables[0]["mean_0"][0] == tables[1]["mean_0"][0] and not tables[0].equals(tables[1])
    for index, command in enumerate(Path("command.txt").read_text().splitlines()):
        cli(f"{command.removeprefix('ad-mesa ')} --out {index}")
        pd.testing.assert_frame_equal(
            ad.load(str(index)).summary, tables[index], check_dtype=False, check_exact=True
        )


def test_an_algorithm_that_does_not_suit_the_model_is_pointed_out():
    assert Exploration(Choices("two-kernel"), ModelSpec("two-kernel")).cautions == []
    (caution,) = Exploration(
        Choices("two-kernel", versus="gillespie"), ModelSpec("two-kernel")
    ).cautions
    assert "N will wander" in caution


def test_history_is_bounded_and_spans_the_run():
    model = Branching(k0=10, events_per_step=2, rng=0)
    history = History(model)
    for _ in range(30):
        model.run(events=200)
        history.look()
    assert len(history.samples.items) <= 300 and len(history.table()) <= 2001
    assert history.table()[[0, 1, -1], 0].tolist() == [0, 4, 6000]


@pytest.mark.parametrize(
    "view",
    [
        components.TraitTree,
        functools.partial(components.TraitCloud, traits=(0, 2)),
        components.PopulationSize,
        components.Invasibility,
        components.CanonicalOrbit,
    ],
)
def test_views_render_as_plain_widgets_as_in_jupyter(view):
    from mesa.visualization.utils import force_update

    model = LimitCycle(rng=0)
    _, context = solara.render(view(model), handle_error=False)
    before = context.find(ipywidgets.Image).widget.value
    model.run(events=100_000)
    force_update()
    assert context.find(ipywidgets.Image).widget.value != before
    context.close()


def test_the_page_is_served():
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with served() as (address, _), direct.open(address) as page:
        assert b"solara" in page.read()


@pytest.fixture
def context():
    if chromium_path() is None:
        pytest.skip("no Chromium on PATH; install it, or set CHROMIUM to its path")
    with chromium() as browser:
        yield browser.new_context(
            viewport={"width": 1280, "height": 720},
            permissions=["clipboard-read", "clipboard-write"],
        )


def download(tab, label):
    with tab.page.expect_download() as waiting:
        tab.press(label)
    return Path(waiting.value.path()).read_bytes()


def assert_everything_fits(page):
    """No control is cut off by the window, and no two overlap."""
    boxes = [
        each.bounding_box()
        for each in page.locator(
            ".v-btn, .v-input, .ad-picture, .ad-status, .ad-message, .ad-meaning"
        ).all()
    ]
    size = page.viewport_size
    for index, a in enumerate(boxes):
        assert a["x"] + a["width"] <= size["width"] and a["y"] + a["height"] <= size["height"]
        for b in boxes[:index]:
            assert any(
                a[start] + a[extent] <= b[start] + 1 or b[start] + b[extent] <= a[start] + 1
                for start, extent in (("x", "width"), ("y", "height"))
            ), (a, b)


@pytest.mark.browser
def test_a_lecture(context):
    with served() as (address, process):
        listening = [
            c.laddr.ip
            for c in psutil.Process(process.pid).net_connections()
            if c.status == "LISTEN"
        ]
        assert set(listening) == {"127.0.0.1"}
        tab, other = Tab(context, address), Tab(context, address)
        other.see("step 0")
        tab.page.bring_to_front()
        picture = tab.page.locator(".ad-picture img")
        before = picture.screenshot()
        tab.play_to(50)
        tab.see(re.compile(r"branches ([2-9]|\d\d)"))  # Pause may come many steps later
        assert picture.screenshot() != before
        tab.press("Step")
        tab.wait_for_step(51)

        tab.type("sigma_alpha", "-1")
        tab.see("Not in effect yet: sigma_alpha 0.75 → -1")
        tab.press("Apply")
        tab.see("sigma must be above 0")
        assert tab.step() > 50  # the run is still there
        tab.type("sigma_alpha", "1.234")
        tab.see("Not in effect yet: sigma_alpha 0.75 → 1.234")  # a click can overtake the typing
        tab.press("Apply")
        tab.see("--set sigma_alpha=1.234 --events 0")
        assert tab.page.locator(".ad-message").count() == 0

        tab.choose("Compare with", "gillespie")
        tab.play_to(10)
        tab.see("--algorithm gillespie")
        tab.press("Copy command")
        archive = zipfile.ZipFile(io.BytesIO(download(tab, "Download data")))
        assert (
            tab.page.evaluate("navigator.clipboard.readText()") + "\n"
            == archive.read("command.txt").decode()
        )
        assert pd.read_csv(archive.open("summary-2.csv"))["step"].max() == tab.step()
        assert download(tab, "Download PDF").startswith(b"%PDF")

        tab.choose("Model", "snowdrift")  # which has the most controls
        tab.see("ad-mesa run snowdrift")
        assert_everything_fits(tab.page)
        tab.choose("Model", "lorenz")
        tab.see("ad-mesa run lorenz")
        tab.choose("Compare with", "the next seed")
        tab.choose("Up", "1")
        tab.play_to(5)
        tab.see("ad-mesa run lorenz --seed 2")
        for size in ({"width": 1280, "height": 720}, {"width": 1920, "height": 1080}):
            tab.page.set_viewport_size(size)
            assert_everything_fits(tab.page)

        assert other.step() == 0
        other.see("ad-mesa run branching --seed 1 --events 0")
        assert tab.faults == other.faults == []


@pytest.mark.browser
def test_a_users_model_its_text_and_its_messages(context, tmp_path):
    (tmp_path / "mine.py").write_text(OWN_MODEL)
    with served(str(tmp_path / "mine.py")) as (address, _):
        tab = Tab(context, address)
        tab.see("Its code is compiled")
        (tmp_path / "go").touch()  # the model has waited, so that the notice could not be missed
        for text in (
            '<img src=x onerror="alert(1)"> {{ 6 * 7 }} **mine**',
            "<b>Risk</b>",
            "{{ 7 * 8 }}",
            "step 0",
        ):
            tab.see(text)
        tab.type("risk", "{{ 8 * 9 }}")
        tab.see("→ {{ 8 * 9 }}")
        tab.press("Apply")
        tab.see("risk must be a number, not '{{ 8 * 9 }}'")
        tab.type("risk", "5")
        tab.see("→ 5.")
        tab.choose("Algorithm", "max-death")
        tab.see("→ max-death")
        tab.press("Play")
        tab.see("Use rank='growth'")
        tab.see("the population went extinct")
        assert tab.faults == []


@pytest.mark.browser
def test_app_py(context):
    with served(script=Path(__file__).parent.parent / "app.py") as (address, _):
        tab = Tab(context, address)
        tab.play_to(3)
        assert tab.faults == []


@pytest.mark.browser
def test_the_views_in_stock_solaraviz(context, tmp_path):
    (tmp_path / "stock.py").write_text(STOCK_PAGE)
    with served(script=tmp_path / "stock.py") as (address, _):
        tab = Tab(context, address)
        tree = tab.page.locator("img.ad-view").first
        before = tree.get_attribute("src")
        for step in (1, 2):
            tab.press("Step")
            tab.see(re.compile(f"(Step|Time): {step}"))  # Mesa 3.3 and 3.5
        assert tree.get_attribute("src") != before
        tab.press("Reset")
        tab.see(re.compile("(Step|Time): 0"))
        assert tab.page.locator("img.ad-view").count() == 4
        assert tab.faults == []
