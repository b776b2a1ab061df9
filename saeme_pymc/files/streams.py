"""Parquet and large CSV files, read a piece at a time."""

import gzip
import zlib
from collections.abc import Collection, Generator, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import BinaryIO, Protocol, cast

import pandas as pd
import pyarrow as pa

from saeme_pymc.arrays import Ints
from saeme_pymc.errors import InputError, announce
from saeme_pymc.files.columns import column_of
from saeme_pymc.files.delimited import grids_of
from saeme_pymc.files.grid import Grid, joined
from saeme_pymc.files.kinds import typed
from saeme_pymc.files.layout import find_table
from saeme_pymc.files.marks import marks_of
from saeme_pymc.files.parquet import ParquetFiles
from saeme_pymc.files.typed_formats import R_FILES, STATISTICAL, tidied, without_decimals
from saeme_pymc.notices import Notice

_SMALL = 2_000_000  # bytes. A CSV file of this size is read whole.
_STRETCHES = 8  # of a megabyte, in a block
_TOP_ROWS = 100  # of data, from which the layout is found
_PARQUET_ROWS = 2**17
_HARMLESS = ("labels_look_alike", "missing_word_kept", "totals_among_data")  # they change no cell
_GZIP, _BINARY = b"\x1f\x8b", (b"PK\3\4", b"\xd0\xcf\x11\xe0", b"\xfd7zX", b"BZh", b"ARRO")


class NotPlainError(Exception):
    """A file's parts do not show what it means, so it must be read whole."""


class Stream(Protocol):
    """A file with named columns."""

    columns: list[str]
    share: float  # of it that has been read

    def frames(
        self, columns: Sequence[str], text: Collection[str], numbers: Collection[str]
    ) -> Iterator[pd.DataFrame]:
        """Its rows, as ``read_table`` gives them. ``numbers`` are the columns of amounts."""


def open_stream(file: Path) -> Stream | None:
    """``None`` for a file that is to be read whole."""
    if _start(file) == b"PAR1" or file.is_dir():
        return _Parquet(file)
    with suppress(NotPlainError):
        return _Delimited(file) if is_large(file) else None
    return None


def is_large(file: Path) -> bool:
    """Whether it can be streamed, and is better not read whole."""
    start = _start(file)
    can_stream = start == b"PAR1" or _is_delimited(file)
    packed = start.startswith(_GZIP) and not _is_typed(file)
    return packed or file.is_dir() or (can_stream and file.stat().st_size > _SMALL)


def refuse_unfinished(file: Path) -> None:
    """A CSV file that was cut within its last number looks whole, but for the line break."""
    if _is_delimited(file):
        with file.open("rb") as opened:
            opened.seek(max(file.stat().st_size - 8, 0))
            end = opened.read().rstrip(b"\0\x1a \t")
        if not end.endswith((b"\n", b"\r")):
            raise InputError(
                f"{file.name} ends early: its last line has no line break, so the file may have "
                "been cut short. Copy or export it again. If it is whole, add the line break."
            )


def _start(file: Path) -> bytes:
    with suppress(OSError), file.open("rb") as opened:  # read_table says what is wrong
        return opened.read(4)
    return b""


def _is_typed(file: Path) -> bool:
    return any(suffix.lower() in (*STATISTICAL, *R_FILES) for suffix in file.suffixes[-2:])


def _is_delimited(file: Path) -> bool:
    start = _start(file)
    is_binary = start.startswith((_GZIP, b"PAR1", *_BINARY))
    return bool(start) and not is_binary and not _is_typed(file)


@contextmanager
def _guarded(file: Path) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{file} cannot be read. {error}") from None
    except (pa.ArrowException, OSError, EOFError) as error:
        raise InputError(
            f"{file.name} cannot be read to its end. It is cut short or damaged "
            f"({str(error)[:300]}). Copy or export it again."
        ) from None


