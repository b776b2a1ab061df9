"""Several effects and counted outcomes at unit level, against the hierarchy written out."""

import numpy as np
import pandas as pd
import pytest
from helpers import QUICK, assert_refused, density_of, log_density
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, special, stats

import saeme_pymc as sae
from saeme_pymc.factories.unit.hierarchy import outcome_density
from saeme_pymc.inputs.formula import parse
from saeme_pymc.results import likelihood
from saeme_pymc.sampling.density import translate

RNG = np.random.default_rng(0)
UNITS = pd.DataFrame(
    {
        "area": np.arange(96) % 6,
        "g": RNG.choice(list("abc"), 96),
        "x": RNG.integers(2, size=96),
        "z": RNG.choice(list("pq"), 96),
        "w": RNG.normal(size=96).round(),
        "size": RNG.choice([3, 400], 96),
    }
)
UNITS["count"] = RNG.binomial(UNITS["size"], special.expit(RNG.normal(0.3 * UNITS.w - 1, 0.3)))
UNITS["binary"], UNITS["score"] = UNITS["count"] % 2, RNG.normal(UNITS.x, 1)
MATRIX = np.array([[0.9, 0.1], [0.2, 0.8]])
NORMAL, HALF = {"dist": "Normal", "mu": 0, "sigma": 2}, {"dist": "HalfNormal", "sigma": 1}


def beta_binomial(y, n, eta, named):
    total = named["overdispersion"] ** -2
    return stats.betabinom.pmf(y, n, total * special.expit(eta), total * special.expit(-eta))


def negative_binomial(y, n, eta, named):
    shape = named["overdispersion"] ** -2
    return stats.nbinom.pmf(y, shape, shape / (shape + n * np.exp(eta)))


FAMILIES = {
    "gaussian": ("score", {}, lambda y, n, eta, v: stats.norm.pdf(y, eta, v["sigma_unit"])),
    "bernoulli": ("binary", {}, lambda y, n, eta, v: stats.bernoulli.pmf(y, special.expit(eta))),
    "binomial": (
        "count",
        {"trials": "size"},
        lambda y, n, eta, v: stats.binom.pmf(y, n, special.expit(eta)),
    ),
    "beta_binomial": ("count", {"trials": "size"}, beta_binomial),
    "poisson": (
        "count",
        {"exposure": "size"},
        lambda y, n, eta, v: stats.poisson.pmf(y, n * np.exp(eta)),
    ),
    "negative_binomial": ("count", {"exposure": "size"}, negative_binomial),
}
COUNTS = list(FAMILIES)[2:]


def model_of(family, terms, data=UNITS, **options):
    outcome, keywords, _ = FAMILIES[family]
    if "mc(" in terms:
        options |= {"transition": {"z": MATRIX}, "shares": "uniform", "robust": False}
    formula = f"{outcome} ~ {terms}"
    return sae.unit_level(formula, data, area="area", family=family, **keywords | options)


