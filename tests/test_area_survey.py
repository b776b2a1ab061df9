"""From microdata to an area-level fit, through ``direct=``."""

import numpy as np
import pandas as pd
import pytest
from helpers import QUICK, assert_refused, monte_carlo_error

import saeme_pymc as sae
from saeme_pymc.baselines import direct, fay_herriot, ybarra_lohr

SCHOOLS = sae.datasets.load("schools").groupby("county").filter(lambda county: len(county) >= 30)
SCHOOLS["high"] = SCHOOLS["score"] > 780
SCHOOLS["chance"] = np.exp(-SCHOOLS["score"] / 150)
TRUTH = SCHOOLS.groupby("county")["score"].mean()
COUNTIES = SCHOOLS.groupby("county", as_index=False)["english_learners"].mean()
SAMPLE = SCHOOLS[SCHOOLS.county != "Kern"].groupby("county").sample(8, random_state=1)
SURVEY = direct(["meals", "score", "high"], SAMPLE, area="county")
BY_HAND = COUNTIES.merge(sae.smooth_variances(SURVEY), how="left")
FORMULA = "score ~ me(meals) + english_learners"
WRITTEN = "score ~ me(meals, var=meals_var, cov={score: meals_score_cov}) + english_learners"
FROM_SURVEY = {"area": "county", "direct": SURVEY}
SHORT = QUICK | {"draws": 100, "tune": 150}


def informative(seed, factor=1.0):
    draw = sae.studies.repeated_samples(
        SCHOOLS, outcome="score", area="county", size=10, chance="chance"
    )
    sample = draw(np.random.default_rng(seed)).data
    return direct("score", sample.assign(w=sample.weight * factor), area="county", weight="w")


@pytest.fixture(scope="module")
def fit():
    return sae.area_level(FORMULA, COUNTIES, **FROM_SURVEY).fit(**QUICK)


def test_it_reads_what_would_be_copied_by_hand(fit):
    ours = fit._context.predictor.data.areas
    copied = sae.area_level(WRITTEN, BY_HAND, area="county", sampling_var="score_var")
    theirs = copied._blueprint.hook.data.areas.arrays()
    assert ours.arrays().keys() == theirs.keys()
    for name, values in ours.arrays().items():
        np.testing.assert_allclose(values, theirs[name], err_msg=name)
    assert [note for note in fit.warnings if "Raise draws" not in note] == []
    assert fit.estimates.se.idxmax() == "Kern"


@pytest.mark.parametrize("estimator", [fay_herriot, ybarra_lohr])
def test_the_baselines_take_it(estimator):
    found = estimator(FORMULA, COUNTIES, **FROM_SURVEY)
    copied = estimator(WRITTEN, BY_HAND.dropna(), area="county", sampling_var="score_var")
    pd.testing.assert_frame_equal(found.estimates.drop("Kern"), copied.estimates)
    assert found.estimates.loc["Kern"].isna().all()
    assert any("lacks 1 area: Kern" in note for note in found.warnings)
    plain = estimator("score ~ english_learners", COUNTIES, **FROM_SURVEY)
    assert plain.estimates.estimate.notna().all()


