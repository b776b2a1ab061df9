"""Published sums of a table's cells: read, checked against each other, and met."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from saeme_pymc.errors import InputError, counted, label_text, listing, plural
from saeme_pymc.inputs.cells import Columns, match_rows, slices_of
from saeme_pymc.inputs.kinds import Label
from saeme_pymc.inputs.table import Table
from saeme_pymc.notices import Notice
from saeme_pymc.numerics.blocks import blocks
from saeme_pymc.numerics.groups import membership
from saeme_pymc.numerics.ipf import Constraint, Raked, linked_slices, rake_draws
from saeme_pymc.records import record

_BASES, _FEWEST = (10, 5, 3), 2  # offices round to these; one figure can be a multiple by chance


@record("margin")
class Margin:
    """One set of sums. ``codes`` gives each cell's place in ``labels`` and ``target``."""

    name: str
    columns: Sequence[Label]
    labels: pd.Index
    codes: np.ndarray
    target: np.ndarray
    base: int = 1  # to which the published figures seem to have been rounded

    @property
    def title(self) -> str:
        """``county × level``."""
        return " × ".join(map(str, self.columns)) or "grand total"

    def sums(self, values: np.ndarray) -> np.ndarray:
        """The slices' sums of one table, or of draws × cells."""
        if values.ndim == 1:
            return np.bincount(self.codes, values, len(self.target))
        matrix = membership(self.codes, len(self.target))
        return np.vstack([(matrix @ values[block].T).T for block in blocks(*values.shape)])


def without_counts(tables: Sequence[Table], count: str) -> list[Table]:
    """The tables' labels alone."""
    for table in tables:
        table.column(count)
    return [replace(table, frame=table.frame.drop(columns=count)) for table in tables]


def read_margin(
    table: Table, columns: Columns, count: str, names: Sequence[Label] | None = None
) -> Margin:
    """A frame of sums by ``names``, or by whichever columns it has. An absent row means zero."""
    if names is None:
        names = [name for name in columns if table.has(name) and name != count]
    values = table.amounts(table.column(count).name, f"It must be a count in {table.name}.")
    codes, labels = slices_of(columns, names)
    rows = match_rows(table, columns, names, values > 0)
    repeated = np.bincount(rows[rows >= 0], minlength=len(labels)) > 1
    if repeated.any():
        spare = [name for name in table.frame.columns if name not in (*names, count)]
        hint = ""
        if spare:
            hint = (
                f" The table has no {listing(spare)}: sum over it, or if it is a region, say which "
                "areas lie in it."
            )
        raise InputError(
            f"{table.name} has several rows for {counted(labels[repeated], 'slice')}. Give each "
            f"one row.{hint}"
        )
    target = np.bincount(rows[rows >= 0], values[rows >= 0], len(labels)).astype(float)
    figures = target[target > 0]
    bases = (base for base in _BASES if len(figures) >= _FEWEST and not (figures % base).any())
    return Margin(table.name, list(names), labels, codes, target, next(bases, 1))


def above_floor(margin: Margin, floor: np.ndarray) -> tuple[Margin, list[Notice]]:
    """Refuse a published count below the number sampled there, or raise it if it is rounded."""
    sampled = margin.sums(floor)
    is_short = sampled > margin.target * (1 + 1e-12)
    over = np.flatnonzero(is_short & (sampled > margin.target + margin.base - 1))
    if len(over):
        shown = [
            f"{label_text(margin.labels[place])} {_against(sampled[place], margin.target[place])}"
            for place in over
        ]
        raise InputError(
            f"The sample count is above the census count in {margin.name} for "
            f"{counted(shown, 'slice')}. A row that is absent counts as zero. Check that both "
            "cover the same population and use the same categories."
        )
    if not is_short.any():
        return margin, []
    text = (
        f"Sums differ by rounding between the sample and {margin.name}, whose figures are "
        f"multiples of {margin.base}. Those of {listing(margin.labels[is_short])} were raised to "
        "the sample's."
    )
    raised = replace(margin, target=np.maximum(margin.target, sampled))
    return raised, [Notice("margins_rescaled", text)]


class Overlap(NamedTuple):
    """The finest slices whose sums two margins both fix, and each one's version of the sums."""

    labels: list[str]
    of_second: np.ndarray  # the overlap that each slice of the second margin lies in
    first: np.ndarray
    second: np.ndarray
    rounding: np.ndarray  # the most that rounding plausibly explains

    @property
    def gap(self) -> np.ndarray:
        """The size of each disagreement."""
        return np.abs(self.first - self.second)

    def describe(self, flagged: np.ndarray) -> str:
        """``high (755 against 760)``, the worst first."""
        worst = [place for place in np.argsort(-self.gap, kind="stable") if flagged[place]]
        shown = [
            f"{self.labels[place]} {_against(self.first[place], self.second[place])}"
            for place in worst
        ]
        return listing(shown, 5)


