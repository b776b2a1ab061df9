"""The ``mc`` and ``me`` covariates as they are written in the sample, as data of their own.

They are held as units × terms: the number of each ``mc`` term's category, then the ``me`` terms.
"""

from dataclasses import replace

import numpy as np

from saeme_pymc.arrays import Backend, Draws, Floats, Named, Value
from saeme_pymc.components.covariates.measurement_error import draw_residuals, innovations
from saeme_pymc.factories.unit.data import UnitData
from saeme_pymc.factories.unit.hierarchy import log_weights, true_cov, true_means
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
    first = len(data.categories.columns)
    units = replace(data.sample.units, categories=written[:, :first].astype("int64"))
    means = true_means(data, units, named)
    residuals = [-mean + written[:, first + j] for j, mean in enumerate(means)]
    parts = innovations(data.noisy.errors(named), residuals, true_cov(data, named))
    return densities.log_sum_exp(log_weights(data, units, named, parts, xp), xp)


def draw_written(data: UnitData, draws: Draws, rng: np.random.Generator) -> Floats:
    """Draws × units × terms, from that density."""
    units, categories = data.sample.units, data.categories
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
    errors = draw_residuals(data.noisy.errors(draws), true_cov(data, draws), classes.shape, rng)
    for mean, error in zip(true_means(data, units, draws), errors, strict=True):
        columns.append((np.take_along_axis(mean, classes, 1) + error)[:, 0])
    return np.stack(columns, axis=-1)
