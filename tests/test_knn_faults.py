"""Big data that is mismeasured, has surplus rows, or is not linked to the register."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats
from test_calibrated_knn import fit, population

import saeme_pymc as sae
from saeme_pymc.baselines.knn.unlinked import _denials
from saeme_pymc.cli import main

FIGURES = ["estimate", "se", "lower", "upper"]
SURPLUS = {"in_scope": "real", "copies": "rows"}


def recorded_as(frame, values):
    return frame.assign(y=frame.truth.where(frame.w.notna()), theirs=values.where(frame.big))


def unlinked(frame, said=None):
    """The register, and the big data's own table."""
    said = frame.big if said is None else said
    surveyed = frame.w.notna()
    register = frame.assign(y=frame.truth.where(surveyed), big=said.astype(float).where(surveyed))
    return register, frame.assign(y=frame.truth)[frame.big].sample(frac=1, random_state=1)


@pytest.mark.parametrize("area_effect", [False, True])
@pytest.mark.parametrize("binary", [False, True])
def test_a_remedy_that_is_not_needed_changes_nothing(area_effect, binary):
    frame, options = population(1, binary=binary, area_sd=1), {"k": 5, "area_effect": area_effect}
    expected, (register, big) = fit(frame, **options), unlinked(frame)
    sound = recorded_as(frame, frame.truth)
    results = [
        fit(sound, big_outcome="theirs", **options),
        fit(frame.assign(real=True, rows=1), **SURPLUS, **options),
        fit(register, big_data=big, **options),
    ]
    if area_effect:
        results.append(fit(register, big_data=big, misreported=(0, 0), **options))
    for result in results:
        assert_allclose(result.estimates[FIGURES], expected.estimates[FIGURES], rtol=1e-9)
        assert_allclose(result.parameters, expected.parameters, rtol=1e-9)
    assert "taken as exact" in results[0].warnings[0]


def test_another_scale_is_undone_exactly_whether_linked_or_not():
    frame, options = population(2), {"k": 5, "area_effect": True}
    expected, scaled = fit(frame, **options).estimates, recorded_as(frame, 3 - frame.truth / 2)
    register, big = unlinked(scaled)
    for data, more in [(scaled, {}), (register, {"big_data": big})]:
        found = fit(data, big_outcome="theirs", **options, **more).estimates
        assert_allclose(found[FIGURES], expected[FIGURES], rtol=1e-8)


def test_the_national_total_is_the_difference_estimator_of_the_rows_that_count():
    frame, rng = population(3), np.random.default_rng(3)
    frame = frame.assign(real=rng.random(400) < 0.9, rows=rng.integers(1, 3, 400))
    frame["y"] = frame.y.where(frame.real | frame.big)
    survey = frame.dropna(subset="w").assign(share=lambda f: f.real / f.rows)
    survey["part"] = (survey.y * survey.share).fillna(0)
    both, donors = survey[survey.big], survey[~survey.big]
    valid = np.average(both.share, weights=both.w)
    total = valid * frame.y[frame.big].sum()
    total += frame.big.sum() * np.average(both.part - valid * both.y, weights=both.w)
    total += (~frame.big).sum() * np.average(donors.part, weights=donors.w)
    result = fit(frame, k=4, **SURPLUS)
    assert result.parameters["estimate"].item() == pytest.approx(total)
    assert result.estimates["estimate"].sum() == pytest.approx(total)


def faulty(fault, seed):
    """A register, the keywords that mend it, the true totals, and what ignoring it gives."""
    frame = population(seed, 5000, 700, areas=15, binary=fault != "surplus", area_sd=0.5)
    rng, truth = np.random.default_rng(seed + 99), frame.groupby("a").truth.sum()
    chance = rng.random(len(frame))
    if fault == "misclassified":
        theirs = frame.truth.where(chance > np.where(frame.truth == 1, 0.3, 0.05), 1 - frame.truth)
        ignored = frame.assign(y=frame.y.where(frame.w.notna() | ~frame.big, theirs))
        return recorded_as(frame, theirs), {"big_outcome": "theirs"}, truth, (ignored, {})
    if fault == "surplus":
        twice, stray = frame.big & (chance < 0.01 * frame.a), frame.big & (chance > 0.9)
        frame = frame.assign(real=True, rows=1 + twice)
        frame = pd.concat([frame, frame[twice], frame[stray].assign(real=False)], ignore_index=True)
        frame["w"] = np.where(rng.random(len(frame)) < 0.14, 1 / 0.14, np.nan)
        frame["y"] = frame.truth.where(frame.big | frame.w.notna())
        return frame, SURPLUS, truth, (frame, {})
    claimed = 0.1 if fault == "known rates" else 0
    register, big = unlinked(frame, pd.Series(np.where(frame.big, chance > 0.4, chance < claimed)))
    rates = (0.4, claimed) if claimed else "estimate"
    return register, {"big_data": big, "misreported": rates}, truth, (register, {"big_data": big})


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["misclassified", "surplus", "known rates", "estimated rate"])
def test_the_bias_goes_and_the_intervals_cover(fault):
    replicates, options, errors, covered = 30, {"k": 8, "area_effect": True}, [], []
    for seed in range(replicates):
        frame, remedy, truth, (ignored, shared) = faulty(fault, seed)
        result = fit(frame, ["z"], **remedy, **options)
        total, table = result.parameters.iloc[0], result.estimates
        assert table["estimate"].sum() == pytest.approx(total["estimate"], rel=1e-9)
        errors.append((total["estimate"] - truth.sum()) / total["se"])
        covered.append(truth.between(table["lower"], table["upper"]).mean())
    assert np.mean(errors) == pytest.approx(0, abs=3 / replicates**0.5)
    assert np.std(errors) == pytest.approx(1, abs=3 / (2 * replicates) ** 0.5)
    assert np.mean(covered) > 0.95 - 3 * stats.sem(covered)
    naive = fit(ignored, ["z"], **shared, **options)
    assert abs(naive.parameters["estimate"].item() - truth.sum()) > 2 * total["se"]
    assert any("Pass misreported" in note for note in naive.warnings) == bool(shared)


