"""The masked area-level model, against enumeration, the plain model and a known truth."""

import itertools
from functools import cache

import numpy as np
import pandas as pd
import pytest
from helpers import QUICK, log_density, monte_carlo_error
from scipy import stats
from scipy.special import expit, logsumexp

import saeme_pymc as sae
from saeme_pymc import InputError, masking

ABC = list("abc")
SKEWED = pd.DataFrame([[0.8, 0.15, 0.05], [0.2, 0.7, 0.1], [0.0, 0.25, 0.75]], ABC, ABC)
PAIR = masking.diagonal_matrix(["u", "v"], [0.9, 0.75])
COLUMNS = {"area": "area", "sampling_var": "y_var"}
TRUTH = {"Intercept": 1.0, "z[b]": 6.0, "z[c]": -6.0, "x": 2.0, "e": 1.0}
FORMULA = "y ~ mc(z) + me(x, alpha=0.5) + e"


def population(sizes, seed=0, concentration=1.0):
    """Areas with their true shares and means, and the unmasked records."""
    rng, count = np.random.default_rng(seed), len(sizes)
    area = np.repeat(np.arange(count), sizes)
    running = rng.dirichlet([concentration] * 3, count).cumsum(axis=1)[area]
    z = (running[:, :2] < rng.random((len(area), 1))).sum(axis=1)
    x = rng.normal(size=count)[area] * 0.5 + rng.normal(z / 2)
    records = pd.DataFrame({"area": area, "z": np.array(ABC)[z], "x": x})
    records["w"] = np.where(rng.random(len(area)) < 0.3 + 0.2 * z, "v", "u")
    records["region"] = rng.choice(["north", "south"], len(area))
    true = records.assign(b=z == 1, c=z == 2, v=records.w == "v")[["area", "b", "c", "v", "x"]]
    data = true.groupby("area", as_index=False).mean().assign(e=rng.normal(size=count))
    data["theta"] = 1 + 6 * data.b - 6 * data.c + 2 * data.x + data.e + rng.normal(0, 0.5, count)
    return data.assign(y=rng.normal(data.theta, 0.7), y_var=0.49), records


def release(records, seed=0):
    return masking.add_noise(
        masking.pram(records, {"z": SKEWED}, seed=seed), "x", alpha=0.5, seed=seed
    )


def build(formula, data, records, transition=None, **options):
    given = {"records": records, "transition": transition or {"z": SKEWED}}
    return sae.masked_area_level(formula, data, **COLUMNS | given | options)


def areas_of(model):
    return model._blueprint.hook.data.areas


@cache
def fitted():
    data, records = population([15, 25, 40] * 10)
    data.loc[0, "y"] = np.nan
    masked = release(records)
    return data, masked, build(FORMULA, data, masked).fit(**QUICK)


def every_assignment(records, matrices, shares):
    """All the true categories that one area's records could have, with their posterior."""
    true = np.array(list(itertools.product(range(len(shares)), repeat=len(records))))
    weights = np.ones(len(true))
    for j, (region, released) in enumerate(zip(records.region, records.code, strict=True)):
        weights *= shares[true[:, j]] * np.asarray(matrices[region])[true[:, j], released]
    return true, weights / weights.sum()


def enumerated(data, records, matrices, shares, effects, intercept, sigma, counts):
    """Each area's log-likelihood and posterior mean, summed record by record."""
    rows = []
    for row, (_, own) in zip(data.itertuples(), records.groupby("area"), strict=True):
        true, weights = every_assignment(own, matrices, shares)
        mean = intercept + effects[true].sum(axis=1) / (1 if counts else len(own))
        terms = stats.norm.logpdf(row.y, mean, np.sqrt(sigma**2 + row.y_var))
        evidence, gamma = logsumexp(terms, b=weights), sigma**2 / (sigma**2 + row.y_var)
        rows.append(
            [evidence, (weights * np.exp(terms - evidence)) @ (mean + gamma * (row.y - mean))]
        )
    return np.array(rows).T


