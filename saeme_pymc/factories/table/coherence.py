"""A table's draws raked to all that they must add up to."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from saeme_pymc.arrays import Floats
from saeme_pymc.errors import InputError, listing, plural
from saeme_pymc.factories.table.data import TableData
from saeme_pymc.factories.table.earlier import Earlier
from saeme_pymc.factories.table.survey_totals import to_survey_totals
from saeme_pymc.inputs.margins import Margin, blending_notes, margins_table, meet
from saeme_pymc.notices import Notice
from saeme_pymc.numerics.ipf import Constraint, rake_draws


class Coherent(NamedTuple):
    """Draws × cells, and the sums that they meet."""

    theta: Floats
    margins: list[Margin]  # in every draw
    estimated_totals: Sequence[Margin]  # on average
    notes: list[Notice]


def coherent(data: TableData, unraked: Floats, expected: Floats) -> Coherent:
    """Meet the census or the earlier tables, and the totals, whether given or estimated."""
    table, earlier, count = data.table, data.earlier, len(unraked)
    (census, *totals), floor = table.margins, table.floor.ravel()
    fixed, first, notes = [census], [Constraint(census.codes, census.target)], []
    if earlier is not None:
        fixed, notes = earlier.fixed, earlier.pairing_notes(count)
        first = [Constraint(each.margin.codes, each.paired(count)) for each in earlier.shared]
    if not data.rake:
        return Coherent(unraked, fixed, (), notes)
    if data.survey_totals is not None:
        theta, estimated, more = to_survey_totals(data, unraked, expected, first[0])
        return Coherent(theta, fixed, estimated, [*notes, *more])
    if earlier is None:
        theta, blended, _ = meet(unraked, table.margins, table.index, expected, floor)
    else:
        constraints = [*first, *(Constraint(margin.codes, margin.target) for margin in totals)]
        theta, blended, met = rake_draws(unraked, constraints, expected, floor)
        if not met.all():
            names = [each.name for each in [*(each.margin for each in earlier.shared), *totals]]
            raise InputError(
                f"In {(~met).sum():,} of {plural(count, 'draw')}, no table meets all of "
                f"{listing(names)}. Leave out the totals or a table, merge rare categories, or "
                "fit these outcomes together first."
            )
    return Coherent(theta, [*fixed, *totals], (), [*notes, *blending_notes(blended)])


def misses(margins: Sequence[Margin], earlier: Earlier | None, theta: Floats) -> pd.DataFrame:
    """The largest relative miss of each margin, and of each earlier table, draw against draw."""
    table = margins_table(margins, theta)
    if earlier is None:
        return table
    rows = table.to_dict("index")
    for each in earlier.shared:
        wanted = each.paired(len(theta))
        miss = np.abs(each.margin.sums(theta) - wanted) / np.where(wanted > 0, wanted, 1)
        title = f"{each.margin.title}, from {each.margin.name}"
        rows[title] = {"cells": wanted.shape[1], "largest_relative_miss": miss.max()}
    return pd.DataFrame.from_dict(rows, "index").rename_axis("margin")
