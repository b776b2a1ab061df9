"""The columns that put rows into groups, for effects and for estimates by group."""

from collections.abc import Collection, Sequence
from typing import Self

import numpy as np
import pandas as pd

from saeme_pymc.arrays import Bools, Ints
from saeme_pymc.errors import InputError, listing
from saeme_pymc.inputs.formula import Formula
from saeme_pymc.inputs.group_terms import GroupTerm
from saeme_pymc.inputs.labels import levels_of, positions
from saeme_pymc.inputs.table import Table
from saeme_pymc.records import record

# Their variables mean something else.
_TAKEN = ("area", "unit", "share", "spatial", "weighting", "area_means")


@record("coded")
class Coded:
    """Each row's place among some levels. Those of several columns are a ``MultiIndex``."""

    levels: pd.Index
    codes: Ints

    def take(self, rows: slice | Ints | Bools) -> Self:
        """Some of the rows, with all the levels."""
        return type(self)(self.levels, self.codes[rows])


def coded(table: Table, column: object) -> Coded:
    """One column, which must have no gaps."""
    labels = table.labels(column)
    levels = levels_of(labels)
    return Coded(levels, positions(labels, levels, table.name, table.name))


def crossed(parts: Sequence[Coded]) -> Coded:
    """The combinations that occur, in the order of the parts' own levels."""
    if len(parts) == 1:
        return parts[0]
    codes = np.zeros(len(parts[0].codes), dtype=np.intp)
    for part in parts:
        codes = pd.factorize(codes * len(part.levels) + part.codes, sort=True)[0]
    example = np.empty(codes.max() + 1, dtype=np.intp)
    example[codes] = np.arange(len(codes))
    levels = pd.MultiIndex.from_arrays([part.levels[part.codes[example]] for part in parts])
    return Coded(levels, codes)


def read_grouping(table: Table, columns: Sequence[object]) -> Coded:
    """The combinations of some columns."""
    return crossed([coded(table, column) for column in columns])


def effect_terms(formula: Formula, area: str | None) -> dict[str, GroupTerm]:
    """The formula's groupings by name. The areas' own effect is there whether written or not."""
    return {group_name(columns, area): columns for columns in formula.groups if columns != (area,)}


def group_name(columns: GroupTerm, area: str | None) -> str:
    """By which the rows and the parameters know a grouping."""
    return "area" if columns == (area,) else ":".join(columns).replace("/", "_")  # netCDF has no /


def read_groupings(formula: Formula, table: Table, names: Collection[str]) -> dict[str, Coded]:
    """The groups of each ``(1 | g)``, beside coefficients with these ``names``."""
    groups = {}
    for name, columns in effect_terms(formula, table.area).items():
        if name in _TAKEN or f"sigma_{name}" in names or name.strip(":") != name or "::" in name:
            raise InputError(
                f"The effect (1 | {name}) would have parameters such as sigma_{name}, whose names "
                f"are taken or not allowed. Rename the column {listing(columns)}."
            )
        groups[name] = read_grouping(table, columns)
        if len(groups[name].levels) < 2:
            raise InputError(
                f"{name} has the one level {listing(groups[name].levels)} in {table.name}, so its "
                f"effect is the intercept. Remove (1 | {name}) from the formula."
            )
    return groups


def beside_fitted(table: Table, fitted: pd.Index) -> Coded:
    """The groups of other rows. Their levels are the ``fitted`` ones, and then any new ones."""
    columns = [str(name) for name in fitted.names]
    found = read_grouping(table, columns)
    for place, column in enumerate(columns):
        here, known = (levels.unique(level=place) for levels in (found.levels, fitted))
        seen = positions(here, known, f"{column} in {table.name}", "the fitted data")
        if column != table.area and (seen < 0).all() and len(here) >= len(known):
            raise InputError(
                f"{column} in {table.name} has none of the fitted levels: it has {listing(here)}, "
                f"and the fit has {listing(known)}. Code both alike."
            )
    seen = positions(found.levels, fitted, table.name, "the fitted data")
    new = found.levels[seen < 0]
    seen[seen < 0] = len(fitted) + np.arange(len(new))
    return Coded(fitted.append(new) if len(new) else fitted, seen[found.codes])
