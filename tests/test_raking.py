import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from tables import assert_meets, cells, result_of, sums, warned

import saeme_pymc as sae

SEEDED = settings(derandomize=True, deadline=None, max_examples=60)


def example(seed=0, **sizes):
    rng, index = np.random.default_rng(seed), cells(**sizes or {"area": 4, "sex": 2, "job": 3})
    truth = pd.Series(rng.integers(20, 200, len(index)), index)
    return truth, result_of(rng.gamma(5, 20, (50, len(index))), index)


@st.composite
def problems(draw):
    """Sparse draws of any shape, and any margins of a table that has zeros of its own."""
    shape = draw(st.lists(st.integers(1, 5), min_size=2, max_size=4))
    index = cells(**dict(zip("abcd", shape, strict=False)))
    subsets = [s for n in range(1, len(shape)) for s in itertools.combinations(index.names, n)]
    chosen = draw(st.lists(st.sampled_from(subsets), min_size=1, max_size=4, unique=True))
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    scale = draw(st.sampled_from([0.7, 5, 1e6]))
    truth = pd.Series(rng.poisson(scale * rng.gamma(0.7, size=len(index))), index)
    draws = rng.poisson(scale * rng.gamma(0.7, size=(12, len(index)))).astype(float)
    draws[0] += 1  # so that no cell is a structural zero
    return result_of(draws, index), [sums(truth, *names) for names in chosen]


@pytest.mark.slow
@SEEDED
@given(problems())
def test_every_draw_meets_every_margin(problem):
    fit, margins = problem
    raked = sae.rake(fit, margins)
    assert raked.draws().shape == fit.draws().shape
    assert raked.draws().min() >= 0
    assert_meets(raked.draws(), fit.estimates.index, *margins)
    assert raked.tables["margins"]["largest_relative_miss"].max() < 1e-8


@pytest.mark.slow
@settings(SEEDED, max_examples=30)
@given(problems())
def test_whole_numbers_meet_the_margins_exactly(problem):
    fit, margins = problem
    table = sae.whole_numbers(sae.rake(fit, margins)).estimates
    assert table["estimate"].dtype.kind == "i"
    for margin in margins:
        assert sums(table["estimate"], *margin.columns[:-1]).equals(margin)
    if len(margins) <= 2:
        assert (table["estimate"] - table["unrounded"]).abs().max() < 1


def test_whole_numbers_are_the_nearest_by_brute_force():
    truth, fit = example(area=3, job=3)
    raked = sae.rake(fit, [sums(truth, "area"), sums(truth, "job")])
    values, true = (s.to_numpy().reshape(3, 3) for s in (raked.estimates["estimate"], truth))
    tables = np.floor(values) + np.reshape(list(itertools.product([0, 1], repeat=9)), (-1, 3, 3))
    fits = (tables.sum(1) == true.sum(0)).all(1) & (tables.sum(2) == true.sum(1)).all(1)
    best = min(tables[fits], key=lambda table: np.abs(table - values).sum())
    np.testing.assert_array_equal(sae.whole_numbers(raked).estimates["estimate"], best.ravel())


@pytest.mark.parametrize("odds", [3.0, 1e10])
def test_a_two_by_two_table_keeps_its_odds_ratio(odds):
    """The second is so nearly diagonal that sweeps alone would take thousands of steps."""
    index, root = cells(area=2, job=2), np.sqrt(odds)
    halves = pd.Series(25.0, index)
    fit = result_of(np.tile([7 * root, 7, 1, root], (2, 1)) * [1, 5, 1, 5], index)
    raked = sae.rake(fit, [sums(halves, "area"), sums(halves, "job")])
    expected = 50 * np.array([root, 1, 1, root]) / (1 + root)
    np.testing.assert_allclose(raked.draws()[0], expected, atol=1e-7)
    assert not raked.warnings


def test_nested_geographies():
    truth, fit = example()
    regions = pd.Series(["north", "north", "south", "south"], truth.index.levels[0], name="region")
    flat = truth.reset_index(name="count").join(regions, on="area")
    by_region = flat.groupby(["region", "job"], as_index=False)["count"].sum()
    margins = [sums(truth, "area", "sex"), by_region, sums(truth, "sex", "job")]
    raked = sae.rake(fit, margins, regions=regions)
    assert_meets(raked.draws(), pd.MultiIndex.from_frame(flat.drop(columns="count")), *margins)
    inferred = sae.rake(fit, [margins[0].join(regions, on="area"), *margins[1:]])
    np.testing.assert_array_equal(inferred.draws(), raked.draws())

    by_region.loc[[0, 3], "count"] += [40, -40]
    north = flat.query("region == 'north'")["count"].sum()
    with pytest.raises(sae.InputError, match=rf"region north \({north} against {north + 40}\)"):
        sae.rake(fit, margins, regions=regions)
    with pytest.raises(sae.InputError, match="has no region"):
        sae.rake(fit, by_region)


