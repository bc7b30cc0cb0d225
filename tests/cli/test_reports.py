"""What the commands say and draw of a species that does not evolve, and of a wrapped trait."""

from pathlib import Path

import pandas as pd
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg

import ad_mesa as ad
from ad_mesa.viz import overviews, paper

GRAZED = """
import ad_mesa as ad

class Grazed(ad.EvolutionModel):
    time_per_step = 1.0
    default_until = 5.0
    trait_range = (0.5, 1.5)

    def __init__(self, death: float = 0.2, chance: float = 1.0, **kwargs):
        grazers = ad.Ecology(birth=lambda y, food: 0.25 * food, mortality=death)
        plants = ad.Ecology(
            birth=lambda x: x[0],
            mortality=lambda x, grazing, crowd: 0.1 * crowd + x[0] ** 2 * grazing,
            mutation=ad.GaussianMutation(0.005, probability=chance),
            traits=["growth"],
        )
        environment = {
            "crowd": ad.Sum(over="plants", weight=1 / 200),
            "food": ad.Sum(over="plants", weight=lambda x: x[0] ** 2 / 200),
            "grazing": ad.Sum(over="grazers", weight=1 / 200),
        }
        community = ad.Community({"grazers": grazers, "plants": plants}, environment)
        super().__init__(community, {"grazers": [0.3] * 180, "plants": [1.0] * 160}, **kwargs)
"""


@pytest.mark.slow
def test_the_theory_holds_a_species_that_does_not_evolve_and_qualifies_its_times(cli):
    Path("grazed.py").write_text(GRAZED)
    said = " ".join(cli("analyze grazed.py --out a").split())
    assert "grazers of trait 0.3" in said and "about 160 mutants arise" in said
    point = pd.read_csv("a/singular-points.csv").iloc[0]
    assert (point["kind_grazers"], point["selection_grazers"]) == ("fixed", "none")
    assert point["plants_0"] == pytest.approx(0.16 ** (1 / 3))
    assert "mutants arise" not in cli("analyze grazed.py --set chance=0.001 --out b")


def test_pictures_give_no_panel_to_a_species_that_does_not_evolve(cli):
    Path("grazed.py").write_text(GRAZED)
    cli("run grazed.py --seed 1 --out r")
    labels = [ax.get_xlabel() for ax in overviews.run_overview(ad.load("r"), None).axes]
    assert labels == ["plants: growth", "individuals"]
    said = cli("sweep grazed.py --vary death=0.2,0.3 --replicates 2 --workers 1 --out s")
    assert "mean_0_plants" in said
    figure = overviews.sweep_overview(pd.read_parquet("s/results.parquet"), "death", "time")
    assert [ax.get_ylabel() for ax in figure.axes[1:]] == [
        "mean mean_0_plants",
        "mean var_0_plants",
    ]


def test_a_sweep_takes_no_ordinary_mean_of_dates_around_the_new_year(cli):
    said = cli(
        "sweep seasons --set start=0 --vary k=200 --until 5 --replicates 2 --workers 1 --out s"
    )
    assert "var_0" in said and "mean_0" not in said
    with pytest.raises(ValueError, match="mean_0 lies on a circle"):
        ad.viz.sweep_summary(pd.read_parquet("s/results.parquet"), "k", "mean_0")


def test_the_titles_of_figure_1_are_clear_of_its_keys():
    figure = paper.figure_1([1], lambda *progress: None).figure
    FigureCanvasAgg(figure).draw()
    for ax, name in zip(figure.axes, ("gillespie", "max-death"), strict=True):
        (title,) = ax.findobj(lambda each, name=name: getattr(each, "get_text", str)() == name)
        assert title.get_window_extent().y0 >= ax.get_legend().get_window_extent().y1
