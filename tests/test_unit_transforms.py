"""Transforms and flexible residuals in the unit-level model."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from helpers import QUICK, assert_refused, density_of, log_density, monte_carlo_error
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import saeme_pymc as sae
from saeme_pymc.components.outcomes import three_normals
from saeme_pymc.components.outcomes.own_scale import moment_table
from saeme_pymc.components.scales.box_cox import BoxCox
from saeme_pymc.components.scales.log import ShiftedLog
from saeme_pymc.components.scales.normal_scores import normal_scores
from saeme_pymc.factories.unit.hierarchy import mixture_of
from saeme_pymc.results.redraw import flat_draws
from saeme_pymc.sampling.density import translate

RNG = np.random.default_rng(0)
AREA = np.repeat(np.arange(13), 300)
UNITS = pd.DataFrame(
    {"area": AREA, "x": RNG.normal(size=len(AREA)), "school": np.arange(3900) // 30}
)
UNITS["z"], UNITS["w"] = RNG.choice(["p", "q"], len(AREA)), UNITS.x + RNG.normal(0, 0.5, len(AREA))
_ERROR = (0.8 - RNG.gamma(2, 0.4, len(AREA))) * np.exp(RNG.normal(0, 0.2, 13))[AREA]
UNITS["y"] = np.exp(6 + 0.4 * UNITS.x + RNG.normal(0, 0.2, 13)[AREA] + _ERROR)
SAMPLE = UNITS[UNITS.area < 12].groupby("area").sample(25, random_state=0)
SAMPLE["weight"] = RNG.uniform(5, 20, len(SAMPLE))
MATRIX = {"z": np.array([[0.9, 0.1], [0.2, 0.8]])}
SHORT = QUICK | {"draws": 150, "tune": 250}


def model_of(formula="y ~ x", data=SAMPLE, **options):
    return sae.unit_level(formula, data, area="area", **options)


def data_of(model):
    return model._blueprint.hook.data


@cache
def fit_of(transform, residuals=None):
    return model_of(population=UNITS, transform=transform, residuals=residuals).fit(**SHORT)


def components(scores, sigma):
    """The flexible errors, from their description."""
    weights = special.softmax([0, scores[0] - 1, scores[1] - 2])
    means = np.array([0, scores[2], scores[3]])
    sds = np.exp([0, 0.4 + scores[4] / 2, 0.9 + scores[5] / 2])
    means = means - weights @ means
    factor = sigma / np.sqrt(weights @ (means**2 + sds**2))
    return weights, means * factor, sds * factor


def spread(named, x, area):
    slope = np.polyfit(SAMPLE.x, np.log(SAMPLE.y), 1)[0]
    index = 2 * np.tanh(np.sign(slope) * (x - SAMPLE.x.mean()) / SAMPLE.x.std(ddof=0) / 2)
    return np.exp(named["spread_effect"][area] + named["spread_slope"] * index)


def swapped(scores):
    """The scores of the same mixture, with its first two components in each other's place."""
    weights, means, sds = (part[[1, 0, 2]] for part in components(scores, 1))
    return np.r_[
        np.log(weights[1:] / weights[0]) + np.array([1, 2]),
        (means[1:] - means[0]) / sds[0],
        2 * (np.log(sds[1:] / sds[0]) - [0.4, 0.9]),
    ]


@pytest.mark.parametrize("scores", np.random.default_rng(2).normal(size=(3, 6)))
def test_the_shapes_prior_is_the_same_under_either_numbering(scores):
    other = swapped(scores)
    slopes = [(swapped(scores + step) - swapped(scores - step)) / 2e-6 for step in 1e-6 * np.eye(6)]
    stretch = abs(np.linalg.det(slopes))
    expected = (stats.norm.pdf(scores).prod() + stats.norm.pdf(other).prod() * stretch) / 2
    here, there = (np.exp(three_normals.prior_density(one, np)) for one in (scores, other))
    assert here == pytest.approx(expected, rel=1e-6)
    assert here == pytest.approx(there * stretch, rel=1e-6)


def test_the_shapes_prior_draws_follow_its_density():
    rng = np.random.default_rng(3)
    draws = [three_normals.draw_prior(rng) for _ in range(2000)]
    ratios = [
        np.exp(stats.norm.logpdf(one).sum() - three_normals.prior_density(one, np)) for one in draws
    ]
    assert np.mean(ratios) == pytest.approx(1, abs=4 * stats.sem(ratios))


