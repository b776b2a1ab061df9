"""Missing values in a masked column: the masking, the risks and the model."""

import itertools

import numpy as np
import pandas as pd
import pytest
from helpers import QUICK
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from test_masked_area_level import ABC, PAIR, SKEWED, areas_of, build, population

import saeme_pymc as sae
from saeme_pymc import InputError, masking

JOINT = {("z", "w"): masking.kronecker_matrix({"z": SKEWED, "w": PAIR})}


def with_gaps(records, seed=0, **rates):
    """The columns go missing together, though not always."""
    rng = np.random.default_rng(seed)
    shared = rng.random(len(records))
    for column, rate in rates.items():
        own = np.where(rng.random(len(records)) < 0.7, shared, rng.random(len(records)))
        records = records.assign(**{column: records[column].mask(own < rate)})
    return records


@pytest.mark.parametrize(
    ("labels", "dtype"),
    [("ab", "str"), ("ab", "category"), ([1, 2], float), ([1, 2], "Int64"),
     ([False, True], object), ([False, True], "boolean")],
)  # fmt: skip
def test_pram_leaves_missing_values_and_types_as_they_are(labels, dtype):
    one, other = labels
    values = pd.Series([one, None, other, one], [7, 7, 3, 5]).astype(dtype)
    values = values.where([True, False, True, True])
    swap = masking.diagonal_matrix([one, other], 0.0)
    found = masking.pram(values.to_frame("z"), {"z": swap})["z"]
    assert found.dtype == values.dtype and found.isna().tolist() == [False, True, False, False]
    assert found.dropna().tolist() == [other, one, other]


def test_the_rest_of_a_compound_is_still_masked_and_as_risky():
    records = with_gaps(population([300] * 40)[1], z=0.4, w=0.4)
    masked = masking.pram(records, JOINT, seed=1)
    pd.testing.assert_frame_equal(masked.isna(), records.isna())
    for column, other, matrix in (("z", "w", SKEWED), ("w", "z", PAIR)):
        alone = records[other].isna()
        moves = pd.crosstab(records[column][alone], masked[column][alone], normalize="index")
        np.testing.assert_allclose(moves, matrix, atol=0.08)
    few = records[:60]
    np.testing.assert_allclose(
        masking.match_risk(few, JOINT), masking.match_risk(few, {"z": SKEWED, "w": PAIR})
    )
    with pytest.raises(InputError, match=r"lacks.*q"):
        masking.pram(few.assign(z=few["z"].mask(few["w"].isna(), "q")), JOINT)


def test_a_missing_value_is_a_category_that_never_moves():
    records = with_gaps(population([30] * 5)[1], z=0.3)
    filled = records.fillna({"z": "none"})
    wider = {"z": masking.block_diagonal_matrix([SKEWED, masking.diagonal_matrix(["none"], 1)])}
    np.testing.assert_allclose(
        masking.match_risk(records, {"z": SKEWED}, by="area"),
        masking.match_risk(filled, wider, by="area"),
    )
    ours = masking.estimate_frequencies(records, {"z": SKEWED})
    theirs = masking.estimate_frequencies(filled, wider)
    np.testing.assert_allclose(ours.estimate, theirs.estimate)
    np.testing.assert_allclose(ours.covariance.iloc[:3, :3], theirs.covariance.iloc[:3, :3], 0.1)
    assert pd.isna(ours.estimate.index[-1]) and ours.se.iloc[-1] == 0
    joint = masking.estimate_frequencies(with_gaps(records, 1, w=0.2), JOINT).estimate
    assert joint.sum() == pytest.approx(150) and joint.index.names == ["z", "w"]


