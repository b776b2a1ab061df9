"""From what was read and chosen to the model that the user holds."""

from collections.abc import Mapping
from copy import deepcopy
from dataclasses import replace
from functools import partial

import pandas as pd

from saeme_pymc.building.priors import Priors
from saeme_pymc.errors import InputError, listing
from saeme_pymc.factories.blueprint import Blueprint, regression_parameters
from saeme_pymc.factories.model import Model, finished
from saeme_pymc.factories.unit.build.describe import describe, title
from saeme_pymc.factories.unit.build.guide import guide_for
from saeme_pymc.factories.unit.build.integrated import integrated
from saeme_pymc.factories.unit.build.variables import variables
from saeme_pymc.factories.unit.choose.choices import Choices
from saeme_pymc.factories.unit.data import UnitData
from saeme_pymc.factories.unit.laplace.fit import laplace
from saeme_pymc.factories.unit.laplace.limits import why_not
from saeme_pymc.factories.unit.nested import has_normal_errors
from saeme_pymc.factories.unit.predict.hook import UnitFindings
from saeme_pymc.factories.unit.predict.population import merged_target, target_notes
from saeme_pymc.factories.unit.read import Inputs
from saeme_pymc.factories.unit.scaling import has_assumed_errors, with_errors_times
from saeme_pymc.factories.unit.scores import is_bulky
from saeme_pymc.notices import Notice

_MATRIX_REMEDY = "give the transition matrix or an informative prior for it"


def build(inputs: Inputs, choices: Choices, priors: Priors) -> Model:
    """The model and its hook, whatever its components."""
    model = _built(inputs, choices, priors)
    if not has_assumed_errors(choices.data):
        return model
    return replace(model, _rescaled=partial(_with_errors_times, inputs, choices, priors))


def _with_errors_times(inputs: Inputs, choices: Choices, priors: Priors, factor: float) -> Model:
    scaled = choices._replace(data=with_errors_times(choices.data, factor))
    return _built(inputs, scaled, deepcopy(priors))


def _built(inputs: Inputs, choices: Choices, priors: Priors) -> Model:
    data = choices.data
    blueprint = blueprint_of(inputs, data, choices.tables, choices.notes, priors, UnitFindings)
    guide = guide_for(data)
    built = variables(data, priors, guide)
    blueprint = replace(
        blueprint,
        integrated=partial(integrated, data, priors, guide) if has_normal_errors(data) else None,
        bulky=tuple(e.variable for e in data.effects if is_bulky(e)),
        laplace=partial(laplace, data, priors, guide.sigmas),
        has_quicker_method=not has_normal_errors(data) and why_not(data, priors) is None,
    )
    return finished(built.model, blueprint, built.shortcuts)


def blueprint_of(
    inputs: Inputs,
    data: UnitData,
    tables: Mapping[str, pd.DataFrame],
    notes: list[Notice],
    priors: Priors,
    findings: type[UnitFindings],
) -> Blueprint:
    """All but the variables. The ``tables`` and ``notes`` came of choosing the components."""
    sample = data.sample
    _check_terms(data)
    target = None if inputs.population is None else merged_target(inputs.population, data)
    notes = inputs.notes + target_notes(target, sample) + notes
    if (
        data.categories.columns
        and data.shares.known is not None
        and priors.set_aside("sigma_share")
    ):
        notes.append(
            Notice(
                "prior_not_used",
                "The prior for sigma_share is not used, since the shares are held.",
            )
        )
    hook = findings(data, target, inputs.table.frame.index)
    unknown_matrix = bool(data.categories.concentrations)
    levels = sum(len(effect.grouping.sampled) for effect in data.effects[1:])
    per_area = 4 + 5 * (len(data.categories.classes) - 1)
    scales = (effect.parameters for effect in data.effects)
    return Blueprint(
        method=title(data),
        outcome=sample.design.formula.estimated,
        hierarchy=describe(data),
        priors=priors,
        hook=hook,
        parameters=(
            *regression_parameters(*scales, data.family.parameters, data.spread.parameters),
            *data.noisy.parameters,
            *(() if data.reports is None else data.reports.parameters),
        ),
        tables=tables,
        constants=data.scale.constants,
        notes=notes,
        provenance={
            "formula": sample.design.text,
            "family": data.family.name,
            **_outcome_settings(data),
            "data_hash": sample.digest(),
        },
        numbers_per_draw=levels + per_area * len(hook.areas),
        correlated=unknown_matrix or data.likelihood.has_ridges or bool(data.noisy.models),
        remedy=_MATRIX_REMEDY if unknown_matrix else data.likelihood.remedy,
    )


def _check_terms(data: UnitData) -> None:
    """Only the fixed effects are corrected for a covariate's errors."""
    design = data.sample.design
    for effect in data.effects:
        if uncertain := [design.names[j] for j in effect.reads if not design.exact[j]]:
            raise InputError(
                f"The {effect.grouping.name} effect needs exact covariates, unlike "
                f"{listing(uncertain)}. Leave it out, or take those as exact."
            )


def _outcome_settings(data: UnitData) -> dict[str, str]:
    """What a continuous outcome's model was, for the provenance."""
    if not data.likelihood.is_linear:
        return {}
    modelled = data.scale.describe(data.sample.design.formula.outcome)
    settings = {"modelled": modelled, "residuals": data.continuous.residuals_name}
    spread = data.sample.spread
    return settings if spread is None else settings | {"spread": " + ".join(spread.names)}
