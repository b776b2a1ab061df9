"""Several methods' figures as one."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from contract import SIZES, estimated
from result_kinds import result_of
from scipy import optimize, stats

import saeme_pymc as sae

MILK = sae.datasets.load("milk")
COLUMNS = {"area": "area", "sampling_se": "spending_se"}
ONE, OTHER = (
    sae.baselines.fay_herriot(f"spending ~ {terms}", MILK, **COLUMNS) for terms in ("C(region)", 1)
)


def test_it_is_the_mixture_of_its_parts():
    found = sae.average({"a": ONE, "b": OTHER}, {"b": 1, "a": 3}).estimates.loc[4]
    parts = [stats.norm(*fit.estimates.loc[4, ["estimate", "se"]]) for fit in (ONE, OTHER)]
    mean = 0.75 * parts[0].mean() + 0.25 * parts[1].mean()
    square = 0.75 * parts[0].moment(2) + 0.25 * parts[1].moment(2)
    ends = [
        optimize.brentq(lambda x, p=p: 0.75 * parts[0].cdf(x) + 0.25 * parts[1].cdf(x) - p, 0, 2)
        for p in (0.025, 0.975)
    ]
    expected = [mean, (square - mean**2) ** 0.5, *ends]
    np.testing.assert_allclose(found[["estimate", "se", "lower", "upper"]], expected, rtol=1e-6)


def test_a_result_averaged_with_itself_in_another_order_is_itself():
    turned = sae.baselines.fay_herriot("spending ~ C(region)", MILK[::-1], **COLUMNS)
    both = sae.average({"a": ONE, "b": turned})
    pd.testing.assert_frame_equal(both.estimates, ONE.estimates[both.estimates.columns])
    scores = sae.compare({"one": ONE, "both": both}).table["estimated_mse"]
    assert scores["both"] == pytest.approx(scores["one"])


def test_draws_are_pooled_so_that_hooks_go_on_working():
    fits = [estimated("unit_level"), estimated("unit_level, clusters")]
    both = sae.average({"a": fits[0], "b": fits[1]})
    pooled = np.concatenate([fit.draws() for fit in fits])
    np.testing.assert_allclose(np.sort(both.draws(), axis=0), np.sort(pooled, axis=0))
    moved = sae.benchmark(both, 35000.0, sizes=SIZES).estimates["estimate"]
    assert np.average(moved, weights=SIZES[moved.index]) == pytest.approx(35000)
    assert {*fits[0].warnings, *fits[1].warnings} == {*both.warnings}


def test_tables_still_meet_the_margins_that_both_met():
    fits = {name: result_of(name) for name in ("table", "generalised_raking")}
    sums = [
        fit.estimates["estimate"].groupby(["area", "z"]).sum()
        for fit in (sae.average(fits), fits["table"])
    ]
    np.testing.assert_allclose(*sums, rtol=1e-5)


def test_one_fit_that_did_not_converge_spoils_it():
    assert not sae.average({"a": ONE, "b": replace(OTHER, converged=False)}).converged


@pytest.mark.parametrize(
    ("other", "weights", "words"),
    [
        (OTHER, [1], "2 numbers"),
        (OTHER, [1, -1], "negative"),
        (OTHER, [0, 0], "positive"),
        (OTHER, {"a": 1, "c": 1}, "Give each result one weight"),
        (OTHER.predict(MILK[:40]), None, "b has no estimate for 3 areas"),
        (replace(OTHER, level=0.9), None, "different levels"),
        (replace(OTHER, outcome="tea"), None, "the same thing"),
    ],
)
def test_bad_input(other, weights, words):
    with pytest.raises(sae.InputError, match=words):
        sae.average({"a": ONE, "b": other}, weights)