@pytest.mark.slow
@pytest.mark.parametrize("case", ["uniform", "given shares, counts, strata", "two columns"])
def test_common_shares_likelihood_equals_enumeration_of_the_records(case):
    data, records = population([1, 2, 3, 4] * 3, seed=1)
    records["code"] = records.z.map(ABC.index)
    formula, transition, options = "y ~ mc(z)", {"z": SKEWED}, {"shares": "uniform"}
    matrices, shares = {"north": SKEWED, "south": SKEWED}, np.ones(3) / 3
    if case == "given shares, counts, strata":
        matrices["south"], shares = masking.banded_matrix(ABC, 0.7), np.array([0.5, 0.3, 0.2])
        given = {"z": {"c": 0.2, "a": 0.5, "b": 0.3}}
        transition = {"z": matrices}
        options = {"shares": given, "covariate": "counts", "strata": "region"}
    elif case == "two columns":
        formula, transition, shares = "y ~ mc(z) + mc(w)", {"w": PAIR, "z": SKEWED}, np.ones(6) / 6
        matrices = dict.fromkeys(matrices, np.kron(SKEWED, PAIR))
        records["code"] = 2 * records.code + (records.w == "v")
    names = ["Intercept", "z[b]", "z[c]", *["w[v]"] * (case == "two columns")]
    priors = {name: {"dist": "Normal", "mu": 0, "sigma": 5} for name in names}
    priors["sigma_area"] = {"dist": "HalfNormal", "sigma": 2}
    model, gaps = build(formula, data, records, transition, priors=priors, **options), []
    for point in range(4):
        density, named = log_density(model, point)
        beta, sigma = named["beta"], float(named["sigma_area"])
        effects = np.append(0, beta[1:3])
        if case == "two columns":
            effects = np.add.outer(effects, [0, beta[3]]).ravel()
        evidence, means = enumerated(
            data, records, matrices, shares, effects, beta[0], sigma, "covariate" in options
        )
        prior = stats.norm.logpdf(beta, 0, 5).sum() + stats.halfnorm.logpdf(sigma, 0, 2)
        gaps.append(density - evidence.sum() - prior - np.log(sigma))
    np.testing.assert_allclose(gaps, gaps[0], atol=1e-8)

    draws = {
        name: np.repeat(np.asarray(value)[None], 4000, axis=0) for name, value in named.items()
    }
    found = model._blueprint.hook.findings(draws, np.random.default_rng(1))
    np.testing.assert_allclose(found.log_likelihood[0], evidence, atol=1e-10)
    assert (abs(found.theta.mean(axis=0) - means) < 4 * stats.sem(found.theta)).all()


def test_normal_form_equals_its_written_out_likelihood():
    data, records = population([15, 40] * 5, seed=2)
    shares = np.array([0.5, 0.3, 0.2])
    priors = {n: {"dist": "Normal", "mu": 0, "sigma": 5} for n in ("Intercept", "z[b]", "z[c]")}
    priors["sigma_area"] = {"dist": "HalfNormal", "sigma": 2}
    model = build("y ~ mc(z)", data, records, shares={"z": shares}, priors=priors)
    posterior = SKEWED.to_numpy().T[records.z.map(ABC.index)] * shares
    posterior /= posterior.sum(axis=1, keepdims=True)
    size, gaps = np.bincount(records.area), []
    for point in range(4):
        density, named = log_density(model, point)
        beta, sigma = named["beta"], float(named["sigma_area"])
        first, second = (posterior @ np.append(0, beta[1:]) ** power for power in (1, 2))
        mean = beta[0] + np.bincount(records.area, first) / size
        variance = np.bincount(records.area, second - first**2) / size**2 + sigma**2 + data.y_var
        prior = stats.norm.logpdf(beta, 0, 5).sum() + stats.halfnorm.logpdf(sigma, 0, 2)
        likelihood = stats.norm.logpdf(data.y, mean, np.sqrt(variance)).sum()
        gaps.append(density - likelihood - prior - np.log(sigma))
    np.testing.assert_allclose(gaps, gaps[0], atol=1e-8)


