"""Formulas, neighbours, and the message for each kind of bad area-level input."""

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
from helpers import QUICK, assert_refused

import saeme_pymc as sae
from saeme_pymc.inputs.neighbours import read_graph
from saeme_pymc.numerics.graphs import components_and_scales

COUNTIES = sae.datasets.load("school_counties").assign(zone=np.resize(["b", "a", "c"], 41))
FORMULA = "score ~ me(meals, var=meals_var) + english_learners"
COLUMNS = {"area": "county", "sampling_var": "score_var"}


def with_value(column, value, dtype=None):
    values = COUNTIES[column].astype(dtype or COUNTIES[column].dtype)
    return COUNTIES.assign(**{column: values.mask(COUNTIES.county.isin(["Butte", "Kings"]), value)})


@pytest.mark.parametrize("estimator", [sae.area_level, sae.baselines.ybarra_lohr])
@pytest.mark.parametrize(
    ("data", "words"),
    [
        (with_value("county", "Kern"), ["county", "duplicated", "Kern"]),
        (with_value("county", None), ["county is missing", "2 rows"]),
        (
            with_value("score_var", -1),
            ["score_var is negative for 2 areas: Butte, Kings", "sampling_se"],
        ),
        (with_value("score_var", np.nan), ["score_var is missing", "Butte, Kings"]),
        (with_value("score_var", np.inf), ["score_var is infinite", "Butte, Kings"]),
        (with_value("score", np.inf), ["score is infinite", "Butte"]),
        (with_value("meals_var", -1), ["meals_var is negative", "Butte"]),
        (with_value("english_learners", np.nan), ["english_learners is missing", "Kings"]),
        (with_value("meals", "n/a", object), ["meals", "'n/a'", "Kings"]),
        (with_value("english_learners", "..", str), ["english_learners", "'..'", "Kings", "C("]),
        (COUNTIES.rename(columns={"meals": "Meal"}), ["'meals'", "Did you mean 'Meal'"]),
        (
            COUNTIES.assign(english_learners=100 - COUNTIES.meals),
            ["collinear", "meals, english_learners"],
        ),
        (COUNTIES[:4], ["Too few areas", "at least 5"]),
        (COUNTIES[:0], ["no rows"]),
        ("counties.csv", ["DataFrame", "read_table"]),
    ],
)
def test_bad_data_is_named(estimator, data, words):
    assert_refused(words, estimator, FORMULA, data, **COLUMNS)


@pytest.mark.parametrize(
    ("right", "words"),
    [
        ("me(meals)", ["var=", "se="]),
        ("me(meals, meals_var)", ["keyword"]),
        ("me(meals, var=1, se=1)", ["exactly one"]),
        ("me(meals, variance=1)", ["variance", "var"]),
        ("me(meals, var=-1)", ["negative"]),
        ("me(meals, alpha=0.1)", ["alpha", "area_level"]),
        ("me(meals, var=1):zone", ["interaction"]),
        ("log(me(meals, var=1))", ["function of an me term"]),
        ("me(log(meals), var=1)", ["plain column"]),
        ("me(meals, var=1) + I(meals**2)", ["meals", "another term"]),
        (
            "me(meals, var=1, cov={english_learners: 3}) + me(english_learners, var=1)",
            ["semi-definite", "41 areas"],
        ),
        ("me(meals, var=1, cov={zone: 0})", ["another me term"]),
        ("mc(zone)", ["masked_area_level"]),
        ("meals | county", ["stray"]),
        ("(meals | county)", ["(meals | county)", "unit_level"]),
        ("meals +* zone", ["cannot be read"]),
        ("score", ["both sides"]),
        ("log(meals - 30)", ["not finite", "El Dorado"]),
        ("meals + meals^2", ["I(x**2)"]),
        ("I(meals^2)", ["I(x**2)"]),
        ("print(meals)", ["print", "not allowed"]),
        ("I(meals.values)", ["not allowed"]),
        ("{[meals for _ in zone]}", ["not allowed"]),
        ("I(meals * 9**9**9)", ["power"]),
    ],
)
def test_bad_formulas_are_explained(right, words):
    assert_refused(words, sae.area_level, f"score ~ {right}", COUNTIES, **COLUMNS)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"sampling_se": "score_var"}, ["exactly one"]),
        ({"errors": "structual"}, ["Did you mean 'structural'"]),
        ({"priors": {"meal": {"dist": "Flat"}}}, ["Did you mean 'meals'", "sigma_area"]),
        ({"priors": {"meals": {"dist": "Normal", "sd": 1}}}, ["takes mu, sigma"]),
        ({"priors": {"sigma_area": {"dist": "Normal", "sigma": 1}}}, ["HalfNormal"]),
        ({"priors": {"meals": {"dist": "Normal", "sigma": 0}}}, ["positive"]),
        ({"transform": "logit"}, ["outside 0 to 1"]),
        ({"neighbours": [("Butte", "Kings")]}, ["39 areas", "Alameda", "island"]),
        ({"neighbours": {"Butte": ["Kings"], "Kings": []}}, ["not mutual", "Butte and Kings"]),
        ({"neighbours": [("butte", "Kings")]}, ["'Butte' against 'butte'"]),
    ],
)
def test_bad_arguments_are_explained(options, words):
    assert_refused(words, sae.area_level, FORMULA, COUNTIES, **COLUMNS, **options)


