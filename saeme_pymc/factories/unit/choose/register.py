"""Pr(class | exact covariates, area), from a register that has every unit's true class.

    log Pr(class k) = a[k, area] + b_k't − the logarithm of their sum over k

It is a multinomial logit, with the prior on b that it has where it is sampled. The intercepts are
free, so each area gets exactly the register's shares, and a class that it lacks is impossible.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.optimize import minimize

from saeme_pymc.arrays import Floats, Ints
from saeme_pymc.numerics import densities
from saeme_pymc.numerics.groups import group_sums

_MOST_VALUES = 300_000  # rows × classes. Beyond it, a cell is represented by evenly spaced rows,
_FEWEST_IN_CELL = 20  # though by no fewer than these
_AVERAGED = 0.25  # with less of the sample's variance left within cells, a predictor is a mean


@dataclass(frozen=True)
class Register:
    """Rows that each stand for ``count`` units."""

    area: Ints
    true_class: Ints
    predictors: Floats  # in standard units
    count: Floats

    @property
    def cell(self) -> Ints:
        """A number for each combination of an area and a class."""
        return np.unique(self.area * (self.true_class.max() + 1) + self.true_class, False, True)[1]

    def take(self, rows: Ints, count: Floats) -> Self:
        """Some rows, with other counts."""
        return type(self)(self.area[rows], self.true_class[rows], self.predictors[rows], count)


def fit_shares(rows: Register, counts: Floats) -> tuple[Floats, Floats]:
    """The intercepts a and the slopes b, at their mode. ``counts`` are by class and area."""
    rows = _thinned(rows, _MOST_VALUES // len(counts))
    area, count = rows.area, rows.count
    centres = _means(area, rows.predictors, count)
    within = rows.predictors - centres[area]
    observed = (rows.true_class == np.arange(len(counts))[:, None]) * count
    # The optimiser sees the departures from the plain shares, each in about its standard error.
    start, of_slopes = np.log(counts + 1e-300), counts.sum(axis=1)[:, None] * within.var(axis=0)
    errors = (1 + np.hstack([counts, of_slopes])) ** -0.5

    def unpacked(scores: Floats) -> tuple[Floats, Floats]:
        steps, slopes = np.hsplit(scores.reshape(errors.shape) * errors, [counts.shape[1]])
        return start + steps, slopes

    def loss(scores: Floats) -> tuple[float, Floats]:
        intercepts, slopes = unpacked(scores)
        log_shares = densities.normalise(intercepts[:, area] + slopes @ within.T, np)
        excess = np.exp(log_shares) * count - observed
        by_area = group_sums(area, excess.T, counts.shape[1]).T
        gradient = np.hstack([by_area, excess @ within + slopes]) * errors
        return np.sum(slopes**2) / 2 - np.sum(observed * log_shares), gradient.ravel()

    settings = {"ftol": 1e-12, "maxiter": 500}
    found = minimize(loss, np.zeros(errors.size), jac=True, method="L-BFGS-B", options=settings)
    intercepts, slopes = unpacked(found.x)
    return intercepts - slopes @ centres.T, slopes


def with_spread(rows: Register, sampled: Floats, sampled_area: Ints) -> Register:
    """A table of means with the spread that they hide, which the sample's predictors show.

    Else a class's mean would tell its class for certain. Each row becomes a pair of rows along
    each direction that was averaged, so that an area's variance there is the sample's.
    """
    freedom = len(sampled) / max(len(sampled) - int(sampled_area.max()) - 1, 1)
    sizes, axes = np.linalg.eigh(freedom * _scatter(sampled_area, sampled, np.ones(len(sampled))))
    axes, roots = axes[:, sizes > 1e-6], np.sqrt(sizes[sizes > 1e-6])
    standard = rows.predictors @ axes / roots
    left, directions = np.linalg.eigh(_scatter(rows.cell, standard, rows.count))
    averaged = directions[:, left < _AVERAGED]
    shown = _scatter(rows.area, standard @ averaged, rows.count).diagonal()
    if not len(shown):
        return rows
    steps = (axes * roots @ averaged * np.sqrt(len(shown) * np.maximum(1 - shown, 0))).T
    steps, each = np.vstack([steps, -steps]), np.arange(len(rows.area))
    copies = rows.take(each.repeat(len(steps)), rows.count.repeat(len(steps)) / len(steps))
    return replace(copies, predictors=copies.predictors + np.tile(steps, (len(each), 1)))


def _thinned(rows: Register, most: int) -> Register:
    """A systematic sample of each cell, which keeps its count."""
    cell = rows.cell
    totals = np.bincount(cell, rows.count)
    each = max(most // len(totals), _FEWEST_IN_CELL)
    if len(cell) <= each * len(totals):
        return rows
    order = np.lexsort([rows.predictors.sum(axis=1), cell])
    points = totals.cumsum()[:, None] - np.outer(totals, (np.arange(each) + 0.5) / each)
    hit = order[np.searchsorted(rows.count[order].cumsum(), points.ravel())]
    chosen, times = np.unique(hit, return_counts=True)
    return rows.take(chosen, times * totals[cell[chosen]] / each)


def _means(group: Ints, values: Floats, count: Floats) -> Floats:
    totals = np.bincount(group, count)
    return group_sums(group, values * count[:, None], len(totals)) / totals[:, None]


def _scatter(group: Ints, values: Floats, count: Floats) -> Floats:
    """The covariance within groups."""
    centred = values - _means(group, values, count)[group]
    return centred.T * count @ centred / count.sum()
