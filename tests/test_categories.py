"""The categorical and the ordinal model."""

from itertools import pairwise
from pathlib import Path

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
from labour import AREAS, CENSUS, GRADES, OUTCOMES, PEOPLE, SAMPLE, cube, fitted, model, people
from scipy import stats
from scipy.special import expit, softmax

import saeme_pymc as sae
from saeme_pymc.factories.model import Model
from saeme_pymc.numerics.cubature import normal_cubature
from saeme_pymc.results.categories import keys_in
from saeme_pymc.results.redraw import flat_draws

pytestmark = pytest.mark.filterwarnings("ignore::saeme_pymc.SaemeWarning")
each_family = pytest.mark.parametrize("family", OUTCOMES)
TINY = {"seed": 1, "draws": 10, "tune": 40, "chains": 1, "progress": False}
MATRIX = np.array([[0.9, 0.1], [0.2, 0.8]])
WEIGHTED = SAMPLE.assign(weight=3 + SAMPLE.club + SAMPLE.x)
DESIGN = sae.Design(weight="weight", cluster="psu")
CHAIN = list(pairwise(AREAS))
FORMS = {
    "plain": ("x + z", {}),
    "terms": ("s(w, k=5) + (1 + x | area) + (1 | club) + area_means()", {}),
    "design": ("x", {"sample": WEIGHTED, "design": DESIGN}),
    "unnamed clusters": ("x", {"cluster": "psu", "population": CENSUS.drop(columns="psu")}),
    "space and tails": ("x", {"neighbours": CHAIN, "heavy_tails": True}),
    "time": ("x", {"time": "year", "sample": WEIGHTED, "weight": "weight"}),
    "horseshoe": ("x + z + w + v", {"priors": "horseshoe"}),
    "noisy": ("me(w, var=0.3) * z + me(v, var=0.2, berkson=True)", {"population_labels": "true"}),
    "true classes": ("x + mc(z)", {"transition": {"z": MATRIX}, "population_labels": "true"}),
    "both errors": (
        "me(w, var=0.3) + mc(z)", {"transition": {"z": MATRIX}, "population_labels": "observed"}
    ),
    "no population": ("me(w, var=0.3) + mc(z)", {"transition": {"z": MATRIX}, "population": None}),
}  # fmt: skip


def codes_of(fit):
    return [note.code for note in fit.warnings]


@each_family
def test_shares_sum_to_one_and_hold_the_sampled_units(family):
    fit, outcome = fitted(family), OUTCOMES[family]
    assert (
        fit.estimates.index.names == ["area", outcome] and len(fit.estimates.index.unique(0)) == 16
    )
    counts = cube(fit) * 300
    np.testing.assert_allclose(counts.sum(axis=2), 300)
    np.testing.assert_allclose(counts, counts.round(), atol=1e-9)
    seen = SAMPLE.value_counts(["area", outcome]).reindex(fit.estimates.index, fill_value=0)
    assert (fit.draws() * 300 >= seen.to_numpy() - 1e-9).all()
    np.testing.assert_allclose(fit.estimates.direct.dropna(), seen.drop("a15") / 40)
    truth = PEOPLE.value_counts(["area", outcome]).reindex(fit.estimates.index) / 300
    assert 0.5 < ((fit.estimates.estimate - truth) / fit.estimates.se).std() < 1.4


def test_an_area_that_was_counted_whole_has_its_own_shares():
    whole = pd.concat([SAMPLE, PEOPLE[PEOPLE.area == "a15"]])
    found = model(sample=whole).fit(**TINY).estimates.loc["a15"]
    shares = PEOPLE[PEOPLE.area == "a15"].labour.value_counts(normalize=True)
    np.testing.assert_allclose(found.estimate, shares[found.index])
    assert (found.se == 0).all()


