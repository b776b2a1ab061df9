"""Area means, varying slopes, smooths and the spread, against written-out models and R."""

from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import QUICK, assert_refused, monte_carlo_error
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import interpolate, stats

import saeme_pymc as sae
from saeme_pymc.components.effects.effect import draw_effects
from saeme_pymc.factories.unit.predict.inequality import sample_ginis
from saeme_pymc.numerics import thin_plate

RNG, AREA = np.random.default_rng(0), np.arange(60).repeat(150)
_W = RNG.normal(size=60)
PEOPLE = pd.DataFrame({"area": AREA, "x": RNG.normal(_W[AREA]), "age": RNG.uniform(0, 9, 9000)})
PEOPLE["rural"] = RNG.choice(["no", "yes"], 9000)
PEOPLE["y"] = RNG.normal(
    10 + RNG.normal(1, 0.4, 60)[AREA] * PEOPLE.x + _W[AREA] + np.sin(PEOPLE.age),
    0.5 * np.exp(0.7 * (PEOPLE.rural == "yes")),
)
SAMPLE = PEOPLE[PEOPLE.area < 40].groupby("area").head(15)
TRUTH = PEOPLE.groupby("area").y.mean()
CENSUS = PEOPLE.drop(columns="y")
WHOLE = "y ~ s(age) + (1 + x | area) + area_means()"
SCHOOLS = sae.datasets.load("schools")


def model(formula, sample=SAMPLE, **options):
    return sae.unit_level(formula, sample, area="area", **options)


@cache
def whole():
    return model(WHOLE, population=CENSUS, spread="rural").fit(**QUICK)


def pinned(value):
    return {"dist": "Uniform", "lower": value * (1 - 1e-6), "upper": value * (1 + 1e-6)}


def test_a_smooth_on_a_line_is_the_cubic_smoothing_spline():
    x = np.sort(np.random.default_rng(1).uniform(0, 3, 12))
    y, points = np.sin(2 * x), x[:, None]
    bends = thin_plate.radial(points, points) @ thin_plate.unit_penalty(points)
    columns = np.hstack([bends, thin_plate.with_plane(points)])
    penalty = np.diag([12 * 0.05] * bends.shape[1] + [0, 0])  # ∫f''² is 12 times r³'s energy
    fitted = columns @ np.linalg.solve(columns.T @ columns + penalty, columns.T @ y)
    np.testing.assert_allclose(fitted, interpolate.make_smoothing_spline(x, y, lam=0.05)(x), 1e-6)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.floats(0.01, 1e4), st.floats(-1e3, 1e3))
def test_a_surface_depends_on_no_units_and_is_flat_beyond_its_sample(seed, scale, shift):
    rows = SAMPLE[:60].assign(east=np.random.default_rng(seed).uniform(0, 9, 60))
    moved = rows.assign(east=scale * rows.east + shift, age=scale * rows.age + shift)
    one, two = (
        model("y ~ s(east, age, k=60)", each)._blueprint.hook.data.effects[1]
        for each in (rows, moved)
    )
    first, second = (
        one.basis(rows[["east", "age"]].values),
        two.basis(moved[["east", "age"]].values),
    )
    np.testing.assert_allclose(first @ first.T, second @ second.T, atol=1e-4)
    np.testing.assert_array_equal(one.basis(one.ends[1:] + 50), one.basis(one.ends[1:]))


