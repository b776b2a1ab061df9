"""Principal components of some of a matrix's columns, and curves in them."""

from typing import Self

import numpy as np

from saeme_pymc.arrays import Bools, Floats
from saeme_pymc.records import record

_KNOTS = 40


def principal_axes(matrix: Floats, usable: Bools) -> Floats:
    """What takes centred rows to uncorrelated scores with a variance of 1."""
    usable = usable & (matrix.std(axis=0) > 0)
    scaling = np.eye(len(usable))[:, usable] / matrix.std(axis=0)[usable]
    standard = (matrix - matrix.mean(axis=0)) @ scaling
    sizes, directions = np.linalg.eigh(standard.T @ standard / len(matrix))
    return scaling @ directions[:, sizes > 1e-9] / np.sqrt(sizes[sizes > 1e-9])


@record("principal_scores")
class PrincipalScores:
    """Their variances sum to 1, so one prior on each slope suits any number of covariates."""

    centre: Floats
    axes: Floats

    @classmethod
    def fitted_to(cls, matrix: Floats, usable: Bools) -> Self | None:
        """``None`` if no usable column varies."""
        axes = principal_axes(matrix, usable & (np.ptp(matrix, axis=0) > 0))
        return cls(matrix.mean(axis=0), axes / np.sqrt(axes.shape[1])) if axes.size else None

    @property
    def count(self) -> int:
        """How many there are."""
        return int(self.axes.shape[1])

    def of(self, matrix: Floats) -> Floats:
        """Rows × scores."""
        return (matrix - self.centre) @ self.axes


@record("rank_curves")
class RankCurves:
    """Standardised curves in the rank of a linear prediction, which its columns cannot give."""

    slopes: Floats
    knots: Floats
    ranks: Floats  # from −1 to 1
    loadings: Floats  # on a row's columns, a constant and the rank's powers

    @property
    def count(self) -> int:
        """How many there are."""
        return int(self.loadings.shape[1])

    def of(self, matrix: Floats) -> Floats:
        """Rows × curves."""
        rank = np.interp(matrix @ self.slopes, self.knots, self.ranks)
        return np.column_stack([matrix, np.vander(rank, 4, increasing=True)]) @ self.loadings


def rank_curves(matrix: Floats, usable: Bools, target: Floats) -> RankCurves | None:
    """For the least-squares prediction of a target that may have gaps, if any curve is new."""
    axes, seen = principal_axes(matrix, usable & (np.ptp(matrix, axis=0) > 0)), ~np.isnan(target)
    if not axes.size:
        return None
    scores = np.column_stack([matrix @ axes, np.ones(len(target))])
    slopes = axes @ np.linalg.lstsq(scores[seen], target[seen], rcond=None)[0][:-1]
    index = np.sort(matrix @ slopes)
    knots = np.unique(index[np.linspace(0, len(index) - 1, _KNOTS).astype(int)])
    ranks = (index.searchsorted(knots) + index.searchsorted(knots, "right")) / len(index) - 1
    powers = np.vander(np.interp(matrix @ slopes, knots, ranks), 4, increasing=True)[:, 1:]
    fitted = np.linalg.lstsq(scores, powers, rcond=None)[0]
    _, sizes, directions = np.linalg.svd((powers - scores @ fitted) / len(target) ** 0.5, False)
    own = directions[sizes > 1e-3].T / sizes[sizes > 1e-3]
    loadings = np.vstack([-axes @ fitted[:-1], -fitted[-1:], np.eye(3)]) @ own
    return RankCurves(slopes, knots, ranks, loadings) if own.size else None
