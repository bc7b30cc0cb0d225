"""The explorer: its runs without a page, its components as in Jupyter, and the page in Chromium."""

import functools
import io
import os
import re
import time
import urllib.request
import zipfile
from pathlib import Path

import ipywidgets
import numpy as np
import pandas as pd
import psutil
import pytest
import solara

import ad_mesa as ad
from ad_mesa.explorer import views
from ad_mesa.explorer.exploration import SEEDS, Choices, Exploration
from ad_mesa.explorer.forecaster import Forecaster
from ad_mesa.explorer.history import History
from ad_mesa.explorer.player import _explain
from ad_mesa.inputs.specification import ModelSpec
from ad_mesa.models import GALLERY, Branching, LimitCycle
from ad_mesa.viz import components
from tests.support.browsing import Tab, chromium, chromium_path, served

WIDTHS = (390, 820, 1280)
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


def explore(name, **choices):
    return Exploration(Choices(name, **choices), ModelSpec(name))


@pytest.mark.parametrize(
    ("name", "headings"),
    [
        ("islands", ["Tree of traits: population 2", "Population now: population 2"]),
        ("speciation", ["Tree of traits: random", "Tree of traits: choosy"]),
        ("chemostat", ["Resources"]),
        ("seasons", ["Season"]),
        ("gradient", ["Map"]),
        ("lorenz", ["Path of the mean"]),
    ],
)
def test_each_kind_of_model_gets_its_panels_and_they_move(name, headings):
    run = explore(name)
    first = run.dashboard.pictures()
    assert set(headings) <= {view.heading for view in run.dashboard.views}
    assert run.step() and run.step()
    for view, before, after in zip(
        run.dashboard.views, first, run.dashboard.pictures(), strict=True
    ):
        assert view.heading not in headings or before.jpeg != after.jpeg
    assert run.dashboard.export("png").startswith(b"\x89PNG")


def test_each_island_lies_under_its_own_landscape_and_harvests_says_what_it_leaves_out():
    run = explore("islands")
    run.dashboard.pictures()
    clouds = [view for view in run.dashboard.views if isinstance(view, views.CloudView)]
    slopes = [np.diff(view.growth(np.array([[-0.1], [0.1]]))).item() for view in clouds]
    assert slopes[0] < 0 < slopes[2] and slopes[1] == pytest.approx(0, abs=1e-9)
    assert [view.bars.get_data().values.sum() for view in clouds] == [99] * 3
    notes = [picture.note for picture in explore("harvest").dashboard.pictures()]
    assert sum("leaves out what the Fisher agents do" in note for note in notes) == 2


def test_two_runs_share_their_scales_which_fit_the_data():
    run = explore("branching", versus="gillespie")
    for _ in range(60):
        run.step()
    run.dashboard.pictures()
    trees, sizes = run.dashboard.views[:2], run.dashboard.views[2:4]
    for one, other in (trees, sizes, [each.right for each in sizes]):
        axes = [getattr(each, "ax", each) for each in (one, other)]
        assert axes[0].axis() == axes[1].axis()
    extent = np.ptp([live_run.history.groups[0].extent for live_run in run.runs])
    assert extent < np.ptp(trees[0].ax.get_xlim()) < 2.5 * extent


def test_the_predicted_tree_comes_in_the_background_and_ends_where_the_theory_does():
    forecaster = Forecaster(in_background=True)
    run = Exploration(Choices("virulence"), ModelSpec("virulence"), forecaster)
    for _ in range(200):
        run.step()
    while not run.runs[0].history.predicted_path().is_done:
        time.sleep(0.01)
    forecaster.close()
    assert "the theory" in run.dashboard.pictures()[0].note
    traits = run.dashboard.views[0].predicted.get_xdata()
    ecology = run.runs[0].driver.model.ecology
    singular = ad.theory.singular_points(ecology, (0.1, 4))["trait_0"].item()
    assert traits[~np.isnan(traits)][-1] == pytest.approx(singular, rel=1e-3)


