"""A sample and its census, as arrays of area × group × category."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from saeme_pymc.errors import InputError, counted, listing, plural
from saeme_pymc.inputs.cells import Columns, columns_of, match_rows, names_of, slices_of, tables_of
from saeme_pymc.inputs.labels import levels_of, locate, lookalike_notes, ordered, positions
from saeme_pymc.inputs.margins import Margin, meet, read_margin, reconcile, without_counts
from saeme_pymc.inputs.table import Table, digest, table_of

_MOST_CELLS = 50_000_000


class Tallies(NamedTuple):
    """The sample in each cell."""

    counts: np.ndarray  # people; for Horvitz–Thompson estimates, the number that they imply
    weighted: np.ndarray  # the sum of the weights
    squared: np.ndarray  # the sum of their squares
    effective: np.ndarray  # counts of a simple random sample that would be as informative
    area_sizes: np.ndarray  # the whole sample of each area


@dataclass(frozen=True)
class CrossTable:
    """A group is a combination of the ``by`` columns, and a category one of the outcomes."""

    area: Any
    by: list[Any]
    outcomes: list[Any]
    index: pd.MultiIndex
    axes: dict[str, pd.Index]  # area, group, category
    margins: list[Margin]  # the census by area and group, then any totals
    sample: Tallies
    from_estimates: bool
    allowed: np.ndarray  # false where a cell is known to be zero
    floor: np.ndarray  # the people known to be in each cell
    notes: list[str]

    @property
    def census(self) -> np.ndarray:
        """The population by area and group (N)."""
        return self.margins[0].target.reshape(self.allowed.shape[:2])

    @property
    def known_totals(self) -> np.ndarray | None:
        """The population by group and category, if one frame of totals gives it."""
        for margin in self.margins[1:]:
            if {*self.by, *self.outcomes} <= set(margin.columns):
                even = (margin.target / np.bincount(margin.codes))[margin.codes]
                return even.reshape(self.allowed.shape).sum(axis=0)
        return None

    @property
    def outcome(self) -> str:
        """What is estimated, in words."""
        return " × ".join(map(str, self.outcomes))

    def pooled_shares(self) -> np.ndarray:
        """Each group's shares over all areas, kept off zero wherever a cell is possible."""
        totals = self.known_totals
        if totals is None:
            pooled = self.sample.weighted.sum(axis=0)
            overall = shares(pooled.sum(axis=0) + pooled.sum() / self.sample.counts.sum() / 2)
            totals = shares(pooled) * self.sample.counts.sum(axis=(0, 2))[:, None] + 1e-3 * overall
        return shares(totals * self.allowed)

    def provenance(self) -> dict[str, Any]:
        """The table's dimensions, and a hash of its data."""
        targets = [margin.target for margin in self.margins]
        return {
            "dimensions": {"area": self.area, "by": self.by, "outcome": self.outcomes},
            "data_hash": digest(*self.axes.values(), *self.sample, self.allowed, *targets),
        }

    def extras(self) -> dict[str, np.ndarray]:
        """Columns that go beside the estimates."""
        return {"n": np.rint(self.sample.counts).astype(int).ravel()}


def shares(values: np.ndarray) -> np.ndarray:
    """Values over their sum along the last axis; zeros stay zeros."""
    sums = values.sum(axis=-1, keepdims=True)
    return values / np.where(sums > 0, sums, 1)


