"""The ``mc`` and ``me`` covariates as they are written in the sample, as data of their own.

They are held as units × terms: the number of each ``mc`` term's category, then the ``me`` terms.
"""

from dataclasses import replace

import numpy as np

from saeme_pymc.arrays import Backend, Draws, Floats, Named, Value
from saeme_pymc.components.errors.given import Truth, draw_readings
from saeme_pymc.errors import InputError, listing
from saeme_pymc.factories.unit.data import UnitData
from saeme_pymc.factories.unit.hierarchy import (
    given_written,
    log_weights,
    mixture_of,
    outcome_density,
    true_means,
)
from saeme_pymc.numerics import densities
from saeme_pymc.numerics.groups import choose


def written_terms(data: UnitData) -> list[str]:
    """The terms' columns."""
    return [*data.categories.columns, *(term.column for term in data.sample.design.formula.noisy)]


def written_values(data: UnitData) -> Floats:
    """Those of the sample."""
    units = data.sample.units
    return np.column_stack([units.categories, units.matrix[:, list(data.sample.design.noisy)]])


def written_density(data: UnitData, written: Value, named: Named, xp: Backend) -> Value:
    """Each unit's log-density, with its true category summed out."""
    first, terms = len(data.categories.columns), range(len(data.sample.design.noisy))
    units = replace(data.sample.units, categories=written[:, :first].astype("int64"))
    values = [written[:, first + j] for j in terms]
    given = given_written(data, units, [0.0 for _ in terms], named, xp, values)
    return densities.log_sum_exp(log_weights(data, units, named, given.log_density, xp), xp)


def written_given_outcome(data: UnitData, written: Value, named: Named, xp: Backend) -> Value:
    """Each unit's log-density, where the errors follow its outcome and that comes first."""
    first, sample = len(data.categories.columns), data.given_outcomes.sample
    units = replace(sample.units, categories=written[:, :first].astype("int64"))
    values = [written[:, first + j] for j in range(len(sample.design.noisy))]
    mixture = mixture_of(data, units, named, xp, values)
    joint = mixture.log_weight + data.likelihood.class_densities(sample.outcome, mixture, named, xp)
    return densities.log_sum_exp(joint, xp) - outcome_density(data, sample.outcome, named, xp)


def draw_written(data: UnitData, draws: Draws, rng: np.random.Generator) -> Floats:
    """Draws × units × terms, from that density."""
    units, categories = data.sample.units, data.categories
    if following := data.sample.design.formula.differential:
        raise InputError(
            f"{listing(following)} cannot be drawn again, since its errors are modelled only at "
            "the outcomes that were seen. Leave differential= out to draw from the priors."
        )
    count = max(map(len, draws.values()), default=1)
    shares = np.exp(data.shares.log_shares(units, draws, np)) * categories.possible(units)
    shares /= shares.sum(axis=-2, keepdims=True)
    classes = choose(np.broadcast_to(shares, (count, *shares.shape[-2:])), 1, rng)
    columns = []
    for name, true in zip(categories.columns, categories.classes.T, strict=True):
        matrix = categories.transition(name, draws)
        matrices = np.broadcast_to(matrix, (count, *matrix.shape[-2:]))
        rows = matrices[np.arange(count)[:, None], true[classes[:, 0]]]
        columns.append(choose(rows, 2, rng)[..., 0].astype(float))
    means = [np.take_along_axis(mean, classes, 1) for mean in true_means(data, units, draws)]
    written = [units.matrix[:, column] for column in data.sample.design.noisy]
    truth, seen = (
        Truth(means, data.noisy.true_cov(units, draws)),
        data.noisy.seen(units, written, draws, np),
    )
    columns += [each[:, 0] for each in draw_readings(seen, truth, classes.shape, rng)]
    return np.stack(columns, axis=-1)