@pytest.mark.slow
@each_family
@pytest.mark.parametrize("form", FORMS)
def test_every_form_samples_its_density_predicts_and_is_saved(form, family, tmp_path):
    terms, options = FORMS[form]
    built = model(terms, family, **options)
    plain = Model(built.pymc, built._blueprint, built._built)
    assert log_density(built, 1)[0] == pytest.approx(log_density(plain, 1)[0], rel=1e-9)
    fit = built.fit(seed=1, draws=50, tune=150, chains=1, progress=False)
    assert fit.provenance["sampler"]["backend"] == "interpreter"
    np.testing.assert_allclose(cube(fit).sum(axis=2), 1)
    keys = list(fit.estimates.index.names)
    truth = PEOPLE.groupby([k for k in keys if k != OUTCOMES[family]])[OUTCOMES[family]]
    truth = truth.value_counts(normalize=True).reorder_levels(keys).reindex(fit.estimates.index)
    assert (fit.estimates.estimate - truth).abs().mean() < 0.07
    fit.save(tmp_path / "fit.nc")
    labels = {"population_labels": "observed"} if form == "no population" else {}
    census = options.get("population") if form == "unnamed clusters" else CENSUS
    one, other = (x.predict(census, **labels) for x in (fit, sae.load(tmp_path / "fit.nc")))
    assert one.estimates.equals(other.estimates)
    assert (one.estimates.estimate - fit.estimates.estimate).abs().mean() < 0.03
    assert np.isfinite(fit.idata.log_likelihood[OUTCOMES[family]]).all()
    copies = fit.posterior_predictive(draws=5).posterior_predictive[OUTCOMES[family]]
    assert set(np.unique(copies)) == set(range(len(fit.estimates.index.unique(1))))


def chances(family, named, columns, area):
    """… × categories by their labels, from each coefficient's column."""

    def linear(scope):
        terms = zip(named[f"{scope}beta"], columns, strict=True)
        return sum(b * column for b, column in terms) + named[f"{scope}area_effect"][area]

    if family == "categorical":
        others = [linear("inactive::"), linear("unemployed::")]
        return softmax(np.stack([0 * others[0], *others], axis=-1), axis=-1)
    common = named["threshold"] + named["beta"][0]
    cuts = np.append(0, np.cumsum(np.diff(common) * np.exp(named["width_effect"][:, area])))
    below = expit(cuts - cuts.mean() + common.mean() - linear("")[..., None])
    return np.diff(below, axis=-1, prepend=0, append=1)


@pytest.mark.slow
@each_family
def test_the_likelihood_with_errors_is_the_integral_over_the_true_covariates(family):
    options = {"transition": {"z": MATRIX}, "population": None, "shares": "uniform"}
    fit = model("me(w, var=0.5) + me(v, var=0.3) + mc(z)", family, **options).fit(**TINY)
    named = {name: x[-1] for name, x in flat_draws(fit._tree["posterior"]).items()}
    grid = np.stack(np.meshgrid(*[np.linspace(-7, 7, 141)] * 2), axis=-1)
    labels = list(fit.estimates.index.unique(1))
    for unit in (0, 77, 401):
        row, each = SAMPLE.iloc[unit], 0
        area = AREAS.index(row.area)
        for male in (0, 1):
            mean = named["covariate_beta"] @ [1, 0, 0, male, 1] + named["covariate_area"][:, area]
            weight = stats.multivariate_normal(mean, named["covariate_cov"]).pdf(grid)
            weight *= stats.multivariate_normal([row.w, row.v], [0.5, 0.3]).pdf(grid)
            found = chances(family, named, [1, grid[..., 0], grid[..., 1], male], area)
            each += MATRIX[male, int(row.z == "m")] * (weight[..., None] * found).sum(axis=(0, 1))
        expected = np.log(each[labels.index(row[OUTCOMES[family]])] / each.sum())
        ours = float(fit.idata.log_likelihood[OUTCOMES[family]][0, -1, unit])
        assert ours == pytest.approx(expected, abs=5e-3)  # two terms have 5 × 5 nodes


@pytest.mark.slow
def test_the_posterior_is_that_of_the_hierarchy_written_out():
    wide = {"dist": "Normal", "sigma": 2.0}
    ours = model("x", priors={"Intercept": wide, "x": wide}).fit(**QUICK | {"draws": 2000})
    area = pd.factorize(SAMPLE.area)[0]
    is_in = np.array([SAMPLE.labour == label for label in ("employed", "inactive", "unemployed")])
    with pm.Model() as theirs:
        beta, sigma = pm.Normal("beta", 0, 2, shape=(2, 2)), pm.HalfNormal("sigma", 1, shape=2)
        rho, z = pm.Deterministic("rho", 2 * pm.Beta("b", 2, 2) - 1), pm.Normal("z", shape=(2, 15))
        u = pt.stack([z[0], rho * z[0] + pt.sqrt(1 - rho**2) * z[1]]) * sigma[:, None]
        pm.Deterministic("u", u)
        odds = beta[:, :1] + beta[:, 1:] * SAMPLE.x.to_numpy() + u[:, area]
        pm.Potential("y", (odds * is_in[1:]).sum() - pt.log1p(pt.exp(odds).sum(axis=0)).sum())
    theirs, ours = posterior_of(theirs), ours.idata.posterior
    assert_same_posterior(ours["rho_area"][..., 0], theirs["rho"])
    for k, scope in enumerate(("inactive", "unemployed")):
        for our, their in (("beta", "beta"), ("sigma_area", "sigma"), ("area_effect", "u")):
            assert_same_posterior(ours[f"{scope}::{our}"], theirs[their][:, :, k])


