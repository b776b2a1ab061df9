"""A design and a population go to every estimator, and mean what their keywords do."""

import inspect

import numpy as np
import pandas as pd
import pytest
from contract import FIT, PEOPLE
from helpers import assert_refused

import saeme_pymc as sae
from saeme_pymc.census import reading
from saeme_pymc.cli import main
from saeme_pymc.factories.unit.predict import closed
from saeme_pymc.files import batches

REGISTER = PEOPLE[:720].assign(area=lambda d: "0" + d.area.str[1], w=2.0 + np.arange(720) % 3)
SAMPLE = REGISTER[REGISTER.sampled]
CELLS = REGISTER.value_counts(["area", "z", "club"]).sort_index().reset_index(name="n")
STAGES = {"weight": "w", "cluster": "home"}
_B, _UNITS = sae.baselines, {"sample": SAMPLE, "area": "area", "formula": "y ~ z"}
_TABLE = {"sample": SAMPLE, "outcome": "job", "by": "z", "area": "area", "count": "n"}
_TABLE["margins"] = CELLS.groupby(["area", "z"], as_index=False).n.sum()
_TABLE["totals"] = REGISTER.value_counts(["z", "job"]).reset_index(name="n")
CALLS = {
    _B.direct: {"outcome": "y", "sample": SAMPLE, "area": "area"},
    _B.greg: _UNITS,
    _B.nested_error: _UNITS,
    _B.empirical_best: _UNITS | {"indicators": "mean", "bootstraps": 2, "seed": 1},
    _B.mc_simex: _UNITS | {
        "formula": "y ~ mc(z)", "transition": {"z": [[0.9, 0.1], [0.1, 0.9]]}, "simulations": 2,
        "seed": 1,
    },
    _B.generalised_raking: _TABLE,
    sae.table: _TABLE,
    sae.unit_level: _UNITS,
}  # fmt: skip


def run(function, **options):
    found = function(**CALLS[function], **options)
    found = found["mean"] if isinstance(found, dict) else found
    return found.fit(**FIT) if isinstance(found, sae.Model) else found


def test_every_estimator_of_microdata_takes_a_design():
    for module in (sae, _B):
        for function in filter(inspect.isfunction, (getattr(module, n) for n in module.__all__)):
            names = inspect.signature(function).parameters
            assert ("design" in names) == bool({"sample", "weight"} & set(names)), function
            if "population" in names:
                assert "Population" in str(names["population"].annotation), function


@pytest.mark.slow
@pytest.mark.parametrize("function", CALLS, ids=lambda function: function.__name__)
def test_they_equal_their_short_forms_and_what_is_passed_over_is_named(function, tmp_path):
    names = inspect.signature(function).parameters
    short = {key: value for key, value in STAGES.items() if key in names}
    whole = {"design": sae.Design(**STAGES)}
    if "population" in names:
        CELLS.to_csv(tmp_path / "cells.csv", index=False)
        labels = "observed" if function is _B.mc_simex else None
        whole["population"] = sae.Population(tmp_path / "cells.csv", count="n", labels=labels)
        short |= {"population": CELLS, "count": "n"} | (
            {"population_labels": labels} if labels else {}
        )
        assert_refused(["Both", "count="], run, function, **whole, count="n")
    found = run(function, **whole)
    pd.testing.assert_frame_equal(found.estimates, run(function, **short).estimates)
    ignored = [note for note in found.warnings if note.code == "design_ignored"]
    assert ["cluster" in note for note in ignored] == ([] if "cluster" in names else [True])
    if "weight" in names:
        assert_refused(["Both", "weight="], run, function, **whole, weight="w")


def test_nearest_neighbours_take_them():
    known = REGISTER.assign(
        y=REGISTER.y.where(REGISTER.big | REGISTER.sampled), w=REGISTER.w.where(REGISTER.sampled)
    )
    options = {"outcome": "y", "features": ["x"], "area": "area", "in_big_data": "big", "k": 3}
    found = _B.calibrated_knn(
        sae.Population(known), design=sae.Design(weight="w"), seed=1, **options
    )
    assert found.estimates.equals(_B.calibrated_knn(known, weight="w", seed=1, **options).estimates)
    assert_refused(["weight="], _B.calibrated_knn, known, **options)


@pytest.fixture(scope="module")
def fit():
    model = sae.unit_level("y ~ z + (1 | club)", SAMPLE, area="area", population=CELLS, count="n")
    return model.fit(**FIT)


