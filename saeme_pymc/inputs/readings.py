"""What is recorded of a quantity whose error is more than a stated variance."""

from collections.abc import Mapping
from typing import NamedTuple, Protocol, TypeAlias

from saeme_pymc.arrays import Floats
from saeme_pymc.inputs.error_terms import Noisy
from saeme_pymc.inputs.table import Table

# By column: what its error's model reads of each row beside the value, as rows × anything.
Readings: TypeAlias = dict[str, Floats]
OUTCOME_SCORES = "~outcome"  # among the readings, for errors that follow the outcome


class Recorded(NamedTuple):
    """One term's columns of a table."""

    value: Floats  # the best plain guess at each true value, which is missing in a gap
    variance: Floats  # the part of its error's that is known
    readings: Floats


class ReadsColumns(Protocol):
    """The part of an error's model that reads a table."""

    def read(self, term: Noisy, table: Table) -> Recorded:
        """The term's columns, checked."""


def recorded_in(
    table: Table, terms: tuple[Noisy, ...], models: Mapping[str, ReadsColumns]
) -> dict[str, Recorded]:
    """Those of the terms that have such a model."""
    return {t.column: models[t.column].read(t, table) for t in terms if t.column in models}
