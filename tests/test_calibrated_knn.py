import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats

import saeme_pymc as sae
from saeme_pymc.baselines.calibrated_knn import calibrated_knn
from saeme_pymc.baselines.knn import neighbours
from saeme_pymc.baselines.knn.distance import hassanat
from saeme_pymc.plots.knn import cross_validation

COLUMNS = {"outcome": "y", "area": "a", "in_big_data": "big", "weight": "w"}
SEEDED = settings(derandomize=True, deadline=None, max_examples=25)


def fit(frame, features=("x", "z"), **options):
    return calibrated_knn(frame, **{**COLUMNS, "features": list(features), "seed": 1, **options})


def population(seed, units=400, survey=120, areas=4, binary=False, area_sd=0.0):
    """The column truth is the outcome of every unit."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"a": rng.integers(areas, size=units), "x": rng.normal(0, 2, units)})
    frame["z"] = rng.choice(list("pqr"), units)
    y = 10 + frame.x + 2 * (frame.z == "q") + rng.normal(size=units)
    y += rng.normal(0, area_sd, areas)[frame.a]
    frame["truth"] = (y > 11).astype(float) if binary else y
    frame["big"] = rng.random(units) < np.where(y > 11, 0.7, 0.4)
    frame["w"] = pd.Series(rng.uniform(2, 4, survey), rng.choice(units, survey, replace=False))
    return frame.assign(y=frame.truth.where(frame.big | frame.w.notna()))


def split(frame):
    return frame[~frame.big & frame.w.notna()], frame[~frame.big & frame.w.isna()]


def integrator(frame):
    donors = split(frame)[0]
    return frame.y[frame.big].sum() + (~frame.big).sum() * np.average(donors.y, weights=donors.w)


def printed_distance(a, b):
    low, high = min(a, b), max(a, b)
    shift = abs(low) if low < 0 else 0
    return 1 - (1 + low + shift) / (1 + high + shift)


def nearest(unit, donors, k):
    """The labels of the k nearest donors, by a plain loop."""
    distance = {d.Index: printed_distance(unit.x, d.x) + (unit.z != d.z) for d in donors}
    return sorted(distance, key=distance.get)[:k]


def test_an_example_worked_by_hand():
    # The donors are at x = 0, 1 and 3. The unit at 0 ranks them 10, 20; the unit at 7 ranks them
    # 40, 20; and the unit at 1 takes 20, then the tie of 10 and 40, both 1/2 away. So the ranks
    # sum to 70 and 65. The integrator is 7 + 6 × 136/6 = 143, which leaves 66: weights 0.2, 0.8.
    frame = pd.DataFrame(
        [
            ("north", 5, True, np.nan, 7),
            ("north", 0, False, 2.0, 10),
            ("north", 1, False, 2.2, 20),
            ("south", 3, False, 1.8, 40),
            ("north", 0, False, np.nan, np.nan),
            ("south", 7, False, np.nan, np.nan),
            ("south", 1, False, np.nan, np.nan),
        ],
        columns=["a", "x", "big", "w", "y"],
    )
    result = fit(frame, ["x"], k=2)
    assert result.parameters.loc["national_total", "estimate"] == pytest.approx(143)
    assert_allclose(result.tables["rank_weights"]["weight"], [0.2, 0.8])
    assert_allclose(result.estimates["estimate"], [37 + 18, 40 + 24 + 24])


@pytest.mark.parametrize("binary", [False, True])
def test_the_papers_estimator_matches_a_plain_loop(binary):
    frame, k = population(3, binary=binary), 4
    frame.loc[frame.index[-9:], "a"] = 4  # too few donors for a bias of its own
    (donors, unseen), n = split(frame), frame.w.count()
    rows = list(donors.itertuples())
    ranked = np.array([nearest(unit, rows, k) for unit in unseen.itertuples()])
    totals = frame.y.to_numpy()[ranked].sum(axis=0)
    gap, spread = integrator(frame) - frame.y.sum() - totals.mean(), totals - totals.mean()
    weights = 1 / k + spread * gap / (spread @ spread)
    use = np.zeros((5, len(frame)))
    np.add.at(use, (unseen.a.to_numpy()[:, None], ranked), np.tile(weights, (len(ranked), 1)))
    z = (use * frame.y.to_numpy())[:, frame.w.notna()]
    left_out = [frame.y[nearest(d, [o for o in rows if o != d], k)] @ weights for d in rows]
    sums = donors.assign(hat=left_out, n=1)[["hat", "y", "n"]].groupby(donors.a).sum()
    sums = sums.reindex(range(5), fill_value=0)
    pooled = 1 - sums.y.sum() / sums.hat.sum()
    bias = (1 - sums.y / sums.hat).where(sums["y" if binary else "n"] > 5, pooled)

    ours = fit(frame, k=k, mse="paper", negative_weights=True, bootstraps=20_000).estimates
    assert_allclose(ours["estimate"], frame.groupby("a").y.sum() + z.sum(axis=1))
    assert_allclose(ours["bias"], bias * z.sum(axis=1))
    assert_allclose(ours["bootstrap_var"], n * z.var(axis=1), rtol=0.05)  # 4 Monte Carlo errors
    assert_allclose(ours["se"] ** 2, ours["bootstrap_var"] + ours["bias"] ** 2)
    all_pooled = fit(frame, k=k, mse="pooled", negative_weights=True).estimates
    assert_allclose(all_pooled["bias"], pooled * z.sum(axis=1))


def test_the_loss_matches_a_plain_loop_when_each_donor_is_a_fold():
    frame = population(4, survey=60)
    rows = list(split(frame)[0].itertuples())
    result = fit(frame, k=[1, 3, 6], folds=len(rows))
    grid = result.tables["cross_validation"].set_index(["features", "k"])["loss"]
    for k in (1, 3, 6):
        errors = [frame.y[nearest(d, [o for o in rows if o != d], k)].mean() - d.y for d in rows]
        assert grid["x, z", k] == pytest.approx(np.abs(errors).mean())
    chosen = result.provenance["chosen"]
    assert grid.idxmin() == (", ".join(chosen["features"]), chosen["k"])
    assert len(grid) == 9


def test_errors_offset_each_other_within_an_area_but_not_between_areas():
    def loss(areas):
        frame = population(5, units=3000, survey=1500, areas=areas)
        return fit(frame, k=[10], select_features=False, folds=2).tables["cross_validation"].loss

    assert loss(1).item() < 0.2 < 0.6 < loss(1000).item()


@SEEDED
@given(a=st.floats(-1e6, 1e6), b=st.floats(-1e6, 1e6))
def test_hassanat_distance(a, b):
    assert hassanat(a, b) == pytest.approx(printed_distance(a, b), abs=1e-9)


@pytest.mark.slow
@SEEDED
@given(seed=st.integers(0, 10**6), k=st.integers(1, 12), decimals=st.sampled_from([0, 1, 9]))
def test_the_pruned_search_with_ties_matches_brute_force(seed, k, decimals):
    rng = np.random.default_rng(seed)
    points = np.column_stack(
        [rng.normal(1, 3, (130, 2)).round(decimals), rng.integers(3, size=130)]
    )
    points[:, 1] = points[:, 1].round()
    features, queries, y = points[:50], points[50:], rng.normal(size=50)

    def brute(query, keep):
        d = [sum(map(printed_distance, query[:2], f[:2])) + (query[2] != f[2]) for f in features]
        d = np.array(d)[keep]
        return [y[keep][np.abs(d - kth) < 1e-13].mean() for kth in np.sort(d)[:k]]

    donors = neighbours.group_donors(features, y, np.array([False, False, True]))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(neighbours, "_PAIRS", 60)
        found = neighbours.rank_values(donors, queries, k)
        left_out = neighbours.left_out_values(donors, k)
    assert_allclose(found, [brute(query, slice(None)) for query in queries], atol=1e-12)
    expected = [brute(features[i], np.arange(50) != i) for i in range(50)]
    assert_allclose(left_out, expected, atol=1e-12)


@pytest.mark.slow
@SEEDED
@given(seed=st.integers(0, 10**6), k=st.integers(1, 20), binary=st.booleans(), ties=st.booleans())
def test_totals_add_up_and_ignore_row_order_and_coding(seed, k, binary, ties):
    frame = population(seed, binary=binary)
    frame["x"] = frame.x.round(0 if ties else 9)
    ours = fit(frame, k=k).estimates
    assert ours["estimate"].sum() == pytest.approx(integrator(frame), rel=1e-9)
    imputed = (ours["estimate"] - frame.groupby("a").y.sum()) / ours["imputed"]
    assert imputed.between(split(frame)[0].y.min() - 1e-9, split(frame)[0].y.max() + 1e-9).all()
    other = frame.assign(z=frame.z.map({"p": 70, "q": -2, "r": 3})).sample(
        frac=1, random_state=seed
    )
    again = fit(other, k=k, nominal=["z"]).estimates
    assert_allclose(again[["estimate", "se"]], ours[["estimate", "se"]], rtol=1e-9)


def test_ordered_categories_are_ranks_and_means_are_totals_over_sizes():
    frame = population(6)
    ranks = fit(frame.assign(z=frame.z.map({"r": 0, "p": 1, "q": 2})), k=5).estimates
    ordered = frame.assign(z=pd.Categorical(frame.z, list("rpq"), ordered=True))
    means = fit(ordered, k=5, statistic="mean").estimates
    columns = ["estimate", "se", "lower", "upper", "bias", "direct", "direct_se"]
    assert_allclose(means[columns].mul(frame.a.value_counts(), axis=0), ranks[columns])


@pytest.mark.slow
def test_the_integrators_variance_is_that_of_repeated_unequal_samples():
    rng, frame = np.random.default_rng(7), population(7, units=3000)
    chance = np.where(frame.x > 0, 0.12, 0.04)
    errors = []
    for _ in range(200):
        frame["w"] = np.where(rng.random(len(frame)) < chance, 1 / chance, np.nan)
        frame["y"] = frame.truth.where(frame.big | frame.w.notna())
        total = fit(frame, ["z"], k=3, bootstraps=2).parameters.iloc[0]
        errors.append((total["estimate"] - frame.truth.sum()) / total["se"])
    assert np.mean(errors) == pytest.approx(0, abs=4 / 200**0.5)
    assert np.std(errors) == pytest.approx(1, abs=4 / 400**0.5)


def test_clusters_widen_the_errors():
    frame = population(8, units=4000, survey=800, areas=40, area_sd=2)
    plain, clustered = fit(frame, k=5), fit(frame, k=5, cluster="a")
    donors = split(frame)[0]
    sums = (donors.w * (donors.y - np.average(donors.y, weights=donors.w))).groupby(donors.a).sum()
    missed = (~frame.big).sum()
    variance = missed * (missed - len(donors)) * 40 * sums.var() / donors.w.sum() ** 2
    assert clustered.parameters["se"].item() ** 2 == pytest.approx(variance)
    assert (clustered.estimates["se"] > plain.estimates["se"]).all()


@pytest.mark.slow
@pytest.mark.parametrize(("area_sd", "binary"), [(0, False), (0, True), (1, False), (1, True)])
def test_intervals_cover_and_only_area_effects_raise_the_warning(area_sd, binary):
    covered, warned = [], []
    for seed in range(40):
        frame = population(seed, 6000, 800, areas=20, binary=binary, area_sd=area_sd)
        result, truth = fit(frame, k=8, bootstraps=2), frame.groupby("a").truth.sum()
        covered.append(truth.between(result.estimates.lower, result.estimates.upper).mean())
        warned.append(any("residuals differ by a" in note for note in result.warnings))
    assert np.mean(covered) > 0.95 - 3 * stats.sem(covered)
    assert sum(warned) > 30 if area_sd else sum(warned) <= 3


def test_regions_are_tested_too():
    frame = population(9, 6000, 800, areas=200)
    frame["r"] = frame.a % 2
    result = fit(frame.assign(y=frame.y + 0.6 * frame.r), k=8, region="r")
    assert any("differ by r" in note for note in result.warnings)
    assert result.tables["residual_tests"].loc["r", "groups"] == 2


def test_the_default_error_does_not_depend_on_the_outcomes_origin():
    frame = population(10)
    before, after = fit(frame, k=6).estimates, fit(frame.assign(y=frame.y + 1e3), k=6).estimates
    assert_allclose(after["se"], before["se"], rtol=1e-6)
    assert (after["bootstrap_var"] > 100 * before["bootstrap_var"]).all()


@pytest.mark.slow
def test_schools_beat_the_direct_estimator_twice_over():
    schools = sae.datasets.load("schools").rename(columns={"county": "a"})
    high, rng, errors = schools.score >= 700, np.random.default_rng(11), []
    for _ in range(15):
        frame = schools.assign(big=rng.random(len(high)) < 0.5 + 0.3 * high)
        frame["w"] = pd.Series(len(high) / 600, rng.choice(len(high), 600, replace=False))
        frame["y"] = high.astype(float).where(frame.big | frame.w.notna())
        table = fit(frame, ["meals", "english_learners", "level"]).estimates[["estimate", "direct"]]
        errors.append(table.dropna().sub(high.groupby(schools.a).sum(), axis=0).abs().mean())
    assert np.mean(errors, axis=0)[0] < 0.5 * np.mean(errors, axis=0)[1]


def test_many_features_are_selected_forwards():
    frame, rng = population(12, 3000, 900, areas=50), np.random.default_rng(12)
    noise = {f"noise{j}": rng.normal(size=len(frame)) for j in range(10)}
    result = fit(frame.assign(**noise), [*noise, "x", "z"])
    assert result.provenance["chosen"]["features"] == ["x", "z"]
    assert result.tables["cross_validation"]["features"].nunique() == 12 + 11 + 10


@pytest.mark.parametrize(
    ("features", "k", "reason"), [(["x"], 1, "k is 1"), (["z"], 3, "every rank gives the same")]
)
def test_undefined_weights_are_announced(features, k, reason):
    with pytest.warns(sae.SaemeWarning, match=f"rank weights cannot be used, because {reason}"):
        fit(population(13), features, k=k, negative_weights=True)


def test_a_total_beyond_the_donors_range_is_met_and_announced():
    frame = population(14, units=60, survey=50)
    frame.loc[split(frame)[0].y.idxmax(), "w"] = 1e4
    result = fit(frame, k=3)
    assert result.estimates["estimate"].sum() == pytest.approx(integrator(frame), rel=1e-9)
    assert any("outside the donors' range" in note for note in result.warnings)


def test_areas_without_survey_big_data_or_anything_to_impute():
    frame = population(15, units=800, survey=200)
    frame.loc[frame.a == 0, "w"] = np.nan
    frame.loc[frame.a == 1, "big"] = False
    frame.loc[frame.a == 2, "big"] = True
    frame["y"] = frame.truth.where(frame.big | frame.w.notna())
    estimates = fit(frame).estimates
    assert (estimates["se"] > 0).tolist() == [True, True, False, True]
    assert estimates.loc[2, "estimate"] == pytest.approx(frame.truth[frame.a == 2].sum())
    census = fit(frame.assign(y=frame.truth, w=frame.w.fillna(1))).estimates
    assert_allclose(census["estimate"], frame.groupby("a").truth.sum())
    assert (census["se"] == 0).all()


def test_donors_that_all_agree_give_no_standard_error():
    frame = population(16, binary=True)
    result = fit(frame.assign(y=frame.y * frame.big))
    assert result.estimates["se"].isna().all()
    assert "predicted without error" in result.warnings[0]


def test_unobserved_outcomes_are_not_used_and_k_may_be_all_the_donors():
    frame = population(17, survey=12)
    k = len(split(frame)[0])
    leaky = fit(frame.assign(y=frame.truth), k=k)
    pd.testing.assert_frame_equal(leaky.estimates, fit(frame, k=k).estimates)
    assert "were not used" in leaky.warnings[0]
    assert "rest on only" in leaky.warnings[-1]


def test_the_result_is_saved_and_drawn(tmp_path):
    result = fit(population(18))
    result.save(tmp_path / "fit.nc")
    ax = cross_validation(sae.load(tmp_path / "fit.nc"), Figure().add_subplot())
    assert ax.lines[-1].get_ydata() == result.tables["cross_validation"]["loss"].min()
    assert len(ax.lines) == 3 + 1
    with pytest.raises(sae.InputError, match="no cross-validation"):
        cross_validation(fit(population(18), k=3))


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda f: f.assign(w=f.w.where(f.big)), {}, "no donors"),
        (lambda f: f, {"k": 200}, "fewer donors than k = 200"),
        (lambda f: f, {"k": 0}, "k must be a whole number"),
        (lambda f: f.assign(y=f.y.where(f.w.notna())), {}, "y is missing inside"),
        (lambda f: f.assign(y=f.y.where(f.big)), {}, "y is missing inside"),
        (lambda f: f.assign(x=f.x.where(f.index > 0)), {}, "x is missing for 1 row"),
        (lambda f: f.assign(z=f.z.where(f.index > 0)), {}, "z is missing for 1 row"),
        (lambda f: f.assign(w=f.w.fillna(0)), {}, "Leave it empty"),
        (lambda f: f.assign(w=-f.w), {}, "w is zero or negative"),
        (lambda f: f.assign(big=f.big + 1), {}, "not true or false"),
        (lambda f: f, {"features": ["x", "big"]}, "big cannot be a feature"),
        (lambda f: f, {"features": []}, "at least one column"),
        (lambda f: f, {"features": ["xx"]}, "no column 'xx'"),
        (lambda f: f, {"nominal": ["a"]}, "nominal names a"),
    ],
)
def test_bad_input_is_refused(change, options, message):
    with pytest.raises(sae.InputError, match=message):
        fit(change(population(19)), **options)
