"""Nested effects that are integrated out, against the whole model, in which NUTS samples them."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from helpers import QUICK, assert_same_posterior
from national import DESIGN, row_of, survey

import saeme_pymc as sae
from saeme_pymc.factories.unit import scores

pytestmark = pytest.mark.filterwarnings("ignore::saeme_pymc.SaemeWarning")

SAMPLE = survey()
CASES = {
    "clusters and weights": ("y ~ x", {"design": DESIGN}),
    "like units": ("y ~ C(band)", {"design": DESIGN}),
    "three levels": ("y ~ x + (1 | region)", {"design": DESIGN}),
    "a crossed effect": ("y ~ x + (1 | group)", {"design": DESIGN}),
    "a noisy covariate": ("y ~ me(noisy, var=0.16)", {"design": DESIGN}),
    "spread": ("y ~ x", {"design": DESIGN, "spread": "x"}),
    "neighbours": ("y ~ x", {"design": DESIGN, "neighbours": row_of(16)}),
    "slopes and a smooth": ("y ~ s(x, k=6) + (1 + band | area)", {"design": DESIGN}),
}


def whole(model):
    return replace(model, _blueprint=replace(model._blueprint, integrated=None))


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_the_posterior_is_that_of_the_whole_model(case):
    formula, options = CASES[case]
    model, settings = sae.unit_level(formula, SAMPLE, area="area", **options), {"draws": 2500}
    ours, theirs = (each.fit(**QUICK | settings) for each in (model, whole(model)))
    assert "cluster_effect" in ours.provenance["sampler"]["integrated"]
    assert "integrated" not in theirs.provenance["sampler"]
    ours, theirs = ours.idata.posterior, theirs.idata.posterior
    assert set(ours.data_vars) == set(theirs.data_vars)
    for name in ("beta", "sigma_unit", "sigma_area", "sigma_cluster", "theta"):
        assert_same_posterior(ours[name], theirs[name])
    assert_same_posterior(ours["cluster_effect"][..., :8], theirs["cluster_effect"][..., :8])


def test_an_extension_is_sampled_with_every_effect():
    import pymc as pm

    model = sae.unit_level("y ~ x", SAMPLE, area="area", design=DESIGN)
    with model.pymc:
        pm.Potential("known", -0.5 * ((model.pymc["area_effect"][0] - 1) / 0.05) ** 2)
    fit = model.fit(**QUICK)
    assert "integrated" not in fit.provenance["sampler"]
    assert abs(float(fit.idata.posterior["area_effect"][..., 0].mean()) - 1) < 0.15


@pytest.mark.parametrize(("outcome", "family"), [("y", "gaussian"), ("yes", "bernoulli")])
def test_many_clusters_are_kept_small_and_still_attach(outcome, family, monkeypatch, tmp_path):
    build = partial(sae.unit_level, f"{outcome} ~ x", SAMPLE, area="area", design=DESIGN)
    expected = build(family=family).fit(**QUICK).idata.posterior["cluster_effect_raw"]
    monkeypatch.setattr(scores, "_MANY", 50)
    model = build(family=family)
    fit = model.fit(**QUICK)
    kept = fit._tree["posterior"]
    assert kept["cluster_effect"].dtype == np.float32 and "cluster_effect_raw" not in kept
    fit.save(tmp_path / "fit.nc")
    for each in (fit, sae.load(tmp_path / "fit.nc")):
        np.testing.assert_allclose(each.idata.posterior["cluster_effect_raw"], expected, atol=1e-4)
        again = model.attach(each.idata, seed=fit.provenance["seed"])
        np.testing.assert_allclose(again.parameters, fit.parameters, rtol=1e-6)
    assert "cluster_effect_raw" in fit.posterior_predictive(draws=5).posterior
