import numpy as np
import pandas as pd
import pytest
from helpers import QUICK
from hypothesis import given, settings
from hypothesis import strategies as st
from tables import cells, result_of, warned

import saeme_pymc as sae

AREAS = pd.Index(list("abcde"), name="area")
SIZES = pd.Series([10, 20, 30, 15, 25], AREAS)
REGIONS = pd.Series(["west", "east", "west", "east", "east"], AREAS, name="region")
DRAWS = np.random.default_rng(0).normal([40, 50, 60, 55, 45], 3, (2000, 5))
FIT = result_of(DRAWS, AREAS)
RATES = result_of(DRAWS / 100, AREAS, bounds=(0.0, 1.0))


def means(draws, rows=slice(None)):
    return np.average(draws[:, rows], axis=1, weights=SIZES.to_numpy()[rows])


def test_each_draw_follows_the_formula():
    ratio = sae.benchmark(FIT, 52, sizes=SIZES[::-1])
    np.testing.assert_allclose(ratio.draws(), DRAWS * 52 / means(DRAWS)[:, None])
    difference = sae.benchmark(FIT, 52, sizes=SIZES.to_dict(), method="difference")
    np.testing.assert_allclose(difference.draws(), DRAWS + 52 - means(DRAWS)[:, None])
    np.testing.assert_allclose(sae.benchmark(FIT, 255, sizes=None).draws().sum(axis=1), 255)
    assert not ratio.warnings


@settings(derandomize=True, deadline=None, max_examples=30)
@given(st.floats(0.01, 0.99), st.floats(0.01, 0.99), st.sampled_from(["ratio", "difference"]))
def test_rates_meet_each_region_and_stay_in_range(east, west, method):
    target = {"west": west, "east": east}
    draws = sae.benchmark(RATES, target, sizes=SIZES, by=REGIONS, method=method).draws()
    assert 0 <= draws.min() <= draws.max() <= 1
    for region, value in target.items():
        np.testing.assert_allclose(means(draws, (region == REGIONS).to_numpy()), value, 1e-10)


def test_the_targets_own_error_is_carried():
    exact = sae.benchmark(FIT, 52, sizes=SIZES, method="difference")
    noisy = sae.benchmark(FIT, 52, sizes=SIZES, method="difference", target_se=4)
    assert means(noisy.draws()).mean() == pytest.approx(52)
    assert means(noisy.draws()).std(ddof=1) == pytest.approx(4)
    expected = np.hypot(exact.estimates["se"], 4)
    np.testing.assert_allclose(noisy.estimates["se"], expected, 4 / np.sqrt(2 * len(DRAWS)))


def test_real_fits_and_baselines():
    counties = sae.datasets.load("school_counties")
    arguments = {"area": "county", "sampling_var": "score_var"}
    sizes = sae.datasets.load("schools")["county"].value_counts()
    fit = sae.area_level("score ~ meals", counties, **arguments).fit(**QUICK)
    eblup = sae.baselines.fay_herriot("score ~ meals", counties, **arguments)
    for old in (fit, eblup):
        new = sae.benchmark(old, 665, sizes=sizes)
        table = new.estimates
        assert np.average(table["estimate"], weights=sizes[table.index]) == pytest.approx(665)
        assert table["direct"].equals(old.estimates["direct"])
        assert warned(new, "The result lacks 16 labels")
        with pytest.raises(sae.InputError, match="predict first"):
            new.predict(counties)
    moved = table["estimate"] - eblup.estimates["estimate"]
    np.testing.assert_allclose(table["se"] ** 2, eblup.estimates["se"] ** 2 + moved**2)
    np.testing.assert_allclose(table["upper"] - table["lower"], 2 * 1.959964 * table["se"], 1e-6)


def test_warnings():
    assert warned(sae.benchmark(FIT, 5100, sizes=SIZES), "all areas (5100 against 51")
    lone = sae.benchmark(FIT, {0: 52, 1: 40}, sizes=SIZES, by=pd.Series([1, 0, 0, 0, 0], AREAS))
    assert warned(lone, "fixes the only area of 1 region: 1")


@pytest.mark.parametrize(
    ("fit", "target", "options", "message"),
    [
        (FIT, 52, {"sizes": SIZES[1:]}, "sizes lacks.*: a"),
        (FIT, 52, {"sizes": -SIZES}, "sizes is negative"),
        (FIT, 52, {"sizes": 0 * SIZES}, "all zero"),
        (FIT, 52, {"sizes": SIZES.to_numpy()}, "must be a Series"),
        (FIT, np.nan, {}, "one finite number"),
        (FIT, 52, {"by": REGIONS}, "target must be a Series"),
        (FIT, {"east": 52}, {"by": REGIONS}, "target lacks.*west"),
        (FIT, -1, {}, "same sign"),
        (FIT, 52, {"method": "ration"}, "Did you mean 'ratio'"),
        (FIT, 52, {"target_se": -1}, "target_se is negative"),
        (RATES, 52, {}, "not a percentage"),
        (RATES, 0.5, {"target_se": 0.4}, "leave the outcome's range"),
        (result_of(DRAWS[:, :4], cells(area=2, job=2)), 52, {}, "use rake"),
    ],
)
def test_bad_input(fit, target, options, message):
    with pytest.raises(sae.InputError, match=message):
        sae.benchmark(fit, target, **{"sizes": SIZES} | options)
