"""``me(y)`` on the left: a continuous outcome that is read with an error of any kind."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

import numpy as np

from saeme_pymc.arrays import Backend, Draws, Floats, Named, Value
from saeme_pymc.components.errors.error_model import ErrorModel, Reading
from saeme_pymc.components.outcomes.likelihood import Likelihood, Residuals
from saeme_pymc.components.outcomes.mixture import Mixture
from saeme_pymc.components.outcomes.reports import OfReports, Reports
from saeme_pymc.inputs.units import Units
from saeme_pymc.numerics.normals import Normal
from saeme_pymc.records import record

if TYPE_CHECKING:
    from saeme_pymc.building.builder import Builder


@record("mismeasured_outcome")
class Mismeasured(Reports):
    """The outcome has an error's model, as a covariate may."""

    error: ErrorModel

    @property
    def parameters(self) -> tuple[str, ...]:
        """The error's."""
        return self.error.parameters

    def variables(self, build: "Builder", units: Units, power: Floats) -> None:
        """The error's."""
        self.error.variables(build, units, power)

    def likelihood(self, truth: Likelihood, units: Units) -> OfReports:
        """For these sampled rows."""
        return OfReadings(truth, units, self.error)

    def scaled(self, factor: float) -> Self:
        """With so many times its variance."""
        return replace(self, error=replace(self.error, factor=factor))

    def describe(self) -> str:
        """The error."""
        return self.error.describe()


@dataclass(frozen=True)
class OfReadings(OfReports):
    """A reading is a linear function of the outcome plus a normal, and so is in its family."""

    error: ErrorModel

    is_linear = True

    def class_densities(self, outcome: Value, mixture: Mixture, named: Named, xp: Backend) -> Value:
        """Of the readings."""
        return self.truth.class_densities(outcome, self._as_read(mixture, named, xp), named, xp)

    def class_evidence(self, outcome: Floats, mixture: Mixture, draws: Draws) -> Floats:
        """From the readings."""
        return self.truth.class_evidence(outcome, self._as_read(mixture, draws, np), draws)

    def replicate(self, mixture: Mixture, draws: Draws, rng: np.random.Generator) -> Floats:
        """New readings."""
        return self.truth.replicate(self._as_read(mixture, draws, np), draws, rng)

    def residuals(self, outcome: Floats, mixture: Mixture, draws: Draws) -> Residuals:
        """Of the readings."""
        return self.truth.residuals(outcome, self._as_read(mixture, draws, np), draws)

    def own_moments(self, outcome: Floats, mixture: Mixture, draws: Draws) -> Normal:
        """What the reading says of a unit's true covariates."""
        if mixture.is_exact:
            return Normal(mixture.mean, 0.0)
        covariates, _ = self._unknown_parts(outcome, mixture, draws)
        return covariates._replace(mean=mixture.mean + covariates.mean)

    def true_totals(
        self,
        outcome: Floats,
        mixture: Mixture,
        counts: Floats,
        draws: Draws,
        rng: np.random.Generator,
    ) -> Floats:
        """Each reading less its error."""
        _, error = self._unknown_parts(outcome, mixture, draws)
        mean = self._reading(draws, np).unbiased(outcome) - error.mean
        variance = (counts * error.variance).sum(axis=1)
        return rng.normal((counts * mean).sum(axis=1), np.sqrt(np.maximum(variance, 0)))

    def _reading(self, named: Named, xp: Backend) -> Reading:
        return self.error.reading(self.units, named, xp).in_classes()

    def _as_read(self, mixture: Mixture, named: Named, xp: Backend) -> Mixture:
        bias, gain, _, variance, spread, *_ = self._reading(named, xp)
        return mixture._replace(
            mean=mixture.mean / gain + bias,
            variance=(variance + mixture.variance) / gain**2,
            is_exact=False,
            spread=mixture.spread * spread / gain,
        )

    def _unknown_parts(
        self, outcome: Floats, mixture: Mixture, draws: Draws
    ) -> tuple[Normal, Normal]:
        """What noisy covariates add, and the reading's error. The reading shows only their sum."""
        reading = self._reading(draws, np)
        both = self.truth.own_moments(outcome, self._as_read(mixture, draws, np), draws)
        mean, variance = reading.unbiased(both.mean) - mixture.mean, both.variance * reading.gain**2
        of_covariates = np.maximum(mixture.variance, 0)
        share = of_covariates / np.maximum(of_covariates + reading.variance, 1e-300)
        apart = share * reading.variance
        return (
            Normal(share * mean, apart + share**2 * variance),
            Normal((1 - share) * mean, apart + (1 - share) ** 2 * variance),
        )
