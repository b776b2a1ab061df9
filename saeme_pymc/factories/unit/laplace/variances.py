"""The variables that are not normal given the others: the variances, and the like."""

from collections.abc import Mapping
from dataclasses import dataclass

import pytensor.tensor as pt

from saeme_pymc.arrays import Tensor
from saeme_pymc.building.builder import Builder, new_model
from saeme_pymc.building.priors import Priors
from saeme_pymc.factories.unit.data import UnitData
from saeme_pymc.inputs.neighbours import Graph
from saeme_pymc.numerics.graphs import components_and_scales
from saeme_pymc.sampling.density import Density, translate


@dataclass(frozen=True)
class _WithoutField(Builder):
    def spatial_field(self, name: str, graph: Graph, dim: str) -> Tensor:
        """A field of ones, so that what is made from it is the multiplier of the real one."""
        self.dimensions({dim: graph.index})
        return pt.as_tensor(components_and_scales(graph.edges, len(graph.index))[1])


def prior_of_variances(data: UnitData, given: Priors, start: Mapping[str, float]) -> Density:
    """Their prior density and their named values, as the whole model has them."""
    sample, priors = data.sample, given.within("")
    rough = data.likelihood.rough_fit(sample.outcome, sample.units.size, sample.units.matrix)
    with new_model(priors) as whole:
        build = _WithoutField(whole.model, priors)
        data.family.variables(build, rough)
        for effect in data.effects:
            effect.variables(build, rough.spread)
    return translate(build.model, {**priors.start, **start})
