"""The form that a misclassified model takes by default, and its validation data."""

import numpy as np
import pandas as pd
import pytest
from helpers import QUICK, assert_refused, density_of, log_density
from scipy import stats

import saeme_pymc as sae
from saeme_pymc.factories.unit.hierarchy import mixture_of
from saeme_pymc.sampling.density import translate

RNG = np.random.default_rng(0)
AREA, TRUE = np.repeat(np.arange(30), 40), RNG.integers(3, size=1200)
LEVELS, MATRIX = np.array(["a", "b", "c"]), np.full((3, 3), 0.15) + 0.55 * np.eye(3)
WRITTEN = (MATRIX.cumsum(axis=1)[TRUE, :-1] < RNG.random((1200, 1))).sum(axis=1)
_EFFECT, _SHARE = RNG.normal(0, 0.2, 30)[AREA], np.array([0.55, 0.7, 0.85])[TRUE]
SAMPLE = pd.DataFrame(
    {
        "area": AREA,
        "z": LEVELS[WRITTEN],
        "checked": pd.Series(LEVELS[TRUE]).where(np.arange(1200) % 4 == 0),
        "normal": 4.0 * TRUE + _EFFECT + RNG.normal(size=1200),
        "skewed": 0.75 * TRUE + _EFFECT + RNG.gamma(2, 0.5**0.5, 1200),
        "bounded": RNG.beta(3 * _SHARE, 3 * (1 - _SHARE)),
        "high": 1 * (RNG.random(1200) < _SHARE),
        "heaped": np.where(TRUE > 0, 4.0 * TRUE + np.cos(np.arange(1200) ** 2), 0),
        "near": TRUE + _EFFECT + RNG.normal(size=1200),
    }
)
PAIRS = SAMPLE.dropna().rename(columns={"checked": "true", "z": "observed"})
KNOWN = {"transition": {"z": MATRIX}}


def model_of(outcome, data=SAMPLE, **options):
    return sae.unit_level(f"{outcome} ~ mc(z)", data, area="area", **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("outcome", "options", "form"),
    [
        ("normal", KNOWN, "normal"),
        ("normal", {}, "normal"),
        ("bounded", KNOWN, "robust"),
        ("skewed", KNOWN, "robust"),
        ("skewed", {}, "robust"),
        ("near", {}, "robust"),
        ("heaped", {}, "robust"),
        ("bounded", {"validation": {"z": "checked"}}, "robust"),
        ("bounded", KNOWN | {"robust": False}, "normal"),
        ("bounded", KNOWN | {"residuals": "normal"}, "normal"),
        ("bounded", {"priors": "paper"}, "normal"),
    ],
)
def test_the_form_follows_the_outcome_unless_it_is_given(outcome, options, form):
    model = model_of(outcome, **options)
    assert model._blueprint.provenance["residuals"] == form
    is_given = bool({"robust", "residuals", "priors"} & set(options))
    assert ("this form was chosen because" in repr(model)) != is_given


def test_the_default_is_the_very_model_that_it_names():
    chosen, named = model_of("bounded", **KNOWN), model_of("bounded", **KNOWN, robust=True)
    assert log_density(chosen, 0)[0] == log_density(named, 0)[0]


def test_the_default_finds_a_bounded_outcomes_contrast_where_the_mixture_does_not():
    options = QUICK | {"draws": 150, "tune": 150}
    for robust, is_right in ((None, True), (False, False)):
        fit = model_of("bounded", **KNOWN, robust=robust, shares="uniform").fit(**options)
        found = fit.parameters.loc["z[c]"]
        assert (abs(found.estimate - 0.3) < 3.5 * found.se) == is_right


def test_an_odd_shape_with_an_unknown_matrix_gets_a_warning():
    for outcome in ("skewed", "bounded"):
        assert "validation=" in repr(model_of(outcome))
    assert "not identified" in repr(model_of("skewed", transform="log_shift"))
    assert "not identified" not in repr(model_of("normal"))  # its classes lie far apart
    assert "much too narrow" in repr(model_of("bounded", **KNOWN, residuals="flexible"))


def test_a_validation_table_is_its_counts_added_to_the_prior():
    counts = pd.crosstab(PAIRS["true"], PAIRS["observed"]).to_numpy() + 1 + 2 * np.eye(3)
    by_hand = model_of("normal", priors={"transition[z]": {"dist": "Dirichlet", "a": counts}})
    assert log_density(model_of("normal", validation={"z": PAIRS}), 0)[0] == pytest.approx(
        log_density(by_hand, 0)[0]
    )


def test_a_validated_unit_has_only_its_own_class_in_the_likelihood():
    options = {"robust": False, "shares": "uniform"}
    checked = model_of("normal", validation={"z": "checked"}, **options)
    v = log_density(checked, 0)[1]
    data = checked._blueprint.hook.data
    mixture = mixture_of(data, data.sample.units, v, np)
    joint = mixture.log_weight + stats.norm.logpdf(SAMPLE.normal, mixture.mean, v["sigma_unit"])
    means = v["beta"][0] + np.append(0, v["beta"][1:])[:, None] + v["area_effect"][AREA]
    by_class = stats.norm.pdf(SAMPLE.normal, means, v["sigma_unit"]) * v["transition_z"][:, WRITTEN]
    expected = np.where(SAMPLE.checked.notna(), by_class[TRUE, np.arange(1200)], by_class.sum(0))
    np.testing.assert_allclose(np.exp(joint).sum(axis=0), expected / 3, rtol=1e-9)
    short, whole = density_of(checked), translate(checked.pymc, checked._blueprint.priors.start)
    np.testing.assert_allclose(
        *(d.with_gradient([short.start]) for d in (short, whole)), 1e-8, 1e-8
    )


@pytest.mark.slow
def test_validated_units_let_a_binary_outcome_estimate_its_matrix():
    assert_refused(["validation="], model_of, "high", family="bernoulli")
    model = model_of("high", family="bernoulli", validation={"z": "checked"})
    fit = model.fit(**QUICK | {"draws": 100, "tune": 150})
    np.testing.assert_allclose(fit.tables["transition[z]"], MATRIX, atol=4 * 0.046)
    known = SAMPLE.checked.notna()
    chances = fit.tables["true_category[z]"].to_numpy()[np.arange(1200), TRUE]
    np.testing.assert_allclose(chances[known], 1)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"validation": "checked"}, ["must map", "z"]),
        ({"validation": {"area": "checked"}}, ["me terms are z"]),
        ({"validation": {"z": "true"}}, ["no column 'true'"]),
        ({"validation": {"z": SAMPLE}}, ["validation table of z", "'true'"]),
        ({"validation": {"z": PAIRS.replace({"true": {"a": "d"}})}}, ["holds d", "a, b"]),
        ({"validation": {"z": PAIRS}} | KNOWN, ["nothing to add"]),
        ({"validation": {"z": "checked"}, "transition": {"z": np.eye(3)}}, ["rules out", "areas"]),
        ({"validation": {"z": "checked"}, "data": SAMPLE.assign(checked=None)}, ["is empty"]),
    ],
)
def test_bad_validation_data_are_refused(options, words):
    assert_refused(words, model_of, "normal", **options)