def test_the_log_likelihood_is_the_density_of_the_income_written_out():
    fit = fit_of("log")
    found = fit.idata.log_likelihood["y"].to_numpy()[0]
    for draw in (0, 77):
        v = {name: values[draw] for name, values in flat_draws(fit._tree["posterior"]).items()}
        weights, means, sds = components(v["residual_shape_raw"], v["sigma_unit"])
        mean = (v["beta"][0] + v["beta"][1] * SAMPLE.x + v["area_effect"][SAMPLE.area]).to_numpy()
        factor = spread(v, SAMPLE.x.to_numpy(), SAMPLE.area)[:, None]
        each = stats.lognorm.pdf(
            SAMPLE[["y"]], sds * factor, scale=np.exp(mean[:, None] + means * factor)
        )
        np.testing.assert_allclose(found[draw], np.log(each @ weights), rtol=1e-9)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x", {"transform": "box_cox", "residuals": "normal", "weight": "weight"}),
        ("y ~ mc(z) + me(w, se=0.5)", {"transform": "log_shift", "transition": MATRIX}),
    ],
)
def test_the_shortcut_is_the_observed_variables_density(formula, options):
    model = model_of(formula, **options)
    short, whole = density_of(model), translate(model.pymc, model._blueprint.priors.start)
    points = short.start + np.random.default_rng(1).uniform(-0.5, 0.5, (2, len(short.start)))
    np.testing.assert_allclose(short.with_gradient(points), whole.with_gradient(points), 1e-8, 1e-8)


def test_flexible_errors_with_noisy_covariates_are_the_convolution():
    model = model_of("y ~ me(w, se=0.5)", transform="log")
    data, v = data_of(model), log_density(model, 0)[1]
    named = {name: np.asarray(value)[None] for name, value in v.items()}
    mixture = mixture_of(data, data.sample.units, named, np)
    weights, means, sds = components(v["residual_shape_raw"], v["sigma_unit"])
    grid = np.linspace(-8, 8, 4001)[:, None]
    error = data.sample.outcome - mixture.mean[0, 0] - np.sqrt(mixture.variance[0, 0]) * grid
    factor = mixture.spread[0, 0]
    density = stats.norm.pdf((error / factor)[..., None], means, sds) @ weights / factor
    expected = np.trapezoid(density * stats.norm.pdf(grid), grid, axis=0)
    found = data.family.class_densities(data.sample.outcome, mixture, named, np)[0, 0]
    np.testing.assert_allclose(found, np.log(expected), atol=1e-6)


@pytest.mark.slow
def test_area_means_are_those_of_a_simulated_census():
    fit, rng = fit_of("log"), np.random.default_rng(1)
    draws, rest = flat_draws(fit._tree["posterior"]), UNITS.drop(SAMPLE.index).query("area < 12")
    top, simulated = SAMPLE.y.max() + 2 * np.ptp(SAMPLE.y), []
    for draw in range(len(draws["beta"])):
        v = {name: values[draw] for name, values in draws.items()}
        weights, means, sds = components(v["residual_shape_raw"], v["sigma_unit"])
        which = rng.choice(3, len(rest), p=weights)
        error = rng.normal(means[which], sds[which]) * spread(v, rest.x, rest.area)
        y = np.exp(v["beta"][0] + v["beta"][1] * rest.x + v["area_effect"][rest.area] + error)
        simulated.append(np.bincount(rest.area, y.clip(upper=top)) + SAMPLE.groupby("area").y.sum())
    simulated, ours = np.array(simulated) / 300, fit.draws()[:, :12]
    gaps = ours - simulated
    assert (np.abs(gaps.mean(axis=0)) < 4.5 * gaps.std(axis=0) / len(gaps) ** 0.5).all()
    assert ours.std(axis=0).mean() == pytest.approx(simulated.std(axis=0).mean(), rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("transform", ["log", "log_shift", "box_cox", "normal_scores"])
def test_every_transform_estimates_the_outcomes_own_mean(transform):
    fit, truth = fit_of(transform), UNITS.groupby("area").y.mean()
    found = fit.estimates
    assert (
        (found.estimate - truth).abs() < 4 * found.se
    ).all() and found.se.max() < truth.max() / 2
    np.testing.assert_allclose(found.direct[:12], SAMPLE.groupby("area").y.mean())
    np.testing.assert_array_equal(fit.idata.observed_data["y"], SAMPLE.y)
    copies = fit.posterior_predictive(seed=1).posterior_predictive["y"]
    assert float(copies.median()) == pytest.approx(SAMPLE.y.median(), rel=0.1)


def test_the_checks_catch_normal_errors_that_are_not_and_pass_flexible_ones():
    assert sae.checks.residuals(fit_of("log", "normal"), units=True).table.fired["skewness"]
    assert not sae.checks.residuals(fit_of("log"), units=True).table.fired["skewness"]
    skewness = fit_of("log").parameters.loc["residual_skewness"]
    assert abs(skewness.estimate + 2**0.5) < 4 * skewness.se
    assert any("not normal" in note for note in fit_of("log", "normal").warnings)
    assert not any("not normal" in note for note in fit_of("log").warnings)


def test_cross_validation_compares_densities_of_the_income_and_not_scores():
    fits = {"normal": fit_of("log", "normal"), "flexible": fit_of("log")}
    assert sae.compare(fits).loo.index[0] == "flexible"
    assert fit_of("normal_scores")._context.likelihood_weights is not None


@pytest.mark.slow
def test_all_the_features_combine():
    model = model_of(
        "y ~ mc(z) + me(w, se=0.5)", transform="normal_scores", transition=MATRIX, weight="weight",
        cluster="school", population=UNITS, population_labels="observed",
    )  # fmt: skip
    found = model.fit(**SHORT | {"draws": 60}).estimates
    assert ((found.estimate - UNITS.groupby("area").y.mean()).abs() < 4 * found.se).all()


def test_without_a_population_the_means_are_the_samples_own():
    fit = model_of(transform="log", residuals="normal").fit(**SHORT)
    v = flat_draws(fit._tree["posterior"])
    linear = v["beta"] @ [np.ones(300), SAMPLE.x] + v["area_effect"][:, SAMPLE.area]
    means = np.exp(linear + v["sigma_unit"][:, None] ** 2 / 2).reshape(-1, 12, 25).mean(axis=2)
    error = monte_carlo_error(means.reshape(2, -1, 12))
    assert (np.abs(fit.estimates.estimate - means.mean(axis=0)) < error).all()


def test_the_power_and_the_shift_that_made_the_data_are_found():
    latent = 10 + UNITS.x + RNG.normal(0, 0.5, 13)[AREA] + RNG.normal(0, 1.5, len(AREA))
    made = UNITS.assign(power=latent**2.5, shift=np.exp(latent / 3) - 20)
    found = data_of(model_of("power ~ x", made, transform="box_cox")).scale
    assert found.power == pytest.approx(0.4, abs=0.08) and found.shift == 0
    found = data_of(model_of("shift ~ x", made, transform="log_shift")).scale
    assert found.shift == pytest.approx(20, abs=1.5)
    assert fit_of("box_cox").parameters.loc["power", "se"] == 0


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.floats(-1, 2), st.integers(0, 99), st.sampled_from([1, 100, 400]))
def test_a_scale_goes_there_and_back_and_stays_in_bounds(power, seed, heap):
    rng = np.random.default_rng(seed)
    y = np.round(rng.lognormal(6, 1, 80) / heap) * heap
    scales = ShiftedLog(5.0, 1e5), BoxCox(power, 5.0, 1e5), normal_scores(y, rng.uniform(1, 9, 80))
    for scale in scales:
        np.testing.assert_allclose(scale.backward(scale.forward(y)), y, rtol=1e-9, atol=1e-7)
        back = scale.backward(np.sort(rng.standard_cauchy(200) * 100))
        assert (np.diff(back) >= 0).all() and scale.bounds[0] <= back[0] <= back[-1] <= 1e5


