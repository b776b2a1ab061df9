"""A user's table, read one checked column at a time."""

import hashlib
from dataclasses import dataclass
from numbers import Number, Real

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from saeme_pymc.arrays import Bools, Ints
from saeme_pymc.errors import InputError, counted, listing, plural, suggestion
from saeme_pymc.inputs.frames import as_pandas


@dataclass(frozen=True)
class Table:
    """A DataFrame with what its error messages need: its name, and where its areas are."""

    frame: pd.DataFrame
    name: str
    area: str | None = None
    time: str | None = None  # if a row is an area in one period

    def has(self, column: object) -> bool:
        """Whether the column exists."""
        return isinstance(column, str | int) and column in self.frame.columns

    def column(self, column: object) -> pd.Series:
        """One column, as it is."""
        if not isinstance(column, str | int):
            raise InputError(
                f"A column of {self.name} must be given by its name, not as "
                f"{type(column).__name__}."
            )
        if not self.has(column):
            hint = suggestion(column, self.frame.columns)
            hint += f" Its columns are {listing(self.frame.columns, 20)}."
            raise InputError(f"{self.name} has no column {column!r}.{hint}")
        values = self.frame[column]
        if isinstance(values, pd.DataFrame):
            raise InputError(f"{self.name} has several columns called {column!r}. Rename them.")
        return values

    def row_keys(self) -> Ints:
        """A whole number for each row's label, whatever its type."""
        index = self.frame.index
        if index.dtype.kind in "iu" and not index.hasnans:
            return index.to_numpy(np.intp)
        return pd.util.hash_array(np.array([str(label) for label in index], object)).view(np.intp)

    def labels(self, column: object) -> pd.Series:
        """A column of areas or categories, with no gaps."""
        values = self.column(column)
        self.refuse(values.isna(), f"{column} is missing", "Fill it in, or remove those rows.")
        return values

    def numbers(self, column: object, *, needed: Bools | bool = True) -> np.ndarray:
        """A column of finite numbers. It may have gaps only where ``needed`` is false."""
        values = self.column(column)
        if values.dtype.kind not in "biuf":
            values = values.astype(object)
            text = values.notna() & ~values.map(lambda cell: isinstance(cell, Number | np.bool_))
            odd = text & pd.to_numeric(values.astype(str), errors="coerce").isna()
            shown = odd if odd.any() else text
            examples = listing([repr(value) for value in values[shown].unique()], 3)
            self.refuse(
                shown,
                f"{column} must be numeric, but holds text ({examples})",
                "Convert it to numbers, with empty cells for missing values.",
            )
        numbers = values.to_numpy(dtype=float, na_value=np.nan)
        self.refuse(np.isinf(numbers), f"{column} is infinite", "Correct those values.")
        gaps = np.isnan(numbers) & needed
        self.refuse(gaps, f"{column} is missing", "Fill it in, or remove those rows yourself.")
        return numbers

    def amounts(self, source: object, meaning: str, *, needed: Bools | bool = True) -> np.ndarray:
        """Numbers that cannot be negative, from a column or from one number for all rows."""
        if isinstance(source, Real) and not isinstance(source, bool) and not self.has(source):
            if not 0 <= float(source) < np.inf:
                raise InputError(f"{source} is negative or not finite. {meaning}")
            return np.full(len(self.frame), float(source))
        numbers = self.numbers(source, needed=needed)
        self.refuse(numbers < 0, f"{source} is negative", meaning)
        return numbers

    def positive(self, source: object, meaning: str, *, needed: Bools | bool = True) -> np.ndarray:
        """Numbers above zero."""
        numbers = self.amounts(source, meaning, needed=needed)
        self.refuse((numbers == 0) & needed, f"{source} is zero", meaning)
        return numbers

    def area_index(self) -> pd.Index:
        """The areas of a table that must have one row for each."""
        if self.time is not None:
            return self._panel_index()
        index = pd.Index(self.labels(self.area))
        if index.has_duplicates:
            raise InputError(
                f"{self.area} is duplicated in {self.name} for "
                f"{counted(index[index.duplicated()].unique())}. Give each area one row."
            )
        return index

    def _panel_index(self) -> pd.MultiIndex:
        index = pd.MultiIndex.from_arrays([self.labels(self.area), self.labels(self.time)])
        if index.has_duplicates:
            raise InputError(
                f"{self.area} and {self.time} are repeated in {self.name} for "
                f"{listing(index[index.duplicated()].unique())}. Give each area one row a period."
            )
        return index

    def where(self, rows: ArrayLike) -> str:
        """``2 areas: Butte, Kings``, or ``5 rows in 2 areas: Butte, Kings``."""
        rows = np.asarray(rows, dtype=bool)
        if self.area is None or self.frame[self.area][rows].isna().any():
            return f"{counted(self.frame.index[rows], 'row')} of {self.name}"
        if self.time is not None and not self.frame[self.time][rows].isna().any():
            pairs = self.frame.loc[rows, [self.area, self.time]]
            return counted(list(pairs.itertuples(index=False, name=None)), "row")
        areas = counted(self.frame[self.area][rows].unique())
        if self.frame[self.area].is_unique:
            return areas
        return f"{plural(int(rows.sum()), 'row')} of {self.name}, in {areas}"

    def refuse(self, rows: ArrayLike, fault: str, remedy: str) -> None:
        """Raise if any row is flagged."""
        if np.any(rows):
            raise InputError(f"{fault} for {self.where(rows)}. {remedy}")


def table_of(frame: object, name: str, area: str | None = None) -> Table:
    """Check that an argument is a DataFrame with rows. A named index counts as columns."""
    frame = as_pandas(frame)
    if not isinstance(frame, pd.DataFrame):
        remedy = "sae.read_table reads one from a file."
        if hasattr(frame, "estimates"):
            remedy = "sae.smooth_variances(result) makes one from direct estimates."
        raise InputError(
            f"{name} must be a pandas DataFrame, not {type(frame).__name__}. Polars and Arrow "
            f"tables will do too, and {remedy}"
        )
    if len(frame) == 0:
        raise InputError(f"{name} has no rows.")
    hidden = [level for level in frame.index.names if level and level not in frame.columns]
    table = Table(frame.reset_index(hidden) if hidden else frame, name, area)
    if area is not None:
        table.labels(area)
    return table


def digest(*arrays: ArrayLike | None) -> str:
    """A hash of the values that an estimator read."""
    state = hashlib.sha256()
    for array in arrays:
        if isinstance(array, pd.Index):
            state.update("\0".join(map(str, array)).encode())
        elif array is not None:
            state.update(np.ascontiguousarray(array, dtype=float).data)
    return state.hexdigest()
