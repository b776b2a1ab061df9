"""Distances between units' features."""

import numpy as np
import pandas as pd


def hassanat(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """1 − (1 + lo)/(1 + hi), with both shifted by |lo| when it is negative."""
    low, high = np.minimum(a, b), np.maximum(a, b)
    return (high - low) / (1 + high - np.minimum(low, 0))


def feature_distance(a: np.ndarray, b: np.ndarray, nominal: bool) -> np.ndarray:
    """Different categories are 1 apart, which is Hassanat's distance between their indicators."""
    return (a != b).astype(float) if nominal else hassanat(a, b)


def distances(queries: np.ndarray, donors: np.ndarray, nominal: np.ndarray) -> np.ndarray:
    """Queries × donors, summed over the features."""
    total = np.zeros((len(queries), len(donors)))
    for j, is_nominal in enumerate(nominal):
        total += feature_distance(queries[:, j, None], donors[:, j], is_nominal)
    return total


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
