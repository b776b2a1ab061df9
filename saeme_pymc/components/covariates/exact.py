"""Covariates that are what they seem."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from saeme_pymc.arrays import Floats, Named, Value
from saeme_pymc.components.covariates.covariates import AreaCovariates
from saeme_pymc.components.errors.given import Given
from saeme_pymc.inputs.areas import Areas
from saeme_pymc.records import record

if TYPE_CHECKING:
    from saeme_pymc.building.builder import Builder


@record("exact_covariates")
class Exact(AreaCovariates):
    """x = x̂."""

    def variables(self, build: "Builder", areas: Areas) -> None:
        """There is nothing to model."""

    def combination(
        self, areas: Areas, named: Named, slopes: Sequence[Value], shared: Floats | None
    ) -> Given:
        """There is nothing to correct."""
        return Given(0.0, 0.0, 0.0)

    def describe(self, areas: Areas) -> list[str]:
        """There is nothing to say."""
        return []
