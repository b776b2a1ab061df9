"""From survey weights to the powers of a pseudo-likelihood, and to the effects that go with it.

A unit's density is raised to its weight, scaled so that an area's powers sum to its effective
sample size. Only the weights' ratios within an area matter.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from saeme_pymc.arrays import Floats, Ints
from saeme_pymc.components.effects.clusters import Clusters
from saeme_pymc.components.effects.effect import Effect, Grouping
from saeme_pymc.components.effects.weighting import WeightingError
from saeme_pymc.components.outcomes.family import Family
from saeme_pymc.factories.unit.choose.informative import (
    Working,
    informative_notes,
    weights_test,
    working_of,
)
from saeme_pymc.inputs.labels import positions
from saeme_pymc.inputs.samples import CELLS, Sample
from saeme_pymc.inputs.unit_survey import CLUSTER
from saeme_pymc.inputs.units import Units
from saeme_pymc.notices import Notice
from saeme_pymc.numerics.groups import distinct_rows

_LEAST_REST = 0.1  # of its weight, what a unit that was almost certain to be sampled keeps
_NEGLIGIBLE = 1e-9  # stands for a weight of zero, so that every group has a mean
_FEW_CLUSTERS = 3
_LIGHTEST_CLUSTER = 0.02
_POOLED_UNITS = 100  # how much the design effect of all areas counts beside an area's own
_MOST_LOWERED = 1.5  # and how far it may bring that down


class Weighting(NamedTuple):
    """What the design adds to the model, and what was found of the weights."""

    powers: Floats | None
    effects: tuple[Effect, ...]
    tables: dict[str, pd.DataFrame]
    notes: list[Notice]


def weighting(
    sample: Sample,
    family: Family,
    effects: Sequence[Effect],
    population: Units | None,
    fitted: Sample | None = None,
) -> Weighting:
    """Equal weights without clusters change nothing. The pilot may fit another outcome."""
    if sample.survey is None:
        return Weighting(None, (), {}, [])
    # Over time each period is weighted by itself, so there an area is an area in a period.
    cells, whole, sizes = sample.units.domains, sample, None
    sample = replace(whole, units=replace(whole.units, areas=cells.levels, area=cells.codes))
    if population is not None:
        place = positions(cells.levels, population.domains.levels, "sample", "population")
        sizes = np.append(population.denominators, np.nan)[place]
    area, relative = cells.codes, _relative_weights(sample, sizes)
    clusters = (_cluster_effect(sample, relative),) if _has_clusters(sample) else ()
    if np.allclose(relative, 1, rtol=1e-9):
        return Weighting(None, clusters, {}, [])

    powers = relative / _design_effects(area, relative)[area]
    working = working_of(replace(fitted or whole, powers=powers), family, (*effects, *clusters))
    error = _weighting_error(sample, relative, working)
    if whole.periods is not None:
        error = error.on(Grouping("weighting", whole.units.groups[CELLS].levels, CELLS))
    return Weighting(
        powers / _residual_effect(area, powers, working),
        (*clusters, error),
        {"weights_test": weights_test(sample, relative, working)},
        informative_notes(sample, relative, working) + _few_clusters_notes(sample),
    )


def _cluster_effect(sample: Sample, relative: Floats) -> Clusters:
    clusters = sample.units.groups[CLUSTER]
    own = _means(clusters.codes, _cluster_weights(sample.units.area, clusters.codes, relative))
    return Clusters(Grouping(CLUSTER, clusters.levels), np.maximum(own, _LIGHTEST_CLUSTER))


def _few_clusters_notes(sample: Sample) -> list[Notice]:
    """Unequal weights leave an area of few clusters with the worth of one or two."""
    if not _has_clusters(sample):
        return []
    area = sample.units.area
    first = distinct_rows([area, sample.units.groups[CLUSTER].codes])[1]
    typical = float(np.median(np.bincount(area[first])))
    if typical > _FEW_CLUSTERS:
        return []
    return [
        Notice(
            "few_clusters",
            f"A typical area has only {typical:g} of the survey's clusters, with unequal weights. "
            "The areas' own effects are then hard to tell from the clusters', and the intervals "
            "may be somewhat too narrow. Add covariates of the areas or the clusters, if you have "
            "any.",
        )
    ]


def _relative_weights(sample: Sample, sizes: Floats | None) -> Floats:
    """They average 1 in each area. What is predicted is the rest, of which w − 1 are a unit's."""
    assert sample.survey is not None
    units, weight = sample.units, sample.survey.weight
    weight = np.maximum(weight, _NEGLIGIBLE * weight[weight > 0].min())
    if sizes is not None:
        total = np.bincount(units.area, weight * np.maximum(units.size, _NEGLIGIBLE))
        scaled = weight * (sizes / total)[units.area]  # missing in a period that is not estimated
        weight = np.where(np.isnan(scaled), weight, np.maximum(scaled - 1, _LEAST_REST * scaled))
    counted = sample.survey.weight > 0
    mean = np.bincount(units.area, weight) / np.maximum(np.bincount(units.area, counted), 1)
    return np.where(counted, weight / mean[units.area], _NEGLIGIBLE)


