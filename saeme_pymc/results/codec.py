"""Values as JSON beside one run of bytes, and back, with their types and without pickle.

``None``, booleans, whole numbers, finite floats, text and lists are themselves in JSON.
Anything else is ``{kind: [parts]}``, and only records and the kinds in ``_BUILDERS`` are built.
"""

import datetime as dt
import math
from collections.abc import Callable, Hashable, Mapping
from dataclasses import fields, is_dataclass
from decimal import Decimal
from typing import (
    Any,
    TypeAlias,
)

import numpy as np
import pandas as pd

from saeme_pymc.errors import InputError
from saeme_pymc.notices import Notice
from saeme_pymc.records import TAGS

_Parts: TypeAlias = tuple[str, list[object]]  # a kind, and what its builder takes
_Values: TypeAlias = np.ndarray | pd.api.extensions.ExtensionArray

_OWN = (
    "Define a component of your own with saeme_pymc.records.record, as in "
    '@record("a_tag_of_its_own"), and import its module before loading.'
)
_PLAIN_KINDS = "biufcMmUS"  # dtypes whose bytes are their whole meaning


def encode(value: object, store: bytearray) -> object:
    """The JSON form of a value. The contents of its arrays are appended to ``store``."""
    if value is None or type(value) in (bool, int, str):
        return value
    if type(value) is float and math.isfinite(value):
        return value
    if isinstance(value, Notice):
        return {"warning": [value.code, str.__str__(value)]}
    if isinstance(value, list):
        return [encode(item, store) for item in value]
    if isinstance(value, np.ndarray) and value.dtype.kind in _PLAIN_KINDS:
        dtype, start = value.dtype.newbyteorder("<"), len(store)
        store.extend(value.astype(dtype, copy=False).tobytes())
        return {"array": [dtype.str, list(value.shape), start]}
    kind, parts = _container_parts(value) or _pandas_parts(value) or _scalar_parts(value)
    return {kind: [encode(part, store) for part in parts]}


def decode(node: object, store: bytes, record: Callable[[str, dict], object]) -> Any:
    """The value that ``encode`` was given, with ``record(tag, fields)`` for each record."""
    if isinstance(node, list):
        return [decode(item, store, record) for item in node]
    if not isinstance(node, dict):
        return node
    [(kind, parts)] = node.items()
    if kind == "array":
        return _array(store, *parts)
    builder = record if kind == "record" else _BUILDERS[kind]
    return builder(*decode(parts, store, record))


def _container_parts(value: object) -> _Parts | None:
    match value:
        case tuple():
            return "tuple", list(value)
        case frozenset() | set():
            return "frozenset" if isinstance(value, frozenset) else "set", list(value)
        case Mapping():
            return "dict", [list(pair) for pair in value.items()]
        case np.ndarray():
            return "objects", [list(value.shape), value.ravel().tolist()]
        case _ if is_dataclass(value):
            cls = type(value)
            if cls not in TAGS:
                raise InputError(
                    f"The result holds a {cls.__name__}, which cannot be saved. {_OWN}"
                )
            return "record", [TAGS[cls], {f.name: getattr(value, f.name) for f in fields(value)}]
    return None


def _pandas_parts(value: object) -> _Parts | None:
    match value:
        case pd.DataFrame():
            columns = [_values(column) for _, column in value.items()]
            return "frame", [value.index, value.columns, columns, value.attrs]
        case pd.Series():
            return "series", [value.index, value.name, _values(value)]
        case pd.MultiIndex():
            return "multiindex", [list(value.levels), list(value.codes), list(value.names)]
        case pd.RangeIndex():
            return "range", [value.start, value.stop, value.step, value.name]
        case pd.Index():
            return "index", [_values(value), value.name]
        case pd.Categorical():
            return "categorical", [value.codes, value.categories, bool(value.ordered)]
        case pd.arrays.IntervalArray():
            return "intervals", [value.left, value.right, value.closed]
        case pd.api.extensions.ExtensionArray():
            return "extension", [str(value.dtype), value.tolist()]
    return None


