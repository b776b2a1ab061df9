"""Scaling the assumed errors, and what the report says of allowing for them."""

import numpy as np
import pymc as pm
import pytest
from helpers import QUICK, assert_refused, log_density
from with_errors import CENSUS, PEOPLE, SAMPLE, STATED, area_model, unit_model

import saeme_pymc as sae

SAMPLER = {key: QUICK[key] for key in ("draws", "tune", "chains")}
ROWS = SAMPLE[:300].reset_index()
BY_AREA = {"area": "index", "sampling_var": 1.0}


def by_unit(formula, **options):
    return sae.unit_level(formula, SAMPLE, area="area", **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    "build",
    [
        lambda k: sae.area_level(f"y ~ me(w, var={0.3 * k})", ROWS, **BY_AREA),
        lambda k: sae.area_level(f"y ~ me(x, var={0.3 * k}, berkson=True)", ROWS, **BY_AREA),
        lambda k: by_unit(f"y ~ me(w, var={0.3 * k}) + me(z, var={0.1 * k}, berkson=True)"),
        lambda k: by_unit(f"me(y_noisy, var={k}) ~ z"),
        lambda k: by_unit(
            "mc(said) ~ z", family="bernoulli",
            transition={"said": np.eye(2) + k * (STATED - np.eye(2))},
        ),
        lambda k: by_unit(
            "y ~ mc(g)", robust=False, transition={"g": np.eye(2) + k * (STATED - np.eye(2))}
        ),
    ],
)  # fmt: skip
def test_a_scaled_model_is_the_one_written_with_those_errors(build):
    model = build(1)
    before = log_density(model, 1)[0]
    assert log_density(model._rescaled(1.5), 1)[0] == pytest.approx(log_density(build(1.5), 1)[0])
    assert log_density(model, 1)[0] == before


@pytest.mark.slow
@pytest.mark.parametrize("build", [area_model, unit_model])
def test_the_slope_runs_from_the_naive_one_past_the_true_one(build):
    found = sae.studies.sensitivity(build("estimated"), [0, 1.3], seed=1, sampler=SAMPLER)
    plain = by_unit("y ~ rough + z") if build is unit_model else None
    plain = plain or sae.area_level("y ~ rough + z", SAMPLE[:400].reset_index(), **BY_AREA)
    naive = plain.fit(**QUICK).parameters.estimate["rough"]
    slopes, se = found.table["rough"], found.parameters.xs("rough", level=1).se
    assert list(found.table.index) == [0, 1, 1.3] and slopes.is_monotonic_increasing
    assert abs(slopes[0] - naive) < 0.5 * se[0] and abs(slopes[1] - 2) < 3.5 * se[1]
    assert found.table.loc[1, ["typical_move", "width"]].tolist() == [0, 1]
    assert "rough" in found.plot().axes[0].get_title() and "rough" in repr(found)


def test_what_cannot_be_scaled_is_refused():
    run, model = sae.studies.sensitivity, by_unit("y ~ me(w, var=0.4)")
    assert_refused(["no assumed error"], run, by_unit("y ~ z"))
    assert_refused(["no assumed error"], run, unit_model("misreported"))
    assert_refused(["before its fit"], run, SAMPLE)
    assert_refused(["numbers from 0"], run, model, [-1])
    assert_refused(["4 times", "smaller"], run, unit_model("misreported, stated"), [4])
    with model.pymc:
        pm.Normal("mine")
    assert_refused(["would lose your mine"], run, model)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("variance", "coefficient", "estimates"),
    [
        (0.49, "changed the coefficient of", "The estimates changed"),
        (1e-4, "changed no coefficient", "hardly changed"),
    ],
)
def test_the_report_says_whether_allowing_for_the_error_mattered(
    variance, coefficient, estimates, tmp_path
):
    census = CENSUS.assign(w=PEOPLE.x + PEOPLE.area % 2)
    options = {"population": census, "population_labels": "true"}
    fits = {
        "Allowing": by_unit(f"y ~ me(w, var={variance}) + z", **options).fit(**QUICK),
        "Ignoring": by_unit("y ~ w + z", **options).fit(**QUICK),
    }
    quick, full = fits["Allowing"].tables["ignoring_errors"], fits["Ignoring"].parameters
    assert abs(quick.estimate["w"] - full.estimate["w"]) < 0.5 * full.se["w"]
    sae.compare(fits).to_html(tmp_path / "both.html", progress=False)
    page = (tmp_path / "both.html").read_text("utf-8")
    assert coefficient in page and estimates in page
