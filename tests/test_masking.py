"""PRAM, noise addition and disclosure risk, against simulation and enumeration."""

import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.spatial.distance import cdist

from saeme_pymc import InputError, masking

ABC = list("abc")
SKEWED = pd.DataFrame([[0.8, 0.15, 0.05], [0.3, 0.6, 0.1], [0.0, 0.25, 0.75]], ABC, ABC)
QUICK = settings(derandomize=True, deadline=None, max_examples=30)


def file_of(**counts):
    return pd.DataFrame({"z": np.repeat(list(counts), list(counts.values()))})


def released_counts(records, matrix, copies, seed):
    """The counts of many independent maskings, made in one call."""
    stacked = records.iloc[np.tile(np.arange(len(records)), copies)]
    stacked = stacked.assign(copy=np.arange(copies).repeat(len(records)))
    masked = masking.pram(stacked, {"z": matrix}, seed=seed)
    return masked.groupby(["copy", "z"]).size().unstack(fill_value=0)


def test_simple_matrices_written_out():
    np.testing.assert_allclose(
        masking.diagonal_matrix(ABC, {"c": 1, "a": 0.8, "b": 0.6}),
        [[0.8, 0.1, 0.1], [0.2, 0.6, 0.2], [0, 0, 1]],
    )
    np.testing.assert_allclose(
        masking.banded_matrix(range(4), 0.8),
        [[0.8, 0.2, 0, 0], [0.1, 0.8, 0.1, 0], [0, 0.1, 0.8, 0.1], [0, 0, 0.2, 0.8]],
    )


def test_joint_matrices_by_label():
    sexes = masking.diagonal_matrix(["m", "f"], [0.9, 0.7])
    joint = masking.kronecker_matrix({"z": SKEWED, "sex": sexes})
    for (z, s), (z2, s2) in itertools.product(joint.index, joint.columns):
        assert joint.loc[(z, s), (z2, s2)] == pytest.approx(SKEWED.loc[z, z2] * sexes.loc[s, s2])
    blocks = masking.block_diagonal_matrix({"n": SKEWED, "s": masking.diagonal_matrix(ABC, 0.5)})
    assert blocks.loc[("n", "b"), ("n", "a")] == pytest.approx(0.3)
    assert blocks.loc[("s", "b"), ("s", "a")] == pytest.approx(0.25)
    assert blocks.loc[("s", "b"), ("n", "a")] == 0
    assert list(masking.block_diagonal_matrix([SKEWED, sexes]).index) == [*ABC, "m", "f"]


@QUICK
@given(st.lists(st.integers(0, 500), min_size=2, max_size=7), st.floats(0.3, 1), st.integers(1, 3))
def test_invariant_matrix_keeps_frequencies_and_zeros(counts, diagonal, width):
    start = masking.banded_matrix(range(len(counts)), diagonal, width)
    matrix = masking.invariant_matrix(start, counts).to_numpy()
    np.testing.assert_allclose(counts @ matrix, counts, atol=1e-9)
    np.testing.assert_allclose(matrix.sum(axis=1), 1)
    assert (matrix >= 0).all()
    assert not matrix[start.to_numpy() == 0].any()
    assert (matrix.diagonal() >= diagonal - 1e-12).all()


def test_invariant_pram_keeps_the_expected_frequencies():
    records = file_of(a=70, b=25, c=5)
    matrix = masking.invariant_matrix(masking.diagonal_matrix(ABC, 0.7), records.z.value_counts())
    assert matrix.loc["c", "c"] == pytest.approx(0.7)  # the rare category keeps its protection
    counts = released_counts(records, matrix, 2000, seed=1)
    assert (abs(counts.mean() - [70, 25, 5]) < 4 * counts.sem()).all()
    assert (counts.std() > 1).all()


def test_frequency_estimator_matches_simulation_with_an_asymmetric_matrix():
    truth = np.array([120, 60, 40])

    def estimate(counts):
        released = file_of(**dict(zip(ABC, counts, strict=True)))
        return masking.estimate_frequencies(released, {"z": SKEWED})

    # The estimate and its covariance are linear in the counts, so three files fix them for all.
    basis = np.array([[120, 60, 40], [100, 80, 40], [100, 60, 60]])
    found = [estimate(counts) for counts in basis]
    simulated = released_counts(file_of(a=120, b=60, c=40), SKEWED, 5000, seed=2).to_numpy()
    weights = simulated @ np.linalg.inv(basis)
    estimates = weights @ np.array([f.estimate for f in found])
    stated = np.tensordot(weights, np.array([f.covariance for f in found]), 1)
    for i in range(3):
        direct = estimate(simulated[i])
        np.testing.assert_allclose(direct.estimate, estimates[i])
        np.testing.assert_allclose(direct.covariance, stated[i])
        np.testing.assert_allclose(direct.se**2, stated[i].diagonal())

    errors = estimates - truth
    assert (abs(errors.mean(axis=0)) < 4 * stats.sem(errors)).all()
    gaps = errors[:, :, None] * errors[:, None] - stated
    assert (abs(gaps.mean(axis=0)) < 4 * stats.sem(gaps)).all()


