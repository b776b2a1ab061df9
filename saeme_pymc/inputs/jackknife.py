"""The scale of a jackknife's replicates, which follows from the strata that they were made in."""

import numpy as np

from saeme_pymc.arrays import Floats
from saeme_pymc.errors import InputError
from saeme_pymc.inputs.survey import SurveyColumns
from saeme_pymc.notices import Notice

_REMEDY = "Pass the strata= that they were made in, or else replicate_scale."
_MOST_SPREAD = 1.25  # beyond which calibration alone is no likely cause


def jackknife_scale(
    columns: list[np.ndarray], survey: SurveyColumns, factors: Floats
) -> tuple[Floats, list[Notice]]:
    """(m − 1) / m for the m replicates of a stratum, or 1 for a stratum's only replicate.

    ``factors`` are some rows × replicates: what their weights are multiplied by.
    """
    sampled, count = survey.weight > 0, len(columns)
    strata = [np.unique(survey.stratum[(column == 0) & sampled]) for column in columns]
    if not all(len(found) for found in strata):
        raise InputError(
            "Each jackknife replicate gives some rows a weight of zero, but not all of these do. "
            "Pass the whole survey, or else replicate_scale."
        )
    plain = np.full(count, (count - 1) / count)
    # Without strata, a replicate raises all the other weights alike. With them, it leaves most.
    if np.median(np.abs(factors[factors > 0] - 1 / plain[0])) < 0.1 / count:
        return plain, []
    leaves_some = np.isclose(columns[0], survey.weight, rtol=1e-6, atol=0)[sampled].any()
    if len(survey.stratum_labels) > 1 and all(len(found) == 1 for found in strata):
        stratum = np.concatenate(strata)
        peers = np.bincount(stratum)[stratum]
        within = np.where(peers > 1, (peers - 1) / peers, 1.0)
        misfits = [abs(np.log(spread_of(factors, scale))) for scale in (within, plain)]
        return within if leaves_some or misfits[0] <= misfits[1] else plain, []
    if leaves_some:
        raise InputError(
            "These jackknife replicates leave some weights as they were, so their scales depend "
            f"on the strata. {_REMEDY}"
        )
    if spread_of(factors, plain) > _MOST_SPREAD:
        raise InputError(
            "These jackknife replicates vary more than those of an unstratified survey, so their "
            f"scales depend on the strata. {_REMEDY}"
        )
    text = (
        "These jackknife replicates were adjusted, so they do not show whether they were made "
        "within strata. If they were, the standard errors are up to a tenth too large. "
        f"{_REMEDY} Without strata it is {count - 1} / {count}."
    )
    return plain, [Notice("jackknife_taken_as_unstratified", text)]


def spread_of(factors: Floats, scale: Floats) -> float:
    """A typical row's Σ scale × (factor − 1)². Under every scheme it is 1, less any correction."""
    spread = (factors - 1) ** 2 @ scale
    varied = spread[spread > 1e-9]
    return float(np.median(varied)) if len(varied) else 0.0
