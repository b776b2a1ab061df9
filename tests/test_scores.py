"""Estimated errors against a known truth, for every kind of result, and where there is none."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import saeme_pymc as sae

B = sae.baselines
FIT = {"seed": 1, "draws": 200, "tune": 150, "chains": 1, "cores": 1, "progress": False}


@cache
def population(areas=500):
    """Twelve clusters of six in each area. The clusters differ much, and the areas little."""
    rng, unit = np.random.default_rng(0), np.arange(areas * 72)
    people = pd.DataFrame({"area": unit // 72, "home": unit // 6})
    people["w"] = rng.normal(size=areas)[people.area]
    people["x"] = people.w + rng.normal(size=len(unit))
    effects = rng.normal(0, 0.4, areas)[people.area] + rng.normal(size=areas * 12)[people.home]
    people["y"] = 12 + people.x + effects + rng.normal(size=len(unit))
    return people.assign(low=1 * (people.y < 11), chance=np.exp(0.25 * (people.y - 12)))


def drawn(areas=500, outcome="y", seed=1, **design):
    draw = sae.studies.repeated_samples(population(areas), outcome=outcome, area="area", **design)
    trial = draw(np.random.default_rng(seed))
    return trial.data, trial.truth


def by_area(areas=500):
    return population(areas).groupby("area", as_index=False)["w"].mean()


def assert_right(results, truth, precision=0.2):
    """The standard errors are small beside the direct error, so that this can fail."""
    table, true = sae.compare(results).table, sae.compare(results, truth).table["mse"]
    assert (table["estimated_mse_se"] < precision * true.iloc[0]).all()
    # The true error of one sample is noisy too, though less so than its estimate.
    assert ((table["estimated_mse"] - true).abs() < 5.5 * table["estimated_mse_se"]).all()
    return table


def closed_forms(sample, design, areas=500):
    units = {"area": "area", "population": population(areas)}
    direct = B.direct("y", sample, area="area", design=design)
    return {
        "direct": direct,
        "greg": B.greg("y ~ x", sample, **units, design=design),
        "area": B.fay_herriot("y ~ w", by_area(areas), area="area", direct=direct),
        "ignored": B.nested_error("y ~ x", sample, **units),
        "weighted": B.nested_error("y ~ x", sample, **units, weight="weight"),
    }


@cache
def small():
    sample, truth = drawn(40, size=6)
    return sample, truth, closed_forms(sample, sae.Design(weight="weight"), 40)


def test_the_direct_score_is_its_variance_less_the_sampled_share_if_that_is_known():
    sample, _, results = small()
    plain = (sample.groupby("area")["y"].var() / 6).mean()
    assert sae.compare([results["direct"]]).table["estimated_mse"].item() == pytest.approx(plain)
    score = sae.compare(results).table["estimated_mse"]["direct"]
    assert score == pytest.approx(plain * (1 - 6 / 72))


def test_the_score_of_a_best_predictor_is_steins_formula_written_out():
    sample, _, results = small()
    fit, groups = results["ignored"], sample.groupby("area")
    sd = fit.parameters["estimate"]
    gamma = sd["sigma_area"] ** 2 / (sd["sigma_area"] ** 2 + sd["sigma_unit"] ** 2 / 6)
    residual, f = sample.y - sd["x"] * sample.x, 6 / 72
    shared = groups.apply(lambda g: g.y.cov(residual[g.index])) * (1 - f) / 6
    variance = groups["y"].var() * (1 - f) / 6
    gap = fit.estimates["estimate"] - groups["y"].mean()
    by_hand = (gap**2 - variance + 2 * (f + (1 - f) * gamma) * shared).mean()
    # The score also has the small pull of each area on the coefficients.
    found = sae.compare([fit]).table["estimated_mse"].item()
    assert found == pytest.approx(by_hand, abs=0.08 * variance.mean())


@pytest.mark.parametrize(
    ("plan", "design"),
    [
        ({"size": 24}, {}),
        ({"size": 4, "cluster": "home"}, {"cluster": "home"}),
        ({"size": 12, "chance": "chance"}, {}),
    ],
    ids=["a third sampled", "clustered", "informative"],
)
def test_scores_follow_the_true_errors_under_the_design(plan, design):
    sample, truth = drawn(**plan)
    results = closed_forms(sample, sae.Design(weight="weight", strata="area", **design))
    results["average"] = sae.average([results["area"], results["weighted"]])
    table = assert_right(results, truth)
    if "cluster" in plan:
        assert table["claimed_mse"]["ignored"] < 0.7 * table["estimated_mse"]["ignored"]


def test_the_bias_of_a_weighted_mean_is_found_when_much_is_sampled():
    people = population(3000).assign(chance=lambda p: 1 + 3 * p.low)
    draw = sae.studies.repeated_samples(
        people, outcome="low", area="area", size=12, chance="chance"
    )
    trial = draw(np.random.default_rng(1))
    direct = B.direct(
        "low", trial.data, area="area", weight="weight", strata="area", stratum_size=72
    )
    ignored = B.nested_error("low ~ 1", trial.data, area="area", population=people)
    # That fit lies far to one side, so its score moves with any error in the bias.
    score = sae.compare([direct, ignored]).table.iloc[1]
    error = ((ignored.estimates["estimate"] - trial.truth) ** 2).mean()
    assert abs(score["estimated_mse"] - error) < 5 * score["estimated_mse_se"] < 0.06 * error


def test_a_binary_fit_follows_its_sample_as_far_as_its_estimates_do():
    sample, _ = drawn(200, "low", size=8)
    fit = sae.unit_level(
        "low ~ 1", sample, area="area", population=population(200), family="bernoulli"
    ).fit(**FIT)
    rows, response = fit.estimates, fit._context.response
    slope = response.by_row(sum(pull.weight for pull in response.pulls)).mean()
    assert slope == pytest.approx(np.polyfit(rows["direct"], rows["estimate"], 1)[0], rel=0.08)


def test_a_transform_a_rate_and_a_benchmark():
    sample, truth = drawn(size=8)
    direct = B.direct("y", sample, area="area", stratum_size=72, strata="area")
    options = {"data": by_area(), "area": "area"}
    logged = B.fay_herriot("y ~ w", **options, direct=direct, transform="log")
    regions, sizes = pd.Series(np.arange(500) // 3), pd.Series(72.0, range(500))
    own = direct.estimates["estimate"].groupby(regions).mean()
    moved = sae.benchmark(logged, own, by=regions, sizes=sizes, method="difference")
    assert_right({"direct": direct, "log": logged, "benchmarked": moved}, truth)

    sample, truth = drawn(outcome="low", size=12)
    direct = B.direct("low", sample, area="area", stratum_size=72, strata="area")
    rate = B.fay_herriot("low ~ w", **options, direct=direct, transform="arcsine")
    assert_right({"direct": direct, "rate": rate}, truth)


@pytest.mark.slow
def test_bayesian_fits_and_their_indicators():
    sample, truth = drawn(200, "low", size=4, cluster="home", within=3)
    design = sae.Design(weight="weight", strata="area", cluster="home", cluster_size="cluster_size")
    units = {"area": "area", "population": population(200)}
    direct = B.direct("low", sample, area="area", design=design)
    binary = {"formula": "low ~ x", "sample": sample, **units, "family": "bernoulli"}
    income = sae.unit_level("y ~ x", sample, **units, design=design).fit(**FIT)
    results = {
        "direct": direct,
        "binary": sae.unit_level(**binary, design=design).fit(**FIT),
        "ignored": sae.unit_level(**binary).fit(**FIT),
        "area": sae.area_level(
            "low ~ w", by_area(200), area="area", direct=direct, transform="logit"
        ).fit(**FIT),
    }
    assert_right(results, truth, 0.25)
    census = population(200).drop(columns="y")
    poor = sae.indicators(income, census, "head_count", line=11, seed=1, progress=False)
    survey = B.direct("y", sample, area="area", design=design, statistic="head_count", line=11)
    assert_right({"direct": survey, "model": poor["head_count"]}, truth, 0.25)


def test_over_time_an_areas_periods_are_scored_together():
    rng, area = np.random.default_rng(0), np.arange(300).repeat(4)
    grid = pd.DataFrame({"area": area, "year": np.tile(range(4), 300)})
    truth = pd.Series(10 + rng.normal(size=300)[area] + rng.normal(0, 0.3, 1200))
    units = grid.loc[grid.index.repeat(5)].reset_index(drop=True)
    units["y"] = rng.normal(truth.repeat(5), 2)
    units = units.sample(frac=1, random_state=1)
    direct = B.direct("y", units, area="area", time="year")
    fit = B.fay_herriot("y ~ 1", grid, area="area", time="year", direct=direct)
    results = {"direct": direct, "model": fit}
    assert_right(results, truth.set_axis(pd.MultiIndex.from_frame(grid)))
    assert sae.compare(results).recommended == "model"
    changes = sae.compare({name: sae.change(one, 0, 3) for name, one in results.items()})
    assert changes.recommended is None
    assert "A change has no score" in changes.advice


@pytest.mark.slow
def test_the_cells_of_a_table():
    people = population(200).assign(sex=lambda p: p.index % 2)
    people = people.assign(low=np.where(np.random.default_rng(0).random(len(people)) < 0.3, 1, 0))
    sample = people.groupby("area").sample(20, random_state=1)
    margins, totals = (
        people.value_counts(by).reset_index() for by in (["area", "sex"], ["sex", "low"])
    )
    cells = {"outcome": "low", "by": ["sex"], "area": "area", "margins": margins, "totals": totals}
    results = {"raked": B.generalised_raking(sample, **cells)}
    results["model"] = sae.table(sample, **cells).fit(**FIT)
    truth = people.value_counts(["area", "sex", "low"])
    assert_right(results, truth.reindex(results["model"].estimates.index, fill_value=0))


def test_an_outdated_register_is_ruled_out_and_its_intervals_are_called_narrow():
    sample, _ = drawn(size=8)
    results = closed_forms(sample, sae.Design(weight="weight"))
    drift = np.random.default_rng(2).normal(size=500)[population().area]
    old = population().assign(x=lambda p: p.x + drift)
    results["old"] = B.nested_error("y ~ x", sample, area="area", population=old)
    comparison = sae.compare(results)
    assert comparison.recommended in ("ignored", "weighted", "area")
    assert comparison.table["too_narrow"]["old"]
    assert comparison.differences.loc[("old", "ignored"), "lower"] > 0
    assert sae.compare({"old": results["old"]}).recommended is None


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.floats(0.01, 1e4), st.floats(-1e3, 1e3), st.integers(0, 100))
def test_scores_keep_to_the_outcomes_units_and_ignore_the_order_of_rows(scale, shift, order):
    sample, _, results = small()
    other = sample.assign(y=scale * (sample.y + shift)).sample(frac=1, random_state=order)
    again = closed_forms(other, sae.Design(weight="weight"), 40)
    one, two = (sae.compare(each).table["estimated_mse"] for each in (results, again))
    np.testing.assert_allclose(two / scale**2, one, atol=2e-3)


def test_a_saved_result_keeps_its_score_unless_it_is_public(tmp_path):
    results = small()[2]
    for name, result in results.items():
        result.save(tmp_path / f"{name}.nc")
    loaded = {name: sae.load(tmp_path / f"{name}.nc") for name in results}
    pd.testing.assert_frame_equal(sae.compare(loaded).table, sae.compare(results).table)
    for name in ("direct", "area"):  # these need no units
        results[name].save(tmp_path / "public.nc", microdata=False)
        loaded[name] = sae.load(tmp_path / "public.nc")
        assert getattr(loaded[name]._context.response, "units", None) is None
    scores = sae.compare([loaded["direct"], loaded["area"]]).table["estimated_mse"]
    assert scores.notna().all()
    assert scores.iloc[0] == pytest.approx((results["direct"].estimates["se"] ** 2).mean())
    results["ignored"].save(tmp_path / "public.nc", microdata=False)
    comparison = sae.compare({"S": results["direct"], "M": sae.load(tmp_path / "public.nc")})
    assert comparison.recommended is None
    assert "without its microdata" in comparison.advice


def _other_sample():
    other = closed_forms(drawn(40, size=6, seed=2)[0], sae.Design(weight="weight"), 40)
    return [{"S": small()[2]["direct"], "M": other[name]} for name in ("ignored", "area")]


def _few(sample, **design):
    fit = B.nested_error("y ~ x", sample, area="area", population=population(40))
    return {"S": B.direct("y", sample, area="area", **design), "M": fit}


def _medians():
    options = {"area": "area", "population": population(40), "bootstraps": 5, "seed": 1}
    best = B.empirical_best("y ~ x", small()[0], **options, indicators="median", progress=False)
    return {"S": B.direct("y", small()[0], area="area", statistic="median"), "M": best["median"]}


@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (lambda: _other_sample()[0], "different samples"),
        (lambda: _other_sample()[1], "different samples"),
        (lambda: _few(small()[0].query("area < 7")), "A score needs 8 areas"),
        (lambda: _few(small()[0].assign(c=lambda s: s.index % 9), cluster="c"), "16 clusters"),
        (lambda: {"M": small()[2]["area"].predict(by_area(60)[40:])}, "no direct estimates"),
        (_medians, "itself biased"),
    ],
)
def test_where_there_is_no_score_there_is_no_advice_and_a_reason(make, reason):
    comparison = sae.compare(make())
    assert comparison.recommended is None
    assert comparison.table["estimated_mse"].isna().all()
    assert reason in comparison.advice


def test_direct_intervals_on_few_degrees_of_freedom_are_not_called_narrow():
    direct = B.direct("y", drawn(size=3)[0], area="area")
    row = sae.compare([direct]).table.iloc[0]
    assert row["estimated_mse"] > 1.4 * row["claimed_mse"]  # its variance lacks n / (n − 1)
    assert not row["too_narrow"]


def test_a_draw_is_not_settled_by_warnings():
    results = small()[2]
    both = {"A": results["ignored"], "B": results["weighted"]}
    chosen = sae.compare(both).recommended
    both[chosen] = replace(both[chosen], warnings=["One.", "Two.", "Three."])
    assert sae.compare(both).recommended == chosen


def test_a_notebook_shows_the_advice_the_table_and_a_picture_and_names_stay_text():
    results = small()[2]
    comparison = sae.compare({"<b>$S$": results["direct"], "M": results["ignored"]})
    page = comparison._repr_html_()
    assert all(part in page for part in ("Use “", "estimated_mse", "<img", "&lt;b&gt;$S$"))
    assert "<b>$S$" not in page
    assert repr(comparison).startswith(comparison.advice)
