"""The records that a file may hold. A file gives only a tag, never a module or a class."""

from importlib import import_module

from saeme_pymc.errors import InputError
from saeme_pymc.inputs.design import DesignMatrix
from saeme_pymc.inputs.formula import parse
from saeme_pymc.records import TAGS
from saeme_pymc.storage.saved import Saved

# Every module that defines a record. None of them may import PyMC.
MODULES = (
    "baselines.direct.moments",
    "baselines.fay_herriot.correlated",
    "baselines.fay_herriot.effects",
    "baselines.fay_herriot.independent",
    "baselines.mc_simex",
    "baselines.nested_error",
    "baselines.pseudo_eblup",
    "baselines.ybarra_lohr",
    "components.covariates.exact",
    "components.covariates.misclassified",
    "components.covariates.noisy_areas",
    "components.covariates.noisy_units",
    "components.covariates.over_time",
    "components.covariates.shares",
    "components.effects.area_means",
    "components.effects.clusters",
    "components.effects.drift",
    "components.effects.effect",
    "components.effects.heavy_tailed",
    "components.effects.independent",
    "components.effects.slopes",
    "components.effects.smooth",
    "components.effects.spatial",
    "components.effects.temporal",
    "components.effects.weighting",
    "components.errors.estimated",
    "components.errors.lognormal",
    "components.errors.proportional",
    "components.errors.repeated",
    "components.errors.stated",
    "components.errors.validated",
    "components.outcomes.arcsine",
    "components.outcomes.bernoulli",
    "components.outcomes.beta_binomial",
    "components.outcomes.binomial",
    "components.outcomes.categorical",
    "components.outcomes.flexible",
    "components.outcomes.gaussian",
    "components.outcomes.identity",
    "components.outcomes.log",
    "components.outcomes.logit",
    "components.outcomes.mismeasured",
    "components.outcomes.misreported",
    "components.outcomes.modelled_spread",
    "components.outcomes.negative_binomial",
    "components.outcomes.ordinal",
    "components.outcomes.poisson",
    "components.outcomes.robust",
    "components.outcomes.spreads",
    "components.scales.box_cox",
    "components.scales.log",
    "components.scales.normal_scores",
    "components.scales.scale",
    "factories.area.data",
    "factories.area.panel.data",
    "factories.area.panel.predict",
    "factories.area.predict",
    "masking.unmasking.reader",
    "factories.masked.predict",
    "masking.unmasking.records",
    "masking.unmasking.shares",
    "factories.table.likelihoods",
    "factories.table.survey",
    "factories.unit.categories.hook",
    "factories.unit.data",
    "factories.unit.predict.hook",
    "inputs.area_reader",
    "inputs.area_survey",
    "inputs.areas",
    "inputs.design",
    "inputs.groupings",
    "inputs.margins",
    "inputs.neighbours",
    "inputs.panel",
    "inputs.periods",
    "inputs.samples",
    "inputs.trials",
    "inputs.unit_survey",
    "inputs.units",
    "masking.masks",
    "numerics.principal",
    "results.basis",
    "results.context",
    "results.estimand",
    "results.response",
    "results.rows",
)


def classes_by_tag() -> dict[str, type]:
    """The package's records, and any that the user's program has registered."""
    for module in MODULES:
        import_module(f"saeme_pymc.{module}")
    return {tag: cls for cls, tag in TAGS.items()}


def build(saved: Saved, classes: dict[str, type]) -> object:
    """The record itself, from fields that are built already."""
    if saved.tag not in classes:
        raise InputError(
            f"The file holds a record tagged {saved.tag!r}, which is not known here. If it is a "
            "component of your own, import its module before loading. If not, upgrade with: "
            "pip install --upgrade saeme-pymc"
        )
    built = classes[saved.tag](**saved.fields)
    if isinstance(built, DesignMatrix):
        parse(built.text)  # a formula that is not allowed is refused now, not at the next predict
    return built
