"""What the index of a result's estimates means."""

from collections.abc import Hashable, Sequence
from typing import Literal

from saeme_pymc.inputs.periods import Periods
from saeme_pymc.records import record

RowKind = Literal["area", "group", "cell", "area_period", "period"]


@record("dimensions")
class Dimensions:
    """The part that each level of the index plays in a table of counts."""

    area: Hashable
    by: list[Hashable]
    outcomes: list[Hashable]

    def summed_to(self, names: Sequence[Hashable]) -> "Dimensions | None":
        """A sum is still a table by area if it keeps a geography first and an outcome last."""
        by = [name for name in names if name in self.by]
        outcomes = [name for name in names if name in self.outcomes]
        if outcomes and list(names[1:]) == [*by, *outcomes]:
            return Dimensions(names[0], by, outcomes)
        return None


@record("rows")
class Rows:
    """A row is an area, a group of them, a table's cell, an area in a period, or a period."""

    kind: RowKind = "area"
    table: Dimensions | None = None  # if the cells are the counts of a table by area
    periods: Periods | None = None  # if the index's last level is the period
    categories: Hashable = None  # the level whose labels share out each area's units

    @property
    def noun(self) -> str:
        """What to call a row in a sentence."""
        return self.kind.replace("_", "-")

    @property
    def are_areas(self) -> bool:
        """Whether one column labels the rows, as a map needs. Groups may be regions."""
        return self.kind in ("area", "group")

    def by_category(self, level: Hashable) -> "Rows":
        """With each row cut into an outcome's categories."""
        return Rows("cell", periods=self.periods, categories=level)

    def kept(self, names: Sequence[Hashable]) -> "Rows | None":
        """The rows of a sum that keeps these columns, if they end in a category or a period."""
        if self.categories is not None and self.categories in names:
            others = [name for name in names if name != self.categories]
            return (self.kept(others) or Rows()).by_category(self.categories)
        if self.periods is None or list(names[-1:]) != [self.periods.labels.name]:
            return None
        kinds: dict[int, RowKind] = {1: "period", 2: "area_period"}
        return Rows(kinds.get(len(names), "cell"), periods=self.periods)


def rows_by(names: Sequence[Hashable], single: RowKind = "area") -> Rows:
    """The rows of figures that are broken down by these columns, when no more is known."""
    return Rows("cell" if len(names) > 1 else single)


def panel_rows(periods: Periods) -> Rows:
    """The rows of figures by area and then by period."""
    return Rows("area_period", periods=periods)


def table_rows(area: Hashable, by: Sequence[Hashable], outcomes: Sequence[Hashable]) -> Rows:
    """The cells of a table of counts."""
    return Rows("cell", Dimensions(area, list(by), list(outcomes)))