def read_cross_table(
    sample: pd.DataFrame,
    *,
    outcome: Any,
    by: Any,
    area: Any,
    margins: pd.DataFrame,
    totals: Any,
    count: Any,
    weight: Any,
    sample_count: Any,
    estimate: Any,
    sample_size: Any,
    structural_zeros: Any,
) -> CrossTable:
    """Check the arguments that ``table`` and ``generalised_raking`` share."""
    by, outcomes = names_of(by, "by"), names_of(outcome, "outcome")
    names = names_of([area, *by, *outcomes, count], "area, by, outcome and count")[:-1]
    if not outcomes:
        raise InputError("outcome must name at least one column of sample.")
    people, census = table_of(sample, "sample", area), table_of(margins, "margins", area)
    published = [] if totals is None else tables_of(totals, "totals")
    levels = [_census_levels(name, people, census) for name in (area, *by)]
    levels += [_outcome_levels(name, people, published) for name in outcomes]
    index = _product(levels)
    axes = {
        "area": levels[0],
        "group": _combined(levels[1 : 1 + len(by)]),
        "category": _combined(levels[1 + len(by) :]),
    }
    shape = tuple(map(len, axes.values()))
    columns = columns_of(index, others=without_counts([census, *published], count))

    known = [read_margin(census, columns, count, [area, *by])]
    for table in published:
        if not any(table.has(name) for name in outcomes):
            table.column(outcomes[0])
        known.append(read_margin(table, columns, count))
    population = known[0].target.reshape(shape[:2])
    cells = match_rows(people, columns, names, True)
    if estimate is None and sample_size is None:
        _refuse_hidden_counts(people, cells, count, weight, sample_count)
        tallies = _tally_people(people, cells, population, shape, weight, sample_count)
    elif estimate is None or sample_size is None or (weight, sample_count) != (None, None):
        raise InputError("estimate= and sample_size= go together, without weight or sample_count.")
    else:
        tallies = _tally_estimates(people, cells, population, shape, estimate, sample_size)
    if not tallies.counts.any():
        raise InputError("sample has nobody in it: all its counts are zero.")

    floor = tallies.counts * (estimate is None)
    known, notes = reconcile(known, columns, floor.ravel())
    allowed = _possible(structural_zeros, columns, known)
    if (banned := ~allowed & (tallies.counts.ravel() > 0)).any():
        raise InputError(
            f"sample has people in {counted(index[banned], 'cell')}, which structural_zeros or a "
            "census count of zero rules out. Correct the records, or allow those cells."
        )
    meet((floor.ravel() + allowed)[None], known, index, 1.0 * allowed, floor.ravel())
    notes += [note for level in levels for note in lookalike_notes(level, str(level.name))]
    form = (tallies, estimate is not None, allowed.reshape(shape), floor, notes)
    return CrossTable(area, by, outcomes, index, axes, known, *form)


def _census_levels(name: Any, people: Table, census: Table) -> pd.Index:
    levels = levels_of(census.labels(name))
    remedy = "Add their census counts, or remove them from the sample."
    locate(people.labels(name), levels, "sample", "margins", f"{name} label", remedy)
    declared = people.labels(name).dtype
    if isinstance(declared, pd.CategoricalDtype) and census.labels(name).dtype != "category":
        places = positions(levels, declared.categories, "margins", "sample")
        return levels[
            np.argsort(np.where(places < 0, len(declared.categories), places), stable=True)
        ]
    return levels


def _outcome_levels(name: Any, people: Table, published: Sequence[Table]) -> pd.Index:
    """A category that nobody sampled still counts, if the totals or a Categorical name it."""
    sources = [people, *(table for table in published if table.has(name))]
    sources.sort(key=lambda table: table.labels(name).dtype != "category")
    levels, declared = None, sources[0].labels(name).dtype == "category"
    for table in sources:
        labels = table.labels(name)
        some = labels.cat.categories if labels.dtype == "category" else levels_of(labels)
        if levels is None:
            levels = some
        elif len(new := some[positions(some, levels, table.name, sources[0].name) < 0]):
            levels = levels.append(new)
    assert levels is not None
    if len(levels) < 2:
        raise InputError(
            f"{name} has only one category, {listing(levels)}. Name the others in totals, or make "
            "the column a Categorical that has them."
        )
    return (levels if declared else ordered(levels)).rename(name)


def _product(levels: Sequence[pd.Index]) -> pd.MultiIndex:
    shape = [len(level) for level in levels]
    if np.prod(shape, dtype=float) > _MOST_CELLS:
        sizes = [f"{level.name} has {plural(len(level), 'level')}" for level in levels]
        raise InputError(f"The table is too large: {listing(sizes)}. Cut numbers into bands.")
    codes = np.indices(shape).reshape(len(shape), -1)
    return pd.MultiIndex(levels, list(codes), names=[level.name for level in levels])


def _combined(levels: Sequence[pd.Index]) -> pd.Index:
    return _product(levels) if len(levels) > 1 else levels[0] if levels else pd.Index(["all"])


