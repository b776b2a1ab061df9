"""Direct estimates by area and period."""

import numpy as np
import pandas as pd
import pytest
from helpers import assert_refused
from numpy.testing import assert_allclose
from scipy import stats

import saeme_pymc as sae
from saeme_pymc.baselines import direct
from saeme_pymc.cli import main

DESIGN = {"area": "area", "weight": "w", "strata": "stratum", "cluster": "cluster"}


def rotating(rng, clusters=60, stay=2):
    """Each cluster is seen in ``stay`` consecutive years of three. Some straddle two areas."""
    cluster, year, unit = np.indices((clusters, 3, 4)).reshape(3, -1)
    entry = cluster // 6 % (2 + stay) - stay + 1
    rows = pd.DataFrame({"cluster": cluster, "year": 2020 + year, "stratum": cluster % 2})
    rows = rows.assign(
        area=np.array(list("ABC"))[(cluster + (unit == 0) * (cluster % 5 == 0)) % 3],
        y=5 + 2 * rng.normal(size=clusters)[cluster] + rng.normal(size=len(rows)),
        x=rng.normal(size=len(rows)),
        w=rng.uniform(5, 15, len(rows)),
    )
    return rows[(entry <= year) & (year < entry + stay)]


SAMPLE = rotating(np.random.default_rng(1))


@pytest.mark.parametrize("statistic", ["mean", "total", "median"])
def test_each_period_is_estimated_as_if_alone(statistic):
    options = DESIGN | {"statistic": statistic, "stratum_size": 500}
    both = direct(["y", "x"], SAMPLE.sample(frac=1, random_state=0), time="year", **options)
    assert both.estimates.index.names == ["area", "variable", "year"]
    for year, rows in SAMPLE.groupby("year"):
        alone = direct(["y", "x"], rows, **options).estimates
        pd.testing.assert_frame_equal(both.estimates.xs(year, level="year"), alone)
    one = sae.change(direct("x", SAMPLE, time="year", **options), 2020, 2021).estimates
    of_two = sae.change(both, 2020, 2021).estimates.xs("x", level="variable")
    pd.testing.assert_frame_equal(one, of_two)


def test_the_covariances_are_those_of_the_shared_clusters():
    moments = direct("y", SAMPLE, time="year", **DESIGN)._context.direct_moments
    for area in "ABC":
        centred = {}
        for year, rows in SAMPLE.groupby("year"):
            w = rows["w"] * (rows["area"] == area)
            scores = w * (rows["y"] - np.average(rows["y"], weights=w)) / w.sum()
            sums = scores.groupby([rows["stratum"], rows["cluster"]]).sum().groupby("stratum")
            centred[year] = sums.transform(
                lambda z: (z - z.mean()) * (len(z) / (len(z) - 1)) ** 0.5
            )
        table = pd.DataFrame(centred).fillna(0)
        found = moments.period_cov[moments.index.get_loc(area), :, 0]
        assert_allclose(found, table.T @ table, atol=1e-14)
        assert found[0, 2] == 0 and found[0, 1] > 0


def test_the_change_in_a_full_panel_is_the_mean_of_the_changes():
    rng = np.random.default_rng(2)
    people = pd.DataFrame({"id": range(40), "area": list("AB") * 20, "w": rng.uniform(1, 9, 40)})
    first, gain = rng.normal(size=(2, 40))
    rows = pd.concat([people.assign(t=1, y=first), people.assign(t=2, y=first + gain)])
    counts = rng.multinomial(39, np.full(40, 1 / 40), 30).T * people[["w"]].to_numpy() * 40 / 39
    replicates = pd.DataFrame(counts).add_prefix("r")
    for options in ({"cluster": "id"}, {"replicates": r"r\d+", "replicate_scheme": "bootstrap"}):
        options |= {"area": "area", "weight": "w"}
        ours = sae.change(direct("y", rows.join(replicates), time="t", **options), 1, 2).estimates
        theirs = direct("y", people.assign(y=gain).join(replicates), **options).estimates
        assert_allclose(ours.iloc[:, :5], theirs.iloc[:, :5])


def test_the_variance_of_a_change_is_that_between_rotating_samples():
    rng, scores = np.random.default_rng(3), []
    for _ in range(40):
        fit = direct("y", rotating(rng, 360, 3), time="year", **DESIGN)
        found = sae.change(fit, 2020, 2021).estimates
        scores.append(np.mean((found["estimate"] / found["se"]) ** 2))
    assert abs(np.mean(scores) - 1) < 3 * stats.sem(scores)


def test_an_area_may_lack_a_period_or_its_variance():
    gone = (SAMPLE["area"] == "A") & (SAMPLE["year"] == 2021)
    lone = (SAMPLE["area"] == "B") & (SAMPLE["year"] == 2021)
    lone &= SAMPLE["cluster"] != SAMPLE["cluster"][lone].iloc[0]
    fit = direct("y", SAMPLE[~gone & ~lone], time="year", **DESIGN)
    found = sae.change(fit, 2020, 2021)
    assert len(fit.estimates) == 8 and list(found.estimates.index) == ["B", "C"]
    assert found.estimates["se"].isna().tolist() == [True, False]
    assert_refused(["one period"], direct, "y", SAMPLE.assign(year=1), time="year", **DESIGN)


@pytest.mark.slow
def test_a_spec_goes_from_the_units_to_a_model_over_time(tmp_path):
    sample = rotating(np.random.default_rng(4), 240).assign(area=lambda rows: rows["cluster"] % 7)
    areas = pd.DataFrame({"area": range(8), "u": np.sin(range(8)), "v": np.cos(range(8))})
    sample.to_csv(tmp_path / "sample.csv", index=False)
    areas.to_csv(tmp_path / "areas.csv", index=False)
    (tmp_path / "spec.toml").write_text(
        """
        version = 2
        [shared]
        area = "area"
        time = "year"
        [estimators.Survey]
        estimator = "direct"
        outcome = "y"
        sample = "sample.csv"
        weight = "w"
        cluster = "cluster"
        [estimators.Model]
        estimator = "fay_herriot"
        formula = "y ~ u + v"
        data = { from = "Survey", smooth = true, join = "areas.csv" }
        sampling_var = "y_var"
        sampling_correlation = [0.4]
        dynamics = "random_walk"
        adjustment = "li_lahiri"
        select = "bic"
        keep = ["u"]
        """
    )
    assert not main(["run", str(tmp_path / "spec.toml"), "--out", str(tmp_path / "out")])
    fit = sae.load(next((tmp_path / "out").glob("**/[Mm]odel.nc")))
    assert fit.method == "Rao–Yu (REML, Li–Lahiri)" and "u" in fit.parameters.index
    assert len(fit.estimates) == 24 and fit.estimates["direct"].isna().sum() == 3
