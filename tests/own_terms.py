"""Two kinds of term from outside the package, as docs/architecture.md describes them."""

import numpy as np

from saeme_pymc.components.effects.independent import Independent
from saeme_pymc.components.effects.term import ByLevel, Dense
from saeme_pymc.records import record


@record("test_slopes_term")
class Slopes(Independent):
    """Each level has its own slope on one covariate."""

    column: int

    @property
    def reads(self):
        return (self.column,)

    def columns(self, rows):
        return ByLevel(rows.grouped(self.grouping.key), rows.matrix[:, self.column])


@record("test_bumps_term")
class Bumps(Slopes):
    """A smooth of one covariate: a bell around each knot, and the knots are its levels."""

    def columns(self, rows):
        knots = self.grouping.sampled.to_numpy()
        return Dense(np.exp(-((rows.matrix[:, [self.column]] - knots) ** 2)))