def test_hooks_take_a_population(fit):
    cells = CELLS.rename(columns={"n": "m"}).assign(people=1 + CELLS.index % 3)
    homes = sae.Population(cells, count="m", household_size="people")
    expected = sae.indicators(fit, cells, "mean", count="m", size="people")["mean"]
    assert sae.poststratify(fit, homes).estimates.equals(expected.estimates)
    predicted = fit.predict(homes)
    assert predicted.estimates.equals(fit.predict(cells, count="m").estimates)
    assert "of households" in predicted.warnings[-1]


@pytest.mark.parametrize("column", ["club", "z", "area", "sex"])
def test_rows_of_totals_are_never_counted(fit, column, monkeypatch):
    cells = pd.concat([CELLS.assign(sex=sex) for sex in "FM"], ignore_index=True)
    others = [name for name in cells if name not in (column, "n")]
    totals = cells.groupby(others, as_index=False).n.sum().assign(**{column: "Total"})
    office = pd.concat([cells, totals], ignore_index=True)
    for hook in (sae.poststratify, sae.Result.predict):
        found = hook(fit, office)
        assert found.estimates.equals(hook(fit, cells).estimates)
        assert "totals_left_out" in [note.code for note in found.warnings]
    if column != "sex":
        for module in (batches, closed, reading):
            monkeypatch.setattr(module, "BATCH_ROWS", 100)
        assert_refused([column, "'Total'", "twice"], sae.poststratify, fit, office)


def test_a_baseline_keeps_the_warning_of_the_totals_that_it_left_out():
    totals = CELLS.groupby(["area", "club"], as_index=False).n.sum().assign(z="Total")
    given = {"area": "area", "population": pd.concat([CELLS, totals]), "count": "n"}
    errors = {"transition": {"z": [[0.9, 0.1], [0.1, 0.9]]}, "population_labels": "true"}
    for found in (
        _B.nested_error("y ~ z", SAMPLE, **given),
        _B.greg("y ~ z", SAMPLE, **given),
        _B.mc_simex("y ~ mc(z)", SAMPLE, **given, **errors, simulations=2),
        _B.empirical_best("y ~ z", SAMPLE, **given, indicators="mean", bootstraps=0)["mean"],
    ):
        assert [note.code for note in found.warnings].count("totals_left_out") == 1


def test_a_level_that_is_spelt_otherwise_is_named(fit):
    renamed = CELLS.replace({"club": {"c3": "third"}})
    for found in (
        sae.poststratify(fit, renamed),
        sae.indicators(fit, renamed, "median", draws=4)["median"],
        fit.predict(renamed),
    ):
        [note] = [note for note in found.warnings if note.code == "levels_differ"]
        assert "c3 only in the sample, and third only in" in note
    more = pd.concat([CELLS, renamed[renamed.club == "third"]])
    assert "levels_differ" not in [note.code for note in fit.predict(more).warnings]


SPEC = """
[design]
weight = "w"
cluster = "home"

[shared]
sample = "survey.csv"
area = "area"

[estimators.Survey]
estimator = "direct"
outcome = "y"

[estimators.GREG]
estimator = "greg"
formula = "y ~ z"
population = { path = "cells.csv", count = "n" }

[estimators.Plain]
estimator = "direct"
outcome = "y"
design = false
"""


@pytest.mark.slow
def test_a_spec_has_one_design(tmp_path, capsys):
    SAMPLE.to_csv(tmp_path / "survey.csv", index=False)
    CELLS.to_csv(tmp_path / "cells.csv", index=False)
    (tmp_path / "spec.toml").write_text(SPEC)
    command = ["run", str(tmp_path / "spec.toml"), "--out", str(tmp_path / "out"), "--quiet"]
    assert main(command) == 0
    for name, expected in {
        "Survey": run(_B.direct, **STAGES),
        "GREG": run(_B.greg, population=CELLS, count="n", **STAGES),
        "Plain": run(_B.direct),
    }.items():
        found = sae.load(tmp_path / f"out/results/{name}.nc")
        pd.testing.assert_frame_equal(found.estimates, expected.estimates)
    (tmp_path / "spec.toml").write_text(SPEC.replace("cluster =", "clusters ="))
    assert main(command) == 2 and "[design]: There is no key 'clusters'" in capsys.readouterr().err


def test_an_offset_leads_to_exposure():
    assert_refused(["exposure="], sae.unit_level, "y ~ offset(log(w))", SAMPLE, area="area")
