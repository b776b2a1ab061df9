"""Categories that have no order."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from saeme_pymc.arrays import Backend, Floats, Ints, Named, Value
from saeme_pymc.building.scopes import scopes_for
from saeme_pymc.components.outcomes.categories import Categories, Split
from saeme_pymc.records import record

_CEILING = 300.0  # of a log-odds, so that its exponential is finite


@record("categorical_family")
class Categorical(Categories):
    """The multinomial logit: log(p_k / p_0) = η_k, where category 0 is the commonest."""

    name = "categorical"
    most = 20

    def own_order(self, column: pd.Series, codes: Ints) -> Ints:
        """From the commonest, and then as they first appear, so that no label has any bearing."""
        _, first, counts = np.unique(codes, return_index=True, return_counts=True)
        return np.lexsort([first, -counts])

    @cached_property
    def splits(self) -> list[Split]:
        """Each other category against the commonest (Begg and Gray 1984)."""
        alone, (first, *others) = np.eye(len(self.labels), dtype=bool), self.order
        scopes = scopes_for(map(self.text, others))
        return [Split(own, alone[k], alone[first]) for own, k in zip(scopes, others, strict=True)]

    def log_shares(
        self, linear: Sequence[Value], area: Ints, named: Named, xp: Backend
    ) -> list[Value]:
        """η_k − log(1 + Σ exp η)."""
        first, *others = (xp.minimum(each, _CEILING) for each in linear)
        log_total = xp.log1p(sum((xp.exp(each) for each in others), xp.exp(first)))
        return [-log_total, *(each - log_total for each in (first, *others))]

    def shares(self, linear: Sequence[Floats], area: Ints, named: Named) -> list[Floats]:
        """The softmax."""
        odds = [np.exp(np.minimum(each, _CEILING)) for each in linear]
        commonest = 1 / sum(odds, np.ones(1))
        return [commonest, *(each * commonest for each in odds)]

    def describe(self) -> str:
        """The likelihood."""
        reference = self.text(self.order[0])
        return f"Categorical, where each other category's log-odds against {reference} is a mean"
