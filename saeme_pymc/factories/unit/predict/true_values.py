"""The true values of a noisy covariate: in each sampled unit, and on average in each area."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from saeme_pymc.arrays import Draws, Floats
from saeme_pymc.components.covariates.noisy_units import InPopulation
from saeme_pymc.components.errors.given import Given, Truth, excess_variance
from saeme_pymc.errors import InputError
from saeme_pymc.factories.unit.data import UnitData
from saeme_pymc.factories.unit.hierarchy import given_written, log_weights, mixture_of, true_means
from saeme_pymc.inputs.labels import positions
from saeme_pymc.inputs.units import Units
from saeme_pymc.numerics import densities
from saeme_pymc.numerics.blocks import blocks, draws_in
from saeme_pymc.numerics.groups import membership
from saeme_pymc.numerics.normals import Normal

_STEP = 1e-2  # of the finite differences, in sds of what the noisy covariates add
_PATTERNS = 50  # sampled units that show how covariates vary within an area


class TrueValues(NamedTuple):
    """Draws × areas, and each sampled unit's posterior mean and variance."""

    areas: Floats
    units: Normal


def true_values(
    data: UnitData, j: int, population: Units | None, draws: Draws, rng: np.random.Generator
) -> TrueValues:
    """``population`` has a row of means for each area. Without it, means are the model's own."""
    _check(data, population is not None)
    sampled, count = data.sample.units, len(draws["beta"])
    by_area = membership(sampled.area, len(sampled.areas)).T
    index = sampled.areas if population is None else population.areas
    seen = positions(index, sampled.areas, "the population", "the sample")
    found, (first, second) = np.empty((count, len(index))), np.zeros((2, len(sampled.area)))
    width = len(data.categories.classes) * max(len(sampled.area), _PATTERNS * len(index))
    for block in blocks(count, width):
        some = draws_in(draws, block)
        own = _given_outcome(data.given_outcomes, j, some)
        first, second = first + own.mean.sum(0), second + (own.mean**2 + own.variance).sum(0)
        if population is None:
            weights = data.sample.power / np.bincount(sampled.area, data.sample.power)[sampled.area]
            found[block] = (_unread(data, j, sampled, some).mean * weights) @ by_area
            continue
        n = np.append(sampled.sizes, 0)[seen]
        rest = np.maximum(population.count - n, 0)
        others = _of_rest(data, j, population, some, rng)
        mean, variance = (np.pad(x @ by_area, ((0, 0), (0, 1)))[:, seen] for x in own)
        total = rng.normal(mean + rest * others.mean, np.sqrt(variance + rest * others.variance))
        found[block] = total / (n + rest)
    return TrueValues(
        found, Normal(first / count, np.maximum(second / count - (first / count) ** 2, 0))
    )


def _check(data: UnitData, has_population: bool) -> None:
    if data.sample.periods is not None:
        raise InputError(
            "The model of the true covariates has no drift, so it cannot give them by period. Fit "
            "the covariate as the outcome, as in 'me(x, var=v) ~ ...', with time=."
        )
    if has_population and data.categories.columns:
        raise InputError(
            "The true covariate follows the true categories, which a fit does not keep of its "
            "population. Fit it as the outcome, as in 'me(x, var=v) ~ mc(z)'."
        )


def _alone(data: UnitData, j: int, units: Units, draws: Draws) -> Given:
    slopes = [float(i == j) for i in range(len(data.sample.design.noisy))]
    return given_written(data, units, slopes, draws, np)


