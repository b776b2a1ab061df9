"""The one place where the keywords of an ``me`` term become its error's model."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np
from scipy import stats

from saeme_pymc.components.errors.error_model import ErrorModel
from saeme_pymc.components.errors.estimated import estimated_variance
from saeme_pymc.components.errors.lognormal import LogNormal
from saeme_pymc.components.errors.proportional import Proportional
from saeme_pymc.components.errors.repeated import repeated
from saeme_pymc.components.errors.validated import validated
from saeme_pymc.errors import InputError
from saeme_pymc.inputs.error_terms import Noisy
from saeme_pymc.inputs.table import Table
from saeme_pymc.inputs.validation import Validation

_LONG_TAIL = 4.0  # an excess kurtosis


def error_models(
    terms: Iterable[Noisy], table: Table, validation: Validation, moe_level: float = 0.9
) -> dict[str, ErrorModel]:
    """By column, for the terms whose error is not classical with a stated variance."""
    terms = tuple(terms)
    found = {
        term.column: _model_of(term, table, validation, moe_level, len(terms) == 1)
        for term in terms
    }
    models = {column: model for column, model in found.items() if model is not None}
    for term in terms:
        if others := [other for other in term.cov if other in models]:
            raise InputError(
                f"cov in me({term.column}) names {others[0]}, whose error has no stated variance "
                "for a covariance to go with. Leave cov= out, or state both variances."
            )
    return models


def scaled_models(models: Mapping[str, ErrorModel], factor: float) -> dict[str, ErrorModel]:
    """With the variances that they learn multiplied by a factor."""
    return {column: replace(model, factor=factor) for column, model in models.items()}


def _model_of(
    term: Noisy, table: Table, validation: Validation, moe_level: float, is_alone: bool
) -> ErrorModel | None:
    source = validation.get(term.column)
    if term.differential and not isinstance(source, str):
        raise InputError(
            f"Only validated units of the sample can show how the errors of {term.column} follow "
            f"the outcome. Name their column, as in validation={{{term.column!r}: 'true'}}."
        )
    if source is not None:
        if not term.is_bare:
            raise InputError(
                f"The error of {term.column} is given by {term.keywords[0]}= and by validation=. "
                f"Leave one out: with validation=, write plain me({term.column})."
            )
        return validated(term, table, source)
    if term.df is not None:
        return estimated_variance(term, table, moe_level)
    if term.cv is not None:
        return _proportional(term, table, is_alone)
    return None if term.repeats is None else repeated(term, table)


def _proportional(term: Noisy, table: Table, is_alone: bool) -> Proportional:
    """Moments are right for any distribution, but need many readings in its tail."""
    value, squared = Proportional(term.column).read(term, table).readings.T
    value, squared = value[~np.isnan(value)], squared[~np.isnan(value)]
    variance = float(np.mean(value**2 * squared / (1 + squared)))
    if not 0 < np.median(np.log1p(squared)) < np.log(value).var():
        raise InputError(
            f"cv in me({term.column}) must be above zero, and below that of {term.column} itself, "
            f"{value.std() / value.mean():.2g}. Check it, or drop the covariate."
        )
    is_long = is_alone and stats.kurtosis(value) > _LONG_TAIL
    return (LogNormal if is_long else Proportional)(term.column, variance)
