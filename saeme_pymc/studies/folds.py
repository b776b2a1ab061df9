"""A survey dealt into folds of whole clusters, or of whole areas."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from saeme_pymc.arrays import Ints
from saeme_pymc.errors import InputError, plural
from saeme_pymc.numerics.groups import crossed
from saeme_pymc.results.response import Surveyed


@dataclass(frozen=True)
class Folds:
    """By row of the survey."""

    fold: Ints
    # A fold's weights go to the rest of their stratum. ``None`` if whole areas are held out.
    cluster: Ints | None = None
    stratum: Ints | None = None

    def without(self, fold: int, survey: pd.DataFrame, weight: str | None) -> pd.DataFrame:
        """The rest of the survey, weighted to stand for the same population."""
        kept = self.fold != fold
        rest = survey[kept].copy()
        if weight is not None and self.cluster is not None and self.stratum is not None:
            first = np.unique(self.cluster, return_index=True)[1]
            stratum = self.stratum[first]
            factor = np.bincount(stratum) / np.maximum(np.bincount(stratum, kept[first]), 1)
            rest[weight] = pd.to_numeric(rest[weight]) * factor[self.stratum[kept]]
        return rest


def of_clusters(units: Surveyed, count: int, rng: np.random.Generator) -> Folds:
    """Dealt in turn, by stratum and then by area, so that each of those is spread evenly."""
    cluster, first = crossed(units.stratum, units.cluster)
    _check_enough(len(first), "cluster", count)
    area = rng.permutation(units.row.max() + 2)[units.row[first]]
    order = np.lexsort([rng.random(len(first)), area, units.stratum[first]])
    return Folds((np.argsort(order) % count)[cluster], cluster, units.stratum)


def of_areas(units: Surveyed, count: int, rng: np.random.Generator) -> Folds:
    """Dealt at random."""
    areas, area = np.unique(units.row, return_inverse=True)
    _check_enough(len(areas), "area", count)
    return Folds((rng.permutation(len(areas)) % count)[area])


def _check_enough(available: int, noun: str, folds: int) -> None:
    if available < folds:
        raise InputError(
            f"The survey has {plural(available, noun)}, too few for {folds} folds. Use fewer folds."
        )
