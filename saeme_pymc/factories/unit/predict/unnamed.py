"""The clusters of a population that does not name them.

The units to predict lie in other clusters, of the usual size m. Among N of them, the clusters'
effects average to one with variance σ² m / N. The rest of σ² tells one unit from another.
"""

from dataclasses import dataclass

import numpy as np

from saeme_pymc.arrays import Draws, Floats, Ints
from saeme_pymc.components.outcomes.mixture import Mixture
from saeme_pymc.inputs.samples import Sample
from saeme_pymc.inputs.unit_survey import CLUSTER
from saeme_pymc.inputs.units import Units
from saeme_pymc.notices import Notice


@dataclass(frozen=True)
class UnnamedClusters:
    """For each domain, m / N."""

    shared: Floats

    def drawn(self, draws: Draws, rng: np.random.Generator) -> dict[str, Floats]:
        """The average effect in each domain."""
        sigma = draws[f"sigma_{CLUSTER}"][:, None]
        scores = rng.standard_normal((len(sigma), len(self.shared)))
        return {"average_cluster": sigma * np.sqrt(self.shared) * scores}

    def added_to(self, mixture: Mixture, units: Units, named: Draws, is_linear: bool) -> Mixture:
        """The rows' mixture with those clusters. In a linear model the rest averages out."""
        domain = units.domains.codes
        mixture = mixture._replace(mean=mixture.mean + named["average_cluster"][:, None, domain])
        if is_linear:
            return mixture
        rest = named[f"sigma_{CLUSTER}"][:, None, None] ** 2 * (1 - self.shared[domain])
        return mixture._replace(variance=mixture.variance + rest, is_exact=False)


def unnamed_clusters(sample: Sample, units: Units, seen: Ints, rest: Floats) -> UnnamedClusters:
    """``seen`` is each area's place among the sampled ones, and ``rest`` is by domain."""
    area = np.zeros(len(rest), dtype=np.intp)
    area[units.domains.codes] = units.area
    return UnnamedClusters(np.minimum(usual_sizes(sample)[seen[area]] / np.maximum(rest, 1e-9), 1))


def usual_sizes(sample: Sample) -> Floats:
    """The size of a unit's cluster, on average: in each sampled area, and last in all of them.

    An area's few clusters may well miss its large ones, so it is given at least the overall size.
    """
    assert sample.survey is not None and sample.survey.cluster_size is not None
    sizes, area = sample.survey.cluster_size, sample.units.area
    weight = sample.survey.weight * sample.units.size + 1e-300
    overall = weight @ sizes / weight.sum()
    own = np.bincount(area, weight * sizes) / np.bincount(area, weight)
    return np.append(np.maximum(own, overall), overall)


def unnamed_notes(sample: Sample, units: Units) -> list[Notice]:
    """Say what size the clusters were taken to have, if the user did not."""
    survey = sample.survey
    if (
        survey is None
        or survey.sizes_were_given
        or units.groups.keys() == sample.units.groups.keys()
    ):
        return []
    columns = " and ".join(map(str, sample.units.groups[CLUSTER].levels.names))
    return [
        Notice(
            "cluster_sizes_assumed",
            f"The population has no {columns}, so its clusters were taken to be as large as the "
            f"sample's, about {usual_sizes(sample)[-1]:.3g} each. If units were sampled within "
            "clusters, the intervals are too narrow: add that column, or pass cluster_size=.",
        )
    ]
