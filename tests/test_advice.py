"""The report's opening: what can be published, by which method, and what to watch for."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from result_kinds import result_of

import saeme_pymc as sae
from saeme_pymc.checks.precision import BANDS
from saeme_pymc.reports.advice import advice
from saeme_pymc.reports.subject import subject_of

_RNG, _AREA = np.random.default_rng(0), pd.Index([f"A{i}" for i in range(60)], name="area")
_X = _RNG.normal(size=60)
TRUTH = pd.Series(10 + 2 * _X + 0.7 * _RNG.normal(size=60), _AREA)
_UNITS = pd.DataFrame({"area": _AREA.repeat(12), "y": _RNG.normal(TRUTH.repeat(12), 5)})
DIRECT = sae.baselines.direct("y", _UNITS, area="area")
_DATA = pd.DataFrame({"x": _X, "y": DIRECT.estimates["estimate"].reindex(_AREA)}).reset_index()
MODEL = sae.baselines.fay_herriot("y ~ x", _DATA, area="area", sampling_var=25 / 12)


def altered(result, shift=0.0, spread=1.0):
    rows = result.estimates
    estimate, se = rows["estimate"] + shift, rows["se"] * spread
    ends = {"lower": estimate - 1.96 * se, "upper": estimate + 1.96 * se}
    return replace(
        result, estimates=rows.assign(estimate=estimate, se=se, cv=se / estimate, **ends)
    )


BIASED = altered(MODEL, shift=2, spread=0.3)  # with much the smallest CVs


def opening(results, truth=None, bands=BANDS):
    blocks = advice(subject_of(sae.compare(results, truth), None, None, None, bands))
    text = " ".join("".join(block.runs) for block in blocks if block.kind == "text")
    return text, [card for block in blocks if block.kind == "cards" for card in block.cards]


def test_a_sound_model_is_preferred_and_its_areas_are_sorted():
    results = {"Survey": DIRECT, "Biased": BIASED, "Model": MODEL}
    text, cards = opening(results, bands=(0.08, 0.12))
    assert "Use Model." in text
    assert "Biased has intervals that are too narrow" in text
    assert "That counts against its estimates and its intervals." in text
    cv = MODEL.estimates["cv"]
    assert [card.number for card in cards] == list(np.histogram(cv, [0, 0.08, 0.12, 9])[0])
    assert cards[2].names.startswith(cv.idxmax())
    assert f"survey alone, {(DIRECT.estimates['cv'] > 0.12).sum()} would be withheld" in text


@pytest.mark.parametrize(
    ("results", "truth", "words"),
    [
        ({"S": DIRECT, "B": BIASED}, None, "Use S. It uses the survey alone"),
        ({"B": BIASED}, None, "None yet. No method can be advised"),
        ({"B": BIASED, "C": altered(BIASED, 1)}, None, "own direct estimates are more accurate"),
        ({"M": MODEL, "N": altered(MODEL, spread=1.05)}, None, "Use M, though N may be as good"),
        ({"M": replace(MODEL, converged=False)}, TRUTH, "no fit converged"),
        ({"S": DIRECT, "M": replace(MODEL, converged=False)}, TRUTH, "Use S."),
        ({"S": DIRECT, "M": MODEL, "B": BIASED}, TRUTH, "Use M."),
        ({"S": DIRECT, "M": altered(MODEL, spread=0.2)}, TRUTH, "Use S."),
        ({"M": altered(MODEL, spread=0.2)}, TRUTH, "None yet."),
        ({"M": MODEL, "N": altered(MODEL, 0.001)}, TRUTH, "may be as good"),
        ({"S": altered(DIRECT, spread=0.5), "M": MODEL}, None, "Use M."),
        ({"M": MODEL, "N": replace(MODEL, outcome="z")}, None, "may not estimate the same thing"),
    ],
)
def test_the_choice_follows_the_evidence(results, truth, words):
    assert words in opening(results, truth)[0]


def test_a_model_gains_nothing_by_escaping_the_checks():
    bare = BIASED.estimates[["estimate", "se", "cv", "lower", "upper"]]
    unchecked = replace(BIASED, estimates=bare, tables={})
    assert "Use M." in opening({"U": unchecked, "M": MODEL})[0]
    assert "Use S." in opening({"U": unchecked, "S": DIRECT})[0]


def test_an_area_variance_of_zero_counts_against_a_baseline():
    flat = sae.baselines.fay_herriot("y ~ x", _DATA, area="area", sampling_var=3.5)
    assert flat.parameters["estimate"]["sigma_area"] == 0
    text, _ = opening({"F": flat})
    assert "None yet" in text
    assert "no differences between areas" in text


def test_areas_with_no_error_or_no_estimate_are_not_called_publishable():
    rows = DIRECT.estimates.drop("A0")
    rows.loc["A1", ["se", "cv"]], rows.loc["A2", ["se", "cv"]] = 0.0, np.nan
    _, cards = opening({"S": replace(DIRECT, estimates=rows), "B": BIASED}, bands=(0.9, 1))
    rough = (rows["cv"] > 1).sum()
    assert [card.number for card in cards] == [57 - rough, 0, 2 + rough, 1]
    assert cards[3].names == "A1"


def test_a_direct_estimate_from_two_respondents_is_withheld_whatever_its_cv():
    units = pd.DataFrame({"area": [*"aabbbbbb"], "y": 100 + np.arange(8)})
    _, cards = opening({"S": sae.baselines.direct("y", units, area="area")})
    assert [card.names for card in cards] == ["b", "", "a"]


def test_a_change_is_judged_by_its_interval():
    change = sae.change(result_of("direct_by_period"), 0, 2)
    change = altered(change, shift=np.resize([50, -50, 50, 0], 12) - change.estimates["estimate"])
    assert [card.number for card in opening({"C": change})[1]] == [6, 3, 3]