@pytest.mark.slow
def test_a_new_areas_shares_are_those_of_people_simulated_one_by_one():
    """Its effects are correlated, and so are those of its clusters, which are not named."""
    priors = {"sigma_cluster": {"dist": "Gamma", "alpha": 400, "beta": 500}}
    census = CENSUS.drop(columns="psu")
    fit = model("x", population=census, cluster="psu", cluster_size=10, priors=priors).fit(**QUICK)
    draws, rng = flat_draws(fit._tree["posterior"]), np.random.default_rng(1)
    x, scopes = census.x[census.area == "a15"].to_numpy(), ("inactive", "unemployed")

    def effects(name, i, count):
        sd, rho = (
            np.array([draws[f"{s}::sigma_{name}"][i] for s in scopes]),
            draws[f"rho_{name}"][i, 0],
        )
        return rng.multivariate_normal([0, 0], np.outer(sd, sd) * [[1, rho], [rho, 1]], count)

    simulated = []
    for i in range(800):
        odds = np.column_stack([np.polyval(draws[f"{s}::beta"][i][::-1], x) for s in scopes])
        odds = odds + effects("area", i, 1) + effects("cluster", i, 30).repeat(10, axis=0)
        status = (np.pad(odds, [(0, 0), (1, 0)]) + rng.gumbel(size=(300, 3))).argmax(axis=1)
        simulated.append(np.bincount(status, minlength=3) / 300)
    assert_same_posterior(cube(fit)[:, -1].reshape(2, -1, 3), np.reshape(simulated, (2, -1, 3)))


def test_the_order_and_the_names_of_the_categories_have_no_bearing(tmp_path):
    names = {"employed": "z: in/work", "unemployed": "€ 1", "inactive": "<idle>"}
    renamed = pd.Categorical(SAMPLE.labour.map(names), [names[k] for k in reversed(names)])
    other = model(sample=SAMPLE.assign(labour=renamed)).fit(**QUICK)
    assert list(other.estimates.loc["a00"].index) == list(renamed.categories)
    back = other.estimates.rename({new: old for old, new in names.items()}, level=1)
    pd.testing.assert_frame_equal(back.reindex(fitted().estimates.index), fitted().estimates)
    other.save(tmp_path / "fit.nc")
    assert sae.load(tmp_path / "fit.nc").parameters.equals(other.parameters)


@pytest.mark.slow
@each_family
@pytest.mark.parametrize("options", [{}, {"design": DESIGN}])
def test_two_categories_give_the_bernoulli_fit(family, options):
    is_idle = WEIGHTED.labour == "inactive"
    sample = WEIGHTED.assign(y=is_idle, labour=is_idle, health=1 * is_idle)
    options = options | {"sample": sample, "population": CENSUS.drop(columns="psu")}
    two, binary = (model(family=f, **options).fit(**QUICK) for f in (family, "bernoulli"))
    assert_same_posterior(cube(two)[..., 1].reshape(2, -1, 16), binary.draws().reshape(2, -1, 16))
    scope = "True::" if family == "categorical" else ""
    assert_same_posterior(two.idata.posterior[f"{scope}beta"], binary.idata.posterior["beta"])


@pytest.mark.slow
def test_coefficients_agree_with_multinom_and_clmm():
    """The priors hold at zero what R's models lack. Ours on the coefficients are wide."""
    reference = pd.read_csv(Path(__file__).parent / "reference/categories.csv", index_col=[0, 1])
    rows = sae.datasets.load("schools")[::2]
    rows = rows.assign(
        poor=rows.meals / 100, band=np.digitize(rows.score, [550, 650, 750], True) + 1
    )
    none = {"dist": "HalfNormal", "sigma": 1e-4}
    cases = {
        "multinom": ("level", "categorical", {"sigma_area": none}),
        "clmm": ("band", "ordinal", {"sigma_width": none}),
    }
    for name, (outcome, family, priors) in cases.items():
        options = {"area": "county", "family": family, "priors": priors}
        fit = sae.unit_level(f"{outcome} ~ poor + award", rows, **options).fit(
            **QUICK | {"draws": 1000}
        )
        theirs = reference.loc[name]
        ours = fit.parameters.loc[theirs.index]
        # A posterior mean is not the mode: most of all for a standard deviation.
        allowed = np.where(theirs.se.isna(), 0.5, 0.25) * ours.se
        np.testing.assert_array_less((ours.estimate - theirs.value).abs(), allowed)
        np.testing.assert_allclose((ours.se / theirs.se).dropna(), 1, atol=0.13)


