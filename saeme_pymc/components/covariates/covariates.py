"""What the models ask of their covariates."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, ClassVar, Protocol, Self

import numpy as np

from saeme_pymc.arrays import Draws, Floats, Ints, Named, Value
from saeme_pymc.components.errors.error_model import ErrorModel
from saeme_pymc.components.errors.given import Given
from saeme_pymc.errors import InputError, listing
from saeme_pymc.inputs.areas import Areas
from saeme_pymc.inputs.units import Units
from saeme_pymc.notices import Notice

if TYPE_CHECKING:
    from saeme_pymc.building.builder import Builder


def noisy_slopes(areas: Areas, named: Named) -> list[Value]:
    """The coefficients of the noisy covariates, ready to multiply areas."""
    return [named["beta"][..., j, None] for j in areas.noisy]


class AreaCovariates(Protocol):
    """How the true covariates of areas relate to the observed ones."""

    predicts_gaps: ClassVar[bool] = False  # whether a noisy covariate may be missing in some areas

    @property
    def error_models(self) -> Mapping[str, ErrorModel]:
        """By column, those of the errors that are not classical."""
        return {}

    @property
    def parameters(self) -> tuple[str, ...]:
        """Its rows of ``Result.parameters``."""
        return tuple(name for model in self.error_models.values() for name in model.parameters)

    def with_models(self, models: Mapping[str, ErrorModel]) -> Self:
        """With these models of the errors that are not classical."""
        if models:
            raise InputError(
                f"The error of {listing(models)} can be taken apart from the true values only with "
                "a model of those. Use errors='structural'."
            )
        return self

    def for_prediction(self) -> Self:
        """With whatever is known of the errors that the likelihood cannot safely use."""
        return self

    def variables(self, build: "Builder", areas: Areas) -> None:
        """Add the variables of the true covariates' model."""

    def combination(
        self, areas: Areas, named: Named, slopes: Sequence[Value], shared: Floats | None
    ) -> Given:
        """The law of any sum of the true covariates, given the observed ones."""

    def correction(self, areas: Areas, named: Named) -> Given:
        """What the noisy covariates add to a direct estimate's mean x̂'β, and to its variance."""
        shared = None if areas.outcome_cov is None else areas.outcome_cov.T
        return self.combination(areas, named, noisy_slopes(areas, named), shared)

    def observe(self, build: "Builder", areas: Areas, correction: Given) -> None:
        """Add the observed covariates as data, if it has a model of them."""
        return

    def describe(self, areas: Areas) -> list[str]:
        """Its lines of ``print(model)``."""

    def notes(self, areas: Areas) -> list[Notice]:
        """Warnings about data that hardly identify it."""
        return []


class UnitCovariates(Protocol):
    """A part of the model of the units' true covariates."""

    def for_areas(
        self, draws: Draws, units: Units, seen: Ints, rng: np.random.Generator
    ) -> dict[str, Floats]:
        """Its variables that go by area, for other units. ``seen`` is −1 for a new area."""

    def describe(self) -> list[str]:
        """Its lines of ``print(model)``."""
