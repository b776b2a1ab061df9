"""A saved result comes back whole, and a file that is not whole says so."""

import datetime as dt
import json
import re
import subprocess
import sys
from dataclasses import dataclass, fields, is_dataclass, replace
from decimal import Decimal
from pathlib import Path

import arviz as az
import h5netcdf
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from result_kinds import AREAS, FOLDER, KINDS, MARGINS, NEW_AREAS, SIZES, TINY, TOTALS, result_of

import saeme_pymc as sae
from saeme_pymc.records import TAGS, record
from saeme_pymc.results.codec import decode, encode
from saeme_pymc.results.context import Context
from saeme_pymc.results.estimand import unstated
from saeme_pymc.results.writer import FORMAT
from saeme_pymc.storage.catalogue import MODULES, classes_by_tag
from saeme_pymc.storage.saved import Saved

KEPT = sorted(FOLDER.glob("*/*.nc"))


def assert_same(left, right):
    """Equal in value and in type, all the way down."""
    assert type(left) is type(right)
    if is_dataclass(left):
        for field in fields(left):
            assert_same(getattr(left, field.name), getattr(right, field.name))
    elif isinstance(left, dict):
        assert_same(list(left.items()), list(right.items()))
    elif isinstance(left, list | tuple):
        for pair in zip(left, right, strict=True):
            assert_same(*pair)
    elif isinstance(left, pd.DataFrame):
        pd.testing.assert_frame_equal(left, right, check_exact=True, check_freq=False)
    elif isinstance(left, pd.Series):
        pd.testing.assert_series_equal(left, right, check_exact=True)
    elif isinstance(left, pd.Index):
        pd.testing.assert_index_equal(left, right, exact=True)
        assert list(map(type, left)) == list(map(type, right))
    elif isinstance(left, xr.DataTree):
        for name in {*left.children, *right.children} - {"log_likelihood"}:
            xr.testing.assert_identical(left[name].to_dataset(), right[name].to_dataset())
    elif isinstance(left, np.ndarray):
        np.testing.assert_array_equal(left, right, strict=True)
    else:
        assert repr(left) == repr(right) or left == right


def through_json(value):
    store = bytearray()
    return decode(
        json.loads(json.dumps(encode(value, store), allow_nan=False)), bytes(store), Saved
    )


@pytest.fixture
def path(tmp_path):
    return tmp_path / "résultat 1.nc"


def reloaded(result, path):
    result.save(path)
    return sae.load(path)


def target_of(kind):
    return 0.5 if kind == "unit_level_misreported" else 11.0


def uses(kind, result):
    """The estimates after all that can be done with a result of this kind."""
    found = {"compared": sae.compare({"a": result}).table}
    if kind in NEW_AREAS:
        found["predicted"] = result.predict(NEW_AREAS[kind]).estimates
    if kind == "derived":
        found["aggregated"] = sae.aggregate(result).estimates
    elif result.estimates.index.nlevels == 1:
        method = "difference" if kind == "change" else "ratio"
        found["benchmarked"] = sae.benchmark(
            result, target_of(kind), sizes=SIZES, method=method
        ).estimates
    if kind in ("direct_by_period", "spatial_rao_yu"):
        found["change"] = sae.change(result, 0, 2).estimates
    if kind == "table":
        found["raked"] = sae.rake(result, [MARGINS, TOTALS]).estimates
        found["rounded"] = sae.whole_numbers(result).estimates
    if kind == "direct":
        found["smoothed"] = sae.smooth_variances(result)
    return found


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_result_comes_back_and_works_as_before(kind, path):
    result = result_of(kind)
    loaded = reloaded(result, path)
    assert_same(loaded, result)
    if result.idata is not None and hasattr(result.idata, "log_likelihood"):  # it may be found late
        for name, values in result.idata.log_likelihood.data_vars.items():
            xr.testing.assert_identical(loaded.idata.log_likelihood[name], values)
    assert_same(uses(kind, loaded), uses(kind, result))
    assert {"versions", "data_hash"} <= set(loaded.provenance)