def test_values_outside_a_transforms_range_are_refused():
    assert_refused(
        ["Butte", "positive"],
        sae.area_level,
        FORMULA,
        with_value("score", 0),
        **COLUMNS,
        transform="log",
    )
    percent = COUNTIES.assign(score=COUNTIES.score / 10)
    assert_refused(
        ["percentages"], sae.area_level, FORMULA, percent, **COLUMNS, transform="arcsine"
    )


@pytest.mark.parametrize("options", [{"level": 95}, {"draws": 0}, {"chains": 1.5}, {"seed": -1}])
def test_bad_settings_are_refused(options):
    model = sae.area_level(FORMULA, COUNTIES, **COLUMNS)
    assert_refused(list(options), model.fit, **QUICK | options)


@pytest.mark.parametrize(
    ("right", "names"),
    [
        ("zone", ["Intercept", "zone[b]", "zone[c]"]),
        ("0 + mc(zone)", ["zone[a]", "zone[b]", "zone[c]"]),
        ("C(ordered)", ["Intercept", "ordered[a]", "ordered[b]"]),
        ("C(zone, contr.treatment('c'))", ["Intercept", "zone[a]", "zone[b]"]),
        (
            "me(`free meals`, var=`its var`) + zone",
            ["Intercept", "free meals", "zone[b]", "zone[c]"],
        ),
        ("meals + zone:meals", ["Intercept", "meals", "zone[b]:meals", "zone[c]:meals"]),
    ],
)
def test_parameters_are_named_alike(right, names):
    data = COUNTIES.assign(ordered=pd.Categorical(COUNTIES.zone, ["unused", "c", "a", "b"]))
    data = data.assign(**{"free meals": data.meals, "its var": data.meals_var})
    fit = sae.baselines.fay_herriot(f"score ~ {right}", data, **COLUMNS)
    assert list(fit.parameters.index) == [*names, "sigma_area"]


def test_new_areas_get_the_fitted_coding_and_an_unseen_level_is_refused():
    fit = sae.baselines.fay_herriot(
        "score ~ zone + scale(meals) + bs(english_learners, df=4)", COUNTIES, **COLUMNS
    )
    pd.testing.assert_frame_equal(fit.predict(COUNTIES[3:5]).estimates, fit.estimates[3:5])
    assert_refused(
        ["zone", "unseen level d", "Alameda"], fit.predict, COUNTIES[:1].assign(zone="d")
    )


def test_labels_that_look_alike_are_reported():
    data = COUNTIES.assign(county=COUNTIES.county.replace("Kings", "butte "))
    assert "'Butte' and 'butte '" in sae.baselines.fay_herriot(FORMULA, data, **COLUMNS).warnings[0]