def test_disagreement_is_refused_and_rounding_reconciled():
    truth, fit = example()
    first, second, men = (
        sums(truth, "area", "sex"),
        sums(truth, "sex", "job"),
        truth[:, "sex0"].sum(),
    )
    second.loc[0, "count"] += 1
    raked = sae.rake(fit, [first, second])
    assert_meets(raked.draws(), truth.index, first)
    assert warned(raked, f"rounding between margins[0] and margins[1], for sex sex0 ({men} against")
    second.loc[0, "count"] += 9
    with pytest.raises(sae.InputError, match=rf"sex sex0 \({men} against {men + 10}\)"):
        sae.rake(fit, [first, second])


def test_earlier_margins_hold_unless_contradicted():
    truth, fit = example()
    original = fit.draws().copy()
    once = sae.rake(fit, sums(truth, "area", "sex"))
    twice = sae.rake(once, sums(truth, "job"))
    assert_meets(twice.draws(), truth.index, sums(truth, "area", "sex"), sums(truth, "job"))
    assert not twice.warnings
    doubled = sae.rake(once, sums(2 * truth, "job"))
    assert warned(doubled, "replace the earlier ones by area × sex")
    assert list(doubled.tables["margins"].index) == ["job"]
    np.testing.assert_array_equal(fit.draws(), original)


def test_only_draws_with_impossible_zeros_are_blended():
    truth, fit = example()
    margins, draws = [sums(truth, "area", "sex"), sums(truth, "sex", "job")], fit.draws().copy()
    draws[:3, truth.index.get_level_values("job") == "job0"] = 0
    raked = sae.rake(result_of(draws, truth.index), margins)
    assert warned(raked, "Zeros kept 3 of 50 draws")
    np.testing.assert_allclose(raked.draws()[3:], sae.rake(fit, margins).draws()[3:], 1e-8)


def test_zeros_that_no_draw_escapes_are_named():
    index = cells(area=2, job=2)
    fit, truth = result_of(np.tile([5.0, 0, 5, 5], (4, 1)), index), pd.Series([1, 9, 1, 1], index)
    with pytest.raises(sae.InputError, match=r"infeasible.*1 cell: area0 / job1"):
        sae.rake(fit, [sums(truth, "area"), sums(truth, "job")])


def test_margins_that_agree_in_pairs_may_still_be_impossible():
    index = cells(a=2, b=2, c=2)
    alike = [pd.Series(v, cells(**dict.fromkeys(n, 2))) for n, v in
             [("ab", [9, 1, 1, 9]), ("bc", [9, 1, 1, 9]), ("ac", [1, 9, 9, 1])]]  # fmt: skip
    with pytest.raises(sae.InputError, match="No table meets all the margins"):
        sae.rake(result_of(np.ones((4, 8)), index), [s.reset_index(name="count") for s in alike])


def test_an_absent_row_is_zero_with_a_warning():
    truth, fit = example()
    raked = sae.rake(fit, sums(truth, "job")[1:])
    assert (raked.estimates.xs("job0", level="job")["upper"] == 0).all()
    assert warned(raked, "emptied 1 slice: job0")


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda m: m.assign(count=-1), "count is negative"),
        (lambda m: m.assign(count=np.nan), "count is missing"),
        (lambda m: m.rename(columns={"count": "n"}), "no column 'count'"),
        (lambda m: pd.concat([m, m]), "several rows for 3 slices"),
        (lambda m: m.replace("job0", "clerk"), "1 label: clerk"),
        (lambda m: m.replace("job0", "JOB0"), "same labels differently"),
        (lambda m: [], "empty list"),
    ],
)
def test_bad_margins(spoil, message):
    truth, fit = example()
    with pytest.raises(sae.InputError, match=message):
        sae.rake(fit, spoil(sums(truth, "job")))


def test_results_by_area():
    index, total = pd.Index([3, 1, 2], name="area"), pd.DataFrame({"count": [2.7]})
    draws = np.random.default_rng(0).uniform(0.1, 0.9, (20, 3))
    raked = sae.rake(result_of(draws, index, predictor=None), total)
    np.testing.assert_allclose(raked.draws(), 2.7 * draws / draws.sum(axis=1, keepdims=True))
    with pytest.raises(sae.InputError, match="cannot predict"):
        raked.predict(pd.DataFrame())
    with pytest.raises(sae.InputError, match="above 1"):
        sae.rake(result_of(draws, index, bounds=(0.0, 1.0)), total)
    with pytest.raises(sae.InputError, match="negative"):
        sae.rake(result_of(draws - 0.5, index), total)
    with pytest.raises(sae.InputError, match="no margins to keep"):
        sae.whole_numbers(result_of(draws, index))
    assert warned(sae.whole_numbers(raked), "not whole numbers")
