"""The covariance of two weighted means of one sample, by leaving out each cluster in turn.

A piece is a cluster's part of a row. The rows' numbers of pieces are taken as fixed, so that with
equal weights the variance of a mean is s²/n exactly.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from saeme_pymc.arrays import Floats, Ints
from saeme_pymc.numerics.groups import crossed


class WeightedMean(NamedTuple):
    """By unit. Its scores are its weights times the residuals from it."""

    scores: Floats
    shares: Floats  # of its row's weight


def weighted_mean(row: Ints, weight: Floats, values: Floats, size: Floats) -> WeightedMean:
    """Σ weight × values in each row, whose total weight is held fixed. Some may be negative."""
    magnitude = np.abs(weight)
    total = np.maximum(np.bincount(row + 1, magnitude * size), 1e-300)[row + 1]
    mean = np.bincount(row + 1, magnitude * values)[row + 1] / total
    return WeightedMean(weight * (values - mean * size), magnitude * size / total)


@dataclass(frozen=True)
class Jackknife:
    """A layer is the pieces that stand in for each other: a stratum, or the rest of a row."""

    rows: int
    piece: Ints  # of each unit
    row: Ints  # of each piece
    layer: Ints  # of each piece
    between: Floats  # of each piece: 1 − π₁, for its cluster's chance π₁
    within: Floats  # of each piece: π₁(1 − π₂), for its units' chance π₂ in the cluster

    @property
    def pieces(self) -> Ints:
        """The number in each row."""
        return np.bincount(self.row, minlength=self.rows)

    def moves(self, mean: WeightedMean) -> Floats:
        """By piece: how the mean changes when the rest of its layer takes its place."""
        left = 1 + self._change(mean.shares)
        return self._change(mean.scores) / np.where(left > 1e-9, left, np.inf)

    def bias(self, mean: WeightedMean) -> Floats:
        """By row, without the moves' linear parts, which under unequal chances do not cancel."""
        return self.total(self.moves(mean) - self._change(mean.scores))

    def _change(self, by_unit: Floats) -> Floats:
        count = np.bincount(self.layer)[self.layer]
        raised = count / np.maximum(count - 1, 1)
        own = np.bincount(self.piece, by_unit, len(self.row))
        return (raised - 1) * np.bincount(self.layer, own)[self.layer] - raised * own

    def total(self, by_piece: Floats) -> Floats:
        """By row. Of the products of two means' moves, it is their covariance."""
        count = np.bincount(self.layer)[self.layer]
        return np.bincount(self.row, self.between * (count - 1) / count * by_piece, self.rows)

    def covariance(self, one: WeightedMean, other: WeightedMean) -> Floats:
        """By row: the part between clusters, and the second stage's that it leaves out."""
        found = self.total(self.moves(one) * self.moves(other))
        if not self.within.any():
            return found
        units = np.bincount(self.piece)
        first, second, products = (
            np.bincount(self.piece, x)
            for x in (one.scores, other.scores, one.scores * other.scores)
        )
        scatter = (units * products - first * second) / np.maximum(units - 1, 1)
        return found + np.bincount(self.row, self.within * scatter, self.rows)


def jackknife_of(
    rows: int, row: Ints, cluster: Ints, stratum: Ints, chances: tuple[Floats, Floats]
) -> Jackknife:
    """From values by unit. ``chances`` are those of its cluster, and of itself within that."""
    piece, first = crossed(row, cluster)
    units = np.bincount(piece)
    first_stage, second_stage = (np.bincount(piece, chance) / units for chance in chances)
    # One unit shows nothing of its cluster's spread, so its whole error counts as between them.
    first_stage = np.where(units > 1, first_stage, first_stage * second_stage)
    layer = _layers(row[first], cluster[first], stratum[first])
    within = first_stage * (1 - second_stage) * (units > 1)
    return Jackknife(rows, piece, row[first], layer, 1 - first_stage, within)


def _layers(row: Ints, cluster: Ints, stratum: Ints) -> Ints:
    """A stratum is a layer where the row has all its clusters, so that their number was planned."""
    drawn = np.bincount(stratum[crossed(stratum, cluster)[1]])[stratum]
    own = crossed(row, stratum)[0]
    is_planned = (np.bincount(own)[own] == drawn) & (drawn > 1)
    is_planned &= np.bincount(row, ~is_planned)[row] != 1
    return crossed(row, np.where(is_planned, stratum + 1, 0))[0]
