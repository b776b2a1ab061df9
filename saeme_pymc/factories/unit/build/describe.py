"""What a unit-level model says of itself."""

from saeme_pymc.components.effects.effect import describe_effects
from saeme_pymc.components.outcomes.robust import RobustGaussian
from saeme_pymc.errors import plural
from saeme_pymc.factories.unit.data import UnitData
from saeme_pymc.inputs.samples import Sample


def title(data: UnitData) -> str:
    """The result's ``method``."""
    if data.reports is not None:
        return "Unit-level model with a misreported outcome"
    if not data.categories.columns:
        return "Bayesian nested-error model"
    if isinstance(data.family, RobustGaussian):
        return "Unit-level model with robust misclassification"
    return "Unit-level model with misclassification"


def describe(data: UnitData) -> list[str]:
    """The hierarchy's lines of ``print(model)``."""
    formula, units = data.sample.design.formula, data.sample.units
    uncertain = {
        *formula.misclassified,
        *(term.column for term in (*formula.noisy, *formula.berkson)),
    }
    terms = []
    for term in formula.terms:
        parts = (f"true {x}" if x.expr in uncertain else str(x) for x in term.factors)
        terms.append("Intercept" if str(term) == "1" else ":".join(parts))
    terms += [f"{effect.grouping.name} effect" for effect in data.effects]
    return [
        f"{plural(len(units.area), 'unit')} in {plural(len(units.areas), 'area')} by "
        f"{units.areas.name}",
        f"{data.scale.describe(formula.estimated)} ~ {data.family.describe()}",
        *([f"this form was chosen because {data.chosen_because}"] if data.chosen_because else []),
        f"mean = {' + '.join(terms)}",
        *data.spread.describe(),
        *([] if data.reports is None else [data.reports.describe()]),
        *(line for part in data.covariates for line in part.describe()),
        *describe_effects(data.effects),
        *_describe_weights(data.sample),
    ]


def _describe_weights(sample: Sample) -> list[str]:
    if sample.powers is None:
        return []
    return [
        "each unit's density is raised to its scaled weight; the effective sample size is "
        f"{sample.powers.sum():,.0f}"
    ]
