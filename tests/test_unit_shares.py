"""The true classes' shares, unknown matrices, and the guard on all the areas together."""

import numpy as np
import pandas as pd
import pytest
from helpers import QUICK, log_density
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, special, stats

import saeme_pymc as sae
from saeme_pymc.factories.unit.choose import register
from saeme_pymc.factories.unit.predict.overall import overall_notes

RNG = np.random.default_rng(17)
AREA = np.arange(3000) % 30
UNITS = pd.DataFrame({"area": AREA, "t": RNG.normal(AREA % 3, 1)})
_LOGITS = np.outer(UNITS.t, [0, 0.8, -0.6]) + RNG.normal(0, 0.5, (30, 3))[AREA]
_CLASS = (_LOGITS + RNG.gumbel(size=(3000, 3))).argmax(axis=1)
UNITS["z"], UNITS["e"] = np.array(list("abc"))[_CLASS], RNG.choice(list("uv"), 3000)
UNITS["y"] = 12 + np.exp(RNG.normal(2.5, 0.3, 3000)) + RNG.normal(0, 1, 30)[AREA] + _CLASS
MATRICES = {name: sae.masking.diagonal_matrix(sorted(set(UNITS[name])), 0.8) for name in "ze"}
WRITTEN = sae.masking.pram(UNITS, MATRICES, seed=1)
SAMPLE = WRITTEN.groupby("area").head(12)
TRUTH = UNITS.groupby("area").y.mean()
REGISTERS = {
    "true": {"population": UNITS, "population_labels": "true"},
    "observed": {"population": WRITTEN, "population_labels": "observed"},
    "none": {},
}
GUARD = "disagrees with the survey"


def model_of(formula="y ~ mc(z) + t", sample=SAMPLE, **options):
    return sae.unit_level(formula, sample, area="area", **REGISTERS["true"] | options)


def held_shares(**options):
    data = model_of(**options)._blueprint.hook.data
    return np.exp(data.shares.held(data.sample.units)).T


def has(result, phrase):
    return any(phrase in note for note in result.warnings)


def test_the_held_shares_are_the_registers_multinomial_logit():
    few = UNITS[UNITS.area < 4]
    columns = np.column_stack([np.eye(4)[few.area], few.t])
    chosen = np.eye(3)[few.z.map("abc".index)]
    spread = SAMPLE.t[SAMPLE.area < 4].std(ddof=0)

    def loss(flat):
        beta = flat.reshape(5, 3)
        log_shares = special.log_softmax(columns @ beta, axis=1)
        return np.sum((spread * beta[4]) ** 2) / 2 - np.sum(chosen * log_shares)

    beta = optimize.minimize(loss, np.zeros(15)).x.reshape(5, 3)
    expected = pd.DataFrame(special.softmax(columns @ beta, axis=1), few.index)
    sample = SAMPLE[SAMPLE.area < 4]
    np.testing.assert_allclose(held_shares(sample=sample), expected.loc[sample.index], atol=1e-4)


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.integers(0, 10**6), st.integers(2, 5), st.floats(0, 30))
def test_each_area_gets_the_registers_own_counts(seed, classes, slope):
    rng = np.random.default_rng(seed)
    area, t, count = np.arange(80) % 4, rng.normal(size=(80, 2)), rng.uniform(0.5, 40, 80)
    true = (slope * t[:, :1] * np.arange(classes) + rng.gumbel(size=(80, classes))).argmax(axis=1)
    counts = np.zeros((classes, 4))
    np.add.at(counts, (true, area), count)
    intercepts, slopes = register.fit_shares(register.Register(area, true, t, count), counts)
    shares = special.softmax(intercepts[:, area] + slopes @ t.T, axis=0)
    np.testing.assert_allclose(shares * count @ np.eye(4)[area], counts, atol=0.02)
    assert shares[counts[:, area] == 0].max(initial=0) < 1e-100


def test_a_thinned_register_and_a_table_of_means_give_nearly_the_same_shares(monkeypatch):
    whole = held_shares()
    means = UNITS.groupby(["area", "z"]).t.agg(["mean", "size"]).rename(columns={"mean": "t"})
    assert np.abs(held_shares(population=means.reset_index(), count="size") - whole).mean() < 0.02
    monkeypatch.setattr(register, "_MOST_VALUES", 0)
    assert 0 < np.abs(held_shares() - whole).max() < 0.02
    np.testing.assert_allclose(held_shares(population=UNITS[::-1]), held_shares(), atol=1e-5)


