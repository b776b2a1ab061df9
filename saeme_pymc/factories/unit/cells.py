"""A sample with its rows merged, so that cost follows the information and not the rows."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from saeme_pymc.arrays import Floats, Ints
from saeme_pymc.components.effects.term import Term, covariates_curved, covariates_read
from saeme_pymc.factories.unit.data import UnitData
from saeme_pymc.inputs.samples import Sample
from saeme_pymc.inputs.units import Units
from saeme_pymc.numerics.blocks import blocks
from saeme_pymc.numerics.groups import group_sums


class Distinct(NamedTuple):
    """The sample with a row for each kind of unit, and each unit's row."""

    data: UnitData
    row: Ints


class Scatter(NamedTuple):
    """Rows whose sum of squared residuals is part of the units'."""

    columns: dict[str, Floats]  # by the variable that they multiply
    outcome: Floats


class CrossProducts(NamedTuple):
    """All that a normal likelihood reads: the cells' means, and the scatter around them."""

    cells: Sample
    within: Scatter  # that of all the cells, pooled
    tilts: list[Scatter]  # a row for each cell: what is not pooled, since its slopes are its own


def distinct(data: UnitData) -> Distinct:
    """Merge the units that are alike in every respect."""
    sample = data.sample
    if data.likelihood.is_linear or not len(sample.outcome):  # its outcomes seldom repeat
        return Distinct(data, np.arange(len(sample.outcome)))
    readings = [column for each in sample.units.readings.values() for column in each.T]
    row, first = _alike(sample, [*data.noisy.by_unit, *readings])
    merged = replace(data, sample=_merged(sample, row, first), noisy=data.noisy.take(first))
    return Distinct(merged, row)


def distinct_as_written(sample: Sample) -> Sample:
    """Merge the units that are alike in all but their covariates' error variances."""
    return _merged(sample, *_alike(sample, ()))


def sums(sample: Sample) -> Sample:
    """For each cell of equal covariates, the total outcome and the total trials or exposure."""
    cell, first = sample.units.cells(sample.units.matrix.T)
    outcome, size = (
        np.bincount(cell, x * sample.power) for x in (sample.outcome, sample.units.size)
    )
    units = replace(sample.units.take(first), count=np.ones(len(first)), trials=size)
    return replace(sample, units=units, outcome=outcome, powers=None, columns={})


def cross_products(
    sample: Sample, terms: Sequence[Term], tilted: Sequence[int] = ()
) -> CrossProducts:
    """A cell's units share their groups, their written categories and all that the terms read.

    They may differ in the ``tilted`` covariates, along which each cell keeps its own scatter.
    """
    units, power = sample.units, sample.power
    shared = [column for column in covariates_read(terms) if column not in tilted]
    cell, first = units.cells([*units.categories.T, *units.matrix.T[shared]])
    carried = {t.variable: units.blocks[t.variable] for t in terms if t.variable in units.blocks}
    parts, cells = {"beta": units.matrix, **carried}, _merged(sample, cell, first)
    columns = np.column_stack([*parts.values(), sample.outcome])
    means = group_sums(cell, columns * power[:, None], len(first)) / cells.power[:, None]
    columns -= means[cell]
    columns *= np.sqrt(power[:, None])

    def scatter(rows: Floats) -> Scatter:
        ends = np.cumsum([part.shape[1] for part in parts.values()])
        return Scatter(dict(zip(parts, np.split(rows, ends, axis=1), strict=False)), rows[:, -1])

    tilts = []
    for column in tilted:  # Gram and Schmidt's steps, in all the cells at once
        lengths = np.sqrt(np.bincount(cell, columns[:, column] ** 2))
        direction = columns[:, [column]] / np.where(lengths > 0, lengths, 1)[cell, None]
        along = group_sums(cell, direction * columns, len(first))
        columns -= direction * along[cell]
        tilts.append(scatter(along))
    within = np.zeros((0, columns.shape[1]))
    for block in blocks(len(cell), columns.shape[1]):
        within = np.linalg.qr(np.vstack([within, columns[block]]), mode="r")
    averages, outcome = scatter(means)
    averaged = replace(cells.units, matrix=averages.pop("beta"), blocks=averages)
    return CrossProducts(replace(cells, units=averaged, outcome=outcome), scatter(within), tilts)


def worth_tilting(units: Units, terms: Sequence[Term]) -> list[int]:
    """The covariates of the varying slopes, if cells with those are far fewer rows than units."""
    curved = covariates_curved(terms)
    linear = [column for column in covariates_read(terms) if column not in curved]
    cells = len(units.cells(units.matrix.T[curved])[1])
    return linear if 2 * cells * (1 + len(linear)) < len(units.area) else []


def interleaved(sample: Sample) -> Ints:
    """An order of the rows in which neighbours are in different areas.

    A gradient adds each row's part to its levels' totals, and a processor must wait for one
    addition to a total before it starts the next.
    """
    area = sample.units.area
    return np.lexsort([area, pd.Series(area).groupby(area).cumcount().to_numpy()])


def _alike(sample: Sample, keys: Iterable[Floats]) -> tuple[Ints, Ints]:
    units = sample.units
    return units.cells([*units.matrix.T, *units.categories.T, *keys, units.size, sample.outcome])


def _merged(sample: Sample, row: Ints, first: Ints) -> Sample:
    units = replace(sample.units.take(first), count=np.bincount(row, sample.units.count))
    powers = np.bincount(row, sample.power)
    return replace(sample, units=units, outcome=sample.outcome[first], powers=powers, columns={})