class _Parquet:
    def __init__(self, file: Path) -> None:
        with _guarded(file):
            self.file, self.parts, self.share = file, ParquetFiles(file), 0.0
        self.columns = self.parts.columns

    def frames(
        self, columns: Sequence[str], text: Collection[str], numbers: Collection[str]
    ) -> Iterator[pd.DataFrame]:
        said = set[str]()
        with _guarded(self.file):
            for table in self.parts.tables(columns, _PARQUET_ROWS):
                notes = list[Notice]()
                frame = without_decimals(table.to_pandas(use_threads=False))
                frame = tidied(frame, {}, {}, [], [], [], notes)
                _announce_new(notes, said, self.file)
                self.share += len(frame) / self.parts.rows
                yield frame


class _Delimited:
    """Each block of lines is read by the rules of ``read_table``, below the top of the file."""

    def __init__(self, file: Path) -> None:
        self.file, self.share = file, 0.0
        refuse_unfinished(file)
        with closing(self._blocks()) as blocks, _if_plain() as notes:
            first = next(blocks)
            self.layout = find_table(first, [], None, [], [], [], notes)
        top = first.numbers <= self.layout.rows[:_TOP_ROWS][-1]
        self.top = replace(first, cells=first.cells[: top.sum()], numbers=first.numbers[top])
        self.columns = list(self.layout.names.values())

    def frames(
        self, columns: Sequence[str], text: Collection[str], numbers: Collection[str]
    ) -> Iterator[pd.DataFrame]:
        kinds, said, done, is_cut = dict[str, str](), set[str](), 0, False
        for block in self._blocks():
            grid = joined([self.top, block]) if done else block
            with _if_plain() as notes:
                found = find_table(grid, [], None, [], [], [], notes)
                rows = found.rows[found.rows > done]
                # Notes end a table only at the end of the file.
                if found.names != self.layout.names or is_cut:
                    raise NotPlainError
                is_cut = bool(found.rows[-1] < _last_filled(grid))
                known = [name for name, kind in kinds.items() if kind == "text"]
                frame = self._typed(grid, rows, columns, [*text, *known], found.remarks, notes)
            done = int(block.numbers[-1])
            _announce_new(notes, said, self.file)
            for name, values in frame.items():
                kind = _kind_of(values, name in numbers)
                if kind is None or kinds.setdefault(str(name), kind) != kind:
                    raise NotPlainError
            yield frame

    def _typed(
        self,
        grid: Grid,
        rows: Ints,
        columns: Sequence[str],
        text: Collection[str],
        remarks: list[str],
        notes: list[Notice],
    ) -> pd.DataFrame:
        if not len(rows):
            raise NotPlainError
        cells, marks = grid.part(rows), marks_of(self.columns, remarks)
        read = (
            column_of(name, cells[at], rows, [], name == self.columns[0])
            for at, name in self.layout.names.items()
            if name in columns
        )
        return typed(read, grid.separator, None, marks, text, [], notes)

    def _blocks(self) -> Generator[Grid, None, None]:
        is_packed, size = _start(self.file).startswith(_GZIP), self.file.stat().st_size
        with self.file.open("rb") as raw, _if_plain() as notes:
            source = cast(BinaryIO, gzip.GzipFile(fileobj=raw)) if is_packed else raw
            stretches = grids_of(source, ("utf-8", "strict"), None, notes)
            while some := list(islice(stretches, _STRETCHES)):
                self.share = raw.tell() / size
                if notes:
                    raise NotPlainError
                yield joined(some)


@contextmanager
def _if_plain() -> Iterator[list[Notice]]:
    """Whatever would be refused, or guessed at with a warning, only the whole file can settle."""
    notes = list[Notice]()
    try:
        yield notes
    except (InputError, UnicodeError, OSError, EOFError, zlib.error):
        raise NotPlainError from None
    if any(note.code not in _HARMLESS for note in notes):
        raise NotPlainError


def _announce_new(notes: list[Notice], said: set[str], file: Path) -> None:
    announce([note.reworded(f"{file.name}: {note}") for note in notes if note not in said])
    said.update(notes)


def _last_filled(grid: Grid) -> int:
    last = grid.rows(grid.numbers[-_TOP_ROWS:])
    return max((number for number, row in last.items() if any(row)), default=0)


def _kind_of(values: pd.Series, is_number: bool) -> str | None:
    """None for labels with gaps or decimals, which later rows may show to be text."""
    if values.dtype.kind == "f" and not is_number:
        return None
    return {"f": "number", "i": "number", "b": "truth"}.get(values.dtype.kind, "text")
