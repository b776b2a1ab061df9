"""A spec's [release]: one model for several indicators, kept fits, and its files."""

import json

import numpy as np
import pandas as pd
import pytest
from national import DESIGN, census, survey

import saeme_pymc as sae
from saeme_pymc.cli import main
from saeme_pymc.specs import releasing
from saeme_pymc.specs.indicators import _stamp

pytestmark = pytest.mark.slow

SAMPLE = survey().assign(
    income=lambda rows: 10 + rows["y"], kind=lambda rows: "k" + rows["band"].astype(str)
)
AREAS = SAMPLE.groupby("area").agg(region=("region", "first"), people=("weight", "sum"))
SPEC = """
version = 3
title = "Living conditions"
seed = 1
[design]
weight = "weight"
cluster = "cluster"
[shared]
sample = "sample.csv"
area = "area"
[release]
regions = { path = "areas.csv", column = "region" }
sizes = { path = "areas.csv", column = "people" }
benchmark = true
withhold_cv = 0.5
allow = ["not_converged"]
workers = 1
[release.model]
estimator = "unit_level"
formula = "~ x"
population = "census.csv"
fit = { method = "laplace", draws = 200 }
[release.indicators.Income]
outcome = "income"
[release.indicators."Poor people"]
outcome = "yes"
family = "bernoulli"
"""


@pytest.fixture
def run(tmp_path, monkeypatch):
    SAMPLE.to_csv(tmp_path / "sample.csv", index=False)
    census(SAMPLE).query("area < 16").to_csv(tmp_path / "census.csv", index=False)
    AREAS.to_csv(tmp_path / "areas.csv")
    fitted, real = [], releasing._fitted
    monkeypatch.setattr(releasing, "_fitted", lambda one: (fitted.append(one.name), real(one))[1])

    def runner(spec=SPEC, *flags, code=0):
        (tmp_path / "spec.toml").write_text(spec, "utf-8")
        fitted.clear()
        command = ["run", str(tmp_path / "spec.toml"), "--out", str(tmp_path / "out"), "--quiet"]
        assert main([*command, *flags]) == code
        return list(fitted)

    return runner


def table_in(folder):
    return sae.load(folder / "out" / "release" / "saved.release").table


def test_one_spec_makes_a_release_that_agrees_with_the_survey(run, tmp_path):
    assert run(SPEC, "--check") == [] and not (tmp_path / "out").exists()
    assert run() == ["Income", "Poor people"]
    table = table_in(tmp_path)
    for name, outcome in (("Income", "income"), ("Poor people", "yes")):
        for level, geography in ((None, "whole"), ("region", "region")):
            expected = sae.baselines.direct(outcome, SAMPLE, area=level, design=DESIGN).estimates
            found = table[table["geography"] == geography].loc[name]
            np.testing.assert_allclose(found["estimate"], expected["estimate"], rtol=1e-6)
    files = json.loads((tmp_path / "out" / "manifest.json").read_text("utf-8"))["files"]
    assert all(entry["publishable"] == name.startswith("release/") for name, entry in files.items())
    assert len(files) == 7 and all((tmp_path / "out" / name).exists() for name in files)
    described = json.loads((tmp_path / "out/release/release.csv-metadata.json").read_text("utf-8"))
    assert (described["url"], described["dc:title"]) == ("release.csv", "Living conditions")


def test_only_what_changed_is_fitted_again(run, tmp_path):
    run()
    first = table_in(tmp_path)
    assert run() == []
    pd.testing.assert_frame_equal(table_in(tmp_path), first)
    assert (
        run(SPEC.replace("workers = 1", 'workers = 1\nprevious = "out/release/saved.release"'))
        == []
    )
    assert run(SPEC + 'formula = "~ x + band"') == ["Poor people"]
    SAMPLE.assign(income=SAMPLE["income"] + 1).to_csv(tmp_path / "sample.csv", index=False)
    assert run(SPEC + 'formula = "~ x + band"') == ["Income"]
    assert len(list((tmp_path / "out" / "fits").iterdir())) == 2


def test_a_streamed_census_that_changes_is_fitted_again(tmp_path):
    (tmp_path / "part.parquet").write_text("one")
    before = [_stamp(path) for path in (tmp_path, tmp_path / "part.parquet")]
    (tmp_path / "part.parquet").write_text("other")
    assert _stamp(tmp_path) not in before and _stamp(tmp_path / "part.parquet") not in before


def test_it_resumes_after_an_interruption(run, monkeypatch):
    def interrupted(recipe, real=releasing._fitted):
        if recipe.name != "Income":
            raise KeyboardInterrupt
        return real(recipe)

    with monkeypatch.context() as patch:
        patch.setattr(releasing, "_fitted", interrupted)
        run(code=130)
    assert run() == ["Poor people"]


def test_other_estimators_and_a_ratio_of_benchmarked_shares(run, tmp_path):
    more = """
        [release.indicators.Rate]
        outcome = "kind"
        family = "categorical"
        fit = { draws = 200, tune = 200, chains = 2 }
        hooks = [{ hook = "derive", expression = "k1 / (k0 + k1)" }]
        [release.indicators."By area"]
        estimator = "fay_herriot"
        formula = "~ people"
        outcome = "income"
        data = "areas.csv"
        direct = true
    """
    spec = SPEC.replace('population = "census.csv"\nfit = { method = "laplace", draws = 200 }', "")
    run(spec.split("[release.indicators.Income]")[0] + more)
    table, weights = table_in(tmp_path), SAMPLE.groupby("kind")["weight"].sum()
    expected = weights["k1"] / (weights["k0"] + weights["k1"])
    assert table.loc[("Rate", "All areas"), "estimate"] == pytest.approx(expected, abs=0.003)
    mean = np.average(SAMPLE["income"], weights=SAMPLE["weight"])
    assert table.loc[("By area", "All areas"), "estimate"] == pytest.approx(mean)


def test_a_hook_takes_direct_estimators_as_its_targets(run, tmp_path):
    run(SPEC.split("[release]")[0] + """
        [estimators]
        Whole = { estimator = "direct", outcome = "income", area = false, compare = false }
        Regions = { estimator = "direct", outcome = "income", area = "region", compare = false }
        [estimators.Model]
        estimator = "nested_error"
        formula = "income ~ x"
        population = "census.csv"
        [[estimators.Model.hooks]]
        hook = "benchmark"
        target = ["Whole", "Regions"]
        by = { path = "areas.csv", column = "region" }
        sizes = { path = "areas.csv", column = "people" }
    """)  # fmt: skip
    moves = sae.load(tmp_path / "out" / "results" / "Model.nc").tables["adjustments"]
    assert list(moves.index.unique("level")) == ["whole", "region", "area"]


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('outcome = "yes"', 'outcome = "yez"', ['[release.indicators."Poor people"]', "yez"]),
        ('outcome = "income"', "", ["[release.indicators.Income]", "lacks outcome"]),
        ("withhold_cv = 0.5", "withold_cv = 0.5", ["[release]", "Did you mean 'withhold_cv'"]),
        ("withhold_cv = 0.5", 'previous = "none.release"', ["[release]", "cannot be opened"]),
        ('{ path = "areas.csv", column = "region" }', '{ 0 = "A" }', ["[release]", "lacks"]),
    ],
)
def test_a_fault_is_found_before_any_fit(run, capsys, old, new, words):
    assert run(SPEC.replace(old, new), code=2) == []
    said = capsys.readouterr().err
    assert all(word in said for word in words), said
