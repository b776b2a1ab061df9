"""Counts of events over a known exposure."""

import numpy as np

from saeme_pymc.arrays import Backend, Draws, Floats, Named, Value
from saeme_pymc.components.outcomes.family import Family
from saeme_pymc.components.outcomes.links import LOG
from saeme_pymc.inputs.table import Table
from saeme_pymc.inputs.trials import check_counts
from saeme_pymc.numerics.densities import log_gamma
from saeme_pymc.numerics.normals import Hint, Normal
from saeme_pymc.records import record

_LARGEST_MEAN = 1e15  # NumPy draws no count much above it, and only a prior draw would ask


@record("poisson_family")
class Poisson(Family):
    """y ~ Poisson(exposure × rate), with a log link."""

    name = "poisson"
    link = LOG
    size_keyword = "exposure"

    def check(self, table: Table, column: str, outcome: Floats, size: Floats) -> None:
        """Refuse anything but counts, and events with no exposure."""
        remedy = f"family={self.name!r} needs counts. For a rate, give its count and exposure=."
        check_counts(table, column, outcome, remedy)
        fault = f"The exposure is zero though {column} is positive"
        table.refuse((size == 0) & (outcome > 0), fault, "Correct one, or remove those rows.")

    def variance(self, mean: Floats, size: Floats, draws: Draws) -> Floats:
        """The expected count."""
        return mean * size

    def log_density(
        self, outcome: Value, size: Floats, linear: Value, named: Named, xp: Backend
    ) -> Value:
        """The log-probability."""
        constant = outcome * log_exposure(size) - log_gamma(outcome + 1, xp)
        return linear * outcome - xp.exp(linear) * size + constant

    def draw(self, mean: Floats, size: Floats, draws: Draws, rng: np.random.Generator) -> Floats:
        """Counts."""
        return rng.poisson(np.minimum(mean * size, _LARGEST_MEAN)).astype(float)

    def describe(self) -> str:
        """The likelihood."""
        return "Poisson(exposure × exponential of mean)"

    def of_sums(self) -> Family | None:
        """The exposures add up."""
        return self

    def hint(self, outcome: Value, size: Floats, named: Named, xp: Backend) -> Hint | None:
        """The logarithm of the unit's own rate."""
        precision = (outcome + 0.5) * np.where(size > 0, 1, 1e-12)
        return Hint(xp.log(outcome + 0.5) - log_exposure(size), precision)

    def draw_total(self, total: Normal, size: Floats, rng: np.random.Generator) -> Floats:
        """A Poisson count, whose mean varies if that is too narrow."""
        mean = np.maximum(total.mean, 0) * (size > 0)
        own = LOG.draw(Normal(mean, np.maximum(total.variance - mean, 0)), rng)
        return rng.poisson(np.minimum(own, _LARGEST_MEAN)).astype(float)


def log_exposure(size: Floats) -> Floats:
    """It multiplies the count, which is zero where the exposure is."""
    return np.log(np.where(size > 0, size, 1))