def near_start(model, seed):
    start = density_of(model).start
    return start + np.random.default_rng(seed).uniform(-0.5, 0.5, len(start))


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
def test_the_posterior_is_the_hierarchy_written_out(family):
    """In the effects and coefficients themselves, so every guide's Jacobian is tried too."""
    scales = ["sigma_area", "sigma_g", "sigma_area:g"]
    scales += {"gaussian": ["sigma_unit"]}.get(family, [])
    scales += ["overdispersion"] if "_" in family else []
    priors = dict.fromkeys(scales, HALF) | {"Intercept": NORMAL, "x": NORMAL}
    model = model_of(family, "x + (1 | g) + (1 | area:g)", priors=priors)
    density, (outcome, _, chance) = density_of(model), FAMILIES[family]
    groups = {"area": ["area"], "g": ["g"], "area:g": ["area", "g"]}
    kept = [*scales, "beta", *(f"{name}_effect" for name in groups)]

    def natural(points):
        named = density.variables(points[None])
        return np.hstack([named[name][1][0].reshape(len(points), -1) for name in kept])

    gaps = []
    for point in (near_start(model, seed) for seed in range(3)):
        named = {name: v[0, 0] for name, (_, v) in density.variables(point[None, None]).items()}
        eta = named["beta"][0] + named["beta"][1] * UNITS.x
        total = stats.norm.logpdf(named["beta"], 0, 2).sum()
        total += sum(stats.halfnorm.logpdf(named[name]) for name in scales)
        for name, columns in groups.items():
            eta += named[f"{name}_effect"][UNITS.groupby(columns).ngroup()]
            total += stats.norm.logpdf(named[f"{name}_effect"], 0, named[f"sigma_{name}"]).sum()
        total += np.log(chance(UNITS[outcome], UNITS["size"], eta, named)).sum()
        steps = 1e-5 * np.eye(len(point))
        jacobian = (natural(point + steps) - natural(point - steps)) / 2e-5
        gaps.append(total + np.linalg.slogdet(jacobian)[1] - density.with_gradient([point])[0, -1])
    np.testing.assert_allclose(gaps, 0, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("family", COUNTS)
def test_counts_with_errors_in_the_covariates_equal_numerical_integration(family):
    """A count out of 400 is far sharper than the spread of its unknown covariate."""
    model = model_of(family, "mc(z) + me(w, var=0.5)")
    named = log_density(model, near_start(model, 1))[1]
    draws = {name: np.asarray(value)[None] for name, value in named.items()}
    ours = outcome_density(model._blueprint.hook.data, UNITS["count"].to_numpy(float), draws, np)
    (intercept, of_z, of_w), (_, on_z, _, constant) = named["beta"], named["covariate_beta"][0]
    grid = np.linspace(-8, 8, 4001)
    for row, unit in enumerate(UNITS[:12].to_dict("records")):
        joint = written = 0
        for true in (0, 1):
            mean = constant + on_z * true + named["covariate_area"][0, unit["area"]]
            weight = stats.norm.pdf(grid, mean, named["covariate_cov"][0, 0] ** 0.5)
            weight *= (
                stats.norm.pdf(unit["w"], grid, 0.5**0.5) * MATRIX[true, int(unit["z"] == "q")]
            )
            eta = intercept + of_z * true + of_w * grid + named["area_effect"][unit["area"]]
            chance = FAMILIES[family][2](unit["count"], unit["size"], eta, named)
            joint += integrate.trapezoid(weight * chance, grid)
            written += integrate.trapezoid(weight, grid)
        assert ours[0, row] == pytest.approx(np.log(joint / written), abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "terms"),
    [
        ("gaussian", "w + x + (1 | g)"),
        ("bernoulli", "x + (1 | g)"),
        ("bernoulli", "mc(z) + me(w, var=0.5)"),
        ("poisson", "x"),
        ("beta_binomial", "mc(z)"),
    ],
)
def test_the_collapsed_density_equals_the_one_over_units(family, terms):
    model = model_of(family, terms, pd.concat([UNITS, UNITS[::2]]))
    assert model.pymc.observed_RVs[0].type.shape == (144,)
    points = [near_start(model, seed) for seed in range(2)]
    plain = translate(model.pymc, model._blueprint.priors.start)
    np.testing.assert_allclose(
        density_of(model).with_gradient(points), plain.with_gradient(points), 1e-8, 1e-8
    )


@pytest.mark.parametrize("family", COUNTS)
def test_a_family_draws_from_its_own_density_and_has_its_moments(family):
    own = model_of(family, "x")._blueprint.hook.data.family
    draws, size = {"overdispersion": np.full(20_000, 0.4)}, np.array([12.0])
    mean = np.full((20_000, 1, 1), 0.3)
    drawn = own.draw(mean, size, draws, np.random.default_rng(0)).ravel()
    values = np.arange(13.0 if "trials" in FAMILIES[family][1] else 90.0)
    chances = FAMILIES[family][2](values, 12, own.link.forward(0.3), {"overdispersion": 0.4})
    assert own.variance(mean, size, draws)[0] == pytest.approx(chances @ (values - 3.6) ** 2)
    below = (drawn[:, None] <= values).mean(axis=0)
    assert np.abs(below - chances.cumsum()).max() < stats.kstwo.isf(1e-4, len(drawn))


@pytest.mark.slow
def test_disease_mapping_is_one_call():
    """With a noisy covariate, each area's own count must still inform its rate."""
    rng = np.random.default_rng(1)
    true = rng.normal(size=60)
    risk = np.exp(0.5 * true + rng.normal(0, 0.1, 60))
    areas = pd.DataFrame({"area": range(60), "w": rng.normal(true, 0.6), "e": [0, *[300] * 59]})
    areas["cases"] = rng.poisson(areas.e * risk)
    chain = [(i, i + 1) for i in range(59)]
    fit = sae.unit_level(
        "cases ~ me(w, se=0.6)",
        areas,
        area="area",
        family="poisson",
        exposure="e",
        neighbours=chain,
    ).fit(**QUICK)
    table = fit.estimates
    assert not any("no population" in note for note in fit.warnings)
    assert np.mean(((table.estimate - risk) / table.se) ** 2) < stats.chi2.isf(1e-3, 60) / 60
    assert (table.se[1:] < 1.1 * np.sqrt(table.estimate[1:] / 300)).all()
    np.testing.assert_allclose(table.direct_se[1:], np.sqrt(areas.cases[1:]) / 300)
    assert table.se[0] > 2 * np.sqrt(table.estimate[0] / 300)
    found = sae.checks.run_all(fit)
    assert {"goodness_of_fit", "residuals", "posterior_predictive", "morans_i"} <= set(found)
    assert not found["goodness_of_fit"].fired


def test_a_coefficient_that_separates_the_outcome_converges():
    fit = model_of("bernoulli", "x + w", UNITS.assign(binary=UNITS.x)).fit(seed=1, progress=False)
    assert fit.converged
    assert fit.provenance["sampler"]["divergences"] == 0
    assert fit.parameters.lower["x"] > 4