def _refuse_hidden_counts(
    people: Table, cells: np.ndarray, count: Any, weight: Any, sample_count: Any
) -> None:
    unread = sample_count is None and weight != count and people.has(count)
    if unread and len(np.unique(cells)) == len(cells):
        raise InputError(
            f"sample has one row for each cell and a column {count!r}, so it looks like a table of "
            f"counts. Pass sample_count={count!r}, or remove the column if each row is a person."
        )


def _tally_people(
    people: Table,
    cells: np.ndarray,
    census: np.ndarray,
    shape: tuple[int, ...],
    weight: Any,
    sample_count: Any,
) -> Tallies:
    def tally(values: np.ndarray) -> np.ndarray:
        return np.bincount(cells, values, int(np.prod(shape))).reshape(shape)

    number = np.ones(len(cells))
    if sample_count is not None:
        number = people.amounts(sample_count, "It must be the number of people sampled.")
        remedy = "For weighted counts, pass estimate= and sample_size=."
        people.refuse(number % 1 != 0, f"{sample_count} is not a whole number", remedy)
    counts = tally(number)
    sizes = counts.sum(axis=(1, 2))
    if weight is None:
        each = (census.sum(axis=1) / np.maximum(sizes, 1))[:, None, None]
        return Tallies(counts, counts * each, counts * each**2, counts, sizes)

    weights = people.positive(weight, "It must be each person's weight.", needed=number > 0)
    weights = np.nan_to_num(weights)
    weighted = tally(number * weights)
    # The model describes those not sampled, of whom a person of weight w stands for w − 1.
    to_census = census / np.maximum(weighted.sum(axis=2), 1e-100)
    others = np.maximum(weights * to_census.ravel()[cells // shape[2]] - 1, 0)
    first, second = tally(number * others), tally(number * others**2).sum(axis=2, keepdims=True)
    effective = first * first.sum(axis=2, keepdims=True) / np.maximum(second, 1e-100)  # Kish
    effective = np.where((counts.sum(axis=2) < census)[..., None], effective, counts)
    return Tallies(counts, weighted, tally(number * weights**2), effective, sizes)


def _tally_estimates(
    people: Table,
    cells: np.ndarray,
    census: np.ndarray,
    shape: tuple[int, ...],
    estimate: Any,
    sample_size: Any,
) -> Tallies:
    values = people.amounts(estimate, "It must be the estimated number of people in the cell.")
    given = people.positive(sample_size, "It must be the size of the area's whole sample.")
    people.refuse(pd.Index(cells).duplicated(), "A cell is repeated", "Give each one estimate.")
    areas, population = cells // (shape[1] * shape[2]), census.sum(axis=1)
    sizes = np.zeros(shape[0])
    sizes[areas] = given
    remedy = "It must be the size of the area's whole sample, the same in each of its rows."
    people.refuse(given != sizes[areas], f"{sample_size} varies", remedy)
    people.refuse(given > population[areas], f"{sample_size} is above the census count", remedy)
    weighted = np.bincount(cells, values, int(np.prod(shape))).reshape(shape)
    ratio = weighted.sum(axis=(1, 2))[areas] / population[areas]
    people.refuse(
        (ratio < 0.5) | (ratio > 2),
        f"{estimate} adds up to under half or over twice the census count",
        "It must estimate numbers of people, not shares, and cover every category.",
    )
    each = (np.maximum(population, 1e-100) / np.where(sizes > 0, sizes, 1))[:, None, None]
    return Tallies(weighted / each, weighted, weighted * each, weighted / each, sizes)


def _possible(structural_zeros: Any, columns: Columns, margins: Sequence[Margin]) -> np.ndarray:
    """The cells that neither a structural zero nor a published zero rules out."""
    allowed = np.all([(margin.target > 0)[margin.codes] for margin in margins], axis=0)
    frames = [] if structural_zeros is None else tables_of(structural_zeros, "structural_zeros")
    for table in frames:
        if strays := [name for name in table.frame.columns if name not in columns]:
            raise InputError(
                f"{table.name} has {counted(strays, 'column')}. Use only {listing(columns)}."
            )
        names = list(table.frame.columns)
        allowed &= ~np.isin(slices_of(columns, names)[0], match_rows(table, columns, names, True))
    return allowed