def test_normal_form_has_the_exact_sum_s_moments_and_serves_the_long_areas():
    data, records = population([3, 6, 30] * 3, seed=2)
    exact, normal, mixed = (
        areas_of(build("y ~ mc(z)", data, records, shares="uniform", max_makeups=most))
        for most in (500, 0, None)
    )
    weights, offsets = np.exp(exact.makeup_log_weights), exact.makeup_offsets
    np.testing.assert_allclose(weights.sum(axis=1), 1)
    np.testing.assert_allclose(np.einsum("as,asj->aj", weights, offsets), 0, atol=1e-12)
    spread = np.einsum("as,asj,ask->ajk", weights, offsets, offsets)
    np.testing.assert_allclose(normal.makeup_cov, spread, atol=1e-12)
    assert normal.makeup_offsets is None
    assert not exact.makeup_cov.any()
    np.testing.assert_array_equal(mixed.makeup_cov.any(axis=(1, 2)), [False, False, True] * 3)
    np.testing.assert_array_equal(mixed.makeup_offsets.any(axis=(1, 2)), [True, True, False] * 3)


@pytest.mark.parametrize("shares", ["by_area", "uniform"])
def test_no_masking_equals_the_plain_model_on_the_true_shares(shares):
    data, records = population([8, 16] * 10, seed=3)
    formula = "y ~ e + mc(z) + me(x, alpha=0)"
    masked = build(formula, data.drop(columns="x"), records, {"z": np.eye(3)}, shares=shares)
    plain = sae.area_level("y ~ e + b + c + x", data, **COLUMNS)
    assert areas_of(masked).noisy == areas_of(masked).masked == ()
    for name, values in areas_of(masked).arrays().items():
        np.testing.assert_allclose(values, getattr(areas_of(plain), name), atol=1e-12)
    ours, theirs = masked.fit(**QUICK), plain.fit(**QUICK)
    assert list(ours.parameters.index) == ["Intercept", "e", "z[b]", "z[c]", "x", "sigma_area"]
    error = monte_carlo_error(theirs.draws().reshape(QUICK["chains"], -1, len(data)))
    assert (abs(ours.estimates.estimate - theirs.estimates.estimate) < 4 * 2**0.5 * error).all()


@pytest.mark.slow
@pytest.mark.parametrize("case", ["independent", "compound", "strata", "sample", "counts"])
def test_stated_error_covariance_is_the_real_one(case):
    """Over many areas, the errors must have mean zero and the covariance that the model is told."""
    data, records = population([12, 30] * 1500, seed=4)
    records["s"] = records.x + np.random.default_rng(5).normal(size=len(records))
    data["s"] = records.groupby("area").s.mean()
    truth, size = data[["b", "c", "v", "x", "s"]].to_numpy(copy=True), np.array([12, 30] * 1500)
    transition, options = {"z": SKEWED, "w": PAIR}, {}
    if case == "compound":
        transition = {("w", "z"): masking.compound_matrix({"w": ["v", "u"], "z": ABC}, 0.7)}
    elif case == "strata":
        transition["z"], options = {"north": SKEWED, "south": np.eye(3)}, {"strata": "region"}
    elif case == "sample":
        records, options = (
            records.groupby("area").sample(6, random_state=1),
            {"population_size": "N"},
        )
    elif case == "counts":
        truth[:, :3] *= size[:, None]
        options = {"covariate": "counts"}
    masked = masking.pram(records, transition, strata=options.get("strata"), seed=4)
    masked = masking.add_noise(masked, ["x", "s"], alpha=0.4, seed=4)
    formula = "y ~ mc(z) + mc(w) + me(x, alpha=0.4) + me(s, alpha=0.4)"
    areas = areas_of(build(formula, data.assign(N=size), masked, transition, **options))
    errors = areas.matrix[:, 1:] - truth
    assert (abs(errors.mean(axis=0)) < 4 * stats.sem(errors)).all()
    gaps = errors[:, :, None] * errors[:, None] - areas.error_cov
    assert (abs(gaps.mean(axis=0)) < 4 * stats.sem(gaps)).all()
    assert (np.linalg.eigvalsh(areas.error_cov) > 0).all()


