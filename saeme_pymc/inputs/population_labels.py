"""Labels in a population that are no new group: totals, and a sampled level spelt otherwise."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from saeme_pymc.errors import InputError, announce, listing
from saeme_pymc.inputs.groupings import Coded
from saeme_pymc.inputs.kinds import Label
from saeme_pymc.inputs.samples import Sample
from saeme_pymc.inputs.table import Table
from saeme_pymc.inputs.total_rows import reads_as_total, without_totals
from saeme_pymc.notices import Notice

_MOST_LABELS = 20_000  # of a column that may have totals


def without_total_rows(table: Table, sample: Sample) -> Table:
    """A table of counts without them. In a column that the model ignores, they must add up."""
    if not isinstance(sample.count, str) or not table.has(sample.count):
        return table
    known, area = _sampled_labels(sample), str(sample.units.areas.name)
    table = replace(table, area=area)
    for name in table.frame.columns:
        if _totals_in(table, name, known):
            columns = {area: known[area], name: known.get(name, pd.Index([]))}
            with suppress(*([] if name in known else [InputError])):
                table, notes = without_totals(table, sample.count, columns)
                announce(notes)
    return table


def refuse_total_rows(table: Table, sample: Sample, by: Sequence[str]) -> None:
    """One batch of a long table cannot show whether they add up."""
    known = _sampled_labels(sample)
    for name in [*known, *by] if isinstance(sample.count, str) else []:
        if table.has(name) and (totals := _totals_in(table, name, known)):
            raise InputError(
                f"{name} in {table.name} has {totals[0]!r}, which looks like a total and would "
                "count its people twice. Remove those rows; if it is a category, rename it."
            )


def level_notes(
    sample: Sample, areas: pd.Index, groups: Mapping[str, Coded], name: str
) -> list[Notice]:
    """A population holds its sample, so a sampled level that it lacks has another name there."""
    notes, sampled = [], sample.units.within(areas)[1]
    for term, group in groups.items():
        own = sampled.groups[term]
        lost = group.levels[np.setdiff1d(own.codes, group.codes)]
        new = group.levels[len(own.levels) :]
        # Another table may well be of other periods.
        is_timed = sample.periods is not None and sample.periods.labels.name in group.levels.names
        if len(lost) and len(new) and not (sample.is_cluster(term) or is_timed):
            text = (
                f"{term} has {listing(lost)} only in the sample, and {listing(new)} only in "
                f"{name}, which gives each a fresh effect. If they are the same, spell them alike."
            )
            notes.append(Notice("levels_differ", text))
    return notes


def _sampled_labels(sample: Sample) -> dict[str, pd.Index]:
    known = {str(sample.units.areas.name): sample.units.areas, **sample.design.levels}
    for group in sample.units.groups.values():
        known |= {str(name): group.levels.unique(name) for name in group.levels.names}
    return known


def _totals_in(table: Table, name: str, known: Mapping[str, pd.Index]) -> list[Label]:
    values = table.frame[name]
    if not isinstance(values, pd.Series) or values.dtype.kind != "O":
        return []
    with suppress(TypeError):  # cells can be lists or shapes
        labels = values.unique()[:_MOST_LABELS]
        return [one for one in labels if reads_as_total(one) and one not in known.get(name, ())]
    return []
