"""The papers' models on inputs as their users have them."""

import numpy as np
import pandas as pd
import pytest
from helpers import QUICK, assert_refused
from hypothesis import given, settings
from hypothesis import strategies as st

import saeme_pymc as sae
from saeme_pymc.baselines.knn import neighbours
from saeme_pymc.baselines.knn.distance import ROUGHNESS, distances, rough_distances
from saeme_pymc.hooks import rounding
from saeme_pymc.numerics.readings import reliability, trust_in

SCHOOLS = sae.datasets.load("schools")
WEALTH = ["poorest", "poorer", "middle", "richer", "richest"]


def codes(found):
    notes = found._blueprint.notes if isinstance(found, sae.Model) else found.warnings
    return [note.code for note in notes]


def counts(people, *columns):
    return people.groupby(list(columns)).size().reset_index(name="count")


def test_a_band_goes_by_a_stated_order_and_says_when_it_has_only_the_alphabet():
    rng = np.random.default_rng(0)
    rank = rng.integers(5, size=300)
    text = pd.DataFrame({"area": np.arange(300) % 6, "y": rank + rng.normal(size=300)})
    text["wealth"] = np.array(WEALTH)[rank]
    ordered = text.assign(wealth=pd.Categorical(text["wealth"], WEALTH, ordered=True))

    def model(sample, priors):
        return sae.unit_level("y ~ mc(wealth)", sample, area="area", priors=priors)

    band = {"dist": "Dirichlet", "band": 1}
    for priors in ({"transition[wealth]": band}, "paper"):
        assert "order_from_alphabet" in codes(model(text, priors))
        assert "order_from_alphabet" in codes(model(text.astype({"wealth": "category"}), priors))
        assert "order_from_alphabet" not in codes(model(ordered, priors))
    stated = model(text, {"transition[wealth]": band | {"order": WEALTH}})
    assert "order_from_alphabet" not in codes(stated) + codes(model(text, None))
    matrix = stated.fit(**QUICK | {"draws": 20, "tune": 20}).tables["transition[wealth]"]
    apart = np.abs(np.subtract.outer(range(5), range(5)))
    assert ((matrix.loc[WEALTH, WEALTH] > 0) == (apart <= 1)).all(axis=None)
    assert_refused(["each once"], model, text, {"transition[wealth]": band | {"order": WEALTH[1:]}})


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.sampled_from([3, 5, 10]), st.sampled_from([600, 20_000]))
def test_rounded_margins_are_reconciled_and_a_real_disagreement_is_not(seed, base, size):
    rng = np.random.default_rng(seed)
    area = rng.choice(12, size, p=rng.dirichlet(np.full(12, 2.0)))
    people = pd.DataFrame({"area": area, "sex": rng.integers(2, size=size)})
    people["job"] = rng.choice(["farm", "shop", "office"], size)

    def published(*columns):
        table = counts(people, *columns)
        return table.assign(count=base * np.floor(table["count"] / base + rng.random(len(table))))

    margins, totals = published("area", "sex"), published("sex", "job")
    options = {"outcome": "job", "by": "sex", "area": "area", "margins": margins}
    fit = sae.baselines.generalised_raking(people[::10], **options, totals=totals)
    found = fit.estimates["estimate"]
    by_area = found.groupby(["area", "sex"]).sum()[pd.MultiIndex.from_frame(margins.iloc[:, :2])]
    np.testing.assert_allclose(by_area, margins["count"], atol=base - 1)
    np.testing.assert_allclose(found.groupby(["sex", "job"]).sum(), totals["count"], atol=4 * base)
    wrong = totals.assign(count=totals["count"] + 20 * base * (totals.index == 0))
    assert_refused(
        ["disagree"], sae.baselines.generalised_raking, people[::10], **options, totals=wrong
    )


def test_an_area_that_was_counted_in_full_keeps_its_counts_through_raking():
    schools = SCHOOLS[SCHOOLS["county"].isin(SCHOOLS["county"].value_counts().index[:9])]
    cells = counts(
        schools[(schools.index % 5 == 0) | (schools["county"] == "Fresno")],
        "county",
        "level",
        "award",
    )
    cells["n"] = cells.groupby("county")["count"].transform("sum")
    cells["ht"] = (
        cells.pop("count") * cells["county"].map(schools["county"].value_counts()) / cells["n"]
    )
    options = {
        "outcome": "award",
        "by": "level",
        "area": "county",
        "estimate": "ht",
        "sample_size": "n",
    }
    known = schools.query("county == 'Fresno'").groupby(["level", "award"]).size()
    for totals in (counts(schools, "level", "award"), None):
        fit = sae.table(
            cells, **options, margins=counts(schools, "county", "level"), totals=totals
        ).fit(**QUICK)
        for result in (fit, sae.rake(fit, counts(schools, "level", "award"))):
            found = result.estimates.loc["Fresno"]
            np.testing.assert_allclose(found["estimate"], known)
            assert found["se"].max() < 1e-9


