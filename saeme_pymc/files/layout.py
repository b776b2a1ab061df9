"""Where the table is among a file's titles, notes, empty rows and other tables."""

import re
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from saeme_pymc.arrays import Bools, Ints
from saeme_pymc.errors import InputError, counted, listing
from saeme_pymc.files.grid import Grid
from saeme_pymc.files.header import columns_of, header_row, names_of, shown, units_below
from saeme_pymc.files.marks import YEAR, is_blank, is_figure
from saeme_pymc.inputs.labels import TOTALS
from saeme_pymc.notices import Notice

_HEAD, _TAIL = 100, 1000  # the rows in which titles and notes are looked for
_HEADING = re.compile(
    r"(?i)(data |symbol )?(sources?|(foot)?notes?|notas?|quellen?|fuentes?|fonte|bron|legenda?"
    r"|anmerkung(en)?|how to cite|stand|last updated?|special value|available flags)\s*:|_{5,}$"
)
_NOTE = re.compile(r"[*†‡©]|#\s|```|\(?\d\)\s|[¹²³]|\[note \d")


@dataclass(frozen=True)
class Layout:
    """The table's column names by position, its rows by number, and the text around it."""

    names: dict[int, str]
    rows: Ints
    remarks: list[str]
    labels: dict[str, str]  # from a row of units or of longer names


@dataclass(frozen=True)
class _Body:
    """The rows below the header that are not empty."""

    grid: Grid
    numbers: Ints
    gaps: Bools  # which follow an empty row
    usual: list[int]  # the columns that most rows fill
    measures: list[int]  # the numeric ones, apart from a first column of codes


def find_table(
    grid: Grid,
    header: list[int],
    last_row: int | None,
    skip: Collection[int],
    given: list[str],
    missing: list[str],
    notes: list[Notice],
) -> Layout:
    """Whatever is left out that could be data gets a note. ``given`` are the user's names."""
    some, several = _fullness(grid.cells)
    wanted = some & ~np.isin(grid.numbers, list(skip)) if skip else some.copy()
    wanted &= grid.numbers <= last_row if last_row else True
    numbers, told = grid.numbers[wanted], bool(header or given)
    if not len(numbers):
        raise InputError("It is empty. Export it again.")
    if empty := [row for row in header if row not in numbers]:
        raise InputError(f"header={empty[0]} is an empty row. Rows are counted from 1.")
    if not told:
        header = [header_row(grid.rows(numbers[:_HEAD]), notes)]
    start = np.searchsorted(numbers, max(header, default=0), "right")
    body, around = numbers[start:], np.setdiff1d(numbers[:start], header)[-_TAIL:]
    if not len(body):
        raise InputError(f"It has no data below its header in row {header[-1]}. Export it again.")
    top = grid.rows(np.union1d(np.array(header, int), numbers[max(start - 2, 0) : start + _HEAD]))
    first = grid.rows(body[:_HEAD])
    count = units_below(first, header[-1], missing, told, notes) if header else 0
    units, body = [first[number] for number in body[:count]], body[count:]
    usual, numeric = columns_of(grid.rows(body[:_HEAD]))
    # A sheet's empty rows are not in its grid, and a row of text can take several lines.
    empty_above = np.diff(grid.numbers, prepend=0) > 1 if grid.is_sheet else np.roll(~some, 1)
    within = wanted & (grid.numbers >= body[0])
    below = _Body(grid, body, empty_above[within], usual, [at for at in numeric if at != usual[0]])
    if header:
        lone = ~several[within]
        breaks = (below.gaps | np.roll(lone, 1)) & ~lone & (last_row is None)
        _check_alone(below, header[-1], top[header[-1]], breaks, missing)
    if last_row is None:
        end = _end_of_data(below, len(body), notes)
        around = np.append(around, body[end:])
        body = _without_total(grid, body[:end], usual[:3], numeric, notes)
    used = [
        any(part[:1].to_pylist()) or bool(_filled(part).any()) for part in grid.part(body).columns
    ]
    if header and not grid.is_sheet:
        _check_lengths(grid, header[-1], body, notes)
    names = (
        names_of(top, header, used, told)
        if header
        else dict.fromkeys(np.flatnonzero(used).tolist(), "")
    )
    if given and (len(given) != len(names) or len(set(given)) < len(given)):
        raise InputError(f"It has {len(names)} columns. Give names= a different name for each.")
    names = dict(zip(names, given, strict=True)) if given else names
    remarks = [" ".join(filter(None, row)) for row in grid.rows(around).values()]
    labels = {name: row[at] for row in units[:1] for at, name in names.items() if row[at]}
    return Layout(names, body, remarks, labels)


def _filled(column: pa.ChunkedArray) -> Bools:
    return pc.not_equal(column, "").fill_null(False).to_numpy()


def _fullness(cells: pa.Table) -> tuple[Bools, Bools]:
    """Which rows have a cell filled, and which have two."""
    some, several = np.zeros((2, len(cells)), bool)
    for column in cells.columns:
        filled = _filled(column)
        several |= some & filled
        some |= filled
        if several.all():
            break
    return some, several


