"""PyMC's and ArviZ's own tools work on ``model.pymc`` and ``fit.idata``."""

import warnings
from functools import cache

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from helpers import assert_refused, density_of
from pytensor.compile.mode import Mode
from pytensor.graph.traversal import ancestors
from released_cases import _CHAIN, LATER_MODELS, MODELS, _masked
from result_kinds import AREAS, SAMPLE
from scipy import stats

import saeme_pymc as sae
from saeme_pymc.building.builder import new_model
from saeme_pymc.building.laws import law_of
from saeme_pymc.building.priors import Priors
from saeme_pymc.inputs.neighbours import Graph
from saeme_pymc.numerics.graphs import adjacency
from saeme_pymc.sampling.density import translate
from saeme_pymc.sampling.lowering import evaluate

MAKERS = MODELS | LATER_MODELS | {"masked, neighbours": _masked("y ~ mc(z)", neighbours=_CHAIN)}
EACH_MODEL = [
    "area, structural", "area, neighbours", "masked, exact sum", "masked, neighbours",
    "unit, binary with errors", "unit, neighbours", "table",
]  # fmt: skip


def in_python():
    return {"compile_kwargs": {"mode": Mode("py", "minimum_compile")}}


@cache
def fitted(case):
    model = MAKERS[case]()
    with warnings.catch_warnings(action="ignore", category=sae.SaemeWarning):
        return model, model.fit(seed=1, draws=100, tune=60, chains=1, progress=False)


def assert_same_moments(one, other):
    """Of two sets of draws, within 5 standard errors in every column."""
    centre = one.mean(axis=0)
    for a, b in ((one, other), ((one - centre) ** 2, (other - centre) ** 2)):
        error = np.sqrt(a.var(axis=0) / len(a) + b.var(axis=0) / len(b))
        assert (np.abs(a.mean(axis=0) - b.mean(axis=0)) <= 5 * error).all()


@pytest.mark.slow
@pytest.mark.parametrize("case", EACH_MODEL)
def test_pymc_graphs_draws_scores_and_intervenes(case):
    model, fit = fitted(case)
    ((name, ours),) = fit.idata.log_likelihood.data_vars.items()
    assert not model.pymc.potentials and model.pymc[name] in model.pymc.observed_RVs
    assert f"-> {name}\n" in pm.model_to_graphviz(model.pymc).source

    given = {"model": model.pymc, "progressbar": False, "extend_inferencedata": False}
    theirs = pm.compute_log_likelihood(fit.idata, **given, **in_python())[name]
    assert theirs.dims == ours.dims
    np.testing.assert_allclose(theirs, ours, rtol=1e-9, atol=1e-9)
    again = pm.sample_posterior_predictive(fit.idata, random_seed=1, **given, **in_python())
    assert len(set(model.pymc.observed_RVs)) == len(model.pymc.observed_RVs)  # or it counts twice
    hooks = fit.posterior_predictive().posterior_predictive[name]
    assert again.posterior_predictive[name].dims == hooks.dims
    assert_same_moments(again.posterior_predictive[name].to_numpy()[0], hooks.to_numpy()[0])

    held, effect = ("sigma_area", "area_effect") if "unit" in case else ("beta", name)
    if case == "table":
        held, effect = "log_odds", name
    value = np.zeros(fit.idata.posterior[held].shape[2:])
    changed = pm.do(model.pymc, {held: value})
    drawn = pm.sample_prior_predictive(20, model=changed, random_seed=1, **in_python())
    if "unit" in case:
        assert not drawn.prior[effect].any()
    else:  # with the coefficients or the log-odds at zero, the data have no level or no favourite
        values = drawn.prior_predictive[effect].to_numpy()[0]
        means = (values[..., 0] - values[..., 1] if case == "table" else values).mean(axis=1)
        assert stats.ttest_1samp(means, 0).pvalue > 1e-3


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")  # ArviZ finds the chains short
@pytest.mark.parametrize("case", EACH_MODEL)
def test_arviz_finds_the_replicates_beside_the_likelihood(case):
    idata = fitted(case)[1].posterior_predictive()
    is_old = az.__version__.startswith("0.")
    assert np.isfinite(az.loo(idata, pointwise=True).pareto_k).all()
    (name,) = idata.log_likelihood.data_vars
    if case == "table":
        idata = idata.sel(category=idata.observed_data["category"].to_numpy()[0])
    pit = np.asarray(az.loo_pit(idata, y=name) if is_old else az.loo_pit(idata)[name])
    assert pit.shape == idata.observed_data[name].shape and 0 < pit.mean() < 1
    if name == "y":  # the others are discrete
        assert stats.kstest(pit, "uniform").pvalue > 1e-3
    if case in ("area, neighbours", "table"):
        (az.plot_ppc if is_old else az.plot_ppc_dist)(idata)


