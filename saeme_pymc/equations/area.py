"""The area-level regression with the true covariates integrated out."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from saeme_pymc.equations.measurement_error import Correction, correct
from saeme_pymc.inputs.areas import Areas


def covariate_predictors(areas: Areas) -> tuple[tuple[str, ...], np.ndarray]:
    """What the true covariates are regressed on: the exact ones, and always a constant."""
    exact = [j for j in range(len(areas.names)) if j not in (*areas.noisy, *areas.masked)]
    names, matrix = tuple(areas.names[j] for j in exact), areas.matrix[:, exact]
    if "Intercept" in names:
        return names, matrix
    return ("Intercept", *names), np.column_stack([np.ones(len(matrix)), matrix])


def regression(areas: Areas, named: Mapping[str, Any]) -> tuple[Any, Correction]:
    """The mean of x'β given the observed covariates, and the correction that went into it."""
    beta = named["beta"]
    residuals = true_cov = None
    if "covariate_beta" in named:
        predictors, terms = covariate_predictors(areas)[1], range(len(areas.noisy))
        residuals = [
            -(named["covariate_beta"][..., j, :] @ predictors.T) + areas.matrix[:, column]
            for j, column in enumerate(areas.noisy)
        ]
        true_cov = [[named["covariate_cov"][..., j, i, None] for i in terms] for j in terms]
    slopes = [beta[..., j, None] for j in areas.noisy]
    correction = correct(slopes, areas.error_cov.transpose(1, 2, 0), residuals, true_cov)
    if areas.makeup_cov is not None:
        slopes = [beta[..., j, None] for j in areas.masked]
        spread = correct(slopes, areas.makeup_cov.transpose(1, 2, 0)).variance
        correction = correction._replace(variance=correction.variance + spread)
    return beta @ areas.matrix.T + correction.shift, correction


def makeup_shifts(areas: Areas, named: Mapping[str, Any]) -> Any:
    """Make-ups × areas: how far each possible true make-up moves x'β."""
    assert areas.makeup_offsets is not None
    offsets = areas.makeup_offsets.transpose(2, 1, 0)
    return sum(named["beta"][..., j, None, None] * offsets[i] for i, j in enumerate(areas.masked))