def test_every_form_of_neighbours_gives_the_same_graph():
    areas = pd.Index(list("abcd"), name="area")
    matrix = pd.DataFrame([[0, 1, 0, 0], [1, 0, 1, 0], [0, 1, 0, 0], [0, 0, 0, 0]], areas, areas)
    boxes = [shapely.box(x, 0, x + 1, 1) for x in (0, 1, 2, 9)]
    for source in (
        [("b", "a"), ("b", "c"), ("d", None)],
        pd.DataFrame({"from": list("abbcd"), "neighbors": [*"bacb", None]}),
        {"a": ["b"], "b": ["a", "c"], "c": ["b"], "d": []},
        matrix[::-1],
        geopandas.GeoDataFrame({"area": areas}, geometry=boxes),
    ):
        graph = read_graph(source, areas)
        assert (list(graph.index), graph.edges.tolist()) == (list("abcd"), [[0, 1], [1, 2]])
    assert_refused(
        ["not mutual", "b and c"], read_graph, [("a", "b"), ("b", "a"), ("b", "c")], areas
    )


def test_the_spatial_scaling_matches_the_dense_inverse():
    rng = np.random.default_rng(0)
    edges = np.array([(rng.integers(i), i) for i in range(1, 600)] + [(3, 599), (600, 601)])
    touching = np.zeros((603, 603))
    touching[tuple(edges.T)] = touching[tuple(edges.T[::-1])] = 1
    variances = np.linalg.pinv(np.diag(touching.sum(axis=1)) - touching, 1e-12).diagonal()
    _, scales = components_and_scales(edges, 603)
    np.testing.assert_allclose(
        scales[[0, 600, 602]], [np.exp(-np.log(variances[:600]).mean() / 2), 2, 0]
    )


def test_tuples_can_be_labels():
    areas = pd.Index([("a", 1), ("a", 2), ("b", 1)], name="area", tupleize_cols=False)
    assert read_graph([areas[:2], areas[1:]], areas).edges.tolist() == [[0, 1], [1, 2]]
    data = COUNTIES.assign(zone=[(zone, 1) for zone in COUNTIES.zone])
    assert len(sae.baselines.fay_herriot("score ~ zone", data, **COLUMNS).parameters) == 4


def test_a_newcomers_slips_are_answered(tmp_path):
    fit = sae.baselines.fay_herriot("score ~ (meals + english_learners)^2", COUNTIES, **COLUMNS)
    assert "far outside" in fit.predict(COUNTIES.assign(meals=100 * COUNTIES.meals)).warnings[-1]
    assert_refused(["'level'"], fit.predict, COUNTIES, level=0.9)
    assert_refused(["fit.nc", "to_csv"], fit.save, tmp_path / "fit.csv")
    direct = sae.baselines.direct(
        "score", COUNTIES.assign(chance=0.1), area="zone", weight="chance"
    )
    assert "inclusion probabilities" in direct.warnings[-1]
    assert_refused(["smooth_variances"], sae.area_level, FORMULA, direct, **COLUMNS)
    with pytest.raises(AttributeError, match=r"fit\(\) first"):
        _ = sae.area_level(FORMULA, COUNTIES, **COLUMNS).estimates
    with pytest.raises(AttributeError, match=r"baselines\.fay_herriot"):
        _ = sae.fay_herriot


def test_a_population_that_cannot_be_the_sampled_one_is_reported():
    schools = sae.datasets.load("schools")
    sample = schools[::20]
    for population, words in (
        (sample, "no larger"),
        (schools.assign(meals=schools.meals * 100), "far outside"),
        (schools.assign(meals=schools.meals / 100), "same units"),
    ):
        fit = sae.baselines.nested_error(
            "score ~ meals", sample, area="county", population=population
        )
        assert words in fit.warnings[0]
    observed = sample.assign(big=sample.award == "Yes", weight=20)
    columns = {"outcome": "score", "area": "county", "in_big_data": "big", "weight": "weight"}
    assert (
        "incomplete"
        in sae.baselines.calibrated_knn(observed, features=["meals"], k=3, **columns).warnings[0]
    )


@pytest.mark.parametrize("estimator", [sae.baselines.fay_herriot, sae.area_level])
def test_an_unsampled_row_far_outside_the_sampled_ones_is_reported(estimator):
    data = COUNTIES.copy()
    data.loc[0, "score"] = np.nan
    assert "far outside" not in " ".join(notes_of(estimator("score ~ meals", data, **COLUMNS)))
    data.loc[0, "meals"] = 5000
    (note,) = (n for n in notes_of(estimator("score ~ meals", data, **COLUMNS)) if "far out" in n)
    assert data.county[0] in note and "meals" in note


def notes_of(made):
    return made.warnings if isinstance(made, sae.Result) else made._blueprint.notes
