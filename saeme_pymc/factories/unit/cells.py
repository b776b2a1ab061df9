"""A sample with its rows merged, so that cost follows the information and not the rows."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from saeme_pymc.arrays import Floats, Ints
from saeme_pymc.components.effects.term import Term, covariates_read
from saeme_pymc.factories.unit.data import UnitData
from saeme_pymc.inputs.samples import Sample
from saeme_pymc.numerics.blocks import blocks
from saeme_pymc.numerics.groups import group_sums


class Distinct(NamedTuple):
    """The sample with a row for each kind of unit, and each unit's row."""

    data: UnitData
    row: Ints


class CrossProducts(NamedTuple):
    """All that a normal likelihood reads: the cells' means, and the scatter around them."""

    cells: Sample
    # R, such that R'R is the scatter: its columns for each variable, and those of the outcome.
    within: dict[str, Floats]
    outcome: Floats


def distinct(data: UnitData) -> Distinct:
    """Merge the units that are alike in every respect."""
    sample, errors = data.sample, data.noisy.error_cov
    if data.likelihood.is_linear or not len(errors):  # its outcomes seldom repeat
        return Distinct(data, np.arange(len(sample.outcome)))
    row, first = _alike(sample, errors.reshape(len(errors), -1).T)
    noisy = replace(data.noisy, error_cov=errors[first])
    return Distinct(replace(data, sample=_merged(sample, row, first), noisy=noisy), row)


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


def cross_products(sample: Sample, terms: Sequence[Term]) -> CrossProducts:
    """A cell's units share their groups, their written categories and all that the terms read."""
    units, power = sample.units, sample.power
    cell, first = units.cells([*units.categories.T, *units.matrix.T[covariates_read(terms)]])
    blocks_of = {t.variable: units.blocks[t.variable] for t in terms if t.variable in units.blocks}
    parts = {"beta": units.matrix, **blocks_of}
    cells, columns = (
        _merged(sample, cell, first),
        np.column_stack([*parts.values(), sample.outcome]),
    )
    means = group_sums(cell, columns * power[:, None], len(first)) / cells.power[:, None]
    within = np.zeros((0, columns.shape[1]))
    for block in blocks(len(cell), columns.shape[1]):
        centred = (columns[block] - means[cell[block]]) * np.sqrt(power[block, None])
        within = np.linalg.qr(np.vstack([within, centred]), mode="r")

    def by_variable(values: Floats) -> dict[str, Floats]:
        ends = np.cumsum([part.shape[1] for part in parts.values()])
        return dict(zip(parts, np.split(values, ends, axis=1), strict=False))

    averages = by_variable(means)
    averaged = replace(cells.units, matrix=averages.pop("beta"), blocks=averages)
    cells = replace(cells, units=averaged, outcome=means[:, -1])
    return CrossProducts(cells, by_variable(within), within[:, -1])


def _alike(sample: Sample, keys: Iterable[Floats]) -> tuple[Ints, Ints]:
    units = sample.units
    return units.cells([*units.matrix.T, *units.categories.T, *keys, units.size, sample.outcome])


def _merged(sample: Sample, row: Ints, first: Ints) -> Sample:
    units = replace(sample.units.take(first), count=np.bincount(row, sample.units.count))
    powers = np.bincount(row, sample.power)
    return replace(sample, units=units, outcome=sample.outcome[first], powers=powers, columns={})