def _check_alone(
    body: _Body, header: int, names: list[str], breaks: Bools, missing: list[str]
) -> None:
    """Another table starts where the header comes again, or names stand over numbers."""
    key = next((at for at in body.usual if names[at]), body.usual[0])
    again = pc.equal(body.grid.part(body.numbers)[key], names[key]).fill_null(False).to_numpy()
    places = np.flatnonzero(again | breaks)[:_TAIL]
    following = np.minimum(places + 1, len(again) - 1)
    rows, starts = body.grid.rows(body.numbers[np.union1d(places, following)]), []
    for place, later in zip(places, following, strict=True):
        row, below = rows[body.numbers[place]], rows[body.numbers[later]]
        words = [row[at] for at in range(body.usual[0] + 1, len(row)) if is_figure(below[at])]
        years = again[place] and key not in body.measures and all(map(YEAR.fullmatch, words))
        named = breaks[place] and len(set(words)) == len(words) and row[0][-1:] != ":"
        named &= not any(is_figure(word) or word in missing for word in words)
        repeated = row == names and not all(is_figure(row[at]) for at in body.usual)
        if repeated or (words and years) or (named and not all(map(is_blank, words))):
            starts.append(place)
    if starts:
        lines, end = body.numbers[starts], _end_of_data(body, max(starts[0], 1), [])
        raise InputError(
            f"It holds several tables, with their names in rows {listing([header, *lines])}. "
            f"Pass last_row={body.numbers[end - 1]} for the first, or header={lines[0]} for the "
            "next. To read them as one, pass skip= with the rows between them."
        )


def _end_of_data(body: _Body, end: int, notes: list[Notice]) -> int:
    """How many of the first ``end`` rows come before the notes, or before the next table's titles.

    A lone label can be an area with no data, so notes follow a gap or read as notes.
    """
    rows, measures = body.grid.rows(body.numbers[:end][-_TAIL:]), body.measures
    start, sure, titles = end, True, end < len(body.numbers)
    opening = "".join(next(iter(rows.values())))
    for place in range(end - 1, end - len(rows), -1):
        row, gap = rows[body.numbers[place]], body.gaps[place]
        texts, values = list(filter(None, row)), [row[at] for at in measures if row[at]]
        heading = bool(_HEADING.match(texts[0])) and not _HEADING.match(opening)
        detail = titles and len(texts) < 3 and (gap or len(texts) == 1 or texts[0][-1] == ":")
        marked, words = heading or detail or _NOTE.match(texts[0]), len(texts[0].split())
        sparse = len(texts) <= min(2, len(body.usual) // 2)
        prose = len(texts) < 3 and len(texts[-1].split()) > 2
        valued = any(map(is_figure, values)) or (values and all(map(is_blank, values)))
        if (valued and not (heading or detail)) or not (measures or marked or sparse or prose):
            break
        apart = gap and (sparse or (values and (prose or len(texts) < len(body.usual))))
        sentence = texts[-1].endswith(".") and len(texts[-1].split()) > (7 if sparse else 4)
        footnote = sentence and len(texts) == 2 and len(texts[0]) < 5 and (gap or values)
        if marked or apart or footnote or (sparse and sentence):
            start, sure = place, (words > 4 or bool(marked and words > 1)) and sparse
            sure |= heading and not valued
    if not sure:
        notes.append(
            Notice(
                "last_rows_left_out",
                f"Row {body.numbers[start]}, {shown(rows[body.numbers[start]])}, and all below it "
                f"were left out as notes. To keep them, pass last_row={body.numbers[-1]}.",
            )
        )
    return start


def _without_total(
    grid: Grid, body: Ints, labels: list[int], numeric: list[int], notes: list[Notice]
) -> Ints:
    """A total taken for an area would count everything twice."""
    cells, found = grid.part(body), np.zeros(len(body), bool)
    for at in labels:
        some = slice(-_TAIL if at in numeric else 0, None)
        found[some] |= pc.is_in(cells[at][some], pa.array(TOTALS)).to_numpy()
    if found[-1] and found.sum() == 1 < len(body):
        notes.append(
            Notice(
                "last_rows_left_out",
                f"Row {body[-1]}, {shown(grid.rows(body[-1:])[body[-1]])}, was left out as a "
                f"total. To keep it, pass last_row={body[-1]}.",
            )
        )
        return body[:-1]
    if found.any() and not found.all():
        notes.append(
            Notice(
                "totals_among_data",
                f"The table seems to have totals among its data, in {counted(body[found], 'row')}. "
                "They were kept. To leave them out, pass skip= with their numbers.",
            )
        )
    return body


def _check_lengths(grid: Grid, header: int, body: Ints, notes: list[Notice]) -> None:
    """An unquoted separator shifts the rest of its line into the wrong columns."""
    names = [column[0].as_py() for column in grid.part(np.array([header])).columns]
    columns, width = grid.part(body).columns, len(names) - names.count(None)
    if width == len(columns) and not columns[-1].null_count:
        return
    found = np.full(len(body), len(columns))
    found -= sum(column.is_null().to_numpy() for column in columns if column.null_count)
    spills = sum(map(_filled, columns[width:]), found > max(width, np.bincount(found).argmax()))
    if len(long := body[spills]):
        raise InputError(
            f"It has more fields than the header's {width} in {counted(long, 'line')}. Put quotes "
            "around text or numbers that hold the separator, or pass separator= or header=, or "
            "skip= with lines that are not data."
        )
    if len(short := body[found <= max(at for at, name in enumerate(names) if name)]):
        notes.append(
            Notice(
                "short_lines",
                f"The file has fewer fields than its header in {counted(short, 'line')}. "
                "The last columns are missing there. Check that the file was not cut short.",
            )
        )
