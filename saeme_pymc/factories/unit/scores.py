"""The standard scores behind an effect, which PyMC takes for the free variable.

A large effect's draws are kept in single precision and without them, which takes a quarter of the
memory. They are worked out again for whoever reads them.
"""

import numpy as np

from saeme_pymc.arrays import Draws, Floats
from saeme_pymc.building.scopes import in_scope
from saeme_pymc.components.effects.block import Block
from saeme_pymc.components.effects.effect import Effect
from saeme_pymc.components.effects.slopes import Slope

_MANY = 2000  # levels


def is_bulky(effect: Effect) -> bool:
    """Whether it may be kept so. One that the sampler rotates is too small for that."""
    is_plain = effect.has_independent_levels and effect.varies and not isinstance(effect, Slope)
    return is_plain and not isinstance(effect, Block) and len(effect.grouping.sampled) > _MANY


def room_for(effect: Effect, draws: int) -> np.ndarray:
    """Draws × its sampled levels."""
    return np.empty((draws, len(effect.grouping.sampled)), "f4" if is_bulky(effect) else "f8")


def standard_scores(
    effect: Effect, draws: Draws, levels: slice = slice(None), scope: str = ""
) -> Floats:
    """Draws × those of its sampled levels."""
    named = in_scope(draws, scope)
    mean, variance = effect.given(named, effect.locate(effect.grouping.sampled), None)
    return ((named[effect.variable].astype(float) - mean) / variance**0.5)[:, levels]
