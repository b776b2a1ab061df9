"""A population in batches of rows, from a table or from a file that need not fit in memory.

Batches have the same length whatever their source, so that what is computed from them does too.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from os import PathLike
from pathlib import Path
from typing import NamedTuple, TypeAlias

import pandas as pd

from saeme_pymc.errors import InputError, held_warnings, listing, suggestion
from saeme_pymc.files import read_table
from saeme_pymc.files.streams import NotPlainError, Stream, open_stream, refuse_unfinished
from saeme_pymc.inputs.populations import COUNT_NAMES
from saeme_pymc.inputs.table import Table, table_of
from saeme_pymc.progress import progress_bar

Source: TypeAlias = pd.DataFrame | str | PathLike[str]

BATCH_ROWS = 2**17


class Needs(NamedTuple):
    """The columns to read from a file."""

    columns: Sequence[str]
    optional: Collection[str]
    labels: Mapping[str, pd.Index]  # those that a fit knows, whose type the file's should have
    numbers: Collection[str]  # unless they are labels


def batches_of(
    source: Source, needs: Needs, progress: bool, whole: bool = False
) -> Iterator[Table]:
    """A file's rows are numbered from 1, and a table's keep their labels.

    If a later batch shows that a file cannot be streamed, it raises ``NotPlainError``. Start again
    with ``whole``.
    """
    name = "population"
    if isinstance(source, str | PathLike):
        file = Path(source).expanduser()
        name, stream = file.name, None if whole else open_stream(file)
        if stream is not None:
            streamed, first = _streamed(file, stream, needs, progress), None
            with suppress(NotPlainError):
                first = next(streamed)
            if first is not None:
                yield first
                yield from streamed
                return
        source = read_whole(file, needs.labels)
    frame = table_of(source, name).frame
    with progress_bar("Reading", len(frame), progress) as report:
        for start in range(0, len(frame), BATCH_ROWS):
            yield Table(frame.iloc[start : start + BATCH_ROWS], name)
            report(start + BATCH_ROWS)


def lacks_column(source: Source, column: object) -> bool:
    """Whether this is the name of a column that the population does not have."""
    if not isinstance(column, str):
        return False
    if not isinstance(source, str | PathLike):
        return not table_of(source, "population").has(column)
    stream = open_stream(Path(source).expanduser())
    with held_warnings():
        return column not in (read_table(source) if stream is None else stream).columns


def read_whole(file: Path, labels: Mapping[str, pd.Index]) -> pd.DataFrame:
    """A file at once. ``labels`` are those that a fit knows, whose types the file's get."""
    frame = read_table(file)
    refuse_unfinished(file)
    differing = [
        name
        for name, known in labels.items()
        if name in frame and _is_text(known) and frame[name].dtype.kind in "iuf"
    ]
    if differing:
        with held_warnings():
            frame = read_table(file, text=differing)
    return _like_the_fit(frame, labels).set_axis(pd.RangeIndex(1, len(frame) + 1))


def _streamed(file: Path, stream: Stream, needs: Needs, progress: bool) -> Iterator[Table]:
    for name in needs.columns:
        if name not in stream.columns and name not in needs.optional:
            hint = (
                f"{suggestion(name, stream.columns)} Its columns are {listing(stream.columns, 20)}."
            )
            raise InputError(f"{file.name} has no column {name!r}.{hint}")
    columns = [
        name for name in stream.columns if name in needs.columns or name.casefold() in COUNT_NAMES
    ]
    text = [name for name, labels in needs.labels.items() if _is_text(labels)]
    numbers = {*needs.numbers, *needs.labels, *({*columns} - {*needs.columns})} - {*text}
    done = 0
    with progress_bar("Reading", 100, progress) as report:
        for frame in _evened(stream.frames(columns, text, numbers)):
            frame = _like_the_fit(frame, needs.labels)
            yield Table(frame.set_axis(pd.RangeIndex(done + 1, done + len(frame) + 1)), file.name)
            done += len(frame)
            report(round(100 * stream.share))
    if not done:
        raise InputError(f"{file.name} has no rows.")


def _evened(frames: Iterator[pd.DataFrame]) -> Iterator[pd.DataFrame]:
    held, rows = [], 0
    for frame in frames:
        held.append(frame)
        rows += len(frame)
        if rows >= BATCH_ROWS:
            frame, full = pd.concat(held), rows - rows % BATCH_ROWS
            yield from (frame[start : start + BATCH_ROWS] for start in range(0, full, BATCH_ROWS))
            held, rows = [frame[full:]] if rows > full else [], rows - full
    if rows:
        yield pd.concat(held)


def _is_text(labels: pd.Index) -> bool:
    return len(labels) > 0 and all(isinstance(label, str) for label in labels[:1000])


def _like_the_fit(frame: pd.DataFrame, known: Mapping[str, pd.Index]) -> pd.DataFrame:
    """Text gives no type, so codes are numbers where the fit's are."""
    for name, labels in known.items():
        if name in frame and labels.dtype.kind in "iuf" and frame[name].dtype.kind == "O":
            numbers = pd.to_numeric(frame[name].astype(object), errors="coerce")
            if numbers.count() == frame[name].count():
                frame = frame.assign(**{name: numbers})
    return frame
