"""R's classes of column that mean more than their stored numbers."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

Attributes = Mapping[str, Any]

_NO_INTEGER = np.iinfo(np.int64).min


class _Labelled(NamedTuple):
    values: np.ndarray
    labels: dict[object, str]


def constructors() -> dict[str | bytes, Callable[[Any, Attributes], Any]]:
    """For rdata. A data frame gets its columns' value labels in ``attrs["value_labels"]``."""
    import rdata

    usual = rdata.conversion.DEFAULT_CLASS_MAP

    def data_frame(columns: Any, about: Attributes) -> pd.DataFrame:
        named = columns if isinstance(columns, Mapping) else {}
        labelled = {name: one for name, one in named.items() if isinstance(one, _Labelled)}
        plain = {**named, **{name: one.values for name, one in labelled.items()}} or columns
        frame = usual["data.frame"](plain, about)
        frame.attrs["value_labels"] = {str(name): one.labels for name, one in labelled.items()}
        return frame

    return {
        **usual,
        "data.frame": data_frame,
        "Date": lambda days, _: pd.to_datetime(pd.Series(days, dtype=float), unit="D").array,
        "POSIXct": lambda seconds, _: pd.to_datetime(seconds, unit="s", utc=True).array,
        "integer64": _integer64,
        "haven_labelled": _haven_labelled,
    }


def _integer64(doubles: np.ndarray, _: Attributes) -> pd.api.extensions.ExtensionArray:
    """The bits of each double are those of a whole number."""
    whole = np.asarray(doubles, np.float64).view(np.int64)
    gaps = whole == _NO_INTEGER
    values = pd.arrays.IntegerArray(whole, gaps)
    is_rounded = gaps.any() and np.abs(whole[~gaps]).max(initial=0) > 2**53  # gaps make floats
    return values.astype("string") if is_rounded else values


def _haven_labelled(stored: np.ndarray, about: Attributes) -> _Labelled:
    """The values that SPSS declared missing are so here, as they are from its own files."""
    values = np.ma.asarray(stored)
    gaps = np.ma.getmaskarray(values) | np.isin(values.data, about.get("na_values", []))
    if (span := about.get("na_range")) is not None:
        gaps |= (values.data >= span[0]) & (values.data <= span[1])
    is_text = values.dtype.kind in "OU"
    plain = np.where(gaps, np.array(None if is_text else np.nan), values.data)
    codes = about.get("labels", ())
    if not hasattr(codes, "dims"):  # rdata keeps the names of numbers alone
        return _Labelled(plain, {})
    names = codes[codes.dims[0]].to_numpy().tolist()
    return _Labelled(plain, dict(zip(codes.to_numpy().tolist(), names, strict=True)))