def test_strata_have_their_own_matrices_and_their_estimates_add_up():
    north, south = file_of(a=3000, b=2000, c=1000), file_of(a=500, b=500, c=4000)
    records = pd.concat([north.assign(region=1), south.assign(region=2)], ignore_index=True)
    matrices = {1: SKEWED, 2: masking.banded_matrix(ABC, 0.9)}
    masked = masking.pram(records, {"z": matrices}, strata="region", seed=3)
    parts = []
    for region, matrix in matrices.items():
        rows = records.region == region
        moves = pd.crosstab(records.z[rows], masked.z[rows]).to_numpy()
        size = moves.sum(axis=1, keepdims=True)
        assert (abs(moves - size * matrix) <= 4 * np.sqrt(size * matrix * (1 - matrix))).all(
            axis=None
        )
        parts.append(masking.estimate_frequencies(masked[rows], {"z": matrix}))
    whole = masking.estimate_frequencies(masked, {"z": matrices}, strata="region")
    np.testing.assert_allclose(whole.estimate, parts[0].estimate + parts[1].estimate)
    np.testing.assert_allclose(whole.covariance, parts[0].covariance + parts[1].covariance)


def test_a_structural_zero_is_never_produced():
    matrix = masking.with_structural_zeros(
        masking.compound_matrix({"age": ["child", "adult"], "state": ["single", "wed"]}, 0.4),
        impossible=[("child", "wed")],
        forbidden=[(("adult", "wed"), ("child", "single"))],
    )
    np.testing.assert_allclose(matrix, [[0.4, 0.3, 0.3], [0.3, 0.4, 0.3], [0, 0.6, 0.4]])
    records = matrix.index.repeat(30_000).to_frame(index=False)
    masked = masking.pram(records, {("age", "state"): matrix}, seed=4)
    assert not ((masked.age == "child") & (masked.state == "wed")).any()
    assert not ((records.state == "wed") & (masked.age == "child")).any()
    assert (masked != records).any(axis=1).mean() == pytest.approx(0.6, abs=4 * 0.5 / 300)


def test_pram_keeps_types_and_the_original():
    records = pd.DataFrame(
        {"z": pd.Categorical(list("ab") * 50, ["b", "a"], ordered=True), "k": [1, 2] * 50},
        index=range(100, 0, -1),
    )
    before = records.copy()
    from_file = {"1": {"1": 0.5, "3": 0.5}, "2": {"2": 1}, "3": {"3": 1}}
    masked = masking.pram(records, {"z": SKEWED, "k": from_file}, seed=5)
    pd.testing.assert_frame_equal(records, before)
    assert list(masked.z.cat.categories) == ["b", "a", "c"]
    assert masked.z.cat.ordered
    assert set(masked.k) == {1, 2, 3}
    assert (masked.k[records.k == 2] == 2).all()
    pd.testing.assert_frame_equal(
        masked, masking.pram(records, {"z": SKEWED, "k": from_file}, seed=5)
    )


def test_noise_has_the_data_s_covariance_times_alpha_in_any_units():
    rng, n, alpha = np.random.default_rng(6), 40_000, 0.3
    values = rng.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], n) * [1e6, 1e-4]
    records = pd.DataFrame(values, columns=["x", "w"])
    masked = masking.add_noise(records, ["x", "w"], alpha=alpha, seed=6)
    units, tolerance = np.outer(records.std(), records.std()), 4 * np.sqrt(2 / n)
    noise = (masked - records).cov() / alpha
    np.testing.assert_allclose(noise / units, records.corr(), atol=tolerance)
    recovered = masking.original_covariance(masked, ["x", "w"], alpha=alpha)
    np.testing.assert_allclose(recovered / units, records.corr(), atol=tolerance)
    pd.testing.assert_frame_equal(masking.add_noise(records, "x", alpha=0), records)


def test_noise_keeps_a_total_and_a_constant():
    records = pd.DataFrame(np.random.default_rng(7).normal(size=(50, 2)), columns=["x", "w"])
    records = records.assign(total=records.x + records.w, one=1.0)
    masked = masking.add_noise(records, list(records), alpha=1, seed=7)
    np.testing.assert_allclose(masked.total, masked.x + masked.w, atol=1e-10)
    np.testing.assert_allclose(masked.one, 1)
    assert (masked.x != records.x).all()


def test_match_risk_equals_enumeration_of_every_release():
    records = pd.DataFrame({"z": list("aabcb"), "w": list("xyxxx"), "area": [1, 1, 1, 1, 2]})
    other = masking.diagonal_matrix(["x", "y"], [0.9, 0.7])
    joint = masking.kronecker_matrix({"z": SKEWED, "w": other})
    true = joint.index.get_indexer(list(zip(records.z, records.w, strict=True)))
    releases = np.array(list(itertools.product(range(6), repeat=5)))
    chances = joint.to_numpy()[true, releases].prod(axis=1)
    expected = []
    for i in range(5):
        matches = (releases == true[i]) & (records.area == records.area[i]).to_numpy()
        expected.append(chances @ (matches[:, i] / np.maximum(matches.sum(axis=1), 1)))
    risk = masking.match_risk(records, {"z": SKEWED, "w": other}, by="area")
    np.testing.assert_allclose(risk, expected, rtol=1e-9)


