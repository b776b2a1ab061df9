"""The HTML report: what it says for each kind of result, and how a browser shows it."""

import json
import os
import re
import shutil
import subprocess
import sys
from dataclasses import replace
from html.parser import HTMLParser
from urllib.parse import unquote
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from check_rates import areas, bayes, fay_herriot
from helpers import QUICK, assert_refused

import saeme_pymc as sae


class Page(HTMLParser):
    """A report's tags, the text of its sections, its tables' rows and its pictures' text."""

    def __init__(self, path):
        super().__init__()
        self.tags, self.text, self.rows, self.pictures = set(), {}, [], {}
        self.section, self.in_table = "", False
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        attrs = dict(attrs)
        self.tags.add(tag)
        assert attrs.get("href", "#").startswith("#")
        assert attrs.get("src", "data:").startswith("data:")
        self.in_table |= tag == "table"
        if tag == "section":
            self.section = attrs["id"]
        elif tag == "tr":
            self.rows.append([])
        elif tag == "img":
            svg = ElementTree.fromstring(unquote(attrs["src"].partition(",")[2]))
            self.pictures.setdefault(attrs["alt"], []).extend(
                t.text for t in svg.findall(".//{*}text")
            )

    def handle_endtag(self, tag):
        self.in_table &= tag != "table"

    def handle_data(self, data):
        self.text[self.section] = self.text.get(self.section, "") + data
        if self.in_table and data.strip():
            self.rows[-1].append(data.strip())

    def row(self, *labels):
        return next(row[len(labels) :] for row in self.rows if tuple(row[: len(labels)]) == labels)


def report(folder, results, truth=None, **options):
    sae.compare(results, truth).to_html(folder / "report.html", **options)
    return Page(folder / "report.html")


@pytest.mark.slow
def test_an_area_level_report(tmp_path):
    counties = sae.datasets.load("school_counties")
    arguments = ("score ~ me(meals, var=meals_var)", counties)
    columns = {"area": "county", "sampling_var": "score_var"}
    fit = sae.area_level(*arguments, **columns).fit(**QUICK)
    plain = replace(sae.baselines.fay_herriot(*arguments, **columns), warnings=["Mind the gap."])
    truth, regions = (counties.set_index("county")[name] for name in ("true_score", "meals"))
    results = {"Bayes": replace(fit, converged=False), "EBLUP": plain}
    page = report(tmp_path, results, truth, regions=regions > 45, cv_bands=(0.02, 0.03))

    assert "Bayes did not converge" in page.text["summary"]
    assert "Mind the gap." in page.text["warnings"]
    assert {"against-the-truth", "cross-validation", "convergence"} <= set(page.text)
    butte = fit.estimates.loc["Butte"]
    shown = "{direct:.0f}|{estimate:.0f}|{lower:.0f} to {upper:.0f}|{cv:.1%}".format(**butte)
    assert page.row("Butte")[:5] == [f"{truth['Butte']:.0f}", *shown.split("|")]
    assert page.row("meals")[::2] == [
        f"{r.parameters['estimate']['meals']:.2f}" for r in (fit, plain)
    ]
    checks = sae.checks.run_all(fit, regions=regions > 45)
    del checks["reliability"]
    for check in checks.values():
        assert check.sentence in page.text["checks"]
        assert check.name in page.pictures
    counts = np.histogram(plain.estimates["cv"], [0, 0.02, 0.03, 1])[0]
    assert ["EBLUP", *map(str, counts), "0"] in page.rows


def test_the_users_text_stays_text(tmp_path):
    odd = ["<script>alert(1)</script>", "$x$", r"$\broken{$", '"><img src=x>', "東京", "{{ 7*7 }}"]
    data = areas(np.random.default_rng(0))[:6].assign(area=odd)
    fit = replace(fay_herriot(data), outcome="$y$ <i>", warnings=[odd[0]])
    fit.tables["<u>"] = pd.DataFrame({"<s>": ["<em>"]})
    page = report(tmp_path, {odd[0]: fit, odd[3]: fit}, title=odd[0])
    assert not page.tags & {"script", "i", "u", "s", "em"}
    assert all(page.row(label) for label in odd)
    assert {*odd, "$y$ <i>"} <= {text for texts in page.pictures.values() for text in texts}


