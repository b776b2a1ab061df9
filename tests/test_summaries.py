import numpy as np
import pandas as pd
import pytest
from scipy import stats
from tables import cells, result_of, sums, warned

import saeme_pymc as sae

AREAS = pd.Index(["z", "y", "x"], name="area")
DRAWS = np.random.default_rng(0).normal([0, 1, 30], 1, (4000, 3))
FIT = result_of(DRAWS, AREAS)
CELLS = cells(area=4, sex=2, job=3)
TRUTH = pd.Series(np.arange(24) + 10, CELLS)
TABLE = sae.rake(
    result_of(np.random.default_rng(1).gamma(5, 4, (200, 24)), CELLS), sums(TRUTH, "sex", "job")
)


def test_a_sub_table_by_region_is_summed_draw_by_draw():
    regions = pd.DataFrame({"area": CELLS.levels[0], "state": ["s", "n", "n", "s"]})
    found = sae.aggregate(TABLE, ["state", "job"], regions=regions).estimates
    north = TABLE.draws().reshape(-1, 4, 2, 3)[:, 1:3].sum(axis=(1, 2))
    np.testing.assert_allclose(found.loc["n", "estimate"], north.mean(axis=0))
    np.testing.assert_allclose(found.loc["n", "upper"], np.quantile(north, 0.975, axis=0))


def test_a_published_sum_comes_back_exact():
    found = sae.aggregate(TABLE, "job").estimates
    np.testing.assert_array_equal(found["lower"], TRUTH.groupby("job").sum())
    assert (found["se"] == 0).all()
    assert sae.aggregate(TABLE).estimates["estimate"].item() == TRUTH.sum()


def test_sums_of_whole_numbers_are_those_of_the_rounded_table():
    whole = sae.whole_numbers(TABLE)
    expected = whole.estimates["estimate"].groupby("area").sum()
    np.testing.assert_array_equal(sae.aggregate(whole, "area").estimates["estimate"], expected)


def test_area_means_are_weighted():
    sizes = pd.Series({"x": 1, "y": 2, "z": 5})
    np.testing.assert_allclose(sae.aggregate(FIT, sizes=sizes).draws()[:, 0], DRAWS @ [5, 2, 1] / 8)
    assert warned(sae.aggregate(FIT), "pass sizes")


def test_exceedance_matches_the_normal_tail():
    found = sae.exceedance(FIT, pd.Series({"x": 31, "y": 1, "z": -1}))
    np.testing.assert_allclose(found, stats.norm.sf([-1, 0, 1]), atol=4 * 0.5 / np.sqrt(4000))
    assert sae.exceedance(FIT, 15).to_dict() == {"z": 0, "y": 0, "x": 1}


def test_ranks():
    found, swapped = sae.ranks(FIT), stats.norm.cdf(-1 / np.sqrt(2))
    expected = [1 + swapped, 2 - swapped, 3]
    np.testing.assert_allclose(found["estimate"], expected, atol=4 * 0.5 / np.sqrt(4000))
    assert found[["lower", "upper"]].to_numpy().tolist() == [[1, 2], [1, 2], [3, 3]]
    assert sae.ranks(FIT, ascending=False).loc["x"].tolist() == [1, 1, 1]
    np.testing.assert_allclose(sae.ranks(TABLE)["estimate"].groupby(["sex", "job"]).sum(), 10)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sae.aggregate(TABLE, "jobs"), "Did you mean 'job'"),
        (lambda: sae.aggregate(TABLE, "job", sizes=TRUTH), "simply added"),
        (lambda: sae.aggregate(FIT, "region", regions={"x": 1}), "lacks.*z, y"),
        (lambda: sae.aggregate(FIT, regions=dict.fromkeys(AREAS, 1)), "by names none"),
        (lambda: sae.exceedance(FIT, np.nan), "finite"),
        (lambda: sae.exceedance(result_of(DRAWS, AREAS, bounds=(0, 1)), 20), "percentage"),
        (lambda: sae.ranks(FIT.estimates), "must be a result"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(sae.InputError, match=message):
        call()
