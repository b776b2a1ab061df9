"""``fit.posterior_predictive``, its check for tables, and the draws that a result hands out."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import assert_refused
from result_kinds import result_of
from tables import survey

import saeme_pymc as sae
from saeme_pymc.results import container

SHORT = {"seed": 1, "draws": 300, "tune": 150, "chains": 1, "progress": False}
FORMAT_1 = Path(__file__).parent / "formats" / "1"
KINDS = ["area_level", "masked_area_level", "unit_level", "table"]


def replicates_of(result, **options):
    (values,) = result.posterior_predictive(**options).posterior_predictive.data_vars.values()
    return values.to_numpy()


@pytest.mark.slow
def test_a_saved_result_gives_the_same_replicates_without_pymc(tmp_path):
    for kind in KINDS:
        result_of(kind).save(tmp_path / f"{kind}.nc")
        np.save(tmp_path / f"{kind}.npy", replicates_of(result_of(kind)))
    program = f"""
import sys, numpy as np, saeme_pymc as sae
for kind in {KINDS}:
    found = sae.load(kind + ".nc").posterior_predictive().posterior_predictive
    np.testing.assert_allclose(next(iter(found.data_vars.values())), np.load(kind + ".npy"))
assert not {{"pymc", "pytensor", "nutpie"}} & set(sys.modules)
"""
    source = {"PYTHONPATH": str(Path(sae.__file__).parents[1])}
    subprocess.run(
        [sys.executable, "-c", program], cwd=tmp_path, check=True, env=os.environ | source
    )


@pytest.mark.parametrize("kind", KINDS)
def test_a_result_of_the_first_format_replicates_or_says_why_not(kind):
    old = sae.load(FORMAT_1 / f"{kind}.pymc6.nc")
    if kind == "table":
        assert_refused(["did not keep", "Fit it again"], old.posterior_predictive)
        assert "posterior_predictive" not in sae.checks.run_all(old)
        return
    (observed,) = old.idata.observed_data.data_vars.values()
    copies = replicates_of(old)
    assert abs(copies.mean() - observed.mean()) < 4 * copies.mean(axis=2).std()


def test_fewer_draws_keep_the_groups_aligned_and_bad_requests_are_refused(monkeypatch):
    fit = result_of("area_level")
    few = fit.posterior_predictive(draws=5)
    assert 2 < few.posterior.sizes["draw"] <= 5
    for group in (few.log_likelihood, few.posterior_predictive, few.sample_stats):
        assert group["draw"].equals(few.posterior["draw"])
    assert (replicates_of(fit, seed=5) != replicates_of(fit)).all()
    assert_refused(["draws must be"], fit.posterior_predictive, draws=0)
    assert_refused(["no posterior draws"], result_of("fay_herriot").posterior_predictive)
    assert_refused(["benchmarking"], result_of("benchmarked").posterior_predictive)
    monkeypatch.setattr("saeme_pymc.results.replicates._MOST_BYTES", 1000)
    assert_refused(["GB", "draws="], fit.posterior_predictive)


@pytest.mark.parametrize("is_large", [False, True])
def test_changing_idata_leaves_the_result_alone(is_large, monkeypatch):
    fit = sae.load(FORMAT_1 / "area_level.pymc6.nc")
    before, own = fit._tree.copy(deep=True), fit._tree["posterior"]["theta"].to_numpy()
    if is_large:
        monkeypatch.setattr(container, "_MOST_COPIED", 0)
    for values in (fit.idata.posterior["theta"].to_numpy(), fit.draws()):
        assert np.shares_memory(values, own) == is_large
        assert values.flags.writeable != is_large
    fit.idata.posterior["beta"] = 2 * fit.idata.posterior["beta"]
    fit.idata.posterior.attrs["note"] = "mine"
    del fit.idata.log_likelihood["y"]
    assert fit._tree.identical(before)


@pytest.mark.slow
def test_the_check_of_a_table_finds_priors_that_rule_out_its_effects(tmp_path):
    _, data = survey(mean=60, area=12, sex=2, job=3)
    right = sae.table(**data).fit(**SHORT)
    assert not sae.checks.posterior_predictive(right).fired
    pinned = {name: {"dist": "HalfNormal", "sigma": 0.005} for name in ("sigma_area", "sigma_cell")}
    wrong = sae.table(**data, priors=pinned).fit(**SHORT)
    check = sae.checks.posterior_predictive(wrong)
    assert check.fired and "is higher than in surveys" in check.sentence
    sae.compare({"wrong": wrong}).to_html(tmp_path / "report.html", progress=False)
    assert "is higher than in surveys" in (tmp_path / "report.html").read_text("utf-8")
