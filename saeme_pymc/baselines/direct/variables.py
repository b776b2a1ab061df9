"""The outcomes of a direct estimate: which rows have them, and whether they are categories."""

from collections.abc import Sequence
from typing import Literal, NamedTuple, get_args

import numpy as np
import pandas as pd

from saeme_pymc.arrays import Bools, Floats
from saeme_pymc.errors import InputError, check_choice, counted, listing
from saeme_pymc.inputs.labels import levels_of
from saeme_pymc.inputs.table import Table
from saeme_pymc.notices import Notice

OnMissing = Literal["refuse", "exclude", "each"]

_MOST_CATEGORIES = 50
_WORDS_FOR_MISSING = {"", ".", "..", "-", "?", "na", "n/a", "#n/a", "nan", "null", "missing"}


class Variables(NamedTuple):
    """With an indicator for each category."""

    names: tuple[str, ...]
    values: Floats  # rows in use × variables
    categorical: list[str]  # the outcomes that were categories
    notes: list[Notice]


def rows_in_use(
    table: Table, columns: Sequence[object], weighted: Bools, on_missing: OnMissing
) -> tuple[Bools, list[Notice]]:
    """The rows that have a weight and every one of the columns. The rest stay in the design."""
    check_choice("on_missing", on_missing, get_args(OnMissing))
    rows, gappy = weighted, []
    for column in columns:
        gaps = table.column(column).isna().to_numpy() & weighted
        if on_missing == "refuse":
            remedy = (
                "Fill it in, or pass on_missing='exclude' to estimate for the units that have "
                "it. Deleting the rows could make the standard errors wrong."
            )
            table.refuse(gaps, f"{column} is missing", remedy)
        if gaps.any():
            rows = rows & ~gaps
            gappy.append(str(column))
    if not gappy:
        return rows, []
    fault = f"{' or '.join(gappy)} is missing"
    if not rows.any():
        raise InputError(f"{fault} in every row of {table.name} that has a weight.")
    return rows, [
        Notice(
            "outcome_missing",
            f"{fault} for {table.where(weighted & ~rows)}. Those rows count in the design, but "
            "every estimate is for the units with no gap: a total leaves the others out.",
        )
    ]


def read_variables(table: Table, outcomes: Sequence[object], rows: Bools) -> Variables:
    """The outcomes in the rows in use."""
    names, values, categorical, notes = [], [], [], []
    for outcome in outcomes:
        column = table.column(outcome)[rows]
        labels = _categories(table, outcome, column)
        if labels is None:
            names.append(str(outcome))
            values.append(table.numbers(outcome, needed=rows)[rows])
            continue
        categorical.append(str(outcome))
        if not isinstance(column.dtype, pd.CategoricalDtype) and _are_numbers(labels).any():
            notes.append(
                Notice(
                    "numbers_and_text",
                    f"{outcome} mixes numbers and text ({listing(labels)}), and was taken as "
                    "categories. For its mean, convert it to numbers.",
                )
            )
        codes = labels.get_indexer(column)
        names += [f"{outcome}_{label}" for label in labels]
        values += [(codes == code).astype(float) for code in range(len(labels))]
    return Variables(tuple(names), np.column_stack(values), categorical, notes)


def _categories(table: Table, outcome: object, column: pd.Series) -> pd.Index | None:
    """The categories, if it has any. A damaged column of numbers is refused."""
    declared = isinstance(column.dtype, pd.CategoricalDtype)
    if not declared and column.dtype.kind not in "OU":
        return None
    labels = levels_of(column)
    numbers = np.zeros(len(labels), dtype=bool) if declared else _are_numbers(labels)
    words = {str(label).strip().casefold() for label in labels[~numbers]}
    if numbers.any() and (words <= _WORDS_FOR_MISSING or len(labels) > _MOST_CATEGORIES):
        try:
            table.numbers(outcome, needed=False)
        except InputError as error:
            advice = "If its values are categories, convert it with .astype('category')."
            raise InputError(f"{error} {advice}") from None
        return None
    if len(labels) > _MOST_CATEGORIES:
        raise InputError(
            f"{outcome} has {counted(labels, 'category')}. The most is "
            f"{_MOST_CATEGORIES}: group them, or convert the column to numbers."
        )
    return labels


def _are_numbers(labels: pd.Index) -> Bools:
    as_objects = pd.Series(labels.tolist(), dtype=object)
    return pd.to_numeric(as_objects, errors="coerce").notna().to_numpy()
