"""Benchmarking to results, at several levels."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import QUICK, assert_refused
from national import DESIGN, census, survey

import saeme_pymc as sae
from saeme_pymc.notices import Notice

SAMPLE = survey().assign(half=lambda rows: np.where(rows["region"] < 2, "north", "south"))
AREAS = SAMPLE.groupby("area")[["half", "region"]].first()
SIZES = SAMPLE.groupby("area")["weight"].sum()


def direct(area, outcome="yes", **options):
    return sae.baselines.direct(outcome, SAMPLE, area=area, design=DESIGN, **options)


def fitted(formula, **options):
    return sae.unit_level(formula, SAMPLE, area="area", design=DESIGN, **options).fit(**QUICK)


def pooled(result, by, *others):
    levels = [by, *others] if by else list(others) or None
    return sae.aggregate(result, levels, regions=AREAS if by else None, sizes=SIZES).estimates


@pytest.fixture(scope="module")
def fit():
    return fitted("yes ~ x", family="bernoulli")


@pytest.mark.parametrize("method", ["ratio", "difference"])
def test_every_level_is_met_with_its_uncertainty(fit, method):
    targets = {level: direct(level) for level in (None, "half", "region")}
    met = sae.benchmark(fit, list(targets.values()), sizes=SIZES, by=AREAS, method=method)
    for level, target in targets.items():
        found = pooled(met, level)
        np.testing.assert_allclose(found["estimate"], target.estimates["estimate"], rtol=1e-8)
        np.testing.assert_allclose(found["se"], target.estimates["se"], rtol=0.1 if level else 1e-6)
    assert met.draws().min() >= 0 and met.draws().max() <= 1
    assert not {"targets_reconciled", "targets_far_apart"} & {note.code for note in met.warnings}


def test_a_noisy_target_narrows_no_interval_even_of_an_area_that_is_most_of_its_region(fit):
    sizes = SIZES * np.where(SIZES.index % 4 == 0, 8, 1)
    own = sae.aggregate(fit, "region", regions=AREAS, sizes=sizes).estimates
    options = {"sizes": sizes, "by": AREAS["region"], "method": "difference"}
    met = sae.benchmark(fit, [own["estimate"]], target_se=[1.05 * own["se"]], **options)
    assert (met.estimates["se"] / fit.estimates["se"]).min() > 0.97
    apart = sae.benchmark(fit, own["estimate"], target_se=1.05 * own["se"], **options)
    assert not np.allclose(apart.estimates["se"], met.estimates["se"], rtol=0.03)


def test_targets_that_disagree_are_reconciled_from_the_top(fit):
    regional, whole = direct("region"), 1.1 * direct(None).estimates["estimate"].item()
    met = sae.benchmark(fit, [whole, regional], sizes=SIZES, by=AREAS["region"])
    expected = 1.1 * regional.estimates["estimate"]
    np.testing.assert_allclose(pooled(met, "region")["estimate"], expected, rtol=1e-8)
    np.testing.assert_allclose(met.draws() @ SIZES / SIZES.sum(), whole)  # it was given as exact
    moves = met.tables["adjustments"]["adjustment"]
    np.testing.assert_allclose(moves["region"], expected / 11)
    np.testing.assert_allclose(moves["area"], met.estimates["estimate"] - fit.estimates["estimate"])
    assert moves["whole"].item() == 0 and "targets_reconciled" in [n.code for n in met.warnings]
    far = sae.benchmark(fit, [2 * whole, regional], sizes=SIZES, by=AREAS["region"])
    assert "targets_far_apart" in [note.code for note in far.warnings] and far.draws().max() <= 1


def test_a_gap_from_the_survey_is_grave_until_the_survey_is_met(fit):
    off = replace(fit, warnings=[Notice("disagrees_with_survey", "The model is off.")])
    met = sae.benchmark(off, direct(None), sizes=SIZES)
    assert [note.code for note in met.warnings] == ["disagreed_before_benchmarking"]
    sae.release({"Yes": met}, sizes=SIZES)
    other = sae.benchmark(off, fit.estimates["estimate"].mean(), sizes=SIZES)
    assert_refused(["disagrees_with_survey"], sae.release, {"Yes": other})


def test_a_baseline_meets_them_too():
    fit = sae.baselines.nested_error("y ~ x", SAMPLE, area="area", population=census(SAMPLE)[:-1])
    areas = pd.concat([AREAS, AREAS[:1].set_axis([16])]).rename_axis("area")
    sizes, targets = pd.Series(1.0, areas.index), [direct(None, "y"), direct("region", "y")]
    met = sae.benchmark(fit, targets, sizes=sizes, by=areas, method="difference")
    assert met.estimates["estimate"].mean() == pytest.approx(
        targets[0].estimates["estimate"].item()
    )
    assert (met.estimates["se"] > fit.estimates["se"]).all()


def test_periods_are_met_one_by_one():
    fit = fitted("yes ~ x", family="bernoulli", time="year")
    targets = [direct(level, time="year") for level in (None, "half")]
    sizes = SAMPLE.groupby(["area", "year"])["weight"].sum()
    met = sae.benchmark(fit, targets, sizes=sizes, by=AREAS)
    found = sae.aggregate(met, ["half", "year"], regions=AREAS, sizes=sizes).estimates
    np.testing.assert_allclose(found["estimate"], targets[1].estimates["estimate"], rtol=1e-8)


def test_shares_meet_each_level_and_still_sum_to_one():
    sample = SAMPLE.assign(kind=SAMPLE["band"].map(dict(enumerate("abc"))))
    model = sae.unit_level("kind ~ x", sample, area="area", design=DESIGN, family="categorical")
    targets = [
        sae.baselines.direct("kind", sample, area=a, design=DESIGN) for a in (None, "region")
    ]
    met = sae.benchmark(model.fit(**QUICK), targets, sizes=SIZES, by=AREAS)
    np.testing.assert_allclose(met.draws().reshape(-1, 3).sum(axis=1), 1)
    for level, target in zip((None, "region"), targets, strict=True):
        found = pooled(met, level)
        np.testing.assert_allclose(found["estimate"], target.estimates["estimate"], rtol=1e-7)
        np.testing.assert_allclose(found["se"], target.estimates["se"], rtol=0.15)


def test_bad_targets_are_refused(fit):
    regional, options = direct("region"), {"sizes": SIZES, "by": AREAS}
    twice = pd.concat([AREAS, AREAS[:1].assign(region=3)]).reset_index()
    total, few = direct("region", statistic="total"), SAMPLE.query("region > 0 or index in (0, 9)")
    thin = sae.baselines.direct("yes", few, area="region")
    for words, target, changes in (
        (["coarsest first", "north"], [regional, direct("half")], {}),
        (["by region", "Pass by="], [regional], {"by": None}),
        (["more than one region", "1 area: 0"], [regional], {"by": twice}),
        (["lacks", "15"], [regional], {"by": AREAS[:-1]}),
        (["total yes", "Estimate both alike"], total, {}),
        (["too few respondents", "1 region: 0"], thin, {}),
        (["between 0 and 1"], [1.2, regional], {}),
        (["Leave out its target_se"], [regional], {"target_se": [0.1]}),
        (["one entry for each"], [0.3, regional], {"target_se": 0.1}),
    ):
        assert_refused(words, sae.benchmark, fit, target, **options | changes)
