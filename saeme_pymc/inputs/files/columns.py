"""Columns of text as numbers, truth values or labels."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow as pa

from saeme_pymc.errors import InputError, listing
from saeme_pymc.inputs.files.grid import TEXT
from saeme_pymc.inputs.labels import lookalike_notes

# These mean "missing" only among numbers. A dash is absent: in many tables it means zero.
_GAPS = (
    *("", "na", "n/a", "n.a.", "#n/a", "#nv", "<na>", "nan", "null"),
    *(".", "..", "...", "…", ":"),
)
_SPACES = " \xa0\u202f\u2009'’"
_WESTERN = str.maketrans("０１２３４５６７８９．，－−–＋％", "0123456789.,---+%")
_CODE = r"(0\d+|\d{16,}|\d+E\d+)"  # as a number, each would lose something
_MOST_COMPARED = 20_000


def _number_pattern(decimal: str) -> str:
    group = "," if decimal == "." else r"\."
    whole = rf"\d+|[1-9]\d{{0,2}}(({group}\d{{3}})+|([{_SPACES}]\d{{3}})+)"
    if decimal == ".":
        whole += r"|[1-9]\d?(,\d\d)+,\d{3}"  # lakhs and crores
    digits = rf"(({whole})([{decimal}]\d*)?|[{decimal}]\d+)([eE][-+]?\d+)?"
    return rf"([-+]?({digits}([{_SPACES}]?%)?|[iI]nf(inity)?))"


_PATTERNS = {decimal: _number_pattern(decimal) for decimal in ".,"}


def is_number(cells: pd.Series) -> pd.Series:
    """Which cells read as a number with either decimal mark."""
    return cells.astype(TEXT).str.fullmatch(f"({'|'.join(_PATTERNS.values())})").astype(bool)


def is_gap(cells: pd.Series) -> pd.Series:
    """Which cells would be missing in a column of numbers."""
    return cells.astype(TEXT).str.lower().isin(_GAPS)


@dataclass(frozen=True)
class Column:
    """A column's distinct texts, and which of them each row has (−1 where it is missing)."""

    name: str
    texts: pd.Series
    stored: np.ndarray  # the texts that a workbook holds as numbers, which always have a point
    codes: np.ndarray
    rows: pd.Index

    @cached_property
    def plain(self) -> pd.Series:
        """The texts with Western digits and signs."""
        if not self.texts.str.contains("[０-９−–]").any():
            return self.texts
        return self.texts.str.translate(_WESTERN)

    @cached_property
    def gaps(self) -> np.ndarray:
        """Which texts stand for a missing number."""
        return is_gap(self.texts).to_numpy(dtype=bool)

    @cached_property
    def readable(self) -> dict[str, np.ndarray]:
        """For each decimal mark, which texts are numbers."""
        return {
            decimal: self.plain.str.fullmatch(pattern).to_numpy(dtype=bool) | self.stored
            for decimal, pattern in _PATTERNS.items()
        }

    @property
    def marks(self) -> list[str]:
        """The decimal marks with which the whole column is numeric."""
        return [mark for mark, readable in self.readable.items() if (readable | self.gaps).all()]

    @property
    def holds_codes(self) -> bool:
        """Whether reading it as numbers would change a label such as 007."""
        codes = self.texts.str.fullmatch(_CODE).any()
        return bool(codes) and not self.plain.str.fullmatch(r"(-.*|.*[.,]\d.*)").any()

    def first(self, flagged: np.ndarray) -> str:
        """``'1,234' in row 5``."""
        place = np.append(flagged, False)[self.codes].argmax()
        return f"{self.texts.iloc[self.codes[place]]!r} in row {self.rows[place]}"


def column_of(name: str, cells: pd.Series, stored: pd.Series | None, missing: list[str]) -> Column:
    """Each distinct text is then examined only once."""
    cells = cells.mask(cells.isin(["", *missing]))
    codes, texts = pd.factorize(cells)
    as_text = codes if stored is None else codes[~stored.to_numpy()]
    only_stored = ~np.isin(np.arange(len(texts)), as_text)
    return Column(name, pd.Series(texts, dtype=TEXT), only_stored, codes, cells.index)


def typed(
    columns: list[Column],
    separator: str | None,
    decimal: str | None,
    text: Collection[str],
    numbers: Collection[str],
    notes: list[str],
) -> pd.DataFrame:
    """The table. ``text`` and ``numbers`` name the columns whose kind is not to be guessed."""
    numeric = {
        column.name: column
        for column in columns
        if column.name not in text
        and (decimal in column.marks if decimal else column.marks)
        and (column.name in numbers or not column.holds_codes)
    }
    usual = decimal or _usual_mark(list(numeric.values()), separator, notes)
    table = {}
    for column in columns:
        if column.name in numeric:
            mark = usual if usual in column.marks else column.marks[0]
            table[column.name] = _numbers(column, mark, notes)
        elif column.name in numbers:
            raise InputError(_stray_text(column, usual) or f"{column.name} holds no numbers.")
        elif column.name in text:
            table[column.name] = _labels(column)
        else:
            table[column.name] = _truths(column) if _holds_truths(column) else _labels(column)
            notes += _text_notes(column, usual, list(numeric.values()))
    return pd.DataFrame(table)


