"""Fay–Herriot and Ybarra–Lohr against R, and at their edges."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import assert_refused
from hypothesis import given, settings
from hypothesis import strategies as st

import saeme_pymc as sae
from saeme_pymc.baselines import fay_herriot, ybarra_lohr

REFERENCE = Path(__file__).with_name("reference")
COUNTIES = sae.datasets.load("school_counties")
FORMULA = "score ~ me(meals, var=meals_var) + me(english_learners, var=english_learners_var)"
COLUMNS = {"area": "county", "sampling_var": "score_var"}


@pytest.mark.parametrize(
    ("method", "variance"),
    [("reml", 0.01855033476), ("ml", 0.01551750871), ("moment", 0.01642026365)],
)
def test_fay_herriot_matches_r(method, variance):
    milk, reference = sae.datasets.load("milk"), pd.read_csv(REFERENCE / "fay_herriot_milk.csv")
    fit = fay_herriot(
        "spending ~ C(region)", milk, area="area", sampling_se="spending_se", method=method
    )
    np.testing.assert_allclose(fit.estimates.estimate, reference[f"{method}_estimate"], 1e-6)
    np.testing.assert_allclose(fit.estimates.se**2, reference[f"{method}_mse"], 1e-6)
    assert fit.parameters.estimate["sigma_area"] ** 2 == pytest.approx(variance, rel=1e-6)


def test_ybarra_lohr_matches_r():
    fit, reference = (
        ybarra_lohr(FORMULA, COUNTIES, **COLUMNS),
        pd.read_csv(REFERENCE / "ybarra_lohr_schools.csv"),
    )
    np.testing.assert_allclose(fit.estimates.estimate, reference.estimate, 1e-6)
    np.testing.assert_allclose(fit.estimates.se**2, reference.mse, 1e-6)
    np.testing.assert_allclose(
        fit.parameters.estimate, [815.9691666, -2.9720209, 0.0710579, 220.83369**0.5], 1e-6
    )
    assert fit.warnings == []


@pytest.mark.slow
@pytest.mark.parametrize("estimator", [fay_herriot, ybarra_lohr])
@settings(derandomize=True, deadline=None, max_examples=15)
@given(st.integers(-8, 8), st.integers(-8, 8), st.integers(0, 99))
def test_units_and_row_order_change_nothing(estimator, outcome_power, covariate_power, seed):
    a, b = 10.0**outcome_power, 10.0**covariate_power
    changed = COUNTIES.assign(
        score=a * (COUNTIES.score + 1e4), score_var=a**2 * COUNTIES.score_var,
        meals=b * COUNTIES.meals, meals_var=b**2 * COUNTIES.meals_var,
    ).sample(frac=1, random_state=seed)  # fmt: skip
    plain, other = (
        estimator(FORMULA, data, **COLUMNS).estimates.sort_index() for data in (COUNTIES, changed)
    )
    np.testing.assert_allclose(other.estimate / a - 1e4, plain.estimate, 1e-7)
    np.testing.assert_allclose(other.se / a, plain.se, 1e-6)


@pytest.mark.parametrize("estimator", [fay_herriot, ybarra_lohr])
def test_a_multiplier_equals_dividing_the_area_by_it(estimator):
    z = np.linspace(0.5, 2, 41)
    divided = COUNTIES.assign(
        one=1 / z,
        score=COUNTIES.score / z,
        score_var=COUNTIES.score_var / z**2,
        meals=COUNTIES.meals / z,
        se=4 / z,
    )
    expected = estimator("score ~ 0 + one + me(meals, se=se)", divided, **COLUMNS).estimates
    found = estimator(
        "score ~ me(meals, se=4)", COUNTIES.assign(z=z), **COLUMNS, area_scale="z"
    ).estimates
    np.testing.assert_allclose(
        found[["estimate", "se"]], expected[["estimate", "se"]].mul(z, axis=0), 1e-6
    )


@pytest.mark.parametrize("estimator", [fay_herriot, ybarra_lohr])
def test_areas_with_no_direct_estimate_or_an_exact_one(estimator):
    data = COUNTIES.copy()
    data.loc[0, ["score", "score_var"]], data.loc[1, "score_var"] = np.nan, 0
    fit = estimator(FORMULA, data, **COLUMNS)
    *beta, sigma = fit.parameters.estimate
    assert fit.estimates.estimate.iloc[0] == pytest.approx(
        np.dot(beta, [1, data.meals[0], data.english_learners[0]])
    )
    assert fit.estimates.se.iloc[0] > sigma
    assert fit.estimates.iloc[1, :2].tolist() == [data.score[1], 0]
    assert "Butte" in fit.warnings[0]
    pd.testing.assert_frame_equal(
        estimator(FORMULA, data[1:], **COLUMNS).predict(data[:1]).estimates, fit.estimates[:1]
    )


def test_a_variance_estimated_at_zero_is_reported():
    fit = fay_herriot(FORMULA, COUNTIES.assign(score_var=1e4), **COLUMNS)
    assert fit.parameters.estimate["sigma_area"] == 0
    assert "estimated at zero" in fit.warnings[0]


def test_errors_larger_than_the_covariates_spread_are_handled_and_reported():
    fit = ybarra_lohr("score ~ me(meals, var=400)", COUNTIES, **COLUMNS)
    assert any("positive definite" in note for note in fit.warnings)
    assert fit.parameters.estimate["meals"] < 0
    assert np.isfinite(fit.estimates.se).all()


def test_a_negative_jackknife_is_handled_and_reported():
    notes = []
    for start in range(30):
        fit = ybarra_lohr("score ~ meals", COUNTIES[start : start + 10], **COLUMNS)
        assert (fit.estimates.se > 0).all()
        notes += fit.warnings
    assert any("jackknife MSE is negative" in note for note in notes)


def test_the_grouped_jackknife_of_many_areas_covers_the_truth():
    rng = np.random.default_rng(0)
    x = rng.normal(size=4000)
    theta = 2 * x + rng.normal(size=4000)
    data = pd.DataFrame({"area": range(4000), "y": rng.normal(theta), "x": rng.normal(x, 0.5)})
    fit = ybarra_lohr("y ~ me(x, se=0.5)", data, area="area", sampling_var=1)
    assert np.mean((fit.estimates.lower < theta) & (theta < fit.estimates.upper)) == pytest.approx(
        0.95, abs=0.012
    )
    assert fit.parameters.se["x"] == pytest.approx(np.sqrt((3 * 1.25 + 0.25) / 4000), rel=0.15)


def test_the_jackknife_refuses_a_category_with_one_area():
    data = COUNTIES.assign(zone=np.where(COUNTIES.county == "Butte", "north", "rest"))
    assert_refused(["Butte", "Merge"], ybarra_lohr, "score ~ zone", data, **COLUMNS)