@pytest.mark.slow
def test_recovers_the_coefficients_where_ignoring_the_masking_does_not():
    data, records = population([15, 30] * 200, seed=6)
    masked = release(records, seed=6)
    fit = build(FORMULA, data, masked).fit(**QUICK)
    naive = build(FORMULA.replace("0.5", "0"), data, masked, {"z": np.eye(3)}).fit(**QUICK)

    def distances(result):
        found = result.parameters.loc[list(TRUTH)]
        return abs(found.estimate - pd.Series(TRUTH)) / found.se

    assert distances(fit).max() < 3.5 < distances(naive).max()
    covered = data.theta.between(fit.estimates.lower, fit.estimates.upper)
    assert covered.mean() == pytest.approx(0.95, abs=3.5 * np.sqrt(0.95 * 0.05 / 400))


@pytest.mark.slow
def test_equivalent_descriptions_of_one_masking_agree():
    data, records = population([20] * 12, seed=7)
    formula, by_region = (
        "y ~ mc(z) + mc(w)",
        {"north": SKEWED, "south": masking.banded_matrix(ABC, 0.9)},
    )
    joint = masking.kronecker_matrix({"z": SKEWED, "w": PAIR})
    as_text = joint.set_axis(names := [" / ".join(pair) for pair in joint.index]).set_axis(
        names, axis=1
    )
    apart = areas_of(build(formula, data, records, {"z": SKEWED, "w": PAIR}))
    for transition in ({("z", "w"): joint}, {"z:w": as_text}, {("z", "w"): joint.to_numpy()}):
        together = areas_of(
            build(formula, data, records.sample(frac=1, random_state=1), transition)
        )
        np.testing.assert_allclose(together.matrix, apart.matrix, atol=1e-12)
    strata = build("y ~ mc(z)", data, records, {"z": by_region}, strata="region")
    blocks = build(
        "y ~ mc(z)", data, records, {("region", "z"): masking.block_diagonal_matrix(by_region)}
    )
    np.testing.assert_allclose(areas_of(strata).matrix, areas_of(blocks).matrix, atol=1e-12)


def test_levels_follow_the_column_and_terms_follow_the_formula():
    data, records = population([20] * 14, seed=8)
    records["z"] = pd.Categorical(records.z, ["c", "a", "b"])
    formula = "y ~ me(v, var=0.01) + mc(z) + e + me(x, alpha=0.5)"
    areas = areas_of(build(formula, data, records))
    assert areas.names == ("Intercept", "v", "z[a]", "z[b]", "e", "x")
    assert areas.noisy == (1, 2, 3, 5)
    shares = pd.crosstab(records.area, records.z, normalize="index")[ABC] @ np.linalg.inv(SKEWED)
    np.testing.assert_allclose(areas.matrix[:, 2:4], shares.iloc[:, :2], atol=1e-12)
    np.testing.assert_allclose(areas.error_cov[:, 0], [[0.01, 0, 0, 0]] * 14)
    np.testing.assert_allclose(areas.error_cov[:, 3, 3], 0.5 * records.x.var() / 1.5 / 20)


def test_the_sampler_s_work_does_not_grow_with_the_records():
    few, many = (areas_of(build(FORMULA, *population([size] * 12))) for size in (20, 5000))
    assert [a.shape for a in few.arrays().values()] == [a.shape for a in many.arrays().values()]


