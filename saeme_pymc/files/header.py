"""Which row names the columns, and which rows under it are not yet data."""

import re
from collections import Counter

import numpy as np

from saeme_pymc.errors import InputError, listing
from saeme_pymc.files.grid import Rows
from saeme_pymc.files.marks import YEAR, is_blank, is_figure, is_gap
from saeme_pymc.notices import Notice

_UNIT = re.compile(r"\(.{2,}\)|\[.{2,}\]|%")
_UNIT_LABEL = re.compile(r"(?i)^[(\[]|%|\b(units?|name|code|area|label|einheit|unité|unidad)\b")
_CENSUS = (["Geography", "Geographic Area Name"], ["id", "Geographic Area Name"], ["Id", "Id2"])


def shown(row: list[str]) -> str:
    """A row for a message."""
    text = ", ".join(filter(None, row))
    return repr(text if len(text) < 60 else text[:57] + "...")


def after(rows: Rows, number: int) -> Rows:
    """The later rows."""
    return {later: row for later, row in rows.items() if later > number}


def columns_of(rows: Rows) -> tuple[list[int], list[int]]:
    """The columns that most rows fill, and those that mostly hold numbers. Notes have no vote."""
    texts = [list(filter(None, row)) for row in rows.values()]
    figures = any(is_figure(cell) for row in texts for cell in row[1:])
    votes = [
        row
        for row, (first, *rest) in zip(rows.values(), texts, strict=True)
        if len(rest) > 1
        or (rest and not (figures and (first[-1] == ":" or re.search(r"[^\W\d]{2} ", rest[0]))))
    ] or list(rows.values())
    share = np.array([[bool(cell) for cell in row] for row in votes] or [[False]]).mean(axis=0)
    counts = (Counter(cells) for cells in zip(*votes, strict=True))
    said = ([(is_figure(c), n) for c, n in times.items() if not is_blank(c)] for times in counts)
    numeric = [at for at, some in enumerate(said) if sum(n if f else -n for f, n in some) > 0]
    return np.flatnonzero(share >= min(0.51, share.max())).tolist(), numeric


def header_row(top: Rows, notes: list[Notice]) -> int:
    """The first row that names the usual columns. Those of labels may go without a name."""
    usual = columns_of(top)[0]
    full = [line for line, row in top.items() if all(row[at] for at in usual[1:] or usual)]
    if not full:
        raise InputError("No row names all its columns. Pass header= with the row, or names=.")
    # A block of export details, with a gap below it, can be as wide as a narrow table.
    later = (line for line in full[1:20] if top[line][0][-1:] != ":" and _heads_numbers(top, line))
    header = next(later, full[0])
    while header + 1 in full and _is_upper(top, header, usual[0]):
        header += 1
    numeric = columns_of(after(top, header))[1]
    partial = [
        n for n in top if n < header and _lacks_labels(top[n], usual) and not _is_data(top, n)
    ]
    values = [top[header][at] for at in numeric if partial and top[partial[-1]][at]]
    figures = [value for value in values if not is_blank(value)]
    unlike_names = all(map(is_figure, figures)) and not any(map(YEAR.fullmatch, figures))
    if values and (unlike_names or _is_data(top, header)):
        header = min(partial, key=lambda line: len(_repeated(top[line])))
    elif _counts([top[header][at] for at in numeric]):
        notes.append(
            Notice(
                "header_guessed",
                f"Row {header}, {shown(top[header])}, was taken as the header although it holds "
                "numbers. If it is data, pass names=.",
            )
        )
    elif _is_data(top, header):
        raise InputError(
            f"It seems to lack a header: row {header}, {shown(top[header])}, is the first that "
            f"spans the table, and it holds numbers. If those are names, pass header={header}. If "
            "the file has no names, pass names= with them; if the fields were split wrongly, "
            "separator=."
        )
    wide = [line for line, row in top.items() if line < header and sum(map(bool, row)) > 1]
    data = [n for n in wide if ":" not in top[n][0] and _is_data(top, n) and top[n][usual[0]]]
    if len(data) > 1 and sum(bool(cell) for line in data for cell in top[line]) > 5:
        raise InputError(
            f"It has figures in row {data[0]}, above the names in row {header}, and so seems to "
            f"hold several tables. Pass last_row={data[-1]} or header={header}."
        )
    if wide := sorted({*wide, *(line for line in partial if line < header)}):
        notes.append(
            Notice(
                "header_guessed",
                f"Row {header} was taken as the header, and what is above it was left out, "
                f"such as {shown(top[wide[-1]])}. To choose another, pass header=.",
            )
        )
    return header


def _lacks_labels(row: list[str], usual: list[int]) -> bool:
    filled = [bool(row[at]) for at in usual]
    return filled[-1] > filled[0] and filled == sorted(filled)


def _counts(names: list[str]) -> bool:
    """pandas names columns 0, 1, 2 and so on."""
    starts = (0, 1) if len(names) > 2 else (0,) if names else ()
    return any(names == [str(start + at) for at in range(len(names))] for start in starts)


def _heads_numbers(top: Rows, number: int) -> bool:
    """Whether the row has names above numbers, and only export details come before it."""
    above = [row for n, row in top.items() if n < number and any(row[1:]) and row[0][-1:] != ":"]
    if above and (number - 1 in top or sum(any(map(is_figure, row)) for row in above) > 1):
        return False
    words = [top[number][at] for at in columns_of(after(top, number))[1]]
    if not above:
        return bool(words) and not _is_data(top, number)
    numbers = any(is_figure(cell) and not YEAR.fullmatch(cell) for cell in top[number])
    return not (numbers or any(map(is_figure, words)) or all(map(is_blank, words)))


