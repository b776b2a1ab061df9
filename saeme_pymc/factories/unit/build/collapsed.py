"""The sample's log-density in its quickest form. It equals the sum over the units."""

import numpy as np
import pytensor.tensor as pt

from saeme_pymc.arrays import Named, Value
from saeme_pymc.components.outcomes.family import Family
from saeme_pymc.factories.unit.cells import CrossProducts, cross_products, distinct, sums
from saeme_pymc.factories.unit.data import UnitData
from saeme_pymc.factories.unit.hierarchy import mixture_of
from saeme_pymc.inputs.samples import Sample
from saeme_pymc.numerics import densities


def collapsed_density(data: UnitData, named: Named) -> Value:
    """Of the outcomes and the written covariates together."""
    if data.is_exact and data.likelihood.is_normal_mixture and data.spread.is_even:
        return _from_cross_products(data, cross_products(data.sample, data.terms), named)
    if data.is_exact and (of_sums := data.family.of_sums()) is not None:
        return _from_sums(data, of_sums, named)
    return _from_rows(distinct(data).data, named)


def _from_cross_products(data: UnitData, found: CrossProducts, named: Named) -> Value:
    cells, variance = found.cells, named["sigma_unit"] ** 2
    between = mixture_of(data, cells.units, named, pt).mean[0] - cells.outcome
    within = sum(named[name] @ part.T for name, part in found.within.items()) - found.outcome
    squares = (between**2 * cells.power).sum() + (within**2).sum()
    return -0.5 * (squares / variance + cells.power.sum() * pt.log(2 * np.pi * variance))


def _from_sums(data: UnitData, family: Family, named: Named) -> Value:
    def at_zero(sample: Sample) -> float:
        terms = family.log_density(sample.outcome, sample.units.size, np.zeros(1), {}, np)
        return float(terms @ sample.power)

    cells = sums(data.sample)
    linear = mixture_of(data, cells.units, named, pt).mean[0]
    terms = family.log_density(cells.outcome, cells.units.size, linear, named, pt)
    return terms.sum() + (at_zero(data.sample) - at_zero(cells))  # the counts' combinatorics


def _from_rows(data: UnitData, named: Named) -> Value:
    sample, mixture = data.sample, mixture_of(data, data.sample.units, named, pt)
    joint = mixture.log_weight + data.likelihood.class_densities(sample.outcome, mixture, named, pt)
    terms = densities.log_sum_exp(joint, pt) if len(data.categories.classes) > 1 else joint[0]
    return terms.sum() if np.all(sample.power == 1) else (terms * sample.power).sum()
