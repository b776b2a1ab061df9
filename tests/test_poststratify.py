"""Estimates for any groups of a population, against simulating each of its units."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from helpers import QUICK, assert_refused, assert_same_posterior
from scipy.special import expit

import saeme_pymc as sae

RNG = np.random.default_rng(0)
PEOPLE = pd.DataFrame(
    {
        "state": RNG.integers(8, size=1200),
        "race": RNG.choice(list("abcd"), 1200),
        "female": RNG.integers(2, size=1200),
        "town": RNG.choice(["north", "south"], 1200),
        "size": RNG.integers(1, 9, 1200),
    }
)
PEOPLE["region"] = PEOPLE.state // 4
_OWN = PEOPLE.female + PEOPLE.state / 8 - 1.0 * (PEOPLE.race == "a")
PEOPLE["voted"] = RNG.binomial(1, expit(_OWN))
PEOPLE["count"] = RNG.binomial(PEOPLE["size"], expit(RNG.normal(_OWN, 0.7)))
SAMPLED = (PEOPLE.index % 3 == 0) & (PEOPLE.state < 7) & (PEOPLE.race != "d")
CELLS = PEOPLE.groupby(["region", "state", "race", "female"]).size().rename("n").reset_index()
TERMS = "female + (1 | race) + (1 | state:race)"


@cache
def fitted(family="bernoulli", with_population=True):
    outcome, options = "voted", {"population": CELLS, "count": "n"}
    if family != "bernoulli":
        keyword = "trials" if family == "beta_binomial" else "exposure"
        outcome, options = "count", {"population": PEOPLE, keyword: "size"}
    return sae.unit_level(
        f"{outcome} ~ {TERMS}",
        PEOPLE[SAMPLED],
        area="state",
        family=family,
        **options if with_population else {},
    ).fit(**QUICK)


def simulated(fit, family, by, keeps_sample):
    """Every unit drawn in turn, with fresh effects for the levels that the sample lacks."""
    rng, posterior = np.random.default_rng(1), fit.idata.posterior
    eta = posterior["beta"].to_numpy() @ [np.ones(len(PEOPLE)), PEOPLE.female]
    for name, columns in {
        "area": ["state"],
        "race": ["race"],
        "state:race": ["state", "race"],
    }.items():
        code = PEOPLE.groupby(columns).ngroup().to_numpy()
        spread = posterior[f"sigma_{name}"].to_numpy()[..., None]
        effects = spread * rng.standard_normal((*eta.shape[:2], code.max() + 1))
        effects[..., np.unique(code[SAMPLED])] = posterior[f"{name}_effect"]
        eta += effects[..., code]
    outcome, size = PEOPLE["count"], PEOPLE["size"].to_numpy()
    if family == "bernoulli":
        outcome, size, drawn = PEOPLE.voted, np.ones(len(PEOPLE)), rng.binomial(1, expit(eta))
    else:
        shape = posterior["overdispersion"].to_numpy()[..., None] ** -2
        if family == "beta_binomial":
            drawn = rng.binomial(size, rng.beta(shape * expit(eta), shape * expit(-eta)))
        else:
            drawn = rng.poisson(size * rng.gamma(shape, np.exp(eta) / shape))
    groups = pd.get_dummies(PEOPLE.groupby(by).ngroup()).to_numpy(float)
    return np.where(SAMPLED & keeps_sample, outcome, drawn) @ groups / (size @ groups)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "by", "keeps_sample"),
    [
        ("bernoulli", ["state", "race"], True),
        ("bernoulli", ["region"], True),
        ("bernoulli", ["town", "race"], False),  # the fit does not know its units' towns
        ("beta_binomial", ["state"], True),
        ("negative_binomial", ["race"], True),
    ],
)
def test_the_draws_are_those_of_simulating_every_unit(family, by, keeps_sample):
    fit = fitted(family)
    found = sae.poststratify(fit, PEOPLE, by=by)
    ours, theirs = found.draws().reshape(2, 400, -1), simulated(fit, family, by, keeps_sample)
    assert found.estimates.index.equals(PEOPLE.groupby(by).size().index)
    assert ("direct" in found.estimates) == keeps_sample
    assert_same_posterior(ours, theirs)


def test_a_population_that_is_not_the_fits_own_is_predicted_whole():
    fit = fitted(with_population=False)
    found = sae.poststratify(fit, CELLS, count="n")
    assert not any("no population" in note for note in found.warnings)
    assert_same_posterior(
        found.draws().reshape(2, 400, -1), simulated(fit, "bernoulli", ["state"], False)
    )


def test_by_area_it_is_the_fit_and_larger_groups_agree_draw_by_draw(tmp_path):
    fitted().save(tmp_path / "fit.nc")
    fit = sae.load(tmp_path / "fit.nc")
    states = sae.poststratify(fit, CELLS)
    pd.testing.assert_frame_equal(states.estimates.drop(columns="size"), fit.estimates)
    sizes = states.estimates["size"].to_numpy()
    whole = sae.poststratify(fit, CELLS, by=[])
    np.testing.assert_allclose(whole.draws()[:, 0], states.draws() @ sizes / sizes.sum())
    regions = sae.poststratify(fit, CELLS, by="region")
    np.testing.assert_allclose(
        regions.draws()[:, 0], states.draws()[:, :4] @ sizes[:4] / sizes[:4].sum()
    )
    direct = PEOPLE[SAMPLED].groupby("region").voted.agg(["mean", "size"])
    np.testing.assert_allclose(regions.estimates[["direct", "n"]], direct)


def test_a_finer_grouping_has_the_same_new_effects():
    """State 7 was not sampled, so its mean is nearly all fresh effects."""
    large = CELLS.assign(n=CELLS.n * 10**6)
    states, cells = (
        sae.poststratify(fitted(), large, by=by) for by in ("state", ["state", "race"])
    )
    sizes = cells.estimates["size"].to_numpy()[-4:]
    summed = cells.draws()[:, -4:] @ sizes / sizes.sum()
    np.testing.assert_allclose(summed, states.draws()[:, -1], atol=1e-3)


def test_a_population_of_people_needs_no_trials():
    people = PEOPLE.rename(columns={"size": "n"})
    counted = sae.poststratify(fitted("beta_binomial"), people, count="n").estimates
    clustered = fitted("beta_binomial").estimates
    np.testing.assert_allclose(counted["size"], PEOPLE.groupby("state")["size"].sum())
    assert (
        abs(counted.estimate - clustered.estimate) < 4.5 * clustered.se * (2 / 800) ** 0.5
    ).all()
    np.testing.assert_allclose(counted.se, clustered.se, rtol=0.16)


def test_what_cannot_be_poststratified_is_refused():
    baseline = sae.baselines.nested_error("voted ~ female", PEOPLE[SAMPLED], area="state")
    assert_refused(["unit_level"], sae.poststratify, baseline, CELLS)
    assert_refused(["no column 'race'"], sae.poststratify, fitted(), CELLS.drop(columns="race"))
    assert_refused(["no column 'town'"], sae.poststratify, fitted(), CELLS, by="town")
    gaps = CELLS.assign(region=CELLS.region.where(CELLS.state > 0))
    assert_refused(["region is missing"], sae.poststratify, fitted(), gaps, by="region")
    assert_refused(["count="], sae.poststratify, fitted(with_population=False), CELLS)