@pytest.mark.parametrize(
    ("name", "algorithms", "has_rank"),
    [("branching", 3, False), ("kisdi", 3, True), ("stages", 2, False), ("gradient", 1, False)],
)
def test_only_controls_that_do_something_are_offered(name, algorithms, has_rank):
    available = explore(name).available
    assert (len(available.algorithms), available.has_rank) == (algorithms, has_rank)


def test_a_decimal_comma_is_read_unless_it_could_part_thousands():
    for text, value in {"0,5": 0.5, " 1,25 ": 1.25, "0,125": 0.125, ",5e1": 5}.items():
        run = explore("branching", values={"sigma_alpha": text})
        assert run.runs[0].spec.parameters == {"sigma_alpha": value}
    with pytest.raises(ValueError, match=r"Capacity could be 1000 or 1\.000"):
        explore("branching", values={"k0": "1,000"})


@pytest.mark.parametrize(
    ("name", "versus"),
    [("branching", SEEDS), ("rescue", "max-death"), ("harvest", SEEDS), ("gradient", SEEDS)],
)
def test_the_commands_reproduce_the_downloaded_data(cli, name, versus):
    run = Exploration(
        Choices(name, {"k0": "50"} if name == "branching" else {}, "7", versus), ModelSpec(name)
    )
    for _ in range(3):
        run.step()
        run.dashboard.pictures()
    zipfile.ZipFile(io.BytesIO(run.archive())).extractall()
    tables = [pd.read_csv(file, engine="pyarrow") for file in ("summary.csv", "summary-2.csv")]
    assert tables[0]["mean_0"][0] == tables[1]["mean_0"][0] and not tables[0].equals(tables[1])
    for index, command in enumerate(Path("command.txt").read_text().splitlines()):
        cli(f"{command.removeprefix('ad-mesa ')} --out {index}")
        pd.testing.assert_frame_equal(
            ad.load(str(index)).summary, tables[index], check_dtype=False, check_exact=True
        )


def test_an_algorithm_that_does_not_suit_the_model_is_pointed_out():
    assert explore("kisdi").cautions == []
    assert "usually makes more branches" in explore("branching").cautions[0]
    assert "N will wander" in explore("two-kernel", versus="gillespie").cautions[-1]


def test_history_is_bounded_and_spans_the_run():
    model = Branching(k0=10, events_per_step=2, rng=0)
    history = History(model)
    for _ in range(30):
        model.run(events=200)
        history.catch_up()
    (group,) = history.groups
    assert len(group.samples.items) <= 300 and len(group.table()) <= 2001
    assert group.table()[[0, 1, -1], 0].tolist() == [0, 4, 6000]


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


def assert_everything_fits(page, width):
    """Nothing is wider than the window, no two things overlap, and the pictures can be read."""
    page.set_viewport_size({"width": width, "height": 720})
    boxes = page.evaluate(
        """() => {
            document.querySelector('.ad-title').scrollIntoView({block: 'end'});
            const parts = `.v-btn, .v-input, img, .ad-note, .ad-status, .ad-message, .ad-meaning,
                .ad-help, .ad-command > span`;
            return [...document.querySelectorAll(`.ad-page :is(${parts})`)].map(
                each => ({...each.getBoundingClientRect().toJSON(), kind: each.tagName}));
        }"""
    )
    assert page.evaluate("document.querySelector('.ad-page').scrollWidth") <= width
    assert min(each["width"] for each in boxes if each["kind"] == "IMG") > 280
    for index, a in enumerate(boxes):
        assert a["x"] >= 0 and a["x"] + a["width"] <= width, a
        for b in boxes[:index]:
            assert any(
                a[start] + a[extent] <= b[start] + 1 or b[start] + b[extent] <= a[start] + 1
                for start, extent in (("x", "width"), ("y", "height"))
            ), (a, b)