@pytest.mark.slow
@pytest.mark.parametrize("file", KEPT, ids=lambda file: f"{file.parent.name}/{file.stem}")
def test_files_of_every_format_and_either_pymc_still_work(file):
    kind, result = file.name.split(".")[0], sae.load(file)
    estimate, found = result.estimates["estimate"], uses(kind, result)
    if result.idata is not None:
        np.testing.assert_allclose(result.draws().mean(axis=0), estimate)
        assert len(az.summary(result.idata, var_names=["theta"], kind="stats")) == len(estimate)
    if "predicted" in found:  # the areas are as they were fitted, so only new noise differs
        gap = (found["predicted"]["estimate"] - estimate).dropna()
        allowed = 1e-8 if result.idata is None else 5 * result.estimates["se"][gap.index] / 10**0.5
        assert len(gap) == len(found["predicted"])
        assert (gap.abs() <= allowed).all()
    if "benchmarked" in found:
        assert found["benchmarked"]["estimate"].mean() == pytest.approx(target_of(kind))
    if "raked" in found:
        assert found["raked"]["estimate"].sum() == pytest.approx(240)


def test_the_kept_files_cover_every_kind_and_both_versions_of_pymc():
    names = {file.stem for file in KEPT}
    assert {name.split(".")[0] for name in names} == set(KINDS)
    for kind in ("area_level", "masked_area_level", "unit_level", "table"):
        assert {f"{kind}.pymc5", f"{kind}.pymc6"} <= names


