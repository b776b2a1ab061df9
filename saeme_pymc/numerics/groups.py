"""Sums and choices by group."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import sparse

_NARROW = 3  # columns, up to which counting each is faster than making a sparse matrix


def membership(codes: np.ndarray, groups: int) -> sparse.csr_array:
    """The groups × items matrix whose product with an array sums it by group."""
    items = np.arange(len(codes))
    return sparse.csr_array((np.ones(len(codes)), (codes, items)), shape=(groups, len(codes)))


def group_sums(codes: np.ndarray, values: np.ndarray, groups: int) -> np.ndarray:
    """The sum of a vector, or of a matrix's rows, in each group."""
    if values.ndim == 1:
        return np.bincount(codes, values, groups)
    if values.ndim == 2 and 0 < values.shape[1] <= _NARROW and values.dtype == float:
        return np.stack([np.bincount(codes, column, groups) for column in values.T], 1, dtype=float)
    return membership(codes, groups) @ values


def distinct_rows(columns: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Each row's number among the distinct ones, in order of appearance, and their first rows."""
    rows = len(columns[0])
    cell, cells = np.zeros(rows, dtype=np.intp), 1
    for column in columns:
        codes, values = pd.factorize(column, use_na_sentinel=False)
        if cells * len(values) >= 2**62:
            cell, cells = pd.factorize(cell)[0], rows
        cell, cells = cell * len(values) + codes, cells * len(values)
    cell, kinds = pd.factorize(cell)
    first = np.empty(len(kinds), dtype=np.intp)
    first[cell[::-1]] = np.arange(rows)[::-1]
    return cell, first


def crossed(outer: np.ndarray, inner: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A code for each pair of codes, and the first row that has each."""
    pairs = outer.astype(np.int64) * (int(inner.max()) + 1) + inner
    if (pairs[1:] > pairs[:-1]).all():  # as when each unit is its own cluster
        return np.arange(len(pairs)), np.arange(len(pairs))
    bits = len(pairs).bit_length()
    if int(np.abs(pairs).max()).bit_length() + bits > 62:
        _, first, codes = np.unique(pairs, return_index=True, return_inverse=True)
        return codes, first
    # Sorting numbers that carry their row is several times as fast as finding their order.
    packed = np.sort(pairs << bits | np.arange(len(pairs)))
    order, ranked = packed & (2**bits - 1), packed >> bits
    starts = np.append(True, ranked[1:] != ranked[:-1])
    codes = np.empty(len(pairs), dtype=np.intp)
    codes[order] = starts.cumsum() - 1
    return codes, order[starts]


def choose(probabilities: np.ndarray, axis: int, rng: np.random.Generator) -> np.ndarray:
    """One random position along ``axis``, which is kept with length 1."""
    running = probabilities.cumsum(axis)
    total = np.take(running, [-1], axis)
    return (running <= total * rng.random(total.shape)).sum(axis, keepdims=True)


def parents_of(fine: np.ndarray, coarse: np.ndarray) -> np.ndarray | None:
    """The coarse group of each fine one, or ``None`` if the fine groups are not nested."""
    parents = np.zeros(fine.max() + 1, dtype=np.intp)
    parents[fine] = coarse
    return parents if np.array_equal(parents[fine], coarse) else None
