"""What must be written of the distribution of a unit's outcome. ``Likelihood`` is the rest."""

from typing import TYPE_CHECKING, ClassVar, Protocol, Self

import numpy as np

from saeme_pymc.arrays import Backend, Draws, Floats, Named, Value
from saeme_pymc.components.outcomes.links import Link
from saeme_pymc.inputs.formula import Formula
from saeme_pymc.inputs.table import Table
from saeme_pymc.inputs.trials import TrialsKeyword
from saeme_pymc.numerics.normals import Hint, Normal, RoughFit

if TYPE_CHECKING:
    from saeme_pymc.building.builder import Builder


class Family(Protocol):
    """A distribution with a link. A new one has a name and a link, and the first five methods.

    ``size`` is a unit's trials or exposure, or else 1, and ``mean`` is for a size of 1. A family's
    own parameters need two more axes, for the class and the unit: ``named[name][..., None, None]``.
    """

    name: ClassVar[str]
    link: ClassVar[Link]
    parameters: ClassVar[tuple[str, ...]] = ()  # its rows of ``Result.parameters``
    size_keyword: ClassVar[TrialsKeyword | None] = None
    is_binary: ClassVar[bool] = False

    def check(self, table: Table, column: str, outcome: Floats, size: Floats) -> None:
        """Refuse values that the outcome cannot have."""

    def variance(self, mean: Floats, size: Floats, draws: Draws) -> Floats:
        """The outcome's variance."""

    def log_density(
        self, outcome: Value, size: Floats, linear: Value, named: Named, xp: Backend
    ) -> Value:
        """The outcome's log-density."""

    def draw(self, mean: Floats, size: Floats, draws: Draws, rng: np.random.Generator) -> Floats:
        """Outcomes with these means."""

    def describe(self) -> str:
        """The likelihood, for ``print(model)``."""

    def read(self, table: Table, formula: Formula) -> tuple[Self, Table]:
        """The family with what it must know of the outcome, and the table with that as numbers."""
        return self, table

    def variables(self, build: "Builder", rough: RoughFit) -> None:
        """Add its own parameters."""
        return

    def of_sums(self) -> "Family | None":
        """The family of a sum of outcomes with one mean, if that sum is all that they say."""
        return None

    def hint(self, outcome: Value, size: Floats, named: Named, xp: Backend) -> Hint | None:
        """Where a unit's own outcome puts its link. It matters only if that is sharply."""
        return None

    def draw_total(self, total: Normal, size: Floats, rng: np.random.Generator) -> Floats:
        """The sum of the outcomes of so many units, trials or exposure, given its moments."""
        amount = np.where(size > 0, size, 1)
        return size * self.link.draw(Normal(total.mean / amount, total.variance / amount**2), rng)
