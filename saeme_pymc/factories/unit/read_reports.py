"""An outcome that is written ``mc(y)`` or ``me(y)``, and what identifies its errors."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from saeme_pymc.arrays import Floats
from saeme_pymc.components.errors.named import error_models
from saeme_pymc.components.errors.stated import Stated
from saeme_pymc.components.errors.validated import Validated
from saeme_pymc.components.errors.validation_checks import (
    few_validated_notes,
    unlike_notes,
    unlike_outside_notes,
)
from saeme_pymc.components.outcomes.binomial import Binomial
from saeme_pymc.components.outcomes.family import Family
from saeme_pymc.components.outcomes.gaussian import Gaussian
from saeme_pymc.components.outcomes.mismeasured import Mismeasured
from saeme_pymc.components.outcomes.misreported import Misreported
from saeme_pymc.components.outcomes.reports import Reports
from saeme_pymc.errors import InputError
from saeme_pymc.factories.unit.read_noisy import with_columns
from saeme_pymc.inputs.error_terms import Noisy
from saeme_pymc.inputs.formula import Formula
from saeme_pymc.inputs.samples import Sample
from saeme_pymc.inputs.table import Table, table_of
from saeme_pymc.inputs.transition import read_transition, transition_labels
from saeme_pymc.inputs.validation import Validation
from saeme_pymc.notices import Notice
from saeme_pymc.numerics.principal import PrincipalScores

_FEWEST = 5  # validated units of each true outcome
_CLEARLY = 2.0  # standard errors, by which s + c must be above 1


class Reported(NamedTuple):
    """Before the covariates are read."""

    table: Table  # with each unit's outcome as the model takes it
    readings: Floats
    reports: Reports
    outside: Table | None = None


def read_reported(
    formula: Formula, table: Table, family: Family, validation: Validation, matrix: object
) -> Reported | None:
    """``matrix`` is the outcome's in ``transition=``, if it has one."""
    if formula.misreported is None:
        return None
    function, term = formula.misreported
    if formula.differential or term.differential:
        raise InputError(
            f"differential=True needs each unit's true outcome, which {function}({term.column}) "
            "lacks. Leave one out. The outcome's own errors may follow every exact covariate."
        )
    if function == "me":
        return _measured(term, table, family, validation)
    if not isinstance(family, Binomial) or family.of_sums() is None:
        raise InputError(
            f"mc({term.column}) on the left is a misreported yes or no, for family='bernoulli' or "
            f"'binomial', not {family.name!r}. For a continuous outcome, write me({term.column})."
        )
    source = validation.get(term.column)
    if not family.is_binary and (isinstance(source, str) or formula.noisy or formula.berkson):
        raise InputError(
            "A row of counts has no one true outcome or true covariate. For validated units in the "
            "sample or an me term, give a row for each unit, with family='bernoulli'."
        )
    return _answered(term.column, table, source, matrix)


def _measured(term: Noisy, table: Table, family: Family, validation: Validation) -> Reported:
    name = term.column
    if not isinstance(family, Gaussian):
        raise InputError(
            f"me({name}) on the left is for a continuous outcome, and not family={family.name!r}. "
            f"For a misreported yes or no, write mc({name})."
        )
    term.allow_only(("var", "se", "repeats"), "an outcome")
    if term.is_bare and name not in validation:
        raise InputError(
            f"Nothing identifies the error of me({name}). Name some units' true values in "
            "validation=, or give me() its var= or its repeats=."
        )
    error = error_models([term], table, validation).get(name) or Stated(name)
    value, _, readings = error.read(term, table)
    table.refuse(
        np.isnan(value), f"{name} is missing", "Fill it in, or remove those rows yourself."
    )
    if isinstance(error, Stated) and np.median(readings) >= value.var():
        raise InputError(
            f"The error variance of {name} is above its whole variance in the sample, "
            f"{value.var():.4g}. Check var= against se=."
        )
    return Reported(with_columns(table, {name: value}), readings, Mismeasured(error))


def _answered(
    name: str, table: Table, source: str | pd.DataFrame | None, matrix: object
) -> Reported:
    true, outside = np.full(len(table.frame), np.nan), None
    if isinstance(source, str):
        true = _answers(table, source, needed=False)
    elif source is not None:
        outside = table_of(source, f"the validation table of {name}")
    given = table.numbers(name, needed=np.isnan(true))
    if isinstance(source, str):
        _answers(table, name, needed=False)
    if matrix is None and source is None:
        raise InputError(
            f"Nothing identifies the errors of mc({name}): any rate of reports can come from any "
            "true rate. Name some units' true outcomes or a table of other units in validation=, "
            "or state the sensitivity and specificity in transition=."
        )
    if matrix is not None and outside is not None:
        raise InputError(
            f"The matrix of {name} is given, so a validation table has nothing to add. Leave out "
            "one of transition= and validation=."
        )
    reports = Misreported(name, None if matrix is None else _stated(name, matrix))
    if outside is not None:
        pairs = np.column_stack([_answers(outside, column) for column in ("true", "observed")])
        reports = replace(reports, outside=pairs)
    outcome, readings = np.where(np.isnan(true), given, true), np.column_stack([true, given])
    if matrix is None:
        _check_validated(name, _pairs(reports, readings))
    return Reported(with_columns(table, {name: outcome}), readings, reports, outside)