@pytest.mark.slow
def test_predicts_fitted_areas_without_records_and_new_ones_with_them(tmp_path):
    data, masked, fit = fitted()
    fit.save(tmp_path / "fit.nc")
    loaded = sae.load(tmp_path / "fit.nc")
    for extra in ({}, {"records": masked}):
        again = loaded.predict(data.iloc[[7, 0, 3]], **extra)
        np.testing.assert_allclose(again.draws(), fit.draws()[:, [7, 0, 3]])
    twin = data.iloc[[0]].assign(area=99)
    new = loaded.predict(twin, records=masked[masked.area == 0].assign(area=99), seed=2)
    gaps = new.draws()[:, 0] - fit.draws()[:, 0]
    assert abs(gaps.mean()) < 4 * stats.sem(gaps)
    with pytest.raises(InputError, match=r"1 area: 99\. Pass records="):
        fit.predict(twin)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("transform", "options"),
    [
        ("log", {"shares": "uniform", "heavy_tails": True}),
        ("logit", {"shares": "uniform", "effective_size": "n"}),
        ("logit", {"neighbours": [(i, i + 1) for i in range(29)]}),
        ("arcsine", {"area_scale": "multiplier"}),
    ],
)
def test_transforms_and_effects_improve_on_the_direct_rates(transform, options):
    data, records = population([6, 40] * 15, seed=9, concentration=30 if "shares" in options else 1)
    rate = expit(data.theta / 8)
    y = np.random.default_rng(9).binomial(20, rate) / 20
    data = data.assign(y=y, y_var=rate * (1 - rate) / 20, n=20, multiplier=[1, 1.2] * 15)
    fit = build(FORMULA, data, release(records), transform=transform, **options).fit(**QUICK)
    assert fit.estimates.lower.min() > 0
    assert fit.estimates.upper.max() < 1
    assert ((fit.estimates.estimate - rate) ** 2).mean() < ((y - rate) ** 2).mean()
    assert rate.between(fit.estimates.lower, fit.estimates.upper).sum() >= stats.binom.ppf(
        0.001, 30, 0.95
    )


def test_the_paper_s_priors_cover_every_parameter():
    data, masked, _ = fitted()
    model = build("y ~ mc(z) + me(x, alpha=0.5)", data, masked, shares="uniform", priors="paper")
    used = model._blueprint.priors.used
    assert set(used) == {"Intercept", "z[b]", "z[c]", "x", "sigma_area", "x~Intercept", "x~sigma"}
    assert used["x~Intercept"]["sigma"] ** 2 == pytest.approx(1e5)
    assert used["x~sigma"] == {
        "dist": "InverseGamma",
        "alpha": 0.001,
        "beta": 0.001,
        "on": "variance",
    }
    assert "true z ~ Categorical(0.333, 0.333, 0.333) in every area" in repr(model)


@pytest.mark.parametrize(("concentration", "warned"), [(1.0, True), (1e6, False)])
def test_warns_when_the_records_contradict_common_shares(concentration, warned):
    data, records = population([2, 5, 30] * 20, seed=10, concentration=concentration)
    model = build("y ~ mc(z)", data, release(records), shares="uniform")
    assert ("inflates the coefficients" in repr(model)) == warned


@pytest.mark.parametrize(("sizes", "warned"), [([5, 40], True), ([18, 22], False)])
def test_warns_of_counts_from_areas_of_unequal_size(sizes, warned):
    model = build("y ~ mc(z)", *population(sizes * 6), covariate="counts")
    assert ("one spread for all areas" in repr(model)) == warned


def test_codes_that_were_read_as_floats_match_whole_numbers():
    data, records = population([10] * 12)
    codes = records.assign(z=records.z.map(ABC.index) * 1.0, region=(records.area % 2) * 1.0)
    transition = {"z": {0: SKEWED.to_numpy(), "1": SKEWED.to_numpy()}}
    shares = {"z": {2: 0.2, 1: 0.3, 0: 0.5}}
    coded = build("y ~ mc(z)", data, codes, transition, strata="region", shares=shares)
    named = build("y ~ mc(z)", data, records, shares={"z": [0.5, 0.3, 0.2]})
    np.testing.assert_allclose(areas_of(coded).matrix, areas_of(named).matrix)


