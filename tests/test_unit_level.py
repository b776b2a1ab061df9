"""The unit-level model against brute force and known truths, and its baselines."""

import itertools
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from helpers import QUICK, assert_refused, assert_same_posterior, log_density, posterior_of
from scipy import integrate, special, stats

import saeme_pymc as sae
from saeme_pymc.baselines import mc_simex, nested_error

SEGMENTS, COUNTIES = (sae.datasets.load(f"corn_{name}") for name in ("segments", "counties"))
CORN = {"formula": "corn ~ corn_pixels + soy_pixels", "sample": SEGMENTS, "area": "county"}
MATRIX = np.array([[0.8, 0.15, 0.05], [0.1, 0.75, 0.15], [0.05, 0.2, 0.75]])
NORMAL, HALF = {"dist": "Normal", "mu": 0, "sigma": 2}, {"dist": "HalfNormal", "sigma": 1}
TINY = pd.DataFrame(
    {
        "area": list("ppqqrrr"),
        "y": [0.3, 2.1, -0.4, 1.2, 3.0, 0.1, 1.7],
        "z": list("abcabca"),
        "v": list("xyyxxyy"),
    }
)


def population(seed=0, areas=30, units=200, noise=None, matrix=MATRIX):
    """Shares of the true category differ by area, and z is its misclassified copy."""
    rng, area = np.random.default_rng(seed), np.repeat(np.arange(areas), units)
    shares = special.softmax(rng.normal(0, 0.7, (areas, 3)), axis=1)
    x = (shares.cumsum(axis=1)[area] < rng.random((len(area), 1))).sum(axis=1)
    z = (matrix.cumsum(axis=1)[x] < rng.random((len(area), 1))).sum(axis=1)
    error = rng.normal(size=len(area)) if noise is None else noise(rng, len(area))
    y = 10 + np.array([0, 2, 5])[x] + rng.normal(0, 0.4, areas)[area] + error
    labels = np.array(list("abc"))
    return pd.DataFrame({"area": area, "x": labels[x], "z": labels[z], "y": y})


def sample_of(units, size=20):
    return units.groupby("area").head(size)


def assert_near(fit, truths):
    for name, truth in truths.items():
        assert abs(fit.parameters.estimate[name] - truth) < 3.5 * fit.parameters.se[name], name


def assert_covers(fit, truth):
    """Standardised errors of 30 areas are about N(0, 1)."""
    errors = (fit.estimates.estimate - truth) / fit.estimates.se
    assert 0.35 < np.mean(errors**2) < 2.1


@pytest.mark.slow
@pytest.mark.parametrize("columns", [["z"], ["z", "v"]])
def test_the_log_density_equals_enumeration_of_the_true_categories(columns):
    """Up to a constant. z's matrix is unknown, so its change of variables is tried too."""
    data, alpha = TINY, np.array([[4, 2, 0], [1, 3, 1], [0.5, 1, 5]])
    names = ["Intercept", "z[b]", "z[c]", "v[y]"][: 2 + len(columns)]
    priors = dict.fromkeys(names, NORMAL) | {"sigma_area": HALF, "sigma_unit": HALF}
    priors["transition[z]"] = {"dist": "Dirichlet", "a": alpha}
    known = np.array([[0.9, 0.1], [0.3, 0.7]])
    model = sae.unit_level(
        "y ~ " + " + ".join(f"mc({name})" for name in columns), data, area="area", shares="uniform",
        priors=priors, transition={"v": known} if "v" in columns else None,
    )  # fmt: skip
    area, z, v = (pd.factorize(data[name], sort=True)[0] for name in ("area", "z", "v"))
    xs = np.array(list(itertools.product(range(3), repeat=7)))[:, None]
    ws = np.array(list(itertools.product(range(2), repeat=7)))[None] if "v" in columns else None

    def natural(named):
        off = named["transition_z"][(alpha > 0) & ~np.eye(3, dtype=bool)]
        return np.concatenate(
            [named["beta"], [named["sigma_area"], named["sigma_unit"]], named["area_effect"], off]
        )

    gaps = []
    for point in np.random.default_rng(0).uniform(-1, 0.5, (3, len(names) + 10)):
        value, named = log_density(model, point)
        beta, u, matrix = named["beta"], named["area_effect"], named["transition_z"]
        mean, chance = beta[0] + np.append(0, beta[1:3])[xs] + u[area], matrix[xs, z] / 3
        if ws is not None:
            mean, chance = mean + beta[3] * ws, chance * known[ws, v] / 2
        total = np.log(
            (chance * stats.norm.pdf(data.y, mean, named["sigma_unit"])).prod(axis=-1).sum()
        )
        total += (
            stats.norm.logpdf(beta, 0, 2).sum() + stats.norm.logpdf(u, 0, named["sigma_area"]).sum()
        )
        total += stats.halfnorm.logpdf([named["sigma_area"], named["sigma_unit"]]).sum()
        total += sum(
            stats.dirichlet.logpdf(row[a > 0], a[a > 0])
            for row, a in zip(matrix, alpha, strict=True)
        )
        moved = [natural(log_density(model, point + 1e-6 * step)[1]) for step in np.eye(len(point))]
        gaps.append(value - total - np.linalg.slogdet((np.array(moved) - natural(named)) / 1e-6)[1])
        assert matrix[0, 2] == 0
        assert (matrix.argmax(axis=1) == [0, 1, 2]).all()
    assert np.ptp(gaps) < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("term", ["me(w, se=0.5)", "me(w, per='area')"])
