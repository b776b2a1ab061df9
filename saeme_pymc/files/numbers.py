"""A column of text as numbers."""

import re
from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from saeme_pymc.errors import InputError
from saeme_pymc.files import marks as office
from saeme_pymc.files.columns import MANY, Column, bytes_of, texts_of
from saeme_pymc.files.grid import STORED_POINT
from saeme_pymc.files.marks import SPACES, WESTERN, Marks, is_gap, is_number
from saeme_pymc.notices import Notice

_SWAP = bytes.maketrans(b".,", b",.")


def plain_numbers(column: Column, decimal: str | None) -> tuple[np.ndarray, Column] | None:
    """A long column, without its shapes, if all is as plain as its head. The head comes too."""
    head = replace(column, cells=column.cells[: MANY // 10])
    whole = not head.has(r"(?!-?\d+$).*")
    settled = len(head.decimals) == 1 and decimal in (None, *head.decimals)
    if len(column.cells) <= MANY or head.holds_codes or not head.written or not (whole or settled):
        return None
    gaps, fine = [shape for shape in head.shapes if is_gap(shape)], head.has(r".*[.,]\d{4}.*")
    mark, done = ord(head.decimals[0]), 0
    values = np.empty(len(column.cells), np.int64 if whole and not gaps else float)
    for texts in column.cells.chunks:
        ends, raw = bytes_of(texts)
        byte = np.frombuffer(raw, np.uint8)
        zero = np.flatnonzero(byte.take(ends[:-1]) == ord("0"))
        second = ends[zero] + 1
        if ((byte.take(second) != mark) & (second < ends[zero + 1])).any():
            return None  # 007
        if mark == ord(".") and not (whole or fine):
            last = ends[1:].compress(byte.take(ends[1:] - 1) == ord("0"))
            if (byte.take(last - 2) != mark).any():
                return None  # 1.10
        digits = texts if mark == ord(".") else texts_of(ends, raw.translate(_SWAP))
        digits = pc.if_else(pc.is_in(texts, pa.array(gaps)), None, digits) if gaps else digits
        try:
            values[done : done + len(texts)] = digits.cast(pa.int64() if whole else pa.float64())
        except pa.ArrowInvalid:
            return None
        done += len(texts)
    exact = np.nanmin(values) > -1e15 and np.nanmax(values) < 1e15
    return (values, head) if exact and (whole or fine or not column.is_label) else None


def unmarked(column: Column, marks: Marks, is_numeric: bool) -> tuple[Column, str]:
    """The column without its marks and flags, if nothing else is amiss, and which they were."""
    of_eurostat = office.YEAR.match(column.name) or column.has(r": [a-z]+|\d+\.\d+ [bdeprsu]+")
    if marks is office.PLAIN and (is_numeric or (of_eurostat and not column.is_label)):
        marks = office.USUAL
    elif column.is_label and not is_numeric:
        marks = office.PLAIN
    odd = (shape for shape in column.written if not is_number(shape))
    if column.decimals or not all(marks.is_absent(shape) or marks.flag(shape) for shape in odd):
        return column, ""
    if not any(map(office.is_figure, column.written)) and (
        marks is office.PLAIN or column.has("[A-Za-z]|.*\\d.*")
    ):
        return column, ""
    absent, flagged = column.having(marks.is_absent), column.having(marks.flag)
    letters = "".join({letter for shape in column.written for letter in marks.flag(shape)})
    texts = pc.if_else(flagged, pc.utf8_rtrim(column.texts, letters), column.texts)
    texts = pc.if_else(absent, "", texts)
    cells = texts if isinstance(column.which, slice) else texts.take(column.which)
    bare = replace(column, cells=pa.chunked_array([cells]))
    return bare, column.shown(absent | flagged) if (absent | flagged).any() else ""


def usual_mark(
    column: Column, witnesses: Collection[str], usual: str | None, separator: str | None
) -> str:
    """1,234 has two readings. Only the rest of the file can say which is meant."""
    if len(witnesses) == 1:
        return next(iter(witnesses))
    doubts = column.having(re.compile(r"\d," if separator == "," else r"\d[.,]").search)
    if doubts.any() and not usual:
        raise InputError(
            f"{column.name} has {column.shown(doubts)}, where the mark could be a decimal mark or "
            "separate thousands, and nothing else in the file says which. "
            "Pass decimal='.' or decimal=','."
        )
    return "."


def numbers_of(column: Column, decimal: str, asked: bool, notes: list[Notice]) -> np.ndarray | None:
    """The numbers, or ``None`` if they would merge codes, unless the user ``asked`` for them."""
    plain = dict.fromkeys(f".,{SPACES}%+", "") | {decimal: ".", STORED_POINT: "."}
    digits, gaps = column.texts, len(column.written) < len(column.shapes)
    if gaps:
        digits = pc.if_else(column.having(is_gap), None, digits)
    found = {sign: sign.translate(WESTERN) for sign in set("".join(column.written))}
    changes = {sign: plain.get(western, western) for sign, western in found.items()}
    for sign in sorted(changes, key=changes.__getitem__):  # a point is dropped before one is made
        if changes[sign] != sign:
            digits = pc.replace_substring(digits, sign, changes[sign])
    shapes = [shape.translate(str.maketrans(changes)) for shape in column.written]
    whole = not gaps and all(re.fullmatch(r"-?\d{1,18}", shape) for shape in shapes)
    values = np.array(digits.cast(pa.int64() if whole else pa.float64()))
    if "%" in found.values():
        percent = column.having(lambda shape: shape.endswith(("%", "％")))
        if column.has(r"(?!0$)[^%％⎖]*"):
            raise InputError(
                f"{column.name} has {column.shown(percent)} among numbers with no per cent sign. "
                f"Write them all alike, or pass text={[column.name]}."
            )
        notes.append(
            Notice(
                "percentages",
                f"{column.name} holds percentages, which were read as fractions: 5% is 0.05.",
            )
        )
        values = np.where(percent, values / 100, values)
    return values[column.which] if asked or not _merges_codes(column, values, notes) else None


def _merges_codes(column: Column, values: np.ndarray, notes: list[Notice]) -> bool:
    """1.5 and 1.50 may be one measurement, but 1.1 and 1.10 are two items of a list."""
    listed = column.has(r"\d+\.\d+0") and not column.has(r"(?!\d+(\.\d{1,3})?$).*")
    suspect = (column.is_label and column.has(r".*\D.*")) or listed or column.has(r"-?\d{16,}")
    if not suspect or not pd.Series(values).dropna().duplicated().any():
        return False
    distinct = pd.Series(values, column.texts.to_pandas()).dropna()
    distinct = distinct[~distinct.index.duplicated()]
    twins = distinct[distinct.duplicated(keep=False)].sort_values(kind="stable").index
    if twins.empty:
        return False
    codes = column.is_label or not listed or twins.str.endswith(".10").any()
    done = "It was kept as text. If they are numbers, pass numbers"
    done = done if codes else "They were read so. If they are codes, pass text"
    pair = " and ".join(twins[:2]).replace(STORED_POINT, ".")
    notes.append(
        Notice(
            "spellings_merged",
            f"{column.name} has {pair}, which are one number. {done}={[column.name]}.",
        )
    )
    return codes
