"""From the direct estimator's result to what an area-level estimator needs of the survey."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pandas as pd

from saeme_pymc.arrays import Floats
from saeme_pymc.baselines.common_bias import (
    FOLLOWS_OUTCOME,
    bias_notes,
    bias_scales,
    common_bias,
    with_typical_weights,
)
from saeme_pymc.baselines.direct import DirectMoments
from saeme_pymc.baselines.period_correlation import pooled_correlation
from saeme_pymc.baselines.smoothing import joint_moments, smooth
from saeme_pymc.components.outcomes.identity import Identity
from saeme_pymc.components.outcomes.transform import Transform
from saeme_pymc.errors import InputError, counted, listing, suggestion
from saeme_pymc.inputs.area_survey import AreaSurvey
from saeme_pymc.inputs.areas import Direct
from saeme_pymc.inputs.formula import parse
from saeme_pymc.inputs.table import Table
from saeme_pymc.inputs.variances import CENSUS_SIZE
from saeme_pymc.results.result import Result, check_result

# The degrees of freedom at which an area's own variance gets half the weight. Where the weights
# follow the outcome, a sample that misses the heavy units is both wrong and seemingly precise.
_STRENGTH, _WARY_STRENGTH = 20.0, 200.0


def area_survey(
    direct: Result | None,
    formula: str,
    transform: Transform | None = None,
    validated: Collection[str] = (),
) -> AreaSurvey | None:
    """The outcome and the bare ``me`` terms but the ``validated``, with smoothed covariances."""
    if direct is None:
        return None
    whole, transform = _moments(direct), transform or Identity()
    raw = _in_formula(whole, formula, validated)
    outcome, units = raw.names[-1], direct.tables["area_data"]["n"].to_numpy()
    by_area = pd.DataFrame({"area": raw.index.to_flat_index()})
    transform.check(Table(by_area, "the survey", "area"), outcome, raw.estimate[:, -1])

    estimates, cov = _smoothed(raw, transform, _STRENGTH)
    bias, evidence = common_bias(raw, estimates, transform)
    if evidence > FOLLOWS_OUTCOME:
        estimates, cov = _smoothed(with_typical_weights(raw, units), transform, _WARY_STRENGTH)
        bias, _ = common_bias(raw, estimates, transform)
    others = tuple(name for name in whole.names if name not in raw.names)
    notes, estimand = tuple(bias_notes(raw, units, evidence)), direct._context.estimand
    return AreaSurvey(
        raw.index,
        raw.names,
        raw.estimate,
        cov,
        estimates.size,
        bias_scales(raw),
        bias,
        notes,
        others,
        pooled_correlation(raw, cov[:, -1, -1]),
        _respondents(direct, raw.index),
        estimand.statistic,
        estimand.detail,
        (0.0, 1.0) if raw.proportion[-1] else estimand.bounds,
    )


def _respondents(direct: Result, index: pd.Index) -> pd.Series | None:
    """By area, which every outcome shares."""
    counts = direct._context.estimand.respondents
    if counts is None or counts.index.nlevels == index.nlevels:
        return counts
    by_area = counts.droplevel(1)
    return by_area[~by_area.index.duplicated()]


def _moments(direct: Result) -> DirectMoments:
    check_result(direct, "direct")
    if not direct._context.is_direct:
        raise InputError(
            f"direct must be the result of baselines.direct, as it was made, not {direct.method}."
        )
    raw = joint_moments(direct)
    if raw.index.nlevels > 1 + (raw.periods is not None):
        raise InputError(
            f"These direct estimates are by {listing(raw.index.names)}, and an area-level model "
            "has one row for each area. Join those columns into one, and pass it as area= to both."
        )
    return raw


def _in_formula(raw: DirectMoments, formula: str, validated: Collection[str]) -> DirectMoments:
    """Those of the variables that the formula takes from the survey, with the outcome last."""
    parsed = parse(formula)
    bare = (term.column for term in parsed.noisy if term.is_bare and term.column not in validated)
    names = (*bare, parsed.outcome)
    for name in names:
        if name not in raw.names:
            raise InputError(
                f"The survey has no estimates of {name}.{suggestion(name, raw.names)} It has "
                f"{listing(raw.names)}. Add it to the outcomes of baselines.direct; a covariate "
                "from another source needs var=, se= or moe=."
            )
    place = [raw.names.index(name) for name in names]
    if (lacking := np.isnan(raw.estimate[:, place]).any(axis=1)).any():
        raise InputError(
            f"The survey has no estimate of {listing(names)} for {counted(raw.index[lacking])}. "
            "Drop their units from the sample, and they will be predicted."
        )
    return replace(
        raw,
        names=names,
        estimate=raw.estimate[:, place],
        cov=raw.cov[:, place][:, :, place],
        proportion=raw.proportion[place],
        overall=None if raw.overall is None else raw.overall[place],
        overall_cov=None if raw.overall_cov is None else raw.overall_cov[np.ix_(place, place)],
        ratio_bias=None if raw.ratio_bias is None else raw.ratio_bias[:, place],
        period_cov=None if raw.period_cov is None else raw.period_cov[:, :, place],
    )


def _smoothed(raw: DirectMoments, transform: Transform, strength: float) -> tuple[Direct, Floats]:
    """The outcome's estimates with their precision, and all the covariances."""
    form, value = transform.variance_form, raw.estimate[:, -1]
    found = smooth(raw, [*[None] * (len(raw.names) - 1), form], strength)
    cov, size = found.moments.cov, np.full(len(value), np.nan)
    if form == "relative":  # the CV was smoothed, and must not rise where the estimate is low
        factor = np.ones(raw.estimate.shape)
        factor[:, -1] = value / np.sqrt(found.shapes[-1])
        cov = cov * factor[:, :, None] * factor[:, None]
    if transform.is_rate:
        size = np.nan_to_num(found.sizes[f"{raw.names[-1]}_effective_size"], nan=CENSUS_SIZE)
    return Direct(value, cov[:, -1, -1], size), cov