def test_the_table_of_moments_is_the_lognormals():
    latent = np.linspace(4, 8, 50)
    mean, sd = np.linspace(3, 9, 40), np.linspace(0.05, 1, 40)
    first, second = moment_table(ShiftedLog(0.0, 1e9), latent).at(mean, sd)
    np.testing.assert_allclose(first, np.exp(mean + sd**2 / 2), rtol=0.011)
    np.testing.assert_allclose(second[15:], np.exp(2 * mean + 2 * sd**2)[15:], rtol=0.045)


def test_ties_do_not_dilute_the_slopes_and_row_order_does_not_matter():
    latent = UNITS.x + RNG.normal(0, 1, len(AREA))
    censored = UNITS.assign(y=latent.clip(lower=0))
    sample = data_of(model_of(data=censored, transform="normal_scores")).sample
    assert np.corrcoef(sample.outcome, UNITS.x)[0, 1] == pytest.approx(0.5**0.5, abs=0.03)
    backwards = data_of(model_of(data=censored[::-1], transform="normal_scores")).sample
    np.testing.assert_allclose(backwards.outcome[::-1], sample.outcome, atol=1e-5)


@pytest.mark.parametrize(
    ("y", "transform", "word"),
    [
        (SAMPLE.y.clip(upper=SAMPLE.y.quantile(0.9)), "normal_scores", "top-coded"),
        (SAMPLE.y.round(-2) + 50, "log", "heaped"),
    ],
)
def test_coded_incomes_are_fitted_with_a_warning(y, transform, word):
    assert word in repr(model_of(data=SAMPLE.assign(y=y), transform=transform))
    assert word not in repr(model_of(transform=transform))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"transform": "sqrt"}, ["transform", "box_cox"]),
        ({"transform": "log", "data": SAMPLE.assign(y=SAMPLE.y - 300)}, ["y is zero", "log_shift"]),
        ({"transform": "box_cox", "shift": -300}, ["plus the shift"]),
        ({"transform": "log", "power": 1}, ["power=", "box_cox"]),
        ({"shift": 1}, ["shift=", "log_shift"]),
        ({"transform": "box_cox", "power": "1"}, ["must be a number"]),
        ({"transform": "log", "family": "poisson"}, ["continuous"]),
        ({"residuals": "student"}, ["residuals", "flexible"]),
        ({"formula": "y ~ mc(z)", "robust": True, "transform": "log"}, ["whole distribution"]),
        ({"formula": "log(y) ~ x"}, ["transform='log'", "unit_level"]),
        (
            {"transform": "log", "count": "N"}
            | {"population": UNITS.groupby("area")[["x"]].mean().assign(N=300)},
            ["holds means"],
        ),
    ],
)
def test_bad_options_are_refused(options, words):
    assert_refused(words, model_of, **options)
