"""Figures that are derived from others."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import QUICK, assert_refused
from hypothesis import given, settings
from hypothesis import strategies as st
from labour import AREAS, CENSUS, PEOPLE, RATE, REGIONS, SAMPLE, cube, fitted, model

import saeme_pymc as sae
from saeme_pymc.inputs.expressions import as_fraction, evaluate, names_in, read_expression

pytestmark = pytest.mark.filterwarnings("ignore::saeme_pymc.SaemeWarning")
SIZES = pd.Series(np.arange(1.0, 17), AREAS)


def codes_of(fit):
    return [note.code for note in fit.warnings]


def binary(label, sample=SAMPLE, **options):
    sample = sample.assign(y=sample.labour == label)
    return model(family="bernoulli", sample=sample).fit(**QUICK | options)


def test_a_rate_is_worked_out_in_each_draw():
    employed, _, unemployed = np.moveaxis(cube(fitted()), 2, 0)
    rate = sae.derive(fitted(), RATE)
    np.testing.assert_allclose(rate.draws(), unemployed / (employed + unemployed))
    assert list(rate.estimates.index) == AREAS and rate.outcome == RATE
    assert rate._context.estimand.bounds == (0, 1) and rate.warnings == fitted().warnings
    whole = sae.derive(fitted(), "employed + unemployed + inactive").estimates
    np.testing.assert_allclose(whole[["lower", "upper"]], 1)
    chance = sae.derive(fitted(), "employed > 2 * inactive").estimates.estimate
    np.testing.assert_allclose(chance, (employed > 2 * cube(fitted())[..., 1]).mean(axis=0))


@pytest.mark.parametrize(
    "expression",
    [RATE, f"100 * {RATE}", f"1 - {RATE}", "unemployed / (1 - inactive)", "employed - inactive + 1",
     "(employed / 2) / inactive - unemployed / inactive"],
)  # fmt: skip
@pytest.mark.parametrize("sizes", [None, SIZES])
def test_a_ratio_aggregates_as_the_ratio_of_its_totals(expression, sizes, tmp_path):
    sae.derive(fitted(), expression).save(tmp_path / "rate.nc")
    options = {"regions": REGIONS, "sizes": sizes}
    one = sae.aggregate(sae.load(tmp_path / "rate.nc"), "region", **options)
    shares = sae.aggregate(fitted(), "region", **options)
    np.testing.assert_allclose(one.draws(), sae.derive(shares, expression).draws(), atol=1e-12)
    whole = sae.derive(sae.aggregate(shares), expression)
    np.testing.assert_allclose(sae.aggregate(one).draws(), whole.draws(), atol=1e-12)


def test_what_does_not_pool_is_refused(tmp_path):
    for expression in ("log(employed)", "employed * inactive", f"{RATE} + inactive"):
        assert_refused(["does not follow"], sae.aggregate, sae.derive(fitted(), expression))
    rate = sae.derive(fitted(), RATE)
    assert_refused(["then derive it"], sae.benchmark, rate, 0.2, sizes=None)
    assert_refused(["then derive it"], sae.rake, rate, pd.DataFrame({"count": [1]}))
    assert_refused(["then derive it"], sae.aggregate, sae.average({"a": rate, "b": rate}))
    assert_refused(["does not follow"], sae.aggregate, sae.derive({"r": rate}, "2 * r"))
    rate.save(tmp_path / "public.nc", microdata=False)
    assert_refused(["then derive it"], sae.aggregate, sae.load(tmp_path / "public.nc"))
    assert_refused(["pass sizes"], sae.aggregate, sae.derive(fitted(population=None), RATE))


def test_a_tables_counts_give_a_ratio_that_pools_by_their_sums():
    margins = PEOPLE.value_counts(["area", "z"]).reset_index()
    table = sae.table(SAMPLE, outcome="labour", by="z", area="area", margins=margins).fit(**QUICK)
    rate = sae.derive(table, RATE)
    assert rate.estimates.index.names == ["area", "z"]
    by_sex = sae.derive(sae.aggregate(table, ["z", "labour"]), RATE)
    np.testing.assert_allclose(sae.aggregate(rate, "z").draws(), by_sex.draws())


def test_indicators_of_one_fit_keep_their_correlation():
    sample = SAMPLE.assign(y=10 + SAMPLE.w + SAMPLE.x + 2 * (SAMPLE.area < "a05"))
    fit = model("x", "gaussian", sample).fit(**QUICK)
    found = sae.indicators(fit, CENSUS, ["poverty_gap", "head_count"], line=13, draws=200)
    gap, poor = found["poverty_gap"], found["head_count"]
    depth = sae.derive({"gap": gap, "poor": poor}, "gap / poor")
    np.testing.assert_allclose(depth.draws(), gap.draws() / poor.draws())
    assert "taken_as_independent" not in codes_of(depth)
    whole = sae.aggregate(gap).draws() / sae.aggregate(poor).draws()
    np.testing.assert_allclose(sae.aggregate(depth).draws(), whole)
    both = sae.derive({"mean": fit, "poor": poor}, "mean - poor")
    np.testing.assert_allclose(both.draws(), fit.draws()[::4] - poor.draws())


def test_separate_fits_are_independent_though_they_have_one_seed():
    one = binary("employed")
    nudged = SAMPLE.assign(labour=["other", *SAMPLE.labour[1:]], x=SAMPLE.x + 1e-3)
    other = binary("employed", nudged, chains=3, draws=200)
    found = sae.derive({"a": one, "b": other}, "a - b")
    assert len(found.draws()) == 600 and found.parameters.empty
    expected = np.hypot(one.estimates.se, other.estimates.se)
    np.testing.assert_allclose(found.estimates.se, expected, rtol=0.2)
    assert sae.derive({"a": one, "b": one}, "a - b").estimates.se.eq(0).all()


def test_fits_of_one_survey_are_warned_of_and_those_of_two_are_not():
    def warns(other):
        found = sae.derive({"a": binary("employed"), "b": other}, "b / a")
        return "taken_as_independent" in codes_of(found)

    assert warns(binary("unemployed")) and warns(sae.derive(fitted(), "unemployed"))
    assert warns(binary("unemployed", SAMPLE[SAMPLE.labour != "inactive"].reset_index()))
    assert not warns(binary("unemployed", PEOPLE.groupby("area").sample(40, random_state=2)))


def test_results_are_matched_by_area_and_refused_if_those_differ():
    one, backwards = binary("employed"), pd.Categorical(CENSUS.area, AREAS[::-1])
    other = one.predict(CENSUS.assign(area=backwards))
    assert list(other.estimates.index) == AREAS[::-1]
    gaps = sae.derive({"a": one, "b": other}, "a - b").estimates.estimate
    assert list(gaps.index) == AREAS and (gaps.abs() < 0.25 * one.estimates.se).all()
    fewer = one.predict(CENSUS[CENSUS.area != "a07"])
    assert_refused(["only a has", "a07"], sae.derive, {"a": one, "b": fewer}, "a / b")
    assert_refused(["indexed by"], sae.derive, {"a": one, "b": fitted()}, "a / b")
    direct = sae.baselines.direct("x", SAMPLE, area="area")
    assert_refused(["no posterior draws", "ratio"], sae.derive, {"a": one, "b": direct}, "a / b")
    assert_refused(["no categories", "by name"], sae.derive, one, "a")
    assert not sae.derive({"a": one, "b": replace(other, converged=False)}, "a + b").converged


def test_an_area_whose_denominator_can_be_zero_has_no_estimate_but_still_counts_in_its_region():
    fit = fitted().predict(pd.concat([CENSUS[CENSUS.area != "a15"], CENSUS[-2:]]))
    with pytest.warns(sae.SaemeWarning, match="1 area: a15, where some draws give it no value"):
        rate = sae.derive(fit, RATE)
    assert rate.estimates.estimate.isna().tolist() == [False] * 15 + [True]
    whole = sae.derive(sae.aggregate(fit), RATE)
    np.testing.assert_allclose(sae.aggregate(rate).draws(), whole.draws())
    crossing = sae.derive(fitted(), "1 / (employed - unemployed - 0.001) > 0").estimates.estimate
    gaps = cube(fitted())[..., 0] - cube(fitted())[..., 2] - 0.001
    assert (crossing.isna() == ((gaps.min(axis=0) <= 0) & (gaps.max(axis=0) >= 0))).all()
    assert_refused(["no estimate", "denominator"], sae.derive, fitted(), "employed / 0")


@pytest.mark.parametrize(
    ("expression", "words"),
    [
        ("unemployd / employed", "unemployed"),
        ("employed.sum()", "not allowed"),
        ("open('x')", "not allowed"),
        ("[employed][0]", "not allowed"),
        ("employed ^ 2", "not allowed"),
        ("employed + 'a'", "not allowed"),
        ("log(employed, 2)", "not allowed"),
        ("employed +", "cannot be read"),
        ("1 + 2", "uses none"),
        ("employed" + " + 1" * 1000, "too long"),
        ("employed * 9 ** 9 ** 9", "no estimate"),
        (len, "must be text"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_only_arithmetic_is_read(expression, words):
    assert_refused([words], sae.derive, fitted(), expression)


def test_categories_that_are_no_plain_words_go_in_backticks():
    sample = SAMPLE.assign(health=SAMPLE.health.cat.codes + 1)
    fit = model("x", "ordinal", sample).fit(**QUICK)
    np.testing.assert_allclose(sae.derive(fit, "`3` + `4`").draws(), cube(fit)[..., 2:].sum(axis=2))
    assert_refused(["uses none", "`3`"], sae.derive, fit, "3 + 4")


_EXPRESSIONS = st.recursive(
    st.sampled_from(["a", "b", "c", "2", "0.5"]),
    lambda inner: st.builds("({} {} {})".format, inner, st.sampled_from("+-*/"), inner),
    max_leaves=6,
)


@settings(derandomize=True, max_examples=300, deadline=None)
@given(_EXPRESSIONS.filter(lambda text: set(text) & set("abc")))
def test_an_expression_and_its_fraction_have_the_value_that_pandas_finds(text):
    values = {"a": 1.37, "b": 2.91, "c": 0.43}
    steps = read_expression(text, values)
    found = evaluate(steps, {name: np.full((1, 1), x) for name, x in values.items()}).item()
    if np.isnan(found):
        return
    assert found == pytest.approx(pd.DataFrame([values]).eval(text, engine="python").item())
    if fraction := as_fraction(steps, names := names_in(steps)):
        point = [*map(values.get, names), 1]
        assert fraction.above @ point / (fraction.below @ point) == pytest.approx(found, abs=1e-9)
