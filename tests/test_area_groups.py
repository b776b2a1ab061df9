"""Effects for groups of areas, against the dense Gaussian written out."""

import numpy as np
import pandas as pd
import pytest
from helpers import QUICK, assert_refused, monte_carlo_error
from scipy import stats

import saeme_pymc as sae

UNIT = {"dist": "Normal", "mu": 0, "sigma": 1}
HALF = {"dist": "HalfNormal", "sigma": 1}
COLUMNS = {"area": "area", "sampling_se": 0.5}


def grouped(areas, states):
    rng = np.random.default_rng(4)
    state, kind = np.arange(areas) % states, rng.integers(0, 3, areas)
    x = rng.normal(size=areas)
    y = x + rng.normal(size=states)[state] + rng.normal(0, 0.6, (states, 3))[state, kind]
    data = pd.DataFrame({"area": range(areas), "state": state, "kind": kind, "x": x})
    data["y"] = np.where(state == 0, np.nan, y + rng.normal(0, 0.7, areas))
    return data


def dense_posterior(data, sigmas):
    """Importance sampling over the standard deviations, with all else in closed form."""
    matrix, seen = np.column_stack([np.ones(len(data)), data.x]), data.y.notna().to_numpy()
    codes = [data.area, data.state, data.state * 3 + data.kind]
    same = np.array([np.equal.outer(*[each.to_numpy()] * 2) for each in codes])
    y, found = data.y[seen].to_numpy(), []
    for sigma in sigmas:
        cov = matrix @ matrix.T + np.tensordot(sigma**2, same, 1)
        total = cov[np.ix_(seen, seen)] + 0.25 * np.eye(seen.sum())
        inverse = np.linalg.inv(total)
        gain = cov[:, seen] @ inverse
        mean, variance = gain @ y, cov.diagonal() - (gain * cov[:, seen]).sum(axis=1)
        evidence = -(y @ inverse @ y + np.linalg.slogdet(total)[1]) / 2
        found.append([evidence, *sigma, *mean, *(variance + mean**2)])
    return np.array(found)


@pytest.mark.slow
@pytest.mark.parametrize(("areas", "states"), [(48, 6), (110, 32)])
def test_nested_effects_agree_with_the_dense_gaussian(areas, states):
    data = grouped(areas, states)
    names = ["sigma_area", "sigma_state", "sigma_state:kind"]
    priors = {"Intercept": UNIT, "x": UNIT} | dict.fromkeys(names, HALF)
    model = sae.area_level("y ~ x + (1 | state) + (1 | state:kind)", data, priors=priors, **COLUMNS)
    fit = model.fit(**QUICK | {"draws": 1000})
    sigmas = stats.halfnorm.ppf(stats.qmc.Sobol(3, seed=1).random(1024))
    found = dense_posterior(data, sigmas)
    weights = np.exp(found[:, 0] - found[:, 0].max())
    weights /= weights.sum()
    exact = weights @ found[:, 1:]
    exact_error = np.sqrt(weights**2 @ (found[:, 1:] - exact) ** 2)
    posterior = fit.idata.posterior
    theta = posterior["theta"].to_numpy()
    ours = np.dstack([*(posterior[name] for name in names), theta, theta**2])
    error = np.hypot(monte_carlo_error(ours), exact_error)
    np.testing.assert_array_less(np.abs(ours.mean(axis=(0, 1)) - exact), 4.5 * error)
    assert set(names) < set(fit.parameters.index)


def test_a_saved_fit_predicts_old_and_new_levels(tmp_path):
    data = grouped(48, 6).dropna()
    fit = sae.area_level("y ~ x + (1 | state) + (1 | area)", data, **COLUMNS).fit(**QUICK)
    fit.save(tmp_path / "fit.nc")
    saved = sae.load(tmp_path / "fit.nc")
    new = pd.DataFrame({"area": [100, 101, 102, 103], "state": [2, 8, 8, 9], "x": 0.0})
    posterior = fit.idata.posterior
    rest = saved.predict(new).draws() - posterior["beta"].to_numpy().reshape(-1, 2)[:, :1]
    rest[:, 0] -= posterior["state_effect"].sel(sampled_state=2).to_numpy().ravel()
    own, state = (float((posterior[name] ** 2).mean()) for name in ("sigma_area", "sigma_state"))
    shared = np.array([[0, 0, 0, 0], [0, 1, 1, 0], [0, 1, 1, 0], [0, 0, 0, 1]])
    expected = own * np.eye(4) + state * shared
    np.testing.assert_allclose(np.cov(rest.T), expected, atol=0.3 * (own + state))
    np.testing.assert_array_equal(saved.predict(data).draws(), fit.draws())
    assert_refused(
        ["new direct estimates", "fit again"], saved.predict, data.assign(state=1 + data.state % 5)
    )


@pytest.mark.slow
def test_groups_combine_with_the_other_options():
    data = grouped(48, 6)
    data["y"] = stats.norm.cdf(data.y / 3)
    edges = [(i, i + 1) for i in range(47)]
    options = {
        "transform": "logit",
        "effective_size": "n",
        "neighbours": edges,
        "heavy_tails": True,
    }
    records = pd.DataFrame({"area": np.repeat(range(48), 6), "z": np.arange(288) % 5 > 2})
    fit = sae.masked_area_level(
        "y ~ me(x, se=0.1) + mc(z) + (1 | state)",
        data.assign(n=200),
        area="area",
        records=records,
        transition={"z": [[0.95, 0.05], [0.05, 0.95]]},
        **options,
    ).fit(**QUICK | {"draws": 150, "tune": 150})
    effects = fit.idata.posterior["state_effect"].mean(("chain", "draw"))
    residual = (stats.norm.ppf(data.y) * 3 - data.x).groupby(data.state).mean().dropna()
    assert np.corrcoef(effects, residual)[0, 1] > 0.9
    se = fit.estimates.se.to_numpy()
    assert se[data.state == 0].min() > se[data.state > 0].max()


def test_groupings_that_cannot_be_used_are_refused():
    data = grouped(48, 6)
    data = data.assign(own=data.area + 1, gap=data.state.where(data.area != 7), two=data.state > 0)
    for term, words in {
        "own": ["one area", "(1 | own)"],
        "gap": ["gap is missing", "7"],
        "two": ["one level", "sampled areas"],
    }.items():
        assert_refused(words, sae.area_level, f"y ~ (1 | {term})", data, **COLUMNS)
    formula = "y ~ (1 | state)"
    assert_refused(["paper", "state"], sae.area_level, formula, data, priors="paper", **COLUMNS)
    assert_refused(["area_level"], sae.baselines.fay_herriot, formula, data, **COLUMNS)
