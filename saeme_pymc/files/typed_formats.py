"""Files that store their columns' types: Parquet, Arrow, R, Stata, SPSS and SAS."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Collection, Mapping
from decimal import Decimal
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from saeme_pymc.errors import InputError, listing
from saeme_pymc.files.archives import chosen
from saeme_pymc.files.decoding import recoding
from saeme_pymc.files.grid import check_shape
from saeme_pymc.files.marks import without_codes
from saeme_pymc.files.parquet import ParquetFiles
from saeme_pymc.files.r_classes import constructors
from saeme_pymc.notices import Notice
from saeme_pymc.shared_state import ignoring

_READERS = {
    ".dta": "read_dta",
    ".sav": "read_sav",
    ".zsav": "read_sav",
    ".por": "read_por",
    ".sas7bdat": "read_sas7bdat",
    ".xpt": "read_xport",
    ".ssp": "read_xport",
}
STATISTICAL = tuple(_READERS)
R_FILES = (".rds", ".rda", ".rdata")
_ZERO_PADDED = re.compile(r"N(\d+)(?:\.0)?|Z(\d+)(?:\.0?)?|%0(\d+)\.0[fg]")  # SPSS, SAS, Stata


def read_arrow(file: Path, kind: str) -> pd.DataFrame:
    """The table, with a named index as columns."""
    from pyarrow import dataset

    if file.is_dir():
        parts = ParquetFiles(file)
        check_shape(parts.rows, len(parts.columns))
        names = [name for name in parts.columns if not name.startswith("__index_level_")]
        tables = list(parts.tables(names, max(parts.rows, 1))) or [pa.table({})]
        return without_decimals(pa.concat_tables(tables, promote_options="permissive").to_pandas())
    source = dataset.dataset(file, format=kind)
    check_shape(source.count_rows(), len(source.schema))
    frame = source.to_table().to_pandas()
    hidden = [name for name in frame.index.names if name and name not in frame.columns]
    frame = (frame.reset_index(hidden) if hidden else frame).reset_index(drop=True)
    return without_decimals(frame)


def without_decimals(frame: pd.DataFrame) -> pd.DataFrame:
    """With ordinary numbers for Arrow's decimals."""
    for name, values in frame.items():
        if values.dtype == object and isinstance(next(iter(values.dropna()), None), Decimal):
            frame[name] = _whole(values.astype(float))
    return frame


def read_r(
    file: Path, member: str | None, encoding: str | None
) -> tuple[pd.DataFrame, dict[str, dict[object, str]]]:
    """A data frame or a labelled matrix, and its value labels. Row names become a first column."""
    import rdata

    with ignoring(module="rdata"):  # about a tibble's classes, and the file's suffix
        parsed = rdata.parser.parse_file(file)
        found = rdata.conversion.convert(
            parsed, constructors(), default_encoding=encoding or "utf-8"
        )
    tables = {
        str(name): value if isinstance(value, pd.DataFrame) else value.to_pandas()
        for name, value in (found if isinstance(found, dict) else {"": found}).items()
        if isinstance(value, pd.DataFrame) or len(getattr(value, "dims", ())) == 2
    }
    if not tables:
        raise InputError("It holds no data frame. In R, save as.data.frame() of the object.")
    frame = tables[chosen(tables, list(tables), member, "member")]
    labels, frame = frame.attrs.pop("value_labels", {}), frame.rename(columns=str)
    frame = frame.rename_axis(columns=None).reset_index(
        drop=frame.index.dtype.kind in "iu", names="column_1"
    )
    return frame.apply(_plain), labels


def read_statistical(
    file: Path, encoding: str | None, catalogue: str | PathLike[str] | None, notes: list[Notice]
) -> tuple[pd.DataFrame, dict[str, dict[object, str]], dict[str, str]]:
    """The stored values, and each column's value labels and display format."""
    import pyreadstat

    suffix = file.suffix.lower()
    read = getattr(pyreadstat, _READERS[suffix])
    options: dict[str, Any] = {"encoding": encoding} if encoding and suffix != ".por" else {}
    _, shape = read(str(file), metadataonly=True, **options)
    check_shape(shape.number_rows or 0, shape.number_columns)
    frame, about = read(str(file), **options)
    is_open = suffix == ".dta" and encoding is None
    if is_open and (guess := _stata_code_page(file, frame, about, notes)):
        return read_statistical(file, guess, catalogue, notes)
    labels, formats = dict(about.variable_value_labels), about.original_variable_types
    if catalogue is None and suffix == ".sas7bdat":
        beside = (file.with_suffix(".sas7bcat"), file.with_name("formats.sas7bcat"))
        catalogue = next(filter(Path.is_file, beside), None)
    if catalogue is not None:
        catalogue = Path(catalogue).expanduser()
        if not catalogue.is_file():
            raise InputError(f"Its catalogue {catalogue} does not exist. Check the path.")
        known = pyreadstat.read_sas7bcat(str(catalogue), **options)[1].value_labels
        labels |= {
            name: known[key] for name, key in about.variable_to_label.items() if key in known
        }
    return frame.apply(_plain), labels, formats


