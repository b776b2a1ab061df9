"""The sample's log-density in its quickest form. It equals the sum over the units."""

import numpy as np
import pytensor.tensor as pt

from saeme_pymc.arrays import Named, Value
from saeme_pymc.components.effects.term import ByLevel
from saeme_pymc.components.outcomes.family import Family
from saeme_pymc.factories.unit.cells import (
    CrossProducts,
    Scatter,
    cross_products,
    distinct,
    interleaved,
    sums,
    worth_tilting,
)
from saeme_pymc.factories.unit.data import UnitData
from saeme_pymc.factories.unit.hierarchy import joint_density, mixture_of
from saeme_pymc.factories.unit.nested import nested_in
from saeme_pymc.inputs.samples import Sample


def collapsed_density(data: UnitData, named: Named) -> Value:
    """Of the outcomes and the written covariates together."""
    named = {**named, **nested_in(data, data.effects).summed(named)}
    if data.is_exact and data.likelihood.is_normal_mixture and data.spread.is_even:
        tilted = worth_tilting(data.sample.units, data.terms)
        return _from_cross_products(data, cross_products(data.sample, data.terms, tilted), named)
    if data.is_exact and (of_sums := data.family.of_sums()) is not None:
        return _from_sums(data, of_sums, named)
    rows = distinct(data.given_outcomes).data
    return _from_rows(rows.take(interleaved(rows.sample)), named)


def _from_cross_products(data: UnitData, found: CrossProducts, named: Named) -> Value:
    between = mixture_of(data, found.cells.units, named, pt).mean[0] - found.cells.outcome
    squares = (between**2 * found.cells.power).sum()
    return within_cells(data, found, named) - 0.5 * squares / named["sigma_unit"] ** 2


def within_cells(data: UnitData, found: CrossProducts, named: Named) -> Value:
    """All of the normal log-density but the squares of the cells' mean residuals."""
    cells, variance = found.cells, named["sigma_unit"] ** 2

    def residuals(rows: Scatter) -> Value:
        return sum(named[name] @ part.T for name, part in rows.columns.items()) - rows.outcome

    squares = (residuals(found.within) ** 2).sum()
    for tilt in found.tilts:
        own = residuals(tilt)
        for slope in (effect for effect in data.effects if effect.is_linear):
            covariate = tilt.columns["beta"][:, slope.reads[0]]
            columns = ByLevel(cells.units.grouped(slope.grouping.key), covariate)
            own = own + columns.times(named[slope.variable])
        squares = squares + (own**2).sum()
    return -0.5 * (squares / variance + cells.power.sum() * pt.log(2 * np.pi * variance))


def _from_sums(data: UnitData, family: Family, named: Named) -> Value:
    def at_zero(sample: Sample) -> float:
        terms = family.log_density(sample.outcome, sample.units.size, np.zeros(1), {}, np)
        return float(terms @ sample.power)

    cells = sums(data.sample)
    cells = cells.take(interleaved(cells))
    linear = mixture_of(data, cells.units, named, pt).mean[0]
    terms = family.log_density(cells.outcome, cells.units.size, linear, named, pt)
    return terms.sum() + (at_zero(data.sample) - at_zero(cells))  # the counts' combinatorics


def _from_rows(data: UnitData, named: Named) -> Value:
    sample, terms = data.sample, joint_density(data, named, pt)
    return terms.sum() if np.all(sample.power == 1) else (terms * sample.power).sum()
