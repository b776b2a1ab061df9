"""Successes in clusters whose probabilities differ."""

from typing import TYPE_CHECKING

import numpy as np

from saeme_pymc.arrays import Backend, Draws, Floats, Named, Value
from saeme_pymc.components.outcomes import overdispersion
from saeme_pymc.components.outcomes.binomial import Binomial
from saeme_pymc.components.outcomes.overdispersion import concentration
from saeme_pymc.errors import InputError
from saeme_pymc.inputs.table import Table
from saeme_pymc.numerics.densities import log_choose, log_gamma
from saeme_pymc.numerics.normals import Hint, RoughFit
from saeme_pymc.records import record

if TYPE_CHECKING:
    from saeme_pymc.building.builder import Builder

_TINY = 1e-200  # keeps a beta distribution's parameters above zero


@record("beta_binomial_family")
class BetaBinomial(Binomial):
    """y ~ Binomial(trials, q) and q ~ Beta(κp, κ(1 − p)), where κ = 1 / overdispersion².

    Two trials of a unit have the correlation 1 / (1 + κ).
    """

    name = "beta_binomial"
    parameters = overdispersion.PARAMETERS

    def check(self, table: Table, column: str, outcome: Floats, size: Floats) -> None:
        """As for the binomial, and some unit must have several trials."""
        super().check(table, column, outcome, size)
        if size.max() < 2:
            raise InputError(
                "No unit has several trials, so overdispersion cannot show. Sum the rows of each "
                "cluster, or use family='bernoulli'."
            )

    def variables(self, build: "Builder", rough: RoughFit) -> None:
        """The overdispersion."""
        overdispersion.add_overdispersion(build, 0.5)

    def variance(self, mean: Floats, size: Floats, draws: Draws) -> Floats:
        """The binomial's, times the design effect."""
        return self.link.slope(mean) * size * (1 + (size - 1) / (1 + concentration(draws)))

    def log_density(
        self, outcome: Value, size: Floats, linear: Value, named: Named, xp: Backend
    ) -> Value:
        """The log-probability."""
        total, odds = concentration(named), xp.exp(xp.minimum(linear, 300.0))
        alpha, beta = total * odds / (1 + odds) + _TINY, total / (1 + odds)
        successes = log_gamma(alpha + outcome, xp) - log_gamma(alpha, xp)
        failures = log_gamma(beta + (-outcome + size), xp) - log_gamma(beta, xp)
        trials = log_gamma(total + size, xp) - log_gamma(total, xp)
        return successes + failures + (-trials + log_choose(size, outcome, xp))

    def draw(self, mean: Floats, size: Floats, draws: Draws, rng: np.random.Generator) -> Floats:
        """Each unit's own probability, and then its count."""
        total = concentration(draws)
        own = rng.beta(total * mean + _TINY, total * (1 - mean) + _TINY)
        return super().draw(own, size, draws, rng)

    def describe(self) -> str:
        """The likelihood."""
        return "BetaBinomial(trials, inverse logit of mean, concentration 1 / overdispersion²)"

    def of_sums(self) -> None:
        """Each unit has its own probability, so a sum loses something."""

    def hint(self, outcome: Value, size: Floats, named: Named, xp: Backend) -> Hint:
        """The binomial's, widened."""
        rate = (outcome + 0.5) / (size + 1)
        between = 1 / (concentration(named) * rate * (1 - rate))
        return overdispersion.widened(super().hint(outcome, size, named, xp), between)
