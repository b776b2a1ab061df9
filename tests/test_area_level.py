"""The area-level model against its hierarchy written out, and as its users meet it."""

import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from helpers import (
    QUICK,
    assert_refused,
    assert_same_posterior,
    log_density,
    monte_carlo_error,
    posterior_of,
)
from scipy import integrate, special, stats

import saeme_pymc as sae

COUNTIES = sae.datasets.load("school_counties")
FORMULA = "score ~ me(meals, var=meals_var) + me(english_learners, var=english_learners_var)"
COLUMNS = {"area": "county", "sampling_var": "score_var"}
LONG = QUICK | {"draws": 2000}
UNIT_NORMAL, UNIT_HALF = {"dist": "Normal", "mu": 0, "sigma": 1}, {"dist": "HalfNormal", "sigma": 1}


@pytest.fixture(scope="module")
def model():
    return sae.area_level(FORMULA, COUNTIES, **COLUMNS)


@pytest.fixture(scope="module")
def fit(model):
    return model.fit(**LONG)


def synthetic(areas=24):
    rng = np.random.default_rng(3)
    t, a = rng.normal(size=(2, areas))
    b = 0.5 * a + 0.5 * t + rng.normal(0, 0.8, areas)
    sd, scale = (
        rng.uniform(0.3, 0.6, areas) * (np.arange(areas) % 6 > 0),
        rng.uniform(0.7, 1.4, areas),
    )
    error = rng.multivariate_normal([0, 0], [[1, 0.4], [0.4, 1]], areas).T * sd
    y = 0.3 + 0.8 * a - 0.5 * b + 0.4 * t + rng.normal(0, 0.6 * scale) + rng.normal(0, 0.5, areas)
    columns = {"y": y, "t": t, "a": a + error[0], "b": b + error[1], "sd": sd, "ab": 0.4 * sd**2}
    data = pd.DataFrame({"area": range(areas), "scale": scale, **columns})
    data.loc[[1, 2], "y"] = np.nan
    return data


def fixed_priors(*names):
    return {name: UNIT_HALF if "sigma" in name else UNIT_NORMAL for name in names}


@pytest.mark.slow
@pytest.mark.parametrize("errors", ["structural", "functional"])
def test_agrees_with_the_hierarchy_written_out(errors):
    data = synthetic()
    seen, names = data.y.notna().to_numpy(), ["Intercept", "a", "b", "t", "sigma_area"]
    with pm.Model() as written:
        beta, sigma = pm.Normal("beta", shape=4), pm.HalfNormal("sigma")
        e, f = (pm.Normal(name, shape=len(data)) for name in "ef")
        a = data.a.to_numpy() - data.sd.to_numpy() * e
        b = data.b.to_numpy() - data.sd.to_numpy() * (0.4 * e + 0.84**0.5 * f)
        if errors == "structural":
            names += [f"{x}~{name}" for x in "ab" for name in ("Intercept", "t", "sigma")]
            line, sd = pm.Normal("line", shape=(2, 2)), pm.HalfNormal("sd", shape=2)
            rho = 2 * pm.Beta("rho", 2.0, 2.0) - 1
            u, v = (
                (x - line[j, 0] - line[j, 1] * data.t.to_numpy()) / sd[j]
                for j, x in enumerate((a, b))
            )
            distance = (u**2 - 2 * rho * u * v + v**2) / (1 - rho**2)
            pm.Potential("true", -0.5 * distance - pt.log(sd.prod() * pt.sqrt(1 - rho**2)))
        effect = sigma * data.scale.to_numpy() * pm.Normal("effect", shape=len(data))
        theta = pm.Deterministic(
            "theta", beta[0] + beta[1] * a + beta[2] * b + beta[3] * data.t.to_numpy() + effect
        )
        pm.Normal("y", theta[np.flatnonzero(seen)], 0.5, observed=data.y[seen].to_numpy())
    formula = "y ~ me(a, se=sd) + me(b, se=sd, cov={a: ab}) + t"
    options = {"errors": errors, "area_scale": "scale", "priors": fixed_priors(*names)}
    ours = (
        sae.area_level(formula, data, area="area", sampling_se=0.5, **options)
        .fit(**LONG)
        .idata.posterior
    )
    theirs = posterior_of(written)
    for mine, other in (("beta", "beta"), ("sigma_area", "sigma"), ("theta", "theta")):
        assert_same_posterior(ours[mine], theirs[other])


