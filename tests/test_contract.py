"""The same checks on every estimator, on every hook, and on hooks of hooks."""

import inspect
import re
from dataclasses import fields, is_dataclass, replace
from unittest import mock
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from contract import CANARY, ESTIMATORS, FIT, HOOKS, PEOPLE, SECRETS, descendants, estimated
from helpers import assert_refused
from matplotlib.figure import Figure

import saeme_pymc as sae
from saeme_pymc.results import public
from saeme_pymc.specs.outputs import OUTPUTS, write_outputs

pytestmark = pytest.mark.slow
each_estimator = pytest.mark.parametrize("name", ESTIMATORS)


def test_every_estimator_and_hook_is_in_the_contract():
    estimators, hooks = set(), {"predict"}
    for module in (sae, sae.baselines):
        for name in module.__all__:
            if inspect.isfunction(function := getattr(module, name)) and name != "load":
                signature = inspect.signature(function)
                first = next(iter(signature.parameters.values()))
                if re.search(r"\b(Result|Model)\b", str(signature.return_annotation)):
                    is_hook = first.annotation is sae.Result or first.name == "results"
                    (hooks if is_hook else estimators).add(name)
    assert estimators == {name.split(",")[0] for name in ESTIMATORS}
    assert hooks == {name.split(",")[0] for name in HOOKS}
    reached = {key.split(" → ")[-1] for name in ESTIMATORS for key in descendants(name)}
    assert set(HOOKS) <= reached


def numbers_in(value):
    """Every number that a value holds, however deep."""
    if isinstance(value, xr.DataTree):
        value = [array.to_numpy() for node in value.subtree for array in node.variables.values()]
    elif isinstance(value, pd.DataFrame):
        value = [column.to_numpy() for _, column in value.items()]
    elif isinstance(value, pd.Series):
        value = value.to_numpy()
    elif is_dataclass(value):
        value = [getattr(value, field.name) for field in fields(value)]
    elif isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list | tuple):
        return np.concatenate([np.zeros(0), *map(numbers_in, value)])
    is_number = isinstance(value, float | np.ndarray) and np.asarray(value).dtype.kind == "f"
    return np.ravel(value) if is_number else np.zeros(0)


def assert_no_secret(contents, numbers, figures=()):
    """``figures`` are those that a reader would add and subtract."""
    for coding in ("utf-8", "utf-32-le"):
        assert CANARY.encode(coding) not in contents
    figures = np.sort(np.abs(figures)[np.isfinite(figures)])
    for secret in SECRETS:
        for written in (f"{secret:,.0f}", f"{secret:.2f}", f"{secret:.0f} ", f"{secret:.1f}"):
            assert not re.search(rf"(?<![\d.]){re.escape(written)}".encode(), contents), written
        for multiple in (1, 3):  # a total has the weight in it
            assert not np.isclose(np.abs(numbers), multiple * secret, 1e-11, 0).any()
            for wanted in (multiple * secret - figures, multiple * secret + figures):
                near = figures[np.searchsorted(figures, wanted - 1e-7).clip(max=len(figures) - 1)]
                assert not (np.abs(near - wanted) < 1e-7).any()


def assert_public_files_are_safe(results, path):
    """The figures of all the files are put together, as those of one run would be."""
    figures = []
    for key, result in results.items():
        result.save(path, microdata=False)
        loaded = sae.load(path)
        figures.append(numbers_in([loaded.estimates, loaded.parameters, loaded.tables]))
        try:
            assert_no_secret(path.read_bytes(), numbers_in(loaded), np.concatenate(figures))
        except AssertionError as error:
            raise AssertionError(key) from error
        assert loaded.estimates["estimate"].notna().any() or len(loaded.estimates) == 1, key
        assert public.withholding_notes(result) == [], key


@each_estimator
def test_no_public_file_holds_a_lone_respondent(name, tmp_path):
    assert_public_files_are_safe(descendants(name), tmp_path / "public.nc")


@pytest.mark.parametrize(
    ("name", "guard", "broken"),
    [
        ("fay_herriot", "_estimates", lambda result, _: result.estimates),
        ("unit_level, clusters", "_VARIABLES", (*public._VARIABLES, "cluster_effect")),
        ("direct, two outcomes by year", "_without_rows", lambda table, *_: table),
    ],
)
def test_the_canary_is_found_when_a_guard_is_broken(name, guard, broken, tmp_path):
    with mock.patch.object(public, guard, broken), pytest.raises(AssertionError, match=name):
        assert_public_files_are_safe({name: estimated(name)}, tmp_path / "public.nc")


def test_what_is_added_to_a_result_stays_out_of_a_public_file(tmp_path):
    result = estimated("fay_herriot")
    added = replace(
        result,
        estimates=result.estimates.assign(mine=SECRETS[0]),
        tables=result.tables | {"theirs": PEOPLE},
        provenance=result.provenance | {"who": CANARY},
        warnings=[f"{CANARY} is odd."],
    )
    with pytest.warns(sae.SaemeWarning, match="mine, theirs is not known to be safe"):
        added.save(tmp_path / "r.nc", microdata=False)
    assert_no_secret((tmp_path / "r.nc").read_bytes(), numbers_in(sae.load(tmp_path / "r.nc")))


