"""Stein's unbiased estimate of each method's squared error, with no refit.

With y a direct estimate of θ, ψ its variance and t any estimate,

    E(t − θ)² = E[(t − y)² − ψ + 2 Cov(t, y)].

All three terms are the design's, so a model gains nothing by its own confidence.
"""

from collections.abc import Mapping
from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd

from saeme_pymc.arrays import Bools, Floats
from saeme_pymc.checks.check import FEWEST
from saeme_pymc.checks.scores.covariance import OtherSample, Unscored, covariance_of
from saeme_pymc.checks.scores.placed import Placed, placed_parts
from saeme_pymc.checks.scores.scores import Scores, implied_variance, no_scores
from saeme_pymc.checks.scores.yardstick import Yardstick, yardstick_of
from saeme_pymc.errors import plural
from saeme_pymc.results.lineup import Lineup
from saeme_pymc.results.result import Result

UNLIKE = "The methods do not seem to estimate the same thing, on the same scale."
MISREPORTED = (
    "The outcome is misreported, so the survey's direct estimates are biased, and a score against "
    "them would favour a model that copies their bias."
)


def scores_of(lineup: Lineup, withheld: Bools | bool = False) -> Scores:
    """Over the rows that all the methods estimate, and that are not ``withheld``."""
    parts = placed_parts(lineup)
    unscored = {name: _why_not(fit) for name, fit in lineup.results.items() if name not in parts}
    try:
        _check_estimands(lineup)
        return _scores(lineup, parts, unscored, withheld) if parts else no_scores(unscored)
    except Unscored as reason:
        is_unlike = isinstance(reason, OtherSample) and not lineup.are_alike
        return no_scores(dict.fromkeys(lineup.results, UNLIKE if is_unlike else str(reason)))


def scores_from(
    yardstick: Yardstick,
    estimates: pd.DataFrame,
    covariances: Mapping[str, Floats],
    claimed: pd.DataFrame,
    implied: pd.DataFrame,
    rows: Bools,
    unscored: Mapping[str, str],
) -> Scores:
    """The frames are rows × methods. Of ``rows``, those that have a variance are scored."""
    rows = scored_rows(yardstick, estimates.index, rows)
    bias, own_bias = yardstick.bias[rows], yardstick.own_bias[rows]
    direct, variance = yardstick.direct[rows] - bias, yardstick.variance[rows]
    share = yardstick.bias_scale[rows] / max(yardstick.bias_scale[rows].sum(), 1e-300)
    # The bias is an estimate too. These sum to zero, and put its error into the standard errors.
    doubt = own_bias - share * own_bias.sum()

    def errors(estimate: Floats, covariance: Floats) -> Floats:
        gap = estimate - direct
        return gap**2 - variance + 2 * covariance + 2 * (gap @ share) * doubt

    found = {
        name: errors(estimates[name].to_numpy(float)[rows], covariance[rows])
        for name, covariance in covariances.items()
    }
    return Scores(
        pd.DataFrame(found),
        claimed.loc[rows, list(found)].reset_index(drop=True),
        implied.loc[rows, list(found)].reset_index(drop=True),
        pd.DataFrame({name: covariance[rows] for name, covariance in covariances.items()}),
        errors(direct + bias, variance),
        pd.factorize(estimates.index.get_level_values(0)[rows])[0],
        unscored,
    )


def scored_rows(yardstick: Yardstick, index: pd.Index, rows: Bools) -> Bools:
    """Those with a direct estimate and its variance, unless they are too few."""
    if np.isnan(yardstick.direct).all():
        raise Unscored("There are no direct estimates to go by. Compare the sampled areas.")
    rows = rows & ~np.isnan(yardstick.direct + yardstick.variance)
    if (areas := index.get_level_values(0)[rows].nunique()) < FEWEST:
        raise Unscored(
            f"A score needs {FEWEST} areas whose direct estimates have a variance, which takes two "
            f"units or clusters in each. There {'is' if areas == 1 else 'are'} {areas}."
        )
    if yardstick.units is not None and yardstick.units.clusters < 2 * FEWEST:
        clusters = plural(yardstick.units.clusters, "cluster")
        raise Unscored(f"A score needs {2 * FEWEST} clusters, and the survey has {clusters}.")
    if not yardstick.variance[rows].any():
        raise Unscored("The direct estimates have no sampling error, so no method can gain.")
    return rows