@pytest.mark.slow
def test_a_table_is_shown_as_a_table(tmp_path):
    schools = sae.datasets.load("schools").query("county in ['Fresno', 'Kern', 'Orange']")
    counts = schools.groupby(["county", "level", "award"]).size().rename("count")
    options = {"outcome": "award", "by": "level", "area": "county"}
    options["margins"] = counts.groupby(["county", "level"]).sum().reset_index()
    options["totals"] = counts.groupby(["level", "award"]).sum().reset_index()
    sample = schools.sample(frac=0.3, random_state=1)
    fit = sae.table(sample, **options).fit(**QUICK)
    raked = sae.baselines.generalised_raking(sample, **options)
    raked.tables["margins"]["largest_relative_miss"] = 0.01
    page = report(tmp_path, {"Model": fit, "Raking": raked}, counts)

    assert page.row("county", "level") == ["No", "Yes", "Total"]
    no, _, yes, _, total = page.row("Kern", "middle")
    cells = fit.estimates["estimate"]["Kern", "middle"]
    assert [float(no), float(yes)] == pytest.approx(list(cells), abs=0.05)
    assert float(total) == counts["Kern", "middle"].sum()
    assert "not met by Raking." in page.text["margins"]
    assert page.row("Model", "county × level")[-1] == "yes"
    assert int(page.row("5–15", "Model")[0]) == counts.between(5, 14).sum()
    assert "estimates" in report(tmp_path, [sae.aggregate(fit)]).text


@pytest.mark.slow
def test_estimators_bring_their_own_pictures(tmp_path):
    rng = np.random.default_rng(0)
    people = pd.DataFrame({"area": np.arange(400) % 5, "z": rng.integers(0, 2, 400)})
    people["y"] = rng.normal(4 * people["z"] + 10)
    matrix = pd.DataFrame([[0.9, 0.1], [0.2, 0.8]])
    unit = sae.unit_level("y ~ mc(z)", people[:100], area="area", transition={"z": matrix})
    page = report(tmp_path, [unit.fit(**QUICK), sae.baselines.direct("y", people, area="area")])
    assert {"0.90", "0.20"} <= set(page.pictures["Transition matrix of z"])
    assert {"The units' true z", "Unit residuals"} <= set(page.pictures)

    people = people.assign(seen=rng.random(400) < 0.5, w=np.where(rng.random(400) < 0.5, 2, np.nan))
    columns = {"outcome": "y", "features": ["z"], "area": "area", "in_big_data": "seen"}
    page = report(tmp_path, [sae.baselines.calibrated_knn(people, **columns, weight="w", seed=1)])
    assert "Choice of features and neighbours" in page.pictures
    assert "rank_weights" in page.text["methods"]


def test_a_result_with_no_standard_errors(tmp_path):
    fit = fay_herriot(areas(np.random.default_rng(0))[:6])
    bare = fit.estimates.assign(se=np.nan, cv=np.nan, lower=np.nan, upper=np.nan)
    page = report(tmp_path, [replace(fit, estimates=bare)], fit.estimates["direct"])
    assert "precision cannot be judged" in page.text["summary"]
    assert (tmp_path / "report.html").read_text("utf-8").count('<td class="unknown">') == 6
    assert not any("nan" in cell for row in page.rows for cell in row)


def test_a_refused_report_leaves_the_earlier_one(tmp_path):
    path = tmp_path / "report.html"
    path.write_text("earlier")
    comparison = sae.compare([fay_herriot(areas(np.random.default_rng(0)))])
    assert_refused(["fractions"], comparison.to_html, path, cv_bands=(16.5, 33.3))
    assert path.read_text() == "earlier"