def _given_outcome(data: UnitData, j: int, draws: Draws) -> Normal:
    """Draws × units. The outcome informs it through the derivatives of its log-density in η."""
    units, column = data.sample.units, data.sample.design.noisy[j]
    mixture, own = mixture_of(data, units, draws, np), _alone(data, j, units, draws)
    slopes, unit = data.noisy.slopes(units, draws), 1 / units.matrix[:, column].std()
    size = unit * np.sqrt(np.mean(mixture.variance)) + 1e-100  # for a precise difference
    sums = ([slope + sign * size * (i == j) for i, slope in enumerate(slopes)] for sign in (1, -1))
    more, less = (given_written(data, units, each, draws, np).variance for each in sums)
    with_eta, step = (more - less) / (4 * size), _STEP * size / unit

    def evidence(shift: float) -> Floats:
        moved = mixture._replace(mean=mixture.mean + shift)
        return data.likelihood.class_evidence(data.sample.outcome, moved, draws)

    below, at, above = evidence(-step), evidence(0.0), evidence(step)
    mean = units.matrix[:, column] + own.shift + with_eta * (above - below) / (2 * step)
    variance = np.maximum(own.variance + with_eta**2 * (above - 2 * at + below) / step**2, 0)
    variance = variance * _own_size(data, j, own, draws)
    return _over_classes(mixture.log_weight + at, mean, variance)


def _own_size(data: UnitData, j: int, own: Given, draws: Draws) -> Floats:
    """What multiplies the variance, if the error is in proportion to the value."""
    units, noisy = data.sample.units, data.sample.design.noisy
    seen = data.noisy.seen(units, list(units.matrix.T[list(noisy)]), draws, np)
    truth = Truth(true_means(data, units, draws), data.noisy.true_cov(units, draws))
    excess = excess_variance([float(i == j) for i in range(len(noisy))], seen, truth)
    return 1 + excess / np.maximum(own.variance, 1e-300)


def _unread(data: UnitData, j: int, units: Units, draws: Draws) -> Normal:
    """Draws × rows, from the regression alone."""
    lacking = np.ones(len(data.sample.design.noisy), dtype=bool)
    data = replace(data, noisy=data.noisy.for_population(InPopulation(lacking, ~lacking, False)))
    units = replace(units, readings={})
    own = _alone(data, j, units, draws)
    mean = units.matrix[:, data.sample.design.noisy[j]] + own.shift
    return _over_classes(log_weights(data, units, draws, 0.0, np), mean, own.variance)


def _of_rest(
    data: UnitData, j: int, population: Units, draws: Draws, rng: np.random.Generator
) -> Normal:
    """Draws × areas: the mean and variance of a unit that was not sampled."""
    sampled, design, areas = data.sample.units, data.sample.design, population.areas
    means, sizes = population.matrix, population.count
    seen = positions(areas, sampled.areas, "the population", "the sample")
    taken = np.vstack(
        [sampled.means(sampled.matrix) * sampled.sizes[:, None], 0 * sampled.matrix[:1]]
    )
    rest = np.maximum(sizes - np.append(sampled.sizes, 0)[seen], 1e-9)[:, None]
    centres = (means * sizes[:, None] - taken[seen]) / rest
    centres = np.where(rest > 0.5, centres, means)
    centres[:, design.measured] = sampled.matrix[:, design.measured].mean(axis=0)

    # On the log scale an area's mean needs the covariates' spread too, which is the sample's.
    patterns = _PATTERNS if data.noisy.is_logged else 1
    within = (sampled.matrix - sampled.means(sampled.matrix)[sampled.area]) * design.exact
    order = (within @ draws["covariate_beta"][:, j, :-1].mean(axis=0)).argsort()
    within = within[order[((np.arange(patterns) + 0.5) / patterns * len(order)).astype(int)]]
    area = np.arange(len(areas)).repeat(patterns)
    matrix = centres[area] + np.tile(within - within.mean(axis=0), (len(areas), 1))
    units = Units(areas, area, np.ones(len(area)), matrix, population.categories[area])
    found = _unread(data, j, units, {**draws, **data.noisy.for_areas(draws, units, seen, rng)})
    return Normal(*(x.reshape(len(x), len(areas), patterns).mean(axis=2) for x in found))


def _over_classes(log_weight: Floats, mean: Floats, variance: Floats) -> Normal:
    shares = np.exp(densities.normalise(log_weight, np))
    overall = (shares * mean).sum(axis=1)
    return Normal(overall, (shares * (variance + (mean - overall[:, None]) ** 2)).sum(axis=1))