@pytest.mark.slow
@pytest.mark.parametrize("form", ["log", "arcsine", "logit", "heavy_tails", "neighbours", "latent"])
def test_each_option_agrees_with_its_hierarchy(form):
    rng, m, size = np.random.default_rng(5), 12, 30
    x = rng.normal(size=m)
    y = rng.binomial(size, special.expit(x + rng.normal(0, 0.7, m))) / size
    y[0] = 0.02 if form == "log" else 0.0
    data = pd.DataFrame(
        {"area": range(m), "y": y, "x": x, "n": size, "se": 0.3 * y if form == "log" else 0.1}
    )
    data.loc[m - 1, "y"] = np.nan
    edges = [(0, 1), (1, 2), (2, 3), (0, 2), (3, 4), (4, 11), (6, 7), (7, 8), (8, 9), (9, 10)]
    with pm.Model() as written:
        beta, sigma = pm.Normal("beta", shape=2), pm.HalfNormal("sigma")
        effect = (
            pm.StudentT("u", nu=4.0, sigma=0.5**0.5, shape=m)
            if form == "heavy_tails"
            else pm.Normal("u", shape=m)
        )
        if form == "neighbours":
            share, root = pm.Uniform("share", 0.0, 1.0), np.zeros((m, m))
            for members in ([0, 1, 2, 3, 4, 11], [6, 7, 8, 9, 10]):  # area 5 is an island
                w = (
                    np.array(
                        [[(a, b) in edges or (b, a) in edges for a in members] for b in members]
                    )
                    * 1.0
                )
                cov = np.linalg.pinv(np.diag(w.sum(axis=1)) - w)
                values, vectors = np.linalg.eigh(cov / stats.gmean(cov.diagonal()))
                root[np.ix_(members, members)] = vectors * np.sqrt(values.clip(0))
            effect = effect * pt.sqrt(1 - share * (np.arange(m) != 5)) + pt.sqrt(share) * (
                root @ pm.Normal("v", shape=m)
            )
        link = beta[0] + beta[1] * pm.Normal("x", x, 0.3) + sigma * effect
        pm.Deterministic("link", link)
        if form == "log":
            pm.LogNormal("y", link[:-1] - np.log(1.09) / 2, np.log(1.09) ** 0.5, observed=y[:-1])
        elif form == "arcsine":
            pm.Normal("y", link[:-1], 0.5 / size**0.5, observed=np.arcsin(y[:-1] ** 0.5))
        elif form == "logit":
            pm.Binomial("y", size, logit_p=link[:-1], observed=np.round(y[:-1] * size))
        else:
            pm.Normal("y", link[:-1], 0.1, observed=y[:-1])
    options = {
        "log": {"transform": "log"},
        "arcsine": {"transform": "arcsine", "effective_size": "n"},
        "logit": {"transform": "logit", "effective_size": "n"},
        "heavy_tails": {"heavy_tails": True},
        "neighbours": {"neighbours": [*edges, (5, None)]},
        "latent": {"marginalise": False},
    }[form]
    priors = fixed_priors("Intercept", "x", "sigma_area")
    model = sae.area_level(
        "y ~ me(x, se=0.3)",
        data,
        area="area",
        sampling_se="se",
        errors="functional",
        priors=priors,
        **options,
    )
    ours, theirs = model.fit(**LONG).idata.posterior, posterior_of(written)
    assert_same_posterior(ours["beta"], theirs["beta"])
    assert_same_posterior(ours["sigma_area"], theirs["sigma"])
    if form == "arcsine":
        assert_same_posterior(ours["theta"], np.sin(theirs["link"].clip(0, np.pi / 2)) ** 2)
    else:
        assert_same_posterior(
            {"log": np.log, "logit": special.logit}.get(form, np.asarray)(ours["theta"]),
            theirs["link"],
        )


