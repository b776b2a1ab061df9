"""From what was read and chosen to the model that the user holds."""

from saeme_pymc.building.priors import Priors
from saeme_pymc.errors import InputError, listing
from saeme_pymc.factories.blueprint import Blueprint, regression_parameters
from saeme_pymc.factories.model import Model, finished
from saeme_pymc.factories.unit.build.describe import describe, title
from saeme_pymc.factories.unit.build.variables import variables
from saeme_pymc.factories.unit.choose.choices import Choices
from saeme_pymc.factories.unit.data import UnitData
from saeme_pymc.factories.unit.predict.hook import UnitFindings
from saeme_pymc.factories.unit.predict.population import merged_target, target_notes
from saeme_pymc.factories.unit.read import Inputs
from saeme_pymc.notices import Notice

_MATRIX_REMEDY = "give the transition matrix or an informative prior for it"


def build(inputs: Inputs, choices: Choices, priors: Priors) -> Model:
    """The model and its hook, whatever its components."""
    data, sample = choices.data, choices.data.sample
    _check_terms(data)
    target = None if inputs.population is None else merged_target(inputs.population, data)
    notes = inputs.notes + target_notes(target, sample) + choices.notes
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
    hook = UnitFindings(data, target, inputs.table.frame.index, choices.tables)
    unknown_matrix = bool(data.categories.concentrations)
    levels = sum(len(effect.grouping.sampled) for effect in data.effects[1:])
    per_area = 4 + 5 * (len(data.categories.classes) - 1)
    scales = (effect.parameters for effect in data.effects)
    blueprint = Blueprint(
        method=title(data),
        outcome=sample.design.formula.outcome,
        hierarchy=describe(data),
        priors=priors,
        hook=hook,
        parameters=regression_parameters(*scales, data.family.parameters, data.spread.parameters),
        constants=data.scale.constants,
        notes=notes,
        provenance={
            "formula": sample.design.text,
            "family": data.family.name,
            **_outcome_settings(data),
            "data_hash": sample.digest(),
        },
        numbers_per_draw=2 * levels + per_area * len(hook.areas),
        correlated=unknown_matrix or data.likelihood.has_ridges,
        remedy=_MATRIX_REMEDY if unknown_matrix else data.likelihood.remedy,
    )
    built = variables(data, priors)
    return finished(built.model, blueprint, built.shortcuts)


def _check_terms(data: UnitData) -> None:
    """Only the fixed effects are corrected for a covariate's errors."""
    design, is_class = data.sample.design, data.categories.class_matrix.any(axis=0)
    for effect in data.effects:
        if uncertain := [design.names[j] for j in effect.reads if is_class[j] or j in design.noisy]:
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
