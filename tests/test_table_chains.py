"""Separate tables that agree with each other, because one is the margins of the next."""

import numpy as np
import pandas as pd
import pytest
from helpers import QUICK
from scipy import stats
from tables import assert_meets, sums, survey, warned

import saeme_pymc as sae
from saeme_pymc.cli import main

SHORT = QUICK | {"draws": 60, "tune": 80, "chains": 1}
TRUTH, _DATA = survey(mean=12, area=4, sex=2, job=3, car=2, home=2)
CENSUS = sums(TRUTH, "area", "sex")
SHARED = {"sample": _DATA["sample"], "by": "sex", "area": "area"}


def table(outcome, margins, known=True, **options):
    totals = sums(TRUTH, "sex", *outcome) if known else None
    return sae.table(**SHARED | {"totals": totals} | options, outcome=outcome, margins=margins)


def assert_agree(one, other, *names):
    by = ["area", "sex", *names]
    np.testing.assert_allclose(
        sae.aggregate(one, by).draws(), sae.aggregate(other, by).draws(), 1e-7
    )


@pytest.fixture(scope="module")
def jobs():
    return table(["job"], CENSUS).fit(**SHORT)


@pytest.fixture(scope="module")
def cars(jobs):
    return table(["job", "car"], jobs).fit(**SHORT)


@pytest.mark.slow
def test_three_two_way_tables_agree_in_every_draw(jobs, cars):
    homes = table(["home", "job"], jobs).fit(**SHORT)
    both = table(["car", "home"], [cars, homes]).fit(**SHORT)
    assert both.estimates.index.names == ["area", "sex", "car", "home"]
    assert cars.outcome == "job × car"
    for one, other, name in [(cars, jobs, "job"), (homes, jobs, "job"), (both, cars, "car")]:
        assert_agree(one, other, name)
    assert_agree(both, homes, "home")
    for fit in (cars, homes, both):
        index = fit.estimates.index
        assert_meets(fit.draws(), index, CENSUS, sums(TRUTH, *index.names[1:]))
        assert (fit.draws() >= fit.estimates["n"].to_numpy()).all()
        assert (fit.tables["margins"]["largest_relative_miss"] < 1e-8).all()
    unrelated = table(["job", "home"], CENSUS).fit(**SHORT)
    with pytest.raises(sae.InputError, match="disagree on the sums by area, sex, job"):
        table(["job", "car", "home"], [cars, unrelated])


def test_without_totals_the_tables_still_agree_and_keep_their_error():
    first = table(["job"], CENSUS, known=False).fit(**SHORT)
    second = table(["job", "car"], first, known=False).fit(**SHORT)
    assert_agree(second, first, "job")
    assert (sae.aggregate(second, ["sex", "job"]).estimates["se"] > 1).all()
    with pytest.raises(sae.InputError, match="fixes the sums by sex, job, which differ"):
        table(["job", "car"], first)


def test_the_second_table_carries_the_firsts_error():
    """With shares that are known, a cell is a binomial of a binomial, and so a binomial."""
    people = pd.DataFrame({"area": 1, "job": list("aabb"), "car": list("xyxy")})
    even = {"intercept": {"dist": "Normal", "mu": 0, "sigma": 1e-3}}
    even["sigma_cell"] = {"dist": "HalfNormal", "sigma": 1e-3}
    shared = {"sample": people, "by": None, "area": "area", "rake": False}
    census, long = pd.DataFrame({"area": [1], "count": [44]}), SHORT | {"draws": 2000}
    first = sae.table(**shared, outcome="job", margins=census, priors=even).fit(**long)
    even |= {"group_effect": even["intercept"], "sigma_area": even["sigma_cell"]}
    second = sae.table(**shared, outcome=["job", "car"], margins=first, priors=even).fit(**long)
    np.testing.assert_allclose(second.estimates["estimate"], 11, atol=0.25)
    np.testing.assert_allclose(second.estimates["se"], stats.binom.std(40, 0.25), rtol=0.06)


