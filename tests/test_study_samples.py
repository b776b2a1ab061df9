"""Repeated samples have the design that was asked for, and weights that undo it."""

import numpy as np
import pandas as pd
import pytest

import saeme_pymc as sae
from saeme_pymc.studies import repeated_samples, run
from saeme_pymc.studies.selection import inclusion_probabilities, select

RNG = np.random.default_rng(5)
PEOPLE = pd.DataFrame({
    "area": np.repeat(["a", "b", "c"], [24, 12, 4]),
    "kind": np.tile(["x", "y"], 20),
    "village": RNG.integers(5, size=40),
    "y": RNG.poisson(4, 40),
    "years": RNG.uniform(1, 3, 40),
})  # fmt: skip
PEOPLE["measure"] = np.exp(PEOPLE["y"] / 3)


def draw_of(**design):
    return repeated_samples(PEOPLE, outcome="y", area="area", **design)


def test_probabilities_over_one_are_capped_in_turn():
    found = inclusion_probabilities(np.zeros(5, int), np.array([3]), np.array([100.0, 10, 1, 1, 2]))
    np.testing.assert_allclose(found, [1, 1, 0.25, 0.25, 0.5])


@pytest.mark.parametrize("seed", range(20))
def test_every_group_gives_exactly_what_is_wanted(seed):
    rng = np.random.default_rng(seed)
    members = rng.integers(1, 9, 12)
    groups, wanted = rng.permutation(np.repeat(np.arange(12), members)), rng.integers(members + 1)
    drawn, weights = select(groups, wanted, np.exp(rng.normal(0, 3, len(groups))), rng)
    np.testing.assert_array_equal(np.bincount(groups, drawn), wanted)
    assert (weights[drawn] >= 1).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "design",
    [
        {"size": 5, "chance": "measure"},
        {"size": 0.3, "strata": ["area", "kind"]},
        {"size": 2, "cluster": "village", "within": 2, "chance": "measure", "cluster_chance": 1},
        {"size": 2, "strata": [], "cluster": "village", "cluster_chance": "measure"},
    ],
)
def test_a_weight_is_one_over_how_often_its_unit_is_drawn(design):
    draw, rng, times = draw_of(**design), np.random.default_rng(1), 300
    weights = pd.concat([draw(rng).data["weight"] for _ in range(times)]).groupby(level=0)
    assert (weights.nunique() == 1).all()
    probability = 1 / weights.first()
    error = np.sqrt(probability * (1 - probability) / times)
    assert (abs(weights.size() / times - probability) <= 4 * error + 1e-12).all()
    assert len(probability) >= 38


def test_the_sample_names_its_design():
    sample = draw_of(size=2, cluster="village", within=2)(np.random.default_rng(2)).data
    sizes = PEOPLE.groupby(["area", "village"]).size()
    for (area, village), rows in sample.groupby(["area", "village"]):
        assert len(rows) == min(2, sizes[area, village])
        assert (rows["cluster_size"] == sizes[area, village]).all()
        assert (rows["stratum_size"] == len(sizes[area])).all()
    assert (sample.groupby("stratum")["village"].nunique() == 2).all()


def test_a_scenario_replaces_the_design_and_sizes_go_by_stratum():
    sizes = PEOPLE.groupby(["kind", "area"]).size() // 2
    sample = draw_of(size=1)(np.random.default_rng(3), strata=["area", "kind"], size=sizes).data
    pd.testing.assert_series_equal(sample.groupby(["kind", "area"]).size(), sizes)


@pytest.mark.parametrize("flat", [True, False])
def test_cells_and_ratios_are_scored_by_kind(flat):
    sums = PEOPLE.groupby(["kind", "area"])[["y", "years"]].sum()
    rates = sums["y"] / sums["years"]

    def off_in_one_kind(sample, _seed):
        result = sae.baselines.direct("y", sample, area="area")
        estimate = rates + 2 * (rates.index.get_level_values("kind") == "y")
        if flat:
            estimate = estimate.swaplevel().set_axis(estimate.swaplevel().index.to_flat_index())
        columns = {"estimate": estimate, "se": 1, "lower": estimate - 1, "upper": estimate + 1}
        return result._derive([], estimates=pd.DataFrame(columns))

    draw = draw_of(size=3, by=["area", "kind"], exposure="years", groups="kind")
    study = run(draw, {"off": off_in_one_kind}, replicates=2, seed=1, workers=1, progress=False)
    found = study.table.set_index("quantity").loc[["x", "y"], ["bias", "coverage"]]
    np.testing.assert_allclose(found, [[0, 1], [2, 0]], atol=1e-12)


@pytest.mark.parametrize(
    ("design", "message"),
    [
        ({"within": 2}, "Pass cluster too"),
        ({"cluster": "village", "chance": "measure"}, "taken whole"),
        ({"chance": "village"}, "village is zero"),
        ({"cluster": "village", "within": 0}, "within"),
        ({"groups": "kind"}, "kind varies within"),
        ({"trials": "y", "exposure": "years"}, "not both"),
        ({"by": "village", "trials": "village"}, "no true ratio"),
        ({"strata": "knid"}, "no column 'knid'"),
    ],
)
def test_a_design_that_makes_no_sense_is_refused(design, message):
    with pytest.raises(sae.InputError, match=message):
        draw_of(size=2, **design)(np.random.default_rng(0))
