"""The further sample that is asked for must reach the CV."""

import numpy as np
import pandas as pd
import pytest
from test_scores import drawn, population

import saeme_pymc as sae

B, sample_sizes = sae.baselines, sae.studies.sample_sizes
MILK = sae.datasets.load("milk")
COLUMNS = {"area": "area", "sampling_se": "spending_se"}
REGIONAL = B.fay_herriot("spending ~ C(region)", MILK, **COLUMNS)
N = MILK.set_index("area")["n"]


def test_known_variances_fall_as_one_over_the_sample():
    plan = sample_sizes(REGIONAL, 0.08, n=N)
    target = (0.08 * REGIONAL.estimates["estimate"]) ** 2
    by_hand = np.ceil(N * REGIONAL.estimates["direct_se"] ** 2 / target - N).clip(lower=0)
    np.testing.assert_array_equal(plan["more_without_model"], by_hand)
    assert ((plan["more_with_model"] == 0) == (plan["cv"] <= 0.08)).all()
    assert plan["more_with_model"].sum() < plan["more_without_model"].sum()


@pytest.mark.parametrize("column", ["more_without_model", "more_with_model"])
def test_a_survey_of_the_planned_size_has_the_planned_error(column):
    def fitted(sample):
        if column == "more_without_model":
            return B.direct("y", sample, area="area")
        return B.nested_error("y ~ x", sample, area="area", population=population())

    first, truth = drawn(size=8)
    model = B.nested_error("y ~ x", first, area="area", population=population())
    plan = sample_sizes(model, 0.018)
    assert plan[column].mean() > 8
    shuffled = population().sample(frac=1, random_state=2)
    wanted = (plan["n"] + plan[column])[shuffled.area].to_numpy()
    again = fitted(shuffled[shuffled.groupby("area").cumcount() < wanted])
    squares = (again.estimates["estimate"] / truth - 1) ** 2
    # The pilot's own error in the variances is about as large as this mean's.
    assert abs(squares.mean() - 0.018**2) < 6 * squares.sem()


def test_clusters_raise_the_need_by_their_design_effect():
    sample = drawn(size=4, cluster="home")[0]
    plans = [
        sample_sizes(B.direct("y", sample, area="area", **design), 0.005)
        for design in ({"cluster": "home"}, {})
    ]
    means = sample.groupby(["area", "home"])["y"].mean().groupby("area").var() / 4
    effect = means.mean() / (sample.groupby("area")["y"].var() / 24).mean()
    totals = [(plan["n"] + plan["more_without_model"]).sum() for plan in plans]
    assert totals[0] / totals[1] == pytest.approx(effect, rel=0.03)


def test_an_area_with_no_sample_is_planned_for_and_none_needs_more_than_it_holds():
    sample = drawn(size=8)[0].query("area > 0")
    fit = B.nested_error("y ~ x", sample, area="area", population=population())
    assert sample_sizes(fit, 0.02).loc[0, "more_with_model"] > 0
    plan = sample_sizes(fit, 1e-5)
    assert (plan["n"] + plan["more_without_model"] == 72).all()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"cv": 20, "n": N}, "such as 0.2"),
        ({}, "Pass n="),
        ({"n": N.mask(N.index == 3, 0)}, "positive count for 1 area"),
        ({"n": pd.Series([1], ["x"])}, "n"),
    ],
)
def test_bad_input(options, words):
    with pytest.raises(sae.InputError, match=words):
        sample_sizes(REGIONAL, **options)