@each_estimator
def test_a_suppressed_report_and_its_tables_hold_no_lone_respondent(name, tmp_path):
    plotted, save = [], Figure.savefig

    def recording(figure, *arguments, **options):
        for axes in figure.axes:
            plotted.extend(line.get_xydata() for line in axes.lines)
            plotted.extend(np.asarray(marks.get_offsets(), float) for marks in axes.collections)
            plotted.extend(p.vertices for marks in axes.collections for p in marks.get_paths())
        return save(figure, *arguments, **options)

    comparison = sae.compare({"One": estimated(name)}, suppress=True)
    paths = {tmp_path / file: tmp_path / file for file in OUTPUTS}
    with mock.patch.object(Figure, "savefig", recording):
        write_outputs(comparison, tmp_path, {"progress": False}, paths)
    sheets = pd.read_excel(tmp_path / "estimates.xlsx", sheet_name=None)
    text = [(tmp_path / file).read_text("utf-8") for file in ("estimates.csv", "report.html")]
    text = unquote("".join([*text, *(sheet.to_csv() for sheet in sheets.values())]))
    assert_no_secret(text.encode(), numbers_in([plotted, sheets]), numbers_in(sheets))


@each_estimator
def test_each_result_is_saved_whole_and_can_be_compared(name, tmp_path):
    for key, result in descendants(name).items():
        assert "other" not in [note.code for note in result.warnings], key
        hidden = {"coefficients": ()} if "average" in key else {}  # it has none
        assert vars(result._context.basis) == vars(estimated(name)._context.basis) | hidden, key
        for suppress in (False, True)[: len(result.estimates)]:  # its only row may be withheld
            assert sae.compare({"A": result, "B": result}, suppress=suppress)._lineup.are_alike, key
        if key.count("→") < 2:
            result.save(tmp_path / "whole.nc")
            loaded = sae.load(tmp_path / "whole.nc")
            np.testing.assert_array_equal(*(numbers_in(one._context) for one in (loaded, result)))
            assert loaded.estimates.equals(result.estimates) and loaded.warnings == result.warnings


@each_estimator
def test_the_order_of_rows_and_the_spelling_of_labels_do_not_matter(name):
    spelling = {area: f"Ω {99 - i}" for i, area in enumerate(sorted(PEOPLE.area.unique()))}
    people = PEOPLE.sample(frac=1, random_state=1).replace({"area": spelling})
    first, second = estimated(name), ESTIMATORS[name](people.reset_index(drop=True))
    back, table = {new: old for old, new in spelling.items()}, first.estimates
    again = second.estimates.rename(back, level=0 if table.index.nlevels > 1 else None)
    is_random = "seed" in first.provenance
    gap = (again["estimate"].reindex(table.index) - table["estimate"]).abs()
    allowed = 1e-6 * table["estimate"].abs() + (2.5 * table["se"].fillna(0) if is_random else 0)
    assert len(again) == len(table) and (gap <= allowed + 1e-9).all()
    assert vars(first._context.basis) == vars(second._context.basis)


def test_a_statistic_that_does_not_pool_is_refused_through_any_model_and_hook():
    waves = PEOPLE[PEOPLE.area.str.startswith("a")]
    gini = sae.baselines.direct("y", waves, area="area", time="year", statistic="gini")
    grid = gini.estimates.index.to_frame(index=False)
    fit = sae.baselines.fay_herriot("y ~ 1", grid, area="area", time="year", direct=gini)
    by_year = pd.Series(0.1, pd.Index([1, 2, 3], name="year"))
    for result, target in ((gini, by_year), (fit, by_year), (sae.change(fit, 1, 3), 0.0)):
        assert_refused(["does not follow from"], sae.benchmark, result, target, sizes=None)
    mean = sae.baselines.direct("y", waves, area="area", time="year")
    assert sae.compare([gini, fit]).warnings == []
    assert not sae.compare({"Mean": mean, "Gini": fit})._lineup.have_one_estimand


def test_a_regions_relative_change_is_that_of_its_mean():
    found = descendants("area_level, by year")
    one, other = (
        found[f"area_level, by year → {first} → {second}"]
        for first, second in [("aggregate", "change, relative"), ("change, relative", "aggregate")]
    )
    np.testing.assert_allclose(one.draws(), other.draws(), atol=1e-12)
    assert "area_level, by year → change, relative → benchmark" not in found


def test_the_trials_of_a_row_are_its_respondents_and_their_proportion_is_a_mean():
    people = PEOPLE[:720].assign(y=(PEOPLE.y > 34000) * 1, half=np.arange(720) // 360)
    rows = people.groupby(["area", "half"], as_index=False).agg(y=("y", "sum"), n=("y", "size"))
    model = sae.unit_level("y ~ 1", rows, area="area", family="binomial", trials="n")
    fit = model.fit(seed=1, draws=20, tune=50, chains=1, progress=False)
    direct = sae.baselines.direct("y", people, area="area")
    comparison = sae.compare([direct, fit], suppress=True)
    assert comparison.warnings == [] and comparison._lineup.are_alike
    assert (fit._context.estimand.respondents == 72).all()


def test_a_median_that_can_be_a_lone_respondents_value_is_withheld(tmp_path):
    """With 3 units, the observed one is often the middle one."""
    thin = PEOPLE.area == "thin"
    people = PEOPLE[~thin | (thin.cumsum() <= 3)].assign(y=lambda p: p.y.mask(thin, 35000.25))
    listed = people.assign(seen=people.y.where(people.sampled))
    fit = sae.unit_level("y ~ x", people[people.sampled], area="area").fit(**FIT)
    median = sae.indicators(fit, listed, "median", observed="seen", progress=False)["median"]
    assert np.isclose(median.draws(), 35000.25, 1e-7, 0).any()
    median.save(tmp_path / "m.nc", microdata=False)
    loaded = sae.load(tmp_path / "m.nc")
    assert not np.isclose(numbers_in(loaded), 35000.25, 1e-10, 0).any()
    assert list(loaded.estimates.index[loaded.estimates.estimate.isna()]) == ["thin", "whole"]
