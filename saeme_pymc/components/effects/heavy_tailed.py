"""Student t effects, for a few very unusual areas."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from saeme_pymc.arrays import Named, Tensor
from saeme_pymc.components.effects.effect import Effect, Grouping, Levels
from saeme_pymc.inputs.neighbours import Graph
from saeme_pymc.numerics.normals import Normal
from saeme_pymc.records import record

if TYPE_CHECKING:
    from saeme_pymc.building.builder import Builder

# A Student t with 4 degrees of freedom and variance 1 is a normal whose variance has this law.
_SHAPE, _SCALE = 2.0, 1.0


def tail_factor(build: "Builder", *dims: str) -> Tensor:
    """The factor on a normal's variance that makes it a Student t."""
    law = {"dist": "InverseGamma", "alpha": _SHAPE, "beta": _SCALE}
    return build.random("tail_factor", law, *dims)


@record("heavy_tailed_effect")
class HeavyTailed(Effect):
    """Another effect, with each level's variance multiplied by a factor of its own."""

    normal: Effect

    is_normal = False

    @property
    def grouping(self) -> Grouping:
        """Whose effect it is."""
        return self.normal.grouping

    @property
    def parameters(self) -> tuple[str, ...]:
        """Those of the other effect."""
        return self.normal.parameters

    @property
    def latent_per_level(self) -> int:
        """The factor, and those of the other effect."""
        return self.normal.latent_per_level + 1

    def variables(self, build: "Builder", spread: float) -> None:
        """The other effect's, and the factors."""
        self.normal.variables(build, spread)
        tail_factor(build, self.grouping.dim)

    def given(self, named: Named, levels: Levels, rng: np.random.Generator | None) -> Normal:
        """A sampled level has its fitted factor, and any other draws one."""
        mean, variance = self.normal.given(named, levels, rng)
        factor = named["tail_factor"][..., levels.seen]
        if rng is not None:
            fresh = _SCALE / rng.gamma(_SHAPE, size=factor.shape)
            factor = np.where(levels.seen >= 0, factor, fresh)
        return Normal(mean, variance * factor)

    def describe(self) -> str:
        """Its distribution."""
        return self.normal.describe().replace("Normal", "StudentT(4)", 1)

    def locate(self, labels: pd.Index) -> Levels:
        """As the other effect does."""
        return self.normal.locate(labels)

    def neighbours(self) -> Graph | None:
        """The other effect's graph."""
        return self.normal.neighbours()

    def absorbs_new_data(self) -> bool:
        """A new level's factor has no closed form given its data."""
        return False
