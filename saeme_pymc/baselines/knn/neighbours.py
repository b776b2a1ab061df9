"""An exact search among distinct profiles of features, in which tied donors share their ranks."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from saeme_pymc.baselines.knn.distance import (
    ROUGHNESS,
    distance_bounds,
    distances,
    feature_distance,
    profiles_of,
    rough_distances,
)

_TIED = 1 + 1e-12  # distances within this ratio differ only by rounding
_PAIRS = 400_000  # of queries and donors, which cost less to compare than to halve again
_MOST_WAITING, _MOST_KEPT = 200_000, 2_000_000  # entries of a sum, and ranks of a search


@dataclass(frozen=True)
class Donors:
    """The donors, grouped by profile."""

    profiles: np.ndarray
    nominal: np.ndarray  # of each feature
    profile: np.ndarray  # of each donor
    outcome: np.ndarray  # of each donor
    counts: np.ndarray  # of each profile
    sums: np.ndarray  # of each profile


@dataclass(frozen=True)
class _Ranking:
    """The nearest profiles of some queries, as runs of tied profiles in order of distance."""

    queries: np.ndarray
    nearest: np.ndarray  # queries × profiles
    first: np.ndarray  # where each run begins in nearest, flattened
    size: np.ndarray  # each run's donors
    start: np.ndarray  # each run fills the ranks from start to stop, neither beyond k
    stop: np.ndarray


def group_donors(features: np.ndarray, outcome: np.ndarray, nominal: np.ndarray) -> Donors:
    """Donors ready to be searched."""
    profiles, profile = profiles_of(features)
    counts, sums = np.bincount(profile), np.bincount(profile, outcome)
    return Donors(profiles, nominal, profile, outcome, counts, sums)


def rank_values(donors: Donors, queries: np.ndarray, k: int) -> np.ndarray:
    """Queries × ranks: the outcome of the j-th nearest donor, averaged over ties."""
    values = np.empty((len(queries), k))
    for ranking in _rankings(donors, queries, k):
        values[ranking.queries] = _values(donors, ranking)
    return values


def mean_values(donors: Donors, queries: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Each query's ``rank_values``, averaged with these weights."""
    values = np.empty(len(queries))
    for ranking in _rankings(donors, queries, len(weights)):
        values[ranking.queries] = _values(donors, ranking) @ weights
    return values


def searched(donors: Donors, queries: np.ndarray, k: int) -> list[_Ranking] | None:
    """A search that is kept for several uses, unless it is too large to hold."""
    kept, size = [], 0
    if len(queries) * k > _MOST_KEPT:
        return None
    for ranking in _rankings(donors, queries, k):
        if (size := size + ranking.nearest.size) > 4 * _MOST_KEPT:  # ties can widen it
            return None
        kept.append(ranking)
    return kept


def rank_totals(
    donors: Donors,
    queries: np.ndarray,
    units: sparse.csr_array,
    k: int,
    search: list[_Ranking] | None = None,
) -> np.ndarray:
    """Areas × ranks: ``rank_values`` summed over ``units``, a count by query and area."""
    totals = np.zeros((units.shape[1], k))
    for ranking in search or _rankings(donors, queries, k):
        totals += units[ranking.queries].T @ _values(donors, ranking)
    return totals


def donor_use(
    donors: Donors,
    queries: np.ndarray,
    units: sparse.csr_array,
    weights: np.ndarray,
    search: list[_Ranking] | None = None,
) -> sparse.csr_array:
    """Areas × profiles: the weight of one such donor in the area's imputed total (K)."""
    running = np.append(0, weights.cumsum())
    shape = (units.shape[1], len(donors.profiles))
    use, waiting = sparse.csr_array(shape), list[tuple[np.ndarray, sparse.csr_array]]()

    def added() -> sparse.csr_array:
        rows, by_query = zip(*waiting, strict=True)
        waiting.clear()
        return use + units[np.concatenate(rows)].T.tocsr() @ sparse.vstack(by_query, format="csr")

    for ranking in search or _rankings(donors, queries, len(weights)):
        share = (running[ranking.stop] - running[ranking.start]) / ranking.size
        each = share.repeat(np.diff(ranking.first, append=ranking.nearest.size))
        rows = np.arange(0, each.size + 1, ranking.nearest.shape[1])
        by_query = sparse.csr_array(
            (each, ranking.nearest.ravel(), rows), shape=(len(ranking.queries), shape[1])
        )
        waiting.append((ranking.queries, by_query))
        if sum(part.nnz for _, part in waiting) > _MOST_WAITING:  # each addition copies the whole
            use = added()
    return added() if waiting else use


