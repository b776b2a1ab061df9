"""What leaves the office: suppression, results without microdata, and a run's folder."""

import json
from dataclasses import fields, is_dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from result_kinds import POPULATION, SAMPLE, TINY, result_of

import saeme_pymc as sae
from saeme_pymc.cli import main

SECRET = 161.2345
ROWS = [
    (area, 100 + 9 * i + 7 * (j * j % 5) + 3 * j, j)
    for i, area in enumerate("ABCDE")
    for j in range(6)
]
UNITS = pd.DataFrame([*ROWS, ("F", SECRET, 2)], columns=["area", "y", "x"])
SPEC = """
[estimators.Survey]
estimator = "direct"
outcome = "y"
sample = "u.csv"
area = "area"
[estimators.{name}]
estimator = "nested_error"
formula = "y ~ x"
sample = "u.csv"
area = "area"
population = "p.csv"
count = "N"
[estimators.Areas]
estimator = "fay_herriot"
formula = "y ~ 1"
data = {{ from = "Survey", smooth = true }}
area = "area"
sampling_var = "y_var"
[report]
{report}
"""


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    UNITS.to_csv("u.csv", index=False)
    pd.DataFrame({"area": list("ABCDEF"), "x": 2.5, "N": 100}).to_csv("p.csv", index=False)

    def runner(report="", name="Model"):
        Path("s.toml").write_text(SPEC.format(name=name, report=report))
        return main(["run", "s.toml", "--out", "out"])

    return runner


@pytest.fixture
def no_pictures(monkeypatch):
    monkeypatch.setattr(
        "saeme_pymc.reports.page.render", lambda subject, *_: str(list(subject.results))
    )


def manifest():
    return json.loads(Path("out/manifest.json").read_text())


def arrays_in(value):
    if isinstance(value, pd.DataFrame):
        value = dict(value.items())
    if is_dataclass(value):
        value = [getattr(value, field.name) for field in fields(value)]
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list | tuple):
        return [array for item in value for array in arrays_in(item)]
    return [np.asarray(value)] if isinstance(value, np.ndarray | pd.Series | pd.Index) else []


def all_arrays(result):
    groups = [] if result._tree is None else result._tree.children.values()
    return arrays_in(result) + [
        each.to_numpy() for group in groups for each in group.data_vars.values()
    ]


def has(result, values):
    return any(
        np.isin(array, values).any() for array in all_arrays(result) if array.dtype.kind == "f"
    )


def test_a_run_says_which_files_hold_what(run, capsys, no_pictures):
    assert run() == 0
    said = capsys.readouterr().err
    assert "microdata" in said and "results/Model.nc" in said and "1 area: F" in said
    assert not any(entry["publishable"] for entry in manifest()["files"].values())
    table = pd.read_csv("out/estimates.csv")
    assert table["few_respondents"].equals(table["area"] == "F")


@pytest.mark.slow
def test_a_run_can_leave_nothing_of_a_respondent(run, capsys):
    assert run("suppress = true\nmicrodata = false") == 0
    assert "may be published" in capsys.readouterr().out
    assert all(entry["publishable"] for entry in manifest()["files"].values())
    assert not any(has(sae.load(path), [SECRET]) for path in Path("out/results").iterdir())
    sheets = pd.read_excel("out/estimates.xlsx", None).values()
    texts = [Path("out", name).read_text("utf-8") for name in ("estimates.csv", "report.html")]
    assert not any("161.2" in text for text in [*texts, *(sheet.to_csv() for sheet in sheets)])
    table = pd.read_csv("out/estimates.csv").set_index(["method", "area"])["estimate"]
    assert table.index[table.isna()].tolist() == [("Survey", "F")]


@pytest.mark.slow
@pytest.mark.parametrize("moment", ["report", 0, 2, 4, 7])
def test_an_interruption_leaves_the_earlier_outputs_together(run, monkeypatch, no_pictures, moment):
    run(name="Earlier")
    before = {path: path.read_bytes() for path in Path("out").glob("[er]*.*")}
    to_html, move, moves = sae.Comparison.to_html, Path.replace, []

    def stop_moving(source, place):
        moves.append(move(source, place))
        if len(moves) == moment + 1:
            raise KeyboardInterrupt

    def write(*arguments, **options):
        if moment == "report":
            raise KeyboardInterrupt
        to_html(*arguments, **options)
        monkeypatch.setattr(Path, "replace", stop_moving)

    monkeypatch.setattr(sae.Comparison, "to_html", write)
    assert run(name="Later") == 130
    assert len(before) == 3 and all(path.read_bytes() == held for path, held in before.items())
    assert not list(Path("out").rglob(".*"))
    runs = {name: entry["run"] for name, entry in manifest()["files"].items()}
    assert runs["results/Later.nc"] == manifest()["last_run"] != runs["results/Earlier.nc"]
    assert runs["report.html"] == runs["results/Earlier.nc"] and not manifest()["finished"]
    assert len(sae.load("out/results/Later.nc").estimates) == 6


