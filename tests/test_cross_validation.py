"""Folds of clusters and of areas, against a known truth."""

import numpy as np
import pandas as pd
import pytest
from test_scores import by_area, drawn, population

import saeme_pymc as sae
from saeme_pymc.cli import main

B = sae.baselines
DESIGN = sae.Design(weight="weight", strata="area", cluster="home")
HERE = {"outcome": "y", "area": "area", "seed": 1, "workers": 1, "progress": False}


def estimators(areas):
    def direct(sample, _seed):
        return B.direct("y", sample, area="area", design=DESIGN)

    def eblup(formula):
        units = {"area": "area", "population": population(areas)}
        return lambda sample, _seed: B.nested_error(formula, sample, **units)

    def fay_herriot(sample, seed):
        return B.fay_herriot("y ~ w", by_area(areas), area="area", direct=direct(sample, seed))

    return {"direct": direct, "area": fay_herriot, "unit": eblup("y ~ x"), "flat": eblup("y ~ 1")}


def survey(areas):
    return drawn(areas, size=5, cluster="home", within=3)


def test_folds_of_clusters_estimate_the_true_errors():
    (sample, truth), methods = survey(400), estimators(400)
    found = sae.studies.cross_validate(methods, sample, design=DESIGN, **HERE)
    true = sae.compare({name: fit(sample, 1) for name, fit in methods.items()}, truth).table["mse"]
    table = found.table
    assert (table["estimated_mse_se"] < 0.2 * true["direct"]).all()
    assert ((table["estimated_mse"] - true).abs() < 5.5 * table["estimated_mse_se"]).all()
    assert found.recommended in ("area", "unit")


def test_a_fold_is_whole_clusters_and_the_rest_stand_for_the_same_population():
    (sample, _), seen = survey(30), []

    def spy(part, seed):
        seen.append(part)
        return estimators(30)["direct"](part, seed)

    sae.studies.cross_validate({"spy": spy}, sample, design=DESIGN, **HERE)
    parts = [part for part in seen if len(part) < len(sample)]
    assert len(parts) == 5
    assert (pd.concat(parts).index.value_counts().reindex(sample.index) == 4).all()
    for part in parts:
        assert (part.groupby("home").size() == 3).all()
        np.testing.assert_allclose(part.groupby("area")["weight"].sum(), 72)


def test_held_out_areas_show_the_error_where_there_is_no_sample():
    sample, truth = survey(400)
    found = sae.studies.cross_validate(
        estimators(400), sample, design=DESIGN, hold_out="areas", **HERE
    )
    row = found.table.loc["flat"]
    assert abs(row["estimated_mse"] - truth.var()) < 4.5 * row["estimated_mse_se"] < truth.var() / 2
    assert found.recommended in ("area", "unit")
    assert np.isnan(found.table["estimated_mse"]["direct"])
    assert "In an area with no sample" in found.advice


def test_an_estimator_that_fails_or_peeks_has_no_score_and_the_others_keep_theirs():
    (sample, _), methods = survey(30), estimators(30)
    methods = {
        "unit": methods["unit"],
        "peeks": lambda _part, seed: estimators(30)["area"](sample, seed),
    }
    methods["fails"] = lambda _part, _seed: 1 / 0
    with pytest.warns(sae.SaemeWarning, match="saw the data that were held out") as caught:
        found = sae.studies.cross_validate(methods, sample, design=DESIGN, **HERE)
    assert "ZeroDivisionError" in "".join(str(each.message) for each in caught)
    assert found.table["estimated_mse"].notna().tolist() == [True, False, False]


@pytest.mark.slow
def test_the_workers_change_nothing():
    sample, units = survey(30)[0], {"area": "area", "population": population(30)}
    methods = {"unit": lambda part, _seed: sae.baselines.nested_error("y ~ x", part, **units)}
    one, two = (
        sae.studies.cross_validate(methods, sample, design=DESIGN, **HERE | {"workers": workers})
        for workers in (1, 2)
    )
    pd.testing.assert_frame_equal(one.table, two.table)


@pytest.mark.parametrize(
    ("rows", "options", "words"),
    [
        ("area < 4", {"hold_out": "areas"}, "4 areas, too few for 5 folds"),
        ("area < 6", {}, "A score needs 8 areas"),
        ("area < 9", {"folds": 50}, "45 clusters, too few"),
        ("area < 30", {"folds": 1}, "folds"),
        ("area < 30", {"hold_out": "area"}, "'areas'|areas"),
        ("area < 30", {"outcome": "z"}, "no column 'z'"),
    ],
)
def test_bad_input(rows, options, words):
    with pytest.raises(sae.InputError, match=words):
        sample = survey(30)[0].query(rows)
        sae.studies.cross_validate(estimators(30), sample, design=DESIGN, **HERE | options)


SPEC = """
version = 3
seed = 1
[shared]
sample = "survey.csv"
area = "area"
[design]
weight = "weight"
strata = "area"
cluster = "home"
[estimators.direct]
estimator = "direct"
outcome = "y"
[estimators.area]
estimator = "fay_herriot"
formula = "y ~ w"
data = "areas.csv"
direct = "direct"
hooks = [{ hook = "sample_sizes", cv = 0.01 }]
[estimators.both]
average = { direct = 1, area = 3 }
[cross_validate]
workers = 1
"""


@pytest.fixture
def run(tmp_path):
    survey(30)[0].to_csv(tmp_path / "survey.csv", index=False)
    by_area(30).to_csv(tmp_path / "areas.csv", index=False)

    def runner(text):
        (tmp_path / "spec.toml").write_text(text)
        return main(["run", str(tmp_path / "spec.toml"), "--out", str(tmp_path / "out")])

    return runner


@pytest.mark.slow
def test_a_spec_gives_what_python_does(run, tmp_path, capsys):
    assert run(SPEC) == 0
    sheets = pd.read_excel(tmp_path / "out/estimates.xlsx", sheet_name=None)
    sample, given = survey(30)[0], estimators(30)
    methods = {name: given[name] for name in ("direct", "area")}
    methods["both"] = lambda part, seed: sae.average(
        [given[name](part, seed) for name in ("direct", "area")], [1, 3]
    )
    found = sae.studies.cross_validate(methods, sample, design=DESIGN, **HERE)
    comparison = sae.compare({name: fit(sample, 1) for name, fit in methods.items()})
    for sheet, table in {"Cross-validation": found.table, "Summary": comparison.table}.items():
        np.testing.assert_allclose(sheets[sheet]["estimated_mse"], table["estimated_mse"], 1e-5)
    needed = sae.studies.sample_sizes(comparison.results["area"], 0.01)["more_with_model"]
    np.testing.assert_array_equal(sheets["Sample sizes"]["more_with_model"], needed)
    assert sheets["Advice"]["advice"].tolist() == [comparison.advice, found.advice]
    assert comparison.advice in capsys.readouterr().out


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("workers = 1", "fold = 3", "There is no key 'fold'"),
        ("workers = 1", "folds = 500", "too few for 500 folds"),
        ("workers = 1", 'direct = "area"', "direct must name"),
        ("area = 3", "aera = 3", "average must name an estimator above it"),
        ("area = 3", "area = -3", "negative"),
        ("{ direct = 1, area = 3 }", "[]", "average must name"),
    ],
)
def test_a_specs_faults_are_found_before_anything_is_written(
    old, new, words, run, tmp_path, capsys
):
    assert run(SPEC.replace(old, new)) == 2
    assert words in capsys.readouterr().err
    assert not (tmp_path / "out").exists()
