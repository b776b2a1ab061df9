"""The study engine gives the same figures wherever and however it runs."""

import os
from functools import partial

import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from helpers import assert_refused
from scipy import stats

import saeme_pymc as sae
from saeme_pymc.studies import Trial, batch, calibrate, repeated_samples, run
from saeme_pymc.studies.resuming import fingerprint

COUNTIES = sae.datasets.load("school_counties")


def design():
    """Local functions travel to the workers by value, as those of a notebook do."""

    def draw(rng, areas):
        x = rng.normal(size=areas)
        theta = x + rng.normal(size=areas)
        data = pd.DataFrame({"area": range(areas), "x": x, "y": rng.normal(theta)})
        return Trial(data, pd.Series(theta), {"x": 1})

    def eblup(data, _seed, formula="y ~ x"):
        return sae.baselines.fay_herriot(formula, data, area="area", sampling_var=1)

    estimators = {"with x": eblup, "without": partial(eblup, formula="y ~ 1")}
    return {
        "draw": draw,
        "estimators": estimators,
        "scenarios": {"areas": [30, 60]},
        "replicates": 12,
        "seed": 4,
        "progress": False,
    }


def untimed(study):
    return study.table.drop(columns=["seconds", "seconds_mce"])


def assert_identical(one, other):
    pd.testing.assert_frame_equal(one.records, other.records, check_exact=True)
    pd.testing.assert_frame_equal(untimed(one), untimed(other), check_exact=True)


@pytest.fixture(scope="module")
def local():
    return run(**design(), workers=1)


@pytest.fixture(scope="module")
def client():
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with (
        LocalCluster(
            **options,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            worker_dashboard_address="127.0.0.1:0",
        ) as cluster,
        Client(cluster) as connection,
    ):
        yield connection


def dying_once(marker):
    """The same design, but the first worker to reach the larger scenario is killed."""
    plain = design()

    def draw(rng, areas):
        if areas == 60 and not marker.exists():
            marker.touch()
            os.kill(os.getpid(), 9)
        return plain["draw"](rng, areas)

    return plain | {"draw": draw}


def test_the_table_holds_the_means_and_their_errors(local):
    records = local.records.query("scenario == 1 and estimator == 'with x' and quantity == 'areas'")
    errors = ((records.estimate - records.truth) ** 2).groupby(records.replicate).mean()
    row = local.table.query("areas == 60 and estimator == 'with x' and quantity == 'areas'").iloc[0]
    assert (row.mse, row.mse_mce) == pytest.approx((errors.mean(), errors.std() / 12**0.5))
    assert abs(row.mse - 0.5) < 4 * row.mse_mce
    assert abs(row.coverage - 0.95) < 4 * row.coverage_mce
    ratio = local.relative("without").query("areas == 60 and estimator == 'with x'").iloc[0]
    assert abs(ratio.ratio - 0.75) < 4 * ratio.ratio_mce
    assert len(local.plot().containers) == 2


@pytest.mark.slow
def test_a_pool_survives_a_killed_worker(local, tmp_path):
    assert_identical(run(**dying_once(tmp_path / "killed"), workers=2), local)
    assert (tmp_path / "killed").exists()


@pytest.mark.slow
def test_a_cluster_gives_the_same_figures_even_if_a_worker_is_killed(local, client, tmp_path):
    assert_identical(run(**design(), client=client.scheduler.address), local)
    assert_identical(run(**dying_once(tmp_path / "killed"), client=client), local)
    assert (tmp_path / "killed").exists()


@pytest.mark.slow
@pytest.mark.usefixtures("given_seeds")
def test_bayesian_fits_are_the_same_on_a_cluster(client):
    def bayesian(data, seed):
        return sae.area_level("y ~ x", data, area="area", sampling_var=1).fit(
            seed=seed, draws=50, tune=50, progress=False
        )

    options = design() | {"estimators": {"bayesian": bayesian}, "replicates": 1}
    assert_identical(run(**options, client=client), run(**options, workers=1))


@pytest.mark.slow
def test_an_interrupted_study_resumes_where_it_stopped(local, tmp_path):
    plain, log, folder = design(), tmp_path / "log", tmp_path / "study"

    def draw(rng, areas):
        with log.open("a") as file:
            file.write("x")
        if log.stat().st_size == 10:
            raise KeyboardInterrupt
        return plain["draw"](rng, areas)

    options = plain | {"draw": draw, "folder": folder, "workers": 1}
    with pytest.raises(KeyboardInterrupt):
        run(**options)
    assert_identical(run(**options), local)
    assert log.stat().st_size == 25  # nothing but the interrupted replicate ran twice


@pytest.mark.parametrize(
    "change",
    [
        {"seed": 5},
        {"scenarios": {"areas": [30, 61]}},
        {
            "estimators": design()["estimators"]
            | {"without": partial(design()["estimators"]["with x"], formula="y ~ 0 + x")}
        },
        {"draw": lambda rng, areas: design()["draw"](rng, areas + 1)},
    ],
    ids=lambda change: next(iter(change)),
)
def test_a_changed_design_is_refused(change, tmp_path):
    options = design() | {"replicates": 1, "folder": tmp_path, "workers": 1}
    run(**options)
    assert_refused([f"{next(iter(change))} changed", "new folder"], run, **options | change)


def test_failed_fits_are_counted():
    options = design()
    eblup = options["estimators"]["with x"]
    options["estimators"] = {
        "fragile": lambda data, seed: eblup(data[: 2 + 28 * (seed % 2)], seed),
        "broken": lambda *_: 1 / 0,
    }
    with pytest.warns(sae.SaemeWarning, match="fits failed"):
        study = run(**options, workers=1)
    failed = study.table.groupby(["estimator", "areas"]).failed.first()
    assert failed["broken"].tolist() == [12, 12]
    assert 0 < failed["fragile"].sum() == study.fits.error.str.contains("Too few areas").sum() < 24