@pytest.mark.slow
def test_a_report_needs_no_pyplot_and_is_the_same_each_time(tmp_path):
    script = """
import sys, matplotlib, saeme_pymc as sae
milk = sae.datasets.load("milk")[:6]
fit = sae.baselines.fay_herriot("spending ~ 1", milk, area="area", sampling_se="spending_se")
sae.compare([fit]).to_html("one.html")
matplotlib.rcParams.update({"text.usetex": True, "font.size": 30})
sae.compare([fit]).to_html("two.html")
assert matplotlib.rcParams["font.size"] == 30
assert not {"matplotlib.pyplot", "pymc"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True, timeout=300)
    assert (tmp_path / "one.html").read_bytes() == (tmp_path / "two.html").read_bytes()


@pytest.fixture(scope="module")
def large(tmp_path_factory):
    """Two methods on a map of 3,000 areas."""
    geopandas = pytest.importorskip("geopandas")
    from shapely import box

    rng, names = np.random.default_rng(0), [f"District {number}" for number in range(3000)]
    row, column = np.divmod(np.arange(3000), 60)
    data = pd.concat([areas(rng) for _ in range(30)]).assign(area=names)
    data["y"] += np.sin(column / 5)
    shapes = geopandas.GeoDataFrame({"area": names}, geometry=box(column, row, column + 1, row + 1))
    # Without its log-likelihood, which would take most of the time and add one picture.
    results = {"Bayes": bayes(rng, data).predict(data), "EBLUP": fay_herriot(data)}
    path = tmp_path_factory.mktemp("large") / "report.html"
    sae.compare(results).to_html(path, boundaries=shapes)
    return path


@pytest.mark.slow
def test_3000_areas_take_under_5_mb_and_are_all_there(large):
    page = Page(large)
    assert large.stat().st_size < 5e6
    assert sum(row[0].startswith("District") for row in page.rows if row) == 3000
    assert "maps" in page.text
    assert page.row("Moran's I")[-1] == "fired"
    assert max(map(len, page.pictures.values())) < 100  # labels, which would otherwise collide


PROBE = """<script nonce="probe">addEventListener("load", () => {
  const root = document.documentElement;
  const shown = [...document.images].filter(i => i.checkVisibility());
  document.body.textContent = JSON.stringify({
    broken: [...document.images].filter(image => !image.naturalWidth).length,
    least_scale: Math.min(...shown.map(image => image.width / image.naturalWidth)),
    overflow: root.scrollWidth - root.clientWidth,
    height: root.scrollHeight,
    rows: document.querySelectorAll("#estimates tbody tr").length,
  });
})</script>"""


def test_3000_areas_are_readable_in_chromium(large, tmp_path):
    chromium = next(filter(None, map(shutil.which, ("chromium", "chromium-browser"))), None)
    if chromium is None:
        pytest.skip("Chromium is not installed")
    page = large.read_text("utf-8").replace("img-src", "script-src 'nonce-probe'; img-src", 1)
    (tmp_path / "probed.html").write_text(page.replace("</body>", PROBE), "utf-8")
    flags = [
        "--headless",
        "--disable-gpu",
        "--disable-quic",
        "--no-first-run",
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-sync",
        "--window-size=1280,900",
        "--dump-dom",
    ]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    flags += [f"--user-data-dir={tmp_path / 'profile'}", (tmp_path / "probed.html").as_uri()]
    run = subprocess.run(
        [chromium, *flags], capture_output=True, text=True, check=True, timeout=300
    )
    seen = json.loads(re.search(r"<body>(\{.*?\})", run.stdout)[1])
    assert (seen["broken"], seen["overflow"], seen["rows"]) == (0, 0, 3000)
    assert seen["least_scale"] > 0.85  # so 9-point labels stay above 10 pixels
    assert seen["height"] < 10 * 900