def _scalar_parts(value: object) -> _Parts:
    if value is pd.NA or value is pd.NaT:
        return "na" if value is pd.NA else "nat", []
    match value:
        case np.generic():
            return "scalar", [np.asarray(value)]
        case float():
            return "float", [repr(value)]
        case Decimal():
            return "decimal", [str(value)]
        case bytes():
            return "bytes", [value.hex()]
        case pd.Interval():
            return "interval", [value.left, value.right, value.closed]
        case pd.Period():
            return "period", [value.ordinal, value.freqstr]
        case pd.Timestamp():
            return "timestamp", [value.to_datetime64(), value.tz and str(value.tz)]
        case pd.Timedelta():
            return "timedelta", [value.to_timedelta64()]
        case dt.date() | dt.time():
            return type(value).__name__, [value.isoformat()]
    raise InputError(
        f"The result holds {value!r}, a {type(value).__name__}, which cannot be saved. "
        f"Use text, numbers or dates as labels. {_OWN}"
    )


def _values(labelled: pd.Series | pd.Index) -> _Values:
    return labelled.to_numpy() if isinstance(labelled.dtype, np.dtype) else labelled.array


def _array(store: bytes, code: str, shape: list[int], start: int) -> np.ndarray:
    dtype = np.dtype(code)
    if dtype.kind not in _PLAIN_KINDS:
        raise ValueError(f"an array of type {code}")
    values = np.frombuffer(store, dtype, math.prod(shape), start)
    return values.reshape(shape).astype(dtype.newbyteorder("="))


def _objects(shape: list[int], items: list[object]) -> np.ndarray:
    return np.fromiter(items, object, len(items)).reshape(shape)


def _series(index: pd.Index | None, name: Hashable, values: _Values) -> pd.Series:
    return pd.Series(values, index, dtype=values.dtype, name=name)


def _frame(index: pd.Index, names: pd.Index, columns: list[_Values], attrs: dict) -> pd.DataFrame:
    numbered = {place: _series(None, None, values) for place, values in enumerate(columns)}
    frame = pd.DataFrame(numbered, pd.RangeIndex(len(index)))
    frame.index, frame.columns, frame.attrs = index, names, attrs
    return frame


def _timestamp(instant: np.datetime64, zone: str | None) -> pd.Timestamp:
    stamp = pd.Timestamp(instant)
    return stamp if zone is None else stamp.tz_localize("UTC").tz_convert(zone)


_BUILDERS: dict[str, Callable[..., object]] = {
    "warning": Notice,
    "tuple": lambda *items: items,
    "set": lambda *items: set(items),
    "frozenset": lambda *items: frozenset(items),
    "dict": lambda *pairs: dict(pairs),
    "objects": _objects,
    "frame": _frame,
    "series": _series,
    "multiindex": lambda levels, codes, names: pd.MultiIndex(levels, codes, names=names),
    "range": lambda start, stop, step, name: pd.RangeIndex(start, stop, step, name=name),
    "index": lambda values, name: pd.Index(values, values.dtype, name=name, tupleize_cols=False),
    "categorical": pd.Categorical.from_codes,
    "intervals": pd.arrays.IntervalArray.from_arrays,
    "extension": lambda dtype, items: pd.Series(items, dtype=dtype).array,
    "na": lambda: pd.NA,
    "nat": lambda: pd.NaT,
    "scalar": lambda array: array[()],
    "float": float,
    "decimal": Decimal,
    "bytes": bytes.fromhex,
    "interval": pd.Interval,
    "period": lambda ordinal, freq: pd.Period(ordinal=ordinal, freq=freq),
    "timestamp": _timestamp,
    "timedelta": pd.Timedelta,
    "datetime": dt.datetime.fromisoformat,
    "date": dt.date.fromisoformat,
    "time": dt.time.fromisoformat,
}
