"""Indicators of a simulated census, against the model and the definitions written out."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from censuses import LINE, PEOPLE, PLAIN, SAMPLE, assert_alike, by_area
from helpers import assert_refused
from scipy import stats

import saeme_pymc as sae
from saeme_pymc.census import kernels, pieces, simulation, store
from saeme_pymc.census.keys import random_keys, row_keys
from saeme_pymc.results.redraw import flat_draws

SHORT = {"seed": 1, "draws": 200, "tune": 100, "chains": 2, "progress": False}
MATRIX = {"job": np.full((3, 3), 0.1) + 0.7 * np.eye(3)}
DESIGNED = SAMPLE.assign(
    w=1 + SAMPLE["members"], block=SAMPLE.index % 2 + 2 * SAMPLE["area"].astype(int)
)
CHAIN = [(f"{area:02d}", f"{area + 1:02d}") for area in range(11)]


@cache
def fitted(transform="log", residuals="normal"):
    options = {"area": "area", "transform": transform, "residuals": residuals}
    return sae.unit_level("income ~ x + job", SAMPLE, **options).fit(**SHORT)


def found(names, population=PEOPLE, fit=None, **options):
    options = {"line": LINE, "draws": 20, "workers": 1} | options
    return sae.indicators(fit or fitted(), population, names, **options)


def test_the_draws_are_those_of_the_model_written_out():
    draws, rng = flat_draws(fitted()._tree["posterior"]), np.random.default_rng(0)
    matrix = np.column_stack(
        [np.ones(len(PEOPLE)), PEOPLE["x"], pd.get_dummies(PEOPLE["job"]).iloc[:, 1:]]
    )
    fresh = draws["sigma_area"][:, None] * rng.standard_normal((400, 2))
    mean = (
        draws["beta"] @ matrix.T
        + np.hstack([draws["area_effect"], fresh])[:, PEOPLE["area"].astype(int)]
    )
    incomes = np.exp(rng.normal(mean, draws["sigma_unit"][:, None]))
    incomes = np.where(PEOPLE["seen"].notna(), PEOPLE["seen"], incomes)
    for name, result in found(
        ["mean", "head_count", "median", "gini"], observed="seen", draws=400
    ).items():
        assert_alike(result.draws(), by_area(name, incomes))


def test_simulated_errors_follow_their_mixture_and_are_independent():
    rng, (draws, rows) = np.random.default_rng(0), (200, 1000)
    errors = kernels.components(
        *np.tile([[[0.7, 0.3]], [[-0.3, 0.7]], [[0.5, 2.0]]], (1, draws, 1))
    )
    keys = row_keys(np.zeros(rows, dtype=np.uint64), np.arange(rows))
    mean = np.broadcast_to(np.array([0.0, 3.0])[:, None], (draws, 2, rows))
    shares = np.broadcast_to(np.array([0.8, 0.2])[:, None], mean.shape)
    out, ones = np.empty((draws, 2 * rows)), np.ones((draws, rows))
    copies = np.full(rows, 2)
    kernels.simulate(
        out, random_keys(draws, rng), keys, copies, mean, shares, ones, np.float32(2 * ones), errors
    )

    def below(y):
        return sum(
            share * weight * stats.norm.cdf(y, centre + 2 * shift, np.hypot(1, 2 * sd))
            for share, centre in ((0.8, 0), (0.2, 3))
            for weight, shift, sd in ((0.7, -0.3, 0.5), (0.3, 0.7, 2))
        )

    scores = stats.norm.ppf(below(out))
    assert stats.kstest(scores.ravel(), "norm").pvalue > 0.001
    assert (
        stats.binomtest(int((abs(scores) > 3.3).sum()), out.size, 2 * stats.norm.sf(3.3)).pvalue
        > 0.001
    )
    for a, b in (
        (scores[1:], scores[:-1]),
        (scores[:, 1:], scores[:, :-1]),
        (scores[:, 2:], scores[:, :-2]),
    ):
        assert abs((a * b).mean()) < 4 / np.sqrt(out.size)


@pytest.mark.parametrize("size", [None, "members"])
def test_a_known_census_gives_its_own_indicators(size):
    people = PEOPLE if size is None else PEOPLE.loc[PEOPLE.index.repeat(PEOPLE[size])]
    for name, result in found(list(PLAIN), observed="income", size=size, draws=2).items():
        truth = by_area(name, people["income"], people)[0]
        np.testing.assert_allclose(result.estimates["estimate"], truth, rtol=1e-10)
        assert (result.estimates["se"] == 0).all()
        assert any("observed= gives 1,200 outcomes" in note for note in result.warnings)


def test_fractional_sizes_give_the_figures_of_the_direct_estimator():
    people = PEOPLE.assign(adults=PEOPLE["members"] + np.sin(PEOPLE.index) / 2)
    names = ["poverty_gap", "median", "gini", "quintile_share"]
    for name, result in found(names, people, observed="income", size="adults", draws=2).items():
        line = LINE if name == "poverty_gap" else None
        direct = sae.baselines.direct(
            "income", people, area="area", size="adults", statistic=name, line=line
        )
        np.testing.assert_allclose(result.estimates["estimate"], direct.estimates["estimate"])
        assert result.outcome == direct.outcome


def test_functions_see_the_same_censuses_as_the_named_indicators():
    own = {
        "plain": PLAIN["q10"],
        "weighted": lambda y, w: np.average(y, weights=w),
        "poor": lambda y, line: np.mean(y < line),
    }
    results = found(["quantile", "mean", "head_count", own, np.std], quantile=0.1)
    for key, name in zip(own, ["quantile", "mean", "head_count"], strict=True):
        np.testing.assert_allclose(results[key].draws(), results[name].draws())
    assert (results["std"].estimates["estimate"] > 0).all()


@pytest.mark.slow
@pytest.mark.parametrize("line", [LINE, "60% of median"])
@pytest.mark.parametrize("name", ["head_count", "total"])
def test_levels_of_geography_agree_in_every_draw(name, line):
    def by(columns):
        return found([name], line=line, by=columns, size="members")[name]

    cells = by(["region", "job"])
    np.testing.assert_allclose(sae.aggregate(cells, "region").draws(), by("region").draws())
    for parts in (cells, by(None)):
        whole = sae.aggregate(parts)
        np.testing.assert_allclose(whole.draws(), by([]).draws())
    assert not any("added up" in note for note in whole.warnings)


def test_a_relative_line_is_found_in_each_draw():
    own = {"relative": lambda y: np.mean(y < 0.6 * np.median(y))}
    results = found(["head_count", "median", own], line="60% of median", by=[])
    np.testing.assert_allclose(results["head_count"].draws(), results["relative"].draws())
    line = results["head_count"].tables["line"].loc["line"]
    assert (
        line["estimate"] == pytest.approx(0.6 * results["median"].draws().mean()) and line["se"] > 0
    )


def test_a_column_gives_each_unit_its_line():
    people = PEOPLE.assign(needs=np.where(PEOPLE["region"] == 0, 2 * LINE, LINE))
    gaps = [
        found("poverty_gap", people, line=line)["poverty_gap"].draws()
        for line in ("needs", 2 * LINE, LINE)
    ]
    np.testing.assert_allclose(gaps[0], np.hstack([gaps[1][:, :4], gaps[2][:, 4:]]))


def test_cells_stand_for_their_units():
    people = PEOPLE.assign(x=PEOPLE["x"].round())
    cells = people.value_counts(["area", "x", "job"]).reset_index()
    names = ["head_count", "gini"]
    whole, counted = found(names, people, draws=400), found(names, cells, count="count", draws=400)
    for name in names:
        assert_alike(counted[name].draws(), whole[name].draws())
    assert_refused(["table of counts", "count='count'"], found, names, cells)
    households = PEOPLE.rename(columns={"members": "size"}).drop_duplicates(["area", "x"])
    assert (
        found("gini", households, size="size")["gini"].estimates["size"].sum()
        == households["size"].sum()
    )


@pytest.mark.slow
def test_the_answer_does_not_depend_on_how_the_work_is_split(monkeypatch):
    def draws(population=PEOPLE, **options):
        options = {"size": "members", "observed": "seen", "line": "50% of median"} | options
        results = found(["poverty_gap", "gini"], population, draws=130, **options)
        return np.array([result.draws() for result in results.values()])

    whole = draws()
    np.testing.assert_allclose(draws(PEOPLE.sort_values("area", kind="stable")), whole, rtol=1e-11)
    monkeypatch.setattr(store, "_IN_MEMORY", 1000)
    monkeypatch.setattr(simulation, "_TASK", 1)
    monkeypatch.setattr(pieces, "_PARCEL", 300)
    threads = draws(workers=3)
    np.testing.assert_allclose(threads, whole, rtol=1e-11)
    with pytest.importorskip("distributed").Client(
        processes=False, n_workers=2, dashboard_address=None
    ) as client:
        np.testing.assert_array_equal(draws(workers=None, client=client), threads)
    for name, size in (("_PARCEL", 50), ("_HELD", 50), ("_CHUNK", 8)):
        monkeypatch.setattr(pieces, name, size)
    np.testing.assert_allclose(draws(), whole, rtol=1e-11)
    assert not np.allclose(draws(seed=2), whole)


def test_a_thinned_census_is_unbiased():
    rows = np.zeros(4000, store.record_type(0, 0, 0))
    rows["key"], rows["group"] = random_keys(4000, np.random.default_rng(0)), np.arange(4000) % 7
    rows["copies"], rows["weight"], rows["size"] = np.tile([1, 9], 2000), 1, 1
    whole = store.Store(rows.dtype)
    whole.add(rows)
    (kept,) = whole.pooled(5000).stretches(range(1))
    assert kept["copies"].sum() == pytest.approx(5000, abs=120)
    assert (kept["copies"] * kept["weight"])[kept["copies"] == 1].sum() == pytest.approx(
        2000, abs=320
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "options", "labels"),
    [
        ("income ~ x + mc(job)", {"transition": MATRIX}, ["true", "observed"]),
        ("income ~ me(x, var=0.3) + (1 | members)", {"neighbours": CHAIN}, [None, "true"]),
        ("income ~ x", {"weight": "w", "cluster": "block", "transform": "normal_scores"}, [None]),
    ],
)
def test_simulated_means_agree_with_the_closed_form(formula, options, labels):
    fit = sae.unit_level(formula, DESIGNED, area="area", **{"transform": "log"} | options).fit(
        **SHORT
    )
    named = PEOPLE.assign(
        block=PEOPLE.index % 5 + 2 * PEOPLE["area"].astype(int) + 100 * (PEOPLE.index % 5 > 1)
    )
    for people in [PEOPLE, named] if "cluster" in options else [PEOPLE]:
        for label in labels:
            closed = sae.poststratify(fit, people, population_labels=label)
            drawn = found(["mean", "gini"], people, fit, population_labels=label, draws=400)["mean"]
            assert_alike(drawn.draws(), closed.draws())
            # Sampled areas share their effects too, so little but the units' errors differs.
            ratio = drawn.draws()[:, :10].mean() / closed.draws()[:, :10].mean()
            assert ratio == pytest.approx(1, abs=0.02)
    if "transition" in options:
        assert_refused(["population_labels"], found, "gini", fit=fit)


def test_counts_have_means_and_totals():
    sample = SAMPLE.assign(poor=SAMPLE["income"] < LINE)
    fit = sae.unit_level("poor ~ job", sample, area="area", family="bernoulli").fit(**SHORT)
    results = sae.indicators(fit, PEOPLE, ["mean", "total"])
    np.testing.assert_array_equal(results["mean"].draws(), sae.poststratify(fit, PEOPLE).draws())
    sizes = PEOPLE.groupby("area").size().to_numpy()
    np.testing.assert_allclose(results["total"].draws(), results["mean"].draws() * sizes)
    assert_refused(["gini", "continuous", "'mean'"], found, "gini", fit=fit)
    assert_refused(["size=", "continuous"], found, "mean", fit=fit, size="members")


def test_only_sums_over_units_are_benchmarked():
    results = found(["head_count", "total", "gini"], size="members")
    rate = sae.benchmark(results["head_count"], 0.3, sizes=None)
    np.testing.assert_allclose(np.average(rate.draws(), 1, rate.estimates["size"]), 0.3)
    np.testing.assert_allclose(
        sae.benchmark(results["total"], 1e5, sizes=None).draws().sum(axis=1), 1e5
    )
    assert_refused(["percentage"], sae.benchmark, results["head_count"], 30, sizes=None)
    assert_refused(["Gini", "by="], sae.benchmark, results["gini"], 0.3, sizes=None)
    assert_refused(["Gini", "by="], sae.aggregate, results["gini"])
    assert_refused(["cannot predict"], results["head_count"].predict, PEOPLE)


def test_the_checks_are_quiet_for_a_right_model_and_name_each_fault():
    def new_warnings(population=PEOPLE, fit=None, **options):
        result = found("head_count", population, fit, draws=100, **options)["head_count"]
        return " ".join(note for note in result.warnings if note not in (fit or fitted()).warnings)

    assert new_warnings() == ""
    moved = new_warnings(PEOPLE.assign(x=PEOPLE["x"] + 1))
    assert "distributions of x:" in moved and "disagrees with the survey: head_count" in moved
    assert "distributions of x:" in new_warnings(PEOPLE.assign(x=PEOPLE["x"] * 3))
    assert "units are not normal" in new_warnings(fit=fitted(None))
    assert "60% of median" in new_warnings(line=0.6) and "lie above it" in new_warnings(line=1e4)
    assert "lacks, of the sample, 1 area: 03" in new_warnings(PEOPLE[PEOPLE["area"] != "03"])


def test_an_indicator_that_does_not_exist_is_missing():
    people = PEOPLE.assign(seen=PEOPLE["seen"].mask(PEOPLE["area"] == "11", 0))
    result = found("gini", people, observed="seen")["gini"]
    assert result.estimates["upper"].isna().tolist() == [False] * 11 + [True]
    assert sae.exceedance(result, 0.3).isna().tolist() == [False] * 11 + [True]
    assert_refused(["1 area: 11"], sae.ranks, result)
    assert any("gini has no estimate for 1 area: 11" in note for note in result.warnings)


@pytest.mark.parametrize(
    ("words", "names", "options"),
    [
        (["'head_count'?"], "headcount", {}),
        (["head_count needs line="], "head_count", {"line": None}),
        (["positive amount"], "head_count", {"line": -1}),
        (["no column 'half'"], "head_count", {"line": "half"}),
        (["probability", "q25"], "quantile", {}),
        (["Several", "dict"], [lambda y: 1, lambda y: 2], {}),
        (["one number"], np.sort, {}),
        (["no weights", "size="], np.mean, {"size": "members"}),
        (["count is not 1"], "gini", {"count": "members", "observed": "seen"}),
        (["smaller than its sample"], "gini", {"population": PEOPLE[:100]}),
        (
            ["job", "unseen level", "retired"],
            "gini",
            {"population": PEOPLE.replace("none", "retired")},
        ),
        (
            ["x is missing", "2 rows: 5, 900"],
            "gini",
            {"population": PEOPLE.assign(x=PEOPLE["x"].drop([5, 900]))},
        ),
        (
            ["x is missing", "1 row: 5"],
            "mean",
            {"population": PEOPLE.assign(x=PEOPLE["x"].drop(5))},
        ),
    ],
)
def test_refusals(words, names, options):
    assert_refused(words, found, names, **options)


def test_a_register_of_many_coarse_columns_is_not_taken_for_cells():
    rng, names = np.random.default_rng(0), list("abcdefgh")
    people = PEOPLE.assign(**{name: rng.integers(10, size=len(PEOPLE)) for name in names})
    options = {"area": "area", "population": people, "indicators": "mean", "bootstraps": 0}
    best = sae.baselines.empirical_best(f"income ~ {'+'.join(names)}", people[:200], **options)
    assert best["mean"].estimates["size"].sum() == len(people)


def test_the_quick_spread_is_the_models():
    fit = fitted(residuals="flexible")
    data, draws = fit._context.predictor.data, flat_draws(fit._tree["posterior"])
    exact = data.spread.of(data.sample.units, draws, np).values[:, 0]
    np.testing.assert_allclose(data.spread.of_census(data.sample.units, draws), exact, rtol=1e-6)


def test_checks_against_direct_estimates_suit_the_indicator():
    results = found(["head_count", "gini"], draws=100)
    rate, gini = (sae.checks.run_all(result) for result in results.values())
    assert not rate["goodness_of_fit"].fired and "posterior_predictive" not in rate
    assert "unit_residuals" in gini and "goodness_of_fit" not in gini


def test_a_figure_that_is_held_at_the_samples_top_is_reported():
    results = found({"top": np.max, "median": "median"}, fit=fitted("normal_scores"))
    said = {key: any("largest value" in n for n in one.warnings) for key, one in results.items()}
    assert results["top"].estimates["upper"].max() == pytest.approx(SAMPLE["income"].max())
    assert said == {"top": True, "median": False}


@pytest.mark.slow
def test_a_report_does_not_compare_coefficients_across_transforms(tmp_path):
    sae.compare({"Log": fitted(), "Scores": fitted("normal_scores")}).to_html(tmp_path / "a.html")
    page = (tmp_path / "a.html").read_text(encoding="utf-8")
    assert " runs from " not in page and "on the log(income) scale" in page
