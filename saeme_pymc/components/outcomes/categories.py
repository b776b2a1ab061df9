"""What the families of categories share. Each unit is in one of them, and the shares sum to one."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd

from saeme_pymc.arrays import Backend, Bools, Draws, Floats, Ints, Named, Value
from saeme_pymc.components.outcomes.bernoulli import Bernoulli
from saeme_pymc.errors import InputError, counted, label_text, listing
from saeme_pymc.inputs.formula import Formula
from saeme_pymc.inputs.groupings import coded
from saeme_pymc.inputs.samples import Sample
from saeme_pymc.inputs.table import Table

if TYPE_CHECKING:
    from saeme_pymc.building.builder import Builder


class Split(NamedTuple):
    """One predictor: the log-odds of some categories against some others."""

    scope: str  # of its variables
    these: Bools
    those: Bools


@dataclass(frozen=True, eq=False)
class Categories(Bernoulli):
    """Each predictor is the log-odds of a split, so a binary fit gives its priors and its guide.

    The sample's outcome holds each unit's place among the labels.
    """

    labels: pd.Index = field(default_factory=lambda: pd.Index([]))
    counts: Ints = field(default_factory=lambda: np.zeros(0, dtype=np.intp))  # in the sample
    order: Ints = field(default_factory=lambda: np.zeros(0, dtype=np.intp))  # the model's own

    most: ClassVar[int]
    is_binary = False

    @property
    def splits(self) -> list[Split]:
        """One for each predictor."""
        raise NotImplementedError

    @property
    def scopes(self) -> list[str]:
        """Those of the predictors."""
        return [split.scope for split in self.splits]

    @property
    def reported(self) -> tuple[str, ...]:
        """Its own variables that get rows in ``Result.parameters``."""
        return ()

    def log_shares(
        self, linear: Sequence[Value], area: Ints, named: Named, xp: Backend
    ) -> list[Value]:
        """Each category's log-probability in the model's own order, for units of these areas."""
        raise NotImplementedError

    def shares(self, linear: Sequence[Floats], area: Ints, named: Named) -> list[Floats]:
        """The probabilities themselves, on arrays."""
        raise NotImplementedError

    def own_order(self, column: pd.Series, codes: Ints) -> Ints:
        """The order in which the model takes the categories."""
        raise NotImplementedError

    def beside_regression(self, build: "Builder", sample: Sample) -> None:
        """Add its own variables, once those of the predictors are there."""
        return

    def for_areas(self, draws: Draws, seen: Ints, rng: np.random.Generator) -> dict[str, Floats]:
        """Those of them that go by area, for other areas. ``seen`` is −1 for a new one."""
        return {}

    def read(self, table: Table, formula: Formula) -> tuple[Self, Table]:
        """The family with its labels, and the table with their places as its outcome."""
        name = formula.outcome
        _refuse_errors(formula, self.name)
        column, found = table.column(name), coded(table, name)
        declared = column.cat.categories if column.dtype == "category" else found.levels
        if len(absent := declared.difference(found.levels, sort=False)):
            raise InputError(
                f"Nobody in the sample has {name} = {listing(absent)}, so nothing shows how common "
                "that is anywhere. Merge it with another category, or drop it with "
                ".cat.remove_unused_categories()."
            )
        if len(found.levels) > self.most:
            raise InputError(
                f"{name} has {counted(found.levels, 'category')}, and family={self.name!r} takes "
                f"at most {self.most}. Merge some, or cut a number into bands with pd.cut."
            )
        family = replace(
            self,
            labels=found.levels,
            counts=np.bincount(found.codes),
            order=self.own_order(column, found.codes),
        )
        return family, replace(table, frame=table.frame.assign(**{name: found.codes}))

    def check(self, table: Table, column: str, outcome: Floats, size: Floats) -> None:
        """Any label will do."""

    def text(self, place: int) -> str:
        """A label, for a name or a message."""
        return label_text(self.labels[place])


def _refuse_errors(formula: Formula, family: str) -> None:
    remedy = "Take one category against the rest, with family='bernoulli'."
    if formula.misreported is not None:
        raise InputError(
            f"family={family!r} cannot correct a misreported outcome, since the errors of each "
            f"pair of categories would have to be known. {remedy}"
        )
    if formula.differential:
        raise InputError(
            f"The errors of {listing(formula.differential)} can follow an outcome's size, which "
            f"the categories of family={family!r} do not have. {remedy}"
        )