def test_noise_and_linkage_with_missing_values():
    records = population([400] * 10)[1].assign(s=lambda r: 3 * r["x"] ** 2)
    records = with_gaps(records, x=0.3, s=0.3)
    masked = masking.add_noise(records, ["x", "s"], alpha=0.5, seed=1)
    pd.testing.assert_frame_equal(masked.isna(), records.isna())
    both = ["x", "s"]
    np.testing.assert_allclose((masked[both] - records[both]).var(), records[both].var() / 2, 0.15)
    risk = masking.linkage_risk(records, masked, both, by="area")
    blank = records[both].isna().all(axis=1)
    np.testing.assert_allclose(
        risk[blank], 1 / blank.groupby(records["area"]).transform("sum")[blank]
    )
    alone = records["s"].isna() & ~blank
    np.testing.assert_allclose(
        risk[alone], masking.linkage_risk(records[alone], masked[alone], "x", by="area")
    )


@pytest.mark.slow
@pytest.mark.parametrize("case", ["whole", "sample", "counts", "unmasked"])
def test_stated_error_covariance_is_the_real_one(case):
    size = np.array([12, 30] * 1500)
    data, records = population(size, seed=4)
    truth, options = data[["b", "c", "v", "x"]].to_numpy(copy=True), {}
    transition, alpha = {"z": SKEWED, "w": PAIR}, 0.4
    if case == "sample":
        records = records.groupby("area").sample(10, random_state=1)
        options = {"population_size": "N"}
    elif case == "counts":
        truth[:, :3] *= size[:, None]
        options = {"covariate": "counts"}
    elif case == "unmasked":
        transition, alpha = {"z": np.eye(3), "w": np.eye(2)}, 0
    masked = masking.pram(with_gaps(records, 9, z=0.5, w=0.2, x=0.4), transition, seed=4)
    masked = masking.add_noise(masked, "x", alpha=alpha, seed=4)
    formula = f"y ~ mc(z) + mc(w) + me(x, alpha={alpha})"
    areas = areas_of(build(formula, data.assign(N=size), masked, transition, **options))
    errors = (areas.matrix[:, 1:] - truth) * (1 if areas.gaps is None else ~areas.gaps)
    assert (abs(errors.mean(axis=0)) < 4 * stats.sem(errors)).all()
    gaps = errors[:, :, None] * errors[:, None] - areas.error_cov
    assert (abs(gaps.mean(axis=0)) < 4 * stats.sem(gaps)).all()
    assert (np.linalg.eigvalsh(areas.error_cov) > -1e-12).all()


@pytest.mark.parametrize("most", [100, 0])
def test_under_common_shares_a_missing_record_is_a_draw_from_them(most):
    data, records = population([3] * 12)
    records["z"] = ["a", None, "c", None, None, None, *records["z"][6:]]
    shares = np.array([0.5, 0.3, 0.2])
    given = {"z": dict(zip(ABC, shares, strict=True))}
    areas = areas_of(build("y ~ mc(z)", data, records, shares=given, max_makeups=most))
    paths = np.array(list(itertools.product(range(3), repeat=3)))
    true = np.eye(3)[paths].mean(axis=1)[:, 1:]
    evidence = SKEWED["a"].to_numpy()[paths[:, 0]] * SKEWED["c"].to_numpy()[paths[:, 2]]
    for area, weights in enumerate(shares[paths].prod(axis=1) * [evidence, np.ones(27)]):
        np.testing.assert_allclose(areas.matrix[area, 1:], np.average(true, 0, weights))
        cov = areas.makeup_cov[area]
        if most:
            offsets, chances = areas.makeup_offsets[area], np.exp(areas.makeup_log_weights[area])
            cov = offsets.T * chances @ offsets
        np.testing.assert_allclose(cov, np.cov(true.T, aweights=weights, ddof=0), atol=1e-12)


