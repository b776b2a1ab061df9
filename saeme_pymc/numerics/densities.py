"""Log-densities, and sums of them, for tensors and arrays alike."""

import math
from functools import cache
from importlib import import_module

import numpy as np
from scipy.special import expit, gammaln

from saeme_pymc.arrays import Backend, Floats, Value


def normal(residual: Value, variance: Value, xp: Backend) -> Value:
    """The log-density of N(0, variance)."""
    return residual * residual * (-0.5 / variance) - 0.5 * xp.log(2 * math.pi * variance)


def softplus(x: Value, xp: Backend) -> Value:
    """log(1 + exp(x)), without overflow."""
    return np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x))) if xp is np else xp.softplus(x)


def sigmoid(x: Value, xp: Backend) -> Value:
    """The inverse logit."""
    return expit(x) if xp is np else xp.sigmoid(x)


def backend_of(value: Value) -> Backend:
    """The library that a value belongs to."""
    return np if isinstance(value, np.ndarray) else import_module("pytensor.tensor")


def log_gamma(x: Value, xp: Backend) -> Value:
    """The logarithm of the gamma function. It is found at once for data."""
    return gammaln(x) if isinstance(x, np.ndarray) else xp.gammaln(x)


def binomial(rate: Value, size: Floats, logit: Value, xp: Backend) -> Value:
    """The log-probability of ``rate × size`` successes, which need not be a whole number."""
    return (logit * rate - softplus(logit, xp)) * size + log_choose(size, rate * size, xp)


def log_choose(size: Value, successes: Value, xp: Backend) -> Value:
    """The logarithm of the binomial coefficient, whose arguments need not be whole."""
    failures = -successes + size
    return log_gamma(size + 1, xp) - log_gamma(successes + 1, xp) - log_gamma(failures + 1, xp)


def log_sum_exp(terms: Value, xp: Backend, axis: int = -2) -> Value:
    """Sum out an axis: by default the last but one, which holds the classes of a mixture."""
    largest = terms.max(axis=axis, keepdims=True)
    if not isinstance(terms, np.ndarray):  # it cancels, so its gradient need not be computed
        largest = import_module("pytensor.gradient").disconnected_grad(largest)
    return xp.log(xp.exp(terms - largest).sum(axis=axis)) + largest.squeeze(axis)


def normalise(terms: Value, xp: Backend) -> Value:
    """Log-probabilities of the classes, from their log-weights."""
    return terms - log_sum_exp(terms, xp)[..., None, :]


@cache
def normal_quadrature(points: int) -> tuple[Floats, Floats]:
    """Nodes and weights for an expectation over N(0, 1)."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(points)
    return nodes, weights / weights.sum()
