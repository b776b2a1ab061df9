"""What the variance estimators ask of a statistic."""

from typing import NamedTuple, Protocol

import numpy as np

from saeme_pymc.arrays import Bools, Floats
from saeme_pymc.baselines.direct.observations import Observations
from saeme_pymc.results.estimand import Bounds, bounds_of_mean


class Inverted(NamedTuple):
    """An interval found on another scale. Each part is areas × variables."""

    slope: Floats  # from that scale to the statistic's
    lower: Floats
    upper: Floats


class Statistic(Protocol):
    """A function of each area's values and weights."""

    smooth: bool = True  # in the weights; if not, a jackknife of it is inconsistent
    is_total: bool = False
    is_mean: bool = False  # of its values, so that values of 0 and 1 make it a proportion
    takes_categories: bool = False
    needs: str = ""  # what an area must have for the statistic to exist
    fewest_units: int = 0  # below this effective size, its intervals are known to be too narrow

    def title(self, outcome: str) -> str:
        """What the result calls its outcome."""

    def values(self, outcomes: Floats) -> Floats:
        """What it is a statistic of, from rows × outcomes."""
        return outcomes

    def limits(self, data: Observations) -> tuple[float, float]:
        """What no interval should pass."""
        return -np.inf, np.inf

    def bounds(self, data: Observations) -> Bounds | None:
        """Of the true values, for a result's estimand."""
        low, high = self.limits(data)
        if np.isfinite(low):
            return float(low), np.inf if high > 1 else float(high)
        if min(data.values.min(), data.denominator.min()) < 0:
            return None
        return bounds_of_mean(data.values) if self.is_mean else (0.0, np.inf)

    def too_few_poor(self, data: Observations) -> Bools:
        """The areas where so few units contribute that its intervals are too narrow."""
        return np.zeros(data.areas, dtype=bool)

    def estimate(self, data: Observations, weights: Floats) -> Floats:
        """Areas × variables, under any weights. It is missing where it does not exist."""

    def influence(self, data: Observations, estimate: Floats) -> Floats:
        """Rows × variables: values whose weighted sum in an area errs as the estimate does.

        The weights are the rows' shares of their area.
        """

    def inverted(self, data: Observations, estimate: Floats, margin: Floats) -> Inverted | None:
        """If ``influence`` is on another scale, the interval from a margin of error on that."""
        return None
