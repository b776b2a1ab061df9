"""The variance of an area's estimate when it also leans on sums over the whole survey.

So it does under calibrated weights, and through a regression estimator's coefficients.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from saeme_pymc.arrays import Bools, Floats, Ints
from saeme_pymc.baselines.survey_design import Domains, SurveyDesign
from saeme_pymc.errors import InputError
from saeme_pymc.inputs.design import read_design
from saeme_pymc.inputs.table import Table
from saeme_pymc.numerics.groups import group_sums


class Leaning(NamedTuple):
    """An area's error gains its loadings times the whole survey's sums of some scores."""

    scores: Floats  # all rows × terms, with the weights in them
    loadings: Floats  # areas × terms × variables


@dataclass(frozen=True)
class WholeSurvey:
    """Every row, of which the estimates use some."""

    stages: SurveyDesign
    weights: Floats
    rows: Ints
    calibrators: Floats | None  # all rows × terms, orthonormal under the weights

    def covariance(self, domains: Domains, scores: Floats, leaning: Leaning | None) -> Floats:
        """Areas × variables × variables, of the areas' sums of ``scores`` and what they lean on."""
        own, leaning = domains.covariance(scores), self._calibrated(domains, scores, leaning)
        if leaning is None:
            return own
        stages, loadings = self.stages, leaning.loadings
        stratum = np.empty(stages.cluster.max() + 1, dtype=int)
        stratum[stages.cluster] = stages.stratum
        totals = group_sums(stages.cluster, leaning.scores, len(stratum))
        centres = group_sums(stratum, totals, len(stages.drawn)) * stages.centring[:, None]
        gaps = totals - centres[stratum]
        scaled = gaps * stages.factor[stratum, None]
        crossed = _products(domains, scaled[stages.cluster[self.rows]], scores)
        mixed = loadings.mT @ crossed
        cov = own + mixed + mixed.mT + loadings.mT @ (gaps.T @ scaled) @ loadings
        # A total that was calibrated to has no error, and not a trace of rounding.
        varies: Bools = cov.diagonal(axis1=1, axis2=2) > 1e-11 * own.diagonal(axis1=1, axis2=2)
        return cov * varies[:, :, None] * varies[:, None, :]

    def _calibrated(
        self, domains: Domains, scores: Floats, leaning: Leaning | None
    ) -> Leaning | None:
        """Calibration takes from the scores their regression on the terms (Deville and Särndal)."""
        if (terms := self.calibrators) is None:
            return leaning
        slopes = _products(domains, terms[self.rows], scores)
        weighted = terms * self.weights[:, None]
        if leaning is None:
            return Leaning(weighted, -slopes)
        slopes = slopes + terms.T @ leaning.scores @ leaning.loadings
        return Leaning(
            np.hstack([leaning.scores, weighted]), np.hstack([leaning.loadings, -slopes])
        )


def read_calibrators(table: Table, terms: object, weight: str | None, weights: Floats) -> Floats:
    """A basis for the terms of ``calibrated_on``. Terms that repeat others do no harm."""
    if not isinstance(terms, str) or terms.strip().rfind("~") > 0 or not terms.strip("~ "):
        raise InputError(f"calibrated_on must be terms, such as 'sex + C(age)', not {terms!r}.")
    if weight is None:
        raise InputError("calibrated_on describes the survey's weights. Pass weight= too.")
    kept = weights > 0
    weighted = Table(table.frame[kept], table.name, table.area)
    design, matrix = read_design(f"`{weight}` ~ {terms.strip('~ ')}", weighted)
    if design.formula.noisy or design.formula.berkson or design.formula.misclassified:
        raise InputError("calibrated_on takes the columns as they were recorded. Drop me and mc.")
    lengths = np.sqrt(weights[kept] @ matrix**2)
    matrix = matrix[:, lengths > 0] / lengths[lengths > 0]
    triangle = np.linalg.qr(matrix * np.sqrt(weights[kept])[:, None], mode="r")
    _, sizes, directions = np.linalg.svd(triangle, full_matrices=False)
    real = sizes > 1e-9
    basis = np.zeros((len(weights), real.sum()))
    basis[kept] = matrix @ (directions[real].T / sizes[real])
    return basis


def _products(domains: Domains, terms: Floats, scores: Floats) -> Floats:
    """Areas × terms × variables: the sums of each term times each score."""
    places, shape = (domains.area, np.arange(len(scores))), (domains.areas, len(scores))
    return np.stack([sparse.csr_array((one, places), shape) @ terms for one in scores.T], axis=-1)
