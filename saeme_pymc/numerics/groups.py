"""Sums and choices by group."""

import numpy as np
from scipy import sparse


def membership(codes: np.ndarray, groups: int) -> sparse.csr_array:
    """The groups × items matrix whose product with an array sums it by group."""
    items = np.arange(len(codes))
    return sparse.csr_array((np.ones(len(codes)), (codes, items)), shape=(groups, len(codes)))


def group_sums(codes: np.ndarray, values: np.ndarray, groups: int) -> np.ndarray:
    """The sum of a vector, or of a matrix's rows, in each group."""
    if values.ndim == 1:
        return np.bincount(codes, values, groups)
    return membership(codes, groups) @ values


def choose(probabilities: np.ndarray, axis: int, rng: np.random.Generator) -> np.ndarray:
    """One random position along ``axis``, which is kept with length 1."""
    running = probabilities.cumsum(axis)
    total = np.take(running, [-1], axis)
    return (running <= total * rng.random(total.shape)).sum(axis, keepdims=True)