@pytest.mark.parametrize("transform", [None, "log", "logit"])
def test_log_likelihood_is_a_density_on_the_outcomes_scale(transform):
    data = COUNTIES.assign(y=COUNTIES.score / 1000, se=0.1)
    model = sae.area_level(
        "y ~ me(meals, se=4)",
        data,
        area="county",
        sampling_se="se",
        errors="functional",
        transform=transform,
    )
    idata = model.fit(**QUICK).idata
    (intercept, slope), sigma = (
        idata.posterior["beta"].values[0, 0],
        idata.posterior["sigma_area"].values[0, 0],
    )
    y, prior = data.y[0], stats.norm(intercept + slope * data.meals[0], np.hypot(sigma, 4 * slope))
    n, s = y * (1 - y) / 0.01, np.log1p((0.1 / y) ** 2) ** 0.5
    given = {
        None: lambda link: stats.norm.pdf(y, link, 0.1),
        "log": lambda link: stats.lognorm.pdf(y, s, scale=np.exp(link - s**2 / 2)),
        "logit": lambda link: (
            stats.beta.pdf(special.expit(link), n * y + 1, n * (1 - y) + 1) * n / (n + 1)
        ),
    }[transform]
    expected = integrate.quad(
        lambda link: given(link) * prior.pdf(link), *prior.interval(1 - 1e-12)
    )[0]
    assert idata.log_likelihood["y"].values[0, 0, 0] == pytest.approx(np.log(expected), abs=1e-5)


def test_order_labels_dtype_and_units_change_nothing(fit):
    changed = COUNTIES.assign(
        county=np.arange(41) * 7,
        score=COUNTIES.score * 1e6 + 1e12,
        score_var=(COUNTIES.score_var * 1e12).astype("Float64"),
        meals=(COUNTIES.meals / 1e5).astype(object),
        meals_var=COUNTIES.meals_var / 1e10,
        english_learners=COUNTIES.english_learners.astype("float32"),
    ).sample(frac=1, random_state=0)
    other = sae.area_level(FORMULA, changed, **COLUMNS).fit(**LONG)
    assert other.estimates.index.equals(pd.Index(changed.county))
    assert other.estimates.index.name == "county"
    theta = (other.idata.posterior["theta"].sortby("area") - 1e12) / 1e6
    assert_same_posterior(fit.idata.posterior["theta"], theta)
    assert_same_posterior(
        fit.idata.posterior["beta"][..., 1], other.idata.posterior["beta"][..., 1] / 1e11
    )


@pytest.mark.usefixtures("given_seeds")
def test_the_same_seed_gives_the_same_result_and_a_drawn_seed_is_recorded(model):
    first = model.fit(**QUICK | {"seed": None})
    again = model.fit(**QUICK | {"seed": first.provenance["seed"]})
    pd.testing.assert_frame_equal(first.estimates, again.estimates, check_exact=True)


def test_the_result_has_the_promised_form(model, fit):
    assert list(fit.estimates.columns[:6]) == ["estimate", "se", "cv", "lower", "upper", "direct"]
    assert list(fit.parameters.index) == ["Intercept", "meals", "english_learners", "sigma_area"]
    np.testing.assert_allclose(
        fit.estimates[["lower", "upper"]].T, np.quantile(fit.draws(), [0.025, 0.975], axis=0)
    )
    assert "true meals" in str(model)
    assert fit.converged
    errors = fit.estimates[["estimate", "direct"]].sub(COUNTIES.true_score.to_numpy(), axis=0) ** 2
    assert errors.estimate.mean() < errors.direct.mean()


def test_each_warning_is_raised_once_at_the_users_line():
    data = COUNTIES.assign(score_var=COUNTIES.score_var.mask(COUNTIES.county == "Butte", 0))
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit = sae.area_level(FORMULA, data, **COLUMNS).fit(**QUICK | {"draws": 40})
    ours = [w for w in caught if w.category is sae.SaemeWarning]
    assert [str(w.message) for w in ours] == fit.warnings
    assert {w.filename for w in ours} == {__file__}
    assert "zero for 1 area: Butte" in fit.warnings[0]
    assert not fit.converged
    assert fit.estimates.loc["Butte", "estimate"] == pytest.approx(data.score[1])