@pytest.mark.slow
@pytest.mark.parametrize(
    "case",
    ["area, structural", "unit, noisy", "unit, robust", "unit, unknown matrix", "table, estimates"],
)
def test_the_samplers_shortcuts_are_the_observed_variables_density(case):
    model = MODELS[case]()
    short, whole = density_of(model), translate(model.pymc, model._blueprint.priors.start)
    points = short.start + np.random.default_rng(1).uniform(-1, 1, (3, len(short.start)))
    assert model.shortcuts
    np.testing.assert_allclose(short.with_gradient(points), whole.with_gradient(points), 1e-8, 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    "case",
    [
        "area, structural", "area, log", "area, logit", "masked, exact sum", "unit, noisy",
        "unit, robust", "unit, unknown matrix", "unit, binary with errors", "table",
        "table, estimates",
    ],
)  # fmt: skip
def test_the_data_are_drawn_from_their_own_density(case):
    """The slope of a log-density in any input has a mean of zero only under that density."""
    model, rng, count = MODELS[case](), np.random.default_rng(2), 120
    density = density_of(model)
    point = density.variables(density.start[None, None] + 0.3)
    for rv in model.pymc.observed_RVs:
        op, law = rv.owner.op, law_of(rv)
        free = {v: point[v.name][1][0, 0] for v in model.pymc.free_RVs}
        inputs = dict(zip(op.keys, evaluate(rv.owner.inputs[2:], free), strict=True))
        copies = law.draw({k: np.repeat(v[None], count, 0) for k, v in inputs.items()}, rng)
        symbols = {key: rv.owner.inputs[2 + i].type() for i, key in enumerate(op.keys)}
        value = rv.type()
        total = law.log_density(value, symbols).sum()
        parts = pt.grad(total, list(symbols.values()), disconnected_inputs="ignore")
        if "shifts" in inputs:  # a rare make-up's own slope is too skewed for a test of its mean
            place = op.keys.index("shifts")
            parts[place] = (parts[place] * symbols["shifts"]).sum(axis=0)
        slopes = pt.concatenate([part.ravel() for part in parts])
        score = pm.pytensorf.compile(
            [value, *symbols.values()], slopes, mode=Mode("py", None), on_unused_input="ignore"
        )
        scores = np.array([score(copy, *inputs.values()) for copy in copies])
        if "transition_three" in inputs:  # its rows must go on summing to one
            first = sum(
                np.size(inputs[key]) for key in op.keys[: op.keys.index("transition_three")]
            )
            scores[:, first : first + 9] -= scores[:, first : first + 9 : 3].repeat(3, axis=1)
        assert (np.abs(scores.mean(axis=0)) <= 4.5 * scores.std(axis=0) / count**0.5 + 1e-9).all()


def test_prior_draws_have_the_stated_priors():
    priors = {
        "Intercept": {"dist": "Normal", "mu": 3, "sigma": 2},
        "x": {"dist": "Laplace", "mu": -1, "b": 0.5},
        "sigma_area": {"dist": "Gamma", "alpha": 9, "beta": 3},
        "sigma_unit": {"dist": "InverseGamma", "alpha": 6, "beta": 5, "on": "variance"},
    }
    found = sae.unit_level("y ~ x", SAMPLE, area="area", priors=priors).prior_predictive(
        draws=1000, seed=1
    )
    prior = {name: values.to_numpy()[0] for name, values in found.prior.data_vars.items()}
    area = SAMPLE["area"].factorize(sort=True)[0]
    mean = prior["beta"] @ [np.ones(len(SAMPLE)), SAMPLE["x"]] + prior["area_effect"][:, area]
    errors = (found.prior_predictive["y"].to_numpy()[0] - mean) / prior["sigma_unit"][:, None]
    for values, law in [
        (prior["beta"][:, 0], stats.norm(3, 2)),
        (prior["beta"][:, 1], stats.laplace(-1, 0.5)),
        (prior["sigma_area"], stats.gamma(9, scale=1 / 3)),
        (prior["sigma_unit"] ** 2, stats.invgamma(6, scale=5)),
        (prior["area_effect"] / prior["sigma_area"][:, None], stats.norm),
        (errors, stats.norm),
    ]:
        assert stats.kstest(values.ravel(), law.cdf).pvalue > 1e-3
    np.testing.assert_array_equal(found.observed_data["y"], SAMPLE["y"])


