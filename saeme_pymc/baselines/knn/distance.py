"""Distances between units' features."""

import numpy as np
import pandas as pd

from saeme_pymc.numerics.blocks import blocks

ROUGHNESS = 1e-5


def hassanat(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """1 − (1 + lo)/(1 + hi), with both shifted by |lo| when it is negative."""
    low, high = np.minimum(a, b), np.maximum(a, b)
    return (high - low) / (1 + high - np.minimum(low, 0))


def feature_distance(a: np.ndarray, b: np.ndarray, nominal: bool) -> np.ndarray:
    """Different categories are 1 apart, which is Hassanat's distance between their indicators."""
    return (a != b).astype(float) if nominal else hassanat(a, b)


def distances(queries: np.ndarray, donors: np.ndarray, nominal: np.ndarray) -> np.ndarray:
    """Queries × donors, summed over the features. Each query may have donors of its own."""
    total = np.zeros((len(queries), donors.shape[-2]))
    for j, is_nominal in enumerate(nominal):
        total += feature_distance(queries[:, j, None], donors[..., j], is_nominal)
    return total


def rough_distances(queries: np.ndarray, donors: np.ndarray, nominal: np.ndarray) -> np.ndarray:
    """Those distances in single precision, each feature's within ``ROUGHNESS``.

    Without negative values it is 1 − min(a/b, b/a) for a = 1 + one and b = 1 + the other, which
    needs no division for each pair.
    """
    found = np.empty((len(queries), len(donors)), np.float32)
    both = np.vstack([queries, donors])
    is_plain = ~nominal & (both.min(axis=0) >= 0) & (both.max(axis=0) < 1e18)
    a, b = (np.array(1 + x[:, is_plain].T, np.float32, order="C") for x in (queries, donors))
    over_a, over_b = 1 / a, 1 / b
    for rows in blocks(*found.shape, 40_000):
        total = found[rows]
        total[:] = len(a)
        if not is_plain.all():
            total += distances(queries[rows, ~is_plain], donors[:, ~is_plain], nominal[~is_plain])
        ratio, inverse = np.empty((2, *total.shape), np.float32)
        for j in range(len(a)):
            np.multiply(a[j, rows, None], over_b[j], out=ratio)
            np.multiply(over_a[j, rows, None], b[j], out=inverse)
            total -= np.minimum(ratio, inverse, out=ratio)
    return found


def distance_bounds(
    low: np.ndarray, high: np.ndarray, donors: np.ndarray, nominal: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest distance from each donor to any point of a box."""
    least, greatest = np.zeros((2, len(donors)))
    for j, is_nominal in enumerate(nominal):
        values = donors[:, j]
        least += feature_distance(values.clip(low[j], high[j]), values, is_nominal)
        corners = np.array([[low[j]], [high[j]]])
        greatest += feature_distance(corners, values, is_nominal).max(axis=0)
    return least, greatest


def profiles_of(features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct rows, and which of them each row is."""
    codes = np.zeros(len(features), dtype=np.int64)
    for column in features.T:
        own, distinct = pd.factorize(column)
        codes = pd.factorize(codes * len(distinct) + own)[0]
    example = np.empty(codes.max(initial=-1) + 1, dtype=np.int64)
    example[codes] = np.arange(len(codes))
    return features[example], codes
