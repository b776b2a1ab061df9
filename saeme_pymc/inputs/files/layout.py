"""Where the table is among a file's titles, notes and empty rows."""

import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd

from saeme_pymc.errors import InputError, counted, listing
from saeme_pymc.inputs.files.columns import is_gap, is_number
from saeme_pymc.inputs.files.grid import Grid

_EDGE = 300  # titles and notes are looked for in this many rows from either end
_NOTE = re.compile(
    r"(data )?(sources?|(foot)?notes?|notas?|quellen?|fuentes?|fonte|bron|anmerkung(en)?)\s*:"
    r"|[*†‡©]|#\s|```|\(?\d\)\s|[¹²³]",
    re.IGNORECASE,
)
_TOTAL = (
    r"(?i)((grand |sub-?)?total(s|e|t|es)?|sum|summe|insgesamt|gesamt|totaal|итого|合计|合計):?"
)


@dataclass(frozen=True)
class Layout:
    """The table's column names by position, its rows by number, and the text around it."""

    names: dict[int, str]
    rows: pd.Index
    remarks: list[str]


def find_table(
    grid: Grid,
    header: int | None,
    last_row: int | None,
    skip: Collection[int],
    missing: list[str],
    notes: list[str],
) -> Layout:
    """Whatever is left out that could be data gets a note."""
    cells = grid.cells.fillna("")
    cells = cells[(cells != "").to_numpy(dtype=bool).any(axis=1) & ~cells.index.isin(skip)]
    cells = cells.loc[:last_row]
    if cells.empty:
        raise InputError("It is empty. Export it again.")
    if header is None:
        header = _header_row(cells.iloc[:_EDGE], notes)
    elif header not in cells.index:
        raise InputError(f"header={header} is an empty row. Rows are counted from 1.")
    above, body = cells.loc[: header - 1], cells.loc[header + 1 :]
    below = body.iloc[:0]
    if last_row is None:
        below = _notes_below(body.iloc[-_EDGE:], grid.cells.index.difference(skip), notes)
        body = _without_total(body.iloc[: len(body) - len(below)], notes)
    body = _without_units(body, header, missing, notes)
    if body.empty:
        raise InputError(f"It has no data below its header in row {header}. Export it again.")
    if grid.numeric is None:
        _check_lengths(grid.cells, header, body.index, notes)
    remarks = [_joined(row) for part in (above, below) for _, row in part.iterrows()]
    return Layout(_names(cells.loc[header], body), body.index, remarks)


def _joined(row: pd.Series) -> str:
    return " ".join(cell for cell in row if cell)


def _shown(row: pd.Series) -> str:
    text = ", ".join(cell for cell in row if cell)
    return repr(text if len(text) < 60 else text[:57] + "...")


def _usual_columns(cells: pd.DataFrame) -> pd.Index:
    """The columns that most rows of the table fill."""
    filled = (cells != "").astype(bool)
    wide = filled[filled.sum(axis=1) > 1]
    share = (wide if len(wide) else filled).mean()
    return cells.columns[share >= min(0.51, share.max())]


def _numeric_columns(body: pd.DataFrame) -> list[int]:
    numbers = {place: is_number(column).sum() for place, column in body.items()}
    return [place for place in body if numbers[place] > (~is_gap(body[place])).sum() / 2]


def _header_row(top: pd.DataFrame, notes: list[str]) -> int:
    """The first row that names all the usual columns; the first may go without a name."""
    usual = _usual_columns(top)
    named = (top[usual[1:] if len(usual) > 1 else usual] != "").all(axis=1)
    candidates = top.index[named.to_numpy(dtype=bool)]
    if candidates.empty:
        raise InputError("No row names all its columns. Name them, or pass header= with the row.")
    header = candidates[0]
    for row in candidates[1:10]:  # a block of export details can be as wide as a narrow table
        if row - 1 not in top.index and _heads_numbers(top, row):
            header = row
            break
    _check_not_data(top, header)
    wide = [row for row in top.index[top.index < header] if (top.loc[row] != "").sum() > 1]
    if wide:
        notes.append(
            f"Row {header} was taken as the header, and what is above it was left out, "
            f"such as {_shown(top.loc[wide[-1]])}. To choose another, pass header=."
        )
    return int(header)


def _heads_numbers(top: pd.DataFrame, row: int) -> bool:
    """Whether the row has words above numbers, and no table of numbers ends before it."""
    words = top.loc[row, _numeric_columns(top.loc[row + 1 :])]
    earlier = sum(is_number(cells).any() for _, cells in top.loc[: row - 1].iterrows())
    return len(words) > 0 and not (is_number(words) | is_gap(words)).any() and earlier < 2


def _check_not_data(top: pd.DataFrame, header: int) -> None:
    """Numbers can name columns, but only as years, a sequence or the labels of a matrix."""
    body = top.loc[header + 1 :]
    names = top.loc[header, _numeric_columns(body)]
    numbers = names[is_number(names)]
    if len(numbers) == 0 or len(numbers) < (~is_gap(names)).sum():
        return
    if numbers.isin(body[_usual_columns(top)[0]]).all() and body.shape[0] <= top.shape[1]:
        return
    if numbers.str.fullmatch(r"\d{1,4}").all():
        whole = numbers.astype(int).to_numpy()
        if ((whole > 1900) & (whole < 2100)).all() or (
            len(whole) > 2 and (np.diff(whole) == 1).all()
        ):
            return
    raise InputError(
        f"It seems to lack a header: row {header}, {_shown(top.loc[header])}, is the first that "
        "spans the table, and it holds numbers. Name every column, or pass header= with the row "
        "that has the names; if the fields were split wrongly, pass separator=."
    )