def _scores(
    lineup: Lineup, parts: dict[str, list[Placed]], unscored: dict[str, str], withheld: Bools | bool
) -> Scores:
    everyone = [part for own in parts.values() for part in own]
    yardstick, estimates = yardstick_of(everyone), lineup.column("estimate")
    rows = scored_rows(yardstick, lineup.index, lineup.common & ~np.asarray(withheld))
    covariances = {}
    for name, own in parts.items():
        estimate, result = estimates[name].to_numpy(), lineup.results[name]
        try:
            if _is_other_total(result, own[0], yardstick):
                # It is unbiased, so its variance is its error. This covariance scores it so.
                gap = estimate - yardstick.direct + yardstick.bias
                covariances[name] = (own[0].variance + yardstick.variance - gap**2) / 2
                continue
            each = [covariance_of(part, estimate, yardstick, everyone) for part in own]
            covariances[name] = np.sum(each, axis=0)
        except OtherSample:
            raise
        except Unscored as reason:
            unscored[name] = str(reason)
    if not covariances:
        return no_scores(unscored)
    rows &= ~np.isnan(np.sum(list(covariances.values()), axis=0))
    implied = pd.DataFrame(
        {name: implied_variance(lineup.frames[name], lineup.results[name].level) for name in parts}
    )
    claimed = lineup.column("se") ** 2
    return scores_from(yardstick, estimates, covariances, claimed, implied, rows, unscored)


def _is_other_total(result: Result, part: Placed, yardstick: Yardstick) -> bool:
    """Horvitz and Thompson's total of the yardstick's units, which is a mean times a known size."""
    estimand, design = result._context.estimand, yardstick.units
    if not part.is_direct or estimand.pooling != "sum" or design is None:
        return False
    counts = np.bincount(design.source.unit_rows[design.used], minlength=len(part.index))
    respondents = estimand.respondents
    return respondents is not None and np.array_equal(
        part.by_row(respondents.to_numpy(), 0), counts
    )


def _check_estimands(lineup: Lineup) -> None:
    """An outcome may go by several names. The direct estimates show whether it is one."""
    estimands = [replace(fit._context.estimand, outcome="") for fit in lineup.results.values()]
    if not all(one.is_like(other) for one, other in combinations(estimands, 2)):
        raise Unscored(UNLIKE)
    if reason := why_never_scored(lineup):
        raise Unscored(reason)


def why_never_scored(lineup: Lineup) -> str | None:
    """For the statistics that no survey can score."""
    if any(fit._context.estimand.pooling == "none" for fit in lineup.results.values()):
        return (
            "In a small sample the direct estimate of a quantile or of inequality is itself "
            "biased, so it cannot judge a model. Compare the models by their means or head counts."
        )
    if any(fit._context.corrects_reports for fit in lineup.results.values()):
        return MISREPORTED
    if lineup.is_change:
        return "A change has no score. Compare the estimates that it came from."
    return None


def _why_not(result: Result) -> str:
    if result._context.lacks_microdata:
        return "It was saved without its microdata, which a score needs."
    if result._context.rows.table is not None:
        return (
            "A table has one only if it was fitted by this version, to the sampled people and to "
            "margins that are known."
        )
    if "direct" in result.estimates:
        return (
            "It does not record how its estimates move with the sample. If it is from an older "
            "file, estimate it again; otherwise use studies.cross_validate."
        )
    return (
        "It has no direct estimates to go by. Compare the fit that it came from, or use "
        "studies.cross_validate."
    )