def _answers(table: Table, column: str, needed: bool = True) -> Floats:
    values = table.numbers(column, needed=needed)
    remedy = "It must be 0 or 1, or False or True. Leave a cell empty where it is not known."
    table.refuse(~np.isin(values, (0, 1)) & ~np.isnan(values), f"{column} is not 0 or 1", remedy)
    return values


def _stated(name: str, matrix: object) -> Floats:
    labels = transition_labels(matrix)
    is_truth = labels is not None and {str(label) for label in labels} == {"False", "True"}
    stated = read_transition(matrix, name, pd.Index([False, True] if is_truth else [0, 1]))
    if stated.trace() <= 1 + 1e-9:
        raise InputError(
            f"The sensitivity and specificity of {name} sum to {stated.trace():.3g}. They must sum "
            "to more than 1, or a yes is no likelier from those who truly have it. The "
            "matrix is [[specificity, 1 - specificity], [1 - sensitivity, sensitivity]]."
        )
    return stated


def _pairs(reports: Misreported, readings: Floats) -> Floats:
    return readings[~np.isnan(readings).any(axis=1)] if reports.outside is None else reports.outside


def _check_validated(name: str, pairs: Floats) -> None:
    true, reported = pairs[:, 0].astype(int), pairs[:, 1]
    counts = np.bincount(true, minlength=2)
    if counts.min() < _FEWEST:
        raise InputError(
            f"Of the validated units, {counts[1]} truly have {name} and {counts[0]} do not, and "
            f"learning its errors needs {_FEWEST} of each. Validate more, or state the sensitivity "
            "and specificity in transition=."
        )
    false, right = np.bincount(true, reported) / counts
    error = np.sqrt(reported.var() * np.sum(1 / counts))
    if right - false <= _CLEARLY * error:
        raise InputError(
            f"In the validated units the sensitivity of {name} is {right:.2f} and its specificity "
            f"{1 - false:.2f}. They must clearly sum to more than 1, or the reports say nothing of "
            "the truth. Check that both columns have 1 for a yes, or validate more units."
        )


def with_covariates(
    reported: Reported, sample: Sample, others: dict[str, Floats]
) -> tuple[Reports, list[Notice]]:
    """The reports' model, whose errors may follow the covariates, and the warnings about it."""
    reports, units, exact = reported.reports, sample.units, sample.design.exact
    if isinstance(reports, Mismeasured):
        error = reports.error.prepared(units, exact)
        if not isinstance(error, Validated):
            return Mismeasured(error), []
        by_area = isinstance(error.source, str)
        notes = error.notes(units, others) + _alike_notes(error.column, by_area)
        return Mismeasured(replace(error, by_area=by_area)), notes
    assert isinstance(reports, Misreported)
    name, (true, given) = reports.column, reported.readings.T
    notes = _alike_notes(name, reports.by_area)
    if reports.stated is not None:
        return reports, notes
    counts = np.bincount(_pairs(reports, reported.readings)[:, 0].astype(int))
    kind = f"validated units whose true outcome is {counts.argmin()}"
    notes += few_validated_notes(name, int(counts.min()), kind)
    if reported.outside is None:
        notes += unlike_notes(name, ~np.isnan(true), {name: given, **others})
        return replace(reports, covariates=PrincipalScores.fitted_to(units.matrix, exact)), notes
    assert reports.outside is not None
    if units.trials is None:
        notes += unlike_outside_notes(name, reports.outside[:, 1], given)
    return _with_outside_scores(reports, sample, reported.table, reported.outside), notes


def _with_outside_scores(
    reports: Misreported, sample: Sample, table: Table, outside: Table
) -> Misreported:
    """The rates may follow those of the exact covariates that the other units' table has."""
    design, usable = sample.design, sample.design.exact
    lacking = [column for column in design.formula.columns if not outside.has(column)]
    for column in lacking:
        usable[design.columns_reading(column)] = False
    reports = replace(reports, covariates=PrincipalScores.fitted_to(sample.units.matrix, usable))
    if reports.covariates is None or reports.outside is None:
        return reports
    filled = outside.frame.assign(**{column: table.column(column).iloc[0] for column in lacking})
    scores = reports.scores(design.matrix(replace(outside, frame=filled)))
    return replace(reports, outside=np.column_stack([reports.outside, scores]))


def _alike_notes(name: str, by_area: bool) -> list[Notice]:
    if by_area:
        return []
    text = (
        f"The errors of {name} are taken to be the same in every area, and as they are stated or "
        "were found elsewhere. Where they differ, the intervals are too narrow. Validated units "
        "in the sample itself would allow for that."
    )
    return [Notice("errors_assumed_alike", text)]
