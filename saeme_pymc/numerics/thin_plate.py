"""Thin-plate splines at a few knots, as a basis whose penalty is a sum of squares.

Wood (2017), Generalized Additive Models, sections 5.4.2 and 5.5.1.
"""

import numpy as np
from scipy.linalg import null_space
from scipy.spatial.distance import cdist
from scipy.special import xlogy

from saeme_pymc.arrays import Floats

_MOST_POINTS, _STEPS = 20_000, 15


def knots_among(points: Floats, count: int) -> Floats:
    """Centres of the distinct points, from a start that fills their space. No seed is needed."""
    distinct = np.unique(points, axis=0)
    if len(distinct) <= count:
        return distinct
    if points.shape[1] == 1:
        return np.quantile(distinct, np.linspace(0, 1, count), axis=0)
    distinct = distinct[:: -(-len(distinct) // _MOST_POINTS)]
    chosen, nearest = [0], np.full(len(distinct), np.inf)
    while len(chosen) < count:
        nearest = np.minimum(nearest, cdist(distinct, distinct[chosen[-1:]])[:, 0])
        chosen.append(int(nearest.argmax()))
    knots = distinct[chosen]
    for _ in range(_STEPS):  # Lloyd's, which draws the knots towards the data
        home = cdist(distinct, knots).argmin(axis=1)
        sizes = np.bincount(home, minlength=count)[:, None]
        sums = np.column_stack([np.bincount(home, column, count) for column in distinct.T])
        knots = np.where(sizes > 0, sums / np.maximum(sizes, 1), knots)
    return knots


def radial(points: Floats, knots: Floats) -> Floats:
    """Points × knots: r³ on a line, and r² log r in the plane."""
    squares = cdist(points, knots, "sqeuclidean")
    return squares**1.5 if points.shape[1] == 1 else xlogy(squares, squares) / 2


def with_plane(points: Floats) -> Floats:
    """The columns that the penalty leaves alone."""
    return np.column_stack([np.ones(len(points)), points])


def unit_penalty(knots: Floats) -> Floats:
    """Takes coefficients whose squares sum to the roughness to those of ``radial``."""
    allowed = null_space(with_plane(knots).T)
    roughness, directions = np.linalg.eigh(allowed.T @ radial(knots, knots) @ allowed)
    kept = roughness > 1e-12 * roughness.max()  # knots that all but coincide add nothing
    return allowed @ directions[:, kept] / np.sqrt(roughness[kept])
