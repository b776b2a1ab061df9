"""Poststratified means go through the hooks, storage and the report as means."""

from functools import cache

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely

import saeme_pymc as sae
from saeme_pymc.checks.loo import pointwise_loo

pytestmark = pytest.mark.filterwarnings("ignore::saeme_pymc.SaemeWarning")

RNG = np.random.default_rng(3)
UNITS = pd.DataFrame({
    "area": RNG.choice(list("abcdef"), 300),
    "kind": RNG.choice(["x", "y", "<z>"], 300, p=[0.6, 0.3, 0.1]),
    "w": RNG.normal(size=300),
    "n": RNG.integers(1, 20, 300),
})  # fmt: skip
UNITS["y"] = RNG.binomial(UNITS["n"], 1 / (1 + np.exp(-UNITS["w"] - (UNITS["kind"] == "x"))))
REGIONS = pd.Series(list("NNNSSS"), pd.Index(list("abcdef"), name="area"), name="region")
SHAPES = geopandas.GeoDataFrame(
    {"area": list("abcdef")}, geometry=[shapely.box(i, 0, i + 1, 1) for i in range(6)]
)


@cache
def fitted(family="binomial", size="trials"):
    options = {"area": "area", "population": UNITS, "family": family, size: "n"}
    model = sae.unit_level("y ~ w + (1 | kind)", UNITS[:90], **options)
    return model.fit(seed=1, draws=60, tune=100, chains=2, progress=False)


@pytest.fixture(scope="module")
def cells():
    return sae.poststratify(fitted(), UNITS, by=["area", "kind"])


@pytest.mark.parametrize("by", ["area", "kind", []])
def test_aggregated_cells_are_the_coarser_poststratification(cells, by):
    found, expected = sae.aggregate(cells, by), sae.poststratify(fitted(), UNITS, by=by)
    rows = found.estimates.index if by else expected.estimates.index
    table = expected.estimates.loc[rows]
    np.testing.assert_allclose(found.estimates["size"], table["size"])
    # Both have the same parameters and differ in the unsampled outcomes, over 120 draws.
    gap = found.estimates["estimate"].to_numpy() - table["estimate"]
    assert (gap.abs() < 4 * np.sqrt(2 / 120) * table["se"]).all()
    assert not any("added up" in note for note in found.warnings)


def test_aggregating_in_two_steps_is_aggregating_once(cells):
    twice = sae.aggregate(sae.aggregate(cells, "region", regions=REGIONS))
    np.testing.assert_allclose(twice.draws(), sae.aggregate(cells).draws())
    with pytest.raises(sae.InputError, match="between 0 and 1"):
        sae.exceedance(twice, 50)


def test_cells_are_benchmarked_by_their_own_sizes(cells):
    target = {"N": 0.55, "S": 0.7}
    found = sae.benchmark(cells, target, sizes=None, by=REGIONS)
    trials = UNITS.groupby(["area", "kind"])["n"].sum()[cells.estimates.index]
    for region, goal in target.items():
        inside = REGIONS[trials.index.get_level_values("area")].to_numpy() == region
        means = np.average(found.draws()[:, inside], axis=1, weights=trials[inside])
        np.testing.assert_allclose(means, goal)


def test_what_would_take_means_for_counts_is_refused(cells):
    with pytest.raises(sae.InputError, match="are means"):
        sae.rake(cells, UNITS.groupby("area").size().reset_index(name="count"))
    with pytest.raises(sae.InputError, match="their own size"):
        sae.aggregate(cells, sizes=UNITS.groupby("area").size())
    with pytest.raises(sae.InputError, match="one figure for each area"):
        sae.plots.area_map(cells, SHAPES)


def test_saved_cells_are_still_means(cells, tmp_path):
    cells.save(tmp_path / "cells.nc")
    found = sae.aggregate(sae.load(tmp_path / "cells.nc"), "kind")
    pd.testing.assert_frame_equal(found.estimates, sae.aggregate(cells, "kind").estimates)