@pytest.mark.slow
def test_a_fit_warns_predicts_and_is_saved(tmp_path):
    data, records = population([15, 25] * 20)
    records = with_gaps(records, z=0.3, x=0.3)
    records.loc[records["area"] == 39, "z"], records.loc[records["area"] == 3, "x"] = None, np.nan
    masked = masking.pram(records, {"z": SKEWED}, seed=1)
    model = build("y ~ mc(z) + me(x, alpha=0) + e", data, masked)
    assert np.isfinite(model.prior_predictive(draws=5, seed=1).prior_predictive["y"]).all()
    model.fit(**QUICK | {"chains": 1}).save(tmp_path / "fit.nc")
    fit = sae.load(tmp_path / "fit.nc")
    note = next(note for note in fit.warnings if note.startswith("z is missing"))
    assert f"{records['z'].isna().sum()} of 800" in note and "1 area: 39" in note
    slopes = fit.parameters.loc[["z[b]", "z[c]", "x"]]
    assert (abs(slopes["estimate"] - [6, -6, 2]) < 3 * slopes["se"]).all()
    new = data.drop(columns="y")
    errors = fit.predict(new, seed=1).estimates["se"]
    assert errors.idxmax() == 39
    again = fit.predict(new[39:], records=masked, seed=1).estimates["se"]
    assert again[39] == pytest.approx(errors[39], rel=0.2)


def test_what_cannot_be_estimated_is_refused():
    data, records = population([6] * 20)
    lonely = records.assign(z=records["z"].where(records.index % 6 == 0))
    with pytest.raises(InputError, match="No area has two records with z"):
        build("y ~ mc(z)", data, lonely)
    apart = lonely.assign(w=records["w"].where(lonely["z"].isna()))
    with pytest.raises(InputError, match="No record has all of z, w"):
        build("y ~ mc(z)", data, apart, JOINT)
    reader = build("y ~ me(x, alpha=0)", data, records)._blueprint.hook.reader
    with pytest.raises(InputError, match="missing values of x, and the fit"):
        reader.read(data, records=with_gaps(records, x=0.2))


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.integers(0, 10**6), st.integers(2, 4))
def test_every_column_gets_its_own_noise_whatever_the_gaps(seed, columns):
    rng, rows = np.random.default_rng(seed), 3000
    route = rng.integers(3, size=rows)  # through a questionnaire, which skips or fixes a column
    values = rng.normal(size=(rows, columns)) @ rng.normal(size=(columns, columns))
    for column in values.T:
        skipped, fixed, _ = rng.permutation(3)
        column[route == skipped], column[route == fixed] = np.nan, 0.0
    records = pd.DataFrame(values).add_prefix("x")
    noise = sae.masking.add_noise(records, list(records), alpha=0.5, seed=seed) - records
    np.testing.assert_allclose(noise.var() / records.var(), 0.5, rtol=5 * np.sqrt(2 / 1900))


def test_the_risk_counts_a_column_that_does_not_vary_in_the_complete_records():
    rng, has_job = np.random.default_rng(0), np.arange(600) % 3 > 0
    wage, benefit = rng.lognormal(size=(2, 600))
    people = pd.DataFrame({"wage": wage, "benefit": benefit * ~has_job})
    people["wage"] = people["wage"].where(has_job)
    masked = sae.masking.add_noise(people, "wage", alpha=0.5, seed=1)
    risk = sae.masking.linkage_risk(people, masked, ["wage", "benefit"])
    assert (risk[~has_job] == 1).all() and risk[has_job].mean() < 0.1


def test_a_total_still_holds_in_masked_records_with_gaps():
    rng = np.random.default_rng(0)
    parts = pd.DataFrame(rng.lognormal(size=(400, 3)), columns=["a", "b", "other"])
    records = parts.assign(total=parts.a + parts.b).mask(rng.random((400, 4)) < 0.15)
    masked = sae.masking.add_noise(records, list(records), alpha=0.5, seed=1)
    assert (masked.total - masked.a - masked.b).abs().max() < 1e-9
    np.testing.assert_allclose((masked - records).var() / records.var(), 0.5, rtol=0.4)