def test_raking_leaves_an_exact_total_unless_nothing_else_can_move():
    data = pd.DataFrame({"area": range(8), "y": 100.0 + 9 * np.arange(8), "v": [0] + [25] * 7})
    fit = sae.area_level("y ~ 1", data, area="area", sampling_var="v").fit(**QUICK)
    raked = sae.rake(fit, pd.DataFrame({"count": [1100]})).estimates
    assert raked.loc[0, ["estimate", "se"]].tolist() == [100, 0]
    assert raked["estimate"].sum() == pytest.approx(1100)
    assert sae.rake(fit, data.assign(count=120)[["area", "count"]]).estimates["estimate"][0] == 120


@pytest.mark.slow
def test_rounding_under_three_margins_stops_in_its_time(monkeypatch):
    rng = np.random.default_rng(0)
    people = pd.DataFrame(
        {x: rng.integers(k, size=60_000) for x, k in (("a", 30), ("g", 12), ("k", 8))}
    )
    options = {"margins": counts(people, "a", "g"), "totals": counts(people, "g", "k")}
    model = sae.table(people[::10], outcome="k", by="g", area="a", **options)
    raked = sae.rake(model.fit(**QUICK | {"draws": 10, "tune": 20}), counts(people, "a", "k"))
    monkeypatch.setattr(rounding, "_SECONDS", 1e-3)
    assert_refused(["seconds", "2,880 cells", "before raking"], sae.whole_numbers, raked)


def _readings(count, imprecise):
    rng = np.random.default_rng(0)
    x, se = rng.normal(size=count), np.where(np.arange(count) < imprecise, 3000, 0.5)
    y = 10 + 2 * x + rng.normal(0, 1.2, count)
    return pd.DataFrame(
        {"area": range(count), "y": y, "w": x + se * rng.normal(size=count), "se": se}
    )


@pytest.mark.slow
@pytest.mark.parametrize("imprecise", [1, 60])
@pytest.mark.parametrize("level", ["area", "unit", "ybarra_lohr"])
def test_readings_that_are_all_noise_count_as_missing(level, imprecise):
    data, formula = _readings(200, imprecise), "y ~ me(w, se=se)"

    def slope(rows):
        if level == "ybarra_lohr":
            fit = sae.baselines.ybarra_lohr(formula, rows, area="area", sampling_var=1.0)
        elif level == "area":
            fit = sae.area_level(formula, rows, area="area", sampling_var=1.0).fit(**QUICK)
        else:
            fit = sae.unit_level(formula, rows.assign(area=rows["area"] % 10), area="area").fit(
                **QUICK
            )
        return fit.parameters.loc["w"]

    found, without = slope(data), slope(data[imprecise:])
    assert abs(found["estimate"] - without["estimate"]) < without["se"] and found["se"] < 0.25


def test_ordinary_differences_in_precision_change_no_scale():
    rng = np.random.default_rng(0)
    variances = rng.lognormal(-1.5, 0.8, 4000)
    values = rng.normal(0, np.sqrt(1 + variances))
    assert (trust_in(values, variances) == 1).all()
    assert reliability(values, variances) == pytest.approx(np.mean(1 / (1 + variances)), abs=0.02)


def test_a_covariate_that_is_mostly_error_is_noticed_when_areas_differ_in_size():
    rng = np.random.default_rng(1)
    v = 1 / rng.lognormal(3, 1.5, 300)
    data = pd.DataFrame({"area": range(300), "y": rng.normal(size=300), "v": v})
    for spread, is_warned in ((0.02, True), (0.5, False)):
        data["w"] = rng.normal(0, np.sqrt(spread**2 + v))
        model = sae.area_level("y ~ me(w, var=v)", data, area="area", sampling_var=1.0)
        assert ("covariate_mostly_error" in codes(model)) == is_warned


def _means_and_shares():
    means = SCHOOLS.groupby("county").agg(size=("meals", "size"), meals=("meals", "mean"))
    shares = [
        pd.crosstab(SCHOOLS["county"], SCHOOLS[x], normalize="index").rename(
            columns=f"{x}[{{}}]".format
        )
        for x in ("level", "award")
    ]
    return means.join(shares).drop(columns="award[No]").reset_index()


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["nested_error", "greg", "exact", "misclassified"])
def test_means_and_shares_give_what_the_register_does(estimator):
    sample, formula = SCHOOLS[::12].assign(w=12), "score ~ meals + level + award"

    def estimates(**population):
        if estimator in ("nested_error", "greg"):
            return getattr(sae.baselines, estimator)(
                formula, sample, area="county", weight="w", **population
            ).estimates
        matrix = {"level": sae.masking.diagonal_matrix(SCHOOLS["level"].unique(), 0.9)}
        marked = {"transition": matrix, "population_labels": "true"} if estimator != "exact" else {}
        text = "score ~ mc(level)" if marked else formula
        return (
            sae.unit_level(text, sample, area="county", **population, **marked)
            .fit(**QUICK)
            .estimates
        )

    right, found = (
        estimates(population=SCHOOLS),
        estimates(population=_means_and_shares(), count="size"),
    )
    gaps = ((found["estimate"] - right["estimate"]).abs() / right["se"].clip(1).fillna(1)).dropna()
    assert len(gaps) > 40 and gaps.max() < (0.3 if estimator == "misclassified" else 1e-6)