def _usual_mark(columns: list[Column], separator: str | None, notes: list[str]) -> str:
    """1,234 has two readings. Only the rest of the file can say which is meant."""
    witnesses = {column.marks[0]: column.name for column in columns if len(column.marks) == 1}
    if len(witnesses) == 1:
        return next(iter(witnesses))
    for column in columns:
        marked = column.plain.str.contains(r"\d," if separator == "," else r"\d[.,]")
        doubtful = marked.to_numpy(dtype=bool) & ~column.stored
        if len(column.marks) == 2 and doubtful.any():
            raise InputError(
                f"{column.name} has {column.first(doubtful)}, where the mark could be a decimal "
                "mark or separate thousands, and nothing else in the file says which. "
                "Pass decimal='.' or decimal=','."
            )
    if witnesses:
        notes.append(
            f"The file has decimal points in {witnesses['.']} and decimal commas in "
            f"{witnesses[',']}, and read both as numbers. If one holds labels, name it in text=."
        )
    return "."


def _numbers(column: Column, decimal: str, notes: list[str]) -> np.ndarray:
    group = "," if decimal == "." else "."
    digits = column.plain.str.replace(f"[{group}{_SPACES}%]|^[+]", "", regex=True)
    digits = digits.str.replace(",", ".").mask(column.stored, column.texts).mask(column.gaps)
    percent = column.plain.str.endswith("%").to_numpy(dtype=bool)
    complete = (column.codes >= 0).all() and not column.gaps.any()
    if complete and not percent.any() and digits.str.fullmatch(r"-?\d{1,18}").all():
        return pa.array(digits).cast(pa.int64()).to_numpy()[column.codes]
    values = np.asarray(pa.array(digits).cast(pa.float64()), dtype=float)
    if percent.any():
        if not (percent | column.gaps | column.stored | (values == 0)).all():
            raise InputError(
                f"{column.name} has {column.first(percent)} among numbers with no per cent sign. "
                "Write them all alike, or name the column in text=."
            )
        notes.append(f"{column.name} holds percentages, which were read as fractions: 5% is 0.05.")
    fractions = digits.str.fullmatch(r"\d+\.[1-9]0?").to_numpy(dtype=bool, na_value=False)
    if fractions.all() and len(np.unique(values)) < len(values):
        notes.append(
            f"{column.name} has values such as 1.1 and 1.10, which were read as one number. "
            "If they are codes, name the column in text=."
        )
    return np.append(np.where(percent, values / 100, values), np.nan)[column.codes]


def _labels(column: Column) -> pd.Series:
    return pd.Series(np.append(column.texts.to_numpy(dtype=object), np.nan)[column.codes])


def _holds_truths(column: Column) -> bool:
    return bool(column.texts[~column.gaps].str.lower().isin(["true", "false"]).all())


def _truths(column: Column) -> pd.Series:
    truths = (column.texts.str.lower() == "true").mask(column.gaps).astype("boolean")
    values = pd.Series(truths.array.take(column.codes, allow_fill=True))
    return values if values.hasnans else values.astype(bool)


def _stray_text(column: Column, decimal: str) -> str | None:
    """What keeps a column that is mostly numbers from being read as numbers."""
    either = column.readable["."] | column.readable[","]
    strays = ~(column.readable[decimal] | column.gaps)
    if not strays.any() or either.sum() < (~either & ~column.gaps).sum() or not either.any():
        return None
    return (
        f"{column.name} was kept as text, because beside its numbers it has "
        f"{column.first(strays)} (all such: {listing(column.texts[strays].map(repr), 5)}). "
        "Correct those cells, or pass missing= with them, or decimal=, or name the column in text=."
    )


def _text_notes(column: Column, decimal: str, numeric: list[Column]) -> list[str]:
    if _holds_truths(column):
        return []
    if not column.holds_codes and (stray := _stray_text(column, decimal)):
        return [stray]
    notes = []
    markers = set(column.texts[column.gaps])
    shared = sorted({text for other in numeric for text in other.texts[other.gaps]} & markers)
    if shared:
        notes.append(
            f"{column.name} has the label {shared[0]!r}, which was kept, although it marks missing "
            f"numbers in other columns. If it is missing here too, pass missing={shared}."
        )
    if len(column.texts) < _MOST_COMPARED:
        labels = pd.Index(column.texts, dtype=object)
        notes += lookalike_notes(labels, column.name)
        stopped = [label for label in labels if label.endswith(".") and label[:-1] in labels]
        if stopped:
            notes.append(
                f"{column.name} has labels that look alike but were kept apart: {stopped[0]!r} "
                f"and {stopped[0][:-1]!r}. If they are the same, spell them alike."
            )
    return notes
