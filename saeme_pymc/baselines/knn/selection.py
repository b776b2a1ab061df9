"""The choice of k and of the features, by cross-validation among the donors."""

from collections.abc import Callable, Sequence
from itertools import combinations

import numpy as np
import pandas as pd

from saeme_pymc.baselines.knn.distance import profiles_of
from saeme_pymc.baselines.knn.neighbours import group_donors, rank_values
from saeme_pymc.baselines.knn.population import Population
from saeme_pymc.numerics.groups import group_sums

_MOST_FOR_EVERY_SUBSET = 6

Subset = tuple[int, ...]


def assign_folds(population: Population, folds: int, rng: np.random.Generator) -> np.ndarray:
    """Each donor's fold. Donors are sorted first, so that the order of rows does not matter."""
    numeric = population.donor_features[:, ~population.nominal]
    order = np.lexsort([*numeric.T, population.donor_outcome, population.donor_area])
    fold = np.empty(len(order), dtype=int)
    fold[order] = rng.permutation(len(order)) % folds
    return fold


def losses(population: Population, subset: Subset, fold: np.ndarray, most: int) -> np.ndarray:
    """For k = 1 to ``most``: the absolute error of each area's sum in each fold, per donor."""
    features, nominal = population.donor_features[:, subset], population.nominal[list(subset)]
    outcome, area, total = population.donor_outcome, population.donor_area, np.zeros(most)
    for held in fold == np.unique(fold)[:, None]:
        donors = group_donors(features[~held], outcome[~held], nominal)
        queries, query = profiles_of(features[held])
        predicted = rank_values(donors, queries, most).cumsum(axis=1) / np.arange(1, most + 1)
        errors = predicted[query] - outcome[held, None]
        total += np.abs(group_sums(area[held], errors, len(population.index))).sum(axis=0)
    return total / len(outcome)


def cross_validate(
    population: Population, ks: Sequence[int], select_features: bool, fold: np.ndarray
) -> tuple[Subset, int, pd.DataFrame]:
    """The best features and k, and the grid. Ties go to fewer features, then to a larger k."""
    tried: dict[Subset, np.ndarray] = {}

    def least_loss(subset: Subset) -> float:
        if subset not in tried:
            tried[subset] = losses(population, subset, fold, max(ks))[np.array(ks) - 1]
        return tried[subset].min()

    everything = tuple(range(len(population.names)))
    if not select_features:
        least_loss(everything)
    elif len(everything) <= _MOST_FOR_EVERY_SUBSET:
        for size in range(1, len(everything) + 1):
            for subset in combinations(everything, size):
                least_loss(subset)
    else:
        _select_forwards(everything, least_loss)

    rows = [(s, k, loss) for s, row in tried.items() for k, loss in zip(ks, row, strict=True)]
    least = min(loss for *_, loss in rows) * (1 + 1e-9)
    subset, k, _ = min((row for row in rows if row[2] <= least), key=lambda r: (len(r[0]), -r[1]))
    named = [(", ".join(str(population.names[j]) for j in s), *rest) for s, *rest in rows]
    return subset, k, pd.DataFrame(named, columns=["features", "k", "loss"])


def _select_forwards(everything: Subset, least_loss: Callable[[Subset], float]) -> None:
    """Add the feature that lowers the loss most, until none lowers it."""
    chosen: Subset = ()
    while len(chosen) < len(everything):
        larger = [tuple(sorted((*chosen, j))) for j in everything if j not in chosen]
        best = min(larger, key=least_loss)
        if chosen and least_loss(best) >= least_loss(chosen):
            return
        chosen = best
