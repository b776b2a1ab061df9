import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import saeme_pymc as sae
from saeme_pymc.baselines.direct import direct

TABLE = {"outcome": "y", "area": "a", "sampling_var": "v"}


def table():
    columns = {"y": [1, 2, 3, 4, 5, np.nan], "n": [1, 2, 3, 5, 21, 0]}
    return pd.DataFrame({"a": list("pqrstu"), **columns, "v": [np.nan, 0, 2, 1, 0.5, np.nan]})


def test_a_table_gets_the_pooled_variance_over_its_size():
    pooled, n = (1 * 0 + 2 * 6 + 4 * 5 + 20 * 10.5) / 27, np.array([1, 2, 3, 5, 21, np.nan])
    assert_allclose(sae.smooth_variances(table(), **TABLE, strength=np.inf)["v"], pooled / n)
    blended = sae.smooth_variances(table(), **TABLE)
    assert blended["v"][4] == pytest.approx((pooled / 21 + 0.5) / 2)
    assert_allclose(blended["v_raw"], table()["v"])
    errors = table().assign(se=table().v ** 0.5)
    from_se = sae.smooth_variances(errors, outcome="y", area="a", sampling_se="se")
    assert_allclose(from_se["se"] ** 2, blended["v"])


def test_smoothing_recovers_the_true_variance_of_a_clustered_design():
    rng = np.random.default_rng(1)
    area_of_cluster = np.repeat(np.arange(3000), rng.integers(1, 5, 3000))
    cluster = np.repeat(np.arange(len(area_of_cluster)), rng.integers(1, 8, len(area_of_cluster)))
    y = rng.normal(size=len(area_of_cluster))[cluster] + rng.normal(0, 2, len(cluster))
    sample = pd.DataFrame({"a": area_of_cluster[cluster], "c": cluster, "y": y})
    sample["w"] = rng.uniform(1, 3, len(sample))
    share = sample.w / sample.groupby("a").w.transform("sum")
    true = 4 * (share**2).groupby(sample.a).sum()
    true += (share.groupby([sample.a, sample.c]).sum() ** 2).groupby("a").sum()
    smoothed = sae.smooth_variances(direct("y", sample, area="a", weight="w", cluster="c"))
    # About 4,500 degrees of freedom give a relative error of 2%, and more for one unit.
    assert (smoothed["y_var"] / true).mean() == pytest.approx(1, abs=0.06)
    assert (smoothed["y_var"] / true)[smoothed["n"] == 1].mean() == pytest.approx(1, abs=0.2)
    assert (smoothed["y_raw_var"] / true).mean() < 0.7


def test_proportions_of_zero_get_their_binomial_variance():
    rng = np.random.default_rng(2)
    n, p = rng.integers(1, 15, 2000), rng.beta(4, 16, 2000)
    area = np.repeat(np.arange(2000), n)
    sample = pd.DataFrame({"a": area, "y": rng.random(len(area)) < p[area]})
    smoothed = sae.smooth_variances(direct("y", sample, area="a"))
    assert (smoothed["y_raw_var"] == 0).sum() > 100
    assert (smoothed["y_var"] > 0).all()
    assert (smoothed["y_effective_size"] / n).mean() == pytest.approx(1, abs=0.05)
    assert (smoothed["y_var"] * n).mean() == pytest.approx((p * (1 - p)).mean(), rel=0.05)


def test_totals_allow_for_the_random_sample_size():
    rng = np.random.default_rng(3)
    sample = pd.DataFrame({"a": rng.integers(0, 400, 4000), "y": rng.normal(3, 1, 4000), "w": 10})
    smoothed = sae.smooth_variances(direct("y", sample, area="a", weight="w", statistic="total"))
    assert smoothed["y_var"].mean() == pytest.approx(10 * 10**2 * (3**2 + 1), rel=0.04)


def test_relative_variances_grow_with_the_mean():
    mean = np.geomspace(10, 100, 30)
    data = pd.DataFrame({"a": range(30), "y": mean, "n": 50, "v": (0.01 * mean) ** 2})
    smoothed = sae.smooth_variances(data, **TABLE, form="relative", strength=np.inf)
    assert_allclose(smoothed["v"], data["v"], rtol=0.01)


def test_a_second_survey_feeds_an_error_model_in_one_step():
    schools = sae.datasets.load("schools")
    first = direct("score", schools.sample(500, random_state=1), area="county")
    second = direct(
        ["meals", "english_learners"], schools.sample(900, random_state=2), area="county"
    )
    data = sae.smooth_variances(first).merge(sae.smooth_variances(second), on="county")
    correlation = data.meals_english_learners_cov / np.sqrt(
        data.meals_var * data.english_learners_var
    )
    assert correlation.between(0.4, 1).all()
    formula = (
        "score ~ me(meals, var=meals_var, cov={english_learners: meals_english_learners_cov})"
        " + me(english_learners, var=english_learners_var)"
    )
    fit = sae.baselines.ybarra_lohr(formula, data, area="county", sampling_var="score_var")
    assert (fit.estimates["se"] > 0).all()


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (table(), {"outcome": "y"}, "To smooth a table"),
        (table().assign(v=0.0), TABLE, "zero in every area"),
        (table().assign(n=1), TABLE, "at least 3 areas"),
        (table(), {**TABLE, "form": "proportion"}, "between 0 and 1"),
        (table(), {**TABLE, "strength": 0}, "strength must be"),
        (table().drop(columns="n"), TABLE, "no column 'n'"),
    ],
)
def test_bad_input_is_refused(data, options, message):
    with pytest.raises(sae.InputError, match=message):
        sae.smooth_variances(data, **options)
