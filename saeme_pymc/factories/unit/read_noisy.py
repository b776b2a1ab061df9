"""The ``me`` terms of a sample: their values, their gaps and their errors."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from saeme_pymc.arrays import Floats
from saeme_pymc.components.covariates.noisy_units import NoisyUnits
from saeme_pymc.components.errors.error_model import ErrorModel
from saeme_pymc.components.errors.named import error_models
from saeme_pymc.components.errors.validated import Validated
from saeme_pymc.errors import InputError, check_choice
from saeme_pymc.inputs.design import read_design
from saeme_pymc.inputs.error_cov import error_variance, joint_cov, read_berkson
from saeme_pymc.inputs.error_terms import Noisy
from saeme_pymc.inputs.formula import Formula, columns_read, parse
from saeme_pymc.inputs.groupings import coded
from saeme_pymc.inputs.readings import Recorded, recorded_in
from saeme_pymc.inputs.samples import Sample
from saeme_pymc.inputs.table import Table
from saeme_pymc.inputs.validation import Validation
from saeme_pymc.notices import Notice

_KEYWORDS = (
    *("var", "se", "cov", "true_var", "per", "df", "cv", "repeats", "berkson", "differential"),
)
_FEWEST_VALUES = 10


class Measured(NamedTuple):
    """By column."""

    models: dict[str, ErrorModel]
    recorded: dict[str, Recorded]


def read_measured(formula: Formula, table: Table, validation: Validation) -> Measured:
    """Each term's columns, before the matrix is made of them."""
    for term in (*formula.noisy, *formula.berkson):
        term.allow_only(_KEYWORDS, "unit_level")
        check_choice(f"per in me({term.column})", term.per, (None, "unit", "area"))
    formula.refuse_bare(validation)
    for term in formula.noisy:
        if term.cv and any(term.column in columns_read(each) for each in formula.products):
            raise InputError(
                f"A proportional error differs between the groups of an interaction, and that of "
                f"{term.column} is taken as one. Fit the groups apart, or remove the interaction."
            )
    models = error_models(formula.noisy, table, validation)
    recorded = recorded_in(table, formula.noisy, models)
    for term in formula.noisy:
        if term.column not in models:
            value = table.numbers(term.column, needed=False)
            variance = error_variance(term, table, ~np.isnan(value))
            recorded[term.column] = Recorded(value, variance, np.zeros((len(value), 0)))
        gaps = np.isnan(recorded[term.column].value)
        if gaps.any() and (~gaps).sum() < _FEWEST_VALUES:
            raise InputError(
                f"{term.column} is given for {(~gaps).sum()} units, and predicting it for the "
                f"others needs at least {_FEWEST_VALUES}. Remove it."
            )
    return Measured(models, recorded)


def completed(text: str, table: Table, measured: Measured) -> Table:
    """With each term's value, and in its gaps a guess from the exact covariates and the area."""
    values = {name: each.value for name, each in measured.recorded.items()}
    whole = with_columns(table, {k: np.nan_to_num(v, nan=np.nanmean(v)) for k, v in values.items()})
    if not any(np.isnan(each).any() for each in values.values()):
        return whole
    design, matrix = read_design(
        text, whole, takes_effects=True, takes_bare=True, takes_misreported=True
    )
    area, exact = coded(table, table.area), np.delete(matrix, design.measured, axis=1)
    exact = np.column_stack([np.ones(len(exact)), exact / np.abs(exact).max(axis=0).clip(1e-300)])
    for name in (term.column for term in parse(text).noisy):
        value, seen = values[name], ~np.isnan(values[name])
        guess = exact @ np.linalg.lstsq(exact[seen], value[seen], rcond=1e-9)[0]
        sums, counts = (np.bincount(area.codes, x) for x in (np.nan_to_num(value - guess), seen))
        guess = (guess + (sums / (counts + 1))[area.codes]).clip(np.nanmin(value), np.nanmax(value))
        values[name] = np.where(seen, value, guess)
    return with_columns(table, values)


def with_columns(table: Table, columns: Mapping[str, Floats]) -> Table:
    """A table that shares the other columns."""
    frame = table.frame.copy(deep=False)
    for name, values in columns.items():
        frame[name] = values
    return replace(table, frame=frame)


