"""Fitted tables as the margins of another, so that all agree in every draw.

The joint law of variables A, B and C is that of A, times that of B given A, times that of C given
A. Each factor is a table of its own, and A × B × C is never formed.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from saeme_pymc.arrays import Floats, Ints
from saeme_pymc.errors import InputError, counted, listing
from saeme_pymc.inputs.cells import columns_of, match_rows, names_of, slices_of, tables_of
from saeme_pymc.inputs.cross_table import CrossTable
from saeme_pymc.inputs.kinds import ColumnName, Frames, Label
from saeme_pymc.inputs.margins import Margin
from saeme_pymc.inputs.table import Table
from saeme_pymc.notices import Notice
from saeme_pymc.numerics.groups import membership
from saeme_pymc.numerics.ipf import linked_slices
from saeme_pymc.results.result import Result

_AGREE = 2e-8  # raking meets each sum to a relative 5e-9


class Sums(NamedTuple):
    """A fitted table, summed to some of its columns."""

    labels: pd.Index
    draws: Floats
    published: Floats  # its estimates, which may have been rounded


class Shared(NamedTuple):
    """The sums that this table has in common with an earlier one."""

    margin: Margin  # its target is the earlier table's estimates
    draws: Floats

    def paired(self, count: int) -> Floats:
        """The earlier draw that goes with each of ``count`` draws."""
        return self.draws[np.arange(count) * len(self.draws) // count]


@dataclass(frozen=True)
class Earlier:
    """The first of ``shared`` is by area and group, and stands in for the census."""

    shared: list[Shared]
    fixed: list[Margin]  # the part of it that is the same in every draw
    notes: list[Notice]

    def pairing_notes(self, count: int) -> list[Notice]:
        """A warning if the two tables' estimates average over different draws."""
        if count % (before := len(self.shared[0].draws)) == 0:
            return []
        return [
            Notice(
                "draws_differ",
                f"This fit has {count:,} draws and the table in margins has {before:,}, so their "
                "estimates agree only within Monte Carlo error. For exact agreement, give both the "
                "same draws, chains and thin.",
            )
        ]


def fits_in(margins: object) -> list[Result]:
    """The fitted tables that ``margins`` is or lists; none if it is the census."""
    given = list(margins) if isinstance(margins, list | tuple) else [margins]
    if not (fits := [fit for fit in given if isinstance(fit, Result)]):
        return []
    for fit in given:
        if not isinstance(fit, Result) or fit._context.rows.table is None or fit._tree is None:
            raise InputError(
                "margins must be the census counts, or results of sae.table(...).fit(). "
                f"It has {fit.method if isinstance(fit, Result) else type(fit).__name__}."
            )
    if len({len(fit.draws()) for fit in fits}) > 1:
        raise InputError("The tables in margins must have the same draws, chains and thin.")
    return fits


def given_first(
    fits: Sequence[Result], area: str, by: object, outcome: object, count: str
) -> tuple[list[ColumnName], list[ColumnName], pd.DataFrame]:
    """The groups, with any outcome that the first table has; the other outcomes; its means."""
    known, outcomes = fits[0].estimates.index.names, names_of(outcome, "outcome")
    groups = [*names_of(by, "by"), *(name for name in outcomes if name in known)]
    if outcomes and not (outcomes := [name for name in outcomes if name not in known]):
        raise InputError("The table in margins already has every outcome. Sum it with aggregate.")
    sums = _summed(fits[0], names_of([area, *groups], "area, by and outcome"))
    frame = sums.labels.to_frame(index=False).assign(**{count: sums.draws.mean(axis=0)})
    return groups, outcomes, frame