def test_noisy_covariates_agree_with_the_hierarchy_written_out(term):
    rng, area, per_area = np.random.default_rng(1), np.repeat(np.arange(10), 5), "per" in term
    w = rng.normal(size=10)[area] + rng.normal(0, 0 if per_area else 1, 50)
    data = pd.DataFrame(
        {"area": area, "w": rng.normal(w, 0.5), "y": rng.normal(w + rng.normal(0, 0.5, 10)[area])}
    )
    with pm.Model() as written:
        beta, sd = pm.Normal("beta", 0.0, 2.0, shape=3), pm.HalfNormal("sd", shape=4)
        effects = pm.Normal("effects", shape=(2, 10))
        centre = beta[2] + sd[2] * effects[0, area]
        true = centre if per_area else pm.Normal("true", centre, sd[3], shape=50)
        pm.Normal("w", true, sd[3] if per_area else 0.5, observed=data.w.to_numpy())
        mean = beta[0] + beta[1] * true + sd[0] * effects[1, area]
        pm.Normal("y", mean, sd[1], observed=data.y.to_numpy())
        pm.Deterministic("theta", mean.reshape((10, 5)).mean(axis=1))
    scales = [
        "sigma_area",
        "sigma_unit",
        "w~sigma_area",
        "w~sigma_error" if per_area else "w~sigma",
    ]
    priors = dict.fromkeys(["Intercept", "w", "w~Intercept"], NORMAL) | dict.fromkeys(scales, HALF)
    fit = sae.unit_level(f"y ~ {term}", data, area="area", priors=priors).fit(
        **QUICK | {"draws": 1500}
    )
    ours, theirs = fit.idata.posterior, posterior_of(written, 1500)
    assert_same_posterior(ours["beta"], theirs["beta"][..., :2])
    assert_same_posterior(ours["sigma_unit"], theirs["sd"][..., 1])
    assert_same_posterior(ours["theta"], theirs["theta"])
    assert "own composition" in fit.warnings[0]


def test_a_known_true_variance_identifies_the_error():
    rng, area = np.random.default_rng(2), np.repeat(np.arange(30), 40)
    w = rng.normal(0, 0.6, 30)[area] + rng.normal(0, 0.8, 1200)
    data = pd.DataFrame({"area": area, "w": rng.normal(w, 0.8), "y": rng.normal(2 * w)})
    fit = sae.unit_level(f"y ~ me(w, true_var={w.var():.4f})", data, area="area").fit(**QUICK)
    assert_near(fit, {"w": 2, "sigma_unit": 1})
    assert "within areas" in str(sae.unit_level("y ~ me(w, per='area')", data, area="area"))


