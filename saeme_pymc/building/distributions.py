"""A variable for a prior that is given as plain data."""

import math
from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import stats

from saeme_pymc.arrays import Draws, Floats, Named, Tensor
from saeme_pymc.building.laws import Law, add_variable, shape_of
from saeme_pymc.building.priors import Prior, arguments

_LOG = pm.distributions.transforms.log
_VAGUE = 0.1  # below this shape, a gamma draw can round to zero


def prior_variable(name: str, prior: Prior, dims: Sequence[str] = ()) -> Tensor:
    """One of PyMC's distributions. Those that PyMC cannot put in a graph are replaced."""
    if prior["dist"] == "Flat":
        return add_variable(name, Law("Flat", shape_of(dims), _flat, None), dims=dims)
    if prior["dist"] == "HalfFlat":
        law = Law("HalfFlat", shape_of(dims), _half_flat, None, typical=lambda _inputs: 1.0)
        return add_variable(name, law, dims=dims, transform=_LOG)
    if prior["dist"] == "InverseGamma" and prior["alpha"] < _VAGUE:
        law = _inverse_gamma(prior["alpha"], prior["beta"], shape_of(dims))
        return add_variable(name, law, dims=dims, transform=_LOG)
    if prior["dist"] == "TruncatedNormal":
        ends = prior.get("lower"), prior.get("upper")
        limited = None if ends == (None, None) else pm.distributions.transforms.Interval(*ends)
        return add_variable(name, _truncated(prior, shape_of(dims)), dims=dims, transform=limited)
    return getattr(pm, prior["dist"])(name, **arguments(prior), dims=tuple(dims) or None)


def _inverse_gamma(alpha: float, beta: float, shape: tuple[int, ...]) -> Law:
    """A draw may be infinite, where PyTensor's own would raise an error."""
    constant = alpha * math.log(beta) - math.lgamma(alpha)

    def log_density(value: Tensor, _inputs: Named) -> Tensor:
        return pt.switch(value > 0, constant - (alpha + 1) * pt.log(value) - beta / value, -np.inf)

    def draw(_inputs: Draws, rng: np.random.Generator) -> Floats:
        with np.errstate(divide="ignore", over="ignore"):
            return np.divide(beta, rng.standard_gamma(alpha, shape))

    return Law("InverseGamma", shape, log_density, draw, lambda _inputs: beta / (alpha + 1))


def _truncated(prior: Prior, shape: tuple[int, ...]) -> Law:
    """Its constant is found once, where PyMC's would be in every gradient."""
    mu, sigma = prior["mu"], prior["sigma"]
    lower, upper = prior.get("lower", -np.inf), prior.get("upper", np.inf)
    law = stats.truncnorm((lower - mu) / sigma, (upper - mu) / sigma, mu, sigma)
    median = float(law.median())
    constant = float(law.logpdf(median)) + ((median - mu) / sigma) ** 2 / 2

    def log_density(value: Tensor, _inputs: Named) -> Tensor:
        inside = constant - ((value - mu) / sigma) ** 2 / 2
        return pt.switch((value < lower) | (value > upper), -np.inf, inside)

    def draw(_inputs: Draws, rng: np.random.Generator) -> Floats:
        return law.rvs(shape, random_state=rng)

    return Law("TruncatedNormal", shape, log_density, draw, lambda _inputs: median)


def _flat(value: Tensor, _inputs: Named) -> Tensor:
    return pt.zeros_like(value)


def _half_flat(value: Tensor, _inputs: Named) -> Tensor:
    return pt.switch(value < 0, -np.inf, pt.zeros_like(value))