def _design_effects(area: Ints, relative: Floats) -> Floats:
    """Kish's, drawn towards that of all areas.

    An area's own is smallest just when it has missed its rare heavy units, and so is furthest off.
    """
    counted = np.maximum(np.bincount(area, relative), 1)
    own = np.maximum(np.bincount(area, relative**2) / counted, 1)
    varies = own > 1 + 1e-6
    if not varies.any():
        return own
    pooled = np.average(own[varies], weights=counted[varies])
    drawn = (counted * own + _POOLED_UNITS * pooled) / (counted + _POOLED_UNITS)
    return np.where(varies, np.maximum(drawn, own / _MOST_LOWERED), 1)


def _residual_effect(area: Ints, powers: Floats, working: Working) -> float:
    """What heavy units add to the variance by having large residuals, which Kish leaves out."""
    weights = powers * working.information
    squares = _left_out(area, working.residual, powers, working.information) ** 2
    squares = squares * working.information
    usable = np.bincount(area, powers > 1e3 * _NEGLIGIBLE)[area] > 1
    heavy, plain = (np.average(squares, weights=w * usable) for w in (weights * powers, weights))
    return max(float(heavy / plain), 1.0)


def _weighting_error(sample: Sample, relative: Floats, working: Working) -> WeightingError:
    """Each cluster or unit against its area's others, under weights that its own cannot move."""
    assert sample.survey is not None
    units = sample.units
    counted = np.flatnonzero(sample.survey.weight > 0)
    piece, first = distinct_rows([units.area[counted], sample.survey.primary[counted]])
    area, areas = units.area[counted][first], len(units.areas)
    weights = (relative * working.information)[counted] + 1e-300
    residual = np.bincount(piece, weights * working.with_clusters[counted]) / np.bincount(
        piece, weights
    )
    weight = _means(piece, relative[counted])
    weight /= _means(area, weight)[area]
    information = 1 / (working.cluster_variance + weight / np.bincount(piece, weights))

    pieces = np.maximum(np.bincount(area, minlength=areas), 1)
    effect = np.ones(areas)
    effect[: area.max() + 1] = _design_effects(area, weight)
    leverage = np.where((effect > 1) | (pieces == 1), 1 / (pieces + effect), 0)
    steady = weight / np.exp(_means(area, np.log(weight)))[area] * information * (pieces[area] > 1)
    gaps = np.bincount(area, steady * _left_out(area, residual, weight, information), areas)
    scale = np.bincount(area, steady, areas) * leverage
    bias = variance = 0.0
    if scale.any():
        bias = -float(gaps.sum() / scale.sum())
        variance = float(np.sum((gaps + bias * scale) ** 2) / scale.sum() ** 2)
    excess = (effect - 1) / pieces * _has_clusters(sample)
    return WeightingError(
        Grouping("weighting", units.areas, "area"), bias, variance, leverage, excess
    )


def _cluster_weights(area: Ints, cluster: Ints, relative: Floats) -> Floats:
    """For each unit, its cluster's mean weight in its area, scaled to average 1 over clusters."""
    piece, first = distinct_rows([area, cluster])
    weight = _means(piece, relative)
    return (weight / _means(area[first], weight)[area[first]])[piece]


def _left_out(area: Ints, residual: Floats, weight: Floats, information: Floats) -> Floats:
    """Each residual's distance from the weighted mean of its area's others."""
    both = weight * information + 1e-300
    centre = np.bincount(area, both * residual)[area] / np.bincount(area, both)[area]
    rest = 1 - weight / np.bincount(area, weight)[area]
    return (residual - centre) / np.maximum(rest, 1e-6)


def _has_clusters(sample: Sample) -> bool:
    return CLUSTER in sample.units.groups and sample.is_cluster(CLUSTER)


def _means(group: Ints, values: Floats) -> Floats:
    return np.bincount(group, values) / np.maximum(np.bincount(group), 1)
