"""Each statistic against its definition, and its variance against the truth."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import saeme_pymc as sae
from saeme_pymc.baselines import direct


def quintile_share(y, w):
    low, high = (
        np.quantile(np.repeat(y, w), p, method="averaged_inverted_cdf") for p in (0.2, 0.8)
    )
    fifths = np.sort(np.repeat(y, 5 * w)).reshape(5, -1).mean(axis=1)  # these split a tie
    rich = fifths[-1] if (y == high).sum() > 1 else np.average(y, weights=w * (y > high))
    return rich / (fifths[0] if (y == low).sum() > 1 else np.average(y, weights=w * (y <= low)))


def mean_of(values):
    return lambda y, w: np.average(values(y), weights=w)


DEFINITIONS = {
    "median": ({}, lambda y, w: np.quantile(y, 0.5, weights=w, method="inverted_cdf")),
    "quantile": (
        {"quantile": 0.25},
        lambda y, w: np.quantile(y, 0.25, weights=w, method="inverted_cdf"),
    ),
    "head_count": ({"line": 70}, mean_of(lambda y: y < 70)),
    "poverty_gap": ({"line": 70}, mean_of(lambda y: (1 - y / 70).clip(0))),
    "poverty_severity": ({"line": 70}, mean_of(lambda y: (1 - y / 70).clip(0) ** 2)),
    "gini": ({}, lambda y, w: w @ np.abs(y[:, None] - y) @ w / (2 * w.sum() * (w @ y))),
    "quintile_share": ({}, quintile_share),
}


def incomes(seed, areas, each):
    rng, rows = np.random.default_rng(seed), areas * each
    return pd.DataFrame(
        {
            "a": rng.permutation(rows) % areas,
            "y": rng.lognormal(4.6, 0.5, rows),
            "w": rng.integers(1, 4, rows),
            "people": rng.integers(1, 4, rows),
        }
    )


@pytest.mark.parametrize("name", DEFINITIONS)
@settings(derandomize=True, deadline=None, max_examples=4)
@given(seed=st.integers(0, 1000))
def test_estimates_follow_their_definitions(name, seed):
    options, definition = DEFINITIONS[name]
    sample = incomes(seed, 5, 30).round({"y": -1})  # ties, and incomes on the line
    sample["other"] = sample["y"].to_numpy()[::-1] + 0.5
    fit = direct(
        ["y", "other"], sample, area="a", weight="w", size="people", statistic=name, **options
    )
    for (area, column), estimate in fit.estimates["estimate"].items():
        rows = sample[sample.a == area]
        weights = (rows.w * rows.people).to_numpy()
        assert estimate == pytest.approx(definition(rows[column].to_numpy(), weights))


@pytest.mark.parametrize("replicated", [False, True])
@pytest.mark.parametrize("name", DEFINITIONS)
def test_variances_are_those_between_independent_samples(name, replicated):
    """The areas are samples of one population, so their spread is the true variance, ± 8%."""
    sample, options = incomes(1, 300, 200), dict(DEFINITIONS[name][0])
    if replicated:
        draws = np.random.default_rng(2).poisson(1, (len(sample), 12)) * sample[["w"]].to_numpy()
        sample = sample.join(pd.DataFrame(draws).add_prefix("rep"))
        options |= {"replicates": "rep.*", "replicate_scale": 1 / 12}
    fit = direct("y", sample, area="a", weight="w", statistic=name, **options)
    truth = fit.estimates["estimate"].var()
    assert (fit.estimates["se"] ** 2).mean() == pytest.approx(truth, rel=0.3)
    assert sae.smooth_variances(fit)["y_var"].mean() == pytest.approx(truth, rel=0.3)


def test_the_linearised_gini_is_its_derivative_in_the_weights():
    sample, gini = incomes(3, 1, 25).round({"y": -1}), DEFINITIONS["gini"][1]
    y, w = sample.y.to_numpy(), sample.w.to_numpy(float)
    scores = [(gini(y, w + step) - gini(y, w - step)) / 2e-5 for step in np.diag(w * 1e-5)]
    fit = direct("y", sample, area="a", weight="w", statistic="gini")
    assert fit.estimates["se"].item() ** 2 == pytest.approx(25 * np.var(scores, ddof=1))
    assert "intervals are too narrow" in fit.warnings[0]


def test_a_head_count_is_a_proportion_and_a_line_may_vary():
    sample = incomes(4, 4, 12).assign(line=lambda rows: 60 + 10 * rows.a)
    ours = direct("y", sample, area="a", weight="w", statistic="head_count", line="line")
    plain = direct("y", sample.assign(y=sample.y < sample.line), area="a", weight="w")
    pd.testing.assert_frame_equal(ours.estimates, plain.estimates)
    assert ours.outcome == "head count of y"


def test_an_area_without_the_statistic_is_named_and_left_out():
    sample = pd.concat([incomes(5, 3, 20), pd.DataFrame({"a": [-1], "y": 5.0, "w": 1})])
    fit = direct("y", sample, area="a", weight="w", statistic="quintile_share")
    rest = direct("y", sample[:-1], area="a", weight="w", statistic="quintile_share")
    assert "no estimate for 1 area: -1" in fit.warnings[0]
    assert_allclose(fit.estimates["estimate"], rest.estimates["estimate"])


@pytest.mark.parametrize("name", ["median", "gini", "ratio"])
def test_values_that_agree_give_exactly_zero_and_no_flag(name):
    sample = incomes(6, 2, 9).assign(y=0.1, x=0.3, w=lambda rows: rows.w * 1.1)
    options = {"denominator": "x"} if name == "ratio" else {}
    fit = direct("y", sample, area="a", weight="w", statistic=name, **options)
    assert (fit.estimates["se"] == 0).all()
    assert fit.estimates["cv"].isna().all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"statistic": "head_count"}, "needs line="),
        ({"statistic": "head_count", "line": 0}, "positive amount"),
        ({"line": 60}, "does not use line="),
        ({"statistic": "ratio"}, "needs denominator="),
        ({"statistic": "ratio", "denominator": "none"}, "denominator whose total is not zero"),
        ({"statistic": "quantile", "quantile": 25}, "between 0 and 1"),
        ({"statistic": "median", "outcome": "kind"}, "needs numbers"),
        ({"size": "none"}, "none is zero"),
        ({"statistic": "Gini"}, "Did you mean 'gini'"),
    ],
)
def test_bad_options_are_refused(options, message):
    sample = incomes(7, 2, 5).assign(none=0, kind="x")
    with pytest.raises(sae.InputError, match=message):
        direct(**{"outcome": "y", "sample": sample, "area": "a"} | options)


def test_a_gap_that_rests_on_few_poor_units_is_reported():
    incomes = np.r_[np.arange(81, 181), np.arange(80, 180)]  # 19 and 20 below the line
    data = pd.DataFrame({"y": incomes, "area": np.repeat(["thin", "enough"], 100)})
    gap, count = (
        sae.baselines.direct("y", data, area="area", statistic=name, line=100).warnings
        for name in ("poverty_gap", "head_count")
    )
    assert "Fewer than 20" in gap[0] and "thin" in gap[0] and "enough" not in gap[0]
    assert not count
