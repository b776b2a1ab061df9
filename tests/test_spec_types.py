"""A spec's values are judged by the annotations of the functions that they go to."""

from collections.abc import Mapping
from inspect import Parameter
from typing import Literal

import pandas as pd
import pytest
from released_cases import spec_type

import saeme_pymc as sae
from saeme_pymc.inputs.kinds import ColumnName, Frames
from saeme_pymc.specs.calls import check_type, with_nones


@pytest.mark.parametrize(
    ("annotation", "good", "words"),
    [
        (Literal["a", "b"], "left to the function", "text in quotes"),
        (Literal["a", "b"] | None, None, "text in quotes"),
        (Literal["a"] | sae.Result, "a", "text in quotes"),
        (Literal["a", False] | Mapping[str, int], False, "text in quotes or true or false or a"),
        (ColumnName | None, 3, "text in quotes or a whole number"),
        (Frames, pd.DataFrame(), "the path of a table or a list"),
    ],
)
def test_literals_and_aliases_are_understood(annotation, good, words):
    check_type("key", good, annotation)
    with pytest.raises(sae.InputError, match=f"^key must be {words}.*, not 0.5.$"):
        check_type("key", 0.5, annotation)


def test_object_allows_anything():
    known = {"key": Parameter("key", Parameter.KEYWORD_ONLY, annotation=object)}
    assert spec_type("key", known) is None


@pytest.mark.parametrize(
    ("annotation", "kept"),
    [(bool | None, True), (Literal["a", False], True), (Literal["a"] | None, False)],
)
def test_false_unsets_all_but_a_truth_value(annotation, kept):
    known = {"key": Parameter("key", Parameter.KEYWORD_ONLY, default=None, annotation=annotation)}
    assert ("key" in with_nones({"key": False}, known)) == kept