def test_shares_are_refused_where_they_do_not_settle_the_answer():
    sample, table = SCHOOLS[::12].assign(high=lambda rows: rows["score"] > 700), _means_and_shares()
    for words, formula, population, options in (
        (["only the shares of level", "interactions"], "score ~ level * award", table, {}),
        (["only the shares", "not linear"], "high ~ level + award", table, {"family": "bernoulli"}),
        (["do not sum to one"], "score ~ level", table.assign(**{"level[high]": 0.9}), {}),
        (
            ["level[High]"],
            "score ~ level",
            table.rename(columns={"level[high]": "level[High]"}),
            {},
        ),
    ):
        given = {"area": "county", "population": population, "count": "size"}
        assert_refused(words, sae.unit_level, formula, sample, **given, **options)


def test_ybarra_lohr_on_masked_records_is_that_on_their_unmasked_shares():
    rng, area = np.random.default_rng(0), np.repeat(np.arange(400), 60)
    true = rng.random(len(area)) < rng.uniform(0.1, 0.9, 400)[area]
    matrix = {"z": sae.masking.diagonal_matrix([0, 1], 0.8)}
    records = sae.masking.pram(pd.DataFrame({"area": area, "z": 1 * true}), matrix, seed=1)
    data = pd.DataFrame(
        {"area": range(400), "y": 5 * np.bincount(area, true) / 60 + rng.normal(size=400)}
    )
    data["share"] = (records.groupby("area")["z"].mean() - 0.2) / 0.6
    options = {"area": "area", "sampling_var": 0.5}
    found = sae.baselines.ybarra_lohr(
        "y ~ mc(z)", data, **options, records=records, transition=matrix
    )
    by_hand = sae.baselines.ybarra_lohr(f"y ~ me(share, var={0.16 / 0.36 / 60})", data, **options)
    np.testing.assert_allclose(found.estimates, by_hand.estimates, rtol=1e-6)
    assert_refused(["cannot predict"], found.predict, data)


@pytest.mark.slow
def test_a_study_of_a_category_scores_shares_and_counts_alike():
    schools = SCHOOLS[SCHOOLS["county"].isin(SCHOOLS["county"].value_counts().index[:6])]
    draw = sae.studies.repeated_samples(
        schools, outcome="level", area="county", size=40, groups="county"
    )
    truth = draw(np.random.default_rng(0)).truth
    np.testing.assert_allclose(
        truth.unstack(), pd.crosstab(schools["county"], schools["level"], normalize="index")
    )
    margins = counts(schools, "county")
    estimators = {
        "direct": lambda rows, _: sae.baselines.direct("level", rows, area="county"),
        "table": lambda rows, _: sae.table(
            rows, outcome="level", by=[], area="county", margins=margins
        ).fit(**QUICK),
        "unit": lambda rows, _: sae.unit_level(
            "level ~ 1", rows, area="county", family="categorical"
        ).fit(**QUICK),
    }
    study = sae.studies.run(draw, estimators, replicates=2, seed=1, workers=1, progress=False)
    assert study.records["estimate"].notna().all() and not study.fits["error"].any()
    assert study.table["mse"].min() > 0 and study.table["mse"].max() < 0.03


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    st.integers(0, 10**6), st.integers(1, 12), st.sampled_from([1e-3, 1, 1e7, 1e30]), st.booleans()
)
def test_the_rough_search_loses_no_neighbour(seed, features, scale, is_coarse):
    rng = np.random.default_rng(seed)
    values = scale * (rng.gamma(2, 2, (400, features)) - 3 * (rng.random(features) < 0.3))
    values, nominal = values.round() if is_coarse else values, rng.random(features) < 0.2
    queries, others, outcome = values[:100], values[100:], rng.normal(size=300)
    exact = distances(queries, others, nominal)
    assert np.abs(rough_distances(queries, others, nominal) - exact).max() < ROUGHNESS * features
    found = neighbours.rank_values(neighbours.group_donors(others, outcome, nominal), queries, 4)
    for row, ranks in zip(exact, found, strict=True):
        tied = np.isclose(row, np.sort(row)[:4, None], rtol=1e-12, atol=0)
        np.testing.assert_allclose(ranks, tied @ outcome / tied.sum(axis=1), atol=1e-9)
