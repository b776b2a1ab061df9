"""The model over time, against the dense Gaussian and the hierarchy written out."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from helpers import QUICK, assert_refused, assert_same_posterior, posterior_of
from scipy import stats

import saeme_pymc as sae
from saeme_pymc.sampling.lowering import evaluate

YEARS = np.array([2015, 2016, 2018, 2019, 2020])
LAGS = np.abs(YEARS[:, None] - YEARS)
COLUMNS = {"area": "area", "time": "year", "sampling_var": "y_var"}
SHORT = QUICK | {"draws": 100, "tune": 150}


def panel(areas=8, seed=1):
    """With rows that are absent, rows to predict, and an area with no direct estimate."""
    rng, shape = np.random.default_rng(seed), (areas, len(YEARS))
    x, w = rng.normal(size=(2, areas, 1)) + 0.5 * rng.normal(size=(2, *shape))
    drift = rng.multivariate_normal(np.zeros(len(YEARS)), 0.2 * 0.6**LAGS, areas)
    truth, psi = (
        1 + 0.7 * x + 0.6 * rng.normal(size=(areas, 1)) + drift,
        rng.uniform(0.1, 0.5, shape),
    )
    columns = {"truth": truth, "y": rng.normal(truth, psi**0.5), "y_var": psi, "x": x, "w": w}
    columns |= {"z": rng.uniform(0.7, 1.3, shape), "c": 0.2 * psi**0.5}
    index = pd.MultiIndex.from_product([range(areas), YEARS], names=["area", "year"])
    data = pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index)
    data = data.reset_index().drop([3, 10])
    return data.assign(y=data.y.mask((data.area == 4) | data.index.isin([0, 7, 14])))


def dense(data, at, formula, options):
    """The mean and covariance of (θ, true x, y, observed x and w), each a block by row."""
    time = np.searchsorted(YEARS, data.year)
    same = data.area.to_numpy()[:, None] == data.area.to_numpy()
    lags, n, beta = LAGS[np.ix_(time, time)], len(data), at["beta"]
    z = data.z.to_numpy() if "area_scale" in options else np.ones(n)
    if "rho" in at:
        drift = at["rho"] ** lags / (1 - at["rho"] ** 2)
    else:
        drift = np.minimum.outer(YEARS[time], YEARS[time]) - YEARS[0] + 1
    effects = (at["sigma_area"] ** 2 + at["sigma_innovation"] ** 2 * drift) * np.outer(z, z) * same
    given = options.get("sampling_correlation", 0.0)
    within = given**lags if np.ndim(given) == 0 else np.r_[1, given, np.zeros(9)][lags]
    sd, noisy, shared = data.y_var.to_numpy() ** 0.5, "me(" in formula, "cov=" in formula
    on_e = (0.2 * data.y.notna().to_numpy()) if shared else np.zeros(n)
    on_d = np.sqrt(0.3 * noisy - on_e**2)
    # Independent sources: the effects, e, x's own error, w's error, and two for the true values.
    sources = [effects, within * same, (within if shared else np.eye(n)) * same, np.eye(n)]
    unit = np.eye(6 * n).reshape(6, n, 6 * n)
    errors = [on_e[:, None] * unit[1] + on_d[:, None] * unit[2], 0.2**0.5 * noisy * unit[3]]
    centres, true = [data.x.to_numpy(), data.w.to_numpy()], [-error for error in errors]
    if "covariate_cov" in at:
        root = np.linalg.cholesky(at["covariate_cov"])
        true = [root[j, 0] * unit[4] + root[j, 1] * unit[5] for j in range(2)]
        centres = [np.full(n, each) for each in at["covariate_beta"][:, 0]]
        for share, rho in zip(at["covariate_share"], at["covariate_rho"], strict=True):
            sources.append((share + (1 - share) * rho**lags) * same)
    sources += [np.zeros((n, n))] * (6 - len(sources))
    theta = unit[0] + beta[1] * true[0] + beta[2] * true[1]
    mean = beta[0] + beta[1] * centres[0] + beta[2] * centres[1]
    loadings = np.vstack([theta, true[0], theta + sd[:, None] * unit[1], *np.add(true, errors)])
    cov = sum(loadings[:, k * n : (k + 1) * n] @ each @ loadings[:, k * n : (k + 1) * n].T
              for k, each in enumerate(sources))  # fmt: skip
    return np.concatenate([mean, centres[0], mean, *centres]), cov


NOISY = "y ~ me(x, var=0.3) + me(w, var=0.2)"
SHARED = "y ~ me(x, var=0.3, cov={y: c}) + me(w, var=0.2)"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x + w", {"area_scale": "z"}),
        ("y ~ x + w", {"dynamics": "random_walk", "sampling_correlation": -0.4}),
        ("y ~ x + w", {"sampling_correlation": [0.5, 0.2]}),
        (NOISY, {"sampling_correlation": 0.5}),
        (SHARED, {"sampling_correlation": [0.5, 0.2]}),
        (SHARED, {"errors": "functional", "sampling_correlation": 0.5}),
    ],
)
def test_the_likelihood_and_the_conditionals_are_the_dense_gaussians(formula, options):
    data, is_structural = panel(), "me(" in formula and "errors" not in options
    if formula == NOISY:
        data = data.assign(x=data.x.mask(data.index.isin([1, 7, 21])))
    model = sae.area_level(formula, data, **COLUMNS, **options)
    fit = model.fit(**QUICK | {"draws": 8, "tune": 60, "chains": 1})
    at = {name: each.to_numpy()[0, 0] for name, each in fit.idata.posterior.data_vars.items()}
    mean, cov = dense(data, at, formula, options)
    n, values = len(data), np.concatenate([data.y, data.x, data.w])
    seen = 2 * n + np.flatnonzero(~np.isnan(values) & ((np.arange(3 * n) < n) | is_structural))

    def density(rows):
        law = stats.multivariate_normal(mean[rows], cov[np.ix_(rows, rows)])
        return law.logpdf(values[rows - 2 * n])

    of_covariates = density(seen[seen >= 3 * n]) if is_structural else 0
    assert fit.idata.log_likelihood["y"][0, 0].sum() == pytest.approx(density(seen) - of_covariates)
    terms = [pm.logp(rv, model.pymc.rvs_to_values[rv]).sum() for rv in model.pymc.observed_RVs]
    quick = sum(model.shortcuts.values()) if model.shortcuts else terms[-1]
    given = {rv: at[rv.name] for rv in model.pymc.free_RVs}
    found = evaluate([terms[-1], sum(terms), quick], given)
    np.testing.assert_allclose(found, density(seen) - np.array([of_covariates, 0, 0]))

    gain = np.linalg.solve(cov[np.ix_(seen, seen)], cov[seen, : 2 * n]).T
    centre = mean[: 2 * n] + gain @ (values[seen - 2 * n] - mean[seen])
    spread, count = cov[: 2 * n, : 2 * n] - gain @ cov[seen, : 2 * n], 4000
    hook, draws = model._blueprint.hook, {k: np.stack([v] * count) for k, v in at.items()}
    drawn = hook.findings(draws, np.random.default_rng(1)).theta
    if "me(" in formula:
        drawn = np.hstack([drawn, hook.covariate_draws(0, draws, np.random.default_rng(1))])
    assert_normal(drawn, centre, spread)
    copies = hook.direct_estimates(hook.replicate(draws, np.random.default_rng(2))).to_numpy()
    y, x = seen[seen < 3 * n], seen[seen >= 3 * n]
    gain = np.linalg.solve(cov[np.ix_(x, x)], cov[np.ix_(x, y)]).T
    centre = mean[y] + gain @ (values[x - 2 * n] - mean[x])
    assert_normal(copies, centre, cov[np.ix_(y, y)] - gain @ cov[np.ix_(x, y)])


def assert_normal(draws, mean, cov):
    count, size = draws.shape
    mean, cov = mean[:size], cov[:size, :size]
    sd = np.sqrt(cov.diagonal())
    # Some 500 means are compared in all, so a right one passes 5 errors once in 3,000 runs.
    assert np.abs((draws.mean(axis=0) - mean) / sd).max() < 5 / count**0.5
    assert np.abs((np.cov(draws.T) - cov) / np.outer(sd, sd)).max() < 4.5 * (2 / count) ** 0.5


UNIT, HALF = {"dist": "Normal", "mu": 0, "sigma": 1}, {"dist": "HalfNormal", "sigma": 1}
PRIORS = {"Intercept": UNIT, "x": UNIT, "sigma_area": HALF, "sigma_innovation": HALF}
PRIORS["rho"] = {"dist": "Uniform", "lower": -0.5, "upper": 0.8}


@pytest.mark.slow
def test_rates_with_groups_and_heavy_tails_agree_with_the_hierarchy():
    data = panel().assign(n=30.0, g=lambda d: d.area % 3)
    data["y"] = np.round(30 / (1 + np.exp(2 - data.y))) / 30
    time, rows = np.searchsorted(YEARS, data.year), np.flatnonzero(data.y.notna())
    with pm.Model() as written:
        beta, sigma = pm.Normal("beta", shape=2), pm.HalfNormal("sigma", shape=3)
        rho, score = pm.Uniform("rho", -0.5, 0.8), pm.Normal("score", shape=(6, 8))
        drift = [score[0] / pt.sqrt(1 - rho**2)]
        for year in range(1, 6):  # 2017 too
            drift.append(rho * drift[-1] + score[year])
        v = sigma[0] * pm.StudentT("v", nu=4, sigma=0.5**0.5, shape=8)
        group = sigma[2] * pm.Normal("group", shape=3)
        eta = beta[0] + beta[1] * data.x.to_numpy() + group[data.g.to_numpy()]
        area = data.area.to_numpy()
        eta += v[area] + sigma[1] * pt.stack(drift)[YEARS[time] - 2015, area]
        pm.Deterministic("theta", pt.sigmoid(eta))
        pm.Binomial("y", 30, logit_p=eta[rows], observed=(30 * data.y.iloc[rows]).round())
    options = {"transform": "logit", "effective_size": "n", "heavy_tails": True}
    options |= {"area": "area", "time": "year", "priors": PRIORS | {"sigma_g": HALF}}
    fit = sae.area_level("y ~ x + (1 | g)", data, **options).fit(**QUICK | {"draws": 1200})
    theirs = posterior_of(written, 1200)
    for name in ("theta", "beta", "rho"):
        assert_same_posterior(fit.idata.posterior[name], theirs[name])


@pytest.mark.slow
def test_sampling_the_true_means_changes_nothing():
    chain = [(area, area + 1) for area in range(7)]
    options = {**COLUMNS, "neighbours": chain, "area_scale": "z", "dynamics": "random_walk"}
    fits = [
        sae.area_level("y ~ me(x, var=0.1)", panel(), marginalise=flag, **options).fit(
            **QUICK | {"draws": 800}
        )
        for flag in (True, False)
    ]
    for name in ("theta", "beta", "sigma_innovation"):
        assert_same_posterior(*(fit.idata.posterior[name] for fit in fits))
    assert_same_posterior(*(fit.idata.log_likelihood["y"] for fit in fits))
    assert sae.checks.run_all(fits[0]).keys() >= {"residuals"}


def test_the_log_is_the_same_model_of_the_logarithm():
    data = panel()
    level = np.exp(data.y - data.y_var / 2)
    raised = data.assign(y=level, y_var=level**2 * np.expm1(data.y_var))
    options = {**COLUMNS, "priors": PRIORS, "sampling_correlation": 0.4}
    plain = sae.area_level("y ~ x", data, **options).fit(**QUICK)
    logged = sae.area_level("y ~ x", raised, transform="log", **options).fit(**QUICK)
    assert_same_posterior(np.log(logged.idata.posterior["theta"]), plain.idata.posterior["theta"])


DATA = panel(20).assign(region=lambda d: np.where(d.area < 8, "north", "south"))
SIZES = pd.Series(np.arange(1.0, 21), pd.RangeIndex(20, name="area"))
NEXT = DATA[DATA.year == 2020].assign(year=2021, y=np.nan)


@pytest.fixture(scope="module")
def fit():
    return sae.area_level("y ~ x + (1 | year)", pd.concat([DATA, NEXT]), **COLUMNS).fit(**QUICK)


@pytest.mark.slow
def test_neither_row_order_nor_notation_matters():
    def draws(data):
        return sae.area_level("y ~ x", data, **COLUMNS).fit(**SHORT).draws()

    expected = draws(DATA)
    np.testing.assert_array_equal(draws(DATA.sample(frac=1, random_state=1)), expected)
    dates = pd.to_datetime(DATA.year.astype(str))
    for year in (dates, dates.dt.to_period("Y")):
        np.testing.assert_array_equal(draws(DATA.assign(year=year)), expected)


@pytest.mark.slow
def test_predicting_a_period_is_forecasting_it(fit, tmp_path):
    sae.area_level("y ~ x + (1 | year)", DATA, **COLUMNS).fit(**QUICK).save(tmp_path / "fit.nc")
    saved = sae.load(tmp_path / "fit.nc")
    later = saved.predict(pd.concat([NEXT, DATA[DATA.year == 2020]]).drop(columns=["y", "y_var"]))
    assert_same_posterior(
        *(sae.change(each, 2020, 2021).idata.posterior["theta"] for each in (fit, later))
    )
    se = fit.estimates.se.unstack()
    assert (se[2021] > se[2020]).drop(4).all()
    np.testing.assert_array_equal(saved.predict(DATA[:6]).draws(), saved.draws()[:, :6])
    assert saved.predict(NEXT[:1].assign(area=99)).estimates.se.item() > se[2021].median()
    assert_refused(["fit again", "0 / 2021"], saved.predict, NEXT.assign(y=1.0))
    assert_refused(["fit again", "0 / 2015"], saved.predict, DATA.assign(x=0.0))


def test_change_is_the_difference_of_the_draws(fit):
    with pytest.warns(sae.SaemeWarning, match="no row for 2015 or 2020 in 1 area: 2"):
        found = sae.change(fit, 2015, 2020)
    draws = pd.DataFrame(fit.draws().T, fit.estimates.index)
    expected = (draws.xs(2020, level="year") - draws.xs(2015, level="year")).dropna()
    np.testing.assert_array_equal(found.draws().T, expected)
    np.testing.assert_array_equal(found.estimates.rise_probability, (expected > 0).mean(axis=1))
    assert_refused(["2017", "2015, 2016, 2018"], sae.change, fit, 2017, 2020)
    assert_refused(["both 2020"], sae.change, fit, 2020, 2020)
    assert_refused(["above zero"], sae.change, fit, 2016, 2020, relative=True)
    assert_refused(["time="], sae.change, found, 2016, 2020)


def test_benchmarks_and_sums_go_period_by_period(fit):
    target = pd.Series([1.0, 1.1, 1.2, 1.3, 1.4], YEARS)
    options = {"sizes": SIZES, "method": "difference"}
    found = sae.benchmark(fit, target[::-1], **options)
    means = sae.aggregate(found, "year", sizes=SIZES)
    np.testing.assert_allclose(means.draws()[:, :5], np.tile(target, (800, 1)))
    assert sae.change(means, 2015, 2020).estimates.estimate.item() == pytest.approx(0.4)
    forecast = fit.estimates.index.get_level_values("year") == 2021
    np.testing.assert_allclose(found.draws()[:, forecast], fit.draws()[:, forecast])
    for words in ("no target for 2021", "no row for 2 areas: 0, 2"):
        assert any(words in note for note in found.warnings)

    regions = DATA.groupby("area").region.first()
    both = pd.concat({"north": target, "south": target + 0.2})
    sizes = pd.Series(np.arange(1.0, 119), fit.estimates.index)
    found = sae.benchmark(fit, both, by=regions, **options | {"sizes": sizes})
    means = sae.aggregate(found, ["region", "year"], regions=regions, sizes=sizes)
    np.testing.assert_allclose(means.estimates.estimate[both.index], both)
    assert list(sae.change(means, 2016, 2018).estimates.index) == ["north", "south"]
    assert_refused(["period by period", "year"], sae.benchmark, fit, 1.0, **options)
    assert_refused(["target lacks", "2015"], sae.benchmark, fit, target[1:], **options)
    assert sae.ranks(fit).upper.max() == 20


@pytest.mark.slow
def test_the_report_has_the_series_and_the_change(fit, tmp_path):
    geopandas, shapely = pytest.importorskip("geopandas"), pytest.importorskip("shapely")
    boxes = [shapely.box(k % 5, k // 5, k % 5 + 1, k // 5 + 1) for k in range(20)]
    shapes = geopandas.GeoDataFrame({"area": range(20)}, geometry=boxes)
    sae.compare(fit).to_html(tmp_path / "report.html", boundaries=shapes, sizes=SIZES)
    page = (tmp_path / "report.html").read_text("utf-8")
    for words in ("From 2019 to 2020", "From 2015 to 2020", "Probability of a rise:", "Moran"):
        assert words in page
    line = sae.plots.series(fit, 3).lines[0]
    assert line.get_xdata().tolist() == [0, 1, 3, 4, 5, 6]
    np.testing.assert_array_equal(line.get_ydata(), fit.estimates.estimate[3])


@pytest.mark.slow
def test_pymc_draws_from_it_and_its_draws_can_be_attached():
    model = sae.area_level("y ~ me(x, var=0.1)", panel(), **COLUMNS)
    drawn = model.prior_predictive(draws=5, seed=1).prior_predictive
    assert all(np.isfinite(values).all() for values in drawn.data_vars.values())
    fit = model.fit(**SHORT)
    np.testing.assert_allclose(model.attach(fit.idata, seed=1).draws(), fit.draws())
    gaps = fit.posterior_predictive(draws=2).posterior_predictive["y"].isnull()[0, 0]
    np.testing.assert_array_equal(gaps, fit.idata.observed_data["y"].isnull())


@pytest.mark.slow
def test_a_shock_to_all_areas_is_warned_of(fit):
    shocked = DATA.assign(y=DATA.y + 1.5 * (DATA.year == 2019))
    for formula, expected in {"y ~ x": True, "y ~ x + C(year)": False}.items():
        found = sae.area_level(formula, shocked, **COLUMNS).fit(**SHORT)
        assert any("Add C(year)" in note for note in found.warnings) == expected


def test_a_drift_that_the_noise_hides_is_warned_of():
    for factor, expected in {1: False, 30: True}.items():
        found = sae.area_level("y ~ x", DATA.assign(y_var=factor * DATA.y_var), **COLUMNS)
        assert any("own changes" in note for note in found.fit(**SHORT).warnings) == expected


def test_bad_input():
    def refused(words, data=DATA, formula="y ~ x", **changes):
        assert_refused(words, sae.area_level, formula, data, **COLUMNS | changes)

    refused(["area and year are repeated", "1 / 2016"], pd.concat([DATA, DATA.loc[[6]]]))
    refused(["one period"], DATA[DATA.year == 2016])
    refused(["two periods"], DATA.assign(y=DATA.y.where(DATA.year == 2016)))
    refused(
        ["y_var is negative", "1 / 2016"], DATA.assign(y_var=DATA.y_var.mask(DATA.index == 6, -1))
    )
    refused(["2021", "(1 | year)"], pd.concat([DATA, NEXT]), "y ~ C(year)")
    refused(["singular"], sampling_correlation=1.0)
    refused(["marginalise"], sampling_correlation=0.5, marginalise=False)
    refused(["'random_walk'"], dynamics="walk")
    refused(["time="], DATA[DATA.year == 2016], time=None, dynamics="random_walk")
    refused(["time="], DATA[DATA.year == 2016], time=None, sampling_correlation=0.5)
    refused(["rho"], DATA.assign(rho=DATA.w), "y ~ rho")
    refused(["paper"], priors="paper")
    refused(["dates of interview"], panel(30).assign(year=range(148)))
    carried = DATA.assign(x=DATA.groupby("area").x.transform("first"))
    refused(["x repeats", "leave it missing"], carried, "y ~ me(x, var=0.1)")


@pytest.mark.slow
def test_a_survey_brings_its_correlation_over_time():
    """Half of the people are replaced each year, and a person's score has a correlation of 0.8."""
    rng = np.random.default_rng(1)
    people = pd.DataFrame(
        [(a, t, 100 * a + 10 * t + k) for a in range(60) for t in range(4) for k in range(20)],
        columns=["area", "year", "person"],
    )
    lasting = rng.normal(size=(2, 6000))[:, people.person] * 0.8**0.5
    x, e = (
        lasting
        + 0.2**0.5 * rng.normal(size=lasting.shape)
        + rng.normal(size=(2, 60))[:, people.area]
    )
    people = people.assign(x=x, y=x + e, high=x + e > 0)
    options = {"area": "area", "time": "year"}
    survey = sae.baselines.direct(["y", "x", "high"], people, cluster="person", **options)
    table = pd.MultiIndex.from_product([range(61), range(5)], names=options.values()).to_frame()
    options |= {"direct": survey}
    model = sae.area_level("y ~ me(x)", table.reset_index(drop=True), **options)
    correlation = model._blueprint.hook.data.panel.correlation
    np.testing.assert_allclose(correlation.diagonal(1)[:3], 0.4, atol=0.07)
    np.testing.assert_allclose(correlation.diagonal(2), 0, atol=1e-9)
    fit = model.fit(**SHORT)
    assert abs(fit.parameters.estimate["x"] - 1) < 3 * fit.parameters.se["x"]
    assert sae.true_covariate(fit, "x").estimates.index.equals(fit.estimates.index)
    assert_refused(["arcsine"], sae.area_level, "high ~ 1", table, transform="logit", **options)
    assert_refused(["time="], sae.area_level, "y ~ 1", table[::5], area="area", direct=survey)

    baseline = sae.baselines.fay_herriot("y ~ 1", table[table.year < 4], **options)
    target, sizes = dict.fromkeys(range(4), 0.0), dict.fromkeys(range(61), 1)
    adjusted = sae.benchmark(baseline, target, sizes=sizes, method="difference", target_se=0.5)
    before, after = (sae.change(each, 2, 3).estimates.se ** 2 for each in (baseline, adjusted))
    added = (adjusted.estimates.se**2 - baseline.estimates.se**2).unstack()
    np.testing.assert_allclose(after - before, added[2] + added[3])
