"""Warnings: their codes, their page, and that they are still text."""

import ast
import copy
import pickle
from dataclasses import replace
from pathlib import Path
from typing import get_args

import pandas as pd
import pytest
from result_kinds import SAMPLE, result_of
from warnings_page import PAGE, page

import saeme_pymc as sae
from saeme_pymc.notices import Severity, kinds


def sites():
    """Each place where the package makes a warning: its code, and the text in its function."""
    for path in Path(sae.__file__).parent.rglob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text("utf-8"))))
        text = "\n".join(str(node.value) for node in nodes if isinstance(node, ast.Constant))
        for node in nodes:
            is_notice = isinstance(node, ast.Call) and getattr(node.func, "id", "") == "Notice"
            if is_notice and isinstance(node.args[0], ast.Constant):
                yield node.args[0].value, text


@pytest.mark.slow
def test_every_code_is_defined_once_and_used_with_one_of_its_phrases():
    found, source = list(sites()), (Path(sae.__file__).parent / "notices.toml").read_text("utf-8")
    assert {code for code, _ in found} == set(kinds())
    assert source.count("\nseverity =") == len(kinds())
    for code, text in found:
        assert code == "other" or any(said in text for said in kinds()[code].says), code
    assert {kind.severity for kind in kinds().values()} == set(get_args(Severity))


def test_the_page_of_warnings_is_current():
    assert PAGE.read_text("utf-8") == page(), "Run python tests/warnings_page.py"


def test_a_warning_is_text_that_keeps_its_code(tmp_path):
    with pytest.warns(sae.SaemeWarning, match="No standard error") as raised:
        result = sae.baselines.direct("y", SAMPLE[:14], area="area")
    result.save(tmp_path / "r.nc")
    first = result.warnings[0]
    copies = [pickle.loads(pickle.dumps(first)), copy.deepcopy(first), raised[0].message]
    for note in (first, sae.load(tmp_path / "r.nc").warnings[0], *copies):
        assert note.code == "no_standard_error" and str(note) == first
    assert first.severity == "caution" and "too small a sample" in first.plain

    own = replace(result, warnings=["Mine."]).warnings[0]
    assert (own, own.code, own.plain) == ("Mine.", "other", "Mine.")


def test_figures_beyond_the_bounds_are_warned_of_until_they_are_gone():
    rare = SAMPLE.assign(y=(SAMPLE.y > 13.5) * 1)
    linear = sae.baselines.nested_error(
        "y ~ x", rare, area="area", population=rare.loc[[*range(96)] * 9]
    )
    (note,) = (note for note in linear.warnings if note.code == "beyond_bounds")
    below = linear.estimates.index[linear.estimates.lower < 0]
    assert "outside 0 to 1" in note and below[0] in note
    higher = rare.loc[[*range(96)] * 9].query("area == '05'").assign(x=3.2)
    again = linear.predict(higher)
    assert again.estimates.lower.min() > 0
    assert "beyond_bounds" not in [note.code for note in again.warnings]
    assert "beyond_bounds" not in [note.code for note in result_of("nested_error").warnings]


@pytest.mark.parametrize(
    ("clusters", "flag"), [(2, "unreliable"), (3, "caution"), (12, "reliable")]
)
def test_reliability_allows_for_the_degrees_of_freedom(clusters, flag):
    """Each CV is 10%, and Student's interval is 6.5, 2.2 and 1.12 times the normal one."""
    scores = pd.Series(range(clusters), dtype=float)
    y = 100 + 10 * (scores - scores.mean()) / scores.sem()
    result = sae.baselines.direct("y", pd.DataFrame({"y": y, "area": "a"}), area="area")
    row = sae.checks.reliability(result).table.loc["a"]
    assert (row.cv, row.flag) == (pytest.approx(0.1), flag)