@pytest.mark.parametrize("shortfall", [-0.1, 0.0, 0.07, 0.3])
def test_the_chance_of_a_denial_matches_quadrature(shortfall):
    density = stats.norm(shortfall, 0.04).pdf
    moments = [integrate.quad(lambda p, j=j: p**j * density(p), 0, 1)[0] for j in range(3)]
    mean, square = np.divide(moments[1:], moments[0] + density(0))
    found = _denials(shortfall, 0.04)
    assert_allclose([found.leak, found.variance], [mean, square - mean**2], rtol=1e-5)


def test_unlinked_tables_may_code_their_categories_apart_and_a_mismatch_is_announced():
    frame = population(4).assign(z=lambda f: pd.Categorical(f.z, list("rpq"), ordered=True))
    register, big = unlinked(frame)
    found = fit(register, k=4, big_data=big.astype({"z": str}), mse="paper").estimates
    pd.testing.assert_frame_equal(found, fit(frame, k=4, mse="paper").estimates)
    with pytest.warns(sae.SaemeWarning, match="features differ from the register's"):
        rounded = fit(register, k=4, big_data=big.round({"x": 3}))
    assert rounded.estimates["estimate"].sum() == pytest.approx(found["estimate"].sum())


def test_a_spec_runs_it_and_the_report_shows_its_tables(tmp_path):
    frame = population(5)
    register, big = unlinked(recorded_as(frame, frame.truth + np.sin(frame.index)))
    register.to_csv(tmp_path / "register.csv", index=False)
    big.to_csv(tmp_path / "big.csv", index=False)
    (tmp_path / "spec.toml").write_text("""
        version = 2
        [shared]
        population = "register.csv"
        big_data = "big.csv"
        outcome = "y"
        features = ["x", "z"]
        area = "a"
        in_big_data = "big"
        weight = "w"
        k = 4
        area_effect = true
        [estimators.corrected]
        estimator = "calibrated_knn"
        big_outcome = "theirs"
        [estimators.rates]
        estimator = "calibrated_knn"
        misreported = [0.05, 0]
        [estimators.estimated]
        estimator = "calibrated_knn"
        misreported = "estimate"
    """)
    assert not main(["run", str(tmp_path / "spec.toml"), "--out", str(tmp_path / "out")])
    saved = sae.load(next((tmp_path / "out").rglob("corrected.nc")))
    expected = fit(register, k=4, area_effect=True, big_data=big, big_outcome="theirs")
    assert_allclose(saved.estimates[FIGURES], expected.estimates[FIGURES])
    assert_allclose(saved.tables["big_data"], expected.tables["big_data"])
    page = (tmp_path / "out" / "report.html").read_text("utf-8")
    assert "area_effects" in page
    assert "corrected_total" in page


FRAME = population(6).assign(real=True, rows=1, theirs=lambda f: f.truth + 1)
REGISTER, BIG = unlinked(FRAME)
APART = {"big_data": BIG, "area_effect": True}


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (FRAME, {"big_outcome": "y"}, "separate columns"),
        (FRAME, {"big_outcome": "theirs", "mse": "pooled"}, "Leave mse out"),
        (FRAME, {"big_outcome": "x"}, "x cannot be a feature"),
        (FRAME.assign(theirs=np.nan), {"big_outcome": "theirs"}, "theirs is missing"),
        (FRAME.assign(y=1.0), {"big_outcome": "theirs"}, "the outcome is 1 for all"),
        (FRAME.assign(w=FRAME.w.mask(FRAME.big)), SURPLUS, "corrected from 0 units"),
        (FRAME.assign(rows=0.5), SURPLUS, "rows is not a whole number from 1"),
        (FRAME.assign(rows=np.nan), SURPLUS, "rows is missing"),
        (FRAME.assign(real=2), SURPLUS, "real is not true or false"),
        (FRAME, {**SURPLUS, "statistic": "mean"}, "sizes are unknown"),
        (FRAME, {"misreported": "estimate"}, "misreported needs big_data"),
        (REGISTER, {}, "pass the big data's records as big_data"),
        (REGISTER, {**APART, **SURPLUS}, "Put all rows in population"),
        (REGISTER, {"big_data": BIG, "misreported": (0.1, 0)}, "needs area_effect=True"),
        (REGISTER, {**APART, "misreported": 0.1}, "two chances"),
        (REGISTER, {**APART, "misreported": (0.6, 0.4)}, "two chances"),
        (REGISTER, {**APART, "misreported": "estimate", "big_outcome": "theirs"}, "settles its"),
        (REGISTER.assign(big=0), {**APART, "misreported": "estimate"}, "No unit of the survey"),
        (REGISTER, {"big_data": BIG.assign(a=9)}, r"a has values that population lacks \(9\)"),
        (REGISTER, {"big_data": BIG.assign(z="s")}, "z has values that population lacks"),
        (REGISTER, {"big_data": BIG.assign(y=np.nan)}, "y is missing for .* of big_data"),
        (REGISTER, {"big_data": pd.concat([BIG] * 3)}, "more rows than population"),
        (REGISTER, {"big_data": FRAME.assign(y=1)}, "reports more units outside"),
        (REGISTER, {"big_data": BIG[:9], "big_outcome": "theirs"}, "reports more units in"),
    ],
)
def test_bad_input_is_refused(frame, options, message):
    with pytest.raises(sae.InputError, match=message):
        fit(frame, k=3, **options)