def overlap(first: Margin, second: Margin, columns: Columns) -> Overlap:
    """Where two margins can be compared. Nested geographies meet at the larger one."""
    family = linked_slices([first.codes, second.codes])
    example = np.unique(family, return_index=True)[1]
    shared = [
        (name, columns[name])
        for name in dict.fromkeys([*first.columns, *second.columns])
        if name in columns and (columns[name].codes == columns[name].codes[example][family]).all()
    ]
    parts = [
        [f"{name} {label}" for label in column.levels[column.codes[example]]]
        for name, column in shared
    ]
    labels = [" / ".join(words) for words in zip(*parts, strict=True)]
    homes = [family[np.unique(margin.codes, return_index=True)[1]] for margin in (first, second)]
    sums = np.bincount(homes[0], first.target), np.bincount(homes[1], second.target)
    figures = np.bincount(np.concatenate(homes))
    # Three standard deviations of the summed rounding errors, within their hard limit.
    rounding = np.minimum(
        np.minimum(figures / 2, np.sqrt(0.75 * figures)), 0.05 * np.maximum(*sums)
    )
    if (bases := np.array([first.base, second.base])).max() > 1:
        # Rounded at random, a figure is off by under its base b, with a variance of b²/6.
        counts = np.array([np.bincount(home) for home in homes])
        rounding = np.minimum((bases - 0.5) @ counts, 4 * np.sqrt(bases**2 / 6 @ counts))
    labels = labels or ["the total" if len(example) == 1 else "linked regions"] * len(example)
    return Overlap(labels, homes[1], *sums, np.maximum(rounding, 1e-9 * sums[0]))


def reconcile(
    margins: Sequence[Margin], columns: Columns, floor: np.ndarray
) -> tuple[list[Margin], list[Notice]]:
    """Margins that agree exactly. Rounding is absorbed by the later one; more is refused."""
    settled: list[Margin] = []
    notes: list[Notice] = []
    for margin in margins:
        margin, raised = above_floor(margin, floor)
        notes += raised
        overlaps = [overlap(earlier, margin, columns) for earlier in settled]
        for earlier, shared in zip(settled, overlaps, strict=True):
            pair = f"{earlier.name} and {margin.name}"
            if (beyond := shared.gap > shared.rounding).any():
                raise InputError(
                    f"{pair} disagree on the sum for {shared.describe(beyond)}. No table can meet "
                    "both. Check that they cover the same population; an absent row counts as zero."
                )
            if (slight := shared.gap > 1e-9 * shared.first).any():
                notes.append(
                    Notice(
                        "margins_rescaled",
                        f"Sums differ by rounding between {pair}, for {shared.describe(slight)}. "
                        f"The figures in {margin.name} were scaled to agree.",
                    )
                )
        if any(shared.gap.any() for shared in overlaps):
            agreed = [Constraint(shared.of_second, shared.first) for shared in overlaps]
            least = margin.sums(floor)
            room = margin.target - least + (margin.base > 1)  # a rounded zero may hide a few
            scaled = rake_draws(margin.target[None], agreed, room, least, 1e-13)
            if not scaled.met.all():
                raise InputError(
                    f"{margin.name} cannot be scaled to agree with all of "
                    f"{listing([other.name for other in settled])}. Make their shared sums equal."
                )
            margin = replace(margin, target=scaled.draws[0])
        settled.append(margin)
    return settled, notes


def meet(
    draws: np.ndarray,
    margins: Sequence[Margin],
    index: pd.Index,
    expected: np.ndarray,
    floor: np.ndarray,
) -> Raked:
    """Every draw raked to every margin, or an error that names what cannot be met."""
    constraints = [Constraint(margin.codes, margin.target) for margin in margins]
    # One table shows a hopeless case sooner than thousands.
    attempts = [draws] if len(draws) == 1 else [draws[:1], draws]
    for tables in attempts:
        raked = rake_draws(tables, constraints, expected, floor)
        if not raked.met.all():
            raise InputError(_failure(raked.draws[np.argmin(raked.met)], margins, index, expected))
    return raked


def blending_notes(blended: np.ndarray) -> list[Notice]:
    """A warning if some draws could not be raked as they stood."""
    if not blended.any():
        return []
    return [
        Notice(
            "zeros_blended",
            f"Zeros kept {blended.sum():,} of {plural(len(blended), 'draw')} from the margins, as "
            "happens with rare categories. Those slices were blended with their expectation and "
            "then raked; no draw was dropped.",
        )
    ]


def margins_table(margins: Sequence[Margin], draws: np.ndarray) -> pd.DataFrame:
    """For each set of margins, its size and the largest relative miss of any draw."""
    rows = []
    for margin in margins:
        size = np.where(margin.target > 0, margin.target, 1)
        sums = margin.sums(draws)
        miss = np.maximum(sums.max(axis=0) - margin.target, margin.target - sums.min(axis=0))
        rows.append({"cells": len(size), "largest_relative_miss": (miss / size).max()})
    return pd.DataFrame(rows, pd.Index([margin.title for margin in margins], name="margin"))


def _failure(
    table: np.ndarray, margins: Sequence[Margin], index: pd.Index, expected: np.ndarray
) -> str:
    misses, involved = [], np.zeros(len(index), dtype=bool)
    for margin in margins:
        sums = margin.sums(table)
        missed = ~np.isclose(sums, margin.target, rtol=5e-9, atol=0)
        involved |= (missed & ~(sums > margin.target))[margin.codes]
        misses += [
            (
                abs(sums[place] - margin.target[place]) / max(sums[place], margin.target[place]),
                f"{label_text(margin.labels[place])} in {margin.name} "
                f"{_against(sums[place], margin.target[place])}",
            )
            for place in np.flatnonzero(missed)
        ]
    zeros = index[involved & (expected == 0)]
    cause = f" Nothing can be added to {counted(zeros, 'cell')}." if len(zeros) else ""
    return (
        "No table meets all the margins at once: raking is infeasible, and misses "
        f"{listing([text for _, text in sorted(misses, reverse=True)], 5)}.{cause} "
        "Check those margins and any structural zeros, or merge rare categories."
    )


def _against(found: float, wanted: float) -> str:
    return f"({found:.10g} against {wanted:.10g})"
