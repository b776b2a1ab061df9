"""The cells of a text file. Arrow splits each regular stretch, and Python's csv the others."""

import codecs
import csv
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain, islice
from pathlib import Path
from typing import BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow

from saeme_pymc.arrays import Ints
from saeme_pymc.errors import InputError
from saeme_pymc.files.decoding import codec_of
from saeme_pymc.files.grid import Grid, check_shape, joined, table_from
from saeme_pymc.files.marks import YEAR, is_number
from saeme_pymc.notices import Notice

_SEPARATORS = "\t;|,"  # a tie goes to the earlier, since commas also turn up inside numbers
_NONE = "\x1f"  # stands in for the separator of a single column
_STRETCH = 2**20


def read_delimited(
    file: Path, encoding: str | None, separator: str | None, notes: list[Notice]
) -> Grid:
    """Split a text file, finding its encoding and its separator unless they are given."""
    codec = codec_of(file, encoding, notes)
    grids, width = [], 0
    with file.open("rb") as opened:
        for grid in grids_of(opened, codec, separator, notes):
            grids.append(grid)
            width = max(width, grid.cells.num_columns)
            check_shape(int(grid.numbers.max(initial=0)), width)
    return joined(grids)


def grids_of(
    opened: BinaryIO, codec: tuple[str, str], separator: str | None, notes: list[Notice]
) -> Iterator[Grid]:
    """The cells of each stretch of lines."""
    stretches = _stretches(opened, *codec)
    head = re.sub("\r\n?", "\n", next(stretches, b"\n").decode().lstrip("\ufeff"))
    if len(re.findall("[\x01-\x08\x0e-\x1a]", head[:2000])) > 20:
        raise InputError("It is not text, nor any other format that is known. Save it as CSV.")
    if re.match(r"(?i)\s*+(<[?!]?(xml|html|doctype|table)|\[?\s*\{\s*\"|\[\s*\[\s*\")", head):
        raise InputError("It holds HTML, XML or JSON, not a table. Save it as CSV or .xlsx.")
    if hint := re.match(r'(?i)"?sep=([^"\n])"?[^\w\n]*(?=\n)', head):
        head, separator = head[hint.end() :], separator or hint[1]
    separator = separator or find_separator(head[:200_000], notes)
    head = _with_corner(head, separator)
    line = 1
    for raw in chain([head.encode()], stretches):
        table, starts, lines = _split(raw, separator or _NONE, line)
        cells = pa.table(list(map(_trimmed, table.columns)), table.column_names)
        yield Grid(cells, starts + line, separator)
        line += lines


def _stretches(opened: BinaryIO, encoding: str, errors: str) -> Iterator[bytes]:
    """Whole lines in UTF-8, and never half of a field that is quoted over several."""
    source = opened
    if not re.match(r"utf-8|cp\d{3,4}$|iso8859", codecs.lookup(encoding).name):
        recoded = opened.read().decode(encoding).encode(errors="replace")
        source, encoding = io.BytesIO(recoded), "utf-8"  # its line ends were not ASCII's
    while raw := source.read(_STRETCH):
        lines = [raw, source.readline()]
        odd = sum(part.count(b'"') for part in lines if b'"' in part) % 2
        while odd and len(lines) < 10_000 and (line := source.readline()):
            lines.append(line)
            odd ^= line.count(b'"') % 2
        raw = b"".join(lines).rstrip(b"\x1a")
        if not raw.isascii() or b"\0" in raw:
            text = raw.decode(encoding, errors).replace("\0", "")
            raw = unicodedata.normalize("NFC", text).encode()
        yield raw if raw.endswith(b"\n") else raw + b"\n"


def _trimmed(column: pa.ChunkedArray) -> pa.StringArray:
    """Most columns hold no space at all, which their bytes show at once."""
    cells = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    lowest = np.frombuffer(cells.buffers()[2], np.int8).min(initial=127)
    return cells if lowest > ord(" ") else pc.utf8_trim_whitespace(cells)


def _sample(text: str, separator: str) -> list[list[str]]:
    reader = csv.reader(io.StringIO(text[:200_000]), delimiter=separator, skipinitialspace=True)
    with suppress(csv.Error):
        return [row for row in islice(reader, 500) if row]
    return []


