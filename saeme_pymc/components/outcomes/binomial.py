"""Successes out of a known number of trials."""

from typing import ClassVar

import numpy as np

from saeme_pymc.arrays import Backend, Draws, Floats, Named, Value
from saeme_pymc.components.outcomes.family import Family
from saeme_pymc.components.outcomes.links import LOGIT
from saeme_pymc.inputs.table import Table
from saeme_pymc.inputs.trials import TrialsKeyword, check_counts
from saeme_pymc.numerics import densities
from saeme_pymc.numerics.normals import Hint, Normal
from saeme_pymc.records import record


@record("binomial_family")
class Binomial(Family):
    """y ~ Binomial(trials, p), with a logit link."""

    name = "binomial"
    link = LOGIT
    size_keyword: ClassVar[TrialsKeyword | None] = "trials"

    def check(self, table: Table, column: str, outcome: Floats, size: Floats) -> None:
        """Refuse anything but whole numbers from 0 to the trials."""
        remedy = f"family={self.name!r} needs counts of successes and of trials, not proportions."
        check_counts(table, column, outcome, remedy)
        check_counts(table, "The number of trials", size, remedy)
        table.refuse(outcome > size, f"{column} is above its trials", "Check both columns.")

    def variance(self, mean: Floats, size: Floats, draws: Draws) -> Floats:
        """n p (1 − p)."""
        return LOGIT.slope(mean) * size

    def log_density(
        self, outcome: Value, size: Floats, linear: Value, named: Named, xp: Backend
    ) -> Value:
        """The log-probability."""
        kernel = linear * outcome - densities.softplus(linear, xp) * size
        return kernel + densities.log_choose(size, outcome, xp)

    def draw(self, mean: Floats, size: Floats, draws: Draws, rng: np.random.Generator) -> Floats:
        """Counts."""
        return rng.binomial(size.astype(int), mean).astype(float)

    def describe(self) -> str:
        """The likelihood."""
        return "Binomial(trials, inverse logit of mean)"

    def of_sums(self) -> Family | None:
        """The trials add up."""
        return Binomial()

    def hint(self, outcome: Value, size: Floats, named: Named, xp: Backend) -> Hint | None:
        """The empirical logit."""
        successes, failures = outcome + 0.5, -outcome + size + 0.5
        return Hint(xp.log(successes / failures), successes * failures / (size + 1))

    def draw_total(self, total: Normal, size: Floats, rng: np.random.Generator) -> Floats:
        """A binomial, whose probability varies if that is too narrow. Sizes may be fractions."""
        trials = np.ceil(size - 1e-6).astype(int)
        mean = np.clip(total.mean / np.maximum(size, 1e-6), 0, 1)
        excess = np.maximum(total.variance - size * LOGIT.slope(mean), 0) * (size > 1)
        chance = LOGIT.draw(Normal(mean, excess / np.maximum(size * (size - 1), 1)), rng)
        return rng.binomial(trials, chance) * size / np.maximum(trials, 1)