def test_the_bernoulli_likelihood_equals_numerical_integration():
    units = sample_of(population(areas=6), 8)
    data = units.assign(high=units.y > 12, w=units.y / 3 + np.random.default_rng(0).normal(size=48))
    options = {"family": "bernoulli", "transition": {"z": MATRIX}, "shares": "uniform"}
    idata = (
        sae.unit_level("high ~ mc(z) + me(w, se=0.6)", data, area="area", **options)
        .fit(**QUICK)
        .idata
    )
    draw = {name: values.values[0, 0] for name, values in idata.posterior.data_vars.items()}
    beta, line, unit = draw["beta"], draw["covariate_beta"][0], data.iloc[0]

    def mass(with_outcome):
        def at(w, x):
            centre = line[-1] + np.append(0, line[1:3])[x] + draw["covariate_area"][0, 0]
            p = special.expit(
                beta[0] + np.append(0, beta[1:3])[x] + beta[3] * w + draw["area_effect"][0]
            )
            chance = stats.norm.pdf(w, centre, draw["covariate_cov"][0, 0] ** 0.5) * stats.norm.pdf(
                unit.w, w, 0.6
            )
            return (
                MATRIX[x, "abc".index(unit.z)]
                * chance
                * (p if unit.high else 1 - p) ** with_outcome
            )

        return sum(integrate.quad(at, unit.w - 6, unit.w + 6, (x,))[0] for x in range(3))

    assert idata.log_likelihood["high"].values[0, 0, 0] == pytest.approx(
        np.log(mass(1) / mass(0)), abs=1e-4
    )


@pytest.mark.slow
@pytest.mark.parametrize("labels", ["true", "observed"])
@pytest.mark.parametrize(
    "form",
    [{"robust": False}, {"transition": {"z": MATRIX}, "robust": True}],
    ids=["unknown", "robust"],
)
def test_a_known_truth_is_recovered_with_unsampled_and_one_unit_areas(labels, form):
    units = population()
    sample = sample_of(units[units.area > 2], 25).drop(index=range(601, 625))
    register = units.assign(z=units.x) if labels == "true" else units
    model = sae.unit_level(
        "y ~ mc(z)", sample, area="area", population=register, population_labels=labels, **form
    )
    fit = model.fit(**QUICK)
    assert_near(fit, {"Intercept": 10, "z[b]": 2, "z[c]": 5, "sigma_unit": 1})
    assert_covers(fit, units.groupby("area").y.mean())
    assert fit.estimates.n[:4].tolist() == [0, 0, 0, 1]
    assert not any("robust" in note for note in fit.warnings)
    np.testing.assert_allclose(fit.tables["transition[z]"], MATRIX, atol=0.12)
    guesses = fit.tables["true_category[z]"].idxmax(axis=1)
    assert (guesses == sample.x).mean() > (sample.z == sample.x).mean() + 0.08


@pytest.mark.slow
def test_a_covariate_that_goes_with_the_true_category_is_not_given_its_effect():
    units = population(1)
    units["t"] = np.random.default_rng(1).normal((units.x == "c") * 1.5)
    options = {
        "transition": {"z": MATRIX},
        "robust": True,
        "population": units,
        "population_labels": "observed",
    }
    fit = sae.unit_level("y ~ t + mc(z)", sample_of(units, 30), area="area", **options).fit(**QUICK)
    assert_near(fit, {"t": 0, "z[c]": 5})
    assert nested_error("y ~ t + z", sample_of(units, 30), area="area").parameters.lower["t"] > 0.3
    assert_covers(fit, units.groupby("area").y.mean())


def test_binary_proportions_are_finite_population_ones():
    units = population(2).assign(high=lambda d: d.y > 12.5)
    units = units[(units.area > 0) | (units.index < 20)]  # area 0 is a census
    options = {"family": "bernoulli", "transition": {"z": MATRIX}, "population_labels": "true"}
    fit = sae.unit_level(
        "high ~ mc(z)", sample_of(units), area="area", population=units.assign(z=units.x), **options
    ).fit(**QUICK)
    truth = units.groupby("area").high.mean()
    assert fit.estimates.iloc[0, :2].tolist() == [truth[0], 0]
    assert ((fit.estimates.lower >= 0) & (fit.estimates.upper <= 1)).all()
    assert_covers(fit, truth[1:])


@pytest.mark.slow
def test_a_register_a_cross_table_and_a_labelled_matrix_give_the_same_fit():
    units = population(areas=8)
    cross = (
        units.groupby(["area", "z"])
        .size()
        .reset_index(name="people")
        .sample(frac=1, random_state=0)
    )
    labelled = pd.DataFrame(MATRIX, list("abc"), list("abc")).iloc[[2, 0, 1], [1, 2, 0]]
    shared = {"area": "area", "population_labels": "observed"}
    one, other = (
        sae.unit_level("y ~ mc(z)", sample_of(units), **shared, **options).fit(**QUICK)
        for options in (
            {"population": units, "transition": {"z": MATRIX}},
            {"population": cross, "count": "people", "transition": {"z": labelled}},
        )
    )
    assert_same_posterior(one.idata.posterior["theta"], other.idata.posterior["theta"])
    some = one.predict(units[units.area.isin([2, 5])])
    assert_same_posterior(
        some.idata.posterior["theta"], one.idata.posterior["theta"].sel(area=[2, 5])
    )


