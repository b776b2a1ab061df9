"""What cross-validation found, in figures and in words."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from saeme_pymc.checks.scores.scores import LEVEL, Scores
from saeme_pymc.errors import announce, listing
from saeme_pymc.notices import Notice
from saeme_pymc.reports.blocks import named, plain_text
from saeme_pymc.reports.choice import Choice, by_scores
from saeme_pymc.reports.display import scored_html, scored_text
from saeme_pymc.reports.verdict import unscored, verdict


@dataclass(frozen=True, eq=False, repr=False)
class CrossValidation:
    """What ``cross_validate`` returns.

    Attributes
    ----------
    table
        By estimator: ``estimated_mse``, ``estimated_mse_se``, ``claimed_mse`` and ``too_narrow``,
        as in a comparison, and whether every fit ``converged``. With areas held out it has the
        ``estimated_coverage`` of their intervals, if the errors are normal.
    differences
        Each pair's difference in estimated MSE, with its ``se`` and 95% interval.
    recommended
        The name of the estimator to use, or ``None``.
    advice
        That answer in words, or why there is none.
    warnings
        What was left out, and why.
    """

    table: pd.DataFrame
    differences: pd.DataFrame
    recommended: str | None
    advice: str
    warnings: list[Notice]
    _scores: Scores

    def __repr__(self) -> str:
        return scored_text(self.advice, self.warnings, self.table)

    def _repr_html_(self) -> str:
        return scored_html(self.advice, self.warnings, self.table, self._scores)


def validated(
    scores: Scores,
    converged: Mapping[str, bool],
    direct: Collection[str],
    levels: Mapping[str, float] | None,
    sampled: int,
) -> CrossValidation:
    """``levels`` are those of the intervals, if it was areas that were held out."""
    table = scores.table.reindex(list(converged)).rename_axis("estimator")
    settled = [name for name in converged if converged[name] or name in scores.unscored]
    if not settled:
        choice = Choice("unsettled")
    else:
        choice = by_scores(scores, settled, direct, has_survey=levels is None)
    if levels is None:
        sentences = verdict(choice, scores, direct)
    else:
        z = ndtri((1 + pd.Series(levels, dtype=float)) / 2)
        # A score below the claim is most likely noise, so it earns no more than the level.
        ratio = table["claimed_mse"] / np.maximum(table["estimated_mse"], table["claimed_mse"])
        table["estimated_coverage"] = 2 * ndtr(z * np.sqrt(ratio)) - 1
        sentences = verdict(choice, scores, direct, _unsampled_error)
    notes = _notes(scores, [name for name in converged if name not in settled], sampled)
    announce(notes)
    return CrossValidation(
        table.assign(converged=pd.Series(converged)),
        scores.differences,
        choice.recommended,
        plain_text(sentences),
        notes,
        scores,
    )


def _unsampled_error(scores: Scores, name: str) -> list[str]:
    error = scores.mean(scores.errors[name])
    typical, low, high = (max(mse, 0) ** 0.5 for mse in (error.value, error.lower, error.upper))
    return [
        f"In an area with no sample, {named(name)} errs by about {typical:.3g} "
        f"({LEVEL:.0%} interval: {low:.3g} to {high:.3g}), and claims "
        f"{scores.claimed[name].mean() ** 0.5:.3g}.",
        "That holds for unsampled areas that are like the sampled ones; others may fare worse.",
    ]


def _notes(scores: Scores, unsettled: list[str], sampled: int) -> list[Notice]:
    reasons = unscored(scores)
    if unsettled:
        reasons.append(f"Some fits of {listing(unsettled)} did not converge, which rules them out.")
    if 0 < scores.areas < sampled:
        reasons.append(
            f"The scores are over {scores.areas:,} of the {sampled:,} sampled areas. The rest have "
            "too few clusters, or lack an estimate in some fit."
        )
    text = f"Accuracy could not be judged in full. {plain_text(reasons)}"
    return [Notice("not_scored", text)] if reasons else []
