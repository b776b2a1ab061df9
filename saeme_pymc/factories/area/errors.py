"""The models of the covariates' errors at area level, and what the data say against them."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from saeme_pymc.components.errors.error_model import ErrorModel
from saeme_pymc.components.errors.named import error_models
from saeme_pymc.components.errors.stated_checks import residuals_of, stated_error_notes
from saeme_pymc.components.errors.validated import Validated
from saeme_pymc.components.errors.validation_checks import (
    differential_notes,
    differential_table,
    differential_test,
)
from saeme_pymc.errors import InputError, listing
from saeme_pymc.factories.area.data import AreaData
from saeme_pymc.inputs.formula import Formula
from saeme_pymc.inputs.table import Table, table_of
from saeme_pymc.inputs.validation import Validation, checked_validation
from saeme_pymc.notices import Notice

_SHARED_ERROR = (
    "If both come from one survey, pass it in direct=, or give their covariance in cov=."
)
_FEWEST_TESTED = 10


def read_models(
    formula: Formula,
    data: pd.DataFrame,
    area: str,
    validation: Validation | None,
    moe_level: float,
    time: str | None,
) -> dict[str, ErrorModel]:
    """By column, those of the errors that are not classical."""
    sources = checked_validation(validation, formula)
    models = error_models(formula.noisy, table_of(data, "data", area), sources, moe_level)
    if time is not None and (others := [*models, *(term.column for term in formula.berkson)]):
        raise InputError(
            f"With time=, the error of {listing(others)} must be classical with a known variance, "
            "which the filter over the periods needs. Give var= or se= alone, smoothed with "
            "sae.smooth_variances if they are estimates, or fit each period by itself."
        )
    return models


def error_checks(
    data: AreaData, models: Mapping[str, ErrorModel], table: Table
) -> tuple[dict[str, pd.DataFrame], list[Notice]]:
    """The tables and warnings that need no fit."""
    areas, design = data.areas, data.reader.design
    outcome = data.transform.to_link(areas.estimates).value
    notes, tests = [], {}
    for j, term in enumerate(design.formula.noisy):
        name, column, model = term.column, design.noisy[j], models.get(term.column)
        others = np.delete(areas.matrix, column, axis=1)
        seen = np.ones(len(outcome), dtype=bool) if areas.gaps is None else ~areas.gaps[:, j]
        if model is None and not term.is_bare:
            stated = areas.matrix[seen, column], areas.error_cov[seen, j, j]
            notes += stated_error_notes(name, *stated, others[seen], outcome[seen])
        if isinstance(model, Validated):
            varying = dict(zip(np.delete(areas.names, column), others.T, strict=True))
            notes += model.notes(areas, varying | {design.formula.outcome: outcome})
            rows = np.flatnonzero(model.pairs(areas)[0] & areas.sampled)
            if len(rows) >= _FEWEST_TESTED + len(areas.names):
                reading = areas.readings[name][rows, 1]
                tests[name] = differential_test(outcome[rows], reading, areas.matrix[rows], rows)
    tables = _ignoring_errors(data, models, table)
    if tests:
        found = tables["differential_test"] = differential_table(tests, ())
        notes += differential_notes(found, design.formula.outcome, _SHARED_ERROR)
    return tables, notes


def _ignoring_errors(
    data: AreaData, models: Mapping[str, ErrorModel], table: Table
) -> dict[str, pd.DataFrame]:
    """Their slopes in a plain Fay–Herriot fit by moments, where the model is otherwise that."""
    areas, design = data.areas, data.reader.design
    names = [term.column for term in (*design.formula.noisy, *design.formula.berkson)]
    if not names or data.effects[1:] or data.effects[0].neighbours() or areas.panel is not None:
        return {}
    matrix = areas.matrix.copy()
    for name in models:
        matrix[:, areas.names.index(name)] = table.numbers(name, needed=False)
    y, psi, _ = data.transform.to_link(areas.estimates)
    used = areas.sampled & ~np.isnan(matrix).any(axis=1)
    if areas.gaps is not None:
        used &= ~areas.gaps.any(axis=1)
    if (freedom := used.sum() - len(areas.names)) < 2:
        return {}
    matrix, y, psi = matrix[used], y[used], psi[used]
    whole = np.sum(residuals_of(y, matrix) ** 2) / freedom
    roots = (psi + max(whole - psi.mean(), 0.05 * whole)) ** -0.5
    lengths = np.maximum(np.linalg.norm(matrix, axis=0), 1e-300)
    slopes = np.linalg.lstsq(matrix / lengths * roots[:, None], y * roots, rcond=None)[0] / lengths
    found = pd.DataFrame({"estimate": slopes}, pd.Index(areas.names, name="coefficient"))
    return {"ignoring_errors": found.loc[names]}
