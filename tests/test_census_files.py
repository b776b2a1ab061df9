"""A census read from a file, and a spec that turns one into a poverty map."""

import numpy as np
import pandas as pd
import pytest
from censuses import LINE, PEOPLE, SAMPLE
from helpers import assert_refused
from test_indicators import SHORT, fitted, found

import saeme_pymc as sae
from saeme_pymc.cli import main
from saeme_pymc.factories.unit.predict import closed
from saeme_pymc.files import batches, streams

WRITERS = {
    "census.parquet": lambda table, path: table.to_parquet(path, row_group_size=130),
    "census.csv": lambda table, path: table.to_csv(path, index=False),
    "census.csv.gz": lambda table, path: table.to_csv(path, index=False),
    "census.txt": lambda table, path: table.to_csv(path, index=False, sep=";", decimal=","),
}


@pytest.fixture(params=["whole", "streamed"])
def route(request, monkeypatch):
    if request.param == "streamed":
        monkeypatch.setattr(streams, "_SMALL", 4000)
        for module in (batches, closed):
            monkeypatch.setattr(module, "BATCH_ROWS", 500)


def written(folder, name, table=PEOPLE):
    WRITERS[name](table, folder / name)
    return folder / name


@pytest.mark.slow
@pytest.mark.parametrize("name", WRITERS)
def test_a_file_gives_what_its_table_gives(route, name, tmp_path):
    # Its first rows have no code with a leading zero, and no observed income.
    people = PEOPLE.sort_values("area", ascending=False)
    options = {"size": "members", "observed": "seen", "by": ["region", "job"], "draws": 4}
    ours, theirs = (
        found("gini", one, **options)["gini"] for one in (written(tmp_path, name, people), people)
    )
    pd.testing.assert_frame_equal(ours.estimates, theirs.estimates, check_exact=True)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_long_census_is_poststratified_as_a_short_one_is(family, tmp_path, monkeypatch):
    options = {"family": family, "exposure": "members" if family == "poisson" else None}
    sample = SAMPLE.assign(income=SAMPLE["income"].round())
    model = sae.unit_level("income ~ x + (1 | job)", sample, area="area", **options)
    fit = model.fit(**SHORT | {"draws": 20})
    short = [sae.poststratify(fit, PEOPLE, by=by) for by in (None, "job", [])]
    for module in (batches, closed):
        monkeypatch.setattr(module, "BATCH_ROWS", 300)
    for by, expected in zip((None, "job", []), short, strict=True):
        long = sae.poststratify(fit, written(tmp_path, "census.parquet"), by=by)
        pd.testing.assert_frame_equal(long.estimates, expected.estimates, rtol=1e-6)


@pytest.mark.parametrize("name", list(WRITERS)[:3])
@pytest.mark.parametrize("lost", [3, 20, 2000])
def test_a_file_that_ends_early_is_refused(route, name, lost, tmp_path):
    path = written(tmp_path, name, PEOPLE[["area", "job", "x"]].loc[np.tile(PEOPLE.index, 2)])
    path.write_bytes(path.read_bytes()[:-lost].rstrip(b"\n"))
    assert_refused([name, "cut short"], found, "gini", path)


@pytest.mark.parametrize("name", list(WRITERS)[:2])
def test_faults_in_a_file_are_located(route, name, tmp_path):
    for column in ("x", "job", "area"):
        path = written(tmp_path, name, PEOPLE.assign(**{column: PEOPLE[column].drop(1100)}))
        assert_refused([f"{column} is missing", "1 row: 1101", name], found, "gini", path)
    path = written(tmp_path, name, PEOPLE.drop(columns="x"))
    assert_refused([name, "no column 'x'"], found, "gini", path)
    cells = PEOPLE.value_counts(["area", "job", "x"]).reset_index(name="n")
    assert_refused(["count='n'"], found, "gini", written(tmp_path, name, cells))
    assert_refused(["no such file"], found, "gini", tmp_path / "absent.csv")


SPEC = """
title = "Poverty"
seed = 1

[shared]
sample = "survey.csv"
area = "area"
line = 15

[estimators.Gaps]
estimator = "direct"
outcome = "income"
statistic = "poverty_gap"
line = 15

[estimators.Model]
load = "fit.nc"

[[estimators.Model.hooks]]
hook = "indicators"
population = "census.csv"
names = ["head_count", "poverty_gap"]
line = 15
draws = 20

[[estimators.Model.hooks]]
hook = "benchmark"
target = 0.25
sizes = false

[estimators.Best]
estimator = "empirical_best"
formula = "income ~ x + job"
population = "census.csv"
indicators = ["head_count"]
bootstraps = 5

[report]
boundaries = "areas.geojson"
"""


@pytest.mark.slow
@pytest.mark.usefixtures("given_seeds")
def test_a_spec_takes_a_survey_and_a_census_to_a_poverty_map(tmp_path, monkeypatch):
    geopandas, shapely = pytest.importorskip("geopandas"), pytest.importorskip("shapely")
    squares = [shapely.box(i % 4, i // 4, i % 4 + 1, i // 4 + 1) for i in range(12)]
    areas = geopandas.GeoDataFrame(
        {"area": sorted(set(PEOPLE["area"]))}, geometry=squares, crs=4326
    )
    areas.to_file(tmp_path / "areas.geojson")
    monkeypatch.setattr(streams, "_SMALL", 20_000)
    written(tmp_path, "census.csv")
    SAMPLE.to_csv(tmp_path / "survey.csv", index=False)
    fitted().save(tmp_path / "fit.nc")
    (tmp_path / "spec.toml").write_text(SPEC)
    out = tmp_path / "out"
    assert main(["run", str(tmp_path / "spec.toml"), "--out", str(out), "--quiet"]) in (0, 3)

    page = (out / "report.html").read_text("utf-8")
    assert all(words in page for words in ("Maps", "Census and survey", "head count of income"))
    rates = pd.read_csv(out / "estimates.csv").groupby("method")["estimate"].size()
    assert rates.to_dict() == {"Best": 12, "Model": 12}
    assert sae.aggregate(sae.load(out / "results/Model.nc")).draws() == pytest.approx(0.25)
    further = out / "indicators/poverty_gap"
    assert set(pd.read_csv(further / "estimates.csv")["method"]) == {"Gaps", "Model"}
    expected = found("poverty_gap", line=LINE, seed=1)["poverty_gap"].draws()
    np.testing.assert_allclose(sae.load(further / "results/Model.nc").draws(), expected)
