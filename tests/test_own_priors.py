"""Priors as a PyMC user sets them, what they say of the areas, and additions to the draws."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from helpers import QUICK, assert_refused
from released_cases import LATER_MODELS, MODELS
from scipy import stats

import saeme_pymc as sae

MILK = sae.datasets.load("milk").assign(x=lambda rows: np.sin(rows.index))
NARROW = {"dist": "Normal", "mu": 0.0, "sigma": 0.01}


def milk(priors=None, formula="spending ~ C(region) + x"):
    return sae.area_level(formula, MILK, area="area", sampling_se="spending_se", priors=priors)


def used(priors):
    return milk(priors)._blueprint.priors.used


def test_one_prior_serves_a_factor_or_all_coefficients_and_the_nearest_name_wins():
    wide = NARROW | {"sigma": 9.0}
    found = used({"coefficients": wide, "region": NARROW, "region[3]": NARROW | {"mu": 1.0}})
    assert [found[name] for name in ("x", "region[2]", "region[4]")] == [wide, NARROW, NARROW]
    assert found["region[3]"]["mu"] == 1 and found["Intercept"] == used(None)["Intercept"]
    assert abs(milk({"region": NARROW}).fit(**QUICK).parameters["estimate"]["region[4]"]) < 0.03
    assert_refused(["no coefficients"], milk, {"coefficients": wide}, "spending ~ 1")


def test_the_papers_priors_can_be_overridden():
    found = used({"defaults": "paper", "x": NARROW})
    assert found == used("paper") | {"x": NARROW} != used({"x": NARROW})


@pytest.mark.parametrize(
    ("dist", "values"),
    [
        ("HalfNormal", {"tau": 4}),
        ("HalfStudentT", {"nu": 3, "lam": 4}),
        ("LogNormal", {"mu": -1, "tau": 4}),
        ("Exponential", {"scale": 0.3}),
        ("Gamma", {"mu": 0.3, "sigma": 0.1}),
        ("InverseGamma", {"mu": 0.3, "sigma": 0.1}),
        ("Beta", {"mu": 0.3, "sigma": 0.1}),
        ("Beta", {"mu": 0.3, "nu": 12}),
        ("TruncatedNormal", {"mu": 0.3, "tau": 25, "lower": 0.1, "upper": 0.6}),
        ("TruncatedNormal", {"mu": 0.1, "sigma": 0.2, "lower": 0}),
    ],
)
def test_a_spelling_means_what_it_does_in_pymc(dist, values):
    ours = milk({"sigma_area": {"dist": dist, **values}}).pymc["sigma_area"]
    densities = (
        pm.logp(x, 0.25).eval(mode="FAST_COMPILE") for x in (ours, getattr(pm, dist).dist(**values))
    )
    assert next(densities) == pytest.approx(next(densities))


def test_a_truncated_coefficient_is_its_free_posterior_cut_off():
    wide = {"mu": 0.0, "sigma": 1.0}
    free = (
        milk({"x": {"dist": "Normal", **wide}}).fit(**QUICK | {"draws": 2000}).parameters.loc["x"]
    )
    upper = float(free["estimate"]) - 0.01
    fit = milk({"x": {"dist": "TruncatedNormal", **wide, "upper": upper}}).fit(
        **QUICK | {"draws": 2000}
    )
    expected = stats.truncnorm.mean(-np.inf, -0.01 / free["se"], free["estimate"], free["se"])
    assert fit.provenance["sampler"]["backend"] == "interpreter" and fit.converged
    assert fit.parameters.loc["x", "estimate"] == pytest.approx(expected, abs=0.2 * free["se"])


def test_the_priors_area_values_owe_nothing_to_the_direct_estimates():
    priors = {
        "Intercept": NARROW | {"mu": 5.0},
        "sigma_area": {"dist": "Uniform", "lower": 1.99, "upper": 2},
    }
    theta = milk(priors, "spending ~ 1").prior_predictive(draws=400, seed=1).prior["theta"]
    assert list(theta["area"]) == list(MILK["area"])
    assert (float(theta.mean()), float(theta.std())) == pytest.approx(
        (5, 2), abs=4.5 * 2 / theta.size**0.5 + 0.01
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "case", [name for name in MODELS | LATER_MODELS if name not in ("area, paper", "unit, paper")]
)
def test_every_model_shows_its_areas_under_the_prior(case):
    model = (MODELS | LATER_MODELS)[case]()
    theta = model.prior_predictive(draws=20, seed=1).prior["theta"]
    assert theta.shape[:2] == (1, 20) and np.isfinite(theta).any()


def test_a_group_that_is_added_to_the_draws_is_saved_or_the_save_says_so(tmp_path):
    fit = milk().fit(**QUICK)
    mine = xr.Dataset({"cost": ("item", [1.0, 2.0])})
    if isinstance(fit.idata, xr.DataTree):
        fit.idata["mine"] = mine
    else:
        fit.idata.add_groups(mine=mine)
    fit.save(tmp_path / "fit.nc")
    assert sae.load(tmp_path / "fit.nc").idata["mine"]["cost"].values.tolist() == [1, 2]
    fit.idata.posterior["twice"] = 2 * fit.idata.posterior["sigma_area"]
    with pytest.warns(sae.SaemeWarning, match="will not have twice, mine"):
        fit.save(tmp_path / "fit.nc", microdata=False)
