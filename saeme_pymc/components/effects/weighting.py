"""How far an area's weighted sample lies from the area itself, beyond what its powers say."""

from dataclasses import replace
from typing import TYPE_CHECKING, Self

import numpy as np

from saeme_pymc.arrays import Floats, Named
from saeme_pymc.components.effects.effect import Effect, Grouping, Levels
from saeme_pymc.inputs.labels import positions
from saeme_pymc.numerics.normals import Normal
from saeme_pymc.records import record

if TYPE_CHECKING:
    from saeme_pymc.building.builder import Builder


@record("weighting_effect")
class WeightingError(Effect):
    """It moves the sampled units, and no prediction.

    A weighted mean of few units is biased where the weights follow the outcome, and shrinkage
    removes no bias that all areas share. Unequal weights also let fewer clusters count.
    """

    grouping: Grouping
    bias: float  # as the design estimates it, for a leverage of 1
    bias_variance: float
    leverage: Floats  # of each area: about 1 over its number of clusters, or else of units
    excess: Floats  # each area's variance, as a share of the clusters'

    parameters = ()
    in_population = False

    @property
    def varies(self) -> bool:
        """Without clusters there is only the bias."""
        return bool(self.excess.any())

    def on(self, grouping: Grouping) -> Self:
        """For levels that include its own. The others have no error."""
        place = positions(grouping.sampled, self.grouping.sampled, "the grid", "the sample")
        leverage, excess = (np.append(each, 0)[place] for each in (self.leverage, self.excess))
        return replace(self, grouping=grouping, leverage=leverage, excess=excess)

    def variables(self, build: "Builder", spread: float) -> None:
        """The bias, whose prior is that estimate with its error."""
        build.estimated("weighting_bias", Normal(self.bias, self.bias_variance))

    def given(self, named: Named, levels: Levels, rng: np.random.Generator | None) -> Normal:
        """Around the bias."""
        mean = named["weighting_bias"][..., None] * self.leverage[levels.seen]
        if not self.varies:
            return Normal(mean, 0.0)
        excess = np.maximum(self.excess[levels.seen], 1e-12)
        return Normal(mean, named["sigma_cluster"][..., None] ** 2 * excess)

    def describe(self) -> str:
        """Its distribution."""
        return "the bias of an area's weighted mean, which is left out of the predictions"
