"""Latent normals that are sampled as standard scores around a rough posterior."""

import math

import pymc as pm
import pytensor.tensor as pt

from saeme_pymc.arrays import Floats, Tensor, Value
from saeme_pymc.building.laws import Law, RoughPosterior, add_variable, shape_of
from saeme_pymc.numerics.normals import Hint, Normal

_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


def guided_normal(
    name: str, prior: Normal, hint: Hint, dims: tuple[str, ...], rotation: Floats | None = None
) -> Tensor:
    """A latent normal: its mean, plus its standard deviation times a guided score.

    Normals with one mean of zero and one variance stay so when they are rotated, so their hint
    may be for the directions in the columns of ``rotation``.
    """
    spread = pt.sqrt(prior.variance)
    score = guided_scores(f"{name}_raw", prior, spread, hint, dims)
    if rotation is not None:
        score = score @ rotation.T
    return pm.Deterministic(name, prior.mean + spread * score, dims=dims)


def guided_scores(
    name: str, prior: Normal, spread: Value, hint: Hint | None, dims: tuple[str, ...]
) -> Tensor:
    """The standard scores of a latent normal, whose rough posterior takes the hint for the data.

    The sampler sees them centred where the data are strong and non-centred where they are weak,
    so neither end has a funnel. A poor hint costs speed, never accuracy: the scores' own law is
    the standard normal. ``spread`` is the root of the prior's variance.
    """
    shape, guide = shape_of(dims), None
    if hint is not None:
        kept = 1 / (1 + prior.variance * hint.precision)  # the share of the variance that is left
        centre = spread * kept * hint.precision * (hint.value - prior.mean)
        guide = RoughPosterior(pt.broadcast_to(centre, shape), pt.broadcast_to(kept, shape))
    law = Law(
        "Normal",
        shape,
        log_density=lambda value, _inputs: -0.5 * value**2 - _LOG_ROOT_TWO_PI,
        draw=lambda _inputs, rng: rng.standard_normal(shape),
        guide=guide,
    )
    return add_variable(name, law, dims=dims)
