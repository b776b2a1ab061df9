"""What the sample says against its errors' models, and what ignoring the errors would give."""

from dataclasses import replace

import numpy as np
import pandas as pd

from saeme_pymc.arrays import Floats
from saeme_pymc.components.errors.stated_checks import stated_error_notes
from saeme_pymc.components.errors.validated import Validated
from saeme_pymc.components.errors.validation_checks import (
    ScoreTest,
    differential_notes,
    differential_table,
    differential_test,
    unlike_notes,
)
from saeme_pymc.factories.unit.choose.pilot import pilot_fit
from saeme_pymc.factories.unit.data import UnitData
from saeme_pymc.factories.unit.read import AsGiven
from saeme_pymc.notices import Notice

_FEWEST_TESTED = 20
_LET_THEM = "To let them, add differential=True to the term, as in mc(z, differential=True)."


def error_checks(data: UnitData, given: AsGiven) -> tuple[dict[str, pd.DataFrame], list[Notice]]:
    """The tables and warnings that need no fit."""
    if data.is_exact:
        return {}, []
    sample, formula = data.sample, data.sample.design.formula
    outcome = sample.outcome / np.maximum(sample.units.size, 1e-300)
    tables, notes = {"ignoring_errors": _ignoring_errors(data, given)}, _doubts(data, outcome)
    if data.reports is None and (tests := _differential_tests(data, outcome)):
        found = tables["differential_test"] = differential_table(tests, formula.differential)
        notes += differential_notes(found, formula.outcome, _LET_THEM)
    return tables, notes


def _doubts(data: UnitData, outcome: Floats) -> list[Notice]:
    """Of the stated variances, and of the validated units."""
    design, units, noisy, notes = data.sample.design, data.sample.units, data.noisy, []
    others = data.sample.exact_columns() | {design.formula.outcome: outcome}
    for j, (term, column) in enumerate(zip(design.formula.noisy, design.noisy, strict=True)):
        if isinstance(model := noisy.models.get(term.column), Validated):
            notes += model.notes(units, others)
        elif model is None and term.per != "area":
            seen = np.ones(len(outcome), dtype=bool) if noisy.gaps is None else ~noisy.gaps[:, j]
            rest = np.delete(units.matrix, column, axis=1)[seen]
            stated = units.matrix[seen, column], noisy.error_cov[seen, j, j]
            notes += stated_error_notes(term.column, *stated, rest, outcome[seen])
    if units.validated is not None:
        for name, true in zip(data.categories.columns, units.validated.T, strict=True):
            written = {design.names[j]: units.matrix[:, j] for j in design.columns_reading(name)}
            notes += unlike_notes(name, true >= 0, written | others)
    return notes


def _differential_tests(data: UnitData, outcome: Floats) -> dict[str, ScoreTest]:
    """Given its truth and the other covariates, a reading should say nothing of the outcome."""
    sample, design, units = data.sample, data.sample.design, data.sample.units
    primary = np.arange(len(outcome)) if sample.survey is None else sample.survey.primary
    tested = {}
    for name, model in data.noisy.models.items():
        if isinstance(model, Validated):
            rows = model.pairs(units)[0]
            tested[name] = rows, units.readings[name][rows, 1], units.matrix[rows]
    if units.validated is not None:
        for term, name in enumerate(data.categories.columns):
            rows, levels = units.validated[:, term] >= 0, len(design.levels[name])
            true, written = units.validated[rows, term], units.categories[rows, term]
            kinds = np.unique((true * levels + written)[true != written])
            wrong = (true * levels + written)[:, None] == kinds
            rest = np.delete(units.matrix, design.columns_reading(name), axis=1)[rows]
            tested[name] = rows, wrong * 1.0, np.column_stack([rest, np.eye(levels)[true]])
    return {
        name: differential_test(outcome[rows], readings, given, primary[rows])
        for name, (rows, readings, given) in tested.items()
        if rows.sum() >= _FEWEST_TESTED + given.shape[1] and readings.size
    }


def _ignoring_errors(data: UnitData, given: AsGiven) -> pd.DataFrame:
    """The coefficients that the errors bear on most, in a quick fit that takes all as exact."""
    sample, design = data.sample, data.sample.design
    outcome = sample.outcome if data.reports is None else given.outcome
    plain = replace(sample, units=replace(sample.units, matrix=given.matrix), outcome=outcome)
    slopes = pilot_fit(plain, data.family, data.of_population.effects).coefficients
    scattered = np.isin(design.names, [term.column for term in design.formula.berkson])
    table = pd.DataFrame({"estimate": slopes}, pd.Index(design.names, name="coefficient"))
    return table[~design.exact | scattered | (data.reports is not None)]
