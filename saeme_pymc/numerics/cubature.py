"""Expectations over several independent standard normals."""

from functools import cache
from itertools import product

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from saeme_pymc.arrays import Floats
from saeme_pymc.numerics.densities import normal_quadrature

_POINTS = {0: 1, 1: 15, 2: 5, 3: 4}  # along each dimension, by their number
_PAIRS = 32


@cache
def normal_cubature(dimensions: int) -> tuple[Floats, Floats]:
    """Nodes × dimensions, and the nodes' weights.

    Up to three dimensions it is Gauss and Hermite's product rule. Beyond, that has too many nodes,
    and they are Sobol's points in opposite pairs, scaled to be exact up to the third moments.
    """
    if dimensions in _POINTS:
        nodes, weights = normal_quadrature(_POINTS[dimensions])
        places = np.array(list(product(range(len(nodes)), repeat=dimensions)), dtype=int)
        return nodes[places], weights[places].prod(axis=1)
    count = max(_PAIRS, 2 ** (2 * dimensions).bit_length())
    half = ndtri(qmc.Sobol(dimensions, seed=0).random(count))
    half = half @ np.linalg.inv(np.linalg.cholesky(half.T @ half / count)).T
    return np.vstack([half, -half]), np.full(2 * count, 0.5 / count)
