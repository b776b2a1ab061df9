"""The horseshoe prior, for many candidate covariates."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from helpers import QUICK, assert_refused, assert_same_posterior, posterior_of

import saeme_pymc as sae

COLUMNS = {"area": "area", "sampling_var": 1.0}


def candidates(rows, count):
    """A formula, and data in which only the first two covariates matter."""
    rng = np.random.default_rng(1)
    x = rng.normal(size=(rows, count)) + 0.5 * rng.normal(size=(rows, 1))
    truth = 5 + 2 * x[:, 0] - 1.5 * x[:, 1] + 0.4 * rng.normal(size=rows)
    data = pd.DataFrame(10 * x + 3).add_prefix("x")
    formula = "y ~ " + " + ".join(data.columns)
    return formula, data.assign(area=range(rows), truth=truth, y=rng.normal(truth))


@pytest.mark.slow
def test_it_agrees_with_the_prior_written_out():
    formula, data = candidates(15, 4)
    x, y = data.filter(like="x").to_numpy(), data.y.to_numpy()
    x, spread = x - x.mean(axis=0), y.std()
    errors, widths = np.sqrt((1 + spread**2 / 4) / (x**2).sum(axis=0)), 5 * spread / x.std(axis=0)
    with pm.Model() as written:
        free = pm.HalfNormal("tau", 1 / 3) * pm.HalfCauchy("own", 1, shape=4) * errors
        sd = free * widths / pt.sqrt(free**2 + widths**2)
        # Given the scales it is one Gaussian, so the coefficients need not be sampled.
        noise = pm.HalfNormal("sigma", 2 * spread) ** 2 + 1
        cov = 25 * spread**2 + (x * sd**2) @ x.T + noise * np.eye(15)
        root = pt.linalg.cholesky(cov)
        score = pt.linalg.solve_triangular(root, y - y.mean(), lower=True)
        pm.Potential("y", -0.5 * (score**2).sum() - pt.log(pt.diag(root)).sum())
    priors = {"coefficients": {"dist": "Horseshoe", "expected": 1}}
    fit = sae.area_level(formula, data, priors=priors, **COLUMNS).fit(**QUICK | {"draws": 2000})
    ours, theirs = fit.idata.posterior, posterior_of(written)
    assert_same_posterior(ours["sigma_area"], theirs["sigma"])
    assert_same_posterior(ours["shrinkage_overall"], theirs["tau"])
    assert_same_posterior(np.log(ours["shrinkage_own"]), np.log(theirs["own"]))


def test_it_finds_the_two_among_more_covariates_than_areas():
    formula, data = candidates(30, 35)
    fit = sae.area_level(formula, data, priors="horseshoe", **COLUMNS).fit(**QUICK)
    slopes = fit.parameters.estimate.filter(like="x").abs()
    assert set(slopes.nlargest(2).index) == {"x0", "x1"}
    assert ((fit.estimates.estimate - data.truth) ** 2).mean() < ((data.y - data.truth) ** 2).mean()
    assert_refused(["Too few areas"], sae.area_level, formula, data, **COLUMNS)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["unit", "time"])
def test_other_models_take_it(kind):
    formula, data = candidates(60, 12)
    data = data.assign(area=data.area // 3, year=data.area % 3)

    def noise(priors):
        if kind == "unit":
            model = sae.unit_level(formula, data, area="area", priors=priors)
        else:
            model = sae.area_level(formula, data, time="year", priors=priors, **COLUMNS)
        slopes = model.fit(**QUICK | {"draws": 150}).parameters.estimate.filter(like="x")
        assert slopes["x0"] == pytest.approx(0.2, abs=0.06)
        return (slopes[2:] ** 2).sum()

    assert noise("horseshoe") < noise(None) / 2


def test_bad_input():
    formula, data = candidates(15, 4)

    def refused(words, priors, formula=formula):
        assert_refused(words, sae.area_level, formula, data.assign(c=1.0), priors=priors, **COLUMNS)

    refused(["between 0 and 4"], {"coefficients": {"dist": "Horseshoe", "expected": 4}})
    refused(["'expected'"], {"coefficients": {"dist": "Horseshoe", "sigma": 1}})
    refused(["no coefficients"], "horseshoe", "y ~ 1")
    refused(["collinear", "c"], "horseshoe", "y ~ x0 + c")
