"""Direct and regression estimates by domain, under calibration, against R's survey."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import assert_refused
from numpy.testing import assert_allclose
from scipy import stats

import saeme_pymc as sae
from saeme_pymc.baselines import direct, greg
from saeme_pymc.census.kernels import _quintile_share

_REFERENCE = Path(__file__).parent / "reference"
SAMPLE = pd.read_csv(_REFERENCE / "direct_clustered_sample.csv").query("stratum < 4")
SAMPLE = SAMPLE.assign(level=SAMPLE["area"].str.split("_").str[0])
FROM_R = pd.read_csv(_REFERENCE / "direct_domains.csv")
SCHOOLS = sae.datasets.load("schools")
STAGES = {"weight": "weight", "strata": "stratum", "cluster": "district"}
TERMS = {"plain": None, "calibrated": "level + meals", "raked": "~ level + C(won)"}
DESIGN = sae.Design(**STAGES)


def assert_equals_r(found, expected):
    assert_allclose(found[["estimate", "se"]], expected[["estimate", "se"]], rtol=1e-7)
    student = stats.t.ppf(0.975, expected["freedom"].clip(lower=1))
    assert_allclose(found["upper"] - found["estimate"], student * expected["se"], rtol=1e-7)


@pytest.mark.parametrize("statistic", ["mean", "total"])
@pytest.mark.parametrize("name", TERMS)
def test_estimates_by_two_factors_equal_rs(name, statistic):
    design = sae.Design(**STAGES, calibrated_on=TERMS[name])
    fit = direct("score", SAMPLE, area="level", by="won", design=design, statistic=statistic)
    expected = FROM_R.query("design == @name and statistic == @statistic")
    assert fit.estimates.index.names == ["level", "won"]
    assert_equals_r(fit.estimates, expected.sort_values(["level", "won"]))


@pytest.mark.parametrize("name", TERMS)
def test_the_regression_estimator_equals_rs(name):
    design = sae.Design(**STAGES, calibrated_on=TERMS[name])
    fit = greg("score ~ meals", SAMPLE, area="level", population=SCHOOLS, design=design)
    assert_equals_r(fit.estimates, FROM_R.query("design == @name and statistic == 'greg'"))


def jackknifed(sample, by_stratum=True, calibrated=False):
    columns, stratum = {}, sample["stratum"] * by_stratum
    for k, (h, district) in enumerate(sample.groupby([stratum, "district"]).groups):
        m = sample["district"][stratum == h].nunique()
        w = sample["weight"] * np.where(
            stratum == h, (sample.district != district) * m / (m - 1), 1
        )
        if calibrated:
            w *= sample.groupby("won").weight.transform("sum") / w.groupby(sample.won).transform(
                "sum"
            )
        columns[f"r{k}"] = w
    return sample.assign(**columns)


JACKKNIFE = {"weight": "weight", "replicates": r"r\d+", "replicate_scheme": "jackknife"}


def test_the_regression_estimator_is_repeated_under_each_replicate():
    sample = jackknifed(SAMPLE, by_stratum=False)
    options = {"area": "level", "population": SCHOOLS}
    fit = greg("score ~ meals", sample, design=sae.Design(**JACKKNIFE), **options)
    names = sample.filter(regex=r"^r\d").columns
    again = [greg("score ~ meals", sample, weight=name, **options) for name in names]
    for part in ("estimates", "parameters"):
        found, *others = (getattr(one, part) for one in (fit, *again))
        squares = sum((other["estimate"] - found["estimate"]) ** 2 for other in others)
        assert_allclose(found["se"] ** 2, squares * (len(names) - 1) / len(names))


def test_the_regression_estimator_names_the_areas_that_it_cannot_estimate():
    fit = greg("score ~ meals", SCHOOLS[::40], area="county", population=SCHOOLS)
    assert set(fit.estimates.index) == set(SCHOOLS[::40].county)
    assert {"no_direct_estimate", "no_standard_error"} <= {note.code for note in fit.warnings}
    assert (fit.estimates["se"].isna() == (fit.estimates["n"] == 1)).all()


def test_a_jackknifes_scale_is_derived_or_asked_for():
    rng, row = np.random.default_rng(0), np.arange(360)
    sample = pd.DataFrame({"stratum": row // 36, "district": row // 12, "won": row % 2})
    sample = sample.assign(weight=rng.uniform(20, 60, 360), y=rng.normal(size=360))

    def run(by_stratum, **options):
        return direct("y", jackknifed(sample, by_stratum, True), area=None, **JACKKNIFE, **options)

    assert_refused(["strata=", "replicate_scale"], run, True)
    for by_stratum, scale in ((True, 2 / 3), (False, 29 / 30)):
        found = run(by_stratum, strata="stratum").provenance["options"]["replicate_scale"]
        assert found == pytest.approx([scale])


def test_the_whole_survey_is_one_row_and_a_calibrated_total_has_no_error():
    whole = direct("score", SAMPLE, area=None, design=DESIGN).estimates
    keyed = direct("score", SAMPLE.assign(whole="all"), area="whole", **STAGES).estimates
    pd.testing.assert_frame_equal(whole, keyed)
    fixed = direct("meals", SAMPLE, area=None, **STAGES, calibrated_on="meals", statistic="total")
    assert fixed.estimates["se"].item() == 0


def test_no_degrees_of_freedom_are_warned_of():
    sample = SAMPLE.assign(rare=SAMPLE.index.isin(SAMPLE.groupby("stratum").head(1).index))
    fit = direct("score", sample, area="rare", design=DESIGN)
    row = fit.estimates.loc[True]
    assert fit.warnings[0].code == "no_degrees_of_freedom" and "True" in fit.warnings[0]
    assert row.upper - row.estimate == pytest.approx(stats.t.ppf(0.975, 1) * row.se)


WAVES = pd.concat([SAMPLE.assign(year=1), SAMPLE.assign(year=2, score=SAMPLE.score + SAMPLE.meals)])
WAVES = WAVES.reset_index(drop=True)


def test_parts_of_areas_over_time_are_as_with_pasted_keys():
    options = {"time": "year", "design": DESIGN}
    parts = direct("score", WAVES, area="level", by=["won"], **options)
    pasted = direct(
        "score", WAVES.assign(k=WAVES.level + WAVES.won.astype(str)), area="k", **options
    )
    assert parts.estimates.index.names == ["level", "won", "year"]
    assert_allclose(parts.estimates, pasted.estimates)
    assert_allclose(sae.change(parts, 1, 2).estimates, sae.change(pasted, 1, 2).estimates)


@pytest.mark.parametrize("time", [None, "year"])
def test_each_outcome_keeps_the_units_that_have_it(time):
    sample = WAVES.assign(score=WAVES.score.mask(WAVES.index % 5 == 0), high=WAVES.area.str[-1])
    options = {"area": "level", "by": "won", "time": time, "design": DESIGN}
    fit = direct(["score", "high", "meals"], sample, on_missing="each", **options)
    assert list(fit.estimates.index.unique("variable")) == ["score", "high_h", "high_w", "meals"]
    for name in ("score", "meals"):
        pair = [fit, direct(name, sample, on_missing="exclude", **options)]
        for both in [pair, [sae.change(one, 1, 2) for one in pair]] if time else [pair]:
            found = both[0].estimates.xs(name, level="variable")
            pd.testing.assert_frame_equal(found, both[1].estimates)
    assert_refused(["on_missing='each'"], sae.smooth_variances, fit)


def test_what_does_not_combine_is_refused():
    parts = direct("score", SAMPLE, area="level", by="won")
    areas = pd.DataFrame({"level": SAMPLE.level.unique()})
    fay_herriot = sae.baselines.fay_herriot
    assert_refused(["level, won"], fay_herriot, "score ~ 1", areas, area="level", direct=parts)
    for words, options in [
        (["time="], {"weight": "weight", "calibrated_on": "won", "time": "year"}),
        (["weight="], {"calibrated_on": "won"}),
        (["must be terms"], {"weight": "weight", "calibrated_on": "score ~ won"}),
        (["by names level"], {"by": "level"}),
    ]:
        assert_refused(words, direct, "score", WAVES, area="level", **options)


def test_a_tie_at_a_fifths_boundary_is_split():
    y = np.sort(np.exp(np.random.default_rng(1).normal(7, 0.7, 500)))
    y[70:220], y[380:450] = y[150], y[400]
    found = direct("y", pd.DataFrame({"y": y}), area=None, statistic="quintile_share").estimates
    assert found["estimate"].item() == pytest.approx(y[-100:].sum() / y[:100].sum())
    assert _quintile_share(y, np.arange(1.0, 501), y.cumsum()) == pytest.approx(found.iloc[0, 0])


def test_a_percentile_has_the_name_that_it_has_among_the_indicators():
    short = direct("score", SAMPLE, area="level", statistic="q25")
    long = direct("score", SAMPLE, area="level", statistic="quantile", quantile=0.25)
    assert short.estimates.equals(long.estimates) and short.outcome == long.outcome