@pytest.mark.slow
@pytest.mark.parametrize("transition", [None, {"z": MATRIX}], ids=["unknown", "known"])
def test_a_skewed_outcome_is_reported_with_the_robust_form(transition):
    sample = sample_of(population(noise=lambda rng, n: rng.exponential(3, n)))
    fit = sae.unit_level(
        "y ~ mc(z)", sample, area="area", robust=False, transition=transition, shares="uniform"
    ).fit(**QUICK)
    assert any("not normal" in note and "robust=True" in note for note in fit.warnings)


def test_a_matrix_that_the_data_cannot_see_is_reported():
    sample = sample_of(population(areas=10, noise=lambda rng, n: rng.normal(0, 30, n)))
    fit = sae.unit_level("y ~ mc(z)", sample, area="area").fit(**QUICK)
    assert any("hardly move" in note for note in fit.warnings)


def test_a_band_keeps_distant_categories_at_zero():
    priors = {"transition[z]": {"dist": "Dirichlet", "band": 1}}
    matrix = log_density(sae.unit_level("y ~ mc(z)", TINY, area="area", priors=priors), 0)[1][
        "transition_z"
    ]
    assert (matrix > 0).tolist() == [[True, True, False], [True, True, True], [False, True, True]]


def test_nested_error_matches_r_and_the_bayesian_fit_is_close():
    fit = nested_error(**CORN, population=COUNTIES, count="segments")
    reference = pd.read_csv(
        Path(__file__).with_name("reference") / "nested_error_corn.csv", index_col=0
    )
    np.testing.assert_allclose(fit.estimates.estimate[reference.index], reference.estimate, 1e-4)
    expected = [17.9639791, 0.3663352, -0.0303638, 63.3149**0.5, 297.7128**0.5]
    np.testing.assert_allclose(fit.parameters.estimate, expected, 1e-4)
    bayesian = sae.unit_level(**CORN, population=COUNTIES, count="segments").fit(**QUICK).estimates
    assert (np.abs(bayesian.estimate - fit.estimates.estimate) < 0.25 * fit.estimates.se).all()
    pd.testing.assert_frame_equal(
        fit.predict(COUNTIES[:1]).estimates, fit.estimates.loc[["CerroGordo"]]
    )


@pytest.mark.slow
def test_the_nested_error_mse_is_the_real_one():
    ratios = []
    for seed in range(40):
        units = population(seed, units=12)
        fit = nested_error(
            "y ~ x", sample_of(units[units.area > 4], 4), area="area", population=units
        ).estimates
        ratios.append(
            np.mean((fit.estimate - units.groupby("area").y.mean()) ** 2) / np.mean(fit.se**2)
        )
    assert abs(np.mean(ratios) - 1) < 3 * stats.sem(ratios)


@pytest.mark.slow
@pytest.mark.parametrize("banded", [False, True])
@pytest.mark.parametrize("labels", ["true", "observed"])
def test_mc_simex_removes_most_of_the_attenuation(banded, labels):
    matrix = (
        np.array([[0.85, 0.15, 0], [0.1, 0.8, 0.1], [0, 0.15, 0.85]])
        if banded
        else 0.8 * np.eye(3) + 0.2 / 3
    )
    units = population(3, matrix=matrix)
    sample, register = sample_of(units, 60), units.assign(z=units.x) if labels == "true" else units
    options = {"population": register, "population_labels": labels, "simulations": 20, "seed": 1}
    fit = mc_simex("y ~ mc(z)", sample, area="area", transition={"z": matrix}, **options)
    naive = nested_error("y ~ mc(z)", sample, area="area").parameters
    assert abs(fit.parameters.estimate["z[c]"] - 5) < 0.4 * abs(naive.estimate["z[c]"] - 5)
    assert fit.parameters.se["z[c]"] > naive.se["z[c]"]
    assert any("whole powers" in note for note in fit.warnings) == banded
    assert_covers(fit, units.groupby("area").y.mean())


