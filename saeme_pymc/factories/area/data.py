"""A table of areas in; checked arrays and the model's components out."""

from dataclasses import replace

from saeme_pymc.arrays import Named
from saeme_pymc.components.covariates.covariates import AreaCovariates
from saeme_pymc.components.effects.effect import Effect
from saeme_pymc.components.effects.named import formula_effects
from saeme_pymc.components.errors.berkson import berkson_variance
from saeme_pymc.components.errors.given import Given
from saeme_pymc.components.outcomes.transform import Linked, Transform
from saeme_pymc.errors import InputError, counted, listing
from saeme_pymc.inputs.area_reader import AreaReader
from saeme_pymc.inputs.areas import Areas
from saeme_pymc.inputs.formula import Formula
from saeme_pymc.numerics.arithmetic import total
from saeme_pymc.records import record


@record("area_data")
class AreaData:
    """All that the hierarchy and its hook know."""

    reader: AreaReader
    areas: Areas
    transform: Transform
    covariates: AreaCovariates
    effects: tuple[Effect, ...]  # the first is the areas' own, which is integrated out
    keeps_means: bool  # the true means are sampled, and not integrated out

    @property
    def sampled(self) -> Areas:
        """The areas that have a direct estimate."""
        return self.areas.take(self.areas.sampled)

    @property
    def linked(self) -> Linked:
        """Their direct estimates on the link scale."""
        return self.transform.to_link(self.sampled.estimates)

    @property
    def for_prediction(self) -> "AreaData":
        """With the covariates' errors as a prediction takes them."""
        return replace(self, covariates=self.covariates.for_prediction())

    def without_others(self) -> "AreaData":
        """Less any validation table, whose rows may be people's."""
        models = {
            name: model.without_others() for name, model in self.covariates.error_models.items()
        }
        if not models:
            return self
        reader = replace(self.reader, error_models=models)
        return replace(self, reader=reader, covariates=self.covariates.with_models(models))

    def correction(self, areas: Areas, named: Named) -> Given:
        """What the covariates' errors add to a direct estimate's mean x̂'β, and to its variance."""
        found = self.covariates.correction(areas, named)
        scatter = berkson_variance(self.reader.design, areas.berkson_var, named)
        return found._replace(variance=total([found.variance, scatter]))

    @property
    def absorbs_new_data(self) -> bool:
        """Whether a new direct estimate needs no new fit. It would inform its group's effect."""
        return self.effects[0].absorbs_new_data() and not (self.keeps_means or self.areas.groups)


def check_formula(formula: Formula) -> None:
    """Refuse the terms that belong to other models."""
    if formula.misclassified:
        raise InputError(
            f"area_level takes no mc term. For masked records of {listing(formula.misclassified)} "
            "use masked_area_level, for misclassified units unit_level, and else C(...)."
        )
    formula.refuse_misreported()
    for term in formula.noisy:
        term.allow_only(("var", "se", "moe", "cov", "df", "cv", "repeats", "berkson"), "area_level")


def effects_of(reader: AreaReader, areas: Areas, own: Effect) -> tuple[Effect, ...]:
    """The areas' own, and the formula's."""
    formula = reader.design.formula
    if formula.area_means is not None:
        raise InputError(
            "area_means() is for unit_level. Here the covariates are the areas' own already, so "
            "leave it out."
        )
    if own_slopes := [term.text for term in formula.slopes if term.group == (reader.area,)]:
        raise InputError(
            f"{listing(own_slopes)} gives each area a slope of its own, which needs its units. Use "
            "unit_level, or a larger grouping such as a region. Over time, an area's drift "
            "already lets its trend differ."
        )
    design = replace(reader.design, names=areas.names)  # masked records add columns
    sampled = replace(areas.take(areas.sampled), groups=reader.groups)
    return (own, *formula_effects(design, sampled, reader.groups, reader.area, own))


def check_gaps(areas: Areas, covariates: AreaCovariates) -> None:
    """Refuse areas that the survey lacks, if nothing can predict their noisy covariates."""
    if areas.gaps is not None and not covariates.predicts_gaps:
        raise InputError(
            f"The survey lacks {counted(areas.index[areas.gaps.any(axis=1)])}, and a flat prior "
            "cannot predict their noisy covariates. Use errors='structural'."
        )


def check_identified(data: AreaData, paper_priors: bool) -> None:
    """Refuse data that this form of the model cannot use."""
    sampled = data.sampled
    exact = sampled.index[data.linked.variance == 0]
    if data.keeps_means and len(exact):
        raise InputError(
            f"marginalise=False needs positive variances, unlike those of {counted(exact)}."
        )
    if data.keeps_means and sampled.outcome_cov is not None:
        raise InputError(
            "A covariate whose error is correlated with the direct estimate's needs a normal "
            "likelihood with the true means integrated out. In place of transform='logit' use "
            "'arcsine', and leave marginalise at True."
        )
    check_gaps(data.areas, data.covariates)
    if paper_priors and sampled.groups:
        raise InputError(
            f"The paper's priors do not cover the effect of {listing(sampled.groups)}, and are too "
            "vague for the variance of a few groups. Use the default ones."
        )
    if paper_priors and len(sampled.index) < len(sampled.names) + 3:
        raise InputError(
            f"The paper's priors need {len(sampled.names) + 3} areas. Use the default ones."
        )
