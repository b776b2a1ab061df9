"""The columns by which units are compared, as numbers."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from saeme_pymc.errors import InputError, listing
from saeme_pymc.inputs.labels import lookalike_notes
from saeme_pymc.inputs.table import Table
from saeme_pymc.notices import Notice


@dataclass(frozen=True)
class Features:
    """How the register codes its features: ranks if ordered, and codes if nominal."""

    names: tuple[str, ...]
    nominal: np.ndarray
    labels: tuple[pd.Index | None, ...]  # of each feature that has categories

    @property
    def notes(self) -> list[Notice]:
        """Warnings of nominal categories that look alike."""
        return [
            note
            for name, labels, nominal in zip(self.names, self.labels, self.nominal, strict=True)
            if nominal and labels is not None
            for note in lookalike_notes(labels, name)
        ]

    def of(self, table: Table, *rows: np.ndarray) -> list[np.ndarray]:
        """Units × features, for each selection of the table's rows."""
        found = [np.empty((chosen.sum(), len(self.names)), order="F") for chosen in rows]
        for j, (name, labels) in enumerate(zip(self.names, self.labels, strict=True)):
            values = table.numbers(name) if labels is None else codes_in(labels, table, name)
            for matrix, chosen in zip(found, rows, strict=True):
                matrix[:, j] = values[chosen]
        return found


def codes_in(labels: pd.Index, table: Table, name: str) -> np.ndarray:
    """Each row's place among the register's labels."""
    column = table.labels(name)
    own, distinct = pd.factorize(column)
    codes = labels.get_indexer(pd.Index(np.asarray(distinct)))[own]
    table.refuse(
        codes < 0,
        f"{name} has values that population lacks ({listing(column[codes < 0].unique(), 3)})",
        "Use the same labels in both tables.",
    )
    return codes


def read_features(
    table: Table,
    features: str | Sequence[str],
    nominal: str | Sequence[str],
    barred: Sequence[str | None],
) -> Features:
    """Check the names, and find each feature's kind."""
    names, unordered = _names(features, "features"), _names(nominal, "nominal")
    columns = [table.labels(name) for name in names]
    if not names or len(set(names)) < len(names):
        raise InputError("features must name at least one column, and each only once.")
    if unusable := [name for name in names if name in barred]:
        raise InputError(
            f"{listing(unusable)} cannot be a feature. Features describe every unit, whether or "
            "not it was observed."
        )
    if unknown := [name for name in unordered if name not in names]:
        raise InputError(f"nominal names {listing(unknown)}, which features does not.")
    kinds = [column.name in unordered or _is_nominal(column) for column in columns]
    return Features(names, np.array(kinds), tuple(map(_labels, columns, kinds)))


def _names(given: object, argument: str) -> tuple[str, ...]:
    if isinstance(given, str):
        return (given,)
    if not isinstance(given, list | tuple | pd.Index | np.ndarray):
        raise InputError(f"{argument} must be a list of column names, not {type(given).__name__}.")
    return tuple(pd.Index(given).tolist())


def _is_nominal(column: pd.Series) -> bool:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return not column.dtype.ordered
    if column.dtype == object:
        numbers = ("integer", "floating", "mixed-integer-float")
        return pd.api.types.infer_dtype(column) not in numbers
    return column.dtype.kind in "bO"


def _labels(column: pd.Series, nominal: bool) -> pd.Index | None:
    if nominal:
        return pd.Index(np.asarray(column.unique()))
    return column.dtype.categories if isinstance(column.dtype, pd.CategoricalDtype) else None