@pytest.mark.slow
def test_the_report_maps_each_group_and_keeps_links_apart(cells, tmp_path):
    rates = sae.poststratify(fitted("poisson", "exposure"), UNITS, by=["area", "kind"])
    gap = cells.parameters.loc["w", "estimate"] - rates.parameters.loc["w", "estimate"]
    assert gap > cells.parameters.loc["w", "se"]
    comparison = sae.compare({"Shares": cells, "Rates": rates})
    comparison.to_html(tmp_path / "page.html", boundaries=SHAPES, progress=False)
    page = (tmp_path / "page.html").read_text("utf-8")
    assert all(f"{name}: &lt;z&gt;" in page for name in comparison.results)
    assert "The coefficient of w runs" not in page
    assert "Those of Rates are on the poisson family" in page
    assert "before it was poststratified" in page


def test_rows_are_called_what_they_are(cells):
    assert "y as a proportion of n in 6 areas" in repr(fitted())
    assert "y as a rate per unit of n in 6 areas" in repr(fitted("poisson", "exposure"))
    assert "y as a proportion of n in 6 areas" in repr(sae.poststratify(fitted(), UNITS))
    assert "y as a proportion of n in 18 cells" in repr(cells)
    assert "y as a proportion of n in 3 groups" in repr(sae.aggregate(cells, "kind"))
    assert "proportion" not in repr(sae.aggregate(fitted()))  # a sum of proportions


def test_groups_are_saved_benchmarked_and_reported(tmp_path):
    sae.poststratify(fitted(), UNITS, by="kind").save(tmp_path / "kinds.nc")
    kinds = sae.load(tmp_path / "kinds.nc")
    found = sae.benchmark(kinds, 0.6, sizes=None).estimates
    assert np.average(found["estimate"], weights=found["size"]) == pytest.approx(0.6)
    sae.compare([kinds]).to_html(tmp_path / "page.html", progress=False)
    page = (tmp_path / "page.html").read_text("utf-8")
    assert "estimates of y as a proportion of n" in page
    assert "3 groups, by kind" in page and "3 areas" not in page


def test_predicting_from_groups_points_to_the_fit(cells):
    with pytest.raises(sae.InputError, match="Use the fit that it came from"):
        cells.predict(UNITS)


@pytest.mark.slow
def test_a_report_scores_part_of_a_large_sample(monkeypatch, tmp_path):
    fits = {"Shares": fitted(), "Rates": fitted("poisson", "exposure")}
    exact = sae.compare(fits).loo
    monkeypatch.setattr("saeme_pymc.reports.comparison._MOST_SCORED", 20)
    comparison = sae.compare(fits)
    comparison.to_html(tmp_path / "page.html", progress=False)
    assert "scored on 13 of its 90 observations" in (tmp_path / "page.html").read_text("utf-8")
    pd.testing.assert_frame_equal(comparison.loo, exact)
    for name, fit in fits.items():
        quick, some = comparison._quick_loo.loc[name], pointwise_loo(fit)["elpd"][::7]
        assert quick["elpd"] == pytest.approx(90 * some.mean())
        assert quick["se"] == pytest.approx(90 * some.sem())


def test_a_disease_map_s_fitted_rates_leave_out_the_areas_own_effects():
    rng = np.random.default_rng(0)
    areas = pd.DataFrame({"area": range(80), "x": rng.normal(size=80), "expected": 30})
    areas["cases"] = rng.poisson(30 * np.exp(rng.normal(0.2 * areas["x"], 0.6)))
    model = sae.unit_level("cases ~ x", areas, area="area", family="poisson", exposure="expected")
    fit = model.fit(seed=1, draws=100, tune=100, chains=2, progress=False)
    assert np.corrcoef(np.log(fit.tables["residuals"]["fitted"]), areas["x"])[0, 1] > 0.98
    assert not sae.checks.residuals(fit).fired
