"""``me(x, cv=c)``: an error in proportion to a positive true value.

    x̂ = x u        u is log-normal with mean 1 and standard deviation c

Then x̂ − x has a mean of zero and the variance c² E(x²), and is uncorrelated with x. The likelihood
uses only that, so the slope is right however x is distributed. A log-normal model of x is badly
biased for a bounded one, and is kept for long tails (``lognormal.py``). Predictions do give a large
value its larger error (``given.excess_variance``).
"""

from dataclasses import replace
from typing import TYPE_CHECKING, Self

import numpy as np

from saeme_pymc.arrays import Backend, Bools, Floats, Named
from saeme_pymc.components.errors.error_model import ErrorModel, NoisyRows, Reading, once
from saeme_pymc.components.errors.stated_checks import residuals_of
from saeme_pymc.errors import InputError
from saeme_pymc.inputs.error_terms import Noisy
from saeme_pymc.inputs.readings import Recorded
from saeme_pymc.inputs.table import Table
from saeme_pymc.inputs.variances import is_code
from saeme_pymc.records import record

if TYPE_CHECKING:
    from saeme_pymc.building.builder import Builder


NOT_POSITIVE = "A proportional error needs positive values. Use se= in place of cv=."


@record("proportional_error")
class Proportional(ErrorModel):
    """A row's readings are its value and its c²."""

    mean_variance: float = 0.0  # of the errors
    typical: float = 0.0  # the mean of c²
    luck: float = 0.0  # the prior sd of the logarithm of the errors' variance

    own_parameters = ("error_sd",)

    def read(self, term: Noisy, table: Table) -> Recorded:
        """Refuse a value that is not positive."""
        value = table.numbers(self.column, needed=False)
        value = np.where(is_code(value), np.nan, value)
        table.refuse(value <= 0, f"{self.column} is not positive", NOT_POSITIVE)
        meaning = f"It is the standard error of {self.column} over its value, such as 0.3."
        cv = np.nan_to_num(table.amounts(term.cv, meaning, needed=~np.isnan(value)))
        table.refuse(cv >= 3, f"cv in me({self.column}) is 3 or more", f"{meaning} Divide by 100.")
        return Recorded(value, np.zeros(len(value)), np.column_stack([value, cv**2]))

    def prepared(self, rows: NoisyRows, exact: Bools) -> Self:
        """A few large values make the errors count for more or less than their variance.

        The slope's estimating equation has the term T = x²(u − u²/q) + xm(u − 1), where q = 1 + c²
        and m is x's regression. What T's variance has beyond its normal 2C² + ΣC acts as an error
        in C.
        """
        seen = ~np.isnan(rows.readings[self.column][:, 0])
        value, squared = rows.readings[self.column][seen].T
        q, others = 1 + squared, np.column_stack([np.ones(len(value)), rows.matrix[seen][:, exact]])
        residual, error = residuals_of(value, others), np.mean(squared / q * value**2)
        if not 0 < error < residual.var():
            raise InputError(
                f"With that cv, the error's variance is {error / residual.var():.0%} of all that "
                f"the exact covariates leave of {self.column}. Check cv=, or drop the covariate."
            )
        mean = value - residual  # and E(x̂ᵏ) = xᵏ q^(k(k − 1)/2)
        actual = np.mean(
            value**4 / q**6 * (q - 2 * q**2 + q**4)
            + 2 * value**3 / q**3 * mean * (q - q**2)
            + value**2 / q * mean**2 * squared
        )
        excess = max(actual - error * (residual.var() + error), 0) / len(value)
        return replace(self, typical=float(squared.mean()), luck=float(excess**0.5 / error))

    def variables(self, build: "Builder", rows: NoisyRows, power: Floats) -> None:
        """The errors' root mean square, which the values give but for that luck."""
        seen = ~np.isnan(rows.readings[self.column][:, 0])
        (value, squared), weight = rows.readings[self.column][seen].T, power[seen]
        variance = (
            self.typical * (weight @ (value**2 * squared / (1 + squared))) / (weight @ squared)
        )
        standard = {"dist": "Normal", "mu": 0.0, "sigma": 1.0}
        score = build.random(self.named("error_raw"), standard)
        luck = max(self.luck, 1e-3)
        build.derived(self.named("error_sd"), variance**0.5 * build.xp.exp(luck / 2 * score))

    def reading(self, rows: NoisyRows, named: Named, xp: Backend) -> Reading:
        """Rows with one CV have one variance."""
        relative = self.relative_variance(rows)
        variance = named[self.named("error_sd")][..., None] ** 2 * (relative / self.typical)
        return Reading(variance=variance, relative_variance=relative)

    def relative_variance(self, rows: NoisyRows) -> Floats:
        """c². A population's rows have the sample's mean."""
        if self.column not in rows.readings:
            return np.array([self.factor * self.typical])
        return self.factor * once(rows.readings[self.column][:, 1])

    def describe(self) -> str:
        """The error."""
        name = self.column
        return f"{name} = true {name} × an error with mean 1 and the given CV, by its two moments"