def test_predicting_an_area_equals_fitting_it_without_its_direct_estimate():
    data = COUNTIES.assign(score=COUNTIES.score.mask(COUNTIES.index < 3))
    fit = sae.area_level(FORMULA, data, **COLUMNS).fit(**LONG)
    new = data[:3].drop(columns=["score", "score_var"]).assign(county=["x", "y", "z"])
    predicted = fit.predict(new)
    assert list(predicted.estimates.index) == ["x", "y", "z"]
    assert_same_posterior(predicted.idata.posterior["theta"], fit.idata.posterior["theta"][..., :3])
    pd.testing.assert_frame_equal(fit.predict(data[::-2]).estimates, fit.estimates[::-2])
    assert (
        "no direct estimate for 1 area" in fit.predict(data[5:6].drop(columns="score")).warnings[-1]
    )


@pytest.mark.slow
def test_pm_sample_and_attach_give_the_same_posterior():
    model = sae.area_level("score ~ me(meals, var=meals_var)", COUNTIES, **COLUMNS)
    idata = pm.sample(
        600, tune=400, chains=2, cores=1, model=model.pymc, random_seed=1, progressbar=False
    )
    attached, fitted = model.attach(idata, seed=1), model.fit(**LONG)
    assert attached.estimates.index.equals(fitted.estimates.index)
    for name in ("beta", "theta"):
        assert_same_posterior(attached.idata.posterior[name], fitted.idata.posterior[name])
    other = sae.area_level(
        "score ~ me(meals, var=meals_var)", COUNTIES.assign(score=COUNTIES.score + 9), **COLUMNS
    )
    assert_refused(["other data"], other.attach, idata)
    assert_refused(["posterior"], model.attach, COUNTIES)


@pytest.mark.slow
def test_an_extension_is_honoured_after_an_earlier_fit():
    model = sae.area_level("score ~ meals", COUNTIES, **COLUMNS, marginalise=False)
    model.fit(**QUICK)
    with model.pymc:
        pm.Normal("trial", model.pymc["beta"][1], 0.001, observed=-1.0)
        pm.Normal(
            "census", model.pymc["link_mean"][0] + pm.Normal("bias", 0.0, 0.1), 1.0, observed=700.0
        )
    fit = model.fit(**QUICK)
    assert fit.parameters.loc["meals", "estimate"] == pytest.approx(-1, abs=0.005)
    assert fit.estimates.estimate.iloc[0] == pytest.approx(700, abs=0.5)
    with model.pymc:
        pm.Normal("theta")
    assert_refused(["theta"], model.fit, **QUICK)


@pytest.mark.parametrize(
    ("prior", "law"),
    [
        ({"dist": "Normal", "mu": -1, "sigma": 0.3}, stats.norm(-1, 0.3)),
        ({"dist": "StudentT", "nu": 3, "mu": -1, "sigma": 0.3}, stats.t(3, -1, 0.3)),
        ({"dist": "Laplace", "b": 0.2}, stats.laplace(0, 0.2)),
        ({"dist": "Uniform", "lower": -2, "upper": 0}, stats.uniform(-2, 2)),
    ],
)
def test_a_prior_is_in_the_units_of_the_parameters(prior, law):
    priors = {
        "meals": prior,
        "Intercept": {"dist": "Normal", "mu": 700, "sigma": 50},
        "sigma_area": {"dist": "Uniform", "lower": 29.999, "upper": 30.001},
    }
    slope = (
        sae.area_level("score ~ meals", COUNTIES, **COLUMNS, priors=priors)
        .fit(**LONG)
        .idata.posterior["beta"][..., 1]
    )
    grid = np.linspace(-5, 1, 6001)
    likelihood = stats.multivariate_normal(cov=np.diag(COUNTIES.score_var + 900) + 2500)
    weights = likelihood.pdf(
        COUNTIES.score.to_numpy() - 700 - np.outer(grid, COUNTIES.meals)
    ) * law.pdf(grid)
    assert abs(slope.mean() - np.average(grid, weights=weights)) < 4 * monte_carlo_error(slope)