@pytest.mark.slow
def test_with_known_variances_the_areas_are_those_of_the_normal_model_written_out():
    sds = {"unit": 0.8, "area": 0.5, "area_slope[x]": 0.4, "area_means": 0.7}
    priors = {f"sigma_{name}": pinned(sd) for name, sd in sds.items()}
    priors |= {name: {"dist": "Normal", "mu": 0, "sigma": 30} for name in ("Intercept", "x")}
    fit = model("y ~ (1 + x || area) + area_means()", population=CENSUS, priors=priors).fit(**QUICK)

    means = CENSUS.groupby("area").x.mean().to_numpy()
    means = (means - means.mean()) / means.std()

    def loadings(rows):
        own, x = np.eye(60)[rows.area], rows.x.to_numpy()[:, None]
        common = [30 + 0 * x, 30 * x, 0.7 * means[rows.area][:, None]]
        return np.hstack([*common, 0.5 * own, 0.4 * own * (x - SAMPLE.x.mean())])

    seen, rest = loadings(SAMPLE), PEOPLE.drop(SAMPLE.index)
    cov = np.linalg.inv(np.eye(seen.shape[1]) + seen.T @ seen / 0.8**2)
    totals = pd.DataFrame(loadings(rest)).groupby(rest.area.to_numpy()).sum().to_numpy()
    known = SAMPLE.groupby("area").y.sum().reindex(range(60), fill_value=0)
    mean = (totals @ cov @ seen.T @ SAMPLE.y / 0.8**2 + known) / 150
    sd = np.sqrt((totals @ cov * totals).sum(axis=1) + 0.8**2 * rest.groupby("area").size()) / 150
    error = monte_carlo_error(fit.idata.posterior["theta"])
    assert (np.abs(fit.estimates.estimate - mean) < 5 * np.asarray(error)).all()
    assert np.mean(fit.estimates.se / sd) == pytest.approx(1, abs=0.04)


def test_a_new_groups_effects_have_the_fitted_correlations():
    data = model("y ~ (1 + x + age | area)", population=CENSUS)._blueprint.hook
    correlation = np.array([[1, 0.6, -0.3], [0.6, 1, 0.2], [-0.3, 0.2, 1]])
    sds = {"area": 2.0, "area_slope[x]": 0.5, "area_slope[age]": 0.1}
    draws = {f"sigma_{name}": np.full(2000, sd) for name, sd in sds.items()}
    draws |= {effect.variable: np.zeros((2000, 40)) for effect in data.data.effects}
    draws["area_slope[x]_raw_factor"] = np.tile(np.linalg.cholesky(correlation), (2000, 1, 1))
    drawn = draw_effects(data.data.effects, data.target.units, draws, np.random.default_rng(1))
    new = np.array([values[:, 40:].ravel() for values in drawn.values()])
    scaled = new / np.array(list(sds.values()))[:, None]
    np.testing.assert_allclose(np.cov(scaled), correlation, atol=6 * (2 / new.shape[1]) ** 0.5)


@pytest.mark.slow
def test_slopes_agree_with_lme4_and_a_smooth_with_mgcv():
    """The references are from reference/terms.R."""
    rows, reference = SCHOOLS[::3], pd.read_csv(Path(__file__).parent / "reference/terms.csv")
    kinds = {kind: part.set_index("name") for kind, part in reference.groupby("kind")}
    fit = sae.unit_level("score ~ (1 + meals | county)", rows, area="county").fit(**QUICK)
    for name, value in kinds["parameter"]["value"].items():
        row = fit.parameters.loc[name]
        assert abs(row.estimate - value) < 0.8 * row.se, name
    slopes = fit.idata.posterior["area_slope[meals]"]
    own = slopes.sel({slopes.dims[2]: list(kinds["slope"].index)})
    gaps = own.mean(["chain", "draw"]) - kinds["slope"]["value"].to_numpy()
    assert (np.abs(gaps) < 0.6 * own.std(["chain", "draw"])).all()

    fit = sae.unit_level("score ~ s(english_learners)", rows, area="county").fit(**QUICK)
    table = fit.tables["smooth[english_learners]"]
    at, (theirs, their_se) = (
        kinds["smooth"].index.astype(float),
        kinds["smooth"][["value", "se"]].values.T,
    )
    ours, se = (np.interp(at, table.index, table[name]) for name in ("estimate", "se"))
    assert (np.abs(ours - theirs) < 0.6 * se).all()
    np.testing.assert_allclose(se, their_se, rtol=0.25)


