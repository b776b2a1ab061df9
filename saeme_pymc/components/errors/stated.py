"""``me(y, var=v)`` on the left: an outcome's classical error of known variance."""

from typing import TYPE_CHECKING

import numpy as np

from saeme_pymc.arrays import Backend, Floats, Named
from saeme_pymc.components.errors.error_model import ErrorModel, NoisyRows, Reading
from saeme_pymc.inputs.error_cov import error_variance
from saeme_pymc.inputs.error_terms import Noisy
from saeme_pymc.inputs.readings import Recorded
from saeme_pymc.inputs.table import Table
from saeme_pymc.records import record

if TYPE_CHECKING:
    from saeme_pymc.building.builder import Builder


@record("stated_error")
class Stated(ErrorModel):
    """A row's one reading is its variance."""

    def read(self, term: Noisy, table: Table) -> Recorded:
        """The values and their variances."""
        variance = error_variance(term, table)
        return Recorded(table.numbers(self.column), np.zeros(len(variance)), variance[:, None])

    def variables(self, build: "Builder", rows: NoisyRows, power: Floats) -> None:
        """Nothing is unknown."""

    def reading(self, rows: NoisyRows, named: Named, xp: Backend) -> Reading:
        """It has no bias."""
        return Reading(variance=self.factor * rows.readings[self.column][:, 0])

    def describe(self) -> str:
        """The error."""
        return f"{self.column} ~ Normal(true {self.column}, its known error variance)"
