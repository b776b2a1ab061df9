"""``me(x, cv=c)`` where x has a long tail, and so a few readings would decide its moments.

    log x̂ ~ N(log x − τ²/2, τ²)        τ² = log(1 + c²)

Around its regression, log x is a mixture of two normals. That regression gains a cubic in the rank
of the exact covariates' prediction, since those are seldom linear on this scale. Given x̂, the
outcome sees a normal with the exact mean and variance of x.
"""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

import numpy as np

from saeme_pymc.arrays import Backend, Bools, Floats, Named, Value
from saeme_pymc.components.errors.error_model import NoisyRows, OwnLaw, Reading
from saeme_pymc.components.errors.proportional import NOT_POSITIVE, Proportional
from saeme_pymc.errors import InputError
from saeme_pymc.numerics import densities
from saeme_pymc.numerics.normals import Hint, Normal
from saeme_pymc.numerics.principal import RankCurves, rank_curves
from saeme_pymc.records import record

if TYPE_CHECKING:
    from saeme_pymc.building.builder import Builder

# The prior sds of the components' log-odds, and of half the gaps in their means and log sds.
# Changing all three signs gives the same mixture, so chains need not agree on which comes first.
_WIDTHS = (1.0, 0.7, 0.35)


@record("lognormal_error")
class LogNormal(Proportional):
    """It must be the only ``me`` term."""

    curves: RankCurves | None = None

    is_logged = True
    own_parameters = ("log_skewness",)

    def prepared(self, rows: NoisyRows, exact: Bools) -> Self:
        """The curves' direction is from least squares, and is held fixed."""
        value, squared = rows.readings[self.column].T
        curves = rank_curves(rows.matrix, exact, np.log(value))
        return replace(self, typical=float(squared[~np.isnan(value)].mean()), curves=curves)

    def variables(self, build: "Builder", rows: NoisyRows, power: Floats) -> None:
        """The curves, the mixture's shape, and a summary of it on which convergence is judged."""
        build.dimensions({"mixture_score": range(len(_WIDTHS))})
        standard = {"dist": "Normal", "mu": 0.0, "sigma": 1.0}
        build.random(self.named("shape_raw"), standard, "mixture_score")
        if self.curves is not None:
            variance = float(np.nanvar(np.log(rows.readings[self.column][:, 0])))
            build.dimensions({"curve": range(self.curves.count)})
            hint = Hint(0.0, power.sum() / variance)
            build.normal(self.named("bend"), Normal(0.0, variance / 16), hint, "curve")
        thirds = [
            build.xp.exp(log_weight) * (mean**3 + 3 * mean * variance)
            for log_weight, mean, variance in self._shape(build.named, build.xp)
        ]
        build.derived(self.named("log_skewness"), (thirds[0] + thirds[1]).sum())

    def reading(self, rows: NoisyRows, named: Named, xp: Backend) -> Reading:
        """Its variance is the mean one in the covariate's own units, for a value used as it is."""
        relative, bend = self.relative_variance(rows), np.zeros(1)
        if self.curves is not None:
            bend = named[self.named("bend")] @ self.curves.of(rows.matrix).T
        law = _Law(self.column, np.log1p(relative), bend, self._shape(named, xp))
        return Reading(variance=np.array([self.factor * self.mean_variance]), law=law)

    def describe(self) -> str:
        """The error."""
        name = self.column
        return (
            f"{name} = true {name} × a log-normal error with mean 1 and the given CV; it has a "
            "long tail, so its law is that of its logarithm, with two components"
        )

    def _shape(self, named: Named, xp: Backend) -> list[tuple[Value, Value, Value]]:
        """Each component's log-weight, mean and variance. The whole is standard."""
        scores = named[self.named("shape_raw")]
        odds, gap, ratio = (scores[..., k, None] * width for k, width in enumerate(_WIDTHS))
        log_weights = -densities.softplus(-odds, xp), -densities.softplus(odds, xp)
        first, second = map(xp.exp, log_weights)
        means, own = (2 * gap * second, -2 * gap * first), (xp.exp(2 * ratio), xp.exp(-2 * ratio))
        whole = first * (means[0] ** 2 + own[0]) + second * (means[1] ** 2 + own[1])
        return [(log_weights[k], means[k] / xp.sqrt(whole), own[k] / whole) for k in range(2)]


@dataclass(frozen=True)
class _Law(OwnLaw):
    column: str
    error: Value  # τ²
    bend: Value
    shape: list[tuple[Value, Value, Value]]

    def in_classes(self) -> Self:
        shape = [(w[..., None, :], m[..., None, :], v[..., None, :]) for w, m, v in self.shape]
        return replace(self, bend=self.bend[..., None, :], shape=shape)

    def given(
        self, written: Value, prior: Normal, present: Floats | float, xp: Backend
    ) -> tuple[Normal, Value]:
        if isinstance(written, np.ndarray) and (written <= 0).any():
            raise InputError(f"{self.column} in the population is not positive. {NOT_POSITIVE}")
        logarithm = densities.backend_of(written).log(written)
        regression = prior.mean + self.bend
        residual, parts = -regression + (logarithm + self.error / 2), []
        for log_weight, mean, variance in self.shape:
            mean, variance = mean * prior.variance**0.5, variance * prior.variance
            whole = variance + self.error
            gain = variance / whole * present
            left = variance * (1 - gain)
            expected = xp.exp(regression + residual * gain + (mean * (1 - gain) + left / 2))
            log_density = densities.normal(residual - mean, whole, xp)
            log_density = log_density if isinstance(present, float) else log_density * present
            parts.append((expected, expected * expected * xp.exp(left), log_density + log_weight))
        (first, square, log_first), (second, other_square, log_second) = parts
        odds = log_second - log_first
        share, log_density = densities.sigmoid(odds, xp), log_first + densities.softplus(odds, xp)
        mean = first + share * (second - first)
        variance = square + share * (other_square - square) - mean * mean
        return Normal(mean, variance), log_density - logarithm * present

    def draw(self, prior: Normal, size: tuple[int, ...], rng: np.random.Generator) -> Floats:
        (log_weight, *first), (_, *second) = self.shape
        is_first = np.log(rng.random(size)) < log_weight
        mean, variance = (
            np.where(is_first, one, other) for one, other in zip(first, second, strict=True)
        )
        centre = prior.mean + self.bend + mean * prior.variance**0.5 - self.error / 2
        return rng.lognormal(centre, np.sqrt(variance * prior.variance + self.error))