def test_the_papers_priors_are_flat_on_the_coefficients_and_the_variance():
    model = sae.area_level(
        "score ~ me(meals, var=meals_var)", COUNTIES, **COLUMNS, errors="functional", priors="paper"
    )
    gaps = []
    for seed in range(3):
        value, named = log_density(model, seed)
        (intercept, slope), variance = named["beta"], named["sigma_area"] ** 2
        sd = np.sqrt(variance + slope**2 * COUNTIES.meals_var + COUNTIES.score_var)
        gaps.append(
            value
            - np.log(variance)
            - stats.norm.logpdf(COUNTIES.score, intercept + slope * COUNTIES.meals, sd).sum()
        )
    assert np.ptp(gaps) < 1e-6


def test_a_prior_that_the_data_contradict_is_reported():
    priors = {"meals": {"dist": "Normal", "mu": 3, "sigma": 0.8}}
    fit = sae.area_level("score ~ meals", COUNTIES, **COLUMNS, priors=priors).fit(**QUICK)
    assert any("meals" in note and "prior" in note for note in fit.warnings)


def test_rates_of_zero_and_one_get_intervals_inside_the_range():
    rate = np.round((COUNTIES.score - 580).clip(0, 180) / 180, 1)
    data = COUNTIES.assign(score=rate, score_var=rate * (1 - rate) / 10)
    for transform in ("logit", "arcsine"):
        fit = sae.area_level(FORMULA, data, **COLUMNS, transform=transform).fit(**QUICK)
        assert (
            (fit.estimates.lower >= 0) & (fit.estimates.upper <= 1) & (fit.estimates.se > 0)
        ).all()
        assert np.isfinite(fit.idata.log_likelihood["score"]).all()
        assert "effective_size" in fit.warnings[0]


@pytest.mark.slow
def test_heavy_tails_leave_an_unusual_area_nearer_its_direct_estimate():
    data = COUNTIES.assign(score=COUNTIES.score + 170 * (COUNTIES.index == 0))
    plain, heavy = (
        sae.area_level(FORMULA, data, **COLUMNS, heavy_tails=tails)
        .fit(**LONG)
        .estimates.estimate.iloc[0]
        for tails in (False, True)
    )
    assert plain + 5 < heavy < data.score[0]


def test_an_extensions_own_area_dimension_does_not_reorder_the_draws():
    model = sae.area_level("score ~ meals", COUNTIES[::-1], **COLUMNS)
    model.pymc.add_coord("area", COUNTIES.county)
    with model.pymc:
        pm.Normal("extra", dims="area")
    fit = model.fit(**QUICK)
    np.testing.assert_allclose(fit.draws().mean(axis=0), fit.estimates.estimate)


@pytest.mark.parametrize("errors", ["structural", "functional"])
def test_attach_tells_the_forms_of_the_model_apart(errors):
    model = sae.area_level("score ~ me(meals, var=meals_var)", COUNTIES, **COLUMNS, errors=errors)
    fit = model.fit(**QUICK)
    pd.testing.assert_frame_equal(model.attach(fit.idata, seed=1).estimates, fit.estimates)
    assert_refused(
        ["another form"], sae.area_level("score ~ meals", COUNTIES, **COLUMNS).attach, fit.idata
    )


def test_a_new_rate_of_zero_does_not_depend_on_the_rows_beside_it():
    data = COUNTIES.assign(score=COUNTIES.score / 1000, score_var=0.01)
    fit = sae.area_level("score ~ meals", data, **COLUMNS, transform="arcsine").fit(**QUICK)
    new = data[:2].assign(county=["x", "y"], score=[0, 0.5])
    first, second = (
        fit.predict(new.assign(score_var=[0, v])).estimates.loc["x"] for v in (1e-5, 0.1)
    )
    pd.testing.assert_series_equal(first, second)