@pytest.mark.slow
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
        picture = tab.page.locator(".ad-picture img").first
        before = picture.screenshot()
        tab.play_to(50)
        tab.see(re.compile(r"branches ([2-9]|\d\d)"))  # Pause may come many steps later
        assert picture.screenshot() != before
        tab.press("Step")
        tab.wait_for_step(51)

        tab.type("sigma_alpha", "-1")
        tab.see("Not in effect yet: Competition width 0.75 → -1")
        tab.press("Apply")
        tab.see("refuses the change in Competition width: sigma must be above 0")
        assert tab.step() > 50  # the run is still there
        tab.type("sigma_alpha", "1,25")
        tab.see(
            "Not in effect yet: Competition width 0.75 → 1,25"
        )  # a click can overtake the typing
        tab.press("Apply")
        tab.see("--set sigma_alpha=1.25 --events 0")
        assert tab.page.locator(".ad-error").count() == 0
        tab.see("max-death is not the exact process")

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

        tab.choose("Model", "lorenz")
        tab.see("ad-mesa run lorenz")
        tab.choose("Compare with", "the next seed")
        tab.choose("Up", "trait 1")
        tab.play_to(5)
        tab.see("ad-mesa run lorenz --seed 2")
        tab.press("Help")
        tab.see("Orange is the orbit of the canonical equation")
        for width in (*WIDTHS, 1920):
            assert_everything_fits(tab.page, width)

        assert other.step() == 0
        other.see("ad-mesa run branching --seed 1 --events 0")
        assert tab.faults == other.faults == []


@pytest.mark.slow
@pytest.mark.browser
@pytest.mark.parametrize("half", [0, 1])
def test_every_gallery_model_plays_at_every_width(context, half):
    with served("spatial-logistic") as (address, _):
        tab = Tab(context, address)
        for name in list(GALLERY)[half::2]:
            tab.choose("Model", name)
            tab.see(f"ad-mesa run {name} --seed")
            for width in WIDTHS:
                tab.page.set_viewport_size({"width": width, "height": 720})
                tab.play_to(tab.step() + 1)
                assert_everything_fits(tab.page, width)
                if folder := os.environ.get("SCREENSHOTS"):
                    tab.screenshot(Path(folder, f"{name}-{width}.png"))
            assert tab.page.locator(".ad-error").count() == 0, name
        assert tab.faults == []


@pytest.mark.slow
@pytest.mark.browser
def test_a_users_model_its_text_and_its_messages(context, tmp_path):
    (tmp_path / "mine.py").write_text(OWN_MODEL)
    with served(str(tmp_path / "mine.py")) as (address, _):
        tab = Tab(context, address)
        tab.see("Building the model")
        tab.page.locator(".ad-main").get_by_role("progressbar").wait_for()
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
        tab.see("<b>Risk</b> must be a number, not '{{ 8 * 9 }}'")
        tab.type("risk", "5")
        tab.see("→ 5.")
        tab.choose("Algorithm", "max-death")
        tab.see("→ max-death")
        tab.press("Play")
        tab.see("Use Rank growth")
        tab.see("the population went extinct")
        assert tab.faults == []


@pytest.mark.slow
@pytest.mark.browser
def test_app_py(context):
    with served(script=Path(__file__).parents[2] / "app.py") as (address, _):
        tab = Tab(context, address)
        tab.play_to(3)
        assert tab.faults == []


@pytest.mark.slow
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


def test_an_error_names_the_changed_control_whatever_its_own_words():
    class Touchy(Branching):
        def __init__(self, size: float = 1.0, **options):
            if size > 1:
                raise ValueError("sizes of broods must be whole")
            super().__init__(**options)

    for size, expected in [
        (2, "The model refuses the change in size: sizes of broods must be whole"),
        ("big", "size must be a number, not 'big'"),
    ]:
        base = ModelSpec.of(Touchy)
        choices = Choices("Touchy", values={"size": size})
        with pytest.raises((TypeError, ValueError)) as refusal:
            Exploration(choices, base, Forecaster())
        assert _explain(refusal.value, choices, Choices("Touchy"), base) == expected
