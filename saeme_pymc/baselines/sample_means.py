"""The direct estimates that stand beside a unit-level model's."""

import numpy as np

from saeme_pymc.arrays import Floats, Ints
from saeme_pymc.baselines.survey_design import SurveyDesign, cut_by_area
from saeme_pymc.inputs.groupings import Coded
from saeme_pymc.inputs.samples import Sample
from saeme_pymc.numerics.groups import parents_of


def direct_columns(sample: Sample, groups: Coded, sizes: Floats | None) -> dict[str, Floats | Ints]:
    """Each group's sample size and weighted mean, with the design's standard error."""
    survey, plain = sample.survey, sample.direct(groups, sizes)
    if sample.is_misreported:
        return {"n": plain["n"]}
    if survey is None:
        return plain
    strata = parents_of(survey.primary, survey.stratum)
    assert strata is not None
    drawn = np.bincount(strata)
    design = SurveyDesign(
        survey.primary,
        survey.stratum,
        drawn,
        unsampled=np.ones(len(drawn)),
        complete=np.zeros(len(drawn), dtype=bool),
        notes=[],
    )
    domains = cut_by_area(design, groups.codes + 1, len(groups.levels) + 1)  # the first is for none
    size, weight = sample.units.size, survey.weight
    amount = domains.sums(weight * size)
    amount[amount == 0] = np.nan
    mean = domains.sums(weight * sample.recorded) / amount
    scores = weight * (sample.recorded - size * mean[domains.area]) / amount[domains.area]
    variance = domains.covariance(np.nan_to_num(scores)[:, None])[:, 0, 0]
    variance[(domains.clusters < 2) | np.isnan(amount)] = np.nan
    unsampled = 1.0 if sizes is None else np.maximum(1 - domains.sums(size)[1:] / sizes, 0)
    return plain | {"direct": mean[1:], "direct_se": np.sqrt(variance[1:] * unsampled)}