def check_totals(fits: Sequence[Result], totals: Frames | None) -> None:
    """Refuse totals that fix a sum which an earlier table leaves uncertain."""
    for table in [] if totals is None else tables_of(totals, "totals"):
        for fit in fits:
            names = [name for name in fit.estimates.index.names if table.has(name)]
            if not _is_fixed(_summed(fit, names).draws):
                raise InputError(
                    f"{table.name} fixes the sums by {listing(names)}, which differ from draw to "
                    f"draw in the table of {fit.outcome}. Give that table those sums as its totals."
                )


def read_earlier(fits: Sequence[Result], table: CrossTable) -> Earlier:
    """Place each earlier table's sums among this table's cells."""
    if table.from_estimates:
        raise InputError(
            "A fitted table as margins needs the sampled people or their counts, not estimate=."
        )
    shared = [_shared(fit, table) for fit in fits]
    for later, this in enumerate(shared):
        for other in shared[:later]:
            _check_agreement(other, this)
    notes = [
        Notice(
            "margins_did_not_converge",
            f"The table of {fit.outcome} in margins did not converge, and this one rests on its "
            "draws.",
        )
        for fit in fits
        if not fit.converged
    ]
    columns, fixed = columns_of(table.index), list[ColumnName]()
    for name in [table.area, *table.by]:
        if _is_fixed(_summed(fits[0], [*fixed, name]).draws):
            fixed.append(name)
    codes, labels = slices_of(columns, fixed)
    first = shared[0]
    sums = np.bincount(_homes(first.margin, codes), first.draws.mean(axis=0))
    census = [Margin("margins", fixed, labels, codes, sums)]
    return Earlier(shared, census if _is_fixed(first.draws.sum(axis=1)) else [], notes)


def _summed(fit: Result, names: Sequence[Label]) -> Sums:
    index = fit.estimates.index
    if lacking := [name for name in names if name not in index.names]:
        raise InputError(
            f"The table of {fit.outcome} in margins has no {listing(lacking)}, only "
            f"{listing(index.names)}. It must have the area and every column of by."
        )
    codes, labels = slices_of(columns_of(index), names)
    draws = (membership(codes, len(labels)) @ fit.draws().T).T
    return Sums(labels, draws, np.bincount(codes, fit.estimates["estimate"]))


def _shared(fit: Result, table: CrossTable) -> Shared:
    columns, title = columns_of(table.index), f"the table of {fit.outcome}"
    names = [name for name in columns if name == table.area or name in fit.estimates.index.names]
    sums, (codes, labels) = _summed(fit, names), slices_of(columns, names)
    places = match_rows(Table(sums.labels.to_frame(index=False), title), columns, names, True)
    draws = np.zeros((len(sums.draws), len(labels)))
    draws[:, places] = sums.draws
    margin = Margin(title, names, labels, codes, np.bincount(places, sums.published, len(labels)))
    if (over := margin.sums(table.floor.ravel()) > draws.min(axis=0) * (1 + _AGREE)).any():
        raise InputError(
            f"sample has more people than some draws of {title} for "
            f"{counted(labels[over], 'slice')}. Fit both tables to the same people, or this one "
            "to a part of them."
        )
    return Shared(margin, draws)


def _check_agreement(one: Shared, other: Shared) -> None:
    family = linked_slices([one.margin.codes, other.margin.codes])
    first, second = (
        membership(_homes(margin, family), family.max() + 1) @ draws.T
        for margin, draws in (one, other)
    )
    if not np.allclose(first, second, _AGREE, 0):
        names = [name for name in one.margin.columns if name in other.margin.columns]
        raise InputError(
            f"In margins, {one.margin.name} and {other.margin.name} disagree on the sums by "
            f"{listing(names)}. Fit one with the other as its margins, or both with a third."
        )


def _homes(margin: Margin, coarse: Ints) -> Ints:
    """The coarser slice that each of a margin's slices lies in."""
    return coarse[np.unique(margin.codes, return_index=True)[1]]


def _is_fixed(draws: Floats) -> bool:
    return bool((np.ptp(draws, axis=0) <= _AGREE * draws[0]).all())
