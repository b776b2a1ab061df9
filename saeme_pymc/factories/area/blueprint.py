"""What the area-level models have in common, beside their hierarchies."""

from collections.abc import Sequence
from typing import Protocol

from saeme_pymc.building.priors import Priors
from saeme_pymc.components.covariates.noisy_areas import Structural
from saeme_pymc.factories.area.data import AreaData, check_identified
from saeme_pymc.factories.area.describe import describe
from saeme_pymc.factories.blueprint import Blueprint, Hook, regression_parameters
from saeme_pymc.notices import Notice


class HookWithData(Hook, Protocol):
    """The hook of any of those models."""

    @property
    def data(self) -> AreaData:
        """The fitted rows and the components."""


def area_blueprint(
    method: str, hook: HookWithData, priors: Priors, notes: list[Notice], lines: Sequence[str] = ()
) -> Blueprint:
    """The blueprint for areas that have been read, whether their covariates were masked or not."""
    data, design = hook.data, hook.data.reader.design
    check_identified(data, priors.is_paper)
    latent = sum(effect.latent_per_level for effect in data.effects) + 2 * len(data.effects[1:])
    if data.keeps_means:
        latent += 2
    bias = () if data.reader.bias is None else ("direct_bias",)
    scales = (effect.parameters for effect in data.effects)
    return Blueprint(
        method=method,
        outcome=design.formula.outcome,
        hierarchy=describe(data, lines),
        priors=priors,
        hook=hook,
        parameters=(*regression_parameters(*scales, bias), *data.covariates.parameters),
        notes=[*notes, *data.covariates.notes(data.areas)],
        provenance={
            "formula": design.text,
            "transform": data.transform.name,
            "data_hash": data.areas.digest(),
        },
        numbers_per_draw=(2 + latent) * len(data.areas.index),
        correlated=isinstance(data.covariates, Structural) and not latent,
    )
