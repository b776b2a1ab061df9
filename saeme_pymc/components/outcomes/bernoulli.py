"""Outcomes of 0 and 1."""

import numpy as np

from saeme_pymc.arrays import Backend, Draws, Floats, Named, Value
from saeme_pymc.components.outcomes.binomial import Binomial
from saeme_pymc.inputs.table import Table
from saeme_pymc.numerics import densities
from saeme_pymc.records import record


@record("bernoulli_family")
class Bernoulli(Binomial):
    """y ~ Bernoulli(p): the binomial with one trial, in quicker forms."""

    name = "bernoulli"
    size_keyword = None
    is_binary = True

    def check(self, table: Table, column: str, outcome: Floats, size: Floats) -> None:
        """Refuse anything but 0 and 1."""
        remedy = "family='bernoulli' needs an outcome of 0 and 1, or of False and True."
        table.refuse(~np.isin(outcome, (0, 1)), f"{column} is not 0 or 1", remedy)

    def log_density(
        self, outcome: Value, size: Floats, linear: Value, named: Named, xp: Backend
    ) -> Value:
        """The log-probability."""
        return -densities.softplus(-(linear * (2 * outcome - 1)), xp)

    def draw(self, mean: Floats, size: Floats, draws: Draws, rng: np.random.Generator) -> Floats:
        """Zeros and ones."""
        return (rng.random(mean.shape) < mean).astype(float)

    def describe(self) -> str:
        """The likelihood."""
        return "Bernoulli(inverse logit of mean)"

    def hint(self, outcome: Value, size: Floats, named: Named, xp: Backend) -> None:
        """One trial's likelihood is never sharp."""