def find_separator(text: str, notes: list[Notice]) -> str | None:
    """The one that gives most lines the same number of fields; ``None`` for a single column."""

    def regular(separator: str) -> tuple[float, list[list[str]]]:
        rows = _sample(_with_corner(text, separator), separator)
        widths = Counter(len(row) for row in rows if len(row) > 1)
        usual = max(widths, key=widths.__getitem__, default=0)
        alike = [row for row in rows if len(row) == usual]
        return len(alike) / max(len(rows), 1), alike

    def numbers(rows: list[list[str]]) -> int:
        cells = (cell.strip() for row in rows[:30] for cell in row[:30])
        return sum(is_number(cell) and not YEAR.fullmatch(cell) for cell in cells)

    if re.match(r'"[^"\n]*"( "[^"\n]*")+\n', text):  # R's write.table
        return " "
    found = {separator: regular(separator) for separator in _SEPARATORS}
    best = max(found, key=lambda separator: found[separator][0])
    for other, (share, rows) in found.items():  # the commas of numbers and notes can outvote one
        if best == "," and share > found[best][0] / 2:
            named = all(YEAR.fullmatch(cell) or not is_number(cell) for cell in rows[0])
            best = other if named and numbers(rows) >= max(numbers(found[best][1]), 1) else best
    if found[best][0] > 0.1:
        return best
    if regular(" ")[0] > 0.99 and re.search(r"\d", text):
        return " "
    if len(re.findall(r"(?m)\S +-?\d+(\.\d+| +\d)", text)) > max(1, text.count("\n") / 3):
        notes.append(
            Notice(
                "one_column", "It was read as one column. If spaces divide it, pass separator=' '."
            )
        )
    return None


def _with_corner(text: str, separator: str | None) -> str:
    """R's write.table leaves the column of row names out of its header."""
    names, *rows = _sample(text, separator or _NONE)[:100] or [[]]
    if {len(row) for row in rows} != {len(names) + 1} or not any(row[-1] for row in rows):
        return text
    firsts = [row[0] for row in rows]
    first, last = (any(is_number(c) and not YEAR.fullmatch(c) for c in rows[at]) for at in (0, -1))
    titled = (last and not first) or re.match(r".*\n\n", text)
    quoted = text.startswith('"') and not titled and (len(names) > 1 or separator == " ")
    counted = separator != "," and len(names) > 1 and all(map(str.isdigit, firsts))
    distinct = len(set(firsts)) == len(firsts)
    return f'""{separator}{text}' if distinct and (quoted or counted) else text


def _split_regular(raw: bytes, separator: str) -> pa.Table | None:
    """The fields, if each line is one row, all are as long, and Arrow knows the dialect."""
    quoted, mark = b'"' in raw, separator.encode()
    width = raw.count(mark, 0, raw.find(b"\n")) + 1
    check_shape(1, width)
    # Arrow skips no space before a quote, and R escapes a quote by a backslash.
    quirks = [mark + b' "', b'\n "', b'  "'] if quoted and b" " in raw else []
    quirks += [b'\\"'] if b"\\" in raw else []
    quirks += [b"  ", b"\n "] if separator == " " else []
    if len(mark) > 1 or raw.startswith((b" ", codecs.BOM_UTF8)) or any(q in raw for q in quirks):
        return None
    types = {f"f{at}": pa.string() for at in range(width)}
    try:
        table = arrow.read_csv(
            pa.BufferReader(raw + b"\n" if quoted else raw),  # an open quote swallows that line
            arrow.ReadOptions(use_threads=False, block_size=len(raw) + 2, column_names=list(types)),
            arrow.ParseOptions(delimiter=separator, ignore_empty_lines=False),
            arrow.ConvertOptions(check_utf8=False, column_types=types),
        )
    except pa.ArrowInvalid:
        return None
    if quoted:
        return table[:-1] if len(table) == raw.count(b"\n") + 1 else None
    return table


def _split(raw: bytes, separator: str, line: int) -> tuple[pa.Table, Ints, int]:
    """The fields, the line on which each row starts, from 0, and the number of lines."""
    if (table := _split_regular(raw, separator)) is not None:
        return table, np.arange(len(table), dtype=np.int32), len(table)
    # Text after a closing quote, as in a title, does no harm within one line.
    for strict, escape in ((True, None), (True, "\\"), (False, None)):
        source, rows, starts = io.StringIO(raw.decode() + "\n", None), [], [0]
        reader = csv.reader(
            source, delimiter=separator, skipinitialspace=True, strict=strict, escapechar=escape
        )
        with suppress(csv.Error):
            for row in reader:
                if not strict and reader.line_num > starts[-1] + 1:
                    break
                rows.append(row)
                starts.append(reader.line_num)
            else:
                return table_from(rows[:-1]), np.array(starts[:-2], np.int32), starts[-1] - 1
    raise InputError(
        f"Line {line + starts[-1]} opens a quotation mark that it does not close, or has a field "
        f"of over {csv.field_size_limit():,} characters. Correct that line."
    )