def _stata_code_page(
    file: Path, frame: pd.DataFrame, about: Any, notes: list[Notice]
) -> str | None:
    """Before version 14, Stata's files state no encoding, and are read as Western."""
    with file.open("rb") as opened:
        if re.match(rb"<stata_dta><header><release>(11[89]|12)", opened.read(40)):
            return None
    texts = [text for known in about.variable_value_labels.values() for text in known.values()]
    for _, values in frame.items():
        texts += list(values.unique()[:1000]) if values.dtype.kind == "O" else []
    return recoding([text for text in texts if isinstance(text, str)], notes)


def tidied(
    frame: pd.DataFrame,
    labels: Mapping[str, Mapping[object, str]],
    formats: Mapping[str, str],
    missing: list[str],
    text: Collection[str],
    numbers: Collection[str],
    notes: list[Notice],
) -> pd.DataFrame:
    """The table with its value labels, and its text as a text file's would be."""
    table = {}
    for name, values in frame.items():
        column, known = str(name), labels.get(str(name), {})
        if not all(map(pd.api.types.is_hashable, values.dropna()[:1])):  # Parquet can nest lists
            table[column] = values
            continue
        if pd.api.types.infer_dtype(values) == "string":
            is_tidy = all(cell and _trim(cell) == cell for cell in values.dropna().unique())
            if not is_tidy or values.dtype != "str":
                values = _each(values, lambda cell: _trim(cell) or None)
        if missing:
            gone = [
                value
                for value in values.dropna().unique()
                if {_code(value), known.get(value)} & set(missing)
            ]
            values = _whole(values.mask(values.isin(gone)))
        if values.dtype in (np.int64, np.int32, np.float64) and column not in (*numbers, *text):
            values = pd.Series(without_codes(values.to_numpy(), column, notes), values.index)
        padded = _ZERO_PADDED.fullmatch(formats.get(column) or "")
        width = int(next(filter(None, padded.groups()))) if padded else 0
        if column in numbers:
            values = _as_numbers(values)
        elif known and column not in text:
            values = _labelled(values, known, notes)
        elif column in text or (width and (values < 10 ** (width - 1)).any()):
            values = _each(values, lambda value, width=width: _code(value).zfill(width))
        table[_trim(column)] = values
    return pd.DataFrame(table)


def _as_numbers(values: pd.Series) -> pd.Series:
    try:
        return pd.to_numeric(values)
    except (TypeError, ValueError) as error:
        raise InputError(f"{values.name} is named in numbers=, but: {error}.") from None


def _trim(text: str) -> str:
    return unicodedata.normalize("NFC", text).replace("\0", "").strip()


def _code(value: object) -> str:
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value)


def _each(values: pd.Series, change: Callable[..., str | None]) -> pd.Series:
    return values.map({value: change(value) for value in values.dropna().unique()})


def _plain(values: pd.Series) -> pd.Series:
    """Integers with gaps come as objects, or in types that a text file would not give."""
    kind = pd.api.types.infer_dtype(values)
    if kind in ("integer", "floating", "mixed-integer-float", "empty"):
        return (
            _whole(values.astype(float))
            if values.hasnans or kind != "integer"
            else values.astype("int64")
        )
    return values.astype(bool) if kind == "boolean" and not values.hasnans else values


def _whole(values: pd.Series) -> pd.Series:
    """SPSS and SAS store every number as a float, even an area's code."""
    whole = values.dtype.kind == "f" and ((values % 1 == 0) & (values.abs() < 2**53)).all()
    return values.astype("int64") if whole and not values.hasnans else values


def _labelled(values: pd.Series, known: Mapping[object, str], notes: list[Notice]) -> pd.Series:
    """Categories in the order of their codes. Two codes never become one category."""
    codes = sorted(values.dropna().unique())
    names = {code: _trim(known[code]) for code in codes if code in known}
    if len(names) < len(codes):
        if names:
            pairs = listing([f"{_code(code)} is {name!r}" for code, name in names.items()], 5)
            notes.append(
                Notice(
                    "codes_kept",
                    f"{values.name} keeps its codes, because only some have labels: {pairs}. "
                    "If any stand for missing values, pass missing= with their labels.",
                )
            )
        return values
    times = Counter(names.values())
    names = {
        code: name if times[name] == 1 else f"{name} ({_code(code)})"
        for code, name in names.items()
    }
    return values.map(names).astype(pd.CategoricalDtype(list(names.values())))
