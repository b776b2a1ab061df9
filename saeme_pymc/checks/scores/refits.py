"""Scores from fits to part of the survey, for estimators whose workings are not known."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from saeme_pymc.arrays import Floats, Ints
from saeme_pymc.checks.scores.jackknife import Jackknife, jackknife_of
from saeme_pymc.checks.scores.yardstick import ByUnit, Yardstick, of_units


@dataclass(frozen=True)
class Refits:
    """A jackknife whose pieces are each row's part of a fold."""

    yardstick: Yardstick
    fold: Ints  # of each unit

    @property
    def _design(self) -> ByUnit:
        assert self.yardstick.units is not None
        return self.yardstick.units

    @cached_property
    def _jackknife(self) -> Jackknife:
        source, used = self._design.source, self._design.used
        row, nothing = source.unit_rows[used], np.zeros(len(used))
        return jackknife_of(len(source.index), row, self.fold[used], 0 * row, (nothing, nothing))

    @cached_property
    def _unsampled(self) -> Floats:
        """By row: the design's variance over that of clusters drawn with replacement."""
        source = self._design.source
        plain = of_units(source, *np.zeros((2, len(source.unit_rows)))).variance
        return np.where(plain > 0, self.yardstick.variance / np.where(plain > 0, plain, 1), 1)

    def pooled(self, estimates: Floats) -> tuple[Floats, Floats]:
        """From folds × rows: the mean of the fits that lack part of a row, and its covariance.

        Each counts by the weight that it kept, so the direct estimator's mean is itself. A row
        that lies in one fold has neither.
        """
        jackknife, mean = self._jackknife, self._design.mean
        row, fold = jackknife.row, np.zeros(len(jackknife.row), dtype=int)
        fold[jackknife.piece] = self.fold[self._design.used]
        own, kept = estimates[fold, row], 1 - np.bincount(jackknife.piece, mean.shares)
        total = np.where(jackknife.pieces > 1, np.bincount(row, kept, jackknife.rows), np.nan)
        centre = np.bincount(row, kept * own, jackknife.rows) / total
        moves = jackknife.moves(mean)
        covariance = self._unsampled * jackknife.total((own - centre[row]) * moves)
        variance = self._unsampled * jackknife.total(moves**2)
        # The folds' own variance is the noisier, so the yardstick's serves as a control variate.
        known = ~np.isnan(covariance + self.yardstick.variance)
        slope = covariance[known].sum() / max(variance[known].sum(), 1e-300)
        return centre, covariance + slope * (self.yardstick.variance - variance)
