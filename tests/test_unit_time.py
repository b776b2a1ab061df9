"""The unit-level model over time, against the normal model written out."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from helpers import QUICK, assert_refused, monte_carlo_error
from test_regression_terms import pinned

import saeme_pymc as sae

YEARS = np.array([2010, 2011, 2013, 2014])
_RNG = np.random.default_rng(0)
PEOPLE = pd.MultiIndex.from_product([range(14), YEARS, range(30)], names=["area", "year", "unit"])
PEOPLE = PEOPLE.to_frame(index=False).assign(x=_RNG.normal(size=len(PEOPLE)))
PEOPLE["y"] = _RNG.normal(5 + PEOPLE.x + _RNG.normal(size=56).repeat(30))
# Two areas and the last year have no sample, and one area misses a year.
SAMPLE = PEOPLE.query("unit < 6 and area < 12 and year < 2014")
SAMPLE = SAMPLE[(SAMPLE.area != 0) | (SAMPLE.year != 2011)]
KEYS = {"area": "area", "time": "year"}
GAPS = np.abs(YEARS[:, None] - YEARS)
DRIFTS = {
    "ar1": 0.6**2 / (1 - 0.7**2) * 0.7**GAPS,
    "random_walk": 0.6**2 * (np.minimum.outer(YEARS, YEARS) - 2009),
}


@cache
def fitted(dynamics, last=2014):
    priors = {"sigma_unit": pinned(1), "sigma_area": pinned(0.5), "sigma_innovation": pinned(0.6)}
    priors |= {name: {"dist": "Normal", "mu": 0, "sigma": 30} for name in ("Intercept", "x")}
    priors |= {"rho": pinned(0.7)} if dynamics == "ar1" else {}
    options = {"population": PEOPLE[PEOPLE.year <= last], "dynamics": dynamics, "priors": priors}
    return sae.unit_level("y ~ x", SAMPLE, **KEYS, **options).fit(**QUICK)


def written_out(dynamics):
    """The mean and covariance of the 56 cells."""
    root = np.kron(np.eye(14), np.linalg.cholesky(DRIFTS[dynamics] + 0.5**2))

    def loadings(rows):
        cell = 4 * rows.area + np.searchsorted(YEARS, rows.year)
        return np.column_stack([30 + 0 * rows.x, 30 * rows.x, root[cell]])

    seen, rest = loadings(SAMPLE), PEOPLE.drop(SAMPLE.index)
    cov, cells = np.linalg.inv(np.eye(58) + seen.T @ seen), [rest.area.values, rest.year.values]
    totals = pd.DataFrame(loadings(rest)).groupby(cells).sum()
    known = SAMPLE.groupby(["area", "year"]).y.sum().reindex(totals.index, fill_value=0)
    mean = (totals.values @ cov @ seen.T @ SAMPLE.y + known) / 30
    return mean, (totals.values @ cov @ totals.values.T + np.diag(rest.groupby(cells).size())) / 900


@pytest.mark.slow
@pytest.mark.parametrize("dynamics", DRIFTS)
def test_levels_forecasts_and_changes_are_those_of_the_normal_model(dynamics):
    fit, (mean, cov) = fitted(dynamics), written_out(dynamics)
    assert fit.estimates.index.tolist() == mean.index.tolist()
    error = np.asarray(monte_carlo_error(fit.idata.posterior["theta"]))
    assert (np.abs(fit.estimates.estimate - mean.values) < 5 * error).all()
    np.testing.assert_allclose(fit.estimates.se, np.sqrt(cov.diagonal()), rtol=0.2)
    first, last = np.arange(0, 56, 4), np.arange(3, 56, 4)
    sd = np.sqrt(cov[first, first] + cov[last, last] - 2 * cov[first, last])
    assert (sae.change(fit, 2010, 2014).estimates.se / sd).mean() == pytest.approx(1, abs=0.05)


@pytest.mark.slow
def test_a_saved_fit_forecasts_a_period_that_it_never_saw(tmp_path):
    fitted("ar1", 2013).save(tmp_path / "fit.nc")
    fit, (mean, cov) = sae.load(tmp_path / "fit.nc"), written_out("ar1")
    PEOPLE.drop(columns="y").to_csv(tmp_path / "census.csv", index=False)
    streamed = sae.indicators(fit, tmp_path / "census.csv", ["mean", "median"], progress=False)
    for found in (fit.predict(PEOPLE), streamed["mean"]):
        later, sd = found.estimates.xs(2014, level="year"), np.sqrt(cov.diagonal()[3::4])
        assert (np.abs(later.estimate - mean.values[3::4]) < 0.35 * sd).all()
        assert (later.se / sd).mean() == pytest.approx(1, abs=0.07)
        assert len(sae.change(found, 2013, 2014).estimates) == 14
    assert len(sae.plots.series(fit, 3).lines) > 0
    assert_refused(["2012", "population="], fit.predict, PEOPLE.replace({"year": {2011: 2012}}))


def test_each_period_is_weighted_by_itself():
    weighted = SAMPLE.assign(weight=np.where(SAMPLE.year == 2010, 50.0, 5.0))
    model = sae.unit_level("y ~ x", weighted, **KEYS, weight="weight")
    assert model._blueprint.hook.data.sample.powers is None


@pytest.mark.slow
def test_a_shared_movement_is_warned_of_and_the_fit_is_scored_and_reported(tmp_path):
    shocked = SAMPLE.assign(y=SAMPLE.y + 6 * (SAMPLE.year == 2011))
    plain, right = (
        sae.unit_level(formula, shocked, **KEYS).fit(**QUICK | {"draws": 150})
        for formula in ("y ~ x", "y ~ x + C(year)")
    )
    warned = [any(note.code == "common_movement" for note in f.warnings) for f in (plain, right)]
    assert warned == [True, False]
    comparison = sae.compare({"S": sae.baselines.direct("y", shocked, **KEYS), "M": right})
    assert comparison.table["estimated_mse"].notna().all()
    comparison.to_html(tmp_path / "report.html", progress=False)


@pytest.mark.parametrize(
    ("sample", "options", "words"),
    [
        (SAMPLE[SAMPLE.year == 2010], {}, ["one period"]),
        (SAMPLE[SAMPLE.year == 2010 + SAMPLE.area % 2], {}, ["more than one year"]),
        (SAMPLE, {"population": PEOPLE.drop(columns="year")}, ["'year'", "repeat it"]),
        (SAMPLE, {"population": PEOPLE.query("unit < 3 or year > 2010")}, ["smaller", "2010"]),
        (SAMPLE, {"time": None, "dynamics": "random_walk"}, ["time="]),
    ],
)
def test_bad_input(sample, options, words):
    assert_refused(words, sae.unit_level, "y ~ x", sample, **KEYS | options)
