"""Correlated errors, missing covariates, margins of error and extreme variances."""

from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from helpers import QUICK, assert_refused, assert_same_posterior, posterior_of
from scipy import stats

import saeme_pymc as sae
from saeme_pymc.components.errors.classical import correct

UNIT, HALF = {"dist": "Normal", "mu": 0, "sigma": 1}, {"dist": "HalfNormal", "sigma": 1}
FORMULA = "y ~ me(x, var=x_var, cov={y: x_y_cov})"
COLUMNS = {"area": "area", "sampling_var": "y_var"}
RHO, Y_SD, X_SD = 0.8, 0.6, 0.7
BASELINES = [sae.baselines.fay_herriot, sae.baselines.ybarra_lohr]


def correlated(areas, seed=1):
    rng = np.random.default_rng(seed)
    x, scale = rng.normal(size=areas), rng.uniform(0.6, 1.2, areas)
    truth = 0.5 + 0.5 * x + rng.normal(0, 0.4, areas)
    e, d = rng.multivariate_normal([0, 0], [[1, RHO], [RHO, 1]], areas).T * scale
    columns = {"y": truth + Y_SD * e, "x": x + X_SD * d, "truth": truth, "scale": scale}
    columns |= {"y_var": (Y_SD * scale) ** 2, "x_var": (X_SD * scale) ** 2}
    return pd.DataFrame({"area": range(areas), "x_y_cov": RHO * Y_SD * X_SD * scale**2, **columns})


@pytest.mark.parametrize("seed", range(8))
def test_the_correction_is_gaussian_conditioning(seed):
    rng, k = np.random.default_rng(seed), 3
    true, errors = (stats.wishart.rvs(n + 1, np.eye(n), random_state=rng) for n in (k, k + 1))
    beta, r, seen = rng.normal(size=k), rng.normal(size=k), rng.random(k) < 0.6
    error, shared = errors[:k, :k] * np.outer(seen, seen), errors[k, :k] * seen
    found = correct(list(beta), error, list(r), true, shared=shared, gaps=~seen)
    with_data = (true @ beta + shared)[seen]
    gain = np.linalg.solve((true + error)[np.ix_(seen, seen)], with_data)
    assert found.shift + beta @ r == pytest.approx(gain @ r[seen])
    assert found.variance == pytest.approx(beta @ true @ beta - gain @ with_data)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["structural", "functional", "log"])
def test_the_bivariate_model_agrees_with_its_hierarchy(form):
    data = correlated(20)
    has_y, has_x = ~data.area.isin([0, 1]), ~data.area.isin([] if form == "functional" else [1, 2])
    y, observed, scale = (data[name].to_numpy() for name in ("y", "x", "scale"))
    names = ["Intercept", "x", "sigma_area"]
    with pm.Model() as written:
        beta, sigma = pm.Normal("beta", shape=2), pm.HalfNormal("sigma")
        scores, seen = pm.Normal("scores", shape=20), np.flatnonzero(has_x)
        x = observed - X_SD * scale * scores
        if form != "functional":
            # The true values hardly spread. Around the observed ones they would make a funnel,
            # whose neck NUTS misses by more than its Monte Carlo error says.
            names += ["x~Intercept", "x~sigma"]
            x = pm.Normal("centre") + pm.HalfNormal("spread") * scores
            pm.Normal("observed", x[seen], X_SD * scale[seen], observed=observed[seen])
        d = (observed - x) / (X_SD * scale)
        pm.Deterministic("x", x)
        theta = pm.Deterministic("theta", beta[0] + beta[1] * x + sigma * pm.Normal("u", shape=20))
        rho, rows = RHO * has_x.to_numpy(), np.flatnonzero(has_y)
        mean, sd = theta + rho * Y_SD * scale * d, Y_SD * scale * np.sqrt(1 - rho**2)
        pm.Normal("y", mean[rows], sd[rows], observed=y[rows])
    options = {"errors": form}
    if form == "log":
        level = np.exp(data.y - data.y_var / 2)
        variance, options = level**2 * np.expm1(data.y_var), {"transform": "log"}
        cov = RHO * np.sqrt(variance * data.x_var)
        data = data.assign(y=level, y_var=variance, x_y_cov=cov)
    data = data.assign(y=data.y.where(has_y), x=data.x.where(has_x))
    priors = {name: HALF if "sigma" in name else UNIT for name in names}
    model = sae.area_level(FORMULA, data, priors=priors, **COLUMNS, **options)
    fit, theirs = model.fit(**QUICK | {"draws": 2000}), posterior_of(written)
    ours = fit.idata.posterior
    theta = np.log(ours["theta"].to_numpy()) if form == "log" else ours["theta"].to_numpy()
    x = sae.true_covariate(fit, "x").draws().reshape(theta.shape)
    assert_same_posterior(ours["beta"], theirs["beta"])
    assert_same_posterior(theta, theirs["theta"])
    assert_same_posterior(x, theirs["x"])
    assert_same_posterior(theta - x, theirs["theta"].to_numpy() - theirs["x"].to_numpy())
    assert any("x is missing" in note for note in fit.warnings) == (form != "functional")
    assert np.isfinite(fit.posterior_predictive(draws=20).posterior_predictive["y"]).all()


def test_ybarra_lohr_takes_the_correlation_out():
    data = correlated(1500)
    fit = sae.baselines.ybarra_lohr(FORMULA, data, **COLUMNS)
    naive = sae.baselines.ybarra_lohr("y ~ me(x, var=x_var)", data, **COLUMNS)
    for name, truth in {"x": 0.5, "sigma_area": 0.4}.items():
        assert abs(fit.parameters.estimate[name] - truth) < 3.5 * fit.parameters.se[name]
    assert naive.parameters.lower["x"] > 0.6
    scores = (fit.estimates.estimate - data.truth) / fit.estimates.se
    assert (scores**2).mean() == pytest.approx(1, abs=4 * (2 / 1500) ** 0.5)


