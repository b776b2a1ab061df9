"""How the unknown true make-up of an area's records moves its mean, under common shares."""

import numpy as np

from saeme_pymc.arrays import Floats, Named, Value
from saeme_pymc.components.errors.classical import correct
from saeme_pymc.inputs.areas import Areas
from saeme_pymc.numerics.groups import choose
from saeme_pymc.numerics.normals import Normal


def with_normal_makeups(theta: Normal, areas: Areas, named: Named) -> Normal:
    """The true means, widened for the areas whose make-ups are too many to list."""
    if areas.makeup_cov is None:
        return theta
    slopes = [named["beta"][..., j, None] for j in areas.masked]
    extra = correct(slopes, areas.makeup_cov.transpose(1, 2, 0)).variance
    return Normal(theta.mean, theta.variance + extra)


def makeup_shifts(areas: Areas, named: Named) -> Value:
    """Make-ups × areas: how far each possible true make-up moves x'β."""
    assert areas.makeup_offsets is not None
    offsets = areas.makeup_offsets.transpose(2, 1, 0)
    return sum(named["beta"][..., j, None, None] * offsets[i] for i, j in enumerate(areas.masked))


def with_drawn_makeups(
    theta: Normal, shifts: Floats, areas: Areas, rng: np.random.Generator
) -> Normal:
    """The true means under one make-up of each area, drawn given only its released records."""
    assert areas.makeup_log_weights is not None
    chances = np.broadcast_to(np.exp(areas.makeup_log_weights.T), shifts.shape)
    shift = np.take_along_axis(shifts, choose(chances, 1, rng), 1)[:, 0]
    return Normal(theta.mean + shift, theta.variance)