def test_a_category_that_is_never_released_is_reported():
    data, masked, _ = fitted()
    model = build("y ~ mc(z)", data, masked, {"z": masking.banded_matrix(list("abcd"), 0.9)})
    assert "No record is released with z d" in repr(model)
    assert areas_of(model).names == ("Intercept", "z[b]", "z[c]")


DATA, RECORDS = population([10] * 12, seed=11)
CROSS_TABLE = RECORDS.groupby(["area", "z"]).size().reset_index(name="count")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"transition": {"z": masking.diagonal_matrix(ABC, 1 / 3)}}, "singular: .* a, b, c"),
        ({"transition": {"z": SKEWED.T}}, "looks transposed"),
        ({"transition": {"z": masking.diagonal_matrix(["a", "b"], 0.9)}}, "lacks a row for c"),
        ({"transition": {"w": PAIR}}, "no matrix for z"),
        ({"transition": {"z": SKEWED, "area": np.eye(12)}}, "Masked areas are not supported"),
        ({"records": RECORDS[RECORDS.area != 3]}, "records lacks, from data, 1 area: 3"),
        ({"data": DATA[DATA.area != 3]}, "data lacks, from records, 1 area: 3"),
        ({"records": RECORDS.astype({"area": str})}, "write the same labels differently"),
        ({"records": RECORDS.assign(z=None)}, "z is missing in every row"),
        ({"records": None}, "Pass records="),
        ({"records": CROSS_TABLE, "formula": "y ~ mc(z)"}, "looks like a table of counts"),
        ({"formula": "y ~ me(x, alpha=-0.1)"}, r"alpha in me\(x\) must be a number of at least 0"),
        ({"formula": "y ~ me(e, alpha=0.1)"}, "For area means in data"),
        ({"formula": "y ~ me(x, alpha=1) + me(e, var=1, cov={x: 0.1})"}, "involves a term with"),
        ({"formula": "y ~ 0 + mc(z)"}, "needs its intercept"),
        ({"shares": "common"}, "shares must be one of"),
        ({"shares": {"z": {"a": 0.5, "b": 0.5}}}, "shares of z lacks c"),
        ({"shares": {"a": 0.5, "b": 0.3, "c": 0.2}}, "no entry for z"),
        ({"population_size": 5}, "below the number of records"),
        ({"population_size": 50, "shares": "uniform"}, "needs shares='by_area'"),
        ({"max_makeups": 10}, "needs common shares"),
    ],
)
def test_bad_input_is_explained(changes, message):
    with pytest.raises(InputError, match=message):
        build(**{"formula": FORMULA, "data": DATA, "records": RECORDS} | changes)


@pytest.mark.slow
def test_risk_falls_and_error_rises_with_the_masking():
    data, records = population([10] * 40, seed=12)
    options = {"records": records, "replicates": 2, "seed": 1, "workers": 1, "progress": False}
    options["sampler"] = {"draws": 300, "tune": 200}
    curve = sae.studies.risk_utility(
        FORMULA, data, diagonal=[0.9, 0.6], alpha=[0.05, 2], **COLUMNS, **options
    )
    table = curve.table
    cells = len(records.groupby(["area", "z"]))
    assert table.loc[0, ["match_risk", "linkage_risk"]].tolist() == pytest.approx([cells / 400, 1])
    assert (table[["match_risk", "linkage_risk"]].diff()[1:] < 0).all(axis=None)
    assert (table[["rmse", "width"]].diff()[1:] > 0).all(axis=None)
    assert len(curve.plot().axes) == 2
    with pytest.raises(InputError, match="alpha must be a list"):
        sae.studies.risk_utility(FORMULA, data, diagonal=[0.9], **COLUMNS, **options)