@pytest.mark.slow
@each_family
def test_a_noisy_covariates_slope_is_corrected(family):
    units = people(2, each=250)
    units["w"] += np.random.default_rng(0).normal(0, 1, len(units))
    options = {"sample": units, "population": None}
    name, truth = ("unemployed::w", 0.7) if family == "categorical" else ("w", 0.6)
    found = model("x + z + me(w, var=1)", family, **options).fit(
        **QUICK | {"draws": 150, "tune": 150}
    )
    estimate, se = found.parameters.loc[name, ["estimate", "se"]]
    assert abs(estimate - truth) < 3.5 * se < 0.3
    assert found.tables["ignoring_errors"].loc[name, "estimate"] < 0.65 * truth


@pytest.mark.slow
def test_weights_that_follow_the_category_undo_its_oversampling():
    units, rng = people(3, each=1500), np.random.default_rng(0)
    chance = np.where(units.labour == "unemployed", 0.15, 0.05)
    sample = units.assign(weight=1 / chance)[rng.random(len(units)) < chance]
    fit = model(sample=sample, population=units, weight="weight").fit(**QUICK)
    whole, truth = sae.aggregate(fit).estimates, units.labour.value_counts(normalize=True)
    assert ((whole.estimate - truth).abs() < 3 * whole.se).all() and whole.se.max() < 0.02
    assert sae.checks.weights(fit).p_value < 0.001


@pytest.mark.slow
def test_an_ordinal_fit_warns_of_odds_that_are_not_proportional():
    assert "odds_not_proportional" not in codes_of(fitted("ordinal"))
    rng = np.random.default_rng(0)
    latent = np.exp(0.4 * (SAMPLE.x - 2)) * rng.logistic(size=len(SAMPLE))
    fit = model(family="ordinal", sample=SAMPLE.assign(health=np.digitize(latent, [-1, 0, 1])))
    (note,) = (n for n in fit.fit(**QUICK).warnings if n.code == "odds_not_proportional")
    assert "along x:" in note and "family='categorical'" in note


@pytest.mark.slow
def test_an_ordinal_fit_follows_areas_that_differ_in_spread():
    spread = np.where(PEOPLE.area < "a08", 0.4, 2.0)
    latent = spread * np.random.default_rng(0).logistic(size=len(PEOPLE))
    units = PEOPLE.assign(health=np.digitize(latent, [-1, 1]))
    fit = model("1", "ordinal", units.loc[SAMPLE.index]).fit(**QUICK)
    truth = units.value_counts(["area", "health"]).reindex(fit.estimates.index) / 300
    assert fit.parameters.loc["sigma_width", "lower"] > 0.3
    assert truth.between(fit.estimates.lower, fit.estimates.upper).mean() > 0.85


def test_a_prior_serves_every_category_or_one():
    tight = {"dist": "Normal", "mu": 3.0, "sigma": 0.001}
    priors = {"x": tight, "inactive::x": tight | {"mu": -1.0}}
    fit = model(priors=priors).fit(**TINY)
    found = fit.parameters.estimate[["unemployed::x", "inactive::x"]]
    np.testing.assert_allclose(found, [3, -1], atol=0.02)
    assert "inactive::Intercept" in fit.idata.log_prior["prior"]
    assert_refused(["'employed::x'", "inactive::x"], model, priors={"employed::x": tight})
    drawn = model().prior_predictive(draws=20, seed=1).prior_predictive["labour"]
    assert set(np.unique(drawn)) == {0, 1, 2}


@pytest.mark.slow
def test_many_categories_are_fitted_without_correlations():
    sample = SAMPLE.assign(labour=np.arange(len(SAMPLE)) % 12)
    fit = model("1", sample=sample, cluster="psu", population=CENSUS[["area"]]).fit(**TINY)
    assert not fit.parameters.index.str.startswith("rho").any()
    np.testing.assert_allclose(cube(fit).mean(axis=(0, 1)), 1 / 12, atol=0.03)


