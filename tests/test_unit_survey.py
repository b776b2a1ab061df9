"""Survey weights and clusters in the unit-level model."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from helpers import QUICK, assert_refused, assert_same_posterior, density_of, log_density
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import saeme_pymc as sae
from saeme_pymc.sampling.density import translate

RNG = np.random.default_rng(0)
AREA, CLUSTER = np.repeat(np.arange(40), 400), np.repeat(np.arange(800), 20)
UNITS = pd.DataFrame({"area": AREA, "school": CLUSTER, "x": RNG.normal(size=len(AREA))})
UNITS["z"], UNITS["tries"] = RNG.choice(["p", "q"], len(AREA)), RNG.integers(1, 6, len(AREA))
_MEAN = 0.5 * UNITS.x + RNG.normal(0, 0.3, 40)[AREA]
UNITS["y"] = RNG.normal(_MEAN, 1)
UNITS["shared"] = UNITS.y + RNG.normal(0, 0.8, 800)[CLUSTER]
UNITS["high"] = RNG.binomial(1, special.expit(UNITS.shared - UNITS.y + _MEAN))
UNITS["hits"] = RNG.binomial(UNITS["tries"], special.expit(UNITS.y))
UNITS["chance"], UNITS["noise"] = np.exp(-UNITS.y), np.exp(RNG.normal(0, 0.7, len(AREA)))


def sample(seed=0, **design):
    draw = sae.studies.repeated_samples(UNITS, outcome="y", area="area", **design)
    return draw(np.random.default_rng(seed)).data


INFORMATIVE = sample(size=20, chance="chance")
TWO_STAGE = sample(size=3, cluster="school", within=5, chance="noise", cluster_chance="chance")
DESIGN = {"weight": "weight", "cluster": "school", "strata": "area"}


def model_of(data, formula="y ~ x", **options):
    return sae.unit_level(formula, data, area="area", **options)


def hierarchy_of(model):
    return model._blueprint.hook.data


@cache
def informative_fit():
    return model_of(INFORMATIVE, population=UNITS, weight="weight").fit(**QUICK)


@pytest.mark.slow
@settings(max_examples=4, derandomize=True, deadline=None)
@given(st.floats(-8, 8))
def test_the_units_of_the_weights_do_not_matter(power):
    plain, scaled = (
        model_of(TWO_STAGE.assign(weight=TWO_STAGE.weight * factor), population=UNITS, **DESIGN)
        for factor in (1, 10**power)
    )
    assert log_density(scaled, 0)[0] == pytest.approx(log_density(plain, 0)[0], rel=1e-9)


def test_weights_that_are_equal_in_each_area_give_the_unweighted_fit():
    data, options = INFORMATIVE.assign(weight=3.0 + INFORMATIVE.area), QUICK | {"draws": 20}
    weighted = model_of(data, population=UNITS, weight="weight").fit(**options)
    np.testing.assert_array_equal(
        weighted.draws(), model_of(data, population=UNITS).fit(**options).draws()
    )
    assert_refused(["no weights that vary"], sae.checks.weights, weighted)


def test_the_posterior_is_the_weighted_hierarchy_written_out():
    half, normal = {"dist": "HalfNormal", "sigma": 1}, {"dist": "Normal", "mu": 0, "sigma": 2}
    scales, few = ["sigma_area", "sigma_cluster", "sigma_unit"], TWO_STAGE[TWO_STAGE.area < 5]
    priors = dict.fromkeys(scales, half) | {"Intercept": normal, "x": normal}
    model = model_of(few, priors=priors, **DESIGN)
    powers, error = hierarchy_of(model).sample.powers, hierarchy_of(model).effects[-1]
    relative = few.weight / few.groupby("area").weight.transform("mean")
    assert (pd.Series(powers / relative).groupby(few.area).std() < 1e-12).all()
    of_cluster = few.groupby(["area", "school"]).weight.mean()
    of_cluster /= of_cluster.groupby("area").transform("mean")

    density, gaps = density_of(model), []
    kept = [*scales, "beta", "area_effect", "cluster_effect", "weighting_bias", "weighting_effect"]

    def natural(points):
        named = density.variables(points[None])
        return np.hstack([named[name][1][0].reshape(len(points), -1) for name in kept])

    for seed in range(3):
        total, v = log_density(model, seed)
        mean = (
            v["beta"][0]
            + v["beta"][1] * few.x
            + (v["area_effect"] + v["weighting_effect"])[few.area]
        )
        mean += v["cluster_effect"][few.groupby("school").ngroup()]
        terms = [
            powers * stats.norm.logpdf(few.y, mean, v["sigma_unit"]),
            stats.norm.logpdf(v["beta"], 0, 2),
            stats.halfnorm.logpdf([v[name] for name in scales]),
            stats.norm.logpdf(v["area_effect"], 0, v["sigma_area"]),
            stats.norm.logpdf(v["cluster_effect"], 0, v["sigma_cluster"] / np.sqrt(of_cluster)),
            stats.norm.logpdf(v["weighting_bias"], error.bias, error.bias_variance**0.5),
            stats.norm.logpdf(
                v["weighting_effect"],
                v["weighting_bias"] * error.leverage,
                v["sigma_cluster"] * np.sqrt(error.excess),
            ),
        ]
        point = density.start + np.random.default_rng(seed).uniform(-1, 1, len(density.start))
        steps = 1e-5 * np.eye(len(point))
        jacobian = (natural(point + steps) - natural(point - steps)) / 2e-5
        gaps.append(sum(map(np.sum, terms)) + np.linalg.slogdet(jacobian)[1] - total)
    np.testing.assert_allclose(gaps, 0, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ mc(z) + me(x, var=0.1)", {"robust": False}),
        ("high ~ mc(z)", {"family": "bernoulli"}),
        ("hits ~ z", {"family": "binomial", "trials": "tries"}),
        ("hits ~ x + (1 | z)", {"family": "negative_binomial", "exposure": "tries"}),
    ],
)
def test_every_likelihood_is_weighted_alike_in_pymc_and_in_the_sampler(formula, options):
    if "mc" in formula:
        options = options | {"transition": {"z": [[0.9, 0.1], [0.1, 0.9]]}}
    model = model_of(TWO_STAGE[TWO_STAGE.area < 8], formula, **DESIGN, **options)
    ours, plain = density_of(model), translate(model.pymc, model._blueprint.priors.start)
    points = ours.start + RNG.uniform(-0.5, 0.5, (2, len(ours.start)))
    np.testing.assert_allclose(ours.with_gradient(points), plain.with_gradient(points), 1e-7, 1e-7)
    fit = model.fit(**QUICK | {"draws": 10, "tune": 30})
    assert np.isfinite(fit.estimates.estimate).all()


def test_informative_selection_is_corrected_and_reported(tmp_path):
    """Unweighted, every area is about one residual standard deviation too low."""
    informative_fit().save(tmp_path / "fit.nc")
    fit, truth = sae.load(tmp_path / "fit.nc"), UNITS.groupby("area").y.mean()
    intercept = fit.parameters.loc["Intercept"]
    assert abs((fit.estimates.estimate - truth).mean()) < 3 * intercept.se < 0.5
    assert sae.checks.weights(fit).p_value < 1e-6
    assert any("follow the outcome closely" in note for note in fit.warnings)
    np.testing.assert_allclose(sae.poststratify(fit, UNITS).draws(), fit.draws())
    assert {"weights", "goodness_of_fit", "posterior_predictive"} <= set(sae.checks.run_all(fit))


def test_the_estimated_bias_is_that_of_an_areas_weighted_mean():
    """Against the real bias over repeated samples, of which first order recovers most."""
    truth, real, estimated = UNITS.groupby("area").y.mean(), [], []
    for seed in range(12):
        data = sample(seed, size=10, chance="chance")
        means = (data.y * data.weight).groupby(data.area).sum() / data.groupby("area").weight.sum()
        error = hierarchy_of(model_of(data, "y ~ 1", weight="weight")).effects[-1]
        real.append((means - truth).mean())
        estimated.append((error.bias * error.leverage).mean())
    left = np.subtract(real, estimated)
    assert np.mean(real) < -5 * stats.sem(real)
    assert abs(left.mean()) < 0.3 * abs(np.mean(real)) + 2 * stats.sem(left)


def test_weights_that_are_only_noise_are_found_not_to_matter():
    fit = model_of(sample(size=20, chance="noise"), weight="weight").fit(**QUICK | {"draws": 10})
    assert sae.checks.weights(fit).p_value > 0.01
    assert not any("follow the outcome" in note for note in fit.warnings)


@pytest.mark.slow
def test_weighted_and_unweighted_fits_are_not_compared_by_cross_validation():
    plain = model_of(INFORMATIVE, population=UNITS).fit(**QUICK)
    assert sae.compare({"with": informative_fit(), "without": plain}).loo["data"].is_unique


def test_a_unit_of_weight_zero_informs_no_parameter():
    zero = INFORMATIVE.assign(weight=INFORMATIVE.weight.where(INFORMATIVE.index % 5 > 0, 0))
    whole, kept = (
        hierarchy_of(model_of(d, weight="weight")) for d in (zero, zero[zero.weight > 0])
    )
    assert whole.sample.powers[zero.weight == 0].max() < 1e-8
    np.testing.assert_allclose(whole.sample.powers[zero.weight > 0], kept.sample.powers, rtol=1e-3)


def test_the_direct_estimates_beside_the_fit_follow_the_design():
    fit = model_of(TWO_STAGE, **DESIGN).fit(**QUICK | {"draws": 10})
    direct = sae.baselines.direct("y", TWO_STAGE, area="area", **DESIGN).estimates
    np.testing.assert_allclose(fit.estimates[["direct", "direct_se"]], direct[["estimate", "se"]])


@pytest.mark.parametrize(("outcome", "family"), [("shared", "gaussian"), ("high", "bernoulli")])
def test_unnamed_clusters_predict_as_named_ones_of_that_size_do(outcome, family):
    data = sample(size=4, cluster="school").query("area < 12")
    population = UNITS[UNITS.area < 14]
    fit = model_of(data, f"{outcome} ~ 1", family=family, cluster="school").fit(**QUICK)
    named, unnamed = (
        fit.predict(population),
        fit.predict(population.drop(columns="school"), count=1),
    )
    assert_same_posterior(*(each.draws().reshape(2, 400, -1) for each in (named, unnamed)))
    assert any("about 20 each" in note and "cluster_size=" in note for note in unnamed.warnings)
    assert not any("cluster_size=" in note for note in named.warnings)


def test_cluster_labels_may_start_afresh_in_each_stratum():
    afresh = TWO_STAGE.assign(school=TWO_STAGE.groupby("area").school.rank(method="dense"))
    same = [log_density(model_of(data, **DESIGN), 0)[0] for data in (afresh, TWO_STAGE)]
    assert same[0] == pytest.approx(same[1])
    assert "name that column in strata=" in str(model_of(afresh, cluster="school"))
    assert "Every area has one school" in str(model_of(sample(size=1, cluster="school"), **DESIGN))


@pytest.mark.parametrize(
    ("formula", "changes", "options", "words"),
    [
        ("y ~ x", {"weight": -TWO_STAGE.weight}, {}, ["weight is negative", "40 areas"]),
        ("y ~ x", {"weight": TWO_STAGE.weight.shift()}, {}, ["weight is missing", "1 area: 0"]),
        ("y ~ x", {"school": TWO_STAGE.school.shift()}, {}, ["school is missing"]),
        ("y ~ x", {}, {"cluster": None, "cluster_size": 20}, ["needs cluster="]),
        ("y ~ x", {"cluster_size": 2}, {"cluster_size": "cluster_size"}, ["below the cluster's"]),
        ("y ~ x", {}, {"cluster": "area"}, ["already has as the area"]),
        ("y ~ (1 | school)", {}, {}, ["already has as school"]),
    ],
)
def test_a_bad_design_is_refused(formula, changes, options, words):
    assert_refused(words, model_of, TWO_STAGE.assign(**changes), formula, **DESIGN | options)


def test_few_clusters_with_unequal_weights_get_a_warning():
    assert "only 3 of the survey's clusters" in repr(model_of(TWO_STAGE, **DESIGN))
    many = sample(size=6, cluster="school", within=5, chance="noise")
    assert "survey's clusters" not in repr(model_of(many, **DESIGN))