def test_the_likelihood_has_the_held_shares():
    model = model_of(robust=False)
    _, at = log_density(model, 0)
    beta, written = at["beta"], SAMPLE.z.map("abc".index).to_numpy(int)
    rest = beta[0] + beta[3] * SAMPLE.t.to_numpy() + at["area_effect"][SAMPLE.area]
    means = rest[:, None] + np.append(0, beta[1:3])
    outcome = stats.norm.pdf(SAMPLE.y.to_numpy()[:, None], means, at["sigma_unit"])
    joint = held_shares() * at["transition_z"][:, written].T
    expected = np.log((joint * outcome).sum(axis=1) / joint.sum(axis=1))
    hook = model._blueprint.hook.findings(
        {name: np.stack([value] * 9) for name, value in at.items()}, RNG
    ).context.predictor
    found = hook.log_likelihood({name: value[None] for name, value in at.items()}, slice(None))
    np.testing.assert_allclose(found[0], expected)


@pytest.mark.slow
@pytest.mark.parametrize("labels", REGISTERS)
def test_unknown_matrices_do_no_harm_and_say_when_nothing_identifies_them(labels, tmp_path):
    options = {"area": "area", **REGISTERS[labels]}
    fit = sae.unit_level("y ~ mc(z) + mc(e) + t", SAMPLE, **options).fit(**QUICK)
    options.pop("population_labels", None)
    naive = sae.baselines.nested_error("y ~ z + e + t", SAMPLE, **options)
    ours, theirs = (((one.estimates.estimate - TRUTH) ** 2).mean() for one in (fit, naive))
    assert ours < 1.25 * theirs and not has(fit, GUARD)
    assert has(fit, "not identified") == (labels != "true") == has(fit, "validation=, or a pop")

    fit.save(tmp_path / "fit.nc")
    population = REGISTERS[labels] or REGISTERS["observed"]
    again = sae.load(tmp_path / "fit.nc").predict(
        population["population"], population_labels=population["population_labels"]
    )
    assert abs((again.estimates.estimate - TRUTH).mean()) < 4 * SAMPLE.y.sem()


def test_pooled_shares_undo_a_known_matrix_and_take_the_other_as_written():
    model = sae.unit_level(
        "y ~ mc(z) + mc(e)", SAMPLE, area="area", transition={"z": MATRICES["z"]}
    )
    data = model._blueprint.hook.data
    shares = np.exp(data.shares.held(data.sample.units))[:, 0].reshape(3, 2)
    written = pd.crosstab(SAMPLE.z, SAMPLE.e, normalize=True)
    np.testing.assert_allclose(np.asarray(MATRICES["z"]).T @ shares, written, atol=0.005)
    assert "categories of e are not identified" in str(model)


def test_a_prior_for_shares_is_used_or_said_not_to_be():
    priors = {"sigma_share": {"dist": "HalfNormal", "sigma": 0.25}}
    assert "sigma_share is not used" in str(model_of(priors=priors))
    priors["share_slope"] = {"dist": "Normal", "mu": 1, "sigma": 0.125}
    shown = str(model_of(**REGISTERS["observed"], transition={"z": MATRICES["z"]}, priors=priors))
    assert "HalfNormal(sigma=0.25)" in shown and "Normal(mu=1, sigma=0.125)" in shown


@pytest.mark.slow
def test_a_model_that_moves_every_area_is_caught():
    sample = UNITS.assign(y=UNITS.y + 4 * UNITS.t).groupby("area").head(12)
    shifted, options = UNITS.assign(t=UNITS.t + 0.5), {"area": "area"}  # under one sd
    for population, is_caught in ((UNITS, False), (shifted, True)):
        fit = sae.unit_level("y ~ t", sample, population=population, **options).fit(**QUICK)
        assert has(fit, GUARD) == is_caught
    alone = sae.unit_level("y ~ me(t, var=0.01)", sample, **options).fit(**QUICK)
    assert not has(alone, GUARD) and not has(alone.predict(UNITS), GUARD)
    assert has(alone.predict(shifted), GUARD) and has(sae.poststratify(alone, shifted), GUARD)


def test_the_guard_keeps_its_rate_with_areas_of_one_unit():
    """At worst the model is the truth itself, and the gap is all of the survey's error."""
    n, alarms = np.array([1] * 20 + [2, 3, 5, 8, 30] * 4 + [0]), 0
    rng, area = np.random.default_rng(0), np.repeat(np.arange(41), n)
    for y in rng.normal(size=(600, n.sum())):
        groups = pd.Series(y).groupby(area).agg(["mean", "sem"]).reindex(range(41))
        beside = {
            "direct": groups["mean"].to_numpy(),
            "direct_se": groups["sem"].to_numpy(),
            "n": n,
        }
        alarms += len(overall_notes(np.zeros((2, 41)), beside))
        assert overall_notes(np.full((2, 41), y.mean() + 0.3), beside)  # 4.4 standard errors
    assert alarms <= stats.binom.ppf(0.999, 600, 0.01)
