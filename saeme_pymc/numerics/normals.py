"""Normal distributions as plain records."""

from typing import NamedTuple

from saeme_pymc.arrays import Floats, Value


class Normal(NamedTuple):
    """Independent normals."""

    mean: Value
    variance: Value


class Hint(NamedTuple):
    """Roughly what the data say about a latent variable. It only guides the sampler."""

    value: Value
    precision: Value


class Information(NamedTuple):
    """The data about coefficients β, as one observation: value + shift ~ N(root β, I)."""

    root: Floats
    value: Floats
    shift: Value  # it may depend on a model's earlier variables


class RoughFit(NamedTuple):
    """A linear regression that is near the real one. It scales priors and guides the sampler."""

    matrix: Floats
    target: Floats
    noise_var: Floats | float
    spread: float  # the outcome's standard deviation on the link scale
    information: Information | None = None  # if more is known than least squares finds


def moments_of(draws: Floats) -> Normal:
    """The mean and variance over the first axis."""
    return Normal(draws.mean(axis=0), draws.var(axis=0))
