"""A Parquet file, or a folder of them whose subfolders are named ``column=value``."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from urllib.parse import unquote

import pyarrow as pa

from saeme_pymc.errors import InputError, listing

_NULL = "__HIVE_DEFAULT_PARTITION__"


class ParquetFiles:
    """Their rows, file after file in the order of their names."""

    def __init__(self, source: Path) -> None:
        from pyarrow import parquet

        self.files = _files_in(source) if source.is_dir() else [source]
        self.rows = sum(parquet.read_metadata(file).num_rows for file in self.files)
        keys = [_keys(file.relative_to(source)) if source.is_dir() else {} for file in self.files]
        stored = [parquet.read_schema(file).names for file in self.files]
        self.columns = list(dict.fromkeys([*stored[0], *keys[0]]))
        for file, names, own in zip(self.files, stored, keys, strict=True):
            if odd := {*names, *own} ^ set(self.columns):
                raise InputError(
                    f"{file.name} and {self.files[0].name} in the folder differ in the columns "
                    f"{listing(sorted(odd))}. Keep only one table's files there."
                )
        self.keys = {
            name: _typed([own[name] for own in keys]) for name in keys[0] if name not in stored[0]
        }

    def tables(self, columns: Sequence[str], rows: int) -> Iterator[pa.Table]:
        """Those columns, so many rows at a time."""
        from pyarrow import parquet

        stored = [name for name in columns if name not in self.keys]
        for place, file in enumerate(self.files):
            # Without these options a whole row group is held.
            with parquet.ParquetFile(file, buffer_size=2**20, pre_buffer=False) as opened:
                for batch in opened.iter_batches(rows, columns=stored, use_threads=False):
                    parts = {
                        name: pa.repeat(self.keys[name][place], len(batch))
                        if name in self.keys
                        else batch[name]
                        for name in columns
                    }
                    yield pa.table(parts)


def _files_in(folder: Path) -> list[Path]:
    """Writers keep their own notes in files that start with a dot or an underscore."""
    files = [
        file
        for file in sorted(folder.rglob("*"))
        if file.is_file() and not any(part[0] in "._" for part in file.relative_to(folder).parts)
    ]
    if others := [file.name for file in files if not is_parquet(file)] or (
        [] if files else ["none"]
    ):
        raise InputError(
            f"It is not a file, nor a folder of Parquet files alone: it has {listing(others, 3)}. "
            "Give the path of one file."
        )
    return files


def is_parquet(file: Path) -> bool:
    """By its first bytes."""
    with file.open("rb") as opened:
        return opened.read(4) == b"PAR1"


def _keys(path: Path) -> dict[str, str]:
    pairs = (part.partition("=") for part in path.parts[:-1])
    return {unquote(name): unquote(value) for name, sign, value in pairs if sign}


def _typed(values: list[str]) -> pa.Array:
    """A folder's name has no type. Codes keep their leading zeros."""
    texts = pa.array([None if value == _NULL else value for value in values], pa.string())
    is_whole = all(re.fullmatch(rf"0|-?[1-9]\d{{0,14}}|{_NULL}", value) for value in values)
    return texts.cast(pa.int64()) if is_whole else texts
