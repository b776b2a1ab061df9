"""The Gini coefficient and the quintile share ratio, as emdi defines them."""

from typing import NamedTuple

import numpy as np

from saeme_pymc.arrays import Bools, Floats
from saeme_pymc.baselines.direct.observations import Observations, Ranked, divided
from saeme_pymc.baselines.direct.statistics.statistic import Statistic


class Gini(Statistic):
    """Half the mean difference between two units, over the mean. It has no n / (n − 1)."""

    needs = "a positive mean"
    fewest_units = 100

    def title(self, outcome: str) -> str:
        """``Gini coefficient of income``."""
        return f"Gini coefficient of {outcome}"

    def limits(self, data: Observations) -> tuple[float, float]:
        """Negative incomes can take it above 1."""
        return 0, 1 if data.values.min() >= 0 else np.inf

    def estimate(self, data: Observations, weights: Floats) -> Floats:
        """From each value's place in the weighted order."""
        columns = []
        for one in data.ranked:
            shares = one.shares(weights)
            above_least = one.values - one.values[one.starts][one.area]  # equal values give zero
            spread = one.sums(shares * above_least * (2 * one.running(shares) - shares - 1))
            columns.append(divided(spread, one.sums(shares * one.values).clip(min=0)))
        return np.column_stack(columns)

    def influence(self, data: Observations, estimate: Floats) -> Floats:
        """A row's mean distance from the others, less what it adds to the mean."""
        columns = []
        for one, gini in zip(data.ranked, estimate.T, strict=True):
            shares, y = one.shares(data.weights), one.values - one.values[one.starts][one.area]
            mean = one.sums(shares * one.values)[one.area]
            below = y * one.running(shares) - one.running(shares * y)
            distance = 2 * below + one.sums(shares * y)[one.area] - y
            columns.append(one.unsorted((distance - gini[one.area] * (mean + one.values)) / mean))
        return np.column_stack(columns)


class QuintileShare(Statistic):
    """The mean above the 0.8 quantile, over the mean up to the 0.2 quantile."""

    smooth = False
    needs = "a value above its 0.8 quantile, and a positive mean in its poorest fifth"
    fewest_units = 100

    def title(self, outcome: str) -> str:
        """``quintile share ratio of income``."""
        return f"quintile share ratio of {outcome}"

    def limits(self, data: Observations) -> tuple[float, float]:
        """The richest have at least what the poorest have."""
        return 1, np.inf

    def estimate(self, data: Observations, weights: Floats) -> Floats:
        """The quotient of the two means."""
        tails = [_tails(one, one.shares(weights)) for one in data.ranked]
        return np.column_stack([divided(rich.mean, poor.mean.clip(min=0)) for poor, rich in tails])

    def influence(self, data: Observations, estimate: Floats) -> Floats:
        """That of a ratio of two means, each with a boundary that moves."""
        columns = []
        for one, ratio in zip(data.ranked, estimate.T, strict=True):
            poor, rich = _tails(one, one.shares(data.weights))
            change = rich.influence(one) - ratio[one.area] * poor.influence(one)
            columns.append(one.unsorted(change / poor.mean[one.area]))
        return np.column_stack(columns)


class _Tail(NamedTuple):
    inside: Bools  # of each row; the rest are of each area
    boundary: Floats
    share: Floats
    mean: Floats

    def influence(self, one: Ranked) -> Floats:
        beyond = (one.values - self.boundary[one.area]) * self.inside
        return beyond / self.share[one.area] - (self.mean - self.boundary)[one.area]


def _tails(one: Ranked, shares: Floats) -> list[_Tail]:
    tails = []
    for probability, side in ((0.2, np.less_equal), (0.8, np.greater)):
        boundary = (one.quantile(shares, probability) + one.quantile(shares, probability, True)) / 2
        inside = side(one.values, boundary[one.area])
        # Of units that tie at the boundary, the tail takes as much as makes it a fifth.
        is_tied = one.sums(1 * (one.values == boundary[one.area])) > 1
        share = np.where(is_tied, 0.2, one.sums(shares * inside))
        beyond = one.sums(shares * inside * (one.values - boundary[one.area]))
        mean = boundary + divided(beyond, share)
        tails.append(_Tail(inside, boundary, share, mean))
    return tails