def test_a_tables_prior_effects_have_their_scales():
    prior = MODELS["table, no totals"]().prior_predictive(draws=400, seed=1).prior
    scores = prior["area_effect"] / prior["sigma_area"]
    assert (
        stats.kstest(scores[0, :, 1].to_numpy().ravel(), stats.t(4, scale=0.5**0.5).cdf)[1] > 1e-3
    )
    assert stats.kstest(prior["sigma_cell"].to_numpy().ravel(), "halfnorm", (0, 0.5))[1] > 1e-3


def test_an_intervention_on_a_tables_effects_reaches_its_cells():
    changed = pm.do(MODELS["table"]().pymc, {"area_effect": np.zeros((1, 12)), "sigma_cell": [0.0]})
    drawn = pm.sample_prior_predictive(3, model=changed, random_seed=1, **in_python())
    assert drawn.prior["log_odds"].std("area").max() < 1e-12


def test_the_spatial_field_is_the_normal_that_it_claims_to_be():
    edges = np.array([[0, 1], [1, 2], [0, 2], [2, 3], [4, 5]])  # two parts and an island
    with new_model(Priors(None, {})) as build:
        build.spatial_field("field", Graph(AREAS.index[:7], edges), "node")
    links, part = adjacency(edges, 7).toarray(), np.array([0, 0, 0, 0, 1, 1, 2])
    means = (part[:, None] == part) / np.bincount(part)[part]
    law = stats.multivariate_normal(cov=np.linalg.inv(np.diag(links.sum(axis=0)) - links + means))
    point = np.sin(np.arange(7.0))
    assert translate(build.model, {}).with_gradient([point])[0, -1] == pytest.approx(
        law.logpdf(point)
    )
    drawn = pm.draw(build.named["field_raw"], 600, random_seed=1, mode=Mode("py", None))
    pairs = [np.einsum("di,dj->dij", x, x) for x in (drawn, law.rvs(2000, random_state=1))]
    assert_same_moments(*pairs)


def test_a_transition_matrix_is_a_dirichlet_that_is_largest_on_its_diagonal():
    alpha, rng = (
        np.array([[2.0, 1.5, 1.0], [1.0, 2.0, 0.0], [0.0, 0.0, 1.0]]),
        np.random.default_rng(1),
    )
    with new_model(Priors(None, {})) as build:
        matrix = build.transition_matrix("p", AREAS.index[:3], alpha)
    drawn, rows = (
        pm.draw(matrix, 2000, random_seed=1, mode=Mode("py", None)),
        rng.dirichlet(alpha[0], 4000),
    )
    assert_same_moments(drawn[:, 0], rows[rows.argmax(axis=1) == 0])
    logits = rng.logistic(size=(20_000, 3))  # the density integrates to one
    weights = np.exp(translate(build.model, {}).with_gradient(logits)[:, -1])
    weights /= stats.logistic.pdf(logits).prod(axis=1)
    assert abs(weights.mean() - 1) < 4 * weights.std() / len(weights) ** 0.5


@pytest.mark.parametrize("case", ["area, paper", "unit, paper"])
def test_an_improper_prior_is_graphed_but_not_drawn_from(case):
    model = MODELS[case]()
    assert "Flat" in pm.model_to_graphviz(model.pymc).source
    assert_refused(["improper", "priors='paper'"], model.prior_predictive)
    assert_refused(["improper"], pm.sample_prior_predictive, 2, model=model.pymc, **in_python())


def test_prior_draws_that_overflow_are_counted():
    with pytest.warns(sae.SaemeWarning, match="of 20 prior draws of .* are missing"):
        MODELS["masked, paper"]().prior_predictive(draws=20, seed=1)


@pytest.mark.parametrize("case", ["area", "masked", "unit", "table"])
def test_a_factory_leaves_an_enclosing_model_alone(case):
    with pm.Model("outer") as outer:
        model = MODELS[case]()
    assert not outer.named_vars and "sigma_area" in model.pymc.named_vars