UNITS = population(areas=5, units=30)
CROSS = UNITS.groupby(["area", "z"]).size().reset_index(name="people")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"transition": {"z": MATRIX.T}}, ["transposed"]),
        ({"transition": {"z": pd.DataFrame(MATRIX, list("abd"), list("abd"))}}, ["c", "d"]),
        ({"transition": MATRIX}, ["{'z': matrix}"]),
        ({"population_labels": None}, ["population_labels"]),
        ({"population": UNITS.replace({"z": {"c": "d"}})}, ["unseen level d", "a, b, c"]),
        ({"population": UNITS[UNITS.area > 1]}, ["population lacks", "2 areas: 0, 1"]),
        ({"population": UNITS.assign(area=UNITS.area.map("{:02}".format))}, ["0 against '00'"]),
        ({"population": sample_of(UNITS, 8)}, ["smaller than its sample"]),
        ({"population": CROSS}, ["table of counts", "count='people'"]),
        ({"robust": True}, ["robust form", "transition="]),
        ({"family": "bernoulli"}, ["y is not 0 or 1"]),
        ({"formula": "high ~ mc(z)", "family": "bernoulli"}, ["binary", "validated"]),
        (
            {"priors": {"transition[z]": {"dist": "Dirichlet", "a": MATRIX[::-1]}}},
            ["not identified"],
        ),
        (
            {"sample": sample_of(UNITS).assign(z=lambda d: d.z.mask(d.index == 31))},
            ["z is missing", "1 row", "1 area: 1"],
        ),
    ],
)
def test_bad_input_is_explained(options, words):
    sample = sample_of(UNITS).assign(high=lambda d: d.y > 12)
    good = {
        "formula": "y ~ mc(z)",
        "sample": sample,
        "area": "area",
        "population": UNITS,
        "population_labels": "observed",
    }
    assert_refused(words, sae.unit_level, **good | options)


def test_area_means_are_refused_without_their_counts_or_for_a_binary_outcome():
    assert_refused(["count='segments'"], nested_error, **CORN, population=COUNTIES)
    binary = CORN | {"sample": SEGMENTS.assign(corn=SEGMENTS.corn > 120), "family": "bernoulli"}
    assert_refused(["not linear"], sae.unit_level, **binary, population=COUNTIES, count="segments")


@pytest.mark.parametrize(
    "term", ["I(corn_pixels**2)", "log(corn_pixels)", "corn_pixels:soy_pixels"]
)
def test_area_means_cannot_give_the_mean_of_a_curve(term):
    options = {"population": COUNTIES, "count": "segments"}
    assert_refused(["not linear"], nested_error, **CORN | {"formula": f"corn ~ {term}"}, **options)
    scaled = nested_error(**CORN | {"formula": "corn ~ scale(corn_pixels) + soy_pixels"}, **options)
    pd.testing.assert_frame_equal(scaled.estimates, nested_error(**CORN, **options).estimates)


def test_a_cross_table_with_numeric_codes_needs_its_counts():
    units = UNITS.assign(code=UNITS.index % 2)
    cross = units.groupby(["area", "code", "z"]).size().reset_index(name="people")
    sample = sample_of(units, 3)
    assert_refused(
        ["count='people'"], nested_error, "y ~ code + z", sample, area="area", population=cross
    )


def test_mc_simex_cannot_predict_for_other_labels():
    options = {
        "transition": {"z": MATRIX},
        "population": UNITS,
        "population_labels": "true",
        "simulations": 2,
    }
    fit = mc_simex("y ~ mc(z)", sample_of(UNITS), area="area", **options)
    assert_refused(["true labels"], fit.predict, UNITS, population_labels="observed")


def test_correlated_errors_widen_the_prediction_as_their_sum_does():
    """With all else held, the errors of two units are left, each 2 × 2² + 2 × 3."""
    rng, area = np.random.default_rng(0), np.repeat(np.arange(4), 3)
    units = pd.DataFrame({"area": area, "a": rng.normal(0, 9, 12), "b": rng.normal(0, 9, 12)})
    held = {"dist": "Uniform", "lower": 0.001, "upper": 0.002}
    priors = {
        name: {"dist": "Normal", "mu": mu, "sigma": 1e-4}
        for name, mu in (("Intercept", 0), ("a", 1), ("b", 1))
    }
    sample = sample_of(units, 2).assign(y=lambda d: d.a + d.b)
    priors |= {"sigma_area": held, "sigma_unit": held}
    model = sae.unit_level(
        "y ~ me(a, se=2) + me(b, se=2, cov={a: 3})",
        sample,
        area="area",
        population=units,
        priors=priors,
    )
    fit = model.fit(**QUICK | {"draws": 2000})
    np.testing.assert_allclose(fit.estimates.se, np.sqrt(2 * 14) / 3, rtol=4.5 / np.sqrt(2 * 4000))
