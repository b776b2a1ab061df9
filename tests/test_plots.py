"""Each picture shows the result's own figures, on the axes that it is given."""

from dataclasses import replace
from io import StringIO
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pandas as pd
import pytest
from check_rates import GRID, areas, bayes, fay_herriot
from helpers import assert_refused
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

import saeme_pymc as sae
from saeme_pymc import plots

DATA = areas(np.random.default_rng(0))


@pytest.fixture(scope="module")
def fit():
    return bayes(np.random.default_rng(0), DATA, neighbours=GRID)


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.mark.parametrize(
    "name",
    [
        "against_direct",
        "calibration",
        "cell_size",
        "cv",
        "estimates",
        "goodness_of_fit",
        "morans_i",
        "overlap",
        "pareto_k",
        "posterior_predictive",
        "quantiles",
        "residuals",
    ],
)
def test_a_picture_returns_the_axes_that_it_drew_on(name, fit, ax):
    assert getattr(plots, name)(fit, ax=ax) is ax
    assert ax.has_data()
    assert ax.get_xlabel()


def test_without_axes_a_picture_makes_its_own(fit):
    matplotlib.use("agg")
    from matplotlib import pyplot

    assert plots.cv(fit) is pyplot.gca()
    assert_refused(["one Matplotlib axes"], plots.cv, fit, ax=Figure().subplots(2))


def test_each_name_stands_under_its_own_interval(ax):
    results = {"a": fay_herriot(DATA[:12]), "b": fay_herriot(DATA[:14][::-1])}
    plots.estimates(results, ax=ax)
    names = [int(label.get_text()) for label in ax.get_xticklabels()]
    for result, line, bars in zip(results.values(), ax.lines, ax.collections, strict=True):
        shown = result.estimates.reindex(names)
        np.testing.assert_array_equal(line.get_ydata(), shown["estimate"])
        ends = [segment[:, 1] for segment in bars.get_segments() if len(segment)]
        np.testing.assert_array_equal(ends, shown[["lower", "upper"]].dropna())


def test_labels_stay_text(ax):
    odd = ["$x$", r"$\broken{$", "_first", "<b>&", r"a\$b", "50%"]
    result = fay_herriot(DATA[:6].assign(area=odd))
    plots.estimates({"_hidden $y$": result, "plain": result}, ax=ax)
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        ax.figure.savefig(svg := StringIO(), format="svg")
    texts = ElementTree.fromstring(svg.getvalue()).findall(".//{*}text")
    assert {*odd, "_hidden $y$"} <= {text.text.lstrip("\N{ZERO WIDTH SPACE}") for text in texts}


def test_the_pictures_of_misclassification(fit):
    matrix = pd.DataFrame([[0.9, 0.1], [0.3, 0.7]], ["no", "yes"], ["no", "yes"])
    chances = pd.DataFrame(np.random.default_rng(0).dirichlet([1, 3], 5000), columns=["no", "yes"])
    result = replace(fit, tables={"transition[z]": matrix, "true_category[z]": chances})
    ax = plots.transition(result, ax=Figure().subplots())
    assert (ax.get_ylabel(), ax.get_xlabel()) == ("True z", "Observed z")
    assert {text.get_position(): text.get_text() for text in ax.texts}[0.5, 1.5] == "0.30"

    ax = plots.true_category(result, "z", ax=Figure().subplots())
    x, y = ax.collections[0].get_paths()[0].vertices.T
    assert abs(x @ np.roll(y, 1) - y @ np.roll(x, 1)) / 2 == pytest.approx(chances["no"].sum())
    assert_refused(["'z'"], plots.transition, result, "w")
    assert_refused(["mc term"], plots.true_category, fit)


@pytest.fixture
def boundaries():
    """A ring, the area in its hole, an area of two islands, and one with no figure."""
    geopandas = pytest.importorskip("geopandas")
    from shapely import Polygon, box

    ring = Polygon(box(0, 0, 3, 3).exterior, [box(1, 1, 2, 2).exterior])
    shapes = [box(1, 1, 2, 2), ring, box(4, 0, 5, 1), box(4, 2, 5, 3), box(6, 0, 7, 3)]
    names = ["hole", "ring", "isles", "isles", "abroad"]
    return geopandas.GeoDataFrame({"name": names}, geometry=shapes, crs=3857)


@pytest.mark.parametrize("from_file", [False, True])
def test_a_map_gives_each_area_its_own_colour(boundaries, from_file, ax, tmp_path):
    values = pd.Series({"ring": 1.0, "isles": 0.5, "hole": 0.0}).rename_axis("name")
    if from_file:
        boundaries.to_file(boundaries := tmp_path / "areas.gpkg")
    plots.area_map(values, boundaries, ax=ax)
    canvas = FigureCanvasAgg(ax.figure)
    canvas.draw()
    pixels, shades = np.asarray(canvas.buffer_rgba())[::-1], ax.collections[0].cmap
    places = {(0.5, 0.5): 1.0, (1.5, 1.5): 0.0, (4.5, 0.5): 0.5, (4.5, 2.5): 0.5, (6.5, 1): np.nan}
    for place, value in places.items():
        column, row = ax.transData.transform(place).astype(int)
        np.testing.assert_allclose(pixels[row, column] / 255, shades(value), atol=0.01)


def test_a_map_lists_what_it_lacks(boundaries, tmp_path):
    values = pd.Series({"ring": 1.0, "moor": 2.0, "fen": 3.0}).rename_axis("name")
    assert_refused(["2 areas: moor, fen"], plots.area_map, values, boundaries)
    assert_refused(["'RING' against 'ring'"], plots.area_map, values.rename(str.upper), boundaries)
    assert_refused(["no column 'county'"], plots.area_map, values.rename_axis("county"), boundaries)
    assert_refused(
        ["polygons"], plots.area_map, values, boundaries.set_geometry(boundaries.centroid)
    )
    assert_refused(["GeoDataFrame"], plots.area_map, values, sae.datasets.load("milk"))
    assert_refused(["does not exist"], plots.area_map, values, tmp_path / "none.shp")
    (tmp_path / "notes.gpkg").write_text("not a map")
    assert_refused(["cannot be read"], plots.area_map, values, tmp_path / "notes.gpkg")


def test_a_map_across_longitude_180_is_in_one_piece():
    geopandas, shapely = pytest.importorskip("geopandas"), pytest.importorskip("shapely")
    values = pd.Series([1.0, 2, 3], pd.Index(list("ABC"), name="a"))
    for wests, span in [([177, 179, -180], (177, 181)), ([-170, -0.5, 170], (-170, 171))]:
        boxes = [shapely.box(west, -18, west + 1, -17) for west in wests]
        shapes = geopandas.GeoDataFrame({"a": list("ABC")}, geometry=boxes, crs=4326)
        assert sae.plots.area_map(values, shapes).get_xlim() == span