def test_what_cannot_be_combined_is_refused():
    data = correlated(20)
    model = sae.area_level
    impossible = data.assign(x_y_cov=data.x_y_cov.where(data.area != 4, 5))
    assert_refused(["x, y", "semi-definite", "4"], model, FORMULA, impossible, **COLUMNS)
    assert_refused(["marginalise"], model, FORMULA, data, marginalise=False, **COLUMNS)
    gap = data.assign(x=data.x.where(data.area != 7))
    words = ["x is missing", "7", "structural"]
    assert_refused(words, model, FORMULA, gap, errors="functional", **COLUMNS)
    for baseline in BASELINES:
        assert_refused(words, baseline, FORMULA, gap, **COLUMNS)
    few = data.assign(x=data.x.where(data.area < 3))
    assert_refused(["x is given for 3 areas"], model, FORMULA, few, **COLUMNS)
    assert_refused(["var=", "direct="], model, "y ~ me(x)", data, **COLUMNS)
    assert_refused(["area_level"], sae.true_covariate, BASELINES[1](FORMULA, data, **COLUMNS), "x")


@pytest.mark.parametrize(("level", "z"), [({}, 1.644854), ({"moe_level": 0.95}, 1.959964)])
def test_margins_of_error_are_variances(level, z):
    data = correlated(30).eval(f"y_moe = {z} * y_var**0.5").eval(f"x_moe = {z} * x_var**0.5")
    estimator = sae.baselines.ybarra_lohr
    found = estimator("y ~ me(x, moe=x_moe)", data, area="area", sampling_moe="y_moe", **level)
    expected = estimator("y ~ me(x, var=x_var)", data, **COLUMNS)
    pd.testing.assert_frame_equal(found.estimates, expected.estimates, rtol=1e-4)


@pytest.mark.parametrize("code", [-222222222, -333333333, -666666666, -888888888, -999999999])
def test_the_census_bureaus_codes_are_never_numbers(code):
    data = correlated(30).assign(y_moe=1.0, x_moe=1.0)
    coded, plain = data.copy(), data.copy()
    for column, row, value in [
        ("y", 1, code),
        ("y_moe", 2, code),
        ("x", 3, code),
        ("x_moe", 4, code),
    ]:
        coded.loc[row, column], plain.loc[row, column[0]] = value, np.nan
    coded.loc[5, ["y_moe", "x_moe"]], plain.loc[5, ["y_moe", "x_moe"]] = -555555555, 0
    options = {"area": "area", "sampling_moe": "y_moe"}
    ours, theirs = (
        sae.area_level("y ~ me(x, moe=x_moe)", table, **options)._blueprint
        for table in (coded, plain)
    )
    for name in ("direct", "sampling_var", "error_cov", "gaps"):
        np.testing.assert_equal(*(getattr(each.hook.data.areas, name) for each in (ours, theirs)))
    assert ours.hook.data.areas.matrix.min() > -10
    for words in ("no estimate for 1 area: 1", "error for 1 area: 2", "2 areas: 3, 4", "1 area: 5"):
        assert any(words in note for note in ours.notes), words
    assert_refused(["Census Bureau", "3"], sae.area_level, "y ~ x", coded, **options)
    assert_refused(["y_moe is negative"], sae.area_level, "y ~ 1", data.assign(y_moe=-1), **options)


@pytest.mark.parametrize("estimator", BASELINES)
def test_extreme_variances_are_their_limits(estimator):
    data = correlated(30)

    def fitted(**changes):
        changed = data.copy()
        changed.loc[6, list(changes)] = list(changes.values())
        return estimator(FORMULA, changed, **COLUMNS)

    trace, huge = fitted(y_var=1e-30, x_y_cov=1e-16), fitted(y_var=1e15)
    pd.testing.assert_frame_equal(trace.estimates, fitted(y_var=0, x_y_cov=0).estimates)
    pd.testing.assert_frame_equal(huge.estimates, fitted(y=np.nan).estimates)
    assert trace.estimates.loc[6, ["estimate", "se"]].tolist() == [data.y[6], 0]
    assert any("zero for 1 area: 6" in note for note in trace.warnings)
    assert any("median for 1 area: 6" in note for note in huge.warnings)
    alone = trace.predict(data[6:7].assign(y_var=1e15))  # judged against the fitted median
    assert alone.estimates.direct.isna().all()


def test_a_huge_variance_does_not_spoil_the_smoothing_of_others():
    data = correlated(30).assign(n=10)
    options = {"outcome": "y", **COLUMNS}
    found = sae.smooth_variances(
        data.assign(y_var=data.y_var.where(data.area > 0, 1e20)), **options
    )
    np.testing.assert_allclose(
        found.y_var, [1e20, *sae.smooth_variances(data[1:], **options).y_var]
    )


def test_the_bivariate_model_agrees_with_metafor():
    """metafor 3.8's rma.mv(struct="UN"), whose equation for meals had one more covariate."""
    data = pd.read_csv(Path(__file__).parent / "reference" / "bivariate_schools.csv")
    formula = "score ~ me(meals, var=meals_var, cov={score: meals_score_cov}) + english_learners"
    model = sae.area_level(formula, data, area="county", sampling_var="score_var")
    fit = model.fit(**QUICK | {"draws": 1000})
    for name, found in {"score": fit, "meals": sae.true_covariate(fit, "meals")}.items():
        gaps = (found.estimates.estimate - data[f"metafor_{name}"].to_numpy()) / found.estimates.se
        assert gaps.abs().max() < 0.2
