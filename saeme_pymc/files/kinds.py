"""Whether each column holds numbers, truth values or labels."""

from collections.abc import Collection, Iterable

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from saeme_pymc.errors import InputError, listing
from saeme_pymc.files import marks as office
from saeme_pymc.files.columns import MANY, Column, bytes_of
from saeme_pymc.files.grid import STORED_POINT
from saeme_pymc.files.marks import NUMBER, WESTERN, Marks, is_gap, is_number
from saeme_pymc.files.numbers import numbers_of, plain_numbers, unmarked, usual_mark
from saeme_pymc.inputs.labels import lookalike_notes
from saeme_pymc.notices import Notice


def typed(
    columns: Iterable[Column],
    separator: str | None,
    decimal: str | None,
    marks: Marks,
    text: Collection[str],
    numbers: Collection[str],
    notes: list[Notice],
) -> pd.DataFrame:
    """The table. ``text`` and ``numbers`` name the columns whose kind is not to be guessed."""
    table: dict[str, np.ndarray | pd.Series] = {}
    witnesses: dict[str, str] = {}  # for each decimal mark, a column that can have no other
    doubtful, markers, labels, marked = [], set[str](), [], dict[str, str]()
    for column in columns:
        name, asked = column.name, column.name in numbers
        values, said = None, ""
        if name in text or (not table and pc.all(pc.equal(column.cells[:MANY], "NA")).as_py()):
            table[name] = _text(column)  # a first column of NA is a table of that one area
            continue
        if plain := plain_numbers(column, decimal):
            values, bare = plain
        else:
            bare, said = unmarked(column, marks, asked)
        usable = [mark for mark in bare.decimals if decimal in (None, mark)]
        if not usable or (bare.holds_codes and not asked):
            if asked:
                raise InputError(_stray_text(column, decimal) or f"{name} holds no numbers.")
            table[name] = _truths(column) if _holds_truths(column) else _text(column)
            notes += _text_notes(column, decimal)
            labels += [(name, gap) for gap in column.shapes if gap and is_gap(gap)]
            continue
        marked |= {name: said} if said else {}
        markers |= set(filter(is_gap, bare.shapes))
        if len(usable) == 2 and bare.has(".*[.,].*"):
            doubtful.append(bare)
            table[name] = np.empty(0)  # it keeps its place
            continue
        values = numbers_of(bare, usable[0], asked, notes) if values is None else values
        table[name] = _finished(column, values, asked, notes)
        witnesses |= {usable[0]: name} if len(usable) == 1 and values is not None else {}
    for column in doubtful:
        mark, asked = (
            usual_mark(column, witnesses, marks.decimal, separator),
            column.name in numbers,
        )
        table[column.name] = _finished(column, numbers_of(column, mark, asked, notes), asked, notes)
    if len(witnesses) == 2 and not decimal:
        notes.append(
            Notice(
                "mixed_decimal_marks",
                f"The file has decimal points in {witnesses['.']} and decimal commas in "
                f"{witnesses[',']}. Both were read as numbers. If one holds labels, name it in "
                "text=.",
            )
        )
    if marked:
        notes.append(
            Notice(
                "marks_read_as_missing",
                "Marks in place of numbers were read as missing, and flags after numbers were "
                f"dropped: {listing([f'{name} has {said}' for name, said in marked.items()], 3)}. "
                "To see them, name the columns in text=.",
            )
        )
    notes += [
        Notice(
            "missing_word_kept",
            f"{name} has the label {gap!r}, which was kept, although it marks missing numbers in "
            f"other columns. If it is missing here too, pass missing={[gap]}.",
        )
        for name, gap in labels
        if gap in markers and table[name].dtype.kind != "b"
    ]
    return pd.DataFrame(table, copy=False)


def _finished(
    column: Column, values: np.ndarray | None, asked: bool, notes: list[Notice]
) -> np.ndarray | pd.Series:
    if values is None:
        return _text(column)
    return values if asked else office.without_codes(values, column.name, notes)


def _text(column: Column) -> pd.Series:
    cells = column.cells
    if STORED_POINT.encode() in bytes_of(column.texts)[1]:
        cells = pc.replace_substring(cells, STORED_POINT, ".")
    if pc.any(pc.equal(column.texts, "")).as_py():
        cells = pc.if_else(pc.equal(cells, ""), None, cells)
    values = cells.to_pandas()
    return values.where(values.notna()) if values.dtype == object else values


def _holds_truths(column: Column) -> bool:
    return all(shape.lower() in ("true", "false") for shape in column.written)


def _truths(column: Column) -> pd.Series:
    truths = column.having(lambda shape: shape.lower() == "true")[column.which]
    gaps = column.having(is_gap)[column.which]
    return pd.Series(pd.arrays.BooleanArray(truths, gaps) if gaps.any() else truths)


def _stray_text(column: Column, decimal: str | None) -> Notice | None:
    """What keeps a column that is mostly numbers from being read as numbers."""
    written = ~column.having(is_gap)
    if 2 * column.having(office.is_figure).sum() < written.sum():
        return None
    strays = written & ~column.having(is_number)
    remedy = "Correct those cells, or pass missing= with them"
    if unmarked(column, office.USUAL, True)[1]:
        remedy = f"If those are an office's marks and flags, pass numbers={[column.name]}"
    if not strays.any():
        number = NUMBER[decimal or "."].fullmatch
        strays = written & ~column.having(lambda shape: number(shape.translate(WESTERN)))
        remedy = "Give all its numbers the same decimal mark, and any decimal= that one"
    return Notice(
        "kept_as_text",
        f"{column.name} was kept as text, because beside its numbers it has "
        f"{column.shown(strays)}. {remedy}. If it is text, pass text={[column.name]}.",
    )


def _text_notes(column: Column, decimal: str | None) -> list[Notice]:
    if not column.holds_codes and (stray := _stray_text(column, decimal)):
        return [stray]
    if len(column.texts) >= MANY or _holds_truths(column):
        return []
    labels = pd.Index(column.texts.unique().to_pylist(), dtype=object)
    return (
        lookalike_notes(labels, column.name)
        + [
            Notice(
                "labels_look_alike",
                f"{column.name} has labels that look alike but were kept apart: {label!r} and "
                f"{label[:-1]!r}. If they are the same, spell them alike.",
            )
            for label in labels
            if label.endswith(".") and label[:-1] and label[:-1] in labels
        ][:1]
    )