def with_readings(sample: Sample, measured: Measured) -> Sample:
    """The sample with what the errors' models read of each unit, and of a population."""
    readings = {name: measured.recorded[name].readings for name in measured.models}
    calibrations = {
        name: (model.intercept, model.slope)
        for name, model in measured.models.items()
        if isinstance(model, Validated)
    }
    units = replace(sample.units, readings=sample.units.readings | readings)
    return replace(sample, units=units, calibrations=calibrations)


def noisy_units(sample: Sample, table: Table, measured: Measured) -> NoisyUnits:
    """The component, if the errors can be told from the true values."""
    design, units, recorded = sample.design, sample.units, measured.recorded
    terms = design.formula.noisy
    variances = {
        t.column: np.where(np.isnan(recorded[t.column].value), np.nan, recorded[t.column].variance)
        for t in terms
    }
    gaps = np.isnan(list(variances.values())).reshape(len(terms), len(units.area)).T
    modifiers = units.matrix[:, design.modifiers]
    has_spread = design.modifiers and not any(term.true_var for term in terms)
    noisy = NoisyUnits(
        design,
        joint_cov(terms, table, variances),
        {name: model.prepared(units, design.exact) for name, model in measured.models.items()},
        gaps if gaps.any() else None,
        read_berkson(design.formula.berkson, table),
        np.array([modifiers.mean(axis=0), modifiers.std(axis=0)]) if has_spread else None,
    )
    for term in terms:
        _check_size(term, recorded[term.column].value, variances[term.column], table)
    return noisy


def _check_size(term: Noisy, value: Floats, variance: Floats, table: Table) -> None:
    observed = float(np.nanvar(value, ddof=1))
    if term.true_var is not None:
        possible = isinstance(term.true_var, float) and 0 < term.true_var < observed
        if term.per == "area" or not possible:
            raise InputError(
                f"true_var in me({term.column}) must be a number between 0 and the variance of "
                f"{term.column} in the sample, {observed:.4g}, and does not go with per='area'."
            )
    elif term.per == "area" and (term.var is not None or term.se is not None):
        remedy = "Units that measure one value of their area need some error; or leave it out."
        table.refuse(variance == 0, f"The error variance of {term.column} is zero", remedy)
    elif np.nanmedian(variance) >= observed:
        raise InputError(
            f"The error variance of {term.column} is above its whole variance in the sample, "
            f"{observed:.4g}. Check var= against se=, or drop the covariate."
        )


def gap_notes(table: Table, measured: Measured) -> list[Notice]:
    """Say where a covariate is predicted."""
    gaps = {name: np.isnan(each.value) for name, each in measured.recorded.items()}
    return [
        Notice(
            "covariate_predicted",
            f"{name} is missing for {table.where(rows)}. It is predicted there from the other "
            "covariates and the outcome, which assumes that its being missing says no more of its "
            "value.",
        )
        for name, rows in gaps.items()
        if rows.any()
    ]


def per_area_notes(sample: Sample, population: pd.DataFrame | None) -> list[Notice]:
    """Warn if an area's value is given after all, or if its supposed error predicts the outcome."""
    units, design, notes = sample.units, sample.design, []
    for term, j in zip(design.formula.noisy, design.noisy, strict=True):
        if term.per != "area":
            continue
        if population is not None and term.column in population:
            notes.append(
                Notice(
                    "population_column_unused",
                    f"{term.column} in the population is not used, since per='area' estimates it "
                    "from the sample. If you know each area's value, make it a plain covariate in "
                    "both tables.",
                )
            )
        columns = np.column_stack([units.matrix, sample.outcome])
        within, freedom = (
            columns - units.means(columns)[units.area],
            len(columns) - len(units.areas),
        )
        others, pair = np.delete(within, [j, -1], axis=1), within[:, [j, -1]]
        x, y = (pair - others @ np.linalg.lstsq(others, pair, rcond=None)[0]).T
        if (x @ y) ** 2 * freedom > 12 * (x @ x) * (y @ y):  # chi-squared, p < 0.001
            notes.append(
                Notice(
                    "varies_within_areas",
                    f"{term.column} predicts {design.formula.outcome} within areas too, so it is "
                    "not one value an area with error, and the intervals may be too narrow. "
                    "Leave out per='area'.",
                )
            )
    return notes
