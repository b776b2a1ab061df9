"""What ArviZ and a notebook make of a fit."""

import itertools
import sys
import types
from functools import cache

import arviz as az
import numpy as np
import pymc as pm
import pytest
from rich import console

import saeme_pymc as sae
from saeme_pymc import progress

FIT = {"seed": 1, "draws": 60, "tune": 80, "chains": 2, "cores": 1, "progress": False}
SCHOOLS = sae.datasets.load("schools")
SAMPLE = SCHOOLS[::20].assign(noise=lambda rows: 1 + rows.index % 7)


@cache
def unit_fit(**options):
    return sae.unit_level("score ~ meals", SAMPLE, area="county", **options).fit(**FIT)


def test_summaries_name_the_areas_and_can_leave_out_the_raw_variables():
    idata = unit_fit().idata
    rows = az.summary(idata, var_names=["~_raw"], filter_vars="like", kind="stats").index
    assert {"theta[Alameda]", "area_effect[Alameda]", "beta[meals]"} <= set(rows)
    assert "beta_raw" in idata.posterior
    assert not rows.str.contains("_raw").any()


@pytest.mark.parametrize("options", [{"weight": "noise"}, {"transform": "normal_scores"}])
def test_a_log_likelihood_on_another_footing_warns_whoever_reads_it(options):
    fit = unit_fit(**options)
    assert "likelihood_not_comparable" in [note.code for note in fit.warnings]
    assert "likelihood_not_comparable" not in [note.code for note in unit_fit().warnings]
    with pytest.warns(sae.SaemeWarning, match="ArviZ cannot compare it"):
        fit.idata.log_likelihood["score"].to_numpy()


@pytest.mark.parametrize(
    "prior",
    [
        {"dist": "HalfStudentT", "nu": 3, "sigma": 40},
        {"dist": "HalfCauchy", "beta": 30},
        {"dist": "Exponential", "lam": 0.05},
        {"dist": "Gamma", "alpha": 2, "beta": 0.1},
        {"dist": "InverseGamma", "alpha": 2, "beta": 400, "on": "variance"},
        {"dist": "LogNormal", "mu": 3, "sigma": 1},
    ],
    ids=lambda prior: prior["dist"],
)
def test_the_log_prior_is_pymcs(prior):
    counties = sae.datasets.load("school_counties")
    priors = {"sigma_area": prior, "meals": {"dist": "StudentT", "nu": 4, "mu": -1, "sigma": 3}}
    columns = {"area": "county", "sampling_var": "score_var", "priors": priors}
    fit = sae.area_level("score ~ meals", counties, **columns).fit(**FIT | {"draws": 10})
    draws, found = fit.idata.posterior, fit.idata.log_prior["priors"]
    intercept, slope = np.moveaxis(draws["beta"].to_numpy(), 2, 0)
    values = {
        "Intercept": intercept + slope * counties["meals"].mean(),
        "meals": slope,
        "sigma_area": draws["sigma_area"].to_numpy() ** (2 if "on" in prior else 1),
    }
    for name, used in fit.provenance["priors"].items():
        law = getattr(pm, used["dist"]).dist(
            **{key: value for key, value in used.items() if key not in ("dist", "on", "at")}
        )
        expected = pm.logp(law, values[name]).eval(mode="FAST_COMPILE")
        np.testing.assert_allclose(found.sel(prior=name), expected, rtol=1e-5)


def test_the_bar_in_a_notebook_needs_no_widgets(monkeypatch):
    shown = []

    class Handle:
        def display(self, bundle, raw):
            shown.append(bundle["text/html"])

        update = display

    monkeypatch.setitem(sys.modules, "ipywidgets", None)
    monkeypatch.setitem(sys.modules, "IPython.display", types.SimpleNamespace(DisplayHandle=Handle))
    monkeypatch.setattr(console, "_is_jupyter", lambda: True)
    monkeypatch.setattr(progress, "monotonic", itertools.count().__next__)
    with progress.progress_bar("<Fit>", 4, True) as report:
        report(3)
    assert shown == ['&lt;Fit&gt; <progress value="3" max="4"></progress>', ""]