LABELS = {
    "int": np.arange(12) * 7,
    "mixed": [1, "1a", 2.5, "NA", "", "a/b", "中", -3, dt.date(2024, 1, 2), "x\ny", 2**70, "nan"],
    "categorical": pd.Categorical(list("lkjihgfedcba"), list("lkjihgfedcbaz"), ordered=True),
    "interval": pd.interval_range(0, 12),
    "cut": pd.cut(np.arange(12), 12),
    "timestamp": pd.date_range("2024-03-25", periods=12),
    "zoned": pd.date_range("2024-03-25", periods=12, tz="Europe/Paris"),
    "period": pd.period_range("2024Q1", periods=12, freq="Q"),
    "nullable": pd.array(range(12), "Int32"),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", LABELS)
def test_labels_keep_their_types(name, path):
    data = AREAS.assign(area=LABELS[name], urban=AREAS["v"] > 2)
    arguments = {"formula": "y ~ w + C(urban)", "data": data, "area": "area", "sampling_var": 0.5}
    fit = sae.baselines.fay_herriot(**arguments)
    if name in ("mixed", "timestamp"):  # the draws have coordinates too
        fit = sae.area_level(**arguments).fit(**TINY)
    loaded = reloaded(fit, path)
    assert_same(loaded, fit)
    assert_same(loaded.predict(data[:3]).estimates, fit.predict(data[:3]).estimates)


def test_odd_values_survive():
    cells = pd.MultiIndex.from_product([pd.Categorical(["b", "a"]), [True, False]], names=["z", 0])
    values = [
        pd.DataFrame([[1, "a", None, pd.NA]] * 4, cells, ["x", "x", 3, ("a", "b")]),
        pd.DataFrame(index=cells),
        pd.Series([True, None], dtype="boolean", name=("a", 1)),
        pd.Series(["a", None]),
        pd.Index([("a", 1), ("b", 2)], tupleize_cols=False),
        {("a", 1): {"array": [np.nan, -np.inf]}, 1: {2, 3}, None: np.str_("a")},
        (Decimal("0.10"), b"\0", pd.NaT, pd.Timedelta("1h"), np.float32(0.1), np.True_, "\udc80"),
        np.array([[None, "a"]], dtype=object),
    ]
    assert_same(through_json(values), values)


_DTYPES = st.sampled_from(["?", "u1", "i8", "f4", "f8", "U2"])
_LEAVES = st.one_of(
    st.none(),
    st.booleans(),
    st.integers(),
    st.floats(),
    st.text(),
    arrays.arrays(_DTYPES, arrays.array_shapes(min_dims=0, min_side=0)),
)


@pytest.mark.slow
@settings(derandomize=True, deadline=None, max_examples=30)
@given(
    st.recursive(
        _LEAVES,
        lambda c: st.lists(c) | st.tuples(c, c) | st.dictionaries(st.text() | st.integers(), c),
        max_leaves=8,
    )
)
def test_any_nesting_survives(value):
    assert_same(through_json(value), value)


def test_what_could_not_be_loaded_is_not_saved(path):
    @dataclass
    class Unregistered:
        pass

    with pytest.raises(sae.InputError, match=r"Unregistered.*@record"):
        replace(
            result_of("direct"), _context=Context(unstated("y"), predictor=Unregistered())
        ).save(path)
    with pytest.raises(sae.InputError, match="cannot be saved"):
        replace(result_of("direct"), provenance={"a": print}).save(path)
    assert not list(path.parent.iterdir())


@record("a_users_own")
class Own:
    power: float


def test_a_users_own_record_comes_back_if_its_class_is_known(path, monkeypatch):
    result = replace(result_of("direct"), _context=Context(unstated("y"), predictor=Own(0.5)))
    assert_same(reloaded(result, path), result)
    monkeypatch.delitem(TAGS, Own)
    with pytest.raises(sae.InputError, match=r"'a_users_own'.*import its module"):
        sae.load(path)


def test_every_tag_is_unique_and_its_module_is_in_the_catalogue():
    package = Path(sae.__file__).parent
    tags, modules = [], set()
    for file in package.rglob("*.py"):
        if found := re.findall(r'^@record\("(.*)"\)', file.read_text("utf-8"), re.MULTILINE):
            tags += found
            modules.add(".".join(file.relative_to(package).with_suffix("").parts))
    assert modules == set(MODULES)
    assert len(tags) == len(set(tags))
    assert set(tags) <= set(classes_by_tag())
    with pytest.raises(TypeError, match="already"):
        record("context")(type("Impostor", (), {}))


def test_no_name_of_a_class_or_module_is_in_a_file():
    manifest = json.dumps(encode([result_of(kind)._context for kind in KINDS], bytearray()))
    assert "saeme_pymc" not in manifest
    assert [cls for cls in TAGS if f'"{cls.__name__}"' in manifest] == []


@pytest.mark.slow
@pytest.mark.parametrize("file", sorted(FOLDER.glob("[12]/*.pymc6.nc")), ids=lambda f: str(f)[-40:])
def test_an_older_file_gets_the_context_of_a_new_result(file):
    loaded, kind = sae.load(file), file.name.split(".")[0]
    old, new = loaded._context, result_of(kind)._context
    assert_same(old.rows, replace(new.rows, categories=None))  # it does not say
    assert "other" not in [note.code for note in loaded.warnings]
    for field in fields(Context):
        before, now = getattr(old, field.name), getattr(new, field.name)
        if isinstance(now, bool | str) and field.name != "allows_for_errors":  # it does not say
            assert before == now, field.name
    assert old.basis.by_unit == new.basis.by_unit and old.estimand.is_like(new.estimand)
    assert old.estimand.has_sizes == new.estimand.has_sizes
    if kind in ("area_level_from_survey", "true_covariate"):  # the file does not say
        assert old.estimand.pooling in ("unrecorded", None)
    else:
        assert old.estimand.statistic == new.estimand.statistic
        assert old.estimand.pooling == new.estimand.pooling
    if (counts := old.estimand.respondents) is not None:
        assert (counts == new.estimand.respondents.reindex(counts.index)).all()


def test_what_an_older_file_did_not_record_is_said_where_it_matters(path):
    old = sae.load(FOLDER / "2" / "area_level_from_survey.pymc6.nc")
    moved = sae.benchmark(old, 12.0, sizes=pd.Series(1.0, old.estimates.index))
    assert "statistic_not_recorded" in [note.code for note in moved.warnings]
    with pytest.warns(sae.SaemeWarning, match="did not count the respondents"):
        old.save(path, microdata=False)


def test_arviz_opens_the_file_and_a_viewer_shows_its_provenance(path):
    fit = result_of("area_level")
    fit.save(path)
    idata = az.from_netcdf(path)
    np.testing.assert_array_equal(idata.posterior["theta"], fit.idata.posterior["theta"])
    with h5netcdf.File(path) as file:
        shown = dict(file.attrs)
    assert (shown["saeme_format"], shown["seed"]) == (FORMAT, str(fit.provenance["seed"]))
    assert shown["formula"] == fit.provenance["formula"]
    assert json.loads(shown["priors"]).keys() == fit.provenance["priors"].keys()
    # ArviZ still holds the old file open, which must not be mistaken for the new one.
    assert reloaded(result_of("direct"), path).method == result_of("direct").method


def test_attributes_that_netcdf_lacks_do_not_stop_a_save(path):
    fit = result_of("area_level")
    tree = fit._tree.copy()
    tree["posterior"].attrs = {"settings": {"a": None}, "tuned": True}
    np.testing.assert_array_equal(reloaded(replace(fit, _tree=tree), path).draws(), fit.draws())


@pytest.mark.slow
@pytest.mark.parametrize("share", [0, 0.0001, 0.01, 0.5, 0.999])
def test_a_truncated_file(path, share):
    result_of("area_level").save(path)
    whole = path.read_bytes()
    path.write_bytes(whole[: int(share * len(whole))])
    with pytest.raises(sae.InputError, match=r"(cut short|damaged).*Copy it again"):
        sae.load(path)


@pytest.mark.slow
@pytest.mark.parametrize("part", ["draws", "estimates"])
def test_one_flipped_bit_is_noticed(path, part):
    fit = result_of("area_level")
    fit.save(path)
    number = fit.draws()[3, 3] if part == "draws" else fit.estimates["se"].to_numpy()[3]
    content = bytearray(path.read_bytes())
    content[content.index(number.tobytes()) + 6] ^= 1
    path.write_bytes(content)
    with pytest.raises(sae.InputError, match="damaged"):
        sae.load(path)


def test_files_of_other_kinds(path):
    with pytest.raises(sae.InputError, match="Check the path"):
        sae.load(path)
    path.write_text("area,y\n")
    with pytest.raises(sae.InputError, match="read_table"):
        sae.load(path)
    xr.Dataset({"a": 1}).to_netcdf(path, engine="h5netcdf")
    with pytest.raises(sae.InputError, match="attach"):
        sae.load(path)
    result_of("direct").save(path)
    with h5netcdf.File(path, "a") as file:
        file.attrs["saeme_format"] = 99
    with pytest.raises(sae.InputError, match=r"format 99.*Upgrade"):
        sae.load(path)


def test_a_saved_formula_cannot_run_code(path, tmp_path):
    result, marker = result_of("fay_herriot"), tmp_path / "ran"
    fitted = result._context.predictor
    design = replace(fitted.reader.design, text=f"y ~ I(open({marker.as_posix()!r}, 'w'))")
    edited = replace(fitted, reader=replace(fitted.reader, design=design))
    replace(result, _context=Context(unstated("y"), predictor=edited)).save(path)
    with pytest.raises(sae.InputError, match=r"open .* not allowed"):
        sae.load(path)
    assert not marker.exists()


_LOAD_THEN_DIE = """
import os, pathlib, sys, saeme_pymc as sae
results = [sae.load(file) for file in sys.argv[2:]]
print("pymc" in sys.modules, flush=True)

def die_halfway(draft, contents):
    draft.write_text("half")
    os._exit(9)

pathlib.Path.write_bytes = die_halfway
results[0].save(sys.argv[1])
"""


@pytest.mark.slow
def test_a_new_process_loads_without_pymc_and_its_death_spares_the_earlier_file(path):
    result_of("direct").save(path)
    before, files = path.read_bytes(), [file for file in KEPT if "pymc6" in file.name]
    command = [sys.executable, "-c", _LOAD_THEN_DIE, path, *files]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert (done.returncode, done.stdout.strip()) == (9, "False"), done.stderr
    assert path.read_bytes() == before