@pytest.mark.parametrize("dimensions", [0, 1, 2, 3, 4, 11, 19])
def test_the_cubature_has_the_moments_of_a_normal(dimensions):
    nodes, weights = normal_cubature(dimensions)
    assert weights.sum() == pytest.approx(1)
    np.testing.assert_allclose(nodes.T * weights @ nodes, np.eye(dimensions), atol=1e-12)
    slopes = np.full(dimensions, 0.7 / max(dimensions, 1) ** 0.5)
    assert weights @ np.exp(nodes @ slopes) == pytest.approx(np.exp(slopes @ slopes / 2), rel=0.015)


def test_the_slope_of_a_share_in_a_unit_is_that_of_a_refit():
    """One area's unemployed all become employed, and the pulls foretell how far its share moves."""
    moved = (SAMPLE.area == "a03") & (SAMPLE.labour == "unemployed")
    few = SAMPLE.index[moved][:3]
    sample = SAMPLE.assign(labour=SAMPLE.labour.mask(SAMPLE.index.isin(few), "employed"))
    long = QUICK | {"draws": 2000}
    one, other = model().fit(**long), model(sample=sample).fit(**long)
    response, row = one._context.response, one.estimates.index.get_loc(("a03", "unemployed"))
    own = (response.units.row == row) & np.isin(keys_in(response.units.key, "unemployed"), few)
    foretold = sum(pull.weight[own].sum() for pull in response.pulls)
    error = 2**0.5 * monte_carlo_error(one.draws()[:, row].reshape(2, -1))
    gap = one.estimates.estimate.iloc[row] - other.estimates.estimate.iloc[row]
    assert gap == pytest.approx(foretold, abs=4 * error + 0.2 * foretold) and foretold > 0.03


def test_bad_outcomes_are_refused_with_the_remedy():
    declared = pd.Categorical(SAMPLE.labour, ["employed", "unemployed", "inactive", "retired"])
    assert_refused(["retired", "remove_unused"], model, sample=SAMPLE.assign(labour=declared))
    for health in (SAMPLE.health.astype(str), SAMPLE.health.cat.as_unordered()):
        words = ["order of health", "ordered=True", GRADES[0]]
        assert_refused(words, model, family="ordinal", sample=SAMPLE.assign(health=health))
    assert_refused(["600 categories", "at most 20"], model, sample=SAMPLE.assign(labour=SAMPLE.w))
    assert_refused(["never varies"], model, sample=SAMPLE.assign(labour="employed"))
    gappy = SAMPLE.assign(labour=SAMPLE.labour.mask(SAMPLE.area == "a02"))
    assert_refused(["labour is missing", "a02"], model, sample=gappy)
    assert_refused(["another categorical outcome"], model, "mc(z)", population=None)
    assert_refused(["transform= is for"], model, transform="log")
    assert_refused(["trials= is for"], model, trials="x")
    options = {"area": "area", "family": "categorical"}
    assert_refused(["misreported"], sae.unit_level, "mc(labour) ~ x", SAMPLE, **options)
    assert_refused(["can follow"], model, "mc(z, differential=True)", validation={"z": "z"})
    assert_refused(["no other indicator"], sae.indicators, fitted(), CENSUS, "median")


def test_a_category_that_one_area_alone_has_is_warned_of():
    sample = SAMPLE.assign(
        labour=SAMPLE.labour.mask((SAMPLE.area == "a04") & (SAMPLE.x > 3), "ill")
    )
    fit = model(sample=sample).fit(**QUICK)
    (note,) = (note for note in fit.warnings if note.code == "category_in_one_area")
    assert "a04" in note and "ill" in note
    assert fit.estimates.estimate.xs("ill", level=1).idxmax() == "a04"


def test_the_coefficients_of_a_category_of_two_people_stay_out_of_a_public_file(tmp_path):
    sample = SAMPLE.assign(labour=SAMPLE.labour.mask(np.arange(len(SAMPLE)) % 300 == 0, "ill"))
    model(sample=sample).fit(**TINY).save(tmp_path / "fit.nc", microdata=False)
    loaded = sae.load(tmp_path / "fit.nc")
    assert all("sigma" in name or "rho" in name for name in loaded.parameters.index)
    assert not [name for name in loaded.idata.posterior if "beta" in name]
