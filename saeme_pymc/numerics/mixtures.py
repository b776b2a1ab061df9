"""The interval of a mixture whose parts are known only by their own intervals."""

import numpy as np
from scipy.special import ndtr, ndtri

from saeme_pymc.arrays import Floats

_HALVINGS = 50


def interval_of_mixture(
    centre: Floats, lower: Floats, upper: Floats, weights: Floats, level: float
) -> Floats:
    """The two ends × rows, from rows × parts.

    Each part is normal on either side of its centre, with the spread that gives its own end. An
    end of the mixture lies among those of its parts, so it keeps within their bounds.
    """
    z, found = ndtri((1 + level) / 2), []
    below, above = (np.maximum(gap, 1e-300) / z for gap in (centre - lower, upper - centre))
    for ends, probability in ((lower, (1 - level) / 2), (upper, (1 + level) / 2)):
        low, high = ends.min(axis=1), ends.max(axis=1)
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            gap = middle[:, None] - centre
            with np.errstate(over="ignore"):
                is_short = ndtr(gap / np.where(gap < 0, below, above)) @ weights < probability
            low, high = np.where(is_short, middle, low), np.where(is_short, high, middle)
        found.append((low + high) / 2)
    return np.array(found)
