"""From an outcome's mean to the scale on which a unit-level model is linear, and back."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from saeme_pymc.arrays import Floats
from saeme_pymc.numerics.normals import Normal


class Link(NamedTuple):
    """A link function, with the range of means that it allows."""

    forward: Callable[[Floats], Floats]
    inverse: Callable[[Floats], Floats]
    slope: Callable[[Floats], Floats]  # the mean's derivative in the link, given the mean
    bounds: tuple[float, float] | None
    draw: Callable[[Normal, np.random.Generator], Floats]  # means in that range with these moments


def _draw_normal(moments: Normal, rng: np.random.Generator) -> Floats:
    return rng.normal(moments.mean, np.sqrt(moments.variance))


def _draw_beta(moments: Normal, rng: np.random.Generator) -> Floats:
    mean = np.clip(moments.mean, 1e-12, 1 - 1e-12)
    share = np.clip(moments.variance / (mean * (1 - mean)), 1e-30, 0.99)
    drawn = rng.beta(mean * (1 / share - 1), (1 - mean) * (1 / share - 1))
    return np.where(moments.variance > 0, drawn, moments.mean)


def _draw_gamma(moments: Normal, rng: np.random.Generator) -> Floats:
    varies = (moments.variance > 0) & (moments.mean > 0)
    scale = np.where(varies, moments.variance, 1) / np.where(varies, moments.mean, 1)
    return np.where(varies, rng.gamma(np.abs(moments.mean) / scale, scale), moments.mean)


def _same(values: Floats) -> Floats:
    return values


def _exp(linear: Floats) -> Floats:
    return np.exp(np.minimum(linear, 300.0))


def _logistic(linear: Floats) -> Floats:
    """NumPy's exponential is several times as quick as SciPy's expit."""
    with np.errstate(over="ignore"):
        return 1 / (1 + np.exp(-linear))


def _logistic_slope(mean: Floats) -> Floats:
    return mean * (1 - mean)


IDENTITY = Link(_same, _same, np.ones_like, None, _draw_normal)
LOGIT = Link(special.logit, _logistic, _logistic_slope, (0.0, 1.0), _draw_beta)
LOG = Link(np.log, _exp, _same, (0.0, np.inf), _draw_gamma)