@pytest.mark.parametrize(
    ("where", "code"), [("files.read_delimited", 2), ("specs.run.write_outputs", 1)]
)
def test_running_out_of_memory_is_one_line(run, monkeypatch, capsys, where, code):
    def full(*_):
        raise MemoryError

    monkeypatch.setattr(f"saeme_pymc.{where}", full)
    assert run() == code
    assert "memory ran out" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind",
    [
        "nested_error",
        "pseudo_eblup",
        "mc_simex",
        "unit_level",
        "unit_level_transformed",
        "indicator",
        "empirical_best",
        "table",
        "calibrated_knn",
        "area_level",
    ],
)
def test_nothing_by_unit_is_saved_without_microdata(tmp_path, kind):
    result = result_of(kind)
    result.save(tmp_path / "a.nc", microdata=False)
    found = sae.load(tmp_path / "a.nc")
    assert not any(len(SAMPLE) in array.shape for array in all_arrays(found))
    assert not has(found, SAMPLE["y"][1:])  # the first is a whole number
    pd.testing.assert_series_equal(found.estimates["estimate"], result.estimates["estimate"])
    if kind.startswith("unit_level"):
        assert has(result, SAMPLE["y"])
        with pytest.raises(sae.InputError, match="without its microdata"):
            sae.poststratify(found, POPULATION)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "family"), [("y ~ x + (1 | z)", "gaussian"), ("high ~ x", "bernoulli")]
)
def test_a_plain_model_poststratifies_without_its_microdata(tmp_path, formula, family):
    sample = SAMPLE.assign(high=SAMPLE["y"] > 12)
    fit = sae.unit_level(formula, sample, area="area", family=family).fit(**TINY)
    fit.save(tmp_path / "a.nc", microdata=False)
    found = sae.load(tmp_path / "a.nc")
    assert not any(len(SAMPLE) in array.shape for array in all_arrays(found))
    ours, whole = (sae.poststratify(each, POPULATION, by="z") for each in (found, fit))
    np.testing.assert_allclose(ours.draws(), whole.draws())
    assert "every unit was predicted" in ours.warnings[-1]
    assert found.predict(POPULATION).estimates["estimate"].notna().all()
    sae.checks.run_all(found)
    for needs_sample in (
        found.posterior_predictive,
        lambda: sae.indicators(found, POPULATION, "gini"),
    ):
        with pytest.raises(sae.InputError, match="without its microdata"):
            needs_sample()


def test_a_model_of_a_survey_knows_its_thin_estimates(tmp_path):
    survey, areas = sae.baselines.direct("y", UNITS, area="area"), UNITS[["area"]].drop_duplicates()
    fit = sae.baselines.fay_herriot("y ~ 1", areas, area="area", direct=survey)
    assert "1 area: F" in sae.compare([fit]).warnings[0]
    fit.save(tmp_path / "a.nc", microdata=False)
    assert has(fit, [SECRET]) and not has(sae.load(tmp_path / "a.nc"), [SECRET])


def test_an_area_whose_every_unit_responded_is_suppressed_too(tmp_path):
    population = pd.concat([UNITS, UNITS[:-1]])
    fit = sae.unit_level("y ~ x", UNITS, area="area", population=population).fit(
        **TINY | {"draws": 50}
    )
    shown = sae.compare([fit], suppress=True)
    assert shown.estimates["estimate"].isna().tolist() == [False] * 5 + [True]
    assert fit.estimates["estimate"]["F"] == pytest.approx(SECRET) == fit.draws()[0, -1]
    shown.to_html(tmp_path / "a.html", progress=False)
    assert "161.2" not in (tmp_path / "a.html").read_text("utf-8")
    fit.save(tmp_path / "a.nc", microdata=False)
    assert not has(sae.load(tmp_path / "a.nc"), [SECRET, fit.draws()[0, -1]])