def test_rounded_tables_agree_if_the_first_is_rounded_first(jobs, cars, tmp_path):
    assert warned(sae.whole_numbers(cars), "round it first")
    rounded = sae.whole_numbers(jobs)
    table(["job", "car"], rounded).fit(**SHORT).save(tmp_path / "cars.nc")
    second = sae.whole_numbers(sae.load(tmp_path / "cars.nc"))
    summed = second.estimates["estimate"].groupby(["area", "sex", "job"]).sum()
    np.testing.assert_array_equal(summed, rounded.estimates["estimate"])
    assert_meets(
        second.estimates["estimate"], second.estimates.index, sums(TRUTH, "sex", "job", "car")
    )
    assert not warned(second, "round it first")
    assert warned(sae.rake(cars, sums(TRUTH, "area", "car")), "the table of job")


def test_other_numbers_of_draws_and_a_design(jobs):
    sample = SHARED["sample"].assign(block=lambda s: s.index // 4, w=lambda s: 3 + s.index % 2)
    line = [(f"area{i}", f"area{i + 1}") for i in range(3)]
    model = table(["job", "car"], jobs, sample=sample, cluster="block", weight="w", neighbours=line)
    assert "a draw of the table of job" in repr(model)
    assert np.isfinite(model.prior_predictive(draws=5, seed=1).prior_predictive["car"]).all()
    twice = model.fit(**SHORT | {"chains": 2})
    summed = twice.estimates["estimate"].groupby(["area", "sex", "job"]).sum()
    np.testing.assert_allclose(summed, jobs.estimates["estimate"], 1e-7)
    assert not warned(twice, "Monte Carlo error")
    assert warned(model.fit(**SHORT | {"draws": 50}), "Monte Carlo error")


def test_bad_margins(jobs, cars):
    raked = sae.baselines.generalised_raking(**SHARED, outcome="job", margins=CENSUS)
    everybody = TRUTH.index.repeat(TRUTH).to_frame(index=False)
    cells = jobs.estimates.index.names
    most = everybody.join(jobs.estimates["estimate"], on=cells)["estimate"]
    nearly_all = everybody[everybody.groupby(cells).cumcount() < most - 1]  # above half the draws
    for outcome, margins, options, message in [
        (["job"], jobs, {}, "already has every outcome"),
        (["car"], jobs, {"by": ["sex", "home"]}, "has no home"),
        (["job", "car"], raked, {}, "It has Generalised raking"),
        (["job", "car"], [jobs, CENSUS], {}, "It has DataFrame"),
        (["job", "home"], [jobs, cars], {"rake": False}, "Only raking"),
        (["job", "car"], jobs, {"sample": nearly_all}, "more people than some draws"),
    ]:
        with pytest.raises(sae.InputError, match=message):
            table(outcome, margins, known=False, **options)


@pytest.mark.slow
def test_a_spec_writes_each_table_and_they_agree(tmp_path, capsys):
    SHARED["sample"].to_csv(tmp_path / "sample.csv", index=False)
    CENSUS.to_csv(tmp_path / "census.csv", index=False)
    spec = """
    seed = 1
    shared = { sample = "sample.csv", by = "sex", area = "area", margins = "census.csv" }
    fit = { draws = 40, tune = 60, chains = 1 }
    estimators.Jobs = { estimator = "table", outcome = "job" }
    estimators.Cars = { estimator = "table", outcome = ["job", "car"], margins.from = "Jobs" }
    estimators.Raked = { estimator = "generalised_raking", outcome = ["job", "car"] }
    """
    (tmp_path / "spec.toml").write_text(spec)
    assert main(["run", str(tmp_path / "spec.toml"), "--out", str(tmp_path / "out")]) in (0, 3)
    fits = [sae.load(tmp_path / "out" / "results" / f"{name}.nc") for name in ("Jobs", "Cars")]
    assert_agree(*fits, "job")
    further = tmp_path / "out" / "tables" / "sex_job_car"
    assert set(pd.read_csv(further / "estimates.csv")["method"]) == {"Cars", "Raked"}
    assert "from the table of job" in (further / "report.html").read_text("utf-8")
    (tmp_path / "spec.toml").write_text(spec.replace('from = "Jobs"', 'from = "Job"'))
    assert main(["run", str(tmp_path / "spec.toml"), "--out", str(tmp_path / "out")]) == 2
    assert "Did you mean 'Jobs'" in capsys.readouterr().err