def test_a_saved_fit_predicts_checks_and_reports(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    saved = sae.load(tmp_path / "fit.nc")
    new = pd.concat([COUNTIES[:2], pd.DataFrame({"county": ["New"], "english_learners": [20.0]})])
    found = saved.predict(new)
    np.testing.assert_array_equal(found.draws()[:, :2], fit.draws()[:, :2])
    assert found.estimates.se.idxmax() == "New"
    assert_refused(["before any prediction"], sae.true_covariate, found, "meals")

    meals = sae.true_covariate(saved, "meals")
    np.testing.assert_array_equal(meals.draws(), sae.true_covariate(fit, "meals").draws())
    truth = SCHOOLS.groupby("county")["meals"].mean()
    errors = (meals.estimates[["estimate", "direct"]].sub(truth, axis=0) ** 2).dropna().mean()
    assert errors["estimate"] < errors["direct"]
    sizes = SCHOOLS.groupby("county").size()
    benchmarked = sae.benchmark(meals, 48.0, sizes=sizes).estimates.estimate
    assert np.average(benchmarked, weights=sizes) == pytest.approx(48)
    assert not sae.checks.posterior_predictive(saved).fired


def test_a_rate_of_zero_has_its_own_sample_size():
    options = {"area": "county", "transform": "logit"}
    from_survey = sae.area_level("high ~ 1", COUNTIES, direct=SURVEY, **options)
    smoothed = sae.area_level("high ~ 1", BY_HAND, sampling_var="high_var", **options)
    for model in (from_survey, smoothed):
        areas = model._blueprint.hook.data.sampled
        assert (areas.direct == 0).sum() > 3
        np.testing.assert_allclose(areas.effective_size, 8, rtol=0.2)
    bare = BY_HAND.drop(columns="high_effective_size")
    assert "Pass effective_size=" in str(
        sae.area_level("high ~ 1", bare, sampling_var="high_var", **options)
    )
    assert_refused(
        ["arcsine"], sae.area_level, "high ~ me(meals)", COUNTIES, direct=SURVEY, **options
    )


def test_under_the_log_a_low_estimate_does_not_get_a_high_cv():
    model = sae.area_level("meals ~ 1", COUNTIES, transform="log", **FROM_SURVEY)
    areas = model._blueprint.hook.data.sampled
    cv = np.sqrt(areas.sampling_var) / areas.direct
    assert cv.max() < 2 * cv.min()


def test_agreeing_values_and_one_unit_buy_no_precision():
    sample = SAMPLE.assign(score=SAMPLE.score.where(SAMPLE.county != "Butte", 700))
    sample = sample[(sample.county != "Marin") | ~sample.county.duplicated()]
    survey = direct("score", sample, area="county")
    se = fay_herriot("score ~ 1", COUNTIES, area="county", direct=survey).estimates.direct_se
    assert se["Butte"] > 0.8 * se.median()
    assert se["Marin"] > 2.5 * se.median()


def test_the_masked_model_takes_it():
    records = SCHOOLS[["county"]].assign(z=SCHOOLS.level == "high")
    options = {"records": records, "transition": {"z": [[0.9, 0.1], [0.1, 0.9]]}}
    model = sae.masked_area_level("score ~ mc(z) + me(meals)", COUNTIES, **options, **FROM_SURVEY)
    areas = model._blueprint.hook.data.areas
    assert areas.noisy_names == ["z[True]", "meals"]
    expected = np.column_stack([np.zeros(len(BY_HAND)), BY_HAND.meals_score_cov.fillna(0)])
    np.testing.assert_allclose(areas.outcome_cov, expected)
    assert model.fit(**SHORT).parameters.upper["meals"] < 0


@pytest.mark.slow
def test_the_common_bias_of_weighted_means_is_taken_off():
    errors, warned = [], []
    for seed in range(25):
        found = fay_herriot(
            "score ~ english_learners", COUNTIES, area="county", direct=informative(seed)
        )
        errors.append(found.estimates[["estimate", "direct"]].sub(TRUTH, axis=0).mean())
        warned.append(any("weights go with score" in note for note in found.warnings))
    bias = pd.DataFrame(errors).mean()
    assert bias["direct"] < -8
    assert abs(bias["estimate"]) < abs(bias["direct"]) / 2
    assert np.mean(warned) > 0.9


def test_the_weights_units_do_not_matter():
    one, other = (
        fay_herriot("score ~ 1", COUNTIES, area="county", direct=informative(1, factor)).estimates
        for factor in (1.0, 1234.5)
    )
    pd.testing.assert_frame_equal(one, other)


@pytest.mark.parametrize("marginalise", [True, False])
def test_the_bias_agrees_with_the_dense_gaussian(marginalise):
    priors = {
        "Intercept": {"dist": "Normal", "mu": 700, "sigma": 100},
        "sigma_area": {"dist": "Gamma", "alpha": 2.5e7, "beta": 5e5},
    }
    options = {"area": "county", "priors": priors, "marginalise": marginalise}
    model = sae.area_level("score ~ 1", COUNTIES, direct=informative(1), **options)
    areas, bias = model._blueprint.hook.data.areas, model._blueprint.hook.data.reader.bias
    theta, scale = 100**2 + 50**2 * np.eye(len(COUNTIES)), areas.bias_scale
    total = theta + np.diag(areas.sampling_var) + bias.variance * np.outer(scale, scale)
    gain = theta @ np.linalg.inv(total)
    mean = 700 + gain @ (areas.direct - 700 - bias.mean * scale)
    errors = model.fit(**QUICK | {"draws": 1000}).idata.posterior["theta"].to_numpy() - mean
    for found, expected in ((errors, 0), (errors**2, (theta - gain @ theta).diagonal())):
        assert (np.abs(found.mean(axis=(0, 1)) - expected) < 4.5 * monte_carlo_error(found)).all()


def test_few_clusters_are_warned_of():
    draw = sae.studies.repeated_samples(
        SCHOOLS, outcome="score", area="county", cluster="district", size=2, within=4
    )
    design = {"weight": "weight", "strata": "county", "cluster": "district"}
    survey = direct("score", draw(np.random.default_rng(1)).data, area="county", **design)
    found = fay_herriot("score ~ 1", COUNTIES, area="county", direct=survey)
    assert any("only 2 of" in note and "sae.benchmark" in note for note in found.warnings)


def test_bad_input():
    def refused(words, formula=FORMULA, data=COUNTIES, **changes):
        assert_refused(words, sae.area_level, formula, data, **FROM_SURVEY | changes)

    refused(["data lacks", "Alameda"], data=COUNTIES[1:])
    refused(["no estimates of scor", "'score'"], "scor ~ 1")
    refused(["english_learners", "var="], "score ~ me(english_learners)")
    refused(["meals", "me(meals)"], "score ~ meals")
    refused(["Leave out", "sampling_var"], sampling_var=1.0)
    refused(["direct must be a result"], direct=BY_HAND)
    refused(["baselines.direct"], direct=fay_herriot("score ~ 1", COUNTIES, **FROM_SURVEY))
    refused(["Kern", "structural"], errors="functional")
    refused(["outside 0 to 1"], transform="arcsine")
    both = fay_herriot("score ~ 1", COUNTIES.assign(score=1.0), **FROM_SURVEY)
    assert any("both have score" in note for note in both.warnings)


@pytest.mark.slow
def test_the_report_says_whether_the_weights_matter(tmp_path):
    draw = sae.studies.repeated_samples(
        SCHOOLS, outcome="score", area="county", size=10, chance="chance"
    )
    model = sae.unit_level(
        "score ~ 1", draw(np.random.default_rng(1)).data, area="county", weight="weight"
    )
    sae.compare(model.fit(**SHORT)).to_html(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "they matter" in page
    assert "The weights matter: they predict" in page