def _is_upper(top: Rows, number: int, first: int) -> bool:
    """Whether the row only groups the names in the next one."""
    row, below = top[number], top[number + 1]
    words = [below[at] for at in columns_of(after(top, number + 1))[1]]
    beside = below[first] in ("", row[first]) or not any(map(is_figure, words))
    grouping = _repeated(row) or (row[first] and row[first] == below[first] and row != below)
    named = not _repeated(below) and not all(map(is_blank, words))
    return bool(grouping and beside and named) and not (
        _is_data(top, number) or _is_data(top, number + 1)
    )


def _is_data(top: Rows, number: int) -> bool:
    """Numbers can name columns, but only as years or as the labels of a matrix."""
    row, body = top[number], after(top, number)
    usual, numeric = columns_of(body)
    cells = {at: row[at] for at in numeric if row[at]}
    names = [cell for cell in cells.values() if not is_blank(cell)]
    if not names:  # but x and N are ordinary names
        return bool(cells) and all(is_gap(cell) or not cell.isalpha() for cell in cells.values())
    if not all(map(is_figure, names)):  # a word among codes does not make decimals names
        texts = [at for at in usual if at not in numeric]
        values = [cell for at, cell in cells.items() if at > max(texts, default=len(row))]
        return all(map(is_figure, values)) and any(re.search(r"[1-9]\d*[.,]\d", v) for v in values)
    labels, across = [other[usual[0]] for other in body.values()], row[usual[0] + 1 :]
    if len(set(labels)) == len(labels) > 1 and set(labels) <= set(across) and not _repeated(across):
        return False
    if not all(YEAR.fullmatch(name.split()[0]) for name in names):
        return True
    return all(YEAR.fullmatch(other[at]) for other in [*body.values()][:5] for at in cells)


def units_below(top: Rows, header: int, missing: list[str], told: bool, notes: list[Notice]) -> int:
    """How many of the first rows are units or longer names. ``told``: the user gave the header."""
    for count, (number, row) in enumerate(top.items()):
        if not count and (any("!!" in cell for cell in row) or row[:2] in _CENSUS):
            notes.append(
                Notice(
                    "row_under_header",
                    f"Row {number}, the Census Bureau's labels, is kept in attrs['labels'].",
                )
            )
            continue
        usual, numeric = columns_of(later := after(top, number))
        words = [row[at] for at in numeric if not is_gap(row[at]) and row[at] not in missing]
        if len(later) < 2 or not words or any(map(is_figure, words)):
            break
        labelled = any(re.search(r"\w", cell) for at, cell in enumerate(row) if at not in numeric)
        recurs = any(
            other[at] == row[at] in words for other in [*later.values()][1:] for at in numeric
        )
        texts = [at for at in usual if at not in numeric]
        values = [row[at] for at in numeric if at > max(texts, default=-1)] or words
        if (labelled or not texts) and (recurs or all(map(is_blank, values))):
            break
        if labelled and len(set(words)) == 1 and not _UNIT_LABEL.search(" ".join(row)):
            break  # one word in brackets may be an office's mark
        if labelled and not all(map(_UNIT.fullmatch, words)):
            if len(set(words)) > 1 and not told:
                raise InputError(
                    f"Row {number}, {shown(row)}, has words in columns of numbers. If it holds "
                    f"units, pass skip=[{number}]; if it names the columns better than row "
                    f"{header}, header={number}; if the words mark missing values, missing={words}."
                )
            break
        notes.append(
            Notice(
                "row_under_header", f"Row {number}, {shown(row)}, was left out as a row of units."
            )
        )
    return count


def joined(rows: list[list[str]]) -> list[str]:
    """Several rows of names as one. A group's name reaches to the next group's."""
    groups = [row.copy() for row in rows[:-1]]
    for row in groups:
        for at in range(1, len(row)):
            row[at] = row[at] or row[at - 1]
    return [
        " ".join(dict.fromkeys(filter(None, parts)))
        for parts in zip(*groups, rows[-1], strict=True)
    ]


def names_of(top: Rows, header: list[int], used: list[bool], told: bool) -> dict[int, str]:
    """The name of each column that has one or has data. If ``told``, repeats are numbered."""
    row = [" ".join(name.split()) for name in joined([top[number] for number in header])]
    names = {
        at: name or f"column_{at + 1}"
        for at, name in enumerate(row)
        if top[header[-1]][at] or used[at]
    }
    repeated, line = _repeated(list(names.values())), header[0]
    if repeated and not told:
        pairs = [pair for pair in ([line - 1, line], [line, line + 1]) if set(pair) <= set(top)]
        pairs = [p for p in pairs if not _repeated(joined([top[n] for n in p])[: max(names) + 1])]
        pairs = [pair for pair in pairs if not _is_data(top, pair[1])]
        raise InputError(
            f"It has several columns called {listing(repeated)} in row {line}. Pass "
            + "".join(f"header={pair} to join two rows of names, or " for pair in pairs[:1])
            + f"header={line} to add each one's place to its name."
        )
    while repeated := _repeated(list(names.values())):
        names = {at: f"{name}_{at + 1}" if name in repeated else name for at, name in names.items()}
    return names


def _repeated(row: list[str]) -> list[str]:
    return [name for name, times in Counter(row).items() if name and times > 1]