def test_writing_out_the_areas_own_effect_changes_nothing():
    plain, written = (model_of("gaussian", terms) for terms in ("x", "x + (1 | area)"))
    assert str(plain) == str(written)
    assert log_density(plain, 0)[0] == log_density(written, 0)[0]


def test_the_log_likelihood_is_computed_late_and_thinned_when_large(tmp_path, monkeypatch):
    fit = model_of("poisson", "x + (1 | g)").fit(**QUICK | {"draws": 40})
    named = {name: fit.idata.posterior[name].to_numpy() for name in fit.idata.posterior.data_vars}
    eta = named["beta"] @ [np.ones(96), UNITS.x] + named["area_effect"][..., UNITS.area]
    eta += named["g_effect"][..., UNITS.groupby("g").ngroup()]
    expected = stats.poisson.logpmf(UNITS["count"], UNITS["size"].to_numpy() * np.exp(eta))
    assert "log_likelihood" not in fit._tree.children
    late = fit.idata.log_likelihood["count"]
    np.testing.assert_allclose(late[1, 3:9:2, [7, 2]], expected[1, 3:9:2][:, [7, 2]])
    np.testing.assert_allclose(late[:, -1, ::-5], expected[:, -1, ::-5])
    np.testing.assert_allclose(late, expected)

    fit.save(tmp_path / "small.nc")
    assert "log_likelihood" in sae.load(tmp_path / "small.nc")._tree.children
    monkeypatch.setattr(likelihood, "_MOST_SAVED", 0)
    monkeypatch.setattr(likelihood, "_MOST_BYTES", expected.nbytes / 4)
    fit.save(tmp_path / "large.nc")
    thinned = sae.load(tmp_path / "large.nc").idata.log_likelihood["count"]
    with pytest.warns(sae.SaemeWarning, match="one draw in 4"):
        np.testing.assert_allclose(thinned, expected[:, ::4])


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.permutations(["x", "C(z)", "(1 | g)", "(1|`a b`:h)", "I((w > 0) * 2)"]))
def test_a_grouping_may_stand_anywhere_in_a_formula(terms):
    formula = parse("y ~ " + " + ".join(terms))
    assert set(formula.groups) == {("g",), ("a b", "h")}
    assert formula.terms == parse("y ~ " + " + ".join(t for t in terms if "|" not in t)).terms


def first_is(column, value):
    return UNITS.assign(**{column: [value, *UNITS[column][1:]]})


@pytest.mark.parametrize(
    ("family", "terms", "data", "options", "words"),
    [
        ("binomial", "x", first_is("count", 401), {}, ["count is above", "1 area: 0"]),
        ("binomial", "x", first_is("size", 400.5), {}, ["trials is not a whole number"]),
        ("binomial", "x", UNITS, {"trials": None}, ["needs trials="]),
        ("binomial", "x", UNITS, {"exposure": "size"}, ["exposure= is for", "'poisson'"]),
        ("binomial", "x", UNITS, {"trials": "count"}, ["always equals its trials"]),
        ("beta_binomial", "x", UNITS.assign(count=UNITS.x), {"trials": 1}, ["several trials"]),
        ("poisson", "x", first_is("count", -1), {}, ["count is negative"]),
        ("poisson", "x", first_is("count", 0.5), {}, ["not a whole number", "exposure="]),
        ("poisson", "x", first_is("size", 0).assign(count=range(1, 97)), {}, ["exposure is zero"]),
        ("poisson", "x", UNITS, {"population": UNITS[["area", "x"]]}, ["'size'", "exposure"]),
        ("negative_binomial", "1", UNITS[:6], {}, ["one unit", "'poisson'"]),
        ("gaussian", "(1 | g)", first_is("g", None), {}, ["g is missing", "1 area: 0"]),
        ("gaussian", "(1 | g)", UNITS.assign(g="a"), {}, ["one level", "Remove"]),
        ("gaussian", "(1 | g)", UNITS.assign(g=range(96)), {}, ["Every level of g has one unit"]),
        ("gaussian", "(1 | unit)", UNITS.assign(unit=UNITS.g), {}, ["sigma_unit", "Rename"]),
        ("gaussian", "mc(z) + (1 | z)", UNITS, {}, ["z is marked as measured with error"]),
        ("gaussian", "(1 | g)", UNITS, {"population": UNITS[["area"]]}, ["no column 'g'"]),
        ("gaussian", "(1 | g)", UNITS, {"population": UNITS.assign(g=UNITS.w)}, ["Code both"]),
        (
            "gaussian",
            "(1 | area:g)",
            UNITS,
            {"population": UNITS.assign(g=UNITS.g.replace("a", "A"))},
            ["'A' against 'a'"],
        ),
    ],
)
def test_bad_input_is_refused(family, terms, data, options, words):
    assert_refused(words, model_of, family, terms, data, **options)


def test_a_baseline_with_one_effect_refuses_another():
    call = sae.baselines.nested_error
    assert_refused(["(1 | g)", "unit_level"], call, "score ~ (1 | g)", UNITS, area="area")
