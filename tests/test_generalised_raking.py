from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from tables import assert_meets, sums, survey, warned

import saeme_pymc as sae
from saeme_pymc.baselines import generalised_raking

REFERENCE = pd.read_csv(Path(__file__).parent / "reference" / "generalised_raking.csv")


@pytest.mark.parametrize(
    ("case", "names"), [("full", ["level", "band"]), ("partial", ["band"]), ("none", None)]
)
def test_matches_the_survey_package(case, names):
    expected = REFERENCE[REFERENCE["totals"] == case].set_index(["county", "level", "band"])
    schools = sae.datasets.load("schools")
    schools = schools[schools["county"].isin(REFERENCE["county"])].assign(
        band=lambda s: pd.cut(s["score"], [0, 600, 750, 1000], labels=list("abc")).astype(str),
        weight=lambda s: 2 + s["school"] % 5 / 2,
    )
    truth = schools.groupby(["county", "level", "band"]).size()
    result = generalised_raking(
        schools[schools["school"] % 3 == 0],
        outcome="band",
        by="level",
        area="county",
        margins=sums(truth, "county", "level"),
        totals=names and sums(truth, *names),
        weight="weight",
    )
    found = result.estimates.loc[expected.index]
    np.testing.assert_allclose(found["estimate"], expected["estimate"], 1e-7)
    np.testing.assert_allclose(found["se"], expected["se"], 1e-6)


@pytest.mark.slow
def test_standard_errors_match_repeated_sampling():
    truth, data = survey(mean=200, area=3, sex=2, job=2)
    rng, estimates, variances = np.random.default_rng(1), [], []
    for _ in range(150):
        seen = [rng.multivariate_hypergeometric(row, 250) for row in truth.to_numpy().reshape(3, 4)]
        sample = pd.Series(np.ravel(seen), truth.index).reset_index(name="k")
        table = generalised_raking(**data | {"sample": sample}, sample_count="k").estimates
        estimates.append(table["estimate"])
        variances.append(table["se"] ** 2)
    ratio = np.mean(np.var(estimates, axis=0, ddof=1) / np.mean(variances, axis=0))
    assert ratio == pytest.approx(1, abs=3 * np.sqrt(2 / 150 / 4))  # 4 cells are free


def test_records_counts_and_estimates_give_the_same_table():
    truth, data = survey()
    counts = data["sample"].value_counts().reset_index(name="k")
    counts["size"] = counts.groupby("area")["k"].transform("sum")
    counts["total"] = counts["k"] / counts["size"] * counts["area"].map(truth.groupby("area").sum())
    expected = generalised_raking(**data).estimates
    for form in ({"sample_count": "k"}, {"estimate": "total", "sample_size": "size"}):
        found = generalised_raking(**data | {"sample": counts}, **form).estimates
        pd.testing.assert_frame_equal(found, expected, rtol=1e-7)


def test_an_empty_cell_has_no_standard_error_but_a_structural_zero_is_exact():
    _, data = survey()
    data["sample"] = data["sample"].query("not (area in ['area0', 'area1'] and job == 'job0')")
    zeros = pd.DataFrame({"area": ["area1"], "job": ["job0"]})
    result = generalised_raking(**data, structural_zeros=zeros)
    assert np.isnan(result.estimates.loc[("area0", "sex0", "job0"), "se"])
    assert result.estimates.loc[("area1", "sex0", "job0"), "se"] == 0
    assert warned(result, "missing for 2 cells: area0 / sex0 / job0, area0 / sex1 / job0")


@pytest.mark.parametrize(
    ("kept", "filled"),
    [
        ("not (sex == 'sex0' and job == 'job2')", "/ sex0 / job2"),
        ("not (sex == 'sex0' and area == 'area3')", "area3 / sex0 / job0"),
        ("not (sex == 'sex0' and job != 'job0' and area != 'area0')", "area4 / sex0 / job1"),
    ],
)
def test_the_fallback_for_zeros_names_its_cells_and_spares_the_other_group(kept, filled):
    truth, data = survey()
    result = generalised_raking(**data | {"sample": data["sample"].query(kept)})
    assert_meets(result.estimates["estimate"], truth.index, data["margins"], data["totals"])
    assert filled in next(note for note in result.warnings if "fallback" in note)
    before = generalised_raking(**data).estimates["estimate"].xs("sex1", level="sex")
    np.testing.assert_allclose(result.estimates["estimate"].xs("sex1", level="sex"), before, 1e-7)


def test_an_area_counted_in_full_is_left_alone():
    truth, data = survey()
    everyone = truth.index.repeat(truth).to_frame(index=False).query("area == 'area0'")
    data["sample"] = pd.concat([everyone, data["sample"].query("area != 'area0'")])
    table = generalised_raking(**data).estimates.loc["area0"]
    np.testing.assert_array_equal(table["estimate"], truth["area0"])
    assert (table["se"] == 0).all()
