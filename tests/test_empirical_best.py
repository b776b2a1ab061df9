"""The empirical best predictor, against Molina and Rao's steps written out."""

import numpy as np
import pandas as pd
import pytest
from censuses import LINE, PEOPLE, PLAIN, SAMPLE, by_area
from helpers import assert_refused
from scipy import special, stats

import saeme_pymc as sae

AREA = PEOPLE["area"].astype(int).to_numpy()
SEEN = PEOPLE["seen"].notna().to_numpy()
MATRIX = np.column_stack([np.ones(len(PEOPLE)), PEOPLE["x"]])


def best(indicators, sample=SAMPLE, **options):
    options = {
        "population": PEOPLE,
        "line": LINE,
        "bootstraps": 0,
        "seed": 1,
        "workers": 1,
    } | options
    return sae.baselines.empirical_best(
        "income ~ x", sample, area="area", indicators=indicators, **options
    )


def estimated(latent):
    """The coefficients and the two variances, from the sampled units' values."""
    fit = sae.baselines.nested_error("y ~ x", SAMPLE.assign(y=latent), area="area")
    *beta, between, within = fit.parameters["estimate"]
    return np.array(beta), between**2, within**2


def predictive(latent, beta, between, within):
    """Each unit's mean given the sample, and each area's variance."""
    n = np.bincount(AREA[SEEN], minlength=12)
    pull = between / (within + n * between)
    effects = pull * np.bincount(AREA[SEEN], latent - MATRIX[SEEN] @ beta, 12)
    return MATRIX @ beta + effects[AREA], within * pull


def censuses(count, mean, area_var, within, rng):
    return rng.normal(
        mean + rng.normal(0, np.sqrt(area_var), (count, 12))[:, AREA], np.sqrt(within)
    )


@pytest.mark.slow
@pytest.mark.parametrize(("power", "observed"), [(0, None), (0.3, "seen")])
def test_predictions_are_the_means_of_simulated_censuses(power, observed):
    latent = special.boxcox(SAMPLE["income"].to_numpy() + 2, power)
    parameters = estimated(latent)
    drawn = censuses(250, *predictive(latent, *parameters), parameters[2], np.random.default_rng(0))
    incomes = np.nan_to_num(special.inv_boxcox(drawn, power)) - 2
    if observed:
        incomes[:, SEEN] = SAMPLE["income"]
    names = [name for name in PLAIN if name != "quintile_share"]
    found = best(names, transform="box_cox", power=power, shift=2, observed=observed)
    np.testing.assert_allclose(found["mean"].parameters["estimate"][:2], parameters[0])
    for name, result in found.items():
        brute = by_area(name, incomes)
        error = brute.std(axis=0) * np.sqrt(1 / 250 + 1 / 2000)
        np.testing.assert_array_less(
            abs(result.estimates["estimate"] - brute.mean(axis=0)), 4 * error
        )


def test_quadrature_gives_the_log_normal_forms():
    latent = np.log(SAMPLE["income"].to_numpy())
    parameters = estimated(latent)
    mean, area_var = predictive(latent, *parameters)
    sd = np.sqrt(area_var[AREA] + parameters[2])
    z, level = (np.log(LINE) - mean) / sd, np.exp(mean + sd**2 / 2)
    exact = {"mean": level, "head_count": special.ndtr(z)}
    exact["poverty_gap"] = special.ndtr(z) - level / LINE * special.ndtr(z - sd)
    people = np.bincount(AREA, PEOPLE["members"])
    for name, result in best(list(exact), size="members").items():
        expected = np.bincount(AREA, exact[name] * PEOPLE["members"]) / people
        np.testing.assert_allclose(result.estimates["estimate"], expected, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("observed", [None, "seen"])
def test_mean_squared_errors_are_those_of_the_plain_bootstrap(observed):
    rng, squares = np.random.default_rng(0), []
    beta, between, within = estimated(np.log(SAMPLE["income"].to_numpy()))
    for true in censuses(100, MATRIX @ beta, np.full(12, between), within, rng):
        latent = true[SEEN]
        parameters = estimated(latent)
        mean, area_var = predictive(latent, *parameters)
        poor = special.ndtr((np.log(LINE) - mean) / np.sqrt(area_var[AREA] + parameters[2]))
        errors = (poor - (true < np.log(LINE))) * ~SEEN
        if observed is None:  # the sampled units are predicted, as others like them would be
            effect = np.bincount(AREA, true - MATRIX @ beta) / np.bincount(AREA)
            twins = rng.normal(MATRIX @ beta + effect[AREA], np.sqrt(within))
            errors = poor - (np.where(SEEN, twins, true) < np.log(LINE))
        squares.append((np.bincount(AREA, errors) / np.bincount(AREA)) ** 2)
    ours = best("head_count", bootstraps=200, observed=observed)["head_count"].estimates["se"] ** 2
    for areas in (slice(10), slice(10, None)):
        brute = np.array(squares)[:, areas].mean(axis=1)
        assert ours[areas].mean() == pytest.approx(brute.mean(), abs=4 * stats.sem(brute))


def test_an_estimated_power_is_estimated_again_in_each_bootstrap():
    def run(**options):
        return best("mean", transform="box_cox", bootstraps=4, **options)["mean"]

    free = run()
    fixed = run(power=float(free.parameters["estimate"]["power"]))
    np.testing.assert_allclose(free.estimates["estimate"], fixed.estimates["estimate"])
    change = np.abs(free.estimates["se"] / fixed.estimates["se"] - 1)
    assert 1e-3 < change.max() < 0.5


def test_a_known_census_has_no_error():
    found = best(["gini", "head_count"], observed="income", bootstraps=3, simulations=3)
    for name, result in found.items():
        np.testing.assert_allclose(result.estimates["estimate"], by_area(name, PEOPLE["income"])[0])
        np.testing.assert_allclose(result.estimates["se"], 0, atol=1e-12)


def test_weights_groups_and_a_relative_line():
    sample = SAMPLE.assign(w=SAMPLE["members"])
    options = {"weight": "w", "line": "60% of median", "simulations": 20, "bootstraps": 3}
    areas, regions = (
        best("head_count", sample, by=by, **options)["head_count"] for by in (None, "region")
    )
    table = areas.estimates.assign(region=np.arange(12) // 4)
    poor = (table["estimate"] * table["size"]).groupby(table["region"]).sum()
    np.testing.assert_allclose(regions.estimates["estimate"] * regions.estimates["size"], poor)
    plain = sae.baselines.nested_error(
        "y ~ x", sample.assign(y=np.log(sample["income"])), area="area", weight="w"
    )
    pd.testing.assert_frame_equal(areas.parameters, plain.parameters)
    matched = sae.benchmark(areas, 0.3, sizes=None).estimates
    assert np.average(matched["estimate"], weights=matched["size"]) == pytest.approx(0.3)


def test_it_warns_where_the_logarithm_is_not_normal():
    assert best("head_count")["head_count"].warnings == []
    rng = np.random.default_rng(0)
    people = PEOPLE.assign(income=PEOPLE["income"] * np.where(rng.random(1200) < 0.04, 0.001, 1))
    notes = " ".join(best("head_count", people, line=8)["head_count"].warnings)
    assert "units are not normal" in notes and "disagrees with the survey" in notes
    assert_refused(["log_shift"], best, "mean", SAMPLE.assign(income=SAMPLE["income"] - 10))
