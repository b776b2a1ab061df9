"""The effect of a survey's clusters."""

import numpy as np

from saeme_pymc.arrays import Floats, Named
from saeme_pymc.components.effects.effect import Levels
from saeme_pymc.components.effects.independent import Independent
from saeme_pymc.numerics.normals import Normal
from saeme_pymc.records import record


@record("cluster_effect")
class Clusters(Independent):
    """v ~ Normal(0, σ² / w), so that a cluster counts in its area as its weight w says.

    The weights average 1 in each area, and a cluster that was not sampled has that weight.
    """

    weights: Floats

    is_exchangeable = False

    def given(self, named: Named, levels: Levels, rng: np.random.Generator | None) -> Normal:
        """Each level's own variance."""
        variance = super().given(named, levels, rng).variance
        return Normal(0.0, variance / np.append(self.weights, 1.0)[levels.seen])

    def describe(self) -> str:
        """Its distribution."""
        weighted = "" if np.allclose(self.weights, 1) else " / √(the cluster's relative weight)"
        return super().describe() + weighted
