"""Transforms, adjusted likelihoods and the choice of covariates in the baselines."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from helpers import assert_refused
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import saeme_pymc as sae
from saeme_pymc.baselines import fay_herriot, nested_error, ybarra_lohr

MILK = sae.datasets.load("milk")
COUNTIES = sae.datasets.load("school_counties")
BY_COUNTY = {"area": "county", "sampling_var": "score_var"}


def rates(areas=400, seed=2):
    rng = np.random.default_rng(seed)
    x, n = rng.normal(size=areas), rng.integers(5, 40, areas)
    truth = special.expit(-3 + 0.6 * x + rng.normal(0, 0.6, areas))
    y = rng.binomial(n, truth) / n
    return pd.DataFrame({"area": range(areas), "x": x, "n": n, "y": y, "truth": truth})


def given_parameters(plain, psi):
    area_var = plain.parameters["estimate"]["sigma_area"] ** 2
    return plain.estimates["estimate"], (area_var * psi / (area_var + psi)).to_numpy()


def test_the_log_is_a_fit_to_logarithms_with_the_lognormal_mean():
    fit = fay_herriot("spending ~ 1", MILK, area="area", sampling_se="spending_se", transform="log")
    psi = np.log1p((MILK["spending_se"] / MILK["spending"]) ** 2)
    logs = MILK.assign(y=np.log(MILK["spending"]) + psi / 2, psi=psi)
    plain = fay_herriot("y ~ 1", logs, area="area", sampling_var="psi")
    mean, g1 = given_parameters(plain, psi)
    estimate, law = np.exp(mean + g1 / 2), stats.lognorm(plain.estimates["se"], scale=np.exp(mean))
    assert_allclose(fit.estimates["estimate"], estimate)
    assert_allclose(fit.estimates["se"] ** 2, law.var() + (law.mean() - estimate) ** 2)
    total = plain.parameters["estimate"]["sigma_area"] ** 2 + psi.to_numpy()
    doubt = (psi.to_numpy() / total) ** 4 * 2 / np.sum(total**-2)
    ends = stats.t.interval(
        0.95, 2 * plain.estimates["se"] ** 4 / doubt, mean, plain.estimates["se"]
    )
    assert_allclose(fit.estimates[["lower", "upper"]].T, np.exp(ends))
    assert_allclose(fit.estimates["direct"], MILK["spending"])
    ours, theirs = (one.tables["criteria"]["value"]["log_likelihood"] for one in (fit, plain))
    assert ours == pytest.approx(theirs - np.log(MILK["spending"]).sum())


def test_the_arcsine_is_a_fit_to_angles_with_the_mean_of_their_squared_sine():
    data = rates(60).assign(y=lambda rows: rows["y"] + 0.3 + 0.1 * np.sin(rows["area"]))
    fit = fay_herriot("y ~ x", data, area="area", effective_size="n", transform="arcsine")
    angles = data.assign(y=np.arcsin(data["y"] ** 0.5), psi=0.25 / data["n"])
    plain = fay_herriot("y ~ x", angles, area="area", sampling_var="psi")
    mean, g1 = given_parameters(plain, angles["psi"])
    assert_allclose(fit.estimates["estimate"], (1 - np.exp(-2 * g1) * np.cos(2 * mean)) / 2, 1e-6)


def test_the_logit_is_near_the_exact_binomial_fit_where_many_rates_are_zero():
    data = rates()
    fit = fay_herriot(
        "y ~ x", data, area="area", effective_size="n", transform="logit", method="ml"
    )
    nodes, weights = np.polynomial.hermite_e.hermegauss(25)

    def terms(values):
        rate = special.expit(
            values[0] + values[1] * data["x"].to_numpy() + values[2] * nodes[:, None]
        )
        joint = stats.binom.pmf((data["y"] * data["n"]).round(), data["n"], rate)
        return rate, joint * weights[:, None] / weights.sum()

    exact = optimize.minimize(lambda v: -np.log(terms(v)[1].sum(axis=0)).sum(), [-3, 0.5, 0.5])
    rate, joint = terms(exact.x)
    assert (data["y"] == 0).mean() > 0.3
    assert_allclose(fit.parameters["estimate"], exact.x, atol=0.03)
    assert_allclose(fit.estimates["estimate"], (rate * joint).sum(0) / joint.sum(0), rtol=0.05)
    log_likelihood = fit.tables["criteria"]["value"]["log_likelihood"] - np.log(data["n"]).sum()
    assert -2 < log_likelihood + exact.fun < 0  # a lower bound
    assert fit.estimates["estimate"] @ data["n"] == pytest.approx(data["y"] @ data["n"], rel=1e-5)
    pd.testing.assert_frame_equal(fit.predict(data[:9]).estimates, fit.estimates[:9], rtol=1e-5)


@pytest.mark.parametrize("transform", ["log", "logit", "arcsine"])
def test_transforms_go_with_time_and_neighbours(transform):
    rng, area = np.random.default_rng(4), np.repeat(np.arange(30), 4)
    truth = special.expit(np.sin(area / 3) + rng.normal(0, 0.3, 30)[area] + rng.normal(0, 0.3, 120))
    y = rng.binomial(100, truth) / 100
    data = pd.DataFrame({"area": area, "year": [1, 2, 3, 4] * 30, "y": y, "v": y * (1 - y) / 100})
    chain = [(i, i + 1) for i in range(29)]
    fit = fay_herriot(
        "y ~ 1", data, area="area", time="year", sampling_var="v", neighbours=chain,
        transform=transform,
    )  # fmt: skip
    assert 0.75 < np.std((fit.estimates["estimate"] - truth) / fit.estimates["se"]) < 1.25
    before, after = truth[::4], truth[3::4]
    for relative, real in ((False, after - before), (True, after / before - 1)):
        found = sae.change(fit, 1, 4, relative=relative).estimates
        assert ((found["lower"] < real) & (real < found["upper"])).mean() > 0.8


def restricted(area_var, residuals, matrix, psi):
    weights = 1 / (area_var + psi)
    volume = np.linalg.slogdet((matrix.T * weights) @ matrix)[1]
    return (np.log(weights).sum() - weights @ residuals**2 - volume) / 2


def log_factor(adjustment, area_var, psi):
    if adjustment == "li_lahiri":
        return np.log(area_var)
    return np.log(np.arctan(np.sum(area_var / (area_var + psi)))) / len(psi)


@pytest.mark.parametrize("adjustment", ["li_lahiri", "yoshimori_lahiri"])
@pytest.mark.parametrize("estimator", [fay_herriot, ybarra_lohr])
def test_an_adjusted_variance_is_the_peak_and_is_never_zero(estimator, adjustment):
    data, formula = (
        COUNTIES.assign(score_var=3 * COUNTIES.score_var),
        "score ~ me(meals, var=meals_var)",
    )
    plain = estimator(formula, data, **BY_COUNTY)
    fit = estimator(formula, data, **BY_COUNTY, adjustment=adjustment)
    assert plain.parameters["estimate"]["sigma_area"] == 0 and fit.warnings == []
    *beta, sigma = fit.parameters["estimate"]
    matrix, psi = np.column_stack([np.ones(41), data["meals"]]), data["score_var"].to_numpy()
    noise = psi + (estimator is ybarra_lohr) * beta[1] ** 2 * data["meals_var"].to_numpy()
    residuals = data["score"] - matrix @ beta
    peak = optimize.minimize_scalar(
        lambda log: (
            -restricted(np.exp(log), residuals, matrix, noise)
            - log_factor(adjustment, np.exp(log), psi)
        ),
        (0, 5),
    )
    assert sigma**2 == pytest.approx(np.exp(peak.x), rel=1e-5)


@pytest.mark.slow
def test_ybarra_lohr_at_a_variance_of_zero_keeps_its_estimates_and_covers():
    rng, covered = np.random.default_rng(0), []
    error_var = np.where(np.arange(20) < 4, 4.0, 0)
    while len(covered) < 25:
        x = rng.normal(5, 3, 20)
        truth = 1 + 3 * x + rng.normal(0, 2**0.5, 20)
        columns = {"y": rng.normal(truth), "x": rng.normal(x, error_var**0.5), "c": error_var}
        data = pd.DataFrame(columns).reset_index(names="area")
        fit = ybarra_lohr("y ~ me(x, var=c)", data, area="area", sampling_var=1)
        intercept, slope, sigma = fit.parameters["estimate"]
        if sigma == 0:
            assert_allclose(fit.estimates["estimate"][4:], intercept + slope * data["x"][4:])
            covered.append((fit.estimates["lower"] < truth) & (truth < fit.estimates["upper"]))
    assert np.mean(covered) > 0.92


def candidates():
    rng = np.random.default_rng(8)
    data = pd.DataFrame(rng.normal(size=(80, 4)), columns=["a", "b", "c", "d e"])
    y = data["a"] + data["d e"] + rng.normal(0, 1, 80)
    return data.assign(y=y, area=range(80), zone=np.arange(80) % 16, g=list("pqrs") * 20)


@pytest.mark.slow
@pytest.mark.parametrize("select", ["aic", "bic"])
@pytest.mark.parametrize("estimator", [fay_herriot, ybarra_lohr, nested_error])
def test_the_search_finds_the_best_of_all_subsets(estimator, select):
    options = (
        {"area": "zone"} if estimator is nested_error else {"area": "area", "sampling_var": 0.5}
    )
    terms, data = ["me(a, var=0.01)", "{b + 1}", "`d e`", "C(g)"], candidates()
    formulas = [f"y ~ {' + '.join(some)}" for k in (1, 2, 3) for some in combinations(terms, k)]
    fits = {formula: estimator(formula, data, **options) for formula in formulas}
    best = min(fits, key=lambda formula: fits[formula].tables["criteria"]["value"][select])
    found = estimator(f"y ~ {' + '.join(terms)}", data, **options, select=select)
    assert found.provenance["formula"] == best == found.tables["stepwise"]["formula"].iloc[-1]
    pd.testing.assert_frame_equal(found.estimates, fits[best].estimates)


def test_the_search_keeps_what_it_is_told_and_the_parts_of_an_interaction():
    data = candidates().assign(y=lambda rows: rows["y"] + 2 * rows["b"] * rows["c"])[:30]
    options = {"area": "area", "sampling_var": 0.5}
    fit = fay_herriot("y ~ a + b * c + C(g) + `d e`", data, **options, select="bic", keep="g")
    assert fit.provenance["formula"] == "y ~ a + b + c + b:c + C(g) + `d e`"
    assert any("were chosen from 5 terms" in note for note in fit.warnings)
    assert_refused(["'q'"], fay_herriot, "y ~ a", data, **options, select="aic", keep=["q"])
    assert_refused(["select="], fay_herriot, "y ~ a", data, **options, keep=["a"])
    assert_refused(["absent"], fay_herriot, "y ~ a + absent", data, **options, select="aic")


def test_the_criteria_are_those_of_the_normal_law_written_out():
    data = candidates()
    fit = nested_error("y ~ a", data.assign(y=data["y"] + data["zone"] / 4), area="zone")
    intercept, slope, sigma_area, sigma_unit = fit.parameters["estimate"]
    cov = sigma_area**2 * np.equal.outer(*[data["zone"].to_numpy()] * 2) + sigma_unit**2 * np.eye(
        80
    )
    residuals = data["y"] + data["zone"] / 4 - intercept - slope * data["a"]
    value, explained = stats.multivariate_normal.logpdf(residuals, cov=cov), (slope * data.a).var()
    r2 = explained / (explained + cov[0, 0])
    expected = [value, 8 - 2 * value, 4 * np.log(80) - 2 * value, r2]
    assert_allclose(fit.tables["criteria"]["value"], expected)


@pytest.mark.parametrize("estimator", [fay_herriot, ybarra_lohr])
def test_r2_is_of_the_true_means(estimator):
    rng = np.random.default_rng(1)
    x, effect, error, noise = rng.normal(size=(4, 1500))
    noisy = estimator is ybarra_lohr
    data = pd.DataFrame({"y": 3**0.5 * x + effect + error, "x": x + noisy * noise / 2})
    fit = estimator("y ~ me(x, se=0.5)", data.reset_index(), area="index", sampling_var=1)
    assert fit.tables["criteria"]["value"]["r2"] == pytest.approx(0.75, abs=0.05)