@pytest.mark.slow
def test_all_the_terms_together_find_the_truth():
    fit = whole()
    errors = (fit.estimates.estimate - TRUTH) / fit.estimates.se
    assert np.mean(errors**2) < stats.chi2.isf(1e-5, 40) / 40  # new areas share some of their error
    for name, truth in {"spread_beta[rural[yes]]": 0.7, "sigma_area_slope[x]": 0.4}.items():
        row = fit.parameters.loc[name]
        assert abs(row.estimate - truth) < 4.5 * row.se < truth
    curve = fit.tables["smooth[age]"]
    wanted = np.sin(curve.index) - np.sin(SAMPLE.age).mean()
    assert ((curve.estimate - wanted).abs() < 5 * curve.se).all() and curve.se.median() < 0.12
    assert len(sae.plots.smooth(fit).lines) == 1


@pytest.mark.slow
def test_a_saved_fit_predicts_poststratifies_and_streams_alike(tmp_path, monkeypatch):
    whole().save(tmp_path / "fit.nc")
    CENSUS.to_csv(tmp_path / "census.csv", index=False)
    fit, wanted = sae.load(tmp_path / "fit.nc"), whole().estimates[["estimate", "se"]]
    parts = sae.poststratify(fit, CENSUS, by=["area", "rural"], seed=2)
    simulated = sae.indicators(fit, tmp_path / "census.csv", ["mean", "gini"], progress=False)
    renamed = fit.predict(CENSUS[CENSUS.area >= 40].assign(area=lambda rows: rows.area + 100))
    for found in (
        fit.predict(CENSUS, seed=2).estimates,
        sae.aggregate(parts, "area").estimates,
        simulated["mean"].estimates,
        renamed.estimates.rename(lambda area: area - 100),
    ):
        expected = wanted.loc[found.index]
        assert ((found.estimate - expected.estimate).abs() < 0.9 * expected.se).all()
        assert (found.se / expected.se).mean() == pytest.approx(1, abs=0.15)


@pytest.mark.slow
def test_a_fit_says_when_area_means_would_help_and_how_much_lies_outside_a_smooth():
    def codes(fit):
        return [note.code for note in fit.warnings]

    quick = QUICK | {"draws": 100}
    young = model("y ~ x + s(age)", SAMPLE[SAMPLE.age < 6], population=CENSUS).fit(**quick)
    assert {"area_means_would_help", "outside_smooth"} <= set(codes(young))
    outside = ~CENSUS.age.between(SAMPLE.age.min(), SAMPLE.age[SAMPLE.age < 6].max())
    assert young.tables["smooths"]["population_outside"].item() == pytest.approx(outside.mean())
    assert not {"area_means_would_help", "outside_smooth"} & set(codes(whole()))
    level = SAMPLE.assign(y=SAMPLE.x + np.random.default_rng(1).normal(size=len(SAMPLE)))
    assert "area_means_would_help" not in codes(
        model("y ~ x", level, population=CENSUS).fit(**quick)
    )


@pytest.mark.slow
def test_a_smooth_and_a_regions_slope_at_area_level():
    rng, region = np.random.default_rng(2), np.arange(160) % 8
    areas = pd.DataFrame({"area": range(160), "region": region, "t": rng.uniform(0, 6, 160)})
    areas["x"] = rng.normal(size=160)
    truth = 2 * np.sin(areas.t) + np.linspace(-1, 1, 8)[region] * areas.x + rng.normal(0, 0.1, 160)
    areas["y"] = rng.normal(truth, 0.4)
    columns = {"area": "area", "sampling_se": 0.4}
    fit = sae.area_level("y ~ s(t) + (1 + x | region)", areas[:120], **columns).fit(**QUICK)
    new = fit.predict(areas[120:].drop(columns="y")).estimates
    assert np.mean(((new.estimate - truth[120:]) / new.se) ** 2) < 3
    assert new.se.median() < 0.35  # a line leaves 1.4


def test_sample_ginis_are_the_weighted_mean_differences():
    rng = np.random.default_rng(1)
    y, area, w = rng.lognormal(size=(2, 30)), rng.permutation(30) % 3, rng.uniform(1, 4, 30)
    own = y[1, area == 2], w[area == 2] / w[area == 2].sum()
    by_hand = own[1] @ np.abs(own[0][:, None] - own[0]) @ own[1] / (2 * own[0] @ own[1])
    assert sample_ginis(y, area, w)[1, 2] == pytest.approx(by_hand)


