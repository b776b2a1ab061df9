"""Effects that neighbouring areas partly share."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from saeme_pymc.arrays import Draws, Named
from saeme_pymc.components.effects.effect import FIELD, Chain, Levels
from saeme_pymc.components.effects.independent import Independent
from saeme_pymc.inputs.neighbours import Graph
from saeme_pymc.numerics.groups import membership
from saeme_pymc.numerics.normals import Normal
from saeme_pymc.records import record

if TYPE_CHECKING:
    from saeme_pymc.building.builder import Builder


@record("spatial_effect")
class Spatial(Independent):
    """BYM2: a share of σ² belongs to a field on the graph. An island keeps all of σ² to itself."""

    graph: Graph

    is_exchangeable = False

    @property
    def parameters(self) -> tuple[str, ...]:
        """σ and the share."""
        return (self.grouping.sigma, "spatial_share")

    @property
    def latent_per_level(self) -> int:
        """The field, raw and scaled."""
        return 2

    def variables(self, build: "Builder", spread: float) -> None:
        """σ, the share and the field."""
        super().variables(build, spread)
        uniform = {"dist": "Beta", "alpha": 1.0, "beta": 1.0}
        share = build.random(
            "spatial_share", build.priors.choose("spatial_share", "share", uniform)
        )
        field = build.spatial_field("spatial", self.graph, "mapped_area")
        sigma = build.named[self.grouping.sigma]
        build.derived("spatial_effect", sigma * build.xp.sqrt(share) * field, "mapped_area")

    def given(self, named: Named, levels: Levels, rng: np.random.Generator | None) -> Normal:
        """Centred on the field, with the rest of the variance."""
        rest = 1 - named["spatial_share"][..., None] * self.graph.connected[levels.place]
        variance = super().given(named, levels, rng).variance
        return Normal(named["spatial_effect"][..., levels.place], variance * rest)

    def chain(self, named: Draws) -> Chain:
        """Here ``spatial_effect`` is what multiplies the field, at each node."""
        loading, variance, _ = super().chain(named)
        nodes = membership(self.graph.nodes(self.grouping.sampled), len(self.graph.index))
        return Chain(0 * loading, variance, {FIELD: (nodes * loading).T.tocsr()})

    def describe(self) -> str:
        """Its distribution."""
        return (
            f"{super().describe()}; spatial_share of its variance is spatial (BYM2), over "
            f"{self.graph.describe()}"
        )

    def locate(self, labels: pd.Index) -> Levels:
        """Every area must be in the graph."""
        return Levels(super().locate(labels).seen, self.graph.nodes(labels))

    def neighbours(self) -> Graph:
        """The graph."""
        return self.graph
