"""The first step: the user's tables in, and checked arrays out."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from saeme_pymc.arrays import Floats
from saeme_pymc.building.priors import Priors
from saeme_pymc.components.covariates.misclassified import (
    INFORMATIVE,
    Misclassified,
    concentrations,
    order_notes,
)
from saeme_pymc.components.covariates.noisy_units import NoisyUnits
from saeme_pymc.components.effects.area_means import area_means_of
from saeme_pymc.components.effects.block import with_blocks
from saeme_pymc.components.effects.drift import Drift
from saeme_pymc.components.effects.effect import Effect, Grouping
from saeme_pymc.components.effects.named import area_effect, formula_effects
from saeme_pymc.components.effects.temporal import Dynamics
from saeme_pymc.components.outcomes.family import Family
from saeme_pymc.components.outcomes.named import likelihood_of
from saeme_pymc.components.outcomes.reports import Reports
from saeme_pymc.errors import InputError, held_warnings, listing
from saeme_pymc.factories.unit.read_noisy import (
    completed,
    gap_notes,
    noisy_units,
    per_area_notes,
    read_measured,
    with_columns,
    with_readings,
)
from saeme_pymc.factories.unit.read_reports import read_reported, with_covariates
from saeme_pymc.inputs.design import read_design
from saeme_pymc.inputs.formula import parse
from saeme_pymc.inputs.kinds import Neighbours, Transitions
from saeme_pymc.inputs.labels import lookalike_notes
from saeme_pymc.inputs.populations import read_population, require_labels
from saeme_pymc.inputs.samples import (
    CELLS,
    PopulationLabels,
    Sample,
    read_transitions,
    require_replicates,
    sample_of,
)
from saeme_pymc.inputs.sampling_design import Design
from saeme_pymc.inputs.spread import with_spread
from saeme_pymc.inputs.table import Table, table_of
from saeme_pymc.inputs.transition import check_invertible
from saeme_pymc.inputs.trials import Trials
from saeme_pymc.inputs.unit_periods import (
    in_cells,
    refuse_short_cells,
    require_periods,
    with_periods,
)
from saeme_pymc.inputs.unit_survey import CLUSTER, read_survey
from saeme_pymc.inputs.units import Units
from saeme_pymc.inputs.validation import Validation, checked_validation, read_validation
from saeme_pymc.notices import Notice

_MOST_CLASSES = 200

DESIGN_PARTS = ("weight", "strata", "cluster", "cluster_size")  # those that the model allows for


class Listed(NamedTuple):
    """A population, row by row as it was given."""

    units: Units
    columns: pd.Index  # it may lack those of the me terms


class AsGiven(NamedTuple):
    """The sample as a model that ignored its errors would take it."""

    matrix: Floats
    outcome: Floats


class Inputs(NamedTuple):
    """All that the user stated."""

    sample: Sample
    table: Table  # the sample as it was given, for the messages that name its rows
    family: Family
    categories: Misclassified
    noisy: NoisyUnits
    effects: tuple[Effect, ...]  # the areas' own, and then the formula's
    population: Listed | None
    reports: Reports | None
    as_given: AsGiven
    notes: list[Notice]


def read(
    formula: str,
    frame: pd.DataFrame,
    population: pd.DataFrame | None,
    *,
    area: str,
    count: str | int | None,
    labels: PopulationLabels | None,
    family: Family,
    trials: Trials | None,
    survey: Design,
    transition: Transitions | None,
    validation: Validation | None,
    neighbours: Neighbours | None,
    heavy_tails: bool,
    spread: str | None,
    time: str | None,
    dynamics: Dynamics,
    priors: Priors,
) -> Inputs:
    """``unit_level`` describes the arguments."""
    raw, parsed = table_of(frame, "sample", area), parse(formula)
    family, raw = family.read(raw, parsed)
    sources = checked_validation(validation, parsed)
    stated = transition.get(parsed.outcome) if isinstance(transition, Mapping) else None
    reported = read_reported(parsed, raw, family, sources, stated)
    measured = read_measured(parsed, raw, sources)
    table = completed(formula, raw if reported is None else reported.table, measured)
    design, matrix = read_design(
        formula, table, takes_effects=True, takes_bare=True, takes_misreported=True
    )
    plain = sample_of(design, matrix, table, count, labels, trials)
    _check_outcome(plain, table, family)
    sample, notes = _with_survey(plain, table, survey)
    if spread is not None:
        sample = with_spread(sample, table, spread)
    if time is not None:
        sample = with_periods(sample, table, time, population)
    validated = read_validation(sources, design, table)
    sample = replace(sample, units=replace(sample.units, validated=validated.in_sample))
    categories = _read_categories(sample, transition, family, priors, validated.outside)
    _check_validated(categories, sample.units, table)
    for name in categories.concentrations:
        notes += order_notes(table.column(name), design.levels[name], priors)
    sample, reports = with_readings(sample, measured), None
    noisy = noisy_units(sample, table, measured)
    if reported is not None:
        readings = sample.units.readings | {parsed.outcome: reported.readings}
        sample = replace(sample, units=replace(sample.units, readings=readings))
        reports, doubts = with_covariates(reported, sample, sample.exact_columns())
        notes += doubts

    with held_warnings() as on_reading:
        listed = None if population is None else read_listed(population, sample)
    notes += on_reading
    areas = sample.units.areas if listed is None else listed.units.areas
    own = area_effect(areas, sample.units.areas, neighbours, heavy_tails)
    effects = (own, *formula_effects(design, plain.units, plain.units.groups, area, own))
    if (averaged := design.formula.area_means) is not None:
        effects += (area_means_of(averaged, design, plain.units, listed and listed.units),)
    if sample.periods is not None:
        cells = Grouping(CELLS, sample.units.groups[CELLS].levels)
        effects += (Drift(cells, dynamics, sample.periods),)
    sample = replace(sample, units=with_blocks(sample.units, effects))
    notes += lookalike_notes(sample.units.areas, area)
    for name, group in sample.units.groups.items():
        notes += [] if name == CELLS and sample.periods else lookalike_notes(group.levels, name)
    notes += per_area_notes(sample, population) + gap_notes(table, measured)
    given = _as_given(sample, raw, table, [*measured.models])
    return Inputs(sample, table, family, categories, noisy, effects, listed, reports, given, notes)


def _as_given(sample: Sample, raw: Table, table: Table, columns: list[str]) -> AsGiven:
    """A gap in a first reading keeps what the model has there."""

    def first_reading(name: str) -> Floats:
        given, (a, b) = raw.numbers(name, needed=False), sample.calibrations.get(name, (0, 1))
        return np.where(np.isnan(given), a + b * table.numbers(name), given)

    design, matrix = sample.design, sample.units.matrix
    if columns:
        matrix = design.matrix(with_columns(table, {name: first_reading(name) for name in columns}))
    return AsGiven(matrix, first_reading(design.formula.outcome))


def read_listed(
    frame: pd.DataFrame,
    sample: Sample,
    whole: bool = True,
    by: Sequence[str] = (),
    name: str = "population",
) -> Listed:
    """A population for this sample. ``whole`` says that it must hold every sampled area."""
    require_labels(sample)
    optional = tuple(term.column for term in sample.design.formula.noisy)
    if sample.periods is not None:
        require_periods(table_of(frame, name, str(sample.units.areas.name)), sample.periods)
    units = read_population(frame, sample, whole=whole, name=name, optional=optional, by=by)
    if sample.periods is not None:
        cells = in_cells(units, sample.periods)
        refuse_short_cells(cells, sample, name)
        units = units if by else cells
    return Listed(units, frame.columns)


def _check_outcome(sample: Sample, table: Table, family: Family) -> None:
    """Refuse an outcome that the family cannot have, or cannot tell from the effects."""
    column, size = sample.design.formula.outcome, sample.units.size
    family.check(table, column, sample.outcome, size)
    if family.size_keyword == "trials" and np.array_equal(sample.outcome, size):
        raise InputError(f"{column} always equals its trials, so there is nothing to model.")
    if family.parameters or family.size_keyword is None:
        require_replicates(sample.units)


def _with_survey(sample: Sample, table: Table, names: Design) -> tuple[Sample, list[Notice]]:
    """The sample with its design, if it has one, and the warnings about that."""
    if all(getattr(names, part) is None for part in DESIGN_PARTS):
        return sample, []
    survey, clusters, notes = read_survey(table, sample.units, names)
    groups = sample.units.groups if clusters is None else sample.units.groups | {CLUSTER: clusters}
    return replace(sample, units=replace(sample.units, groups=groups), survey=survey), notes


def _read_categories(
    sample: Sample,
    transition: Transitions | None,
    family: Family,
    priors: Priors,
    validated: Mapping[str, Floats],
) -> Misclassified:
    """The ``mc`` terms, if this family can identify them. ``validated`` counts other units."""
    design = sample.design
    columns, known = design.formula.misclassified, read_transitions(transition, design)
    unknown = [name for name in columns if name not in known]
    if both := [name for name in validated if name in known]:
        raise InputError(
            f"The matrix of {listing(both)} is given, so a validation table has nothing to add. "
            "Leave out one of transition= and validation=."
        )
    alphas = {
        name: concentrations(name, design.levels[name], priors, validated.get(name))
        for name in unknown
    }
    classes = math.prod(len(design.levels[name]) for name in columns)
    if classes > _MOST_CLASSES:
        raise InputError(
            f"The mc terms have {classes:,} combinations of categories, and at most "
            f"{_MOST_CLASSES} can be summed over. Merge categories, or take a reliable column as "
            "exact."
        )
    categories = Misclassified(design, known, alphas)
    _check_differential(categories, sample.units)
    if (reason := likelihood_of(family).needs_matrix()) is not None:
        if vague := categories.vague(sample.units):
            raise InputError(
                f"{reason}, so a weak effect cannot be told from much "
                f"misclassification of {listing(vague)}. Give its matrix in transition=, or a "
                f"Dirichlet prior worth at least {INFORMATIVE} validated units a row, as "
                f"priors={{'transition[{vague[0]}]': ...}}, or so many units in validation=."
            )
        for name, matrix in known.items():
            check_invertible(matrix, name, design.levels[name])
    return categories


def _check_differential(categories: Misclassified, units: Units) -> None:
    """How the errors follow the outcome can be learnt only from the sample's validated units."""
    for term, name in enumerate(categories.columns):
        if name not in categories.design.formula.differential:
            continue
        true = np.zeros(0, dtype=int) if units.validated is None else units.validated[:, term]
        counts = np.bincount(true[true >= 0], minlength=len(categories.design.levels[name]))
        if name in categories.transitions or counts.min() < INFORMATIVE:
            raise InputError(
                f"Only validated units of the sample can show how the errors of {name} follow the "
                f"outcome, and that needs {INFORMATIVE} of each true category. Name their column, "
                f"as in validation={{{name!r}: 'true'}}, and give no matrix in transition=."
            )


def _check_validated(categories: Misclassified, units: Units, table: Table) -> None:
    """Refuse a unit whose true and written categories the matrix rules out."""
    if units.validated is None:
        return
    matrices = categories.transitions | categories.concentrations
    for term, name in enumerate(categories.columns):
        true = units.validated[:, term]
        table.refuse(
            (true >= 0) & (matrices[name][true, units.categories[:, term]] == 0),
            f"The matrix of {name} rules out the validated and the written category together",
            "Check those rows, and the zeros of the matrix or its prior.",
        )