def left_out_values(donors: Donors, k: int) -> np.ndarray:
    """Donors × ranks: ``rank_values`` of each donor among the others.

    With only k donors in all, the furthest of the others also fills the last rank.
    """
    reach = min(k + 1, len(donors.outcome))
    values = rank_values(donors, donors.profiles, reach)[donors.profile, 1:]
    twins = donors.counts[donors.profile] - 1
    among_twins = (donors.sums[donors.profile] - donors.outcome) / np.maximum(twins, 1)
    values = np.where(np.arange(reach - 1) < twins[:, None], among_twins[:, None], values)
    return values[:, np.minimum(np.arange(k), reach - 2)]


def _values(donors: Donors, ranking: _Ranking) -> np.ndarray:
    means = np.add.reduceat(donors.sums[ranking.nearest].ravel(), ranking.first) / ranking.size
    return means.repeat(ranking.stop - ranking.start).reshape(len(ranking.queries), -1)


def _rankings(donors: Donors, queries: np.ndarray, k: int) -> Iterator[_Ranking]:
    """Halve the queries, each time dropping the donors that are too far from all of them."""
    pending = [(np.arange(len(queries)), np.arange(len(donors.profiles)))] if len(queries) else []
    while pending:
        rows, candidates = pending.pop()
        points = queries[rows]
        if len(rows) * len(candidates) <= _PAIRS or (points == points[0]).all():
            yield _rank(donors, rows, points, candidates, k)
            continue
        low, high = points.min(axis=0), points.max(axis=0)
        least, greatest = distance_bounds(low, high, donors.profiles[candidates], donors.nominal)
        order = greatest.argsort()
        enough = order[donors.counts[candidates[order]].cumsum().searchsorted(k)]
        candidates = candidates[least <= greatest[enough] * _TIED**2]
        widest = np.argmax(list(map(feature_distance, low, high, donors.nominal)))
        values, middle = points[:, widest], np.median(points[:, widest])
        below = values <= middle if middle < high[widest] else values < middle
        pending += [(rows[below], candidates), (rows[~below], candidates)]


def _shortlist(donors: Donors, points: np.ndarray, candidates: np.ndarray, k: int) -> np.ndarray:
    """Queries × profiles: all that can be as near as each one's k-th. Short rows end in −1."""
    if len(candidates) <= 4 * k:
        return np.broadcast_to(candidates, (len(points), len(candidates)))
    rough = rough_distances(points, donors.profiles[candidates], donors.nominal)
    limit = np.partition(rough, k - 1, axis=1)[:, k - 1, None] + 2 * ROUGHNESS * points.shape[1]
    query, place = np.divmod(np.flatnonzero(rough <= limit), len(candidates))
    counts = np.bincount(query)
    found = np.full((len(points), counts.max()), -1)
    found[np.arange(found.shape[1]) < counts[:, None]] = candidates[place]
    return found


def _rank(
    donors: Donors, rows: np.ndarray, points: np.ndarray, candidates: np.ndarray, k: int
) -> _Ranking:
    candidates = _shortlist(donors, points, candidates, k)
    distance = distances(points, donors.profiles[candidates], donors.nominal)
    distance[candidates < 0] = np.inf
    order = distance.argsort(axis=1)
    distance = np.take_along_axis(distance, order, axis=1)
    kth = distance[:, min(k, candidates.shape[1]) - 1, None]
    width = (distance <= kth * _TIED).sum(axis=1).max()
    nearest, distance = (
        np.take_along_axis(candidates, order[:, :width], axis=1).clip(min=0),
        distance[:, :width],
    )
    begins = np.ones(distance.shape, dtype=bool)
    begins[:, 1:] = distance[:, 1:] > distance[:, :-1] * _TIED
    first, counts = np.flatnonzero(begins), donors.counts[nearest]
    size = np.add.reduceat(counts.ravel(), first)
    start = (counts.cumsum(axis=1) - counts).ravel()[first]
    return _Ranking(rows, nearest, first, size, np.minimum(start, k), np.minimum(start + size, k))
