"""Values moved by a ratio or a difference until each region's meet a figure, within bounds."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import sparse

from saeme_pymc.arrays import Floats, Ints

Method = Literal["ratio", "difference"]


@dataclass(frozen=True)
class Adjustment:
    """Its values are draws × areas, and its goals draws × regions."""

    weights: sparse.csr_array  # regions × areas
    codes: Ints  # each area's region
    method: Method
    bounds: tuple[float, float]

    def apply(self, values: Floats, goals: Floats) -> Floats:
        """Move the values; hold those that cross a bound at it, and move the rest again."""
        held = np.zeros(values.shape, dtype=bool)
        while True:
            direction = np.where(held, 0, values if self.method == "ratio" else 1.0)
            slope = (self.weights @ direction.T).T
            step = (goals - (self.weights @ values.T).T) / np.where(slope != 0, slope, np.inf)
            moved = values + direction * step[:, self.codes]
            values = moved.clip(*self.bounds)
            if not (crossed := values != moved).any():
                return values
            held |= crossed