@pytest.mark.parametrize(
    ("column", "name"),
    [("beta", "beta_"), ("theta", "theta_"), ("sampled_area", "sampled_area_"), ("a/b:", "a_b")],
)
def test_an_outcome_may_have_any_name(column, name):
    data = AREAS.rename(columns={"y": column})
    model = sae.area_level(f"`{column}` ~ w", data, area="area", sampling_var=0.5)
    fit = model.fit(seed=1, draws=20, tune=40, chains=1, progress=False)
    assert [rv.name for rv in model.pymc.observed_RVs] == list(fit.idata.log_likelihood) == [name]


@pytest.mark.parametrize("case", MAKERS)
def test_no_prior_depends_on_what_only_guides_the_sampler(case):
    """PyMC 5 draws a variable again if ``pm.do`` changes any of its parents."""
    model = MAKERS[case]().pymc
    for rv in model.free_RVs:
        assert not set(ancestors(rv.owner.inputs)) & set(model.named_vars.values()), rv.name


@pytest.mark.slow
@pytest.mark.parametrize("held", ["beta", "band_effect", "sigma_band"])
def test_an_intervention_leaves_what_it_does_not_cause(held):
    model, fit = fitted("unit, groups")
    posterior = fit.idata.posterior
    changed = pm.do(model.pymc, {held: 1 + posterior[held].mean(("chain", "draw")).to_numpy()})
    draw = {rv: posterior[rv.name].to_numpy()[0, 0] for rv in changed.free_RVs}
    for name in {"beta", "area_effect"} - {held}:
        np.testing.assert_allclose(evaluate([changed[name]], draw)[0], posterior[name][0, 0])

    given = {"model": changed, "progressbar": False, "random_seed": 1, **in_python()}
    again = pm.sample_posterior_predictive(fit.idata, var_names=["area_effect"], **given)
    np.testing.assert_allclose(again.posterior_predictive["area_effect"], posterior["area_effect"])


@pytest.mark.parametrize("case", MAKERS)
def test_the_summary_lists_every_prior_that_is_sampled(case):
    model = MAKERS[case]()
    words = str(model)[str(model).index("\nPriors") :].replace(",", " ").split()
    for name in (rv.name for rv in model.pymc.free_RVs):
        if "_raw" not in name or name == "residual_shape_raw":
            assert name in words
        elif name.endswith(("cov_raw", "correlation_raw")):
            assert "LKJ(eta=2)" in words
        elif name.endswith(("bias_raw", "share_beta_raw")):
            assert name.removesuffix("_raw") in words


@pytest.mark.slow
@pytest.mark.parametrize("case", ["area", "unit"])
def test_added_data_are_in_the_summary_and_the_likelihood(case, tmp_path):
    model, studies = MODELS[case](), np.array([0.3, 0.4])
    with model.pymc:
        model.pymc.add_coord("study", ["first", "second"])
        slope = model.pymc["beta"][1] + pm.Normal("offset", 0.0, 0.5)
        pm.Normal("other", slope, 0.1, observed=studies, dims="study")
        pm.Normal("single", slope, 2.0, observed=0.5)
        pm.Potential("penalty", -(slope**2))
    added = str(model).split("Added to model.pymc")[1]
    assert all(part in added for part in ("offset ~ Normal(0, 0.5)", "0.1), observed", "penalty"))

    fit = model.fit(seed=1, draws=60, tune=60, chains=2, progress=False)
    fit.save(tmp_path / "fit.nc")
    for idata in (fit.idata, sae.load(tmp_path / "fit.nc").posterior_predictive(draws=20)):
        assert list(idata.log_likelihood) == list(idata.observed_data) == ["y", "other", "single"]
        slopes = (idata.posterior["beta"][..., 1] + idata.posterior["offset"]).to_numpy()
        expected = stats.norm.logpdf(studies, slopes[..., None], 0.1)
        np.testing.assert_allclose(idata.log_likelihood["other"], expected, rtol=1e-6)
        assert idata.observed_data["other"].sel(study="second") == 0.4

    alone = MODELS[case]().fit(seed=1, draws=60, tune=60, chains=2, progress=False)
    scores = sae.compare({"added": fit, "alone": alone}).loo  # of the outcome alone
    assert scores["difference"].notna().all() and scores["data"].nunique() == 1