@pytest.mark.slow
def test_a_model_that_is_too_even_warns_of_its_inequality_alone():
    even = model("y ~ x + s(age) + area_means()", population=CENSUS).fit(**QUICK)
    options = {"draws": 100, "progress": False}
    found = sae.indicators(even, CENSUS, ["gini", "median"], **options)
    assert "inequality_too_even" in [note.code for note in found["gini"].warnings]
    assert "inequality_too_even" not in [note.code for note in found["median"].warnings]
    right = sae.indicators(whole(), CENSUS, "gini", **options)["gini"]
    assert right.tables["inequality"]["p_value"]["slopes"] > 0.01


ODD = SAMPLE.assign(
    few=SAMPLE.index % 3, level=SAMPLE.area * 0.5, lat=SAMPLE.x, lon=(SAMPLE.age + 356) % 360 - 180
)


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("y ~ s(few)", {}, ["s(few)", "5 distinct", "C(few)"]),
        ("y ~ s(rural)", {}, ["rural", "categories"]),
        ("y ~ s(lon, lat)", {}, ["lon", "crosses 180", "Add 360"]),
        ("y ~ s(x, age, few)", {}, ["one column or two"]),
        ("y ~ s(age, k=2)", {}, ["number of knots"]),
        ("y ~ s(log(age))", {}, ["plain columns"]),
        ("y ~ s(age):x", {}, ["term of its own"]),
        ("y ~ s(me(x, var=1))", {}, ["error would be ignored"]),
        ("y ~ me(x, var=0.1) + s(x)", {}, ["x", "error would be ignored"]),
        ("y ~ me(x, var=0.1) + (1 + x | area)", {}, ["x", "error would be ignored"]),
        ("y ~ (1 + me(x, var=0.1) | area)", {}, ["would ignore its error"]),
        ("y ~ (1 + level | area)", {}, ["level is constant within each area"]),
        ("y ~ (0 + rural | few)", {}, ["first category"]),
        ("y ~ (x | area) + (0 + x | area)", {}, ["varies twice"]),
        ("y ~ x + area_means()", {}, ["population="]),
        ("y ~ x + area_means(age)", {"population": CENSUS}, ["cannot take age"]),
        ("y ~ area_means()", {"population": CENSUS}, ["nothing to average"]),
        ("y ~ x", {"spread": "nothing"}, ["nothing"]),
        ("y ~ x", {"spread": "rural", "population": CENSUS[["area", "x"]]}, ["rural"]),
        ("y ~ x", {"spread": "s(age)"}, ["fixed terms only"]),
        ("y ~ x", {"spread": ["age"]}, ["such as"]),
        ("y ~ me(x, var=0.1)", {"spread": "x"}, ["exact covariates"]),
        ("few ~ x", {"spread": "age", "family": "poisson"}, ["spread=", "continuous"]),
    ],
)
def test_bad_input(formula, options, words):
    assert_refused(words, model, formula, ODD, **options)


def test_means_serve_a_slope_but_not_a_smooth_and_other_estimators_refuse():
    means = CENSUS.groupby("area", as_index=False)[["x", "age"]].mean()
    model("y ~ (1 + x | area) + area_means()", population=means, count=150)
    assert_refused(["holds means", "age"], model, "y ~ s(age)", population=means, count=150)
    for formula in ("y ~ s(age)", "y ~ x + area_means()", "y ~ (x | area)"):
        assert_refused(["shrunk"], sae.baselines.nested_error, formula, SAMPLE, area="area")
    areas, columns = means.assign(y=TRUTH), {"area": "area", "sampling_var": 1}
    assert_refused(["unit_level"], sae.area_level, "y ~ x + area_means()", areas, **columns)
    assert_refused(["its units"], sae.area_level, "y ~ (x | area)", areas, **columns)
