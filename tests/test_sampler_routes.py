"""The choice between the interpreter and the compiler, and what the two share."""

import os
import subprocess
import sys

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from helpers import assert_refused

import saeme_pymc as sae
from saeme_pymc.cores import available_cores
from saeme_pymc.sampling import bridge, nuts
from saeme_pymc.sampling.interpreter.machine import Op
from saeme_pymc.sampling.lowering import elementwise

COUNTIES = sae.datasets.load("school_counties")
SHORT = {"seed": 1, "draws": 60, "tune": 80, "chains": 1, "progress": False}


def area_model(term=None):
    model = sae.area_level("score ~ meals", COUNTIES, area="county", sampling_var="score_var")
    if term is not None:
        with model.pymc:
            pm.Potential("extension", term(model.pymc["beta"][1]))
    return model


def route_of(fit):
    return fit.provenance["sampler"]["backend"], fit.provenance["sampler"]["guard"]


def test_the_guard_runs_only_for_a_changed_model_and_the_result_says_so():
    assert route_of(area_model().fit(**SHORT)) == ("interpreter", "skipped")
    assert route_of(area_model(pt.sin).fit(**SHORT)) == ("interpreter", "passed")


@pytest.mark.slow
def test_a_wrong_interpreter_is_caught_and_the_compiler_takes_over(monkeypatch):
    monkeypatch.setitem(elementwise._UNARY, "Sin", Op.COS)
    model = area_model(pt.sin)
    assert_refused(["differ", "compiler"], model.fit, **SHORT, backend="interpreter")
    fit = model.fit(**SHORT)
    assert route_of(fit) == ("compiler", "failed")
    assert any("could not be confirmed" in note for note in fit.warnings)


def test_a_backend_that_cannot_serve_is_refused():
    assert_refused(["backend", "'compiler'"], area_model().fit, backend="jax")
    assert_refused(["Tanh", "compiler"], area_model(pt.tanh).fit, **SHORT, backend="interpreter")


def test_an_impossible_start_is_an_input_error():
    model = area_model(lambda slope: pt.switch(slope > 1e9, 0, -np.inf))
    assert_refused(["no start", "set_initval"], model.fit, **SHORT)


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["interpreter", "compiler"])
def test_both_routes_take_starts_and_shortcuts_and_thinning_hides_no_divergence(backend):
    with pm.Model() as model:
        x = pm.Normal("x", 0.0, 100.0)
        pm.Potential("wall", pt.switch(x > 50, 0, -np.inf))
        pm.Normal("y", pt.tanh(x), observed=np.zeros(9))

    def sample(thin):
        settings = nuts.Settings(1, 200, 100, 1, thin, 0.8, 1, False, backend=backend)
        return nuts.sample(model, {"x": 51.0}, settings, {"y": -0.5 * (x - 50) ** 2})

    (whole, stats), (thinned, thinned_stats) = sample(1), sample(10)
    assert stats.attrs["backend"] == backend
    assert 50 < whole["x"].min() < whole["x"].max() < 55
    np.testing.assert_array_equal(whole["x"][:, ::10], thinned["x"])
    hidden = stats["diverging"].values.reshape(1, -1, 10).any(axis=2)
    assert hidden.sum() > stats["diverging"][:, ::10].sum()
    np.testing.assert_array_equal(thinned_stats["diverging"], hidden)


def test_an_unfamiliar_nutpie_gives_the_same_draws_through_python(monkeypatch):
    model = area_model()
    usual = model.fit(**SHORT)
    monkeypatch.setattr(bridge, "_UNUSED", set())
    np.testing.assert_allclose(
        model.fit(**SHORT).estimates["estimate"], usual.estimates["estimate"]
    )


def test_the_machine_loads_with_nowhere_to_cache():
    script = (
        "from numba.core import caching; caching.CacheImpl._locator_classes = [];"
        "from saeme_pymc.sampling.interpreter import machine; assert not machine.is_compiled()"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="The system has no affinity.")
def test_the_default_cores_follow_the_affinity():
    allowed = os.sched_getaffinity(0)
    try:
        os.sched_setaffinity(0, [min(allowed)])
        assert available_cores() == 1
    finally:
        os.sched_setaffinity(0, allowed)