@pytest.mark.slow
def test_repeated_samples_are_unbiased_for_the_population():
    schools = sae.datasets.load("schools")
    draw = repeated_samples(schools, outcome="score", area="county", size=4)
    trial = draw(np.random.default_rng(0), size=0.1)
    pd.testing.assert_series_equal(
        trial.truth, schools.groupby("county").score.mean(), check_names=False
    )
    np.testing.assert_allclose(
        trial.data.groupby("county").weight.sum(), schools.groupby("county").size()
    )
    direct = {"direct": lambda data, _: sae.baselines.direct("score", data, area="county")}
    row = run(draw, direct, replicates=30, seed=0, workers=1).table.iloc[0]
    assert abs(row.bias) < 4 * row.bias_mce


def test_a_batch_saves_resumes_and_reports_failures(tmp_path):
    job = partial(sae.baselines.fay_herriot, data=COUNTIES, area="county", sampling_var="score_var")
    jobs = {"a/b": partial(job, "score ~ meals"), "bad": partial(job, "score ~ mels")}
    with pytest.warns(sae.SaemeWarning, match="1 job: bad"):
        done = batch(jobs, tmp_path, workers=2)
    assert "Did you mean" in done.error["bad"]
    pd.testing.assert_frame_equal(sae.load(done.path["a/b"]).estimates, jobs["a/b"]().estimates)
    written = done.path["a/b"].stat().st_mtime_ns
    again = batch(jobs | {"bad": partial(job, "score ~ 1")}, tmp_path, workers=1)
    assert (again.error.tolist(), again.path["a/b"].stat().st_mtime_ns) == (["", ""], written)
    assert_refused(["job a/b changed"], batch, {"a/b": partial(job, "score ~ 1")}, tmp_path)


@pytest.mark.slow
def test_calibration_passes_a_right_model_and_fails_a_wrong_one():
    priors = {
        "Intercept": {"dist": "Normal", "sigma": 1},
        "sigma_area": {"dist": "HalfNormal", "sigma": 1},
    }

    def draw(rng):
        true = {"Intercept": rng.normal(), "sigma_area": abs(rng.normal())}
        theta = rng.normal(true["Intercept"], true["sigma_area"], 10)
        return Trial(
            pd.DataFrame({"area": range(10), "y": rng.normal(theta)}), pd.Series(theta[:1]), true
        )

    def fit(data, seed, variance):
        model = sae.area_level("y ~ 1", data, area="area", sampling_var=variance, priors=priors)
        return model.fit(seed=seed, draws=300, tune=100, chains=1, progress=False)

    right = calibrate(draw, partial(fit, variance=1), replicates=50, seed=1, workers=1)
    assert right.p_value > 0.01
    assert len(right.plot().axes) == 3
    assert (
        calibrate(draw, partial(fit, variance=0.1), replicates=20, seed=1, workers=1).p_value < 1e-3
    )


def test_a_ratio_is_over_the_areas_that_both_estimate():
    truth = pd.Series([0.0, 0.0], ["a", "b"])

    def means(values):
        sample = pd.DataFrame({"area": truth.index[: len(values)], "y": values})
        return lambda *_: sae.baselines.direct("y", sample, area="area")

    estimators = {"some": means([2.0]), "all": means([1.0, 5.0])}
    study = run(lambda rng: Trial(None, truth), estimators, replicates=2, seed=0, workers=1)
    assert study.relative("some").set_index("estimator").ratio["all"] == 0.25


def test_the_state_of_an_object_is_part_of_the_design():
    assert fingerprint(stats.norm(0, 1)) == fingerprint(stats.norm(0, 1))
    assert fingerprint(stats.norm(0, 1).rvs) != fingerprint(stats.norm(0, 2).rvs)


def test_sizes_by_area_must_be_whole():
    draw = repeated_samples(
        COUNTIES, outcome="score", area="county", size=pd.Series(0.1, COUNTIES.county)
    )
    assert_refused(["whole numbers"], draw, np.random.default_rng(0))


def test_progress_is_true_or_false(tmp_path):
    def trial(rng):
        return sae.studies.Trial(None, pd.Series([0.0]))

    records = pd.DataFrame({"area": [1], "z": ["a"]})
    calls = [
        lambda flag: sae.studies.batch({}, tmp_path, progress=flag),
        lambda flag: sae.studies.run(trial, {"a": max}, replicates=1, seed=1, progress=flag),
        lambda flag: sae.studies.calibrate(trial, max, replicates=1, seed=1, progress=flag),
        lambda flag: sae.studies.risk_utility(
            "y ~ mc(z)", records, area="area", records=records, progress=flag
        ),
    ]
    for call in calls:
        with pytest.raises(sae.InputError, match="progress must be True or False, not 'no'"):
            call("no")
    for flag in (0, 1, np.False_):
        assert calls[0](flag).empty


def test_a_study_can_be_kept_when_its_functions_name_a_class_of_tables(tmp_path):
    def draw(rng, make=pd.DataFrame):
        sample = make({"area": [1, 1, 2, 2], "y": rng.normal(size=4)})
        return sae.studies.Trial(sample, pd.Series(0.0, [1, 2]))

    direct = {"direct": lambda sample, seed: sae.baselines.direct("y", sample, area="area")}
    study = sae.studies.run(draw, direct, replicates=2, seed=1, folder=tmp_path, workers=1)
    assert len(study.records) == 4