def test_match_risk_without_masking_is_one_over_the_cell_size():
    risk = masking.match_risk(file_of(a=1, b=7, c=200_000), {"z": np.eye(3)})
    np.testing.assert_allclose(risk.iloc[[0, 1, -1]], [1, 1 / 7, 1 / 200_000], rtol=1e-8)


def test_linkage_risk_equals_a_search_of_all_pairs():
    rng = np.random.default_rng(8)
    values = rng.multivariate_normal([0, 5], [[1, 8], [8, 100]], 200)
    records = pd.DataFrame(values, columns=["x", "w"]).assign(area=rng.integers(5, size=200))
    masked = masking.add_noise(records, ["x", "w"], alpha=0.05, seed=8)
    inverse = np.linalg.inv(np.cov(values.T))
    distances = cdist(values, masked[["x", "w"]], "mahalanobis", VI=inverse)
    distances[records.area.to_numpy()[:, None] != records.area.to_numpy()] = np.inf
    risk = masking.linkage_risk(records, masked, ["x", "w"], by="area")
    np.testing.assert_array_equal(risk, distances.argmin(axis=1) == np.arange(200))
    twins = pd.DataFrame({"x": [1.0, 1.0, 2.0]})
    np.testing.assert_allclose(masking.linkage_risk(twins, twins, "x"), [0.5, 0.5, 1])


RECORDS = file_of(a=2, b=2, c=2).assign(x=range(6), region=list("nnnsss"))
TWINS = [[0.5, 0.5, 0], [0.5, 0.5, 0], [0, 0, 1]]
NEAR_TWINS = [[0.501, 0.499, 0], [0.5, 0.5, 0], [0, 0, 1]]


@pytest.mark.parametrize(
    ("transition", "strata", "message"),
    [
        ({"z": SKEWED.T}, None, "looks transposed"),
        ({"z": TWINS}, None, "is singular: the true categories a, b can no longer"),
        ({"z": NEAR_TWINS}, None, "nearly singular .* a, b can no longer"),
        ({"z": masking.diagonal_matrix(["a", "b"], 0.9)}, None, "lacks a row for c"),
        ({"z": SKEWED * 100}, None, "Divide percentages by 100"),
        ({"z": np.eye(2)}, None, "must be 3 × 3"),
        ({"z": [[1.1, -0.1, 0], [0, 1, 0], [0, 0, 1]]}, None, "negative at a → b"),
        ({"zz": SKEWED}, None, "Did you mean 'z'"),
        (SKEWED, None, "must map each masked column"),
        ({"z": {"n": SKEWED, "s": SKEWED}}, None, "Pass strata="),
        ({"z": {"n": SKEWED}}, "region", "no matrix of z for 1 stratum: s"),
        ({"z": {"n": SKEWED, "s": TWINS}}, "region", "z for region s is singular"),
        ({"z": SKEWED}, "region", "no matrices by stratum"),
        ({("z", "region"): SKEWED}, None, "labelled by their combinations"),
        ({"z": SKEWED, ("z", "region"): np.eye(6)}, None, "names z twice"),
    ],
)
def test_bad_matrices_are_explained(transition, strata, message):
    with pytest.raises(InputError, match=message):
        masking.estimate_frequencies(RECORDS, transition, strata=strata)


def test_a_matrix_is_read_alike_in_every_form():
    shuffled = SKEWED.loc[list("cab"), list("bca")]
    expected = RECORDS.z.value_counts().sort_index() @ np.linalg.inv(SKEWED)
    for form in (shuffled, shuffled.to_dict("index"), SKEWED.to_numpy().tolist()):
        found = masking.estimate_frequencies(RECORDS, {"z": form}).estimate
        np.testing.assert_allclose(found[ABC], expected)
    rounded = [[0.333, 0.333, 0.333], [0.1, 0.9, 0], [0, 0, 1]]
    assert masking.estimate_frequencies(RECORDS, {"z": rounded}).estimate.sum() == pytest.approx(6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: masking.add_noise(RECORDS, "x", alpha=-0.1),
            "alpha must be a number of at least 0",
        ),
        (lambda: masking.add_noise(RECORDS, "z", alpha=0.1), "must be numeric"),
        (lambda: masking.diagonal_matrix(ABC, 80), "cannot be 80"),
        (lambda: masking.diagonal_matrix(RECORDS.z, 0.8), "Give each label once"),
        (lambda: masking.invariant_matrix(SKEWED, {"d": 1}), "has the unknown d"),
        (lambda: masking.with_structural_zeros(SKEWED, impossible=["d"]), "1 category: d"),
        (lambda: masking.linkage_risk(RECORDS, RECORDS[::-1], "x"), "the same rows"),
    ],
)
def test_bad_arguments_are_explained(call, message):
    with pytest.raises(InputError, match=message):
        call()
