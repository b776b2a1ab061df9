"""Whether the weights say anything about the outcome that the model does not."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from saeme_pymc.arrays import Floats
from saeme_pymc.components.effects.effect import Effect
from saeme_pymc.components.effects.fixed import Fixed
from saeme_pymc.components.effects.term import predictor
from saeme_pymc.components.outcomes.family import Family
from saeme_pymc.factories.unit.choose.pilot import pilot_fit
from saeme_pymc.inputs.samples import Sample
from saeme_pymc.inputs.unit_survey import CLUSTER
from saeme_pymc.notices import Notice
from saeme_pymc.numerics.groups import group_sums

# Beyond both, too many areas miss the rare units that weigh most (models/survey_designs).
_STRONG_CORRELATION, _LARGE_EFFECT = 0.4, 1.7


class Working(NamedTuple):
    """Each unit's residual on the link scale, from a pilot fit."""

    residual: Floats
    with_clusters: Floats  # with its cluster's effect put back
    information: Floats
    cluster_variance: float


def working_of(sample: Sample, family: Family, effects: Sequence[Effect]) -> Working:
    """The pilot's linearisation, unit by unit."""
    pilot, units = pilot_fit(sample, family, effects), sample.units
    named = {name: pilot.mode[place] for name, place in pilot.places.items()}
    named["beta"] = pilot.coefficients
    mean = family.link.inverse(predictor([Fixed(), *effects], units, named))
    slope = np.maximum(family.link.slope(mean) * units.size, 1e-9)
    residual = (sample.outcome - mean * units.size) / slope
    cluster, variance = np.zeros(len(residual)), 0.0
    for effect in effects:
        if effect.grouping.name == CLUSTER:
            cluster = predictor([effect], units, named)
            variance = float(1 / pilot.prior[pilot.places[effect.variable]][0])
    return Working(residual, residual + cluster, slope / pilot.dispersion, variance)


def weights_test(sample: Sample, relative: Floats, working: Working) -> pd.DataFrame:
    """DuMouchel and Duncan's (1983) test, within areas and with a variance by clusters.

    The residuals are regressed on the weights, and then on their products with the covariates too.
    """
    assert sample.survey is not None
    counted, matrix = sample.survey.weight > 0, sample.units.matrix
    varying = matrix[:, matrix.std(axis=0) > 0]
    scores = (varying - varying.mean(axis=0)) / varying.std(axis=0)
    # The logarithm keeps a few heavy units from deciding the test.
    products = np.log(relative)[:, None] * np.column_stack([np.ones(len(matrix)), scores])
    columns = np.column_stack([working.with_clusters, products, scores])
    columns = _within_areas(sample, columns, working.information * counted)
    tested, others = np.hsplit(columns, [1 + products.shape[1]])
    left = tested - others @ np.linalg.lstsq(others, tested, rcond=None)[0]
    primary = sample.survey.primary
    by_cluster = group_sums(primary, left[:, 1:] * left[:, :1], int(primary.max()) + 1)
    rows = {}
    for name, terms in {"level": by_cluster[:, :1], "level and slopes": by_cluster}.items():
        fitted, _, rank, _ = np.linalg.lstsq(terms, np.ones(len(terms)), rcond=1e-8)
        statistic = float((terms @ fitted).sum())  # the score statistic
        rows[name] = statistic, rank, stats.chi2.sf(statistic, rank) if rank else 1.0
    table = pd.DataFrame.from_dict(rows, "index", columns=["statistic", "freedom", "p_value"])
    return table.rename_axis("test")


def informative_notes(sample: Sample, relative: Floats, working: Working) -> list[Notice]:
    """Warn where selection follows the outcome so closely that the intervals may not hold."""
    assert sample.survey is not None
    counted = sample.survey.weight > 0
    pair = np.column_stack([np.log(relative), working.with_clusters])
    weight, residual = _within_areas(sample, pair, working.information * counted).T
    lengths = np.linalg.norm(weight) * np.linalg.norm(residual)
    correlation, effect = weight @ residual / max(lengths, 1e-300), np.mean(relative[counted] ** 2)
    if abs(correlation) < _STRONG_CORRELATION or effect < _LARGE_EFFECT:
        return []
    return [
        Notice(
            "informative_weights",
            f"The weights vary widely within areas (design effect {effect:.1f}) and follow the "
            f"outcome closely (correlation {correlation:.2f}). The model allows for that, but an "
            "area that missed its rare heavy units shows no sign of it, so the intervals may be "
            "somewhat too narrow. Add the variables that the selection rests on as covariates.",
        )
    ]


def _within_areas(sample: Sample, columns: Floats, weights: Floats) -> Floats:
    """Less their weighted area means, and scaled by the roots of the weights."""
    area, areas = sample.units.area, len(sample.units.areas)
    totals = np.maximum(np.bincount(area, weights), 1e-300)
    means = group_sums(area, columns * weights[:, None], areas) / totals[:, None]
    return (columns - means[area]) * np.sqrt(weights)[:, None]