def _notes_below(bottom: pd.DataFrame, present: pd.Index, notes: list[str]) -> pd.DataFrame:
    """A lone label can be an area with no data, so notes start at a gap or read as notes."""
    if bottom.empty:
        return bottom
    usual, numeric = _usual_columns(bottom), _numeric_columns(bottom)
    start, sure = None, True
    for place in range(len(bottom) - 1, 0, -1):
        row, number = bottom.iloc[place], bottom.index[place]
        texts = [cell for cell in row if cell]
        marked = bool(_NOTE.match(texts[0]))
        sparse = len(texts) <= min(2, len(usual) // 2)
        if is_number(row[numeric]).any() or not (marked or sparse):
            break
        earlier = present[present.get_loc(number) - 1]
        prose = len(texts[0].split()) > 7 and texts[0].endswith(".")
        if marked or prose or earlier != bottom.index[place - 1]:
            start, sure = place, marked or len(texts[0].split()) > 4
    if start is None:
        return bottom.iloc[:0]
    if not sure:
        notes.append(
            f"Row {bottom.index[start]}, {_shown(bottom.iloc[start])}, and all below it were "
            f"left out as notes. To keep them, pass last_row={bottom.index[-1]}."
        )
    return bottom.iloc[start:]


def _without_total(body: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """A total taken for an area would count everything twice."""
    if len(body) < 2:
        return body
    labels = _usual_columns(body.iloc[:_EDGE])[:3]
    flags = [body[place].str.fullmatch(_TOTAL).to_numpy(dtype=bool) for place in labels]
    totals = body.index[np.any(flags, axis=0)]
    if list(totals) == [body.index[-1]]:
        notes.append(
            f"Row {totals[0]}, {_shown(body.iloc[-1])}, was left out as a total. "
            f"To keep it, pass last_row={totals[0]}."
        )
        return body.iloc[:-1]
    if len(totals):
        notes.append(
            f"The table seems to have totals among its data, in {counted(totals, 'row')}. "
            "They were kept. To leave them out, pass skip= with their numbers."
        )
    return body


def _without_units(
    body: pd.DataFrame, header: int, missing: list[str], notes: list[str]
) -> pd.DataFrame:
    """Words at the head of the numeric columns are units, or a second row of names."""
    if len(body) < 3:
        return body
    row, number = body.iloc[0], body.index[0]
    cells = row[_numeric_columns(body.iloc[1:_EDGE])]
    words = cells[~is_gap(cells) & ~cells.isin(missing)]
    if words.empty or is_number(words).any():
        return body
    unlabelled = not any(re.search(r"\w", cell) for cell in row.drop(words.index))
    if (unlabelled and len(words) > 1) or words.str.fullmatch(r"(\(.{2,}\)|\[.{2,}\]|%)").all():
        notes.append(f"Row {number}, {_shown(row)}, was left out as a row of units.")
        return body.iloc[1:]
    if words.nunique() > 1:
        raise InputError(
            f"Row {number}, {_shown(row)}, has words in columns of numbers. If it holds units, "
            f"pass skip=[{number}]; if it names the columns better than row {header}, "
            f"header={number}; if the words mark missing values, missing= with them."
        )
    return body


def _check_lengths(cells: pd.DataFrame, header: int, rows: pd.Index, notes: list[str]) -> None:
    """An unquoted separator shifts the rest of its line into the wrong columns."""
    lengths = cells.notna().sum(axis=1)
    width, found = lengths[header], lengths[rows]
    spills = (cells.loc[rows].iloc[:, width:].fillna("") != "").any(axis=1).to_numpy(dtype=bool)
    usual = max(width, Counter(found).most_common(1)[0][0])
    long = rows[spills | (found > usual)]
    if len(long):
        raise InputError(
            f"It has more fields than the header's {width} in {counted(long, 'line')}. Put quotes "
            "around text or numbers that hold the separator, or pass separator= or header=."
        )
    short = rows[
        found < (cells.loc[header].fillna("") != "").to_numpy(dtype=bool).nonzero()[0][-1] + 1
    ]
    if len(short):
        notes.append(
            f"The file has fewer fields than its header in {counted(short, 'line')}. "
            "The last columns are missing there. Check that the file was not cut short."
        )


def _names(header: pd.Series, body: pd.DataFrame) -> dict[int, str]:
    used = [place for place in body if header[place] or (body[place] != "").any()]
    names = {place: " ".join(header[place].split()) or f"column_{place + 1}" for place in used}
    repeated = [name for name, times in Counter(names.values()).items() if times > 1]
    if repeated:
        raise InputError(
            f"It has several columns called {listing(repeated)} in row {header.name}. "
            "Rename them, or pass header= with another row."
        )
    return names
