"""An effect whose values for several categories go together.

A level's standardised effects are Lz, where LL' is their correlation matrix and z is standard
normal. So each category's is normal given those before it, and is a term like any other.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from saeme_pymc.arrays import Named, Value
from saeme_pymc.building.scopes import in_scope
from saeme_pymc.components.effects.effect import Effect, Grouping, Levels
from saeme_pymc.components.effects.heavy_tailed import HeavyTailed
from saeme_pymc.inputs.neighbours import Graph
from saeme_pymc.numerics.normals import Normal

if TYPE_CHECKING:
    from saeme_pymc.building.builder import Builder


def factor_name(grouping: str) -> str:
    """The model's variable for L."""
    return f"{grouping}_raw_across"


@dataclass(frozen=True, eq=False)
class AcrossCategories(Effect):
    """Another effect, given its values in the scopes of the earlier categories."""

    alone: Effect
    earlier: tuple[str, ...]

    @property
    def grouping(self) -> Grouping:
        """Whose effect it is."""
        return self.alone.grouping

    @property
    def parameters(self) -> tuple[str, ...]:
        """Those of the other effect."""
        return self.alone.parameters

    def variables(self, build: "Builder", spread: float) -> None:
        """Those of the other effect."""
        self.alone.variables(build, spread)

    def given(self, named: Named, levels: Levels, rng: np.random.Generator | None) -> Normal:
        """The earlier categories' z follow from their values, by forward substitution."""
        factor, scores = named[factor_name(self.grouping.name)][..., None], list[Value]()

        def explained(row: int) -> Value:
            return sum(factor[..., row, j, :] * score for j, score in enumerate(scores))

        for row, scope in enumerate(self.earlier):
            theirs = in_scope(named, scope)
            mean, variance = self.alone.given(theirs, levels, rng)
            standard = (theirs[self.variable] - mean) / variance**0.5
            scores.append((standard - explained(row)) / factor[..., row, row, :])
        (mean, variance), place = self.alone.given(named, levels, rng), len(self.earlier)
        own = factor[..., place, place, :]
        return Normal(mean + variance**0.5 * explained(place), variance * own**2)

    def describe(self) -> str:
        """Its distribution."""
        return self.alone.describe()

    def locate(self, labels: pd.Index) -> Levels:
        """As the other effect does."""
        return self.alone.locate(labels)

    def neighbours(self) -> Graph | None:
        """The other effect's graph."""
        return self.alone.neighbours()


def after(effect: Effect, earlier: Sequence[str]) -> Effect:
    """The effect of the category that follows those. Heavy tails stay its own."""
    if not earlier:
        return effect
    if isinstance(effect, HeavyTailed):
        return replace(effect, normal=after(effect.normal, earlier))
    return AcrossCategories(effect, tuple(earlier))
